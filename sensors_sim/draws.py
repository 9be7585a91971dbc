"""Random draws from the distributions that a configuration can state."""

import zlib

import numpy as np
from numpy.typing import NDArray

from fusiond.config.group import Distribution

Array = NDArray[np.float64]


def seeds(seed: int, *names: str) -> np.random.SeedSequence:
    """A stream of its own for each name."""
    return np.random.SeedSequence([seed % 2**64, *(zlib.crc32(name.encode()) for name in names)])


def root(covariance: Array) -> Array:
    """S with S Sᵀ = covariance, which may be singular and span many orders of magnitude."""
    deviation = np.sqrt(np.diag(covariance))
    unit = np.where(deviation > 0, deviation, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    # Rounding must not put noise into a direction that has none.
    values[values < 1e-14] = 0.0
    factor: Array = deviation[:, None] * vectors * np.sqrt(values)
    return factor


def draw(distribution: Distribution, count: int, random: np.random.Generator) -> Array:
    """Given only moments: a beta distribution where one on [0, 1] has them, else a Gaussian."""
    if distribution.uniform is not None:
        return random.uniform(*distribution.uniform, count)
    if distribution.values is not None and distribution.probabilities is not None:
        weights = np.array(distribution.probabilities)
        return random.choice(np.array(distribution.values, dtype=float), count, p=weights / weights.sum())
    mean, variance = distribution.moments()
    if 0 < variance < mean * (1 - mean):
        concentration = mean * (1 - mean) / variance - 1
        return random.beta(mean * concentration, (1 - mean) * concentration, count)
    return random.normal(mean, variance**0.5, count)
