"""Learns each sensor's offset and scale, against a reference or against the group's consensus.

Where the plant can rest at any level, only differences between offsets show in the readings. The filter then
works at a level of its own, and `level` says how far the published calibration lies from it.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, identity, invert, outer, reciprocal
from fusiond.estimation.system import System
from fusiond.tuning.blocks import Block, Projection
from fusiond.tuning.parameters import Unknowns, refusal

MEMORY = 3000  # readings: long enough that a drift shows as a fault before it is learned
_SCALES = 0.05, 20.0  # a learned scale stays within these; state one for a change of unit
_SETTLED = 64  # readings after which one block moves an offset no further than chance could
_CHANCE = 3.0  # standard deviations


class Family(NamedTuple):
    """Values that measure the same thing."""

    members: Indices
    shift: Array | None  # the change of x that lifts them all by 1 and nothing else, if it can last


def families(system: System) -> list[Family]:
    nd = system.core
    H = system.sense[:, :nd]
    rest = np.vstack([system.step[:nd, :nd] - np.eye(nd), H])
    unit = reciprocal(np.abs(rest).max(axis=0))
    found = []
    for row in dict.fromkeys(map(tuple, H.tolist())):
        members = (np.array(row) == H).all(axis=1)
        wanted = np.concatenate([np.zeros(nd), members])
        move = unit * np.linalg.lstsq(rest * unit, wanted)[0]
        lasts = np.abs(rest @ move - wanted).max() < 1e-9
        found.append(Family(np.flatnonzero(members), system.dynamics.state[:, :nd] @ move if lasts else None))
    return found


def by_value(system: System, flags: tuple[bool, ...]) -> Mask:
    return np.repeat(flags, [len(sensor.observation) for sensor in system.plant.sensors])


def check(system: System, unknowns: Unknowns) -> None:
    """Refuse offsets that can stand in for the state in some way other than a shared level."""
    sensors, nd = system.plant.sensors, system.core
    if len(sensors) == 1 and unknowns.scales[0]:
        raise refusal([("sensors", sensors[0].name, "scale")])
    fixed = ~by_value(system, unknowns.offsets)
    for family in families(system):
        fixed[family.members] |= family.shift is not None
    H = system.sense[:, :nd]
    rest = np.vstack([system.step[:nd, :nd] - np.eye(nd), H[fixed]])
    unit = reciprocal(np.abs(np.vstack([rest, H])).max(axis=0))
    _, values, directions = np.linalg.svd(rest * unit)
    hidden = (np.abs(H * unit @ directions[values < 1e-9].T) > 1e-6).any(axis=1)
    names = [
        sensor.name for sensor, span in zip(sensors, system.plant.spans, strict=True) if hidden[span].any()
    ]
    if names:
        raise refusal([("sensors", name, "offset") for name in names])


class Calibration:
    """reading = y + offset + (scale − 1)(y − centre), after whatever calibration was stated."""

    def __init__(self, system: System, unknowns: Unknowns) -> None:
        self.families = families(system)
        self.learns_offset = by_value(system, unknowns.offsets)
        self.learns_scale = by_value(system, unknowns.scales)
        self.learns = any(unknowns.offsets) or any(unknowns.scales)
        ny = len(self.learns_offset)
        self._levels = [
            f for f in self.families if f.shift is not None and self.learns_offset[f.members].any()
        ]

        # The values whose offsets are stated share one offset from the filter's level.
        self.tie = np.where(self.learns_offset, np.arange(ny), -1)
        for family in self._levels:
            stated = family.members[~self.learns_offset[family.members]]
            self.tie[stated] = stated[:1]
        self._columns = np.hstack([self.tie[:, None] == np.arange(ny), np.diag(self.learns_scale)]).astype(
            float
        )

        self.offset, self.scale, self.centre = np.zeros(ny), np.ones(ny), np.zeros(ny)
        self.level = np.zeros(len(self._levels))
        self.information = np.zeros((2 * ny, 2 * ny))
        self.counts = np.zeros(ny)  # of the readings behind each offset
        self.doubt = np.zeros(ny)  # the variance that an uncertain scale adds to a reading
        self._noise: Array | None = None  # at the last update
        self._uncertainty = np.zeros(len(self._levels))  # of each level
        self._states = len(system.target)

    @property
    def intercept(self) -> Array:
        """reading = scale · y + intercept."""
        return self.offset - (self.scale - 1) * self.centre

    def correct(self, values: Array, components: Indices | slice = slice(None)) -> Array:
        return (values - self.intercept[components]) / self.scale[components]

    def place(self, component: int, offset: float, count: int, reading: float) -> None:
        """Set an offset from a sensor's first readings."""
        if self.learns_scale[component] and self.learns_offset[component] and count == 1:
            self.centre[component] = reading - offset
        self.offset[self.tie == self.tie[component]] = offset
        self.counts[component] = count

    def update(self, block: Block, projection: Projection, noise: Array, evenly: bool) -> None:
        """One step of recursive generalised least squares. `noise` is each value's variance.

        `evenly` counts every past reading like a present one. That suits offsets that wander: their mean over
        time is wanted, not their value in the quietest spell.
        """
        components, ny = block.components, len(self.offset)
        values = self.correct(block.values, components)
        whitened = projection.whiten(values)
        X = self._columns[components] / self.scale[components, None]
        scaled = self.learns_scale.any()
        if scaled:
            # Regress on what the other sensors say of each reading, which does not share its noise.
            own = projection.P * (components[:, None] == components) * self.learns_scale[components]
            others = values - invert(own) @ whitened - self.centre[components]
            X[:, ny:] *= others[:, None]
        counts = np.bincount(components, minlength=ny)
        self.counts = np.minimum(self.counts + counts, MEMORY)
        keep = np.exp(np.minimum(counts @ self._columns, counts.max()) / (-2 * MEMORY))
        if evenly and self._noise is not None:
            keep *= np.tile(np.sqrt(self._noise / noise), 2)
        past = self.information * outer(keep)
        for members, _ in self._levels:  # forgetting unevenly must not seem to tell the level
            lift = np.zeros(2 * ny)
            lift[self.tie[members]] = self.scale[members]
            if total := lift**2 @ diagonal(past):
                centring = identity(2 * ny) - np.outer(lift, lift * diagonal(past) / total)
                past = centring.T @ past @ centring
        gained, score = X.T @ projection.P @ X, whitened @ X
        self.information, self._noise = past + gained, noise
        if not evenly and not scaled and (self.counts - counts)[counts > 0].min() >= _SETTLED:
            surprise = (np.abs(score) * np.sqrt(reciprocal(diagonal(gained)))).max()
            score *= _CHANCE / max(surprise, _CHANCE)
        # A scale is 1 ± 1 beforehand. The small ridge stands in for the level, of which nothing is known.
        known = diagonal(self.information)
        ridge = np.concatenate([1e-9 / noise.max() + 1e-7 * np.abs(known[:ny]), np.ones(ny)])
        covariance = np.linalg.inv(self.information + np.diag(ridge))
        step = covariance @ score
        if not np.isfinite(step).all():
            return
        offset, scale = self._columns[:, :ny] @ step[:ny], self.learns_scale * step[ny:]
        for family in self._levels:  # leave the filter's level where it is
            weights = (self.counts > 0)[family.members] / noise[family.members]
            if weights.any():
                scales = self.scale[family.members]
                offset[family.members] -= scales * (
                    weights @ (offset[family.members] / scales) / weights.sum()
                )
        self.offset = self.offset + offset
        if scaled:
            self.scale = np.clip(self.scale + scale, *_SCALES)
            if self.learns_scale.all():
                self.scale /= np.median(self.scale[self.counts > 0])
                covariance[ny:, ny:] -= covariance[ny:, ny:].min()  # their common factor is set, not learned
            # An error of scale grows with the distance from the level at which the offset was learned.
            tied = np.maximum(self.tie, 0)
            usual = self.information[tied, ny + np.arange(ny)] * reciprocal(known[tied]) * (self.tie >= 0)
            reach = np.zeros(ny)
            np.maximum.at(reach, components, (others - usual[components]) ** 2)
            self.doubt = 4 * self.learns_scale * np.abs(diagonal(covariance)[ny:]) * reach

    def settle(self, healthy: Mask, noise: Array) -> None:
        """Choose the published level: a reference's, else that of the stated offsets, else the median.

        An offset learned before its sensor failed keeps its voice, or the level would jump with each fault.
        The level stays put while the median is within its own standard error of it, since following every
        tremor of a noisy sensor's offset would put that noise into the estimate.
        """
        for place, family in enumerate(self._levels):
            seen = family.members[self.counts[family.members] > 0]
            anchors = seen[~self.learns_offset[seen]]
            if anchors.size:
                self.level[place] = self.offset[anchors[0]]
                self._uncertainty[place] = (
                    noise[anchors[0]] / self.counts[anchors[0]] * (len(seen) > len(anchors))
                )
            elif (voters := seen[healthy[seen] | (self.counts[seen] >= _SETTLED)]).size:
                ranked = voters[np.argsort(self.offset[voters])]
                middle = ranked[(len(ranked) - 1) // 2 : len(ranked) // 2 + 1]
                median, count = self.offset[middle].mean(), self.counts[middle].min()
                self._uncertainty[place] = variance = noise[middle].mean() / count * (len(voters) > 1)
                band = 1.5 * variance**0.5 * (count > 16)
                self.level[place] = min(max(self.level[place], median - band), median + band)

    @property
    def shift(self) -> Array:
        """From the filter's x to the published one."""
        total = np.zeros(self._states)
        for family, level in zip(self._levels, self.level, strict=True):
            assert family.shift is not None
            total += level * family.shift
        return total

    @property
    def shift_covariance(self) -> Array:
        total = np.zeros((self._states, self._states))
        for family, variance in zip(self._levels, self._uncertainty, strict=True):
            assert family.shift is not None
            total += variance * outer(family.shift)
        return total

    @property
    def published_intercept(self) -> Array:
        intercept = self.intercept
        for family, level in zip(self._levels, self.level, strict=True):
            intercept[family.members] -= level * self.scale[family.members]
        return intercept

    @property
    def spread(self) -> float:
        """The widest range of offsets among sensors of one quantity."""
        seen = (family.members[self.counts[family.members] > 0] for family in self.families)
        return max((float(np.ptp(self.offset[members])) for members in seen if members.size), default=0.0)
