"""What the stages of a tick pass on. Sequences are by sensor, and variances are on the group's scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

from fusiond.estimators.level.thresholds import Thresholds

TINY = 1e-200  # stands in for a variance of 0

Fault = Literal["stuck", "biased", "noisy"]
# What a reference's reading is of: the present, or the mean of the time before, around or after its stamp.
Span = Literal["present", "before", "around", "after"]


@dataclass(frozen=True, slots=True)
class SensorSetup:
    """What the configuration says of a sensor."""

    reference: bool = False
    learns_offset: bool = True
    learns_gain: bool = True
    free_gain: bool = False  # `scale: learn`: the gain is not expected to be near 1
    noise: float | None = None  # a stated variance; None if it is to be learned
    tolerance: tuple[float, float] = (0.0, 0.0)  # the maker's bound: absolute, and as a share of the value
    hold: bool = False

    def bound(self, value: float) -> float:
        """The maker's bound on its calibration error at this value."""
        return self.tolerance[0] + self.tolerance[1] * abs(value)


@dataclass(frozen=True, slots=True)
class Setup:
    sensors: tuple[SensorSetup, ...]
    turn: float | None = None  # of an angle
    is_total: bool = False
    range: tuple[float, float] = (-inf, inf)
    process_noise: float | None = None  # a stated variance for each tick; None if it is to be learned
    has_reference: bool = False
    limits: Thresholds = Thresholds()  # noqa: RUF009


class Row(NamedTuple):
    """What came for one tick."""

    tick: int
    readings: Sequence[float]  # less the stated calibration; NaN for none
    variances: Sequence[float] | None  # that the readings state for themselves
    live: Sequence[bool]  # the sensor is not silent
    holding: Sequence[bool]  # if it has sent nothing, its value has not changed
    errors: Sequence[float] | None = None  # the variances of what the sensors' `calibration` leaves


@dataclass(frozen=True, slots=True)
class Line:
    """A learned calibration: value = reading + offset + slope · (reading − pivot).

    Further than `reach` from `pivot` the slope is not known, and the correction stays as it is there.
    """

    pivot: float = 0.0
    offset: float = 0.0
    slope: float = 0.0
    reach: float = inf
    offset_variance: float = 0.0
    slope_variance: float = 0.0

    def correction(self, reading: float) -> float:
        away, reach = reading - self.pivot, self.reach
        return self.offset + self.slope * (reach if away > reach else -reach if away < -reach else away)

    def correction_at(self, level: float) -> float:
        """The correction of the reading that this level gives."""
        return self.correction(self.pivot + (level - self.pivot - self.offset) / (1 + self.slope))

    def gain_and_offset(self, reading: float | None = None) -> tuple[float, float]:
        """As the configuration has them: reading = gain · value + offset. At `reading`, if given."""
        if reading is not None and abs(reading - self.pivot) > self.reach:
            return 1.0, -self.correction(reading)
        gain = 1 / (1 + self.slope)
        return gain, self.pivot - gain * (self.pivot + self.offset)


@dataclass(frozen=True, slots=True)
class Profile:
    """What has been learned of a sensor, as a tick needs it."""

    line: Line = Line()
    rebased: float = 0.0  # the part of its correction that has no say in the group's level
    established: bool = False  # enough has been learned of it
    noise: float = TINY  # white, as best known
    noise_bound: float = TINY  # the most that it may be
    certainty: float = 1.0  # the share of `noise` that is surely no movement of the quantity
    usual_noise: float = inf  # over thousands of readings
    activity: float = TINY  # half its mean squared change from one reading to the next
    wander: float = 0.0  # the most that its own usual wander may be
    lasting: float = 0.0  # the wander that counts against its weight
    rounding: float = 0.0  # the part of its rounding error that outlasts a reading
    reference_error: float | None = None  # the error that a reference has shown, if it has met one
    lag: float = 0.0  # its time constant, in ticks
    share: float = 1.0  # of one device, which may have been entered under several topics
    interval: float = 1.0  # ticks between its readings
    resolution: float = 0.0
    deadband: float = 0.0  # the change that makes a sensor with `hold` report
    copies: float = 0.0  # so many repeats of a value may come from a cache
    usual_run: float = 0.0  # so many repeats come by chance once in a hundred times
    longest_run: float = inf  # more repeats than this come neither from a cache nor by chance
    lowest: float = inf  # of its believed readings
    highest: float = -inf


class Jump(NamedTuple):
    """An abrupt change of one sensor that no other has confirmed."""

    tick: int
    origin: float
    size: float
    readings: int  # since it began
    followed: bool  # by the estimate
    varied: bool = False  # its readings have not all been the same


class PastJump(NamedTuple):
    tick: int
    destination: float
    size: float
    readings: int
    real: bool


class Health(NamedTuple):
    fault: Fault | None = None
    strikes: float = 0.0  # readings in a row that speak for changing `fault`
    gap: float = 0.0  # with a fault: how far it reads from the others
    steady: int = 0  # readings for which that has not moved


WELL = Health()


class Hold(NamedTuple):
    """Of a reference: what shows whether it repeats each value for a fixed time."""

    changed: int | None = None  # the tick of its last new value
    gap: int = 0  # ticks for which it repeated the value before that
    ticks: int = 0  # that time, once it is known


@dataclass(slots=True)
class Track:
    """One sensor as of its newest reading. Only the tick that makes a track changes it."""

    tick: int
    reading: float
    change: float = 0.0  # from the reading before
    elapsed: int = 1  # ticks since the reading before
    count: int = 1  # of its readings so far
    repeats: int = 0  # of this value, in a row
    activity: float = -1.0  # as in `Profile`, but recent; negative until it is known
    bias: float = 0.0  # its recent mean residual
    lagged: float | None = None  # the quantity, as its lag would show it
    residual: float = 0.0  # when its value last changed
    refused: bool = False
    jump: Jump | None = None
    jumps: tuple[PastJump, ...] = ()
    health: Health = WELL
    hold: Hold = Hold()  # noqa: RUF009

    def copy(self) -> "Track":
        return Track(
            self.tick, self.reading, self.change, self.elapsed, self.count, self.repeats, self.activity,
            self.bias, self.lagged, self.residual, self.refused, self.jump, self.jumps, self.health,
            self.hold,
        )  # fmt: skip

    def after(self, tick: int, reading: float) -> "Track":
        """The track with a new reading."""
        change = reading - self.reading
        return Track(
            tick, reading, change, tick - self.tick, self.count + 1, 0 if change else self.repeats + 1,
            self.activity, self.bias, self.lagged, self.residual, self.refused, self.jump, self.jumps,
            self.health, self.hold,
        )  # fmt: skip


@dataclass(slots=True, eq=False)
class Measurement:
    """What a live sensor says of the quantity in this tick. One that sent nothing stands by its last."""

    sensor: int
    stated: SensorSetup
    profile: Profile
    track: Track
    sent: bool  # in this tick
    current: bool  # it was sent and is no copy from a cache, or the sensor holds it
    idle: bool  # it has repeated its value for longer than chance or a cache would
    value: float  # calibrated
    # Variances
    noise: float  # white
    noise_bound: float
    calibration: float  # the error of its calibration at this level
    transient: float  # known errors that come and go: from its lag, or from the age of its value
    tolerance: float  # every error that is no fault; unrelated to the configuration's `tolerance`
    # Later stages may change these
    believed: bool
    behind: float = 0.0  # how far its lag leaves it behind the quantity
    contradicted: bool = False  # it was refused because other sensors say otherwise
    excess: float = 0.0  # the variance of a disagreement that is put down to this sensor
    left_behind: float = 0.0  # the square of how far the others have moved away while it was idle
    weight: float = 0.0

    def is_frozen(self, share: float = 1.0) -> bool:
        """Whether it has kept its value for longer than its own noise allows, or than a share of that."""
        t, p = self.track, self.profile
        return t.repeats > max(share * p.longest_run, p.copies) and t.activity > p.resolution**2 / 2


class Estimate(NamedTuple):
    value: float
    variance: float  # of the error about the group's own level
    uncertainty: float  # half the width of a 95% interval for the true value


def median(values: list[float]) -> float:
    """Sorts them in place. It takes a third of the standard library's time."""
    values.sort()
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2
