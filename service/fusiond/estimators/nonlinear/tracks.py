"""The recent beliefs of a batch of linearised groups, to which a late reading goes back."""

from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Rows
from fusiond.estimation.stored import Saved
from fusiond.intake.window import Readings
from fusiond.model.group import GroupModel
from fusiond.model.tracking import build_site
from fusiond.position import acquisition, stored
from fusiond.position.belief import Belief, blank
from fusiond.position.filter import coast
from fusiond.position.site import join
from fusiond.position.tick import Outcome, tick


class Tracks:
    def __init__(self, models: list[GroupModel], depth: int) -> None:
        """`depth` is how many ticks are kept."""
        self.models, scheme = models, models[0].scheme
        assert scheme is not None
        self.site = join([build_site(model.group, scheme, model.plant) for model in models])
        self._beliefs = [blank(self.site) for _ in range(depth)]

    def reset(self, row: int) -> None:
        model = self.models[row]
        self.site = self.site.put(row, build_site(model.group, self.site.scheme, model.plant))

    def before(self, at: int) -> Belief:
        """Of all the groups, before this tick's readings."""
        return self._beliefs[at % len(self._beliefs)]

    def step(self, readings: Readings) -> tuple[Outcome, Belief]:
        rows, at, values, stated, control = readings
        belief = self.before(at).take(rows)
        outcome = tick(self.site.take(rows), belief, values, stated, control)
        self.before(at + 1).put(rows, belief)
        return outcome, belief

    def clear(self, row: int, at: int) -> None:
        """Know nothing of a group at this tick."""
        self.before(at).put(_one(row), blank(self.site.take(_one(row))))

    def start(self, row: int, at: int, mean: Array, covariance: Array) -> None:
        site = self.site.take(_one(row))
        acquisition.start(site, belief := blank(site), mean[None], covariance[None])
        belief.mirrored[...] = 0.0  # a stated start says which side it is
        self.before(at).put(_one(row), belief)

    def coast(self, row: int, at: int, target: int, control: Array | None) -> None:
        belief = self.before(at).take(_one(row))
        if target > at:
            coast(self.site.take(_one(row)), belief, target - at, control)
        self.before(target).put(_one(row), belief)

    def save(self, row: int, at: int) -> dict[str, Any]:
        return stored.save(self.site.scheme, self.before(at).take(_one(row)))

    def load(self, row: int, at: int, saved: Saved, values: Indices, unchanged: bool) -> None:
        self.before(at).put(_one(row), stored.load(self.site.take(_one(row)), saved, values, unchanged))


def _one(row: int) -> Rows:
    return np.array([row])
