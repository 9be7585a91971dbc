"""A long record of (level, gap) pairs in little memory, and the straight line through it.

The record is a table of epochs, each with the moments of consecutive pairs. Their means are nearly free of
white noise and of lag, either of which would spoil a gain that was fitted to single readings.
"""

from math import ceil, inf, log2
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimators.level.records import TINY, Line

COUNT, LEVEL, GAP, LEVEL_VARIANCE, COVARIANCE, GAP_VARIANCE = range(6)

_FEWEST = 8  # epochs that can show a slope
_INDEPENDENT = 20  # epochs: real errors last, so more of them say no more of a slope


def extend(epochs: Array, levels: Array, gaps: Array, most: int, longest: int) -> Array:
    """With these pairs added. Epochs are merged up to `longest` pairs each, and only `most` are kept."""
    table = np.zeros((len(epochs) + len(levels), 6))
    table[: len(epochs)] = epochs
    table[len(epochs) :, :3] = np.array([np.ones(len(levels)), levels, gaps]).T
    ends = table[:, COUNT].cumsum()
    length = min(2 ** ceil(log2(max(ends[-1] / most, 1))), longest)
    bins = (ends - table[:, COUNT] / 2) // length
    opens = np.concatenate([[True], bins[1:] != bins[:-1]])
    starts, owner = np.flatnonzero(opens), opens.cumsum() - 1

    counts = np.add.reduceat(table[:, :1], starts)
    shares = table[:, :1] / counts[owner]
    means = np.add.reduceat(shares * table[:, 1:3], starts)
    away = table[:, 1:3] - means[owner]
    moments = np.add.reduceat(shares * (table[:, 3:] + away[:, [0, 0, 1]] * away[:, [0, 1, 1]]), starts)
    return np.concatenate([counts, means, moments], axis=1)[-most:]


def shifted(epochs: Array, level: Array | float, gap: Array | float) -> Array:
    epochs = epochs.copy()
    epochs[:, LEVEL] += level
    epochs[:, GAP] += gap
    return epochs


class Fit(NamedTuple):
    """gap = offset + slope · (level − pivot)."""

    pivot: float
    offset: float
    slope: float
    slope_variance: float
    spread: float  # the deviation of the levels that it rests on
    scatter: float  # the variance of an epoch about the line
    epochs: int
    readings: float
    independent: float = 1.0  # the effective number of epochs, given their correlation

    def line(self) -> Line:
        """As it is, for any level."""
        return Line(self.pivot, self.offset, self.slope, inf, self.scatter / self.epochs, self.slope_variance)


def fit(epochs: Array, noise: float, through_zero: bool = False, drifting: bool = False) -> Fit:
    """Levels that differ only by what white `noise` leaves in an epoch say nothing of the slope. Nor, if the
    sensor may be `drifting`, do levels that only rise or fall with time."""
    counts, levels, gaps = epochs[:, COUNT], epochs[:, LEVEL], epochs[:, GAP]
    count = float(counts.sum())
    weights = counts / count
    pivot, offset = (0.0, 0.0) if through_zero else (float(weights @ levels), float(weights @ gaps))
    levels, gaps = levels - pivot, gaps - offset
    telling = levels
    if drifting and len(epochs) > 1:
        times = weights.cumsum() - weights / 2 - 0.5
        telling = levels - times * (weights @ (times * levels)) / (weights @ times**2)
    spread = float(weights @ telling**2)
    if len(epochs) < _FEWEST or spread <= (1e-12 * pivot) ** 2 + TINY:
        return Fit(pivot, offset, 0.0, inf, 0.0, float(weights @ gaps**2), len(epochs), count)
    slope = float(weights @ (telling * gaps)) / spread
    errors = gaps - slope * levels
    scatter = float(weights @ errors**2)
    correlation = min(max(float(weights[1:] @ (errors[1:] * errors[:-1])) / (scatter + TINY), 0.0), 1.0)
    variance = scatter / max(min(_independent(len(epochs), correlation), _INDEPENDENT) - 2, 1.0) / spread
    variance += min(noise * len(epochs) / count / spread, 1e50) ** 2
    # For the offset, the correlation counts only beyond its standard error.
    independent = _independent(len(epochs), max(correlation - len(epochs) ** -0.5, 0.0))
    scatter = min(scatter, float(weights @ gaps**2))  # a poor slope may fit worse than none
    return Fit(pivot, offset, slope, variance + TINY, spread**0.5, scatter, len(epochs), count, independent)


def _independent(count: int, correlation: float) -> float:
    """The effective sample size of so many errors with this lag-one autocorrelation."""
    return max(count * (1 - correlation) / (1 + correlation), 1.0)


def aged(epochs: Array, pairs: float) -> Array:
    """Leaves the newest `pairs` out of a long record, so that a drift shows before it is learned."""
    later = epochs[::-1, COUNT].cumsum()[::-1]
    kept: Array = epochs[later - epochs[:, COUNT] / 2 > pairs]
    return kept if epochs[:, COUNT].sum() > 4 * pairs else epochs
