"""The schema of one group. Shapes and the theory's limits are checked in `plant.py`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Learn = Literal["learn"]
Matrix = list[list[float]]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Distribution(Section):
    uniform: tuple[float, float] | None = None
    values: list[float] | None = None
    probabilities: list[float] | None = None
    mean: float | None = None
    variance: float | None = None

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
    matrix: Matrix


class Initial(Section):
    mean: list[float]
    covariance: Matrix
    time: float | None = None


class Source(Section):
    """Where a stream of numbers is found on the broker."""

    topic: str | None = None
    value: str | list[str] | None = None
    time: str | None = None
    clock: Literal["auto", "trust", "arrival"] = "auto"


class Input(Source):
    matrix: Matrix


class Model(Section):
    preset: Literal["level", "trend", "constant_velocity"] | None = None
    dimensions: int | None = None
    transition: list[list[float | Learn]] | None = None
    noise_input: Matrix | None = None
    process_noise: Matrix | Learn = "learn"
    descriptor: Matrix | None = None
    perturbation: Perturbation | None = None
    initial: Initial | None = None
    input: Input | None = None


class Multiplicative(Section):
    observation: Matrix
    correlation: float
    variance: float


class Link(Section):
    delay: list[float] | None = None
    age: list[float] | None = None
    burst: float | None = None  # mean length of a run of losses, in packets; the simulator's alone
    duplicate: float = 0.0  # probability that a packet arrives twice; the simulator's alone
    every: int = 1  # ticks between readings; the simulator's alone


class Sensor(Source):
    observation: Matrix | None = None
    noise: Matrix | Learn | None = None  # left out: learned, or zero beside `accuracy`
    coupling: Matrix | None = None
    fading: Distribution | Learn | None = None
    multiplicative: Multiplicative | None = None
    offset: list[float] | Learn | None = None  # one number, or one for each value
    scale: list[float] | Learn | None = None
    reference: bool = False
    accuracy: str | None = None  # path to a standard deviation that each reading states for itself
    link: Link | None = None


class Output(Section):
    topic: str | None = None
    qos: Literal[0, 1, 2] = 0
    retain: bool = False
    encoding: Literal["json", "msgpack"] = "json"
    unit: str | None = None


class Group(Section):
    period: float  # seconds
    max_delay: int = 5
    late: Literal["reorder", "newest"] = "reorder"
    within_tick: Literal["newest", "mean"] = "newest"
    fusion: Literal["matrix", "diagonal", "scalar", "measurement"] | None = None
    estimator: Literal["kalman", "offline_gain"] = "kalman"
    lag: int = 0
    timeout: float | None = None  # seconds
    guard: bool = True
    output: Output = Output()
    model: Model = Model(preset="level")
    sensors: dict[str, Sensor] = Field(min_length=1)
