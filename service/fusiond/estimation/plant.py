"""A plant and its sensors, in the papers' terms.

M x⁺ = (A + g Â) x + Γ w + B c        y = (μ C + r C̃) x + D w + η        r⁺ = h r + p
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from fusiond.estimation.linalg import Array


@dataclass(frozen=True, slots=True)
class Multiplicative:
    observation: Array  # C̃
    correlation: float  # h
    variance: float  # of p
    initial_variance: float | None = None  # of r at the first tick; None: it is stationary from the start
    age: int = 0  # ticks since the first

    @property
    def stationary_variance(self) -> float:
        """Var(r), in the long run."""
        return self.variance / (1 - self.correlation**2)

    def variance_at(self, age: int) -> float:
        """Var(r), so many ticks after the first."""
        steady = self.stationary_variance
        excess = 0.0 if self.initial_variance is None else self.initial_variance - steady
        return steady + excess * self.correlation ** (2 * age)


@dataclass(frozen=True, slots=True)
class Sensor:
    name: str
    observation: Array  # C
    noise: Array  # R, the covariance of η
    coupling: Array  # D
    fading: tuple[float, float] = (1.0, 0.0)  # mean and variance of μ
    multiplicative: Multiplicative | None = None
    ages: tuple[float, ...] = (1.0,)  # probabilities that a tick's reading is 0, 1, … ticks old


@dataclass(frozen=True, slots=True)
class Plant:
    transition: Array  # A + E[g] Â
    noise_input: Array  # Γ
    process_noise: Array  # Q
    control: Array  # B; it has no columns without an input
    sensors: tuple[Sensor, ...]
    descriptor: Array | None = None  # M
    perturbation: Array | None = None  # √Var(g) Â

    def aged(self, ticks: int) -> "Plant":
        """The same plant, so many ticks after its first."""
        sensors = [
            replace(s, multiplicative=replace(s.multiplicative, age=ticks)) if s.multiplicative else s
            for s in self.sensors
        ]
        return replace(self, sensors=tuple(sensors))

    @property
    def spans(self) -> list[slice]:
        """Where each sensor's values lie among those of all the sensors."""
        ends = accumulate((len(sensor.observation) for sensor in self.sensors), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]
