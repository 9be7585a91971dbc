"""Statistics along each row of a table that has NaN for what is missing."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def count(values: Array) -> Array:
    result: Array = (values == values).sum(axis=1, dtype=float)
    return result


def mean(values: Array) -> Array:
    """0 for an empty row."""
    there = values == values
    result: Array = values.sum(axis=1, where=there) / np.maximum(there.sum(axis=1), 1)
    return result


def quantile(values: Array, share: float) -> Array:
    """NaN for an empty row."""
    places = (share * np.maximum(count(values) - 1, 0) + 0.5).astype(int)
    result: Array = np.sort(values, axis=1)[np.arange(len(values)), places]
    return result
