"""What the engine hands out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from math import nan
from typing import Literal, NamedTuple, get_args

from fusiond.estimation.linalg import Array, Mask

Status = Literal["ok", "learning", "late", "silent", "stuck", "faulty"]
Outcome = Literal[
    "used", "superseded", "duplicate", "too_late", "future",
    "outlier", "malformed", "missing", "retained", "overload",
]  # fmt: skip
EventKind = Literal["status", "clock", "available", "unavailable", "step", "reset", "conflict", "mismatch"]
STATUSES: tuple[Status, ...] = get_args(Status)
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)
DISTRUSTED: tuple[Status, ...] = "stuck", "faulty"


class Value(NamedTuple):
    """A named state, a learned parameter or a derived quantity."""

    value: float
    uncertainty: float  # half the width of its 95% interval


@dataclass(frozen=True, slots=True)
class Estimate:
    """The state of one group at the instant `t` (seconds): mean `x` and error covariance `P`."""

    group: str
    t: float
    x: Array
    P: Array
    sensors: dict[str, Status]
    spread: float | None = None  # how far apart the learned offsets lie
    uncertainty: float = nan  # half the width of a 95% interval for the true `value`, or a position's radius
    reasons: dict[str, str] = field(default_factory=dict)  # why each `stuck` or `faulty` sensor is so
    latitude: float | None = None  # in degrees, with `model: location`
    longitude: float | None = None
    values: dict[str, Value] = field(default_factory=dict)
    inputs: dict[str, Status] = field(default_factory=dict)

    @property
    def value(self) -> float:
        """The first state."""
        return float(self.x[0])

    @property
    def std(self) -> float:
        """The standard deviation of the first state's error."""
        return float(self.P[0, 0] ** 0.5)


class Estimates(NamedTuple):
    """One tick's estimates for several groups of one shape. Every number is finite."""

    groups: list[str]  # shared between ticks: read only
    tick: int
    t: float
    x: Array  # (groups, n)
    P: Array  # (groups, n, n)
    sensors: list[dict[str, Status]]  # shared between ticks: read only
    spread: list[float] | None
    local: Array | None  # (groups, sensors, n) where asked for; NaN for a state that a sensor cannot see
    uncertainty: list[float]
    reasons: list[dict[str, str]]  # of the `stuck` and `faulty` sensors; shared between ticks: read only
    places: list[list[float]] | None = None  # [latitude, longitude], with `model: location`
    values: list[dict[str, Value]] | None = None
    inputs: list[dict[str, Status]] | None = None
    # The part of `uncertainty` that no mean over time takes away. None: all of it may last.
    lasting: list[float] | None = None

    def each(self) -> Iterator[Estimate]:
        for row, group in enumerate(self.groups):
            spread = None if self.spread is None else self.spread[row]
            sensors, reasons = dict(self.sensors[row]), dict(self.reasons[row])
            latitude, longitude = (None, None) if self.places is None else self.places[row]
            yield Estimate(
                group,
                self.t,
                self.x[row],
                self.P[row],
                sensors,
                spread,
                self.uncertainty[row],
                reasons,
                latitude,
                longitude,
                {} if self.values is None else dict(self.values[row]),
                {} if self.inputs is None else dict(self.inputs[row]),
            )


class LocalPacket(NamedTuple):
    """A worker's word on one sensor: its settled local estimate, and the readings since."""

    group: str
    sensor: str
    fingerprint: str  # of the group's mathematics: worker and centre must agree on it
    worker: str  # differs from one worker process to the next
    tick: int  # the stamp of the newest-packet rule
    start: int  # the tick at which the worker's estimator began
    held: int | None  # the tick of the newest reading that arrived in `tick`, for offline_gain
    settled: int  # `mean` predicts this tick from all earlier readings, and no late reading can change it
    mean: list[float]  # empty where the centre has no use for a local estimate
    covariance: list[float]  # row by row
    readings: list[tuple[int, list[float], float]]  # tick, values (NaN: missing), stated variance
    version: int = 0  # of the `Parameters` behind the estimate; 0 for none
    offline: bool = False  # the sensor's availability topic says so


class Parameters(NamedTuple):
    """What the centre has learned of a group, for its workers' estimators."""

    group: str
    fingerprint: str
    version: int
    previous: int  # the version that they replace, or 0
    tick: int  # from which the centre uses them
    entries: list[float]  # the transition, the process noise, and each sensor's noise and fading
    offsets: list[float]  # by value: reading = gain · y + offset
    gains: list[float]
    level: float  # from the estimators' first state to the published one


class FilterStep(NamedTuple):
    """What a smoother needs of one tick of the cubature filter, whose state z also has the inputs' errors."""

    prior: tuple[Array, Array]  # the mean and the covariance of z, before the tick's readings
    posterior: tuple[Array, Array]
    kept: Array  # the share of each part of z that the prior has from the last tick's prediction
    cross: Array  # the covariance of the posterior's error with that of the prediction for the next tick
    lasting: Array  # by state: the half-width of errors that the covariance leaves out


class Settled(NamedTuple):
    """One filtered tick of one group, which no late reading can change any more. Arrays are by value."""

    group: str
    tick: int
    readings: Array  # calibrated, the refused ones too; NaN where none came
    believed: Mask
    variances: Array  # of each reading's own noise, with any accuracy that it stated
    control: Array | None
    leap: float  # added to the variance of the first value's prediction; inf where the filter began afresh
    step: FilterStep | None = None


class Event(NamedTuple):
    """Something for the log. `available` and `unavailable` are also announced on the broker."""

    kind: EventKind
    group: str
    sensor: str | None
    text: str


class SensorReport(NamedTuple):
    status: Status
    counts: dict[Outcome, int]
    reading: float | None  # the first value of the newest reading, as it was sent
    age: float | None  # seconds since the newest reading arrived
    delay: float | None  # seconds from that reading's stamp to its arrival
    weight: float | None  # its share in the fused estimate
    innovation: float | None  # its newest innovation, in standard deviations
    reason: str | None = None  # why it is `stuck` or `faulty`
    since: float | None = None  # when it took its present status, in seconds since the epoch
    offset: float | None = None  # of its first value: reading = gain · truth + offset
    gain: float | None = None
    noise: float | None = None  # the standard deviation of that value's noise
    local: float | None = None  # its own estimate of the first state, under a weighted fusion
    local_std: float | None = None
    values: tuple[float, ...] = ()  # all of the newest reading; NaN where one was missing


class SensorFigures(NamedTuple):
    """The part of a `SensorReport` that comes from the stages after intake."""

    weight: float | None = None
    innovation: float | None = None
    offset: float | None = None
    gain: float | None = None
    noise: float | None = None
    local: float | None = None
    local_std: float | None = None


class Figures(NamedTuple):
    """The same for a `GroupReport`."""

    consistency: float | None
    sensors: list[SensorFigures]
    warnings: tuple[str, ...] = ()
    model_fault: bool = False


class GroupReport(NamedTuple):
    available: bool
    estimates: int
    value: float | None
    std: float | None
    consistency: float | None  # running mean of squared normalised innovations: near 1 if the model fits
    sensors: dict[str, SensorReport]
    uncertainty: float | None = None
    warnings: tuple[str, ...] = ()  # sentences about the group as a whole
    values: Mapping[str, Value] = {}
    inputs: Mapping[str, Status] = {}
    model_fault: bool = False  # the readings contradict the stated motion, and one of the warnings says how
