"""Linear algebra for covariances that may be singular and whose variances may differ by any factor."""

from collections.abc import Sequence
from functools import cache
from math import ceil

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Rows = slice | Indices  # some groups of a batch; a slice copies nothing

Z95 = 1.96  # deviations in half of a normal 95% interval

# On a unit diagonal, an eigenvalue below this is rounding error.
RANK_TOLERANCE = 1e-12
_SAFE_INVERSE = 1e10
_MANY, _SMALL = 48, 16  # so many matrices, of at most this size, are quicker to invert together
# numpy takes as long to convert a Python number as to compute with a small array.
_LEAST, _HALF, _INFINITY = np.array(1e-300), np.array(0.5), np.array(np.inf)


@cache
def identity(size: int) -> Array:
    """A shared, read-only identity."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def pieces(count: int, most: int) -> list[slice]:
    """A batch in the fewest even pieces of at most `most` groups."""
    size = ceil(count / ceil(count / most)) if count else 1
    return [slice(at, at + size) for at in range(0, count, size)]


def symmetrise(matrix: Array) -> Array:
    result: Array = np.add(matrix, matrix.mT, order="C")
    result *= _HALF
    return result


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Blocks of any shapes along a diagonal. Leading axes are those of the first."""
    height, width = sum(b.shape[-2] for b in blocks), sum(b.shape[-1] for b in blocks)
    result = np.zeros((*blocks[0].shape[:-2], height, width))
    row = column = 0
    for block in blocks:
        result[..., row : row + block.shape[-2], column : column + block.shape[-1]] = block
        row, column = row + block.shape[-2], column + block.shape[-1]
    return result


def reciprocal(values: Array) -> Array:
    """1 / values where they are positive, else 0."""
    result: Array = np.reciprocal(np.where(values > _LEAST, values, _INFINITY))
    return result


def invert(covariance: Array) -> Array:
    """A generalised inverse of positive semi-definite matrices, (..., n, n). Zero rows stay zero.

    Rank is judged on a unit diagonal, so units do not matter, and nothing is added to the matrix.
    """
    size = covariance.shape[-1]
    if size == 1:
        return reciprocal(covariance)
    scale = outer(np.sqrt(reciprocal(diagonal(covariance))))
    unit = np.multiply(covariance, scale, order="C").reshape(-1, size, size)
    unit.reshape(-1, size * size)[:, :: size + 1] = 1.0
    try:
        inverse = _swept(unit) if len(unit) >= _MANY and size <= _SMALL else np.linalg.inv(unit)
    except np.linalg.LinAlgError:
        inverse = _truncated_inverse(unit)
    else:
        if not np.vdot(inverse, inverse) < _SAFE_INVERSE**2:
            singular = ~(np.abs(inverse).max(axis=(1, 2)) < _SAFE_INVERSE)
            inverse[singular] = _truncated_inverse(unit[singular])
    result: Array = inverse.reshape(covariance.shape) * scale
    return result


def _swept(matrices: Array) -> Array:
    """Inverses by the sweep operator, which needs no pivoting here. That of a singular matrix is huge or NaN.

    LAPACK takes the matrices one by one. With the batch as the last axis, each step here is one long loop.
    """
    swept = matrices.transpose(1, 2, 0).copy()
    update = np.empty_like(swept)
    with np.errstate(all="ignore"):
        for k, row in enumerate(swept):
            pivot = 1.0 / row[k]
            ratios = row * pivot
            swept -= np.multiply(row[:, None], ratios, out=update)
            swept[k] = swept[:, k] = ratios
            swept[k, k] = -pivot
    result: Array = np.negative(swept.transpose(2, 0, 1), order="C")
    return result


def _truncated_inverse(unit: Array) -> Array:
    # One group that has overflowed must not make the solver fail for its whole batch.
    values, vectors = np.linalg.eigh(np.nan_to_num(unit, nan=0.0, posinf=0.0, neginf=0.0))
    kept = reciprocal(np.where(values > RANK_TOLERANCE, values, 0.0))
    result: Array = (vectors * kept[:, None, :]) @ vectors.mT
    return result


def is_covariance(matrix: Array) -> bool:
    """Whether a square matrix is symmetric and positive semi-definite, whatever its units."""
    variances = diagonal(matrix)
    if not np.isfinite(matrix).all() or (variances < 0).any() or matrix[variances == 0].any():
        return False
    unit = matrix * outer(np.sqrt(reciprocal(variances)))
    return bool(np.abs(unit - unit.T).max() < 1e-9 and np.linalg.eigvalsh(unit)[0] > -1e-9)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def propagate(transition: Array, noise: Array, drive: Array, ticks: int) -> tuple[Array, Array, Array]:
    """The transition, noise covariance and drive of `ticks` steps of z⁺ = F z + drive + noise, by
    doubling."""
    F, N, d = np.eye(len(transition)), np.zeros_like(noise), np.zeros_like(drive)
    while ticks:
        if ticks & 1:
            F, N, d = transition @ F, transition @ N @ transition.T + noise, transition @ d + drive
        ticks >>= 1
        if ticks:
            noise, drive = transition @ noise @ transition.T + noise, transition @ drive + drive
            transition = transition @ transition
    return F, symmetrise(N), d


def lyapunov(transition: Array, noise: Array) -> Array:
    """X = F X Fᵀ + N for a stable F. Doubling only adds covariances, so X is one too."""
    total = noise
    for _ in range(64):
        term = transition @ total @ transition.T
        total = total + term
        if (diagonal(term) <= 1e-18 * diagonal(total)).all():
            break
        transition = transition @ transition
    return symmetrise(total)
