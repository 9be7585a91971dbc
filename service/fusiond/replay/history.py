"""What a replay keeps of one group, for a picture or a report."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.states import coordinate_names, state_names
from fusiond.estimation.linalg import Z95, Array
from fusiond.formats.estimates import coordinates
from fusiond.model.resolve import resolve
from fusiond.records import Estimates, Status
from fusiond.replay.canvas import MAX_POINTS


class Points:
    """Rows of numbers. Past `most` they are thinned evenly, so that their size is bounded."""

    def __init__(self, width: int, most: float) -> None:
        self._width, self._most = width, most
        self._numbers = array("d")
        self._seen, self._stride = -1, 1

    def due(self) -> bool:
        """Whether the next row is one to keep. Ask once for each."""
        self._seen += 1
        return self._seen % self._stride == 0

    def add(self, *row: float) -> None:
        self._numbers.extend(row)
        if len(self._numbers) > self._most * self._width:
            self._numbers, self._stride = array("d", self.rows[::2].ravel()), 2 * self._stride

    @property
    def rows(self) -> Array:
        return np.array(self._numbers).reshape(-1, self._width)


class Gauge(NamedTuple):
    """One value of one sensor."""

    sensor: str
    label: str
    observation: list[float]  # its row of C
    points: Points  # time and reading, in the group's unit

    @property
    def state(self) -> int | None:
        """The state that it reads directly, if there is one."""
        seen = [index for index, weight in enumerate(self.observation) if weight]
        return seen[0] if len(seen) == 1 and self.observation[seen[0]] == 1 else None


@dataclass
class Fault:
    sensor: str
    status: Status
    start: float
    end: float
    reason: str
    is_over: bool = False


class History:
    """`whole` keeps every point, which figures need and a picture does not."""

    def __init__(self, title: str, group: Group, whole: bool) -> None:
        self.title, self.group = title, resolve(group)
        self.states = state_names(self.group)
        self.dimensions = len(coordinate_names(self.group))  # of a position, else 0
        self.truth: Array | None = None  # rows of a time and a position's coordinates
        self.span = -inf, inf  # of the times that are worth showing
        self.zone = "UTC"  # what the times are in; empty if they are as written
        most = inf if whole else MAX_POINTS
        self.gauges = {
            (name, index): Gauge(name, f"{name}.{index}" if rows[1:] else name, row, Points(2, most))
            for name, sensor in self.group.sensors.items()
            for rows in [sensor.observation or []]
            for index, row in enumerate(rows)
        }
        self.faults: list[Fault] = []
        # A position's rows end with two coordinates and their covariance.
        self._width = 1 + 2 * len(self.states) + 6 * bool(self.dimensions)
        self._estimates = Points(self._width, most)
        self._open: dict[str, Fault] = {}
        self._statuses: object = None

    def add_readings(self, t: float, sensor: str, values: Sequence[float]) -> None:
        for index, value in enumerate(values):
            points = self.gauges[sensor, index].points
            if abs(value) < 1e150 and self.span[0] <= t <= self.span[1] and points.due():
                points.add(t, value)

    def add_estimate(self, t: float, block: Estimates | None, row: int = 0) -> None:
        if not self.span[0] <= t <= self.span[1]:
            return
        if block is not None:
            self._follow_faults(t, block, row)
        if not self._estimates.due():
            return
        if block is None:
            self._estimates.add(t, *[nan] * (self._width - 1))
            return
        widths = Z95 * np.sqrt(np.abs(block.P[row].diagonal()))
        widths[: self.dimensions or 1] = block.uncertainty[row]
        plan = [*coordinates(block, row, 2), *block.P[row, :2, :2].flat] if self.dimensions else []
        self._estimates.add(t, *block.x[row], *widths, *plan)

    def _follow_faults(self, t: float, block: Estimates, row: int) -> None:
        for fault in self._open.values():
            fault.end = t
        if (statuses := block.sensors[row]) is self._statuses:
            return
        self._statuses = statuses
        for sensor, status in statuses.items():
            if sensor in self._open and self._open[sensor].status != status:
                self._open.pop(sensor).is_over = True
            if status in ("stuck", "faulty", "silent") and sensor not in self._open:
                reason = block.reasons[row].get(sensor, "it sent no readings" * (status == "silent"))
                self._open[sensor] = Fault(sensor, status, t, t, reason)
                self.faults.append(self._open[sensor])

    def estimates(self) -> tuple[Array, Array, Array]:
        """The times, the states, and half the width of each state's 95% interval."""
        rows, states = self._estimates.rows, len(self.states)
        return rows[:, 0], rows[:, 1 : 1 + states], rows[:, 1 + states : 1 + 2 * states]

    def track(self) -> tuple[Array, Array, Array, Array]:
        """Of a position: the times, its first two coordinates, their covariance in metres, and the radius."""
        rows = self._estimates.rows
        return rows[:, 0], rows[:, -6:-4], rows[:, -4:].reshape(-1, 2, 2), rows[:, 1 + len(self.states)]

    def distrusted(self, sensor: str) -> list[Fault]:
        return [fault for fault in self.faults if fault.sensor == sensor and fault.status != "silent"]
