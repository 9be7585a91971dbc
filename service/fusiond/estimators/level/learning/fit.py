"""What the stages of one fit share."""

from dataclasses import replace
from math import inf

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.estimators.level.learning import (
    reference,
)
from fusiond.estimators.level.learning.block import (
    Block,
    interpolated,
)
from fusiond.estimators.level.learning.habits import Manner
from fusiond.estimators.level.learning.history import Learned
from fusiond.estimators.level.records import Profile, Setup, Track


class Fit:
    """One fit's working copy of what has been learned. Lists and arrays are by sensor."""

    def __init__(
        self, setup: Setup, before: Learned, block: Block, tracks: list[Track | None], level: float
    ) -> None:
        self.setup, self.limits, self.before = setup, setup.limits, before
        self.block, self.tracks, self.level = block, tracks, level
        self.histories, self.profiles = list(before.histories), [p or Profile() for p in before.profiles]
        self.lines, self.rebased = [p.line for p in self.profiles], [p.rebased for p in self.profiles]
        self.span, self.anchored = before.span, False
        self.manners: dict[int, Manner] = {}
        self.taught: dict[int, reference.Taught] = {}
        self.new: Mask = block.readings == block.readings  # less the copies from a cache
        self.references = [s for s, sensor in enumerate(setup.sensors) if sensor.reference]
        self.ready = [
            s
            for s, t in enumerate(tracks)
            if before.profiles[s] or (t and t.count >= (1 if s in self.references else self.limits.spike))
        ]
        # Sensors whose gain may be anything have no say in the level, if there are others.
        self.followers = [s for s in self.ready if setup.sensors[s].free_gain]
        if len(self.followers) + len(self.references) == len(self.ready):
            self.followers = []

    def update(self, sensor: int, **changes: object) -> None:
        self.histories[sensor] = replace(self.histories[sensor], **changes)  # type: ignore[arg-type]

    def interpolated(self, belief: int) -> Array:
        """The readings that were believed at least so far, at every row."""
        readings, kept = np.full(self.block.readings.shape, np.nan), self.new & (self.block.belief >= belief)
        for s in self.ready:
            if not len(self.histories[s].habits.changes) and s not in self.references:
                continue  # its value has never changed, so it may be dead
            known, longest = self.before.profiles[s], 3 * self.histories[s].habits.interval
            largest = self.limits.significant * (2 * known.activity) ** 0.5 if known else inf
            readings[s] = interpolated(self.block, s, kept[s], self.setup.sensors[s].hold, longest, largest)
        return readings
