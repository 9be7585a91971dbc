"""Finds the errors that outlast a reading, in each sensor's gap g to the others.

Wander has the variance E[gₜ gₜ₋₁], to which white noise adds nothing. A sensor with the time constant τ lies
τ times its own rate behind a prompt one, so its lag is the slope of its gap against its rate.
"""

from math import nan, sqrt

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimators.level.learning.arrays import count, mean
from fusiond.estimators.level.records import TINY, median
from fusiond.estimators.level.thresholds import Thresholds

_STRETCH = 32  # readings that give one figure for the wander
_LAG_MEMORY = 2000  # readings: a window is opened only now and then
_LEAST_LAG = 0.25  # ticks: a shorter one is lost in the times at which sensors happen to report


def more_wander(limits: Thresholds, wanders: Array, gaps: Array) -> Array:
    """`gaps` is (other sensor, reading). The lower median over the others counts, so that a drifting sensor
    does not make the sound ones seem to wander."""
    products, stretches = gaps[:, 1:] * gaps[:, :-1], max(gaps.shape[1] // _STRETCH, 1)
    if not (length := products.shape[1] // stretches):
        return wanders
    products = products[:, -length * stretches :].reshape(-1, length)
    each = np.where(count(products) >= limits.verdict - 2, mean(products), np.nan).reshape(-1, stretches).T
    new = np.sort(each)[np.arange(stretches), np.maximum(count(each).astype(int) - 1, 0) // 2]
    return np.concatenate([wanders, new[new == new]])[-limits.epochs :]


def usual_wander(wanders: Array, white: float, explained: float, sensors: int) -> tuple[float, float]:
    """The wander that is surely there, and the most that there may be.

    The median over the older stretches is usual, so a sensor that begins to drift makes no room for itself.
    `white` is the noise in the gap, and `explained` what rounding and deadbands add to it.
    """
    if not len(wanders):
        return 0.0, 0.0
    older = wanders[: len(wanders) - len(wanders) // 3]
    usual, error = median(older.tolist()) - explained, white / sqrt(_STRETCH * len(wanders))
    # A median is below the mean, a few stretches show too little, and the gap holds the others' wander too.
    factor = (1.5 + 4 / (1 + len(wanders))) * (sensors - 1) / sensors
    return factor * usual * (usual > 2 * error), factor * max(usual, error / 2)


def more_lag(limits: Thresholds, sums: Array, ticks: Array, own: Array, others: Array) -> Array:
    """`others` is (sensor, reading). The lag is taken against whichever of them shows it most.

    The rate is taken across three readings and the gap at those, so that the two share no noise.
    """
    rates, gaps = (own[4:] - own[:-4]) / (ticks[4:] - ticks[:-4]), others - own
    gaps = (gaps[:, 1:-3] + gaps[:, 2:-2] + gaps[:, 3:-1]) / 3
    usable = (gaps == gaps) & (rates == rates)
    counts = np.maximum(usable.sum(axis=1), 1)
    both = np.where(usable, [gaps, np.broadcast_to(rates, gaps.shape)], 0.0)
    both = (both - both.sum(axis=2, keepdims=True) / counts[:, None]) * usable
    (gap_squares, rate_squares), products = np.vecdot(both, both), np.vecdot(*both)
    needed = np.maximum(limits.lag_share, 2 * limits.significant**2 / counts)
    products *= (products > 0) & (products**2 > needed * gap_squares * rate_squares)
    best = products.argmax() if products.any() else rate_squares.argmax()
    result: Array = sums * (1 - len(ticks) / _LAG_MEMORY) + [products[best], rate_squares[best]]
    return result


def distance_behind(time_constant: float, ticks: Array, level: Array, own: Array) -> Array:
    """How far a first-order lag trails `level` at each tick, starting from the sensor's `own` first value."""
    behind, lagged, last, keep = [], nan, 0.0, time_constant / (time_constant + 1)
    for tick, x, y in zip(ticks.tolist(), level.tolist(), own.tolist(), strict=True):
        if x == x:
            lagged, last = x + (lagged - x) * keep ** (tick - last) if lagged == lagged else y, tick
        behind.append(x - lagged)
    return np.array(behind)


def lag(limits: Thresholds, sums: Array) -> float:
    found = float(sums[0] / (sums[1] + TINY))
    return min(found, limits.longest_lag) if found > _LEAST_LAG else 0.0
