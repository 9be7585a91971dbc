"""True states and inputs drawn from a model's own equations, for the simulator and for a design."""

import numpy as np

from fusiond.config.group import Group
from fusiond.estimation import integration
from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array, diagonal, identity, invert
from fusiond.model.equations import Equations

HOLD = 20  # the mean number of ticks for which an input keeps a value
_INSIDE = 0.8  # the share of its `range` that an input uses, so that its noise stays within it
_STEPS = 4  # of the explicit method in a tick, which is tried first


class Trajectory:
    """Several runs at once: `x` is (runs, states) and `u` is (runs, inputs).

    An input takes a new value now and then: uniform within its range, else standard normal. A state with no
    `start` begins in the middle of its range, else at 1.
    """

    def __init__(
        self,
        equations: Equations,
        ranges: list[tuple[float, float] | None],
        density: Array,
        random: np.random.Generator,
        runs: int = 1,
    ) -> None:
        """`ranges` are by input. `density` is each state's variance in a second."""
        self._equations, self._random, self._density = equations, random, density
        self._ranges = np.array([own or (np.nan, np.nan) for own in ranges]).reshape(-1, 2).T
        numbers, (low, high) = equations.numbers, equations.numbers.bounds
        middle = np.where(
            np.isfinite(high - low),
            (np.maximum(low, -1e300) + np.minimum(high, 1e300)) / 2,
            np.clip(1.0, low, high),
        )
        self.u = self._inputs(runs)
        self.x = np.where(equations.started, numbers.start, middle) + self._drawn(
            numbers.start_covariance, runs
        )
        self._confine(np.where(equations.started, diagonal(numbers.start_covariance), 1.0))

    def readings(self) -> Array:
        """(runs, values), with no noise."""
        return self._equations.readings(np.hstack([self.x, self.u]).T).T

    def step(self) -> None:
        equations, numbers, runs = self._equations, self._equations.numbers, len(self.x)
        variables, slope = np.hstack([self.x, self.u]), numbers.slope[None]
        if equations.rates is None:
            self.x = variables @ numbers.step[:, :-1].T + numbers.step[:, -1]
        else:
            points, size = variables.T[..., None], 1e-4 * np.abs(self.x.T[..., None]) + 1e-9
            ends, errors = integration.runge_kutta(self._rate, points, equations.period, _STEPS, size)
            for run in np.flatnonzero(~(errors < integration.EXPLICIT_TOLERANCE)):
                one = slice(run, run + 1)
                ends[:, one] = integration.extrapolate(
                    self._rate, points[:, one], equations.period, size[:, one]
                )
            self.x, slope = ends[..., 0].T, integration.slopes(self._rate, points, size)[:, 0]
        slope = np.where(np.abs(slope) < 1e100, slope, 0.0)
        noise = integration.gathered_noise(slope, self._density, equations.period) + numbers.step_noise
        self.x = self.x + self._drawn(noise, runs)
        self.u = np.where(self._random.random(self.u.shape) < 1 / HOLD, self._inputs(runs), self.u)
        self._confine(self._density)

    def _rate(self, points: Array) -> Array:
        assert self._equations.rates is not None
        low, high = self._equations.numbers.bounds[..., None, None]
        return self._equations.rates(np.concatenate([points[: len(low)].clip(low, high), points[len(low) :]]))

    def _inputs(self, runs: int) -> Array:
        low, high = self._ranges
        shape = runs, len(low)
        within = (low + high) / 2 + _INSIDE * (high - low) * self._random.uniform(-0.5, 0.5, shape)
        normal = self._random.standard_normal(shape)
        one_sided = np.where(
            low > -1e99, low + np.abs(normal), np.where(high < 1e99, high - np.abs(normal), normal)
        )
        return np.where(high - low < 1e99, within, one_sided)

    def _drawn(self, covariance: Array, runs: int) -> Array:
        unit = np.sqrt(diagonal(covariance)) + 1e-150
        sizes, axes = np.linalg.eigh(covariance / unit[..., None] / unit[..., None, :])
        normal = self._random.standard_normal((runs, unit.shape[-1]))
        result: Array = unit * np.matvec(axes, np.sqrt(sizes.clip(0)) * normal)
        return result

    def _confine(self, variances: Array) -> None:
        """Into the ranges, and onto the balances by the change that these variances make likeliest."""
        equations, n = self._equations, self.x.shape[1]
        self.x = self.x.clip(*equations.numbers.bounds)
        metric = (variances + 1e-9 * (variances.max() or 1.0)) * identity(n)
        for x, u in zip(self.x, self.u, strict=True) if len(equations.balances) else ():
            for _ in range(1 if equations.linear_balances else 5):
                at = np.r_[x, u]
                G = equations.balances.slopes(at, 1e-4 * np.abs(at) + 1e-6)[:, :n]
                x -= metric @ G.T @ invert(G @ metric @ G.T) @ equations.balances(at)
        turns = equations.turns
        self.x = wrapped(self.x, turns)


def input_ranges(resolved: Group) -> list[tuple[float, float] | None]:
    model = resolved.model
    if isinstance(model.states, dict) or model.input is None:
        return [source.range for source in model.inputs.values()]
    return [model.input.range] * len(model.input.matrix[0])
