"""Integrates dx/dt = f(x) over one tick, and the noise that enters meanwhile.

Points are arrays (variables, groups, points). Only the first variables move; the others are inputs.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from fusiond.estimation.linalg import Array, identity

Rate = Callable[[Array], Array]  # (variables, …) → (states, …)

# Of the step's length plus the state's deviation: the error of the midpoint rule in an explicit step. That of the
# Runge–Kutta step itself is about its square.
EXPLICIT_TOLERANCE = 1e-3
_IMPLICIT_TOLERANCE = 1e-4  # of the same: the error of the third order, in a step of the fourth
_MOST_IMPLICIT_STEPS = 200  # in a tick: beyond them, the solution is taken to have no finite value
_SERIES = 7  # terms, over a step with ‖A h‖ ≤ 1/8: the rest is below 10⁻⁹


def runge_kutta(
    rate: Rate, points: Array, period: float, steps: int, deviation: Array
) -> tuple[Array, Array]:
    """The classical fourth order, in equal steps. Returns the states, and each group's largest error as
    `EXPLICIT_TOLERANCE` measures it. `deviation` is (states, groups, 1)."""
    h, n, at = period / steps, len(deviation), points.copy()
    x, moving, errors = points[:n], at[:n], []
    half, sixth = np.array(h / 2), np.array(h / 6)  # numpy is slow to convert a Python number
    for step in range(steps):
        if step:
            moving[:] = x
        k1 = rate(at)
        np.add(x, half * k1, out=moving)
        k2 = rate(at)
        np.add(x, half * k2, out=moving)
        k3 = rate(at)
        np.add(x, h * k3, out=moving)
        ends, middles = k1 + rate(at), k2 + k3
        move = sixth * (ends + middles + middles)
        errors.append(np.abs(ends - middles) / (np.abs(move) + deviation))
        x = x + move
    return x, np.maximum.reduce(reduce(np.maximum, errors), axis=(0, 2)) * sixth


def slopes(rate: Rate, points: Array, deviation: Array) -> Array:
    """∂f/∂x at each point, (groups, points, states, states), by forward differences."""
    n = len(deviation)
    steps = 1e-7 * np.abs(points[:n]) + 1e-5 * deviation
    moved = np.repeat(points[..., None], n + 1, axis=-1)
    moved[np.arange(n), ..., np.arange(n)] += steps
    rates = rate(moved.reshape(*points.shape[:2], -1)).reshape(n, *moved.shape[1:])
    result: Array = np.moveaxis((rates[..., :n] - rates[..., n:]) / np.moveaxis(steps, 0, -1), 0, -2)
    return result


def extrapolate(rate: Rate, points: Array, period: float, deviation: Array) -> Array:
    """For stiff equations, one group at a time: the linearly implicit Euler method, extrapolated to the fourth
    order, with control of the step (Hairer and Wanner, IV.9). NaN if it fails."""
    n, at, left, h = len(deviation), points.copy(), period, period
    for _ in range(_MOST_IMPLICIT_STEPS):
        h, first, slope = min(h, left), rate(at), slopes(rate, at, deviation)
        if not np.isfinite(first).all():
            break
        table = _euler_table(rate, at, first, np.nan_to_num(slope, posinf=0.0, neginf=0.0), h)
        scale = np.abs(table[-1] - at[:n]).max(axis=2, keepdims=True) + deviation
        error = float((np.abs(table[-1] - table[-2]) / scale).max()) / _IMPLICIT_TOLERANCE
        if error <= 1:
            at[:n], left = table[-1], left - h
            if left <= 1e-12 * period:
                return at[:n]
        h *= min(max(0.8 * (error + 1e-9) ** -0.25, 0.1), 5.0) if error == error else 0.1
    return np.full(at[:n].shape, np.nan)


def _euler_table(rate: Rate, points: Array, first: Array, slope: Array, h: float) -> list[Array]:
    """The last row of the Aitken–Neville table, for 1, 2, 3 and 4 steps."""
    n, row = len(first), list[Array]()
    for count in range(1, 5):
        try:
            inverse = np.linalg.inv(identity(n) - h / count * slope)
        except np.linalg.LinAlgError:
            return [first * np.nan] * 2
        at = points.copy()
        for step in range(count):
            at[:n] += h / count * np.einsum("gpij,jgp->igp", inverse, rate(at) if step else first)
        above, row = row, [at[:n]]
        for order, earlier in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - earlier) / (count / (count - order) - 1))
    return row


def gathered_noise(slope: Array, density: Array, period: float) -> Array:
    """∫ exp(A s) diag(density) exp(A s)ᵀ ds over a period, for each group: by its series over a short step, which
    is then doubled. A fast mode thus gathers no more than its steady variance."""
    size = float(np.abs(slope).sum(axis=-1).max()) * period
    doublings = int(np.ceil(np.log2(max(8 * size, 1.0))))
    A = slope * (step := period / 2.0**doublings)
    noise = term = density[..., None] * step * identity(density.shape[-1])
    flow = power = identity(density.shape[-1])
    for order in range(1, _SERIES + 1 if size else 0):
        term = A @ term
        term = (term + term.mT) / (order + 1)
        noise = noise + term
        if doublings:
            flow = flow + (power := A @ power / order)
    for _ in range(doublings):
        noise, flow = noise + flow @ noise @ flow.mT, flow @ flow
    return noise
