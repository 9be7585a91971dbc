"""Finds each sensor's white noise in its recent readings.

With Δ the change from one reading to the next, white noise r shows in two ways that need no model of the
quantity: −E[Δₜ Δₜ₋₁] = rᵢ in a sensor's own readings, and ½ E[(Δᵢ − Δⱼ)²] = rᵢ + rⱼ between two sensors.
The first is precise where the quantity is quiet, the second where it is lively. Least squares joins them.
"""

from statistics import median
from typing import NamedTuple

import numpy as np

from fusiond.consensus.learning.arrays import Array, count, mean, quantile
from fusiond.consensus.limits import (
    DIFFERENT,
    GATE,
    JUNK,
    NOISE_MEMORY,
    OPENING,
    SIGNIFICANT,
    SMALL_CHANGE,
    TWINS,
    USUAL_CHANGE,
)
from fusiond.consensus.motion import TINY


class Noises(NamedTuple):
    """Variances, by sensor."""

    best: Array
    least: Array
    most: Array
    change: Array  # from one reading to the next
    shares: Array  # of one device


class _Pairs(NamedTuple):
    """(sensor, sensor)."""

    sums: Array  # rᵢ + rⱼ
    counts: Array  # of the changes behind them; 0 for two topics of one device
    shares: Array  # by sensor


def find(rows: Array, readings: Array, gains: Array, steps: Array, stated: Array, declared: Array) -> Noises:
    """`rows` and `readings` are (sensor, sample). `stated` is NaN for a noise that is to be learned, and
    `declared` is the part of the noise that the readings state for themselves."""
    changes = np.diff(readings) * gains[:, None]
    sizes = np.abs(changes)
    # Leaps are left out; so is junk, even where it is most of a sensor's first readings.
    small = np.fmax(quantile(np.where(sizes > 0, sizes, np.nan), SMALL_CHANGE), steps)
    usual = np.fmax(quantile(sizes, USUAL_CHANGE), steps)
    changes[sizes > np.minimum(GATE * usual, JUNK * small)[:, None]] = np.nan
    change, counts, rounding = mean(changes**2), count(changes), np.maximum(steps**2 / 12, TINY)
    # A sensor that has sent one reading is taken to be like the rest.
    power = np.maximum(np.where(counts > 0, change, change.max()), rounding)

    unit = power.max()  # keeps the squares of variances in range
    changes /= unit**0.5
    pairs, floor = _pairs(rows, readings, changes), np.maximum(rounding / unit, 1e-60)
    quietest = np.where(pairs.counts >= OPENING, pairs.sums, np.inf).min(axis=1)
    ceiling = np.maximum(np.minimum(power / unit / 2, quietest), floor)
    found, error = _solve(changes, pairs, np.maximum(power / unit, floor), ceiling, stated / unit)
    found, error, ceiling = found * unit, error * unit, ceiling * unit

    # Luck earns no weight: no noise is below its own standard error, or the sensor's rounding.
    best = np.maximum(np.minimum(np.maximum(found, error / 2**0.5), ceiling) - declared, rounding)
    least = np.minimum(found, best) * np.maximum(1 - (DIFFERENT * error / (found + TINY)) ** 4, 0.0)
    most = np.maximum(np.minimum(found + SIGNIFICANT * error, ceiling), best) * (1 + OPENING / (1 + counts))
    best, least, most = (np.where(stated == stated, stated, part) for part in (best, least, most))
    return Noises(best, least, most, change, pairs.shares)


def _solve(changes: Array, pairs: _Pairs, power: Array, ceiling: Array, stated: Array) -> tuple[Array, Array]:
    """The noises and their standard errors."""
    products = -changes[:, 1:] * changes[:, :-1]
    own, own_weight = mean(products), count(products) / np.maximum(mean(products**2), power**2)
    weights = pairs.counts / (3 * np.maximum(pairs.sums, np.minimum.outer(ceiling, ceiling)) ** 2)
    weights /= max(np.count_nonzero(weights, axis=1).max(), 1)  # pairs share their sensors' noise
    # Where the readings cannot tell, sensors are taken to be alike.
    typical = np.minimum(median(ceiling.tolist()) / 2, ceiling)
    prior = 1 / (2 * np.clip(own, typical, ceiling)) ** 2

    given, between = stated == stated, weights.sum(axis=1)
    precision = np.where(given, 1e6 * (prior + between), prior + own_weight)
    evidence = np.where(given, precision * stated, prior * typical + own_weight * own)
    scale = np.outer(*[(between + precision) ** -0.5] * 2)
    covariance = np.linalg.inv((weights + np.diag(between + precision)) * scale) * scale
    found = np.clip(covariance @ (evidence + (weights * pairs.sums).sum(axis=1)), 0.0, ceiling)
    return found, np.sqrt(covariance.diagonal())


def _pairs(rows: Array, readings: Array, changes: Array) -> _Pairs:
    """From the changes that two sensors made between the same two rows."""
    newest = np.fmax.reduce(rows, axis=None, initial=0)
    usable = (np.diff(rows) == 1) & (changes == changes) & (rows[:, 1:] > newest - NOISE_MEMORY)
    places = np.nonzero(usable)[0], (newest - rows[:, 1:][usable]).astype(int)
    table, there, values = np.zeros((3, len(rows), NOISE_MEMORY))
    table[places], there[places], values[places] = changes[usable], 1.0, readings[:, 1:][usable]
    squares, counts = table**2 @ there.T, there @ there.T
    sums = np.maximum(squares + squares.T - 2 * table @ table.T, 0.0) / np.maximum(2 * counts, 1)

    twins = np.eye(len(rows), dtype=bool)
    for i, j in zip(*np.nonzero((sums * counts < (1 - TWINS) * squares) & ~twins), strict=True):
        moved = (table[[i, j]] != 0).any(axis=0) & (there[i] * there[j] > 0)
        if moved.sum() >= OPENING and (values[i] == values[j])[moved].mean() >= TWINS:
            twins[i, j] = twins[j, i] = True
    return _Pairs(sums, counts * ~twins, 1 / twins.sum(axis=1))
