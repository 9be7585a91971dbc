"""What a set of sensors can see of the state.

The error in an unstable part that a sensor cannot see grows without bound. Its local estimator therefore
works on the quotient by that part, and estimates E x for a projector E.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, block_diagonal, diagonal, identity, reciprocal
from fusiond.estimation.system import System

_TOLERANCE = 1e-9


class Scales(NamedTuple):
    """Natural variances, which change with the units as the states do."""

    core: Array  # how far the noise moves d in a few ticks
    vague: Array  # that, or how well a few ticks of readings fix d, whichever is larger
    target: Array  # `core`, for x


class Sight(NamedTuple):
    keep: Array  # the local state is keep z
    restore: Array  # a right inverse of keep
    projector: Array  # E

    @property
    def states(self) -> Mask:
        """The states that can be estimated one by one."""
        result: Mask = np.abs(diagonal(self.projector) - 1) < _TOLERANCE
        return result


def natural_scales(system: System) -> Scales:
    nd = system.core
    A, H, D = system.step[:nd, :nd], system.sense[:, :nd], system.sense[:, system.noises]
    noise = reach = system.core_noise
    for _ in range(nd - 1):
        reach = A @ reach @ A.T + noise
    precision = reciprocal(diagonal(H @ reach @ H.T + D @ system.noise @ D.T))
    information = np.zeros(nd)
    for _ in range(nd):
        information += precision @ H**2
        H = H @ A
    moved, seen = diagonal(reach), reciprocal(information)
    core = np.where(moved > 0, moved, np.where(seen > 0, seen, 1.0))
    # Past this ratio, the sensors' view of a state is only rounding error.
    vague = np.maximum(core, np.where(seen < 1e18 * core, seen, 0.0))
    G = system.target[:, system.noises]
    target = system.dynamics.state[:, :nd] ** 2 @ core + diagonal(G @ system.noise @ G.T)
    return Scales(core, vague, np.where(target > 0, target, 1.0))


def sight(system: System, sensors: Sequence[int], scales: Scales | None) -> Sight:
    """What these sensors see together. Without `scales` nothing is left out but the other sensors' ξ."""
    nd, nx = system.core, len(system.target)
    base = system.size - system.copies * nx
    own = _own_states(system, sensors)
    keep = np.eye(base)[own]
    restore, copy, uncopy = keep.T, np.eye(nx), np.eye(nx)
    hidden = np.zeros(0)
    if scales is not None:
        spans = system.plant.spans
        unit = np.tile(np.sqrt(scales.core), len(own) // nd)
        H = np.vstack([system.sense[spans[i]][:, own] for i in sensors])
        hidden = _undetectable(system.step[np.ix_(own, own)] * unit / unit[:, None], H * unit)
        if hidden.size:
            visible = _complement(hidden)
            keep, restore = (visible.T / unit) @ keep, restore @ (visible * unit[:, None])
            x_unit = np.sqrt(scales.target)
            T = system.dynamics.state[:, :nd] * unit[:nd] / x_unit[:, None]
            visible = _complement(_span(T @ hidden[:nd]))
            copy, uncopy = visible.T / x_unit, visible * x_unit[:, None]
    if len(keep) == base and not hidden.size:
        return _everything(system.size, nx)
    return Sight(
        block_diagonal([keep, *[copy] * system.copies]),
        block_diagonal([restore, *[uncopy] * system.copies]),
        uncopy @ copy,
    )


@cache
def _everything(size: int, states: int) -> Sight:
    return Sight(identity(size), identity(size), identity(states))


def _own_states(system: System, sensors: Sequence[int]) -> Indices:
    """d, and the ξ of these sensors."""
    owners = [i for i, sensor in enumerate(system.plant.sensors) if sensor.multiplicative is not None]
    blocks = [0, *(1 + place for place, owner in enumerate(owners) if owner in sensors)]
    return np.concatenate([np.arange(system.core) + block * system.core for block in blocks])


def _undetectable(F: Array, H: Array) -> Array:
    """An orthonormal basis of the subspace that H never sees and F does not shrink."""
    observed = _span(H.T * reciprocal(np.linalg.norm(H, axis=1)))
    while 0 < observed.shape[1] < len(F):
        wider = _span(np.hstack([observed, F.T @ observed / max(1.0, float(np.abs(F).max()))]))
        if wider.shape[1] == observed.shape[1]:
            break
        observed = wider
    if observed.shape[1] == len(F):
        return np.zeros((len(F), 0))
    unseen = _complement(observed)
    restricted = unseen.T @ F @ unseen
    values = np.linalg.eigvals(restricted)
    unstable = values[np.abs(values) > 1 - _TOLERANCE]
    if not unstable.size:
        return unseen[:, :0]

    def lasts(real: float, imaginary: float) -> bool:
        # Rounding scatters a repeated eigenvalue around its place, to both sides of the unit circle.
        return bool(np.abs(unstable - complex(real, imaginary)).min() < 1e-4)

    if all(lasts(value.real, value.imag) for value in values):
        return unseen
    from scipy.linalg import schur  # slow to import, and few models come this far

    _, vectors, count = schur(restricted, sort=lasts)
    result: Array = unseen @ vectors[:, :count]
    return result


def _span(columns: Array) -> Array:
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > _TOLERANCE]


def _complement(basis: Array) -> Array:
    """An orthonormal basis of what is orthogonal to `basis`: the states' own axes wherever possible."""
    rest = np.eye(len(basis)) - basis @ basis.T
    found = np.zeros((len(basis), len(basis) - basis.shape[1]))
    for column in range(found.shape[1]):
        vector = rest[:, np.argmax(diagonal(rest))].copy()
        vector[np.abs(vector) < 1e-13] = 0.0
        found[:, column] = vector / np.linalg.norm(vector)
        rest = rest - np.outer(found[:, column], found[:, column])
    return found
