"""A location as it is published: in degrees, and in metres from where the group was first seen."""

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, block_diagonal, symmetrise
from fusiond.estimation.stored import pack, unpack
from fusiond.position import earth
from fusiond.position.tick import Outcome


class Places:
    def __init__(self, groups: int) -> None:
        self._homes = np.full((groups, 2), np.nan)

    def locate(self, rows: Indices, outcome: Outcome, sound: Mask) -> tuple[Array, Array, list[list[float]]]:
        """x, P and the degrees. The velocity and P are by the east and north of the place itself."""
        there = earth.carried(outcome.frame, outcome.x[:, :2])
        degrees = earth.to_degrees(there[:, 2])
        first = sound & np.isnan(self._homes[rows, 0])
        self._homes[rows[first]] = degrees[first]
        turn = block_diagonal([earth.frame_at(degrees)[:, :2] @ there[:, :2].mT] * 2)
        x = np.matvec(turn, outcome.x)
        x[:, :2] = earth.to_plane(earth.frame_at(self._homes[rows]), there[:, 2])
        return x, symmetrise(turn @ outcome.P @ turn.mT), degrees.tolist()

    def forget(self, row: int) -> None:
        self._homes[row] = np.nan

    def save(self, row: int) -> bytes | None:
        return None if np.isnan(self._homes[row, 0]) else pack(self._homes[row])

    def load(self, row: int, saved: bytes | None) -> None:
        if saved is not None:
            self._homes[row] = unpack(saved, (2,))
