"""Notices that a sensor's clock is unset, wrong or stepping."""

from collections import deque

IN_A_ROW = 5


class ClockWatch:
    """Stamps are trusted until several in a row are out of range by a steady amount, and again once several
    in a row are in range."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._strays: deque[tuple[float, float]] = deque(maxlen=IN_A_ROW)
        self._sound = 0
        self.trusted = True

    @property
    def idle(self) -> bool:
        """Whether a stamp in range would change nothing."""
        return self.trusted and not self._strays

    def note(self, stamp: float, now: float, in_range: bool) -> str | None:
        """Returns words for the log when trust changes."""
        if in_range:
            self._strays.clear()
            self._sound += 1
            if not self.trusted and self._sound >= IN_A_ROW:
                self.trusted = True
                return "its clock is right again, and its stamps are used"
            return None
        self._sound = 0
        if self._strays and self._strays[-1][0] == stamp and now - self._strays[-1][1] < self._period / 2:
            return None  # a repeat is no new evidence
        self._strays.append((stamp, now))
        if not self.trusted or len(self._strays) < IN_A_ROW or (fault := self._fault()) is None:
            return None
        self.trusted = False
        return f"its clock {fault}, so its readings are placed by their arrival"

    def _fault(self) -> str | None:
        stamps, arrivals = zip(*self._strays, strict=True)
        skews = [arrival - stamp for stamp, arrival in self._strays]
        stamped, waited = max(stamps) - min(stamps), max(arrivals) - min(arrivals)
        if not stamped:
            return "stands still"
        coarse = all(stamp.is_integer() for stamp in stamps) and self._period < 1
        # A backlog's stamps advance much faster than its arrivals. No backlog is ahead, or years old.
        if waited + coarse * (waited > self._period) < 0.5 * stamped and 0 < skews[-1] < 3e8:
            return None
        if max(skews) - min(skews) > max(0.75 * self._period + coarse, 0.01 * abs(skews[-1])):
            return None
        return f"is {abs(skews[-1]):.6g} s {'behind' if skews[-1] > 0 else 'ahead'}"
