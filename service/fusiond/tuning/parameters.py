"""Names for the entries of a plant that can be learned, and reading and writing them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from fusiond.errors import ConfigError, Key
from fusiond.estimation.linalg import Array, diagonal, outer, reciprocal
from fusiond.estimation.plant import Plant


class Entry(NamedTuple):
    """One number. For `fading`, row 0 is the mean and row 1 the variance."""

    kind: Literal["process_noise", "noise", "transition", "fading"]
    sensor: int
    row: int
    column: int = 0

    @property
    def is_variance(self) -> bool:
        return self.kind in ("process_noise", "noise") and self.row == self.column

    def key(self, plant: Plant) -> Key:
        if self.kind in ("process_noise", "transition"):
            return "model", self.kind
        return "sensors", plant.sensors[self.sensor].name, self.kind


@dataclass(frozen=True, slots=True)
class Unknowns:
    entries: tuple[Entry, ...]
    offsets: tuple[bool, ...]  # by sensor
    scales: tuple[bool, ...]
    references: tuple[bool, ...]

    def __bool__(self) -> bool:
        return bool(self.entries) or any(self.offsets) or any(self.scales)

    @property
    def needs_moments(self) -> bool:
        """Whether any unknown is something other than a noise covariance."""
        return any(entry.kind in ("transition", "fading") for entry in self.entries)


def read(plant: Plant, entries: Sequence[Entry]) -> Array:
    def value(entry: Entry) -> float:
        if entry.kind == "fading":
            return plant.sensors[entry.sensor].fading[entry.row]
        owner = plant.sensors[entry.sensor] if entry.kind == "noise" else plant
        return float(getattr(owner, entry.kind)[entry.row, entry.column])

    return np.array([value(entry) for entry in entries])


def write(plant: Plant, entries: Sequence[Entry], values: Array) -> Plant:
    """The plant with these values. Covariances stay symmetric."""
    A, Q = plant.transition.copy(), plant.process_noise.copy()
    noises = [sensor.noise.copy() for sensor in plant.sensors]
    fadings = [list(sensor.fading) for sensor in plant.sensors]
    for (kind, sensor, row, column), value in zip(entries, values.tolist(), strict=True):
        if kind == "transition":
            A[row, column] = value
        elif kind == "fading":
            fadings[sensor][row] = value
        else:
            matrix = noises[sensor] if kind == "noise" else Q
            matrix[row, column] = matrix[column, row] = value
    sensors = tuple(
        replace(sensor, noise=noise, fading=(fading[0], fading[1]))
        for sensor, noise, fading in zip(plant.sensors, noises, fadings, strict=True)
    )
    return replace(plant, transition=A, process_noise=Q, sensors=sensors)


class Covariances:
    """Where the learned covariance matrices lie in a vector of entries."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        place = {entry: index for index, entry in enumerate(entries)}
        self.variances = np.array([entry.is_variance for entry in entries], bool)
        # For each entry, the variances of its row and of its column; itself where there are none.
        ends = [
            [
                place[Entry(kind, sensor, side, side)] if kind.endswith("noise") else index
                for side in (row, column)
            ]
            for index, (kind, sensor, row, column) in enumerate(entries)
        ]
        self._first, self._second = np.array(ends, np.intp).reshape(-1, 2).T
        self._matrices = []
        for owner in {
            entry[:2] for entry in entries if entry.kind.endswith("noise") and not entry.is_variance
        }:
            size = 1 + max(entry.row for entry in entries if entry[:2] == owner)
            cells = [[Entry(*owner, min(a, b), max(a, b)) for b in range(size)] for a in range(size)]
            self._matrices.append(np.array([[place[cell] for cell in row] for row in cells]))

    def units(self, values: Array) -> Array:
        """The size against which a change of each entry is judged."""
        magnitude = np.sqrt(np.abs(values))
        return magnitude[self._first] * magnitude[self._second]

    def make_definite(self, values: Array) -> Array:
        """Shrink correlations until every matrix is safely positive definite. Variances must be positive."""
        values = values.copy()
        for cells in self._matrices:
            matrix = values[cells]
            lowest = np.linalg.eigvalsh(matrix / outer(np.sqrt(diagonal(matrix))))[0]
            if lowest < 0.02:
                values[cells] = np.where(np.eye(len(cells)) > 0, matrix, matrix * 0.98 / (1 - lowest))
        return values


def confounded(information: Array) -> list[int]:
    """The parameters that take part in a direction of which the readings say nothing."""
    values, vectors = np.linalg.eigh(information * outer(np.sqrt(reciprocal(diagonal(information)))))
    return [int(i) for i in np.flatnonzero((vectors[:, values < 1e-9] ** 2).sum(axis=1) > 1e-6)]


def refusal(keys: Sequence[Key]) -> ConfigError:
    first, *others = dict.fromkeys(keys)
    if not others:
        return ConfigError(first, "cannot be learned: the readings do not determine it. State more of it")
    names = ", ".join(".".join(map(str, key)) for key in others)
    return ConfigError(first, f"cannot be told apart from {names} in the readings: state one of them")
