"""The likelihood of a block of readings, at any ticks and from any sensors, with the state integrated out.

Within a block, y = Φ z₀ + e, and the covariance of e is linear in the unknown noises: V = V₀ + Σ θ_j V_j.
With P the inverse of V on the complement of Φ (restricted maximum likelihood), the score and the information
are ½ (yᵀ P V_j P y − tr P V_j) and ½ tr(P V_j P V_k). Like Deng and Hao's moving average, P y is free of the
state; unlike it, it needs no regular stream and uses the differences between sensors.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, reciprocal, spectral_radius
from fusiond.estimation.stored import pack, unpack
from fusiond.estimation.system import System

_BLOCK = 96  # values: the cost grows with the cube
_FREQUENT, _RECENT = 2, 64  # steps in so many ticks, after which more are process noise
_BRIEF = 8  # ticks after a rare step that teach nothing, since they may be junk


class Block(NamedTuple):
    ticks: Indices  # from the block's first, in order
    components: Indices  # which of the group's values each reading is
    values: Array
    variances: Array | None = None  # that the readings state for themselves


class Structure(NamedTuple):
    """How the parameters enter V. They are ordered: process noise, then sensor noise."""

    known: Array  # U with every unknown at zero
    process: Array  # (j, u, u): ∂U/∂θ
    cells: Indices  # (values, values): the sensor-noise parameter in each place of R, or −1


class Projection(NamedTuple):
    """What a block's pattern and the assumed parameters give, before any value is seen."""

    P: Array
    state: Array  # an orthonormal basis of Φ
    dense: Array  # V_j for process noise
    pairs: tuple[Indices, Indices]  # the places in V of sensor noise
    owners: Array  # (sensor-noise parameters, pairs)
    expected: Array  # tr P V_j
    information: Array

    def whiten(self, values: Array) -> Array:
        """P y. Taking the state out first saves the digits that a large level would cost."""
        result: Array = self.P @ (values - self.state @ (values @ self.state))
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
    dense = driven[1:]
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
    return Projection(P, state, dense, (first, second), owners, expected, information)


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


class Stretch(NamedTuple):
    """Consecutive settled ticks of one group."""

    first: int
    readings: Array  # (ticks, values); NaN where there was none, or the guard refused it
    idle: Mask  # readings that only repeat a value yet again
    variances: Array | None  # that the readings state for themselves
    controls: Array | None
    jumps: list[int]  # the ticks of leaps
    steps: Array  # each value's rounding step
    repeats: Array  # how many times each value is usually repeated
    moment: Array | None  # X, if `needs_moment`


class BlockCutter:
    """Cuts a group's settled readings into blocks to be fitted."""

    def __init__(self, system: System, parameters: int) -> None:
        self._system = system
        self._ticks: list[int] = []
        self._rows: list[Array] = []
        self._variances: list[Array] = []
        self._held = 0  # values in the open block
        self._driven = np.zeros(system.size)  # the control input's part of the state, since the block began
        self._jumps: list[int] = []  # the ticks of the newest leaps

        # Lengths in ticks. A rate takes a while to show; a long span costs memory, and on an unstable plant
        # digits.
        ny = len(system.sense)
        self._shortest = min(2 * system.size + 4, max(system.size + 2, 400 // ny))
        self._usual = max(self._shortest, min(12 * system.core, 160 // ny))
        growth = spectral_radius(system.step[:, : system.size])
        longest = min(4096, 200_000 // (system.size**2 * (1 + parameters)))
        if growth >= 1.002:
            longest = min(longest, int(8 / np.log(growth)))
        self._longest = max(self._shortest, longest)

    @property
    def has_enough(self) -> bool:
        """Whether the open block could be fitted as it is."""
        return len(self._ticks) >= self._shortest

    def add(self, stretch: Stretch, follows: bool, scale: Array) -> Iterator[Block]:
        """The blocks that this stretch completes. `follows`: it begins where the last one ended."""
        breaks, overlaps = set[int](), self._ticks and stretch.first <= self._ticks[-1]
        if not follows and (stretch.controls is not None or overlaps):
            breaks.add(stretch.first)

        counts = (stretch.readings == stretch.readings).sum(axis=1)
        for place, count in enumerate(counts.tolist()):
            tick, row = stretch.first + place, stretch.readings[place]
            if tick in stretch.jumps and not (self._jumps and 0 <= tick - self._jumps[-1] < _BRIEF):
                self._jumps = [past for past in self._jumps[-_FREQUENT:] if 0 <= tick - past <= _RECENT] + [
                    tick
                ]
            # A rare step says nothing of the process noise, so no block spans it. Frequent ones do.
            if 0 < len(self._jumps) <= _FREQUENT and 0 <= tick - self._jumps[-1] < _BRIEF:
                breaks.add(tick)
                count = 0
            if self._ticks and (tick in breaks or tick - self._ticks[0] > self._longest):
                yield self.close()
            if stretch.controls is not None:
                row = row - self._drive(stretch.controls[place]) * scale
            if count:
                self._ticks.append(tick)
                self._rows.append(row)
                self._held += count
                if stretch.variances is not None:
                    self._variances.append(stretch.variances[place])
                if self._held >= _BLOCK and len(self._ticks) >= self._usual:
                    yield self.close()

    def save(self) -> list[Any]:
        return [self._ticks[:], pack(self._rows), pack(self._variances), pack(self._driven), self._jumps[:]]

    def load(self, saved: Sequence[Any]) -> None:
        ticks, rows, variances, driven, jumps = saved
        self._ticks, self._jumps, width = (
            [int(t) for t in ticks],
            [int(t) for t in jumps],
            len(self._system.sense),
        )
        table = unpack(rows, (len(ticks), width), finite=False)
        if (np.abs(table) > 1e100).any() or (
            ticks and not 0 <= np.ptp(ticks) == ticks[-1] - ticks[0] <= self._longest
        ):
            raise ValueError("a block is out of range")
        self._rows, self._held = list(table), int(np.count_nonzero(table == table))
        self._variances = list(np.abs(unpack(variances, (len(ticks), width)))) if variances else []
        self._driven = unpack(driven, self._driven.shape)

    def close(self) -> Block:
        ticks, table = np.array(self._ticks), np.array(self._rows)
        places, components = np.nonzero(table == table)
        variances = np.array(self._variances)[places, components] if self._variances else None
        self._ticks, self._rows, self._variances, self._held = [], [], [], 0
        return Block(ticks[places] - ticks[0], components, table[places, components], variances)

    def _drive(self, control: Array) -> Array:
        """The control input's part of this tick's readings."""
        system, controls = self._system, slice(self._system.noises.stop, None)
        state = self._driven if self._ticks else np.zeros(system.size)
        self._driven = system.step[:, : system.size] @ state + system.step[:, controls] @ control
        return system.sense[:, : system.size] @ state + system.sense[:, controls] @ control
