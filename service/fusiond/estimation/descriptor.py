"""Reduces a descriptor system to an ordinary one (Gao, Li and Deng).

The SVD of M splits the equations into dynamic and algebraic ones. Solving the algebraic block leaves

    d⁺ = A d + Γ w + B c        x = T d + G w + J c

so that x depends on the process noise of its own tick.
"""

from typing import NamedTuple

import numpy as np

from fusiond.errors import ConfigError
from fusiond.estimation.linalg import Array, reciprocal
from fusiond.estimation.plant import Plant


class Dynamics(NamedTuple):
    step: Array  # [A Γ B]
    state: Array  # [T G J]
    project: Array  # d = project x
    perturbation: Array | None
    axes: Array  # the SVD's coordinates, in which diagonal weights are taken


def reduce(plant: Plant) -> Dynamics:
    size = len(plant.transition)
    right = np.hstack([plant.transition, plant.noise_input, plant.control])
    M, perturbation = plant.descriptor, plant.perturbation
    rank = size if M is None else _rank(M)
    if rank == size:
        if M is not None:
            right = np.linalg.solve(M, right).astype(float)
            perturbation = None if perturbation is None else np.linalg.solve(M, perturbation).astype(float)
        return Dynamics(right, np.eye(size, right.shape[1]), np.eye(size), perturbation, np.eye(size))

    assert M is not None
    _refuse_what_is_outside_the_theory(plant, rank)
    U, values, V = _decompose(M)
    right = U.T @ right
    magnitude = np.abs(U.T) @ np.abs(plant.transition) @ np.abs(V)
    A = right[:, :size] @ V
    A[np.abs(A) < 1e-13 * magnitude] = 0.0  # what cancelled is zero, whatever rounding left of it
    if _rank(A[rank:, rank:]) < size - rank:
        raise ConfigError(
            ("model", "descriptor"),
            "has a singular algebraic block: the equations without a next state do not determine the rest "
            "of the state (the system has impulses or no unique solution). Reduce its index first",
        )
    known = np.hstack([A[:, :rank], right[:, size:]])
    algebraic = -np.linalg.solve(A[rank:, rank:], known[rank:])
    step = (known[:rank] + A[:rank, rank:] @ algebraic) / values[:rank, None]
    state = V[:, :rank] @ np.eye(rank, known.shape[1]) + V[:, rank:] @ algebraic
    return Dynamics(step, state, V[:, :rank].T, None, V)


def _refuse_what_is_outside_the_theory(plant: Plant, rank: int) -> None:
    if rank == 0:
        raise ConfigError(("model", "descriptor"), "is zero, which leaves no dynamic equation")
    outside = "cannot go with a singular model.descriptor: that is outside the theory"
    if plant.perturbation is not None:
        raise ConfigError(("model", "perturbation"), outside)
    for sensor in plant.sensors:
        if sensor.multiplicative is not None:
            raise ConfigError(("sensors", sensor.name, "multiplicative"), outside)


def _decompose(M: Array) -> tuple[Array, Array, Array]:
    """M = U diag(values) Vᵀ. A diagonal M keeps its own axes, which an SVD is free to mix."""
    entries = np.diag(M)
    if np.count_nonzero(M) == np.count_nonzero(entries):
        order = np.argsort(entries == 0, kind="stable")
        axes = np.eye(len(M))[:, order]
        return axes, entries[order], axes
    U, values, Vt = np.linalg.svd(M)
    return U, values, Vt.T


def _rank(matrix: Array) -> int:
    """The rank, whatever the units of the equations and the states."""
    for _ in range(8):
        matrix = matrix * np.sqrt(reciprocal(np.abs(matrix).max(axis=1)))[:, None]
        matrix = matrix * np.sqrt(reciprocal(np.abs(matrix).max(axis=0)))
    return int(np.linalg.matrix_rank(matrix, rtol=1e-12))
