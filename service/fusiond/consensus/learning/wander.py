"""Finds the errors that outlast a reading, in each sensor's gap g to the others.

Their variance is E[gₜ gₜ₋₁], to which white noise adds nothing. What is usual rests on many stretches of
readings, less the newest, so a sensor that drifts makes no room for itself.
"""

from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusiond.consensus.learning.arrays import Array, count, mean, quantile
from fusiond.consensus.limits import (
    DIFFERENT,
    LASTING_WEIGHT,
    OPENING,
    PROBATION,
    RECENT,
    SIGNIFICANT,
    USUAL_WANDER,
    YOUNG,
)
from fusiond.consensus.motion import TINY


class Wanders(NamedTuple):
    pooled: float  # the lasting error of a typical sensor, lately
    usual: Array  # each sensor's, over a long time
    scatter: Array  # the variance of its gap, of whatever kind


def summarise(gaps: Array) -> float | None:
    """One stretch's lasting variance. None if the sensor had too little company in it."""
    gaps = gaps[gaps == gaps]
    return float(gaps[1:] @ gaps[:-1]) / (len(gaps) - 1) if len(gaps) >= OPENING else None


def find(gaps: Array, stretches: Array, sound: NDArray[np.bool_]) -> Wanders:
    """`gaps` is (sensor, sample), and `stretches` holds their past summaries as (sensor, stretch)."""
    products = gaps[:, 1:] * gaps[:, :-1]
    scatter, lasting, counts = mean(gaps**2), mean(products), count(products)
    white = np.maximum(scatter - lasting, 0.0)

    past = stretches.copy()
    past[count(past) > 2 * PROBATION // RECENT, -PROBATION // RECENT :] = np.nan
    known = count(past)
    # A low quantile resists a long drift, but takes many stretches to tell from 0.
    usual = np.where(
        known > YOUNG, quantile(past, USUAL_WANDER), np.where(known > 0, quantile(past, 0.5), lasting)
    )
    chance = white / np.sqrt(np.where(known > 0, RECENT * known, counts + 1))
    significant = usual > np.where(known > YOUNG, chance, DIFFERENT * chance)
    usual = np.where(significant, usual * (2 + OPENING / (1 + known)), 0.0)  # a few show too little of it

    counted = sound & (counts > OPENING) & (scatter > 0)
    pooled = _pool(lasting[counted], white[counted], counts[counted]) if counted.any() else 0.0
    return Wanders(pooled, usual, scatter)


def _pool(lasting: Array, white: Array, counts: Array) -> float:
    """Noisy sensors say little of it, unless it dwarfs their noise."""
    errors = white + LASTING_WEIGHT * max(median(lasting.tolist()), 0.0) + TINY
    weights = counts * (errors.min() / errors) ** 2
    found, error = weights @ lasting / weights.sum(), errors.min() * (2 / weights.sum()) ** 0.5
    if found <= SIGNIFICANT * error:
        return 0.0
    others = max(len(lasting) - 1, 1)  # whose own wander is in each gap too
    return float(found - (SIGNIFICANT * error) ** 2 / found) * others / (others + 1)
