"""Statistics along each row of a table that has NaN for what is missing."""

import numpy as np

from fusiond.estimation.linalg import Array


def count(values: Array) -> Array:
    result: Array = (values == values).sum(axis=1, dtype=float)
    return result


def mean(values: Array) -> Array:
    """0 for an empty row."""
    there = values == values
    result: Array = np.where(there, values, 0.0).sum(axis=1) / np.maximum(there.sum(axis=1), 1)
    return result


def quantile(values: Array, share: float) -> Array:
    """NaN for an empty row."""
    places = (share * np.maximum(count(values) - 1, 0) + 0.5).astype(int)
    result: Array = np.sort(values, axis=1)[np.arange(len(values)), places]
    return result


def median(values: Array) -> Array:
    """NaN for an empty row."""
    ranked, rows, last = np.sort(values, axis=1), np.arange(len(values)), count(values).astype(int) - 1
    result: Array = (ranked[rows, last // 2] + ranked[rows, (last + 1) // 2]) / 2
    return result
