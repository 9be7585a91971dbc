"""What does a reading say on the group's scale? Knows nothing of the other sensors."""

from collections.abc import Sequence

import numpy as np

from fusiond.estimation.linalg import Array, Rows
from fusiond.intake.window import Readings


class Calibration:
    """reading = gain · y + offset. Arrays are (groups, values)."""

    def __init__(self, stated: Sequence[tuple[Array, Array]]) -> None:
        """Each group's offsets and gains, as its configuration has them."""
        self._stated_offset, self._stated_gain = np.array(stated).transpose(1, 0, 2)
        self.offset, self.gain = self._stated_offset.copy(), self._stated_gain.copy()
        self._changes = bool(self.offset.any() or (self.gain != 1).any())

    def apply(self, readings: Readings) -> Readings:
        if not self._changes:
            return readings
        rows, tick, values, stated, control = readings
        return Readings(rows, tick, self.correct(rows, values), stated, control)

    def correct(self, rows: Rows | int, values: Array) -> Array:
        result: Array = (values - self.offset[rows]) / self.gain[rows]
        return result

    def as_stated(self, row: int, values: Array) -> Array:
        """Corrected by the stated part alone: what is learned comes on top of that."""
        result: Array = (values - self._stated_offset[row]) / self._stated_gain[row]
        return result

    def composed(self, row: int, offset: Array, gain: Array) -> tuple[Array, Array]:
        """The whole offsets and gains, given the learned part."""
        return self._stated_offset[row] + self._stated_gain[row] * offset, self._stated_gain[row] * gain

    def set(self, row: int, offset: Array, gain: Array) -> None:
        self.offset[row], self.gain[row], self._changes = offset, gain, True
