"""Where each position group's target is, which a report does not say, and its plan for the page."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.positions import anchor, is_position
from fusiond.config.states import coordinate_names
from fusiond.engine.records import Estimates
from fusiond.estimation.linalg import Array
from fusiond.formats.estimates import coordinates
from fusiond.position import earth
from fusiond.position.radius import radius


class Fix(NamedTuple):
    t: float
    coordinates: list[float]  # as `coordinate_names` has them
    truth: list[float] | None = None


class Places:
    """An observer of estimates."""

    def __init__(self) -> None:
        self._groups: Mapping[str, Group] = {}
        self._newest: dict[str, Estimates] = {}

    def observe(self, block: Estimates, groups: Mapping[str, Group]) -> None:
        if groups is not self._groups:  # a reload may have changed what a group's state means
            self._groups, self._newest = groups, {}
        if (first := groups.get(block.groups[0])) and is_position(first):  # then all of its batch are
            self._newest.update(dict.fromkeys(block.groups, block))

    def newest(self, name: str) -> dict[str, float]:
        """By coordinate. Empty for a group that is no position, or has no estimate yet."""
        if (block := self._newest.get(name)) is None:
            return {}
        names = coordinate_names(self._groups[name])
        return dict(zip(names, coordinates(block, block.groups.index(name), len(names)), strict=True))

    def covariance(self, name: str) -> Array | None:
        """Of the newest position, in metres."""
        if (block := self._newest.get(name)) is None:
            return None
        size = len(coordinate_names(self._groups[name]))
        return block.P[block.groups.index(name), :size, :size]


def plan(group: Group, fixes: Sequence[Fix], covariance: Array | None) -> dict[str, Any]:
    """Tracks as [t, x, y] in metres. Those of a location are east and north of its newest fix.

    `own_radius` is what the covariance alone would give: `uncertainty` may be far more.
    """
    is_location = group.model.preset == "location"

    def track(points: list[tuple[float, list[float]]]) -> list[list[float]]:
        if not points:
            return []
        flat = np.array([place[:2] for _, place in points])
        if is_location:
            flat = earth.to_plane(earth.frame_at(np.array(fixes[-1].coordinates)), earth.pointing(flat))
        return [[t, *place] for (t, _), place in zip(points, flat.tolist(), strict=True)]

    return {
        "is_location": is_location,
        "anchors": {name: own[1][:2] for name, sensor in group.sensors.items() if (own := anchor(sensor))},
        "track": track([(fix.t, fix.coordinates) for fix in fixes]),
        "truth": track([(fix.t, fix.truth) for fix in fixes if fix.truth is not None]),
        "covariance": None if covariance is None else covariance[:2, :2].tolist(),
        "own_radius": None if covariance is None else float(radius(covariance[:2, :2])),
    }
