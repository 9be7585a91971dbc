"""Notices that a sensor's clock is unset, wrong or stepping."""

from collections import deque
from math import inf

IN_A_ROW = 5  # stamps: one may be an accident, and a backlog soon shows that it is one
_BACKLOG = 3  # old stamps in a row that are called a backlog: two may be a delay in the network
_ANCIENT = 3e8  # seconds, about ten years: no backlog is that old
_ZONE = 900.0  # seconds: time zones differ by multiples of a quarter of an hour
_FURTHEST_ZONE = 26 * 3600.0  # seconds, from UTC−12 to UTC+14
_TRANSIT = 3.0  # seconds by which delivery and a stamp's rounding may blur a zone's offset


class ClockWatch:
    """Stamps are trusted until several in a row are out of range by a steady amount, and again once several
    in a row are in range. Meanwhile a stamp that is plainly wrong is set aside on its own."""

    def __init__(self, period: float, proven: bool = False, wrong: bool = False) -> None:
        self._period = period
        self._strays: deque[tuple[float, float]] = deque(maxlen=IN_A_ROW)
        self._sound = 0
        self._proven = proven  # a stamp has been in range
        self._told = wrong
        self._told_of_backlog = False
        self.wrong = wrong  # known to be
        self.trusted = not wrong  # for the newest stamp

    @property
    def idle(self) -> bool:
        """Whether a stamp in range would change nothing."""
        return self.trusted and not (self._strays or self._told or self._told_of_backlog)

    def note(self, stamp: float, now: float, in_range: bool, newest: float = inf) -> str | None:
        """Returns words for the log when trust changes.

        `newest` is the time of the last reading that was used. A logger's buffer goes on from there.
        """
        if in_range:
            self._strays.clear()
            self._sound, self._proven = self._sound + 1, True
            self._told_of_backlog &= self._sound < IN_A_ROW
            recovered = self._told and self._sound >= IN_A_ROW
            if recovered:
                self.wrong = self._told = False
            self.trusted = not self.wrong
            return "its clock is right again, and its stamps are used" if recovered else None
        self._sound = 0
        if self._strays and self._strays[-1][0] == stamp and now - self._strays[-1][1] < self._period / 2:
            return None  # a repeat is no new evidence
        self._strays.append((stamp, now))
        fault = self._steady_fault() if len(self._strays) == IN_A_ROW else None
        self.wrong |= fault is not None
        fault = fault or self._plain_fault(stamp, now - stamp, newest)
        self.trusted = not self.wrong and fault is None
        if fault is None:
            return self._backlog()
        if self._told:
            return None
        self._told = True
        return f"its clock {fault}, so its readings are placed by their arrival"

    def _backlog(self) -> str | None:
        """Once for each run of old stamps that advance faster than their arrivals."""
        if self._told_of_backlog or self.wrong or len(self._strays) < _BACKLOG:
            return None
        stamps, arrivals = zip(*self._strays, strict=True)
        if max(stamps) >= min(arrivals) or max(arrivals) - min(arrivals) >= 0.5 * (max(stamps) - min(stamps)):
            return None
        self._told_of_backlog = True
        return (
            f"it sends buffered readings from {max(arrivals) - min(stamps):.6g} s ago, which are too old "
            "for `max_delay` and are dropped; a `backfill` that reaches so far back would revise the record"
        )

    def _plain_fault(self, stamp: float, skew: float, newest: float) -> str | None:
        """What no delay can explain, in a clock that has never been right; or a time zone's offset."""
        zones = round(skew / _ZONE)
        in_another_zone = zones and abs(skew) < _FURTHEST_ZONE and abs(skew - zones * _ZONE) < _TRANSIT
        if in_another_zone and skew > 0:
            # A buffered reading may be as old as that by chance. A clock is behind by as much the next time.
            before = list(self._strays)[-2:-1]
            agree = [
                abs(arrival - other - skew) < min(_TRANSIT, abs(stamp - other) / 2)
                for other, arrival in before
            ]
            in_another_zone = all(agree) if before else stamp <= newest
        unset = not self._proven and not 0 < skew < _ANCIENT
        return _describe(skew) if in_another_zone or unset else None

    def _steady_fault(self) -> str | None:
        stamps, arrivals = zip(*self._strays, strict=True)
        skews = [arrival - stamp for stamp, arrival in self._strays]
        stamped, waited = max(stamps) - min(stamps), max(arrivals) - min(arrivals)
        if not stamped:
            return "stands still"
        coarse = all(stamp.is_integer() for stamp in stamps) and self._period < 1
        # A backlog's stamps advance much faster than its arrivals.
        if waited + coarse * (waited > self._period) < 0.5 * stamped and 0 < skews[-1] < _ANCIENT:
            return None
        if max(skews) - min(skews) > max(0.75 * self._period + coarse, 0.01 * abs(skews[-1])):
            return None
        return _describe(skews[-1])


def _describe(skew: float) -> str:
    return f"is {abs(skew):.6g} s {'behind' if skew > 0 else 'ahead'}"
