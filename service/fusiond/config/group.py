"""The schema of one group. Shapes and the theory's limits are checked in `model/resolve.py`."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from fusiond.config import shorthand
from fusiond.config.calibration import REFERENCE, CalibrationOrFile, Covariates, with_entry_name
from fusiond.config.equations import (
    Angle,
    Deviation,
    Equation,
    Expression,
    NamedInput,
    Parameter,
    States,
    Symbol,
    Table,
    as_list,
    few,
    with_empty_entries,
)
from fusiond.config.fleet import FleetKeys
from fusiond.config.source import Bounds, Path, Source
from fusiond.config.values import (
    Duration,
    Label,
    Learn,
    MatrixOrLearn,
    Name,
    Number,
    Numbers,
    NumbersOrLearn,
    PartlyLearned,
    Probability,
    Section,
    Tolerance,
    TopicFilter,
    TopicName,
    Whole,
    is_learn,
    number,
    numbers,
    shown,
    whole,
)
from fusiond.config.values import Matrix as Matrix

__all__ = [
    "Distribution", "Group", "Initial", "Input", "Learn", "Link", "Model", "Multiplicative",
    "Output", "Perturbation", "Section", "Sensor", "Source",
]  # fmt: skip

Preset = Literal["level", "trend", "constant_velocity", "angle", "counter", "location"]
ANCHOR_KEYS = "distance_from", "signal_at", "bearing_from"
_MAX_SENSORS = 1000  # bounds the validation; `model/resolve.py` has the limits of the mathematics
_ROUNDING = 1e-6  # of probabilities written with a few digits


def _probabilities(values: list[float]) -> list[float]:
    if min(values) < 0:
        raise ValueError(f"has the negative probability {min(values):g}")
    if sum(values) > 1 + _ROUNDING:
        raise ValueError(f"has probabilities that sum to {sum(values):g}; the sum cannot be above 1")
    return values


Probabilities = Annotated[Numbers, AfterValidator(_probabilities)]


class Distribution(Section):
    """One of: uniform; values with probabilities; mean with variance."""

    uniform: tuple[Number, Number] | None = Field(default=None, description="[lowest, highest].")
    values: Numbers | None = Field(default=None, description="The values that can occur.")
    probabilities: Probabilities | None = Field(
        default=None, description="One for each value; their sum is 1."
    )
    mean: Number | None = Field(default=None, description="The mean.")
    variance: Annotated[Number, Field(ge=0)] | None = Field(default=None, description="The variance.")

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        given = [key for key in Distribution.model_fields if getattr(self, key) is not None]
        if given not in (["uniform"], ["values", "probabilities"], ["mean", "variance"]):
            raise ValueError("must have `uniform`, or `values` and `probabilities`, or `mean` and `variance`")
        if self.uniform is not None and self.uniform[0] > self.uniform[1]:
            raise ValueError("has `uniform` the wrong way round; write [lowest, highest]")
        if self.values is not None and self.probabilities is not None:
            if len(self.values) != len(self.probabilities):
                raise ValueError(f"has {len(self.values)} values but {len(self.probabilities)} probabilities")
            if sum(self.probabilities) < 1 - _ROUNDING:
                raise ValueError(f"has probabilities that sum to {sum(self.probabilities):g}, not to 1")
        return self

    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        if self.uniform is not None:
            low, high = self.uniform
            return (low + high) / 2, (high - low) ** 2 / 12
        if self.values is not None and self.probabilities is not None:
            pairs = list(zip(self.values, self.probabilities, strict=True))
            mean = sum(p * value for value, p in pairs)
            return mean, sum(p * (value - mean) ** 2 for value, p in pairs)
        return self.mean or 0.0, self.variance or 0.0


class Perturbation(Distribution):
    """A random term g Â in the transition, with the distribution of g."""

    matrix: Matrix = Field(description="Â.")


class Initial(Section):
    """What is known of the state before any reading."""

    mean: Numbers = Field(description="The state's mean.")
    covariance: Matrix = Field(description="The state's covariance.")
    time: Annotated[Number, Field(ge=-1e11, le=1e11)] | None = Field(
        default=None, description="Seconds since the epoch. Default: the earliest of the first stamps."
    )


class Input(Source):
    """A known control input u, held between messages."""

    matrix: Matrix = Field(description="B: B u joins the right side of the state equation.")
    timeout: Duration | None = Field(default=None, description="Quiet time after which it is silent.")


def _exponent(value: Any) -> float | Learn:
    if is_learn(value):
        return "learn"
    if not 0 < (exponent := number(value)) <= 10:
        raise ValueError(f"must be learn, or above 0 and at most 10, not {shown(value)}; free space has 2")
    return exponent


class Model(Section):
    """A preset, equations, or the plant M x⁺ = (A + g Â) x + Γ w."""

    preset: Preset | None = Field(default=None, description="A ready-made plant.")
    dimensions: Annotated[Whole, Field(ge=1, le=100)] | None = Field(
        default=None, description="How many quantities a preset follows."
    )
    turn: Annotated[Number, Field(gt=0)] | None = Field(
        default=None, description="With the preset `angle`: a whole turn. Default: 360."
    )
    height: Number | None = Field(
        default=None, description="With two dimensions, and anchors that have three: the target's z."
    )
    path_loss: Annotated[float | Learn, BeforeValidator(_exponent)] = Field(
        default="learn",
        description="With `signal_at`: n, where a signal falls by 10 n dB in ten times the way.",
    )
    states: States | None = Field(
        default=None, description="A name for each state, or a map from each name to its equation."
    )
    parameters: Annotated[dict[Symbol, Parameter], BeforeValidator(few)] = Field(
        default={}, description="By name, a number, or {mean, std} for one that is to be learned."
    )
    tables: Annotated[dict[Symbol, Table], BeforeValidator(few)] = Field(
        default={}, description="By name, [x, y] pairs: linear between them, and extrapolated beyond."
    )
    inputs: Annotated[
        dict[Symbol, NamedInput],
        BeforeValidator(with_empty_entries, json_schema_input_type=dict[str, NamedInput | None]),
    ] = Field(default={}, description="By name, the sources that drive the equations.")
    balances: Annotated[list[Equation], BeforeValidator(as_list, json_schema_input_type=str | list[str])] = (
        Field(default=[], description="Equations, such as feed = hot + bypass, that hold at every instant.")
    )
    continuous: bool = Field(
        default=False, description="The matrices are those of dx/dt, and Q is a spectral density."
    )
    transition: PartlyLearned | None = Field(default=None, description="A; single entries may be `learn`.")
    noise_input: Matrix | None = Field(default=None, description="Γ. Default: the identity.")
    process_noise: MatrixOrLearn = Field(default="learn", description="Q, the covariance of w.")
    descriptor: Matrix | None = Field(
        default=None, description="M, which may be singular. Default: the identity."
    )
    perturbation: Perturbation | None = Field(default=None, description="Â, and the distribution of g.")
    initial: Initial | None = Field(default=None, description="The state before any reading.")
    input: Input | None = Field(default=None, description="A known control input.")


class Multiplicative(Section):
    """A term r C̃ x in the reading, with r⁺ = h r + p."""

    observation: Matrix = Field(description="C̃.")
    correlation: Annotated[Number, Field(gt=-1, lt=1)] = Field(description="h.")
    variance: Annotated[Number, Field(ge=0)] = Field(description="The variance of p.")
    initial_variance: Annotated[Number, Field(ge=0)] | None = Field(
        default=None, description="The variance of r at the first tick. Default: its steady one."
    )


class Link(Section):
    """How the network treats a sensor's packets. It drives the simulator and `offline_gain`."""

    delay: Probabilities | None = Field(
        default=None, description="Probabilities that a packet takes 0, 1, ... ticks; the rest of 1 is loss."
    )
    age: Probabilities | None = Field(
        default=None, description="Probabilities that what arrives in a tick is 0, 1, ... ticks old."
    )
    burst: Annotated[Number, Field(ge=1)] | None = Field(
        default=None, description="Simulator: the mean length of a run of losses, in packets."
    )
    duplicate: Probability = Field(default=0.0, description="Simulator: the probability of arriving twice.")
    blocked: Probability = Field(
        default=0.0, description="Simulator: the share of the time for which an anchor's path is blocked."
    )
    every: Annotated[Whole, Field(ge=1, le=10**9)] = Field(
        default=1, description="Simulator: ticks between readings."
    )

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if self.delay is not None and self.age is not None:
            raise ValueError("has both `delay` and `age`; keep one")
        return self


def _fading(value: Any) -> Distribution | Learn:
    return "learn" if is_learn(value) else Distribution.model_validate(value)


def _place(value: Any) -> Any:
    if isinstance(value, dict | str):
        raise ValueError(f"must be [x, y] or [x, y, z], in metres, not {shown(value)}")
    return value


Place = Annotated[Numbers, BeforeValidator(_place)]


def _function(value: Any) -> Any:
    if value is not None and not callable(value):
        raise ValueError("must be a Python function of the state, so it goes only in `fusiond.Fuser`")
    return value


class Sensor(Source):
    """reading = scale · y + offset, with y = (μ C + r C̃) x + D w + η."""

    observation: Matrix | None = Field(default=None, description="C. Default: the value, or the positions.")
    reads: (
        Annotated[
            list[Expression],
            BeforeValidator(as_list, json_schema_input_type=str | list[str]),
            Field(min_length=1),
        ]
        | None
    ) = Field(
        default=None, description="An expression in the states, parameters and inputs, or a list of them."
    )
    angle: Angle | None = Field(default=None, description="Its reading wraps, in radians or in degrees.")
    distance_from: Place | None = Field(
        default=None, description="[x, y] or [x, y, z]: it reads the target's distance from there."
    )
    signal_at: Place | None = Field(
        default=None, description="[x, y] or [x, y, z]: it reads the target's signal strength there, in dBm."
    )
    bearing_from: Place | None = Field(
        default=None,
        description="[x, y]: it reads the target's bearing, in degrees clockwise from the y axis.",
    )
    function: SkipJsonSchema[Annotated[Callable[[Any], Any] | None, BeforeValidator(_function)]] = Field(
        default=None, description="In Python alone: what it reads, as a function of the state."
    )
    noise: MatrixOrLearn | None = Field(
        default=None, description="R, the covariance of η. Left out: learned, or zero beside `accuracy`."
    )
    std: (
        Annotated[list[Deviation], BeforeValidator(numbers, json_schema_input_type=Number | list[Number])]
        | None
    ) = Field(default=None, description="The deviation of its noise, in place of the variance `noise`.")
    covariance: Path | None = Field(
        default=None, description="Path to a covariance matrix: the sensor is another estimator."
    )
    coupling: Matrix | None = Field(default=None, description="D.")
    fading: Annotated[Distribution | Learn, BeforeValidator(_fading)] | None = Field(
        default=None, description="The distribution of μ."
    )
    multiplicative: Multiplicative | None = Field(
        default=None, description="Time-correlated multiplicative noise."
    )
    offset: NumbersOrLearn | None = Field(default=None, description="One number, or one for each value.")
    scale: NumbersOrLearn | None = Field(default=None, description="One number, or one for each value.")
    reference: Annotated[bool | Literal["spot"], *REFERENCE] = Field(
        default=False, description="Calibrate the other sensors against this one. spot: it only visits."
    )
    correct_by: Covariates | None = Field(
        default=None, description="Quantities that disturb it: paths in its message, or sources by name."
    )
    calibration: CalibrationOrFile | None = Field(
        default=None, description="A file from `fusiond calibrate`, FILE#NAME, or such an entry itself."
    )
    accuracy: Path | None = Field(
        default=None, description="Path to the standard deviation that a reading states."
    )
    accuracy_scale: Annotated[Number, Field(gt=0)] = Field(
        default=1.0,
        description="What turns the stated accuracy into a standard deviation in the value's unit.",
    )
    tolerance: Tolerance | None = Field(
        default=None, description="The maker's bound on the calibration error: a number, or a share as in 3%."
    )
    unit: Name | None = Field(default=None, description="The unit of its readings, such as °F or inHg.")
    hold: bool = Field(default=False, description="It reports on change, so silence means unchanged.")
    availability: TopicFilter | None = Field(
        default=None, description="A topic on which the device or its bridge says online or offline."
    )
    enabled: bool = Field(default=True, description="False: ignore it, and keep what was learned of it.")
    installed: Label | None = Field(
        default=None, description="A date or any label. When it changes, this sensor is learned afresh."
    )
    link: Link | None = Field(
        default=None, description="Delay and loss, for the simulator and `offline_gain`."
    )

    @property
    def learns_noise(self) -> bool:
        return self.noise == "learn" or (self.noise, self.std, self.accuracy, self.covariance) == (None,) * 4

    @property
    def tolerance_parts(self) -> tuple[float, float]:
        """The bound is the first plus the second times the size of the value. Zeros if none is stated."""
        if isinstance(self.tolerance, str):
            return 0.0, float(self.tolerance.rstrip("%")) / 100
        return self.tolerance or 0.0, 0.0

    @field_validator("scale")
    @classmethod
    def _is_not_zero(cls, scale: list[float] | Learn | None) -> list[float] | Learn | None:
        if isinstance(scale, list) and min(map(abs, scale)) < 1e-100:
            raise ValueError("cannot be 0: the reading would say nothing")
        return scale


class Output(Section):
    """How estimates are published."""

    topic: TopicName | None = Field(default=None, description="Default: fusiond/GROUP/estimate.")
    qos: Annotated[Literal[0, 1, 2], BeforeValidator(whole)] = Field(
        default=0, description="MQTT quality of service."
    )
    retain: bool = Field(default=False, description="Ask the broker to keep the newest estimate.")
    encoding: Literal["json", "msgpack"] = Field(default="json", description="The payload's encoding.")
    unit: Name | None = Field(default=None, description="The value's unit. Readings are converted to it.")


def _with_preset(value: Any, usual: Preset) -> Any:
    if isinstance(value, str):
        if value not in get_args(Preset):
            raise ValueError(f"must be {', '.join(get_args(Preset))} or a map, not {shown(value)}")
        return {"preset": value}
    if isinstance(value, dict) and value.get("transition") is None and value.get("preset") is None:
        states_a_plant = {"noise_input", "descriptor"} & {key for key in value if value[key] is not None}
        return (
            value if states_a_plant or isinstance(value.get("states"), dict) else {**value, "preset": usual}
        )
    return value


def _model(value: Any) -> Any:
    return _with_preset(value, "level")


def _sensors(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if len(value) > _MAX_SENSORS:
        raise ValueError(
            f"holds {len(value):,} sensors, far more than one group can fuse; use several groups"
        )
    return {key: {} if sensor is None else with_entry_name(key, sensor) for key, sensor in value.items()}


class Group(FleetKeys):
    """One estimated state and the sensors that see it."""

    period: Duration = Field(description="Tick length: seconds, or 100ms, 30s, 5m, 1h.")
    max_delay: Annotated[Whole, Field(ge=0, le=10_000)] = Field(
        default=5, description="Oldest usable reading, in ticks."
    )
    late: Literal["reorder", "newest"] = Field(
        default="reorder", description="What becomes of late readings."
    )
    within_tick: Literal["newest", "mean"] = Field(
        default="newest", description="What counts of one sensor's several readings in one tick."
    )
    fusion: Literal["matrix", "diagonal", "scalar", "measurement"] | None = Field(
        default=None, description="Default: matrix for a stated model, measurement for a preset."
    )
    estimator: Literal["kalman", "offline_gain"] = Field(default="kalman", description="The local estimator.")
    lag: Annotated[Whole, Field(ge=-10_000, le=10_000)] = Field(
        default=0, description="In ticks: 0 filters, above 0 smooths, below 0 predicts."
    )
    timeout: Duration | None = Field(default=None, description="Quiet time after which a sensor is silent.")
    guard: bool = Field(default=True, description="Handle outliers, stuck sensors and steps.")
    range: Bounds | None = Field(
        default=None, description="[lowest, highest] of the quantity itself. The value never leaves it."
    )
    output: Output = Field(default=Output(), description="Where and how estimates are published.")
    model: Annotated[Model, BeforeValidator(_model, json_schema_input_type=Preset | Model)] = Field(
        default=Model(preset="level"), description="A preset, equations, or the plant's matrices."
    )
    sensors: Annotated[
        dict[Name, Sensor], BeforeValidator(_sensors, json_schema_input_type=dict[str, Sensor | None])
    ] = Field(min_length=1, description="The sensors, by name.")
    derived: Annotated[dict[Symbol, Expression], BeforeValidator(few)] = Field(
        default={}, description="By name, an expression to publish with its uncertainty."
    )
    formula: Expression | None = Field(
        default=None, description="In place of `sensors`: an expression in other groups' values."
    )
    varying: SkipJsonSchema[list[tuple[shorthand.Place, str]]] = Field(
        default=[], description="Filled in from the matrices: the entries that are expressions in the time."
    )

    @model_validator(mode="before")
    @classmethod
    def _written_out(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("formula") is not None:
            return shorthand.operands_as_sensors(value)
        if not isinstance(value, dict) or not isinstance(sensors := value.get("sensors"), dict):
            return value
        if len(sensors) > _MAX_SENSORS:
            return value
        if shorthand.has_equations(value):
            return shorthand.anchors_as_readings(value)
        value = shorthand.varying_entries_apart(value)
        if any(
            isinstance(s, dict) and any(s.get(key) is not None for key in ANCHOR_KEYS)
            for s in sensors.values()
        ):
            return {
                **value,
                "model": _with_preset(value.get("model", {}), "constant_velocity"),
            }  # a moving target
        return value
