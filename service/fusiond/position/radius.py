"""The circle, or sphere, that holds 95% of a position's error."""

import numpy as np

from fusiond.estimation.linalg import Array, diagonal, reciprocal

# The 95% point of χ²(k) / k, from k = 1 to 3 in steps of a quarter.
_DEGREES = np.linspace(1, 3, 9)
_POINTS = np.array([3.8415, 3.5458, 3.3201, 3.1414, 2.9957, 2.8743, 2.7712, 2.6824, 2.6049])


def radius(covariance: Array) -> Array:
    """The squared error is taken as the χ² with its mean and variance (Satterthwaite). That is exact for a
    round error and for one along a line, and within 2% between. `covariance` is (..., d, d)."""
    mean = diagonal(covariance).sum(axis=-1)
    degrees = mean**2 * reciprocal((covariance**2).sum(axis=(-2, -1)))
    result: Array = np.sqrt(mean * np.interp(degrees, _DEGREES, _POINTS))
    return result
