"""Keeps the garbage collector's pauses, and the process, small."""

import ctypes
import gc
import sys


def settle() -> None:
    """Call once a configuration's engine is built, and nothing refers to the one before it."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()  # or each full collection walks every group's objects, and delays a tick
    trim()


def trim() -> None:
    """Give back what an old engine or a checkpoint has freed. glibc keeps the pages that lie below one in
    use; musl has no such call."""
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)
