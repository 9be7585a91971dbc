"""Finds each sensor's white noise in its recent readings.

With Δ the change from one reading to the next, white noise r shows in two ways that need no model of the
quantity:

    rᵢ = −E[Δₜ Δₜ₋₁]               in a sensor's own readings, which is precise where the quantity is quiet
    rᵢ + rⱼ = ½ E[(Δᵢ − Δⱼ)²]      between two sensors, which is precise where it is lively

Weighted least squares joins the two.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.estimators.level.learning.arrays import count, mean, quantile
from fusiond.estimators.level.records import TINY, median
from fusiond.estimators.level.thresholds import Thresholds

_ONE_DEVIATION = 0.7  # the quantile of the sizes of normal changes that is their deviation
_TWINS = 0.95  # the share of their changes in which two topics of one device are equal


class Noises(NamedTuple):
    """Variances, by sensor."""

    best: Array
    least: Array
    most: Array
    activity: Array
    shares: Array  # of one device


class _Pairs(NamedTuple):
    """(sensor, sensor)."""

    sums: Array  # rᵢ + rⱼ
    counts: Array  # of the changes behind them; 0 for two topics of one device
    shares: Array  # by sensor


def are_outdated(limits: Thresholds, readings: Array, steps: Array) -> Mask:
    """By sensor, whether its recent changes are of quite another size than its older ones."""
    sizes, half = np.abs(readings[:, 1:] - readings[:, :-1]), readings.shape[1] // 2
    recent = np.fmax(quantile(sizes[:, -half // 4 :], _ONE_DEVIATION), steps)
    older = np.fmax(quantile(sizes[:, :half], _ONE_DEVIATION), steps)
    changed = np.maximum(recent / older, older / recent) ** 2 > 2 * limits.activity_change
    outdated: Mask = changed & (count(sizes[:, :half]) >= half // 4)
    return outdated


def find(
    limits: Thresholds,
    rows: Array,
    readings: Array,
    gains: Array,
    steps: Array,
    stated: Array,
    prompt: Mask,
) -> Noises:
    """`rows` and `readings` are (sensor, sample). `stated` is NaN for a noise that is to be learned."""
    changes = (readings[:, 1:] - readings[:, :-1]) * gains[:, None]
    sizes = np.abs(changes)
    changes[sizes > limits.gate * np.fmax(quantile(sizes, _ONE_DEVIATION), steps)[:, None]] = np.nan
    square, counts, rounding = mean(changes**2), count(changes), np.maximum(steps**2 / 12, TINY)
    # A sensor that has sent one reading is taken to be like the rest.
    power = np.maximum(np.where(counts > 0, square, square.max()), rounding)
    unit = power.max()  # keeps the squares of variances in range
    changes /= unit**0.5
    pairs, floor = _pairs(limits, rows, readings, changes), np.maximum(rounding / unit, 1e-60)

    # No noise is more than half of E[Δ²], than a twentieth of the mean square of the third difference, or
    # than its sum with another's.
    second = changes[:, 1:] - changes[:, :-1]
    third = second[:, 1:] - second[:, :-1]
    thirds = count(third)
    smooth = np.where(thirds >= limits.verdict, mean(third**2) / 20 * (1 + 4 / np.sqrt(1 + thirds)), np.inf)
    paired = np.where(pairs.counts >= limits.verdict, pairs.sums, np.inf).min(axis=1)
    ceiling = np.maximum(np.minimum(np.minimum(power / unit / 2, smooth), paired), floor)

    # Beside a sensor that lags, a prompt one would look noisy.
    pairs = pairs._replace(counts=pairs.counts * prompt * prompt[:, None])
    found, error = _solve(changes, pairs, np.maximum(power / unit, floor), ceiling, stated / unit)
    if (alone := pairs.counts.sum(axis=1) < limits.verdict).any():
        # A smooth movement hides noise in E[Δₜ Δₜ₋₁]. It does not in the same moment of second differences.
        hidden = -mean(second[:, 1:] * second[:, :-1]) - mean(second**2) / 2
        found = np.maximum(found, np.minimum(hidden, ceiling) * alone)
    found, error, ceiling = found * unit, error * unit, ceiling * unit

    # Luck earns no weight: no noise is below its own standard error, or the sensor's rounding.
    best = np.maximum(np.minimum(np.maximum(found, error / 2**0.5), ceiling), rounding)
    most = np.maximum(np.minimum(found + 2 * error, ceiling), best) * (1 + limits.verdict / (1 + counts))
    best, least, most = (np.where(stated == stated, stated, part) for part in (best, found - 2 * error, most))
    return Noises(best, least, most, power / 2, pairs.shares)


def _solve(changes: Array, pairs: _Pairs, power: Array, ceiling: Array, stated: Array) -> tuple[Array, Array]:
    """The noises and their standard errors."""
    products = -changes[:, 1:] * changes[:, :-1]
    own, own_weight = (
        np.maximum(mean(products), 0.0),
        count(products) / np.maximum(mean(products**2), power**2),
    )
    weights = pairs.counts / (3 * np.maximum(pairs.sums, np.minimum.outer(ceiling, ceiling)) ** 2)
    weights /= max((weights > 0).sum(axis=1).max(), 1)  # pairs share their sensors' noise
    # Where the readings cannot tell, sensors are taken to be alike.
    typical = np.minimum(median(ceiling.tolist()) / 2, ceiling)
    prior = 1 / (2 * np.minimum(np.maximum(own, typical), ceiling)) ** 2

    given, between = stated == stated, weights.sum(axis=1)
    precision = np.where(given, 1e6 * (prior + between), prior + own_weight)
    evidence = np.where(given, precision * stated, prior * typical + own_weight * own)
    scale = (between + precision) ** -0.5
    scale = scale * scale[:, None]
    covariance = np.linalg.inv((weights + np.diag(between + precision)) * scale) * scale
    found = covariance @ (evidence + (weights * pairs.sums).sum(axis=1))
    return np.minimum(np.maximum(found, 0.0), ceiling), np.sqrt(covariance.diagonal())


def _pairs(limits: Thresholds, rows: Array, readings: Array, changes: Array) -> _Pairs:
    """From the changes that two sensors made between the same two rows."""
    newest = np.fmax.reduce(rows, axis=None, initial=0)
    usable = (
        (rows[:, 1:] - rows[:, :-1] == 1)
        & (changes == changes)
        & (rows[:, 1:] > newest - limits.noise_memory)
    )
    places = np.nonzero(usable)[0], (newest - rows[:, 1:][usable]).astype(int)
    table, there, values = np.zeros((3, len(rows), limits.noise_memory))
    table[places], there[places], values[places] = changes[usable], 1.0, readings[:, 1:][usable]
    squares, counts = table**2 @ there.T, there @ there.T
    sums = np.maximum(squares + squares.T - 2 * table @ table.T, 0.0) / np.maximum(2 * counts, 1)
    twins = np.eye(len(rows), dtype=bool)
    for i, j in zip(*np.nonzero((sums * counts < (1 - _TWINS) * squares) & ~twins), strict=True):
        moved = (table[[i, j]] != 0).any(axis=0) & (there[i] * there[j] > 0)
        if moved.sum() >= limits.verdict and (values[i] == values[j])[moved].mean() >= _TWINS:
            twins[i, j] = twins[j, i] = True
    return _Pairs(sums, counts * ~twins, 1 / twins.sum(axis=1))
