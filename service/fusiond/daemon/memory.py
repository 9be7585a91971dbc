"""Keeps the garbage collector's pauses, and the process, small."""

import ctypes
import gc
import sys

_FEW = 200  # groups: a full collection walks so many in some 20 ms
_MOST_CHANGES = 3  # for each group that exists, before the memory of those that do not is given back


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


class Churn:
    """Keeps the groups that templates make out of the collector's walks too."""

    def __init__(self) -> None:
        self._made = self._frozen = 0  # since the last `freeze`, and since the last `settle`

    def note(self, changed: int, groups: int) -> None:
        """So many groups were made, rebuilt or retired, and so many exist now."""
        self._made += changed
        if self._made < _FEW:
            return
        self._made, self._frozen = 0, self._frozen + self._made
        if self._frozen > _MOST_CHANGES * groups + _FEW:  # a frozen group is not freed when it is replaced
            self._frozen = 0
            settle()
        else:
            gc.collect()
            gc.freeze()
