"""Arrays in a checkpoint: little-endian doubles, row by row. Whoever owns an array saves and loads it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusiond.estimation.linalg import Array, Indices

Saved = Mapping[str, Any]  # plain data that nobody has checked


def pack(array: ArrayLike) -> bytes:
    return np.asarray(array, "<f8").tobytes()


def unpack(data: bytes, shape: tuple[int, ...] = (-1,), finite: bool = True) -> Array:
    array = np.frombuffer(data, "<f8").reshape(shape).astype(float)
    if finite and not (np.abs(array) < 1e250).all():
        raise ValueError("a number is not finite")
    return array


def carry_over(saved: Array, places: Indices, fresh: ArrayLike, axes: int = 1) -> Array:
    """`saved`, with its last axes in the present order. `places` says where each item was, or is −1 for a new
    one, which gets `fresh`."""
    kept = places >= 0
    if not kept.any():
        saved = np.zeros(saved.shape[:-axes] + (1,) * axes)
    at = np.maximum(places, 0)
    if axes == 1:
        return np.where(kept, saved[..., at], fresh)
    return np.where(kept[:, None] & kept, saved[..., at[:, None], at], fresh)
