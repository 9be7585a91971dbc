"""Finds the errors that outlast a reading, in each sensor's gap g to the others.

Their variance is E[gₜ gₜ₋₁], to which white noise adds nothing. The part of the gap that comes and goes with
the quantity's movement is lag. What is usual of both rests on many stretches, less the newest, so a
sensor that drifts makes no room for itself.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusiond.consensus.arrays import Array, count, mean, quantile
from fusiond.consensus.limits import LASTING_WEIGHT, OPENING, PROBATION, RECENT, SIGNIFICANT, USUAL_WANDER
from fusiond.consensus.motion import TINY

_MEDIAN_ERROR = 1.25  # of a median, over that of a mean


class Wanders(NamedTuple):
    pooled: float  # the lasting error of a typical sensor, lately
    usual: Array  # each sensor's, over a long time
    lag: Array
    scatter: Array  # the variance of its gap, of whatever kind


def summarise(gaps: Array, movements: Array) -> tuple[float, float] | None:
    """One stretch's lasting variance and lag. None if the sensor had too little company in it."""
    there, together = gaps == gaps, movements == movements
    if np.count_nonzero(there) < OPENING:
        return None
    lasting, lag = float(gaps[there][1:] @ gaps[there][:-1]) / (np.count_nonzero(there) - 1), np.nan
    if np.count_nonzero(together) >= OPENING:
        movements = movements[together] - movements[together].mean()
        lag = gaps[together] @ movements / (movements @ movements + TINY)
    return float(lasting), float(lag)


def find(gaps: Array, stretches: Array, sound: NDArray[np.bool_]) -> Wanders:
    """`gaps` is (sensor, sample), and `stretches` holds their past summaries as (2, sensor, stretch)."""
    products = gaps[:, 1:] * gaps[:, :-1]
    scatter, lasting, counts = mean(gaps**2), mean(products), count(products)
    white = np.maximum(scatter - lasting, 0.0)

    past, lags = stretches.copy()
    past[count(past) > 2 * PROBATION // RECENT, -PROBATION // RECENT :] = np.nan
    known = count(past)
    usual = np.where(known > 0, quantile(past, USUAL_WANDER), lasting)
    chance = _MEDIAN_ERROR * white / np.sqrt(np.where(known > 0, RECENT * known, counts + 1))
    usual = np.where(
        usual > SIGNIFICANT * chance, usual * (2 + OPENING / (1 + known)), 0.0
    )  # few show too little

    lag, known = quantile(lags, 0.5), count(lags)
    error = (quantile(lags, 0.75) - quantile(lags, 0.25)) / np.sqrt(known)
    lag = np.where((known >= OPENING / 2) & (np.abs(lag) > SIGNIFICANT * error), lag, 0.0)

    counted = sound & (counts > OPENING) & (scatter > 0)
    pooled = _pool(lasting[counted], white[counted], counts[counted]) if counted.any() else 0.0
    return Wanders(pooled, usual, lag, scatter)


def _pool(lasting: Array, white: Array, counts: Array) -> float:
    """Noisy sensors say little of it, unless it dwarfs their noise."""
    errors = white + LASTING_WEIGHT * max(float(np.median(lasting)), 0.0) + TINY
    weights = counts * (errors.min() / errors) ** 2
    found, error = weights @ lasting / weights.sum(), errors.min() * (2 / weights.sum()) ** 0.5
    others = max(len(lasting) - 1, 1)  # whose own wander is in each gap too
    return (
        float(max(found - (SIGNIFICANT * error) ** 2 / found, 0.0)) * others / (others + 1)
        if found > 0
        else 0.0
    )
