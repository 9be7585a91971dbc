"""What the groups of one batch share: the tick in which readings are arriving, and their recent stamps."""

from array import array
from math import floor, inf

from fusiond.records import Event

NEVER = -(2**62)
_INSIDE = 0.499  # ticks to either side


def checked_tick(value: object) -> int:
    """A tick from a checkpoint."""
    if not isinstance(value, int) or not (abs(value) < 2**56 or value == NEVER):
        raise ValueError("a tick is out of range")
    return value


class Grid:
    """Every instant strictly between `start` and `end` belongs to `tick`, so that a reading on time needs no
    arithmetic.

    `ticks[slot][column]` is a recent tick of one channel, and `stamps[slot][column]` its newest stamp. With a
    thousand groups, a reading costs about as many cache misses as it touches objects; these rows cost none.
    """

    __slots__ = (
        "end",
        "events",
        "period",
        "slot",
        "slots",
        "stamps",
        "start",
        "tick",
        "ticks",
        "touched",
        "window",
    )

    def __init__(
        self, period: float, window: int, channels: int, events: list[Event], touched: dict[str, None]
    ) -> None:
        """`window` is the greatest age, in ticks, at which a reading can be taken in. The engine reads
        `events`, and in `touched` the names of the groups with news."""
        self.events, self.touched = events, touched
        self.period, self.window, self.slots = period, window, window + 4
        self.ticks = [[NEVER] * channels for _ in range(self.slots)]
        self.stamps = [array("d", [0.0]) * channels for _ in range(self.slots)]
        self.tick = self.slot = 0
        self.start = self.end = inf

    def nearest(self, time: float) -> int:
        return floor(time / self.period + 0.5)

    def move(self, now: float) -> None:
        period = self.period
        self.tick = tick = floor(now / period + 0.5)
        self.slot = tick % self.slots
        start, end = (tick - _INSIDE) * period, (tick + _INSIDE) * period
        # With a very short period, rounding may carry a bound into the next tick.
        sound = floor(start / period + 0.5) == tick == floor(end / period + 0.5)
        self.start, self.end = (start, end) if sound else (inf, inf)

    def has_heard(self, tick: int) -> bool:
        """Whether any channel has had a reading for this tick."""
        return tick in self.ticks[tick % self.slots]

    def recall(self, column: int, tick: int) -> tuple[int, float]:
        """The tick and the stamp that a channel has in this tick's slot."""
        return self.ticks[tick % self.slots][column], self.stamps[tick % self.slots][column]

    def remember(self, column: int, tick: int, stamp: float) -> None:
        self.ticks[tick % self.slots][column], self.stamps[tick % self.slots][column] = tick, stamp

    def forget(self, column: int) -> None:
        for row in self.ticks:
            row[column] = NEVER
