"""What goes into a `Consensus`, and what comes out."""

from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

Verdict = Literal["learning", "stuck", "faulty"]


@dataclass(frozen=True, slots=True)
class SensorSetup:
    """What the configuration says of a sensor. A reading is `scale · x + offset`."""

    name: str
    reference: bool = False
    offset: float | None = None  # None: learn it
    scale: float | None = None  # None: learn it, as far as the readings bear it out
    any_scale: bool = False  # `scale: learn`: the gain may lie far from 1
    noise: float | None = None  # a variance, to which each reading may add its own. None: learn it
    tolerance: tuple[float, float] = (0.0, 0.0)  # absolute, and as a share of the value
    hold: bool = False
    installed: str | None = None

    def bound(self, value: float) -> float:
        """The maker's bound on its calibration error at this value."""
        return self.tolerance[0] + self.tolerance[1] * abs(value)


@dataclass(frozen=True, slots=True)
class Setup:
    sensors: tuple[SensorSetup, ...]
    window: int  # the greatest age, in ticks, at which a reading can be taken in
    kind: Literal["level", "angle", "counter"] = "level"
    turn: float = 360.0
    range: tuple[float, float] = (-inf, inf)
    process_noise: float | None = None  # None: learn it


class Believed(NamedTuple):
    """What one tick gave the filter. Lists are by sensor, with NaN for no reading or a refused one."""

    tick: int
    values: list[float]  # on the group's scale; an angle is unwrapped, and a total carried through resets
    variances: list[float]  # in the filter's proportions; together, the white noise of the joint reading
    leap: float  # the variance of a leap of the quantity; 0 if there was none


class Notice(NamedTuple):
    """Something for the log."""

    kind: Literal["verdict", "step", "calibration", "warning", "reset"]
    sensor: int | None
    text: str  # of a verdict: its reason, also where a sensor is sound again


class Outcome(NamedTuple):
    value: float
    variance: float  # of the error about the group's calibration
    uncertainty: float  # half the width of a 95% interval for the true value
    spread: float  # the range of the offsets
    refused: list[int]  # the sensor of each reading that came with this tick and was refused
    notices: list[Notice]


class Standing(NamedTuple):
    """One sensor, for people. Figures are None until it has been heard."""

    verdict: Verdict | None
    weight: float
    offset: float | None  # a reading is `gain · x + offset`
    gain: float | None
    noise: float | None  # a variance
    innovation: float | None  # its newest reading less the estimate, in its own deviations


class Heritage(NamedTuple):
    """What another learner knew of a sensor."""

    offset: float
    gain: float
    noise: float  # a variance
    readings: float  # on which these rest
    verdict: Verdict | None
