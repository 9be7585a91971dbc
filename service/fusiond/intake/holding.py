"""A sensor that reports on change: while it is quiet, its last reading stands in for the missing ones."""

from collections import deque
from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimation.rounding import written_step
from fusiond.estimation.stored import Saved, pack, unpack

_CHANGES = 15  # whose median is the reporting step: heartbeats change by less, and leaps by more


class Held:
    """The truth lies within `step` of `values`, or the sensor would have spoken."""

    def __init__(self, width: int) -> None:
        self.values, self.step = np.full(width, np.nan), np.zeros(width)
        self._changes: list[deque[float]] = [deque(maxlen=_CHANGES) for _ in range(width)]

    def note(self, reading: Array) -> None:
        """Take a reading that is newer than the last."""
        for place, (value, changes) in enumerate(zip(reading.tolist(), self._changes, strict=True)):
            if value == value:
                if (change := abs(value - self.values[place])) > 0:
                    changes.append(change)
                self.values[place] = value
                self.step[place] = (
                    sorted(changes)[(len(changes) - 1) // 2] if changes else written_step(value)
                )

    def save(self) -> dict[str, Any]:
        return {"values": pack(self.values), "changes": [pack(list(changes)) for changes in self._changes]}

    def load(self, saved: Saved) -> None:
        for changes, data in zip(self._changes, saved["changes"], strict=True):
            changes.extend(np.abs(unpack(data)).tolist())
        self.note(unpack(saved["values"], self.values.shape, finite=False))
