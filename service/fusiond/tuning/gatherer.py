"""Cuts a group's settled readings into blocks to be fitted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, spectral_radius
from fusiond.estimation.system import System
from fusiond.tuning.blocks import Block

_BLOCK = 96  # values
_LONE = 64  # ticks since the last step


class Stretch(NamedTuple):
    """Consecutive settled ticks of one group."""

    first: int
    readings: Array  # (ticks, values); NaN where there was none, or the guard refused it
    idle: Mask  # readings that only repeat a value yet again
    variances: Array | None  # that the readings state for themselves
    controls: Array | None
    jumps: list[int]  # ticks at which the guard let the state jump
    steps: Array  # each value's rounding step
    repeats: Array  # how many times each value is usually repeated
    moment: Array | None  # X, if `needs_moment`


class Gatherer:
    def __init__(self, system: System, parameters: int) -> None:
        self._system = system
        self._ticks: list[int] = []
        self._rows: list[Array] = []
        self._variances: list[Array] = []
        self._held = 0  # values in the open block
        self._driven = np.zeros(system.size)  # the control input's part of the state, since the block began
        self._last_jump = -(2**62)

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
        # A lone step says nothing of the process noise, so no block spans it. Frequent steps do.
        breaks = set()
        for tick in stretch.jumps:
            if tick - self._last_jump > _LONE:
                breaks.add(tick)
            self._last_jump = tick
        overlaps = self._ticks and stretch.first <= self._ticks[-1]
        if not follows and (stretch.controls is not None or overlaps):
            breaks.add(stretch.first)

        counts = (stretch.readings == stretch.readings).sum(axis=1)
        for place, count in enumerate(counts.tolist()):
            tick, row = stretch.first + place, stretch.readings[place]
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
