"""The likelihood of a block of readings, at any ticks and from any sensors, with the state integrated out.

Within a block, y = Φ z₀ + e, and the covariance of e is linear in the unknown noises: V = V₀ + Σ θ_j V_j.
With P the inverse of V on the complement of Φ (restricted maximum likelihood), the score and the information
are ½ (yᵀ P V_j P y − tr P V_j) and ½ tr(P V_j P V_k). Like Deng and Hao's moving average, P y is free of the
state; unlike it, it needs no regular stream and uses the differences between sensors.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, reciprocal
from fusiond.estimation.system import System

SLOW_CORRELATION = 0.9  # of a sensor's wandering error, from one of its readings to the next


class Block(NamedTuple):
    ticks: Indices  # from the block's first, in order
    components: Indices  # which of the group's values each reading is
    values: Array
    variances: Array | None = None  # that the readings state for themselves


class Structure(NamedTuple):
    """How the parameters enter V. They are ordered: process noise, wander, sensor noise."""

    known: Array  # U with every unknown at zero
    process: Array  # (j, u, u): ∂U/∂θ
    wander: Mask  # (j, values): the values that share each variance of slowly wandering error
    cells: Indices  # (values, values): the sensor-noise parameter in each place of R, or −1


class Projection(NamedTuple):
    """What a block's pattern and the assumed parameters give, before any value is seen."""

    P: Array
    state: Array  # an orthonormal basis of Φ
    dense: Array  # V_j for process noise and wander
    pairs: tuple[Indices, Indices]  # the places in V of sensor noise
    owners: Array  # (sensor-noise parameters, pairs)
    expected: Array  # tr P V_j
    information: Array
    parameters: Array

    def whiten(self, values: Array) -> Array:
        """P y. Taking the state out first saves the digits that a large level would cost."""
        result: Array = self.P @ (values - self.state @ (values @ self.state))
        return result

    def sensor_errors(self, whitened: Array, wanders: int) -> Array:
        """The readings less the best estimate of the signal in them."""
        dense, (first, second) = len(self.dense), self.pairs
        white = np.bincount(first, self.parameters[dense:] @ self.owners * whitened[second], len(whitened))
        result: Array = white + self.parameters[dense - wanders : dense] @ (
            self.dense[dense - wanders :] @ whitened
        )
        return result

    def score(self, whitened: Array) -> Array:
        first, second = self.pairs
        squares = [self.dense @ whitened @ whitened, self.owners @ (whitened[first] * whitened[second])]
        return 0.5 * (np.concatenate(squares) - self.expected)


def project(system: System, structure: Structure, block: Block, parameters: Array) -> Projection | None:
    """None if the block has too few readings to say anything."""
    ticks, components = block.ticks, block.components
    powers = _powers(system.step[:, : system.size], int(ticks[-1]) + 1)
    seen = system.sense[:, : system.size] @ powers  # (tick, value, z)
    Phi = seen[ticks, components]
    vectors, singular, _ = np.linalg.svd(Phi * reciprocal(np.abs(Phi).max(axis=0)), full_matrices=False)
    state = vectors[:, singular > 1e-10]
    if len(ticks) < state.shape[1] + 2:
        return None

    driven = _covariances(system, np.concatenate([[structure.known], structure.process]), powers, seen, block)
    dense = np.concatenate([driven[1:], _wander(structure.wander, block)])
    cells = np.where(ticks[:, None] == ticks, structure.cells[components[:, None], components], -1)
    first, second = np.nonzero(cells >= 0)
    owners = (cells[first, second] == np.arange(len(parameters) - len(dense))[:, None]).astype(float)

    V = driven[0] + np.tensordot(parameters[: len(dense)], dense, 1)
    V[first, second] += parameters[len(dense) :] @ owners
    if block.variances is not None:
        V += np.diag(block.variances)
    # Adding the state's directions changes nothing on their complement, and makes V invertible.
    V += V.diagonal().mean() * state @ state.T
    inverse = np.linalg.inv(V)
    along = inverse @ state
    P = inverse - along @ np.linalg.solve(state.T @ along, along.T)

    products = P @ dense
    flat = products.reshape(len(dense), P.size)
    among_dense = flat @ products.mT.reshape(flat.shape).T
    mixed = (products[:, first] * P[second]).sum(axis=-1) @ owners.T
    crossed = P[first][:, second]
    information = 0.5 * np.block([[among_dense, mixed], [mixed.T, owners @ (crossed * crossed.T) @ owners.T]])
    expected = np.concatenate([products.trace(axis1=1, axis2=2), owners @ P[first, second]])
    return Projection(P, state, dense, (first, second), owners, expected, information, parameters.copy())


def _powers(F: Array, count: int) -> Array:
    powers = np.eye(len(F))[None]
    while len(powers) < count:
        powers = np.concatenate([powers, powers @ (powers[-1] @ F)])
    return powers[:count]


def _covariances(system: System, noises: Array, powers: Array, seen: Array, block: Block) -> Array:
    """The readings' covariance from z₀ = 0 for each of several U, (j, readings, readings)."""
    ticks, components = block.ticks, block.components
    F, B = system.step[:, : system.size], system.step[:, system.noises]
    H, D = system.sense[components, : system.size], system.sense[components, system.noises]
    terms = powers @ (B @ noises @ B.T)[:, None] @ powers.mT
    states = (np.cumsum(terms, axis=1) - terms)[:, ticks]  # Cov z at each reading's tick
    with_state = np.matvec(states, H)  # Cov(z, y)
    with_next = with_state @ F.T + D @ noises @ B.T  # Cov(z⁺, y)
    lags = ticks[:, None] - ticks
    later = np.einsum("abn,jbn->jab", seen[np.maximum(lags - 1, 0), components[:, None]], with_next) * (
        lags > 0
    )
    result: Array = later + later.mT + (with_state @ H.T + D @ noises @ D.T) * (lags == 0)
    return result


def _wander(members: Mask, block: Block) -> Array:
    ticks, components = block.ticks, block.components
    if not len(members):
        return np.zeros((0, len(ticks), len(ticks)))
    spacing = (ticks[-1] + 1) / np.bincount(components).max()
    decay = SLOW_CORRELATION ** (np.arange(ticks[-1] + 1) / spacing)
    own = decay[np.abs(ticks[:, None] - ticks)] * (components[:, None] == components)
    result: Array = own * members[:, components, None]
    return result
