"""The true state: M x⁺ = (A + g Â) x + Γ w + B u."""

from typing import NamedTuple

import numpy as np

from fusiond.config.group import Model
from fusiond.errors import ConfigError
from sensors_sim.draws import Array, draw, root
from sensors_sim.stand_ins import noise_input

HOLD = 20  # mean number of ticks for which the control input keeps a value
LONGEST_WARM_UP = 2000


class Path(NamedTuple):
    """A row for each tick. `w` and `u` are those that carry the tick to the next."""

    x: Array
    w: Array
    u: Array
    y: Array | None = None  # what the sensors would read with no error, where the plant has their equations


class Plant:
    """A counter takes each step upward, an angle wraps, and the first state stops at the ends of `bounds`."""

    def __init__(self, model: Model, random: np.random.Generator, bounds: tuple[float, float] | None) -> None:
        self._random = random
        self._preset, self._turn, self._bounds = model.preset, model.turn, bounds
        self._speed = (model.dimensions or 1) if model.preset in ("trend", "constant_velocity") else None
        self.retune(model)
        states = len(self._A)
        self._u = np.zeros(self._B.shape[1])
        M = np.eye(states) if model.descriptor is None else np.array(model.descriptor, dtype=float)
        self._carried = np.zeros(states)  # M x
        if model.initial is not None:
            spread = root(np.array(model.initial.covariance, dtype=float))
            self._carried = M @ (np.array(model.initial.mean) + spread @ random.standard_normal(states))
        else:
            self.run(self._warm_up())

    def retune(self, model: Model) -> None:
        """Take the matrices of the next ticks."""
        self._A = np.array(model.transition, dtype=float)
        self._gamma = noise_input(model)
        self._noise = root(np.array(model.process_noise, dtype=float))
        self._B = np.array(model.input.matrix, dtype=float) if model.input else np.zeros((len(self._A), 0))
        self._perturbation = model.perturbation
        self._solution = (
            None if model.descriptor is None else _solution(np.array(model.descriptor, float), self._A)
        )

    def run(self, ticks: int) -> Path:
        w = self._random.standard_normal((ticks, len(self._noise))) @ self._noise.T
        if self._preset == "counter":
            w = np.abs(w)
        u = self._inputs(ticks)
        drive = w @ self._gamma.T + u @ self._B.T
        A = np.broadcast_to(self._A, (ticks, *self._A.shape))
        if self._perturbation is not None:
            g = draw(self._perturbation, ticks, self._random)
            A = A + g[:, None, None] * np.array(self._perturbation.matrix)
        x = np.empty((ticks, len(self._A)))
        carried = self._carried
        with np.errstate(over="ignore", invalid="ignore"):  # the simulation reports an overflow by name
            for k in range(ticks):
                if self._solution is not None:
                    carried = self._solution[0] @ carried + self._solution[1] @ drive[k]
                if self._bounds is not None:
                    self._confine(carried, *self._bounds)
                x[k] = carried
                carried = A[k] @ carried + drive[k]
        self._carried = carried
        return Path(x % self._turn if self._turn else x, w, u)

    def _confine(self, x: Array, low: float, high: float) -> None:
        if not low <= x[0] <= high:
            x[0] = min(max(x[0], low), high)
            if self._speed is not None and self._speed < len(x):
                x[self._speed] = 0.0

    def _inputs(self, ticks: int) -> Array:
        u = np.zeros((ticks, len(self._u)))
        if u.size:
            for k, change in enumerate(self._random.random(ticks) < 1 / HOLD):
                if change:
                    self._u = self._random.standard_normal(len(self._u))
                u[k] = self._u
        return u

    def _warm_up(self) -> int:
        """Ticks that bring a stable plant from zero to its steady state. Any other starts at zero."""
        step = self._A if self._solution is None else self._A @ self._solution[0]
        radius = float(np.abs(np.linalg.eigvals(step)).max())
        if radius > 1 - 1e-5:
            return 0
        return min(LONGEST_WARM_UP, len(step) + int(np.log(1e-3) / np.log(max(radius, 0.5))))


def _solution(M: Array, A: Array) -> tuple[Array, Array]:
    """Matrices that give x from M x and from the same tick's Γ w + B u.

    The combinations of equations that M annihilates bind the present: 0 = Nᵀ (A x + Γ w + B u).
    """
    rank = np.linalg.matrix_rank(M)
    left = np.linalg.svd(M)[0]
    R, N = left[:, :rank], left[:, rank:]
    equations = np.vstack([R.T @ M, N.T @ A])
    if np.linalg.matrix_rank(equations) < len(M):
        raise ConfigError(
            ("model", "descriptor"),
            "leaves a singular algebraic block, so the equations do not determine the state",
        )
    inverse = np.linalg.inv(equations)
    return inverse[:, :rank] @ R.T, -inverse[:, rank:] @ N.T
