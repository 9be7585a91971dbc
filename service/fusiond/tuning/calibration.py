"""Learns each sensor's offset and scale, against a reference or against the group's consensus.

Where the plant can rest at any level, only differences between offsets show in the readings. The filter then
works at a level of its own, and `level` says how far the published calibration lies from it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, identity, outer, reciprocal
from fusiond.estimation.stored import Saved, carry_over, pack, unpack
from fusiond.estimation.system import System
from fusiond.tuning.blocks import Block, Projection
from fusiond.tuning.gains import GainFit
from fusiond.tuning.parameters import Unknowns, refusal

MEMORY = 3000  # readings: long enough that a drift shows as a fault before it is learned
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


class CalibrationFit:
    """reading = y + offset + (scale − 1)(y − centre), after whatever calibration was stated."""

    def __init__(self, system: System, unknowns: Unknowns) -> None:
        self.families = families(system)
        self.learns_offset = by_value(system, unknowns.offsets)
        self.learns_scale = by_value(system, unknowns.scales)
        self.learns = any(unknowns.offsets) or any(unknowns.scales)
        ny = len(self.learns_offset)
        anchor = (
            np.arange(ny) < system.plant.spans[0].stop * self.learns_scale.all()
        )  # one must set the scale
        self._gains = GainFit(self.learns_scale & ~anchor, self.learns_offset)
        self._levels = [
            f for f in self.families if f.shift is not None and self.learns_offset[f.members].any()
        ]

        # The values whose offsets are stated share one offset from the filter's level.
        self.tie = np.where(self.learns_offset, np.arange(ny), -1)
        for family in self._levels:
            stated = family.members[~self.learns_offset[family.members]]
            self.tie[stated] = stated[:1]
        self._columns = (self.tie[:, None] == np.arange(ny)).astype(float)

        self.offset, self.scale, self.centre = np.zeros(ny), np.ones(ny), np.zeros(ny)
        self.level = np.zeros(len(self._levels))
        self.information = np.zeros((ny, ny))
        self.counts = np.zeros(ny)  # of the readings behind each offset
        self.doubt = np.zeros(ny)  # the variance that an uncertain scale adds to a reading
        self._pinned = False  # sensors have come or gone, so their median is no longer the level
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

    def take_means(self, means: Array, counts: Array) -> None:
        """On a stable plant, an offset is the mean of the readings."""
        self.offset, self.counts = means, counts.copy()

    def move(self, values: slice, shift: Array) -> bool:
        """Calibrate a sensor afresh, `shift` from where it was, if its offset is learned at all."""
        if not self.learns_offset[values].all():
            return False
        self.offset[values] += shift * self.scale[values]
        self._gains.sums[:, values] = 0.0
        self._pinned = True
        return True

    def update(self, block: Block, projection: Projection, noise: Array) -> None:
        """The gains, then a step of recursive generalised least squares. `noise` is each value's variance."""
        components, ny = block.components, len(self.offset)
        if self._gains.learns.any():
            self._update_gains(block, projection, noise)
        X = self._columns[components] / self.scale[components, None]
        counts = np.bincount(components, minlength=ny)
        settled = self.counts[counts > 0].min() >= _SETTLED and not (self.doubt > noise).any()
        self.counts = np.minimum(self.counts + counts, MEMORY)
        past = self.information * outer(
            np.exp(np.minimum(counts @ self._columns, counts.max()) / (-2 * MEMORY))
        )
        for members, _ in self._levels:  # forgetting unevenly must not seem to tell the level
            lift = np.zeros(ny)
            lift[self.tie[members]] = self.scale[members]
            if total := lift**2 @ diagonal(past):
                centring = identity(ny) - np.outer(lift, lift * diagonal(past) / total)
                past = centring.T @ past @ centring
        gained, score = X.T @ projection.P @ X, projection.whiten(self.correct(block.values, components)) @ X
        self.information = past + gained
        if settled:
            surprise = (np.abs(score) * np.sqrt(reciprocal(diagonal(gained)))).max()
            score *= _CHANCE / max(surprise, _CHANCE)
        # The small ridge stands in for the level, of which nothing is known.
        ridge = 1e-9 / noise.max() + 1e-7 * np.abs(diagonal(self.information))
        step = self._columns @ np.linalg.solve(self.information + np.diag(ridge), score)
        if not np.isfinite(step).all():
            return
        for members, _ in self._levels:  # leave the filter's level where it is
            weights, scales = (self.counts > 0)[members] / noise[members], self.scale[members]
            if weights.any():
                step[members] -= scales * (weights @ (step[members] / scales) / weights.sum())
        self.offset = self.offset + step

    def _update_gains(self, block: Block, projection: Projection, noise: Array) -> None:
        corrected = self.correct(block.values, block.components)
        self._gains.add(block, projection, corrected, self._lift)
        gains, errors, readings = self._gains.fit()
        turns = (self._gains.sums[0] > 0) & np.isfinite(gains * readings)
        pivot = self.correct(readings)
        self.centre = np.where(turns, pivot, self.centre)
        self.offset = np.where(turns, readings - pivot, self.offset)
        self.scale = np.where(turns, gains, self.scale)
        # An error of gain grows with the distance from the level at which the offset was learned.
        reach = np.zeros(len(gains))
        np.maximum.at(reach, block.components, np.abs(corrected - self.centre[block.components]))
        self.doubt = np.nan_to_num(2 * errors * np.maximum(reach - _CHANCE * np.sqrt(noise), 0.0)) ** 2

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
            elif not self._pinned and (voters := seen[healthy[seen] | (self.counts[seen] >= _SETTLED)]).size:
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
    def _lift(self) -> Array:
        """The same, by value."""
        lift = np.zeros(len(self.offset))
        for family, level in zip(self._levels, self.level, strict=True):
            lift[family.members] = level
        return lift

    @property
    def published_intercept(self) -> Array:
        return self.intercept - self._lift * self.scale

    @property
    def spread(self) -> float:
        """The widest range of offsets among sensors of one quantity."""
        seen = (family.members[self.counts[family.members] > 0] for family in self.families)
        return max((float(np.ptp(self.offset[members])) for members in seen if members.size), default=0.0)

    @property
    def disagreement(self) -> float:
        """The RMS by which the sensors that set the level of the first state differ from it. With nothing to
        anchor the level, that is the only sign of how wrong it may be."""
        total = 0.0
        for (members, shift), level in zip(self._levels, self.level, strict=True):
            seen = members[self.counts[members] > 0]
            if shift is not None and seen.size and self.learns_offset[seen].all():
                total += shift[0] ** 2 * np.mean((self.offset[seen] - level) ** 2)
        return float(total**0.5)

    def inherit(self, counts: Array, offsets: Array, gains: Array, noise: Array) -> None:
        """Take another learner's published calibration of the values whose count is not 0."""
        known = counts > 0
        self.offset = np.where(known & self.learns_offset, offsets, 0.0)
        self.scale = np.where(known & self.learns_scale, gains, 1.0)
        self.counts, self._gains.fallback = np.minimum(counts, MEMORY), self.scale.copy()
        self.information = np.diag(self.counts / np.maximum(noise, 1e-100) @ self._columns)
        self.centre[:], self.level[:], self._pinned = 0.0, 0.0, True

    def save(self) -> dict[str, Any]:
        arrays = {
            name: getattr(self, name) for name in ("offset", "scale", "centre", "information", "counts")
        }
        arrays |= {"lift": self._lift, "gains": self._gains.sums, "fallback": self._gains.fallback}
        return {name: pack(array) for name, array in arrays.items()} | {"pinned": self._pinned}

    def progress(self) -> list[bytes]:
        return [pack(self.doubt), pack(self._uncertainty)]

    def resume(self, saved: Sequence[bytes]) -> None:
        self.doubt = np.abs(unpack(saved[0], self.doubt.shape))
        if len(uncertainty := np.abs(unpack(saved[1]))) == len(self._uncertainty):
            self._uncertainty = uncertainty

    def load(self, saved: Saved, values: Indices) -> None:
        """`values` says where each was among the saved ones, or is −1."""
        width = len(unpack(saved["counts"]))

        def own(name: str, learns: Mask, fresh: float = 0.0) -> Array:
            return carry_over(unpack(saved[name], (width,)), np.where(learns, values, -1), fresh)

        scales, everyone = self.learns_scale, np.ones(len(values), bool)
        self.offset, self.counts = own("offset", self.tie >= 0), own("counts", everyone)
        self.scale, self.centre = own("scale", scales, 1.0), own("centre", scales)
        self.information = carry_over(unpack(saved["information"], (width, width)), values, 0.0, axes=2)
        self._gains.sums = carry_over(unpack(saved["gains"], (-1, width)), np.where(scales, values, -1), 0.0)
        self._gains.fallback, lift = own("fallback", scales, 1.0), own("lift", everyone)
        for place, (members, _) in enumerate(self._levels):
            if (kept := members[values[members] >= 0]).size:
                self.level[place] = lift[kept[0]]
        changed = sorted(values.tolist()) != list(range(width))
        self._pinned = bool(saved["pinned"] or (changed and self.counts.max() >= _SETTLED))
        if self._gains.sums.shape != (6, len(values)) or (self._gains.fallback <= 0).any():
            raise ValueError("a gain is out of range")
