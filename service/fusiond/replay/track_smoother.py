"""Smoothing a position's replay with two filters: the engine's, and the same one run backward in time.

Each has learned the anchors best where the other has only begun, and between rare fixes they interpolate.
They share the errors that last, so the radius is the weighted mean of theirs, and no smaller.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fusiond.config.group import Group
from fusiond.errors import Key
from fusiond.estimation.linalg import Array
from fusiond.estimators.nonlinear.places import Places
from fusiond.model.group import GroupModel
from fusiond.model.tracking import build_site
from fusiond.position import earth
from fusiond.position.belief import blank
from fusiond.position.filter import coast
from fusiond.position.tick import Outcome, tick
from fusiond.records import Estimates, Settled


class TrackSmoother:
    """One pass of one group. Give it every settled tick and every estimate, then call `smooth`."""

    def __init__(self, name: str, group: Group) -> None:
        self._name, self._model = name, GroupModel(group)
        self._settled: dict[int, Settled] = {}
        self._estimates: dict[int, Estimates] = {}

    def settle(self, tick: Settled) -> None:
        self._settled[tick.tick] = tick

    def publish(self, block: Estimates, row: int = 0) -> None:
        x, P, statuses = block.x[row, None].copy(), block.P[row, None].copy(), [block.sensors[row]]
        radius, reasons, places = (
            [block.uncertainty[row]],
            [block.reasons[row]],
            block.places and [block.places[row]],
        )
        own = Estimates(
            [self._name], block.tick, block.t, x, P, statuses, None, None, radius, reasons, places
        )
        self._estimates.setdefault(block.tick, own)

    def estimate(self, tick: int) -> Estimates | None:
        return self._estimates.get(tick)

    def estimates(self) -> Iterator[Estimates]:
        return iter(self._estimates.values())

    def smooth(self, learned: Mapping[Key, Any]) -> None:
        """The backward filter learns for itself, so that the two do not share one wrong calibration."""
        with np.errstate(all="ignore"):
            for number, outcome in self._backward():
                if (forward := self._estimates.get(number)) is not None:
                    self._estimates[number] = self._joined(forward, outcome)

    def _backward(self) -> Iterator[tuple[int, Outcome]]:
        model = self._model
        assert model.scheme is not None
        site = build_site(model.group, model.scheme, model.plant)
        site = replace(site, holds=np.zeros_like(site.holds))  # a silence says nothing of the time before it
        belief, later = blank(site), None
        for number in sorted(self._settled, reverse=True):
            if later is not None and later - number > 1:
                coast(site, belief, later - number - 1, None)
            settled, later = self._settled[number], number
            try:
                outcome = tick(site, belief, settled.readings[None], settled.variances[None], None)
                is_sound = (
                    np.isfinite(belief.mean).all()
                    and np.isfinite(outcome.uncertainty + outcome.P.sum()).all()
                )
            except np.linalg.LinAlgError:
                is_sound = False
            if not is_sound:
                belief = blank(site)
            elif belief.fix_values[0]:
                yield number, outcome

    def _joined(self, forward: Estimates, backward: Outcome) -> Estimates:
        d, x, P = self._model.group.model.dimensions or 2, backward.x, backward.P
        radii = np.array([forward.uncertainty[0], backward.uncertainty[0]])
        # A location's radius grows with the time from a fix, so 1 / radius interpolates between two.
        weights = np.maximum(radii, 1e-9) ** (-1.0 if forward.places else -2.0)
        share, places = float(weights[1] / weights.sum()), None
        if share < 0.5 and any(sensor.hold for sensor in self._model.group.sensors.values()):
            return forward  # it would have reported, had it moved toward its next fix
        if forward.places:
            x, P, degrees = Places(1).locate(np.array([0]), backward, np.array([True]))
            frame = earth.frame_at(np.array(forward.places[0]))
            away = earth.to_plane(frame, earth.pointing(np.array(degrees[0])))
            x[0, :2], places = forward.x[0, :2] + away, [earth.from_plane(frame, share * away).tolist()]
        signs: Array = np.where(np.arange(x.shape[1]) // d == 1, -1.0, 1.0)  # time reverses the velocity
        return forward._replace(
            x=forward.x + share * (signs * x - forward.x),
            P=forward.P + share * (np.outer(signs, signs) * P - forward.P),
            uncertainty=[float(radii @ weights / weights.sum())],
            places=places,
        )
