"""A target that goes from place to place on its floor, turning and stopping, as no linear plant does.

Its path is a quadratic B-spline, which is smooth and never leaves the hull of its control points.
"""

import numpy as np

from fusiond.config.group import Group
from sensors_sim.floor import floor_of
from sensors_sim.plant import Path

TURN = 2.0  # seconds between control points, and so for a start, a turn or a stop
CROSSING = 25.0  # seconds to cross the floor, which sets the speed
SPEEDS = 0.5, 15.0  # m/s, at least and at most: a stroll, and a car in town
STOPS = 0.5  # the share of its goals at which it waits
WAIT = 2, 5  # control points for which it waits, at least and at most
TOWN_SPEED = 1.4  # m/s: a phone is carried at a walk


class Walker:
    """Its state is the position, and then the velocity if the model has one."""

    def __init__(self, group: Group, random: np.random.Generator) -> None:
        """`group` is complete."""
        assert group.model.initial is not None
        self._random, self._period = random, group.period
        self._states = len(group.model.initial.mean)
        self._low, self._high = floor_of(group)
        self._turn = max(TURN, group.period)
        speed = np.clip((self._high - self._low).max() / CROSSING, *SPEEDS)
        self._stride = self._turn * float(TOWN_SPEED if group.model.preset == "location" else speed)
        start = np.array(group.model.initial.mean[: len(self._low)])
        self._points = [start, start]
        self._passed = 0  # control points that were dropped
        self._tick = 0

    def run(self, ticks: int) -> Path:
        x = np.empty((ticks, self._states))
        for row in x:
            leg, part = divmod(self._tick * self._period / self._turn, 1)
            while len(self._points) < int(leg) - self._passed + 3:
                self._plan_trip()
            del self._points[: int(leg) - self._passed]
            self._passed, self._tick = int(leg), self._tick + 1
            a, b, c = self._points[:3]
            position = b + ((1 - part) ** 2 * (a - b) + part**2 * (c - b)) / 2
            velocity = ((1 - part) * (b - a) + part * (c - b)) / self._turn
            row[:] = np.concatenate([position, velocity])[: self._states]
        return Path(x, np.zeros((ticks, 0)), np.zeros((ticks, 0)))

    def _plan_trip(self) -> None:
        here, goal = self._points[-1], self._random.uniform(self._low, self._high)
        strides = 1 + int(np.linalg.norm(goal - here) / self._stride)
        self._points += list(np.linspace(here, goal, strides + 1)[1:])
        if self._random.random() < STOPS:
            self._points += [goal] * int(self._random.integers(*WAIT, endpoint=True))
