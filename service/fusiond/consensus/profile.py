"""What has been learned of a sensor, as a tick needs it. Variances are on the group's scale."""

from dataclasses import dataclass, field
from math import inf
from typing import Literal, NamedTuple

from fusiond.consensus.floats import greater
from fusiond.consensus.records import Verdict

# What a reference's reading is of: the present, or the time before, around or after its stamp.
Span = Literal["present", "before", "around", "after"]


class Line(NamedTuple):
    """A calibration. Further than `reach` from `pivot` the gain is not known, and counts as 1."""

    pivot: float = 0.0
    offset: float = 0.0
    slope: float = 0.0
    reach: float = inf
    doubt: float = 0.0  # the deviation of `slope`
    error: float = 0.0  # the variance of `offset`

    def correction(self, reading: float) -> float:
        """What to add to a reading."""
        pivot, offset, slope, reach, _, _ = self
        away = reading - pivot
        return offset + slope * (reach if away > reach else -reach if away < -reach else away)

    def bias(self, level: float) -> float:
        """How much too high the sensor reads at this level."""
        away = (level - self.pivot - self.offset) / (1 + self.slope)
        return -self.correction(self.pivot + away)

    def inverse(self) -> tuple[float, float]:
        """The gain and the offset with which a reading is gain · x + offset, about `pivot`."""
        gain = 1 / (1 + self.slope)
        return gain, self.pivot - gain * (self.pivot + self.offset)


class Leap(NamedTuple):
    """How one of a sensor's leaps ended."""

    destination: float
    size: float
    length: int  # readings
    real: bool
    opposed: bool  # another sensor had contradicted it


@dataclass(slots=True)
class Profile:
    verdict: Verdict | None = "learning"
    ready: bool = False  # it has an offset and a noise

    line: Line = field(default_factory=Line)
    founder: bool = True  # the group's level rests on its own
    moved: float = 0.0  # how far its offset has been set afresh, which must not move that level
    shown: float | None = None  # the error that a reference has shown, if it has met one
    span: Span = "present"

    noise: float = 0.0  # white, as best known
    least_noise: float = 0.0  # what can safely be smoothed away
    most_noise: float = 0.0  # what must be allowed for
    inherited: bool = False  # these come from another learner, and there are too few readings to check them
    change: float = 0.0  # the variance of its change in a tick, noise and all
    wander: float = 0.0  # the lasting error that counts against its weight
    room: float = 0.0  # the lasting error that is no fault
    handicap: float = 1.0  # above 1 if it lags, and so is the likelier to be wrong in a disagreement
    share: float = 1.0  # of one device

    interval: float = 1.0  # ticks between its readings
    step: float = 0.0  # of its rounding
    held_step: float = 0.0  # the change that makes it report
    stride: float = 0.0  # the largest change lately that was no leap
    run: float = 0.0  # how many times a rounded reading has usually been repeated already
    fresh_runs: float = inf  # repeats up to this many count as readings
    stale_runs: float = 0.0  # and up to this many may come from a cache
    leaps: list[Leap] = field(default_factory=list)

    @property
    def activity(self) -> float:
        """The most white noise that its readings can usually hold."""
        return greater(self.change * self.interval / 2, self.noise)

    @property
    def trusted(self) -> bool:
        return self.verdict is None or self.verdict == "learning"
