"""How often readings repeat, and how coarsely they are rounded, for many groups at once."""

from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, Rows
from fusiond.estimation.rounding import written_step
from fusiond.estimation.stored import Saved, carry_over, pack, unpack

_MEMORY = 200  # readings
_LONG_RUN = 16  # repeats, past which a run teaches nothing
_SAVED = "last", "run", "resolution", "steps", "unit_steps", "mean_run", "usual_run", "count"


class Repeats:
    """Every array is (groups, values)."""

    def __init__(self, groups: int, values: int) -> None:
        shape = groups, values
        self.last = np.full(shape, np.nan)
        self.run = np.zeros(shape)  # how many times in a row the last value has been repeated
        self.resolution = np.full(shape, np.inf)  # the smallest change seen
        self.steps = np.zeros(shape)  # how many changes there have been
        self.unit_steps = np.zeros(shape)  # and how many of them were that small
        self.mean_run = np.zeros(shape)  # the mean of `run` over recent readings
        self.usual_run = np.zeros(shape)  # `mean_run` when the present run began
        self.count = np.zeros(shape)

    def reset(self, row: int) -> None:
        fresh = Repeats(1, self.last.shape[1])
        for name in _SAVED:
            getattr(self, name)[row] = getattr(fresh, name)[0]

    def update(self, rows: Rows, readings: Array) -> Array:
        """Take in (ticks, groups, values), NaN for none. Returns `run` at each of the ticks."""
        there = readings == readings
        counts = there.cumsum(axis=0)
        padded = np.concatenate([self.last[None, rows], readings])
        if np.count_nonzero(there) < there.size:
            newest = np.maximum.accumulate(there * np.arange(1, len(padded))[:, None, None], axis=0)
            padded[1:] = np.take_along_axis(padded, newest, axis=0)
        steps = np.abs(readings - padded[:-1])
        changed = there & (steps != 0)
        runs: Array = counts - np.maximum.accumulate(np.where(changed, counts, -self.run[rows]), axis=0)

        self.last[rows], self.run[rows] = padded[-1], runs[-1]
        # Arithmetic on a device leaves differences in the last bits, which are not its resolution.
        real = np.where(steps > 1e-13 * np.abs(readings), steps, np.inf)
        before = self.resolution[rows]
        finest = np.minimum(before, real.min(axis=0))
        moves = real < np.inf
        units = (moves & (real < 1.001 * finest)).sum(axis=0)
        self.unit_steps[rows] = self.unit_steps[rows] * (before < 1.001 * finest) + units
        self.steps[rows] += moves.sum(axis=0)
        self.resolution[rows] = finest
        usual = self.mean_run[rows]
        self.usual_run[rows] = np.where(runs[-1] < counts[-1], usual, self.usual_run[rows])
        self.count[rows] += counts[-1]
        excess = (np.minimum(runs, 2 * _LONG_RUN) * there).sum(axis=0) - usual * counts[-1]
        self.mean_run[rows] = usual + excess / np.minimum(np.maximum(self.count[rows], 1), _MEMORY)
        return runs

    def idle(self, rows: Rows, runs: Array) -> Mask:
        """The readings that teach nothing new: far into a run, or repeats of a finely resolved value, which
        come from a cache and not from rounding."""
        rounded = self.unit_steps[rows] >= np.maximum(3, 0.1 * self.steps[rows])
        cached = (self.mean_run[rows] > 0.5) & ~rounded
        result: Mask = runs > np.where(cached, 0, _LONG_RUN)
        return result

    def excuse(self, row: int, values: slice) -> None:
        """The present run is a fault, and says nothing of the sensor's habits."""
        self.mean_run[row, values] = self.usual_run[row, values]

    def step(self, row: int) -> Array:
        """Each value's rounding step; 0 where there has been no reading."""
        steps: Array = self.resolution[row].copy()
        for index in np.flatnonzero(np.isinf(steps)):
            last = float(self.last[row, index])
            steps[index] = written_step(last) if last == last else 0.0
        return steps

    def save(self, row: int) -> dict[str, Any]:
        return {name: pack(getattr(self, name)[row]) for name in _SAVED}

    def load(self, row: int, saved: Saved, values: Indices) -> None:
        """`values` says where each was among the saved ones, or is −1."""
        for name in _SAVED:
            array, finite = getattr(self, name), name not in ("last", "resolution")
            array[row] = carry_over(unpack(saved[name], finite=finite), values, array[row])
