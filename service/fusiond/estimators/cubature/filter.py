"""The steps of the recursion. Each changes the beliefs of some groups in place.

The cubature points of N variables lie at z ± √N Lᵢ, where L Lᵀ = P. Differences between opposite points give
a function's slopes in terms of L, and their sums give its curvature, which acts as more noise. Covariances
are formed as sums of squares, so they stay positive semi-definite.
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import isfinite, sqrt
from typing import Any, NamedTuple, cast

import numpy as np

from fusiond.estimation import integration, mismatch
from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array, Mask, diagonal, identity, invert, outer
from fusiond.estimators.cubature.belief import Belief
from fusiond.estimators.cubature.plant import Plants
from fusiond.model.program import Program

_JITTER = 1e-14  # of each variance: rounding, which would leave a singular covariance with no Cholesky factor
_NEARER = (
    1.0,
    0.3,
    0.03,
    1e-3,
)  # shares of their distance at which points are tried where a function has no value
_STIFF = 32  # explicit steps in a tick, from which the implicit method is the quicker
_SLOPES_HOLD = 8  # ticks for which the process noise is spread by the same ∂f/∂x


class Linearised(NamedTuple):
    """f(z + L ξ) ≈ mean + slopes ξ + noise of the covariance `curvature`, for ξ ~ N(0, I)."""

    mean: Array  # (groups, values)
    slopes: Array  # (groups, values, N)
    curvature: Array


@cache
def _padding(size: int) -> tuple[Array, Array]:
    return 1 + _JITTER * identity(size), 1e-280 * identity(size)


@cache
def _cholesky() -> Callable[..., Any]:
    """LAPACK's own, which takes a fifth of the time of numpy's for one small matrix."""
    from scipy.linalg.lapack import dpotrf

    return cast(Callable[..., Any], dpotrf)


def root(covariance: Array) -> Array:
    """L with L Lᵀ = covariance."""
    stretch, floor = _padding(covariance.shape[-1])
    padded = covariance * stretch + floor
    if len(padded) > 1:
        try:
            return np.asarray(np.linalg.cholesky(padded), float)
        except np.linalg.LinAlgError:
            return np.concatenate([root(one[None]) for one in covariance])
    factor, failed = _cholesky()(padded[0], lower=True)
    if not failed:
        return np.asarray(factor)[None]
    unit = np.sqrt(np.abs(diagonal(padded)))
    values, vectors = np.linalg.eigh(padded / outer(unit))
    result: Array = unit[..., None] * vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    return result


def _offsets(L: Array) -> Array:
    """(N, groups, 2 N)."""
    scaled = L.transpose(1, 0, 2) * sqrt(L.shape[-1])
    return np.concatenate([scaled, -scaled], axis=2)


def with_inputs(mean: Array, control: Array | None) -> Array:
    """From z to the variables of the expressions."""
    if control is None:
        return mean
    variables = mean.copy()
    variables[:, -control.shape[1] :] += control
    return variables


def linearise(
    plants: Plants,
    program: Program,
    constants: Sequence[Array],
    centre: Array,
    L: Array,
    turns: Array | None = None,
) -> Linearised:
    """`turns` is of the values that may wrap between the points. The mean is NaN where there is no value."""
    offsets, middle, size = _offsets(L), centre.T[..., None], L.shape[-1]
    values = program(middle + offsets, constants)
    nearness: Array | float = 1.0
    if not isfinite(np.vdot(values, values)):
        nearness = np.ones((*values.shape[:2], 1))
        for share in _NEARER:
            again = ~np.isfinite(values).all(axis=2)
            values[again] = program(plants.confined(middle + share * offsets), constants)[again]
            nearness[again] = share
        nearness = nearness.transpose(1, 0, 2)
    values = values.transpose(1, 0, 2)
    if turns is not None:
        values = values[..., :1] + wrapped(values - values[..., :1], turns[:, None])
    ahead, behind = values[..., :size], values[..., size:]
    bends = ahead + behind
    mean = bends.sum(axis=2) / (2 * size)
    bends -= 2 * mean[..., None]
    slopes = (ahead - behind) / (2 * sqrt(size) * nearness)
    if not isinstance(nearness, float):
        undefined = ~np.isfinite(mean)
        slopes[undefined], bends[undefined], mean[undefined] = 0.0, 0.0, np.nan
    return Linearised(mean, slopes, bends @ bends.mT / (4 * size))


def correct(belief: Belief, L: Array, slopes: Array, noise: Array, inverse: Array, innovation: Array) -> None:
    """Joseph's form. `inverse` is that of the innovations' covariance, with zeros for what is not used."""
    gain = L @ (slopes.mT @ inverse)
    rest = L - gain @ slopes
    belief["mean"] += np.matvec(gain, innovation)
    belief["covariance"] = rest @ rest.mT + gain @ noise @ gain.mT


def balance(plants: Plants, belief: Belief, control: Array | None) -> None:
    """Each balance is a reading of 0 with no noise."""
    L, centre = root(belief["covariance"]), with_inputs(belief["mean"], control)
    mean, slopes, curvature = linearise(plants, plants.form.balances, plants.constants.balances, centre, L)
    correct(belief, L, slopes, curvature, invert(slopes @ slopes.mT + curvature), -np.nan_to_num(mean))


def confine(plants: Plants, mean: Array) -> None:
    x = mean[:, : plants.states]
    if plants.wraps:
        x -= plants.form.turns * np.rint(x * plants.per_turn)
    if plants.bounded:
        np.clip(x, plants.numbers.bounds[:, 0], plants.numbers.bounds[:, 1], out=x)


def renew_inputs(plants: Plants, belief: Belief, fresh: Mask) -> Array:
    """A new message has a new error. Returns the share that each part of z keeps."""
    n, kept = plants.states, np.ones(belief["mean"].shape)
    kept[:, n:] = old = ~fresh
    belief["unheard"] = (belief["unheard"] + 1) * old
    belief["mean"] *= kept
    belief["covariance"] *= outer(kept)
    belief["covariance"][:, n:, n:] += (plants.numbers.input_variance * fresh)[..., None] * identity(
        plants.inputs
    )
    return kept


def forget_input(belief: Belief, index: int, usual: float, variance: float, persistence: float) -> float:
    """Of one group: a silent input's error is a first-order process about `usual`, with this variance and
    this correlation time in ticks. `index` counts from the end of z. Returns the share that is kept."""
    kept = float(np.exp(-belief["unheard"][0, index] / persistence))
    mean, covariance = belief["mean"][0], belief["covariance"][0]
    mean[index] = usual + kept * (mean[index] - usual)
    covariance[index] *= kept
    covariance[:, index] *= kept
    covariance[index, index] += (1 - kept * kept) * variance
    belief["unheard"][0, index] = 0.0
    return kept


def predict(
    plants: Plants, belief: Belief, control: Array | None, tick: int, ticks: int = 1
) -> tuple[Array, Array]:
    """Move on by some ticks; linear motion goes by one. Returns two arrays whose product A Bᵀ is the
    covariance of z before with z after."""
    n, mean, covariance = plants.states, belief["mean"], belief["covariance"]
    centre, L = with_inputs(mean, control), root(covariance)
    added = belief["test"][:, mismatch.ADDED]
    stale = belief["steps"] == 0
    if np.count_nonzero(added):
        stale |= added.any(axis=1)
    if plants.form.rates is None:
        step, before = plants.numbers.step, L
        moved, after = np.matvec(step[..., :-1], centre) + step[..., -1], L.copy()
        after[:, :n] = step[..., :-1] @ L
        belief["steps"] = 1.0
    else:
        if tick % _SLOPES_HOLD == 0 or ticks > 1:
            stale[:] = True
        moved, before, after = _move_points(plants, belief, centre, L, ticks * plants.form.period)
    if np.count_nonzero(stale):
        rows = np.flatnonzero(stale)
        noise = _process_noise(plants.take(rows), centre[rows], covariance[rows], added[rows], ticks)
        belief["process_noise"][rows] = noise
    belief["covariance"] = after @ after.mT
    covariance[:, :n, :n] += belief["process_noise"]
    if not isfinite(np.vdot(moved, moved)) and plants.form.rates is not None:
        _stay(belief, ~np.isfinite(moved).all(axis=1), moved, L)
    else:
        belief["lost"], belief["move"] = 0.0, moved - mean[:, :n]
    mean[:, :n] = moved
    confine(plants, mean)
    return before, after


def _stay(belief: Belief, lost: Mask, moved: Array, L: Array) -> None:
    """Where the rates have no value, the state stays. Its deviation grows by its last move in each tick."""
    n = moved.shape[1]
    belief["lost"] = (belief["lost"] + 1) * lost
    belief["move"][~lost] = (moved - belief["mean"][:, :n])[~lost]
    moved[lost] = belief["mean"][lost, :n]
    growth = belief["move"][lost] ** 2 * (2 * belief["lost"][lost, None] - 1)
    belief["covariance"][lost] = L[lost] @ L[lost].mT
    belief["covariance"][lost, :n, :n] += belief["process_noise"][lost] + growth[..., None] * identity(n)


def _deviation(centre: Array, covariance: Array, n: int) -> Array:
    """(states, groups, 1), and never zero."""
    result: Array = (np.sqrt(diagonal(covariance)[:, :n]) + 1e-9 * np.abs(centre[:, :n]) + 1e-100).T[
        ..., None
    ]
    return result


def _move_points(
    plants: Plants, belief: Belief, centre: Array, L: Array, period: float
) -> tuple[Array, Array, Array]:
    """The states' new mean, and the points' weighted offsets before and after, as (groups, N, 2 N)."""
    n, offsets, middle = plants.states, _offsets(L), centre.T[..., None]
    deviation, steps = _deviation(centre, belief["covariance"], n), belief["steps"]
    nearness: Array | float = 1.0
    ends, error = integration.runge_kutta(plants.rate, middle + offsets, period, 1, deviation)
    hard = ~(error < integration.EXPLICIT_TOLERANCE)
    steps[~hard] = 1.0
    if np.count_nonzero(hard):
        nearness, rows = np.ones((len(centre), 1)), np.flatnonzero(hard)
        for share in _NEARER:
            points = (middle + share * offsets)[:, rows]
            ends[:, rows], steps[rows] = _integrate(
                plants.take(rows), points, period, steps[rows], deviation[:, rows]
            )
            nearness[rows] = share
            if not len(rows := rows[~np.isfinite(ends[:, rows]).all(axis=(0, 2))]):
                break
    moved = ends.sum(axis=2, keepdims=True) / ends.shape[2]
    offsets *= 1 / sqrt(ends.shape[2])
    after = offsets.copy()
    after[:n] = (ends - moved) / (sqrt(ends.shape[2]) * nearness)
    return moved[..., 0].T, offsets.transpose(1, 0, 2), after.transpose(1, 0, 2)


def _integrate(
    plants: Plants, points: Array, period: float, steps: Array, deviation: Array
) -> tuple[Array, Array]:
    """Each group doubles its number of steps until the error is small, starting from what it needed last
    time. Returns the ends, and the numbers to start from next time."""
    ends, steps = np.full(points[: plants.states].shape, np.nan), np.maximum(steps, 2.0)
    waiting, count = np.isfinite(plants.confined_rate(points).sum(axis=(0, 2))), 2
    while count < _STIFF:
        if len(rows := np.flatnonzero(waiting & (steps <= count))):
            rate = plants.take(rows).confined_rate
            ends[:, rows], error = integration.runge_kutta(
                rate, points[:, rows], period, count, deviation[:, rows]
            )
            waiting[rows] = ~(error < integration.EXPLICIT_TOLERANCE)
            steps[rows] = np.where(error < integration.EXPLICIT_TOLERANCE / 8, count / 2, count)
        count *= 2
    for row in np.flatnonzero(waiting):
        one = np.array([row])
        ends[:, one] = integration.extrapolate(
            plants.take(one).confined_rate, points[:, one], period, deviation[:, one]
        )
        steps[row] = (
            steps[row] - 1 if steps[row] >= _STIFF else 2 * _STIFF
        )  # it tries the explicit method now and then
    return ends, steps


def _process_noise(plants: Plants, centre: Array, covariance: Array, added: Array, ticks: int) -> Array:
    numbers, period = plants.numbers, plants.form.period
    slope = numbers.slope
    if plants.form.rates is not None:
        deviation = _deviation(centre, covariance, plants.states)
        slope = integration.slopes(plants.confined_rate, centre.T[..., None], deviation)[:, 0]
        slope[~(np.abs(slope) < 1e100)] = 0.0
    gathered = integration.gathered_noise(slope, numbers.density + added / period, ticks * period)
    result: Array = numbers.step_noise + gathered
    return result
