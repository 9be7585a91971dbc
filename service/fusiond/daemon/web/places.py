"""Where each position group's target is, which a report does not say, and its plan for the page."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.positions import anchor, is_position
from fusiond.config.states import coordinate_names
from fusiond.daemon.web.freshness import is_old
from fusiond.estimation.linalg import Array
from fusiond.formats.estimates import coordinates
from fusiond.position import earth
from fusiond.position.radius import radius
from fusiond.records import Estimates


class Fix(NamedTuple):
    t: float
    coordinates: list[float]  # as `coordinate_names` has them
    old: bool  # it rests on old readings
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

    def plan(self, name: str, group: Group, fixes: Sequence[Fix]) -> dict[str, Any]:
        """A plan whose track runs through `fixes` and ends at the newest estimate."""
        if (block := self._newest.get(name)) is None:
            return _plan(group, fixes, None)
        row = block.groups.index(name)
        if not fixes or fixes[-1].t < block.t:
            newest = Fix(block.t, list(self.newest(name).values()), is_old(block.sensors[row].values()))
            fixes = [*fixes, newest]
        return _plan(group, fixes, block.P[row, :2, :2])


def _plan(group: Group, fixes: Sequence[Fix], covariance: Array | None) -> dict[str, Any]:
    """Tracks as [t, x, y] in metres. Those of a location are east and north of `origin`, its newest fix.

    `old` has the times of the fixes that rest on old readings.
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
        "origin": fixes[-1].coordinates if is_location and fixes else None,
        "anchors": {name: own[1][:2] for name, sensor in group.sensors.items() if (own := anchor(sensor))},
        "track": track([(fix.t, fix.coordinates) for fix in fixes]),
        "old": [fix.t for fix in fixes if fix.old],
        "truth": track([(fix.t, fix.truth) for fix in fixes if fix.truth is not None]),
        "covariance": None if covariance is None else covariance.tolist(),
        "own_radius": None if covariance is None else float(radius(covariance)),
    }
