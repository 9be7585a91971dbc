"""The tick in which readings are arriving."""

from math import floor, inf

_INSIDE = 0.499  # ticks to either side


class Beat:
    """Shared by the channels of groups with one period and window, so that a reading on time needs no
    arithmetic: every instant strictly between `start` and `end` belongs to `tick`."""

    __slots__ = ("before", "end", "period", "slot", "slots", "start", "tick")

    def __init__(self, period: float, window: int) -> None:
        self.period = period
        self.slots = window + 4  # the recent ticks that a channel remembers
        self.tick = self.before = self.slot = 0
        self.start = self.end = inf

    def nearest(self, time: float) -> int:
        return floor(time / self.period + 0.5)

    def move(self, now: float) -> None:
        period = self.period
        self.tick = tick = floor(now / period + 0.5)
        self.before, self.slot = tick - 1, tick % self.slots
        start, end = (tick - _INSIDE) * period, (tick + _INSIDE) * period
        # With a very short period, rounding may carry a bound into the next tick.
        sound = floor(start / period + 0.5) == tick == floor(end / period + 0.5)
        self.start, self.end = (start, end) if sound else (inf, inf)
