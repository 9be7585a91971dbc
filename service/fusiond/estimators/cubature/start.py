"""The prior of one group. A state with no `start` takes it from the first readings."""

from collections.abc import Callable

import numpy as np

from fusiond.estimation import mismatch
from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array, Mask, reciprocal
from fusiond.estimators.cubature.belief import Belief
from fusiond.model.equations import Equations

# A prior's deviation, over that which the first readings leave. A linear model forgets a vague one exactly.
# The cubature points of any other must stay where the readings are, and then count the first ones a tenth too
# often.
_VAGUE, _LOCAL = 1e4, 3.0
_UNREAD = 100.0  # the same for a state that shows only as others move, if those are read linearly
_PATIENCE = 20  # ticks with readings for which a nonlinear fit waits for sensors that it needs
_FIRST_TRIES = 0.0, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0  # sizes of the guesses from which it is sought
_RIGID = 1e3  # a balance's weight in the fit, over that of the best sensor


def start(
    equations: Equations, belief: Belief, noise: Array, control: Array, enabled: Mask, known: Mask
) -> None:
    """From each value's newest reading, whose variance is `noise` where that is `known`. It may choose to
    wait for more."""
    numbers, free = equations.numbers, ~equations.started
    heard = (belief["heard"][0] > -1e18) & known
    x, covariance, scale = (
        numbers.start,
        numbers.start_covariance,
        np.sqrt(numbers.start_covariance.diagonal()),
    )
    if free.any() or equations.learns_drift.any():
        if not heard.any():
            return
        belief["waited"] += 1
        deviation = np.sqrt(noise) + 1e-9 * np.abs(belief["last"][0]) + 1e-100
        x = _fit(equations, belief["last"][0], heard / deviation, control) if free.any() else x
        at = np.r_[x, control]
        H = np.nan_to_num(_slopes(equations, at, 1 / deviation), posinf=0.0, neginf=0.0)
        used = np.r_[heard, np.ones(len(equations.balances), bool)]
        possible = used | np.r_[enabled, used[len(heard) :]]
        lacking = _rank(H[used][:, free]) < _rank(H[possible][:, free])
        if not equations.is_linear and lacking and belief["waited"][0] < _PATIENCE:
            return
        scale = _scales(equations, at, H[possible & np.r_[known, used[len(heard) :]]])
        reach = equations.linear_reach(at, deviation)
        # Nor may a state move another beyond that in one tick.
        reach = np.minimum(
            reach,
            0.3 / (np.abs(equations.transition(at) - np.eye(len(x))) / reach[:, None] + 1e-300).max(axis=0),
        )
        scale, std = np.minimum(scale, reach), np.minimum(_prior_deviations(equations, H[used], scale), reach)
        covariance = covariance + np.diag(np.where(free, std, 0.0) ** 2)
    begin(equations, belief, x, covariance, scale)


def begin(equations: Equations, belief: Belief, x: Array, covariance: Array, scale: Array) -> None:
    """A drift that is to be learned starts at `scale` in a tick, which follows the readings closely."""
    n = len(x)
    belief["running"], belief["steps"] = 1.0, 0.0
    belief["mean"], belief["covariance"] = 0.0, 0.0
    belief["mean"][0, :n], belief["covariance"][0, :n, :n] = x, covariance
    added = belief["test"][0, mismatch.ADDED]
    added[:] = np.where(equations.learns_drift & (added == 0), np.where(scale > 0, scale, 1.0) ** 2, added)


def _slopes(equations: Equations, at: Array, weights: Array) -> Array:
    """Of the weighted readings, and below them of the balances, by the states."""
    n, steps = len(equations.names), 1e-6 * np.abs(at) + 1e-7
    H = np.nan_to_num(equations.readings.slopes(at, steps)[:, :n]) * weights[:, None]
    G = np.nan_to_num(equations.balances.slopes(at, steps)[:, :n])
    return np.vstack([H, G * _rigidity(H, G)[:, None]])


def _rigidity(H: Array, G: Array) -> Array:
    seen = np.linalg.norm(H, axis=0)
    result: Array = _RIGID * reciprocal(np.abs(G) @ reciprocal(seen))
    return np.where(result > 0, result, _RIGID * (seen.max() or 1.0) * reciprocal(np.abs(G).sum(axis=1)))


def _rank(H: Array) -> int:
    return int(np.linalg.matrix_rank(H * reciprocal(np.linalg.norm(H, axis=0)), 1e-8)) if H.size else 0


def _fit(equations: Equations, readings: Array, weights: Array, control: Array) -> Array:
    """Least squares in the states that have no `start`."""
    numbers, free, n = equations.numbers, ~equations.started, len(equations.names)
    low, high = numbers.bounds
    middle = np.where(np.isfinite(high - low), (low + high) / 2, np.clip(0.0, low, high))
    first = np.r_[np.where(free, middle, numbers.start), control]
    at, steps = first + 0.5 * np.r_[free, np.zeros(len(control))], 1e-6 * np.abs(first) + 1e-7
    H, G = (np.nan_to_num(p.slopes(at, steps)[:, :n]) for p in (equations.readings, equations.balances))
    rigidity = _rigidity(H * weights[:, None], G)

    def misfit(x: Array) -> Array:
        at = first.copy()
        at[:n][free] = x
        misses = np.where(weights > 0, wrapped(equations.readings(at) - readings, equations.value_turns), 0.0)
        return np.concatenate([misses * weights, equations.balances(at) * rigidity])

    x: Array = first[:n].copy()
    if equations.linear_values.all() and equations.linear_balances:
        slopes = np.vstack([H * weights[:, None], G * rigidity[:, None]])[:, free]
        unit = reciprocal(np.linalg.norm(slopes, axis=0))
        x[free] -= unit * np.linalg.lstsq(slopes * unit, misfit(x[free]), rcond=1e-8)[0]
    else:
        x[free] = _search(misfit, x[free], low[free], high[free])
    return x


def _search(misfit: Callable[[Array], Array], middle: Array, low: Array, high: Array) -> Array:
    """The best of several local fits. Of two that are as good, the one from the nearer guess."""
    from scipy.optimize import least_squares

    random, best, least = np.random.default_rng(0), middle, np.inf
    for size in _FIRST_TRIES:
        guess = middle + (size + 1e-3) * random.uniform(0.5, 1.0, len(middle)) * random.choice(
            [-1, 1], len(middle)
        ) ** (size > 1)
        guess = np.where((low < guess) & (guess < high), guess, np.clip(2 * middle - guess, low, high))
        try:
            found = least_squares(misfit, guess, bounds=(low, high), x_scale="jac", max_nfev=60)
        except (ValueError, np.linalg.LinAlgError):  # the expressions have no value there
            continue
        if found.cost < least - 1:
            best, least = found.x, found.cost
        if least < len(found.fun):
            break
    return best


def _scales(equations: Equations, at: Array, H: Array) -> Array:
    """By state: the change in it that moves the readings of a few ticks by about their noise."""
    n, step = H.shape[1], equations.transition(at)
    G, H = H[len(H) - len(equations.balances) :], H[: len(H) - len(equations.balances)]
    information = np.zeros(n)
    for _ in range(n):
        information, H = information + np.nan_to_num((H * H).sum(axis=0), posinf=0.0), H @ step
    scale = np.sqrt(reciprocal(information))
    for _ in range(len(G)):  # a flow with no meter is known as well as those that it balances
        borrowed = ((np.abs(G) @ scale)[:, None] * reciprocal(np.abs(G))).max(axis=0)
        scale = np.where(scale > 0, scale, borrowed)
    return np.where(scale > 0, scale, np.maximum(np.abs(at[:n]), 1.0))


def _prior_deviations(equations: Equations, H: Array, scale: Array) -> Array:
    low, high = equations.numbers.bounds
    uniform = np.where(equations.turns > 0, equations.turns, high - low) / 12**0.5
    if equations.is_linear:
        return np.minimum(_VAGUE * scale, np.where(equations.turns > 0, np.inf, uniform))
    stated = equations.numbers.start_covariance.diagonal()
    prior = np.where(equations.started, np.sqrt(stated), _VAGUE * scale)
    whitened = H * prior
    fitted = prior * np.sqrt(np.linalg.inv(np.eye(len(scale)) + whitened.T @ whitened).diagonal().clip(0))
    result: Array = np.minimum(
        np.where(
            fitted < prior / _LOCAL,
            _LOCAL * fitted,
            (_UNREAD if equations.linear_values.all() else _LOCAL) * scale,
        ),
        uniform,
    )
    return result
