"""Keeps the garbage collector's pauses, and the process, small."""

import ctypes
import gc
import sys


def settle() -> None:
    """Call once a configuration's engine is built, and nothing refers to the one before it."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()  # or each full collection walks every group's objects, and delays a tick
    # glibc keeps freed pages that lie below one in use, such as the old engine's. musl has no such call.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
