"""The records that the stages of a tick pass on."""

from dataclasses import dataclass, field
from math import inf
from typing import Literal, NamedTuple

from fusiond.consensus.motion import Motion
from fusiond.consensus.records import Verdict

# What the group's level rests on: a reference or a stated offset; the sensors that it has now, all of them
# and as they read; or sensors of which some have since gone, or been calibrated afresh.
Footing = Literal["anchor", "sensors", "past"]


class Line(NamedTuple):
    """A calibration. Further than `reach` from `pivot` the gain is not known, and counts as 1."""

    pivot: float = 0.0
    offset: float = 0.0
    slope: float = 0.0
    reach: float = inf
    doubt: float = 0.0  # the deviation of `slope`
    error: float = 0.0  # the variance of `offset`

    def inverse(self) -> tuple[float, float]:
        """The gain and the offset with which a reading is gain · x + offset, about `pivot`."""
        gain = 1 / (1 + self.slope)
        return gain, self.pivot - gain * (self.pivot + self.offset)

    def bias(self, level: float) -> float:
        """How much too high the sensor reads at this level."""
        return -self.correction(level - self.correction(level - self.offset))

    def correction(self, reading: float) -> float:
        return self.offset + self.slope * max(-self.reach, min(reading - self.pivot, self.reach))


class Leap(NamedTuple):
    """How one of a sensor's leaps ended."""

    destination: float
    size: float
    length: int  # readings
    real: bool
    opposed: bool  # another sensor had contradicted it


@dataclass(slots=True)
class Profile:
    """What has been learned of a sensor, as a tick needs it. Variances are on the group's scale."""

    line: Line = field(default_factory=Line)
    ready: bool = False  # it has an offset and a noise
    founder: bool = True  # the group's level rests on its own
    moved: float = 0.0  # how far its offset has been set afresh, which must not move that level
    verdict: Verdict | None = "learning"
    noise: float = 0.0  # white, as best known
    inherited: float = (
        0.0  # the noise that another learner found, while there are too few readings to check it
    )
    least_noise: float = 0.0  # what can safely be smoothed away
    most_noise: float = 0.0  # what must be allowed for
    wander: float = 0.0  # the lasting error that counts against its weight
    room: float = 0.0  # the lasting error that is no fault
    shown: float | None = None  # the error that a reference has shown, if it has met one
    lag: float = 0.0  # its error for each unit of recent movement
    share: float = 1.0  # of one device
    interval: float = 1.0  # ticks between its readings
    step: float = 0.0  # of its rounding
    held_step: float = 0.0  # the change that makes it report
    run: float = 0.0  # how many times a reading has usually been repeated already
    fresh_runs: float = inf  # repeats up to this many count as readings
    stale_runs: float = 0.0  # and up to this many may come from a cache
    change: float = 0.0  # the variance of its change in a tick, noise and all
    leaps: list[Leap] = field(default_factory=list)

    @property
    def trusted(self) -> bool:
        return self.verdict is None or self.verdict == "learning"


class Excursion(NamedTuple):
    """A sensor's leap that is not yet known to be real or false."""

    began: int
    home: float
    destination: float
    length: int  # readings
    contradicted: int  # of them
    followed: bool


class Trace(NamedTuple):
    """A sensor's newest reading."""

    tick: int
    reading: float
    before: float  # the one before it
    run: int  # how many times it has been repeated
    believed: float  # the newest that was not refused
    activity: float  # half the recent squared change, as a share of the noise
    residual: float  # from the estimate, once calibrated
    lean: float  # the recent mean of the residuals
    refused: bool
    excursion: Excursion | None


class Moment(NamedTuple):
    """All that one tick leaves to the next. It is never changed, so a late reading can go back to it."""

    motion: Motion | None
    traces: tuple[Trace | None, ...]
    lone_leap: tuple[int, Excursion] | None = None  # one taken on this sensor's word alone
    apart: float = 0.0  # the recent variance between the trusted sensors
    beyond: float = 0.0  # what the published variance has beyond the filter's
    doubt: float = 0.0  # what the interval has beyond that, as a squared half-width
    weights: tuple[float, ...] = ()


@dataclass(slots=True, eq=False)
class Claim:
    """What a live sensor says of the quantity now. One that has no new reading stands by its last."""

    sensor: int
    reading: float
    value: float  # calibrated
    tick: int  # of the reading
    new: bool  # it goes to the filter if it is believed
    sent: bool  # it came in this tick, though it may be a repeat that is not new
    run: int
    idle: bool  # it repeats, and not by habit: it may as well be dead
    noise: float  # white
    rounding: float  # a variance
    lasting: float  # the same, times the readings for which it lasts
    allowance: float  # the variance that lag and a doubtful gain may add
    tolerance: float  # the variance of every error that is no fault
    vote: float
    trusted: bool
    reference: bool
    abrupt: bool  # it has changed faster than the quantity does
    believed: bool = False
    weight: float = 0.0
