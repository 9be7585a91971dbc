"""The mean, the extremes and the completeness of one group's estimates, over intervals of one duration.

With n estimates, each of uncertainty u, of which the part l lasts:

    uncertainty² = mean(l)² + mean(√(u² − l²))² / n′,    n′ = max(1, n (1 − ρ) / (1 + ρ))

A filter carries its error from tick to tick, so n estimates are worth only n′ independent ones. For a level
with error variance P, whose estimate moves by Q in the mean square each tick, ρ = P / (P + Q).
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from datetime import tzinfo
from math import ceil, hypot, inf, isfinite, sqrt
from typing import Any, NamedTuple

from fusiond.config.fleet import DAY
from fusiond.config.values import duration
from fusiond.outputs.calendar import interval

_Z = 1.96  # an uncertainty, in standard deviations
_MOST_EMPTY = 1000  # intervals that are reported of one absence: the host's clock may have leapt by years
_LONGEST_WAIT = DAY  # seconds that it waits for a clock that has stepped back, before it begins again


class Point(NamedTuple):
    """What a summary needs of one estimate."""

    value: float
    uncertainty: float
    lasting: float
    measured: float  # 1 if it rests on a current reading of a trusted sensor, else 0


class Summary(NamedTuple):
    group: str
    duration: str
    start: int
    end: int
    mean: float | None  # None, with the three after it, where nothing was measured
    uncertainty: float | None
    min: float | None
    max: float | None
    completeness: float
    revision: int


@dataclass(slots=True)
class _Sums:
    count: float = 0.0
    values: float = 0.0
    lasting: float = 0.0
    passing: float = 0.0
    motion: float = 0.0  # of Q / P
    last: float = 0.0
    low: float = inf
    high: float = -inf

    def add(self, point: Point) -> None:
        value, uncertainty, lasting, measured = point
        if not measured:
            return
        passing = sqrt(max((uncertainty - lasting) * (uncertainty + lasting), 0.0))
        if self.count and passing:
            # Capped, since a step of the quantity says nothing of how fast the errors change.
            self.motion += min(abs(value - self.last) * _Z / passing, 1.0) ** 2
        self.count, self.values, self.last = self.count + 1, self.values + value, value
        self.lasting, self.passing = self.lasting + lasting, self.passing + passing
        self.low, self.high = min(self.low, value), max(self.high, value)

    def figures(self, ticks: int) -> list[Any]:
        if not (n := self.count):
            return [None, None, None, None, 0.0]
        correlation = 1 / (1 + self.motion / n)
        independent = max(1.0, n * (1 - correlation) / (1 + correlation))
        uncertainty = hypot(self.lasting / n, self.passing / n / sqrt(independent))
        mean = min(max(self.values / n, self.low), self.high)
        return [mean, uncertainty, self.low, self.high, min(n / max(ticks, 1), 1.0)]


@dataclass(slots=True)
class _Interval:
    end: int
    sums: _Sums  # of its ticks that nothing can revise
    sent: list[Any] | None = None
    revision: int = -1
    stale: bool = False


class Summaries:
    """A tick is given to `settle` once it is final. Until then it is among the `recent` ones."""

    def __init__(self, group: str, text: str, period: float, zone: tzinfo | None) -> None:
        self._group, self.text, self._period, self._zone = group, text, period, zone
        self._seconds = int(duration(text))
        self._intervals: dict[int, _Interval] = {}  # by start
        self._open: tuple[int, int] | None = None  # the first that has not been sent
        self._filling = 0, 0  # the one that `settle` was last given a tick of

    @property
    def opened(self) -> float:
        """When the first interval that has not been sent starts."""
        return inf if self._open is None else self._open[0]

    @property
    def closes(self) -> float:
        return inf if self._open is None else self._open[1]

    def begin(self, t: float) -> None:
        """There is a live estimate of this instant."""
        if self._open is None or t < self._open[0] - _LONGEST_WAIT:
            self._open, self._intervals = interval(t, self._seconds, self._zone), {}

    def settle(self, t: float, point: Point) -> None:
        if not self._filling[0] <= t + 1e-4 < self._filling[1]:
            self._filling = interval(t, self._seconds, self._zone)
        if self._filling[0] in self._intervals or (self._open and self._filling[0] >= self._open[0]):
            self._interval(self._filling).sums.add(point)

    def revise(self, t: float) -> None:
        """A recent tick has changed."""
        self._open = self._open or interval(t, self._seconds, self._zone)
        self._interval(interval(t, self._seconds, self._zone)).stale = True

    def due(self, ended: float, recent: "Recent") -> Iterator[Summary]:
        """Those that have ended by this time, and have not been sent as they now are."""
        if self._open is None:
            return
        if ended - self._open[1] > _MOST_EMPTY * self._seconds:
            self._open = interval(ended - _MOST_EMPTY * self._seconds, self._seconds, self._zone)
            for unsent in self._intervals.values():
                unsent.stale |= unsent.sent is None
        while self._open[1] <= ended:
            self._interval(self._open).stale = True
            self._open = interval(self._open[1], self._seconds, self._zone)
        for start in sorted(s for s, each in self._intervals.items() if each.stale and s < self._open[0]):
            if (own := self._intervals.get(start)) is None:
                continue
            sums, own.stale = replace(own.sums), False
            for point in recent(start, own.end):
                sums.add(point)
            ticks = ceil((own.end - 1e-4) / self._period) - ceil((start - 1e-4) / self._period)
            if (figures := sums.figures(ticks)) != own.sent:
                own.sent, own.revision = figures, own.revision + 1
                yield Summary._make([self._group, self.text, start, own.end, *figures, own.revision])

    def forget(self, before: float) -> None:
        """Nothing earlier than this will be revised."""
        for start, own in list(self._intervals.items()):
            if own.end <= before and own.sent is not None and not own.stale:
                del self._intervals[start]

    def _interval(self, bounds: tuple[int, int]) -> _Interval:
        if bounds[0] not in self._intervals:
            self._intervals[bounds[0]] = _Interval(bounds[1], _Sums())
        return self._intervals[bounds[0]]

    def save(self) -> dict[str, Any]:
        return {
            "open": self._open,
            "intervals": [
                [start, own.end, astuple(own.sums), own.sent, own.revision, own.stale]
                for start, own in self._intervals.items()
            ],
        }

    def load(self, saved: dict[str, Any]) -> None:
        """An interval that the time zone no longer has is dropped."""
        for start, end, sums, sent, revision, stale in saved["intervals"]:
            own = _Interval(
                int(end), _Sums(*map(float, sums)), sent and list(sent), int(revision), bool(stale)
            )
            if not all(map(isfinite, astuple(own.sums)[:6])) or own.sums.count < 0 or own.sums.motion < 0:
                raise ValueError("a summary is damaged")
            if interval(start, self._seconds, self._zone) == (start, end):
                self._intervals[int(start)] = own
        if saved["open"] is not None:
            self._open = interval(saved["open"][0], self._seconds, self._zone)


Recent = Callable[[int, int], Iterable[Point]]  # the ticks from a start to an end that may still be revised
