"""What does a reading say on the group's scale? Knows nothing of the other sensors."""

from collections.abc import Sequence

import numpy as np

from fusiond.estimation.linalg import Array, Rows


class Calibration:
    """reading = gain · y + offset, as stated and then as learned. Arrays are (groups, values)."""

    def __init__(self, stated: Sequence[tuple[Array, Array]]) -> None:
        """Each group's offsets and gains, as its configuration has them."""
        self._stated_offset, self._stated_gain = np.array(stated).transpose(1, 0, 2)
        self.offset, self.gain = self._stated_offset.copy(), self._stated_gain.copy()
        self.error = np.zeros(self.offset.shape)  # the variance of what a sensor's `calibration` leaves
        self._changes = bool(self.offset.any() or (self.gain != 1).any())

    def reset(self, row: int, stated: tuple[Array, Array]) -> None:
        self._stated_offset[row], self._stated_gain[row] = stated
        self.offset[row], self.gain[row], self.error[row] = *stated, 0.0
        self._changes |= bool(stated[0].any() or (stated[1] != 1).any())

    def correct(self, rows: Rows | int, values: Array) -> Array:
        if not self._changes:
            return values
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
