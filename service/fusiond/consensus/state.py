"""The records that the stages of a tick pass on. Lists are by sensor, and variances on the group's scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from typing import Literal, NamedTuple

from fusiond.consensus.limits import STEADY_COURSE
from fusiond.consensus.motion import Forecast, Motion
from fusiond.consensus.profile import Leap, Profile
from fusiond.consensus.records import Setup

# What the group's level rests on: a reference or a stated offset; the sensors that it has now, all of them
# and as they read; or sensors of which some have since gone, or been calibrated afresh.
Footing = Literal["anchor", "sensors", "past"]


@dataclass(slots=True)
class Sensors:
    """What was stated and what has been learned. Learning writes it, and a tick reads it."""

    setup: Setup
    profiles: list[Profile]
    footing: Footing = "sensors"


class Row(NamedTuple):
    """What came for one tick."""

    tick: int
    readings: list[float]  # less the stated calibration; NaN for none
    stated: list[float]  # the variances that they came with
    live: Sequence[bool]


@dataclass(slots=True, eq=False)
class Claim:
    """What a live sensor says of the quantity now. One that has no new reading stands by its last."""

    sensor: int
    profile: Profile
    reference: bool
    trusted: bool
    vote: float  # 1 for a trusted sensor that is a device of its own
    reading: float
    value: float  # calibrated
    tick: int  # at which it said so
    sent: bool  # it came in this tick
    new: bool  # and is no mere copy, so it goes to the filter if it is believed
    run: int  # how many times it has been repeated
    idle: bool  # it repeats, and not by habit: it may as well be dead
    abrupt: bool  # it has changed faster than the quantity does
    noise: float  # white
    calm: float  # below 1 where its readings are quieter than those from which the noise was learned
    rounding: float  # or, in the silence of a sensor that holds, the change that it would not report
    allowance: float  # what lag and a doubtful gain may add
    tolerance: float  # every error that is no fault
    closing: bool = False  # it and the others are moving steadily together again
    believed: bool = False  # set by `select`
    weight: float = 0.0  # set by `combine`


class Excursion(NamedTuple):
    """A sensor's leap that is not yet known to be real or false."""

    began: int
    home: float
    destination: float
    length: int  # readings
    contradicted: int  # of them
    followed: bool


class Joint(NamedTuple):
    """The believed readings of a tick, as one."""

    value: float
    noise: float  # the variance of its error, as seen from one tick to the next
    weighed: float  # the same, with lasting errors counted for as long as they last
    hidden: float  # white noise that may be there, but is too uncertain to smooth away
    lasting: float  # error that the filter does not see


class Trace(NamedTuple):
    """A sensor's newest reading. (What is learned slowly is in its `Profile`.)"""

    tick: int
    reading: float
    before: float  # the one before it
    run: int  # how many times it has been repeated
    believed: float  # the newest that was not refused
    residual: float = 0.0  # from the estimate, once calibrated
    excursion: Excursion | None = None
    # Of its believed readings:
    leapt: bool = False  # to its present value
    activity: float = nan  # the most white noise that the recent ones can hold
    lean: float = 0.0  # the recent mean of the residuals
    gap: float = 0.0  # from the estimate; before calibration, unless the footing is an anchor
    discord: float = 0.0  # the recent product of one gap with the next, to which white noise adds nothing
    rate: float = 0.0  # its recent mean change in a tick
    swing: float = 0.0  # and the mean size of that

    @property
    def course(self) -> float:
        """Its rate, if that is steady."""
        return self.rate if abs(self.rate) > STEADY_COURSE * self.swing else 0.0


class Doubts(NamedTuple):
    """What the filter does not know of its own error."""

    unseen: float = 0.0  # noise that it leaves in, and the error of the offsets
    lasting: float = 0.0  # wander and rounding
    apart: float = 0.0  # the variance between the sensors
    shared: float = 0.0  # errors that do not average away, as a squared half-width
    weights: tuple[float, ...] = ()  # from which these follow


class Moment(NamedTuple):
    """All that one tick leaves to the next. It is never changed, so a late reading can go back to it."""

    motion: Motion | None
    traces: tuple[Trace | None, ...]
    lone_leap: tuple[int, Excursion] | None = None  # one taken on this sensor's word alone
    doubts: Doubts = Doubts()


class Estimate(NamedTuple):
    value: float
    variance: float
    uncertainty: float


class Step(NamedTuple):
    """One tick, for the caller and for learning."""

    row: Row
    after: Moment
    estimate: Estimate
    claims: list[Claim]
    ended: list[tuple[int, Leap]]  # by sensor
    forecast: Forecast | None = None  # None in the opening
    joint: Joint | None = None  # None too if nothing new was believed
    unconfirmed: bool = False  # the estimate rests on a leap that may yet be undone
