"""One sensor's record against the group or a reference, and the straight line through it.

The record is a few dozen epochs, each the mean of consecutive readings. Means are free of white noise and
nearly free of lag, either of which would spoil a gain that was fitted to single readings or to their changes.
"""

from dataclasses import dataclass, field
from math import sqrt
from statistics import median
from typing import NamedTuple

import numpy as np

from fusiond.consensus.learning.arrays import Array
from fusiond.consensus.limits import (
    ANY_GAINS,
    EPOCHS,
    GAINS,
    GATE,
    INDEPENDENT,
    LEAST_GAIN_DOUBT,
    OPENING,
    RECENT,
    UNUSUAL_GAIN,
    USUAL_GAIN,
)
from fusiond.consensus.motion import TINY
from fusiond.consensus.records import SensorSetup

COUNT, LEVEL, GAP, LEVEL_VARIANCE, COVARIANCE, GAP_VARIANCE = range(6)


class Freedom(NamedTuple):
    """What may be learned of a sensor."""

    offset: bool
    gains: tuple[float, float] | None  # the lowest and the highest
    linear: bool  # its errors cannot grow with the level, as with an angle

    @classmethod
    def of(cls, setup: SensorSetup, has_gains: bool) -> "Freedom":
        offset = setup.offset is None and not setup.reference
        learns_gain = has_gains and setup.scale is None and (offset or setup.any_scale)
        return cls(offset, (ANY_GAINS if setup.any_scale else GAINS) if learns_gain else None, not has_gains)

    @property
    def is_fixed(self) -> bool:
        return not (self.offset or self.gains)

    def doubt(self, found: "Fit | None" = None, slope: float = 0.0) -> float:
        """The deviation of the `slope` in use, given what was `found`."""
        usual = UNUSUAL_GAIN if self.gains == ANY_GAINS else USUAL_GAIN
        unknown = (
            0.0
            if found is None
            else min(found.slope_variance + (found.slope - slope * bool(self.gains)) ** 2, usual**2)
        )
        return 0.0 if self.linear else sqrt(unknown + LEAST_GAIN_DOUBT**2)


class Fit(NamedTuple):
    """gap = offset + slope · (level − pivot)."""

    pivot: float
    offset: float
    slope: float
    slope_variance: float
    reach: float  # the deviation of the levels that it rests on
    scatter: float  # the variance of an epoch about the line
    epochs: int
    readings: float


def fit(epochs: Array, noise: float, through_zero: bool = False, drifting: bool = False) -> Fit:
    """Levels that differ only by what white `noise` leaves in an epoch say nothing of the slope. Nor, if the
    sensor may be `drifting`, do levels that only rise or fall with time."""
    counts, levels, gaps = epochs[:, COUNT], epochs[:, LEVEL], epochs[:, GAP]
    count = float(counts.sum())
    weights = counts / count
    pivot, offset = (0.0, 0.0) if through_zero else (float(weights @ levels), float(weights @ gaps))
    levels, gaps = levels - pivot, gaps - offset
    telling = levels
    if drifting and len(epochs) > 1:
        times = weights.cumsum() - weights / 2 - 0.5
        telling = levels - times * (weights @ (times * levels)) / (weights @ times**2)
    spread = float(weights @ telling**2)
    if len(epochs) < OPENING or spread <= (1e-12 * pivot) ** 2:
        return Fit(pivot, offset, 0.0, np.inf, 0.0, float(weights @ gaps**2), len(epochs), count)
    slope = float(weights @ (telling * gaps)) / spread
    errors = gaps - slope * levels
    scatter = float(weights @ errors**2)
    lasting = min(max(float(weights[1:] @ (errors[1:] * errors[:-1])) / (scatter + TINY), 0.0), 1.0)
    independent = max(min(len(epochs) * (1 - lasting) / (1 + lasting), INDEPENDENT) - 2, 1.0)
    variance = scatter / independent / spread + (noise * len(epochs) / count / spread) ** 2
    return Fit(pivot, offset, slope, variance, spread**0.5, scatter, len(epochs), count)


def _epoch(levels: list[float], gaps: list[float]) -> list[float]:
    count = len(levels)
    level, gap = sum(levels) / count, sum(gaps) / count
    x, y = [value - level for value in levels], [value - gap for value in gaps]
    moments = (sum(map(float.__mul__, a, b)) / count for a, b in ((x, x), (x, y), (y, y)))
    return [count, level, gap, *moments]


def _merged(first: list[float], second: list[float]) -> list[float]:
    count = first[COUNT] + second[COUNT]
    share = second[COUNT] / count
    x, y = second[LEVEL] - first[LEVEL], second[GAP] - first[GAP]
    between = 0.0, 0.0, x * x, x * y, y * y
    return [
        count,
        *(
            a + share * (b - a) + share * (1 - share) * c
            for a, b, c in zip(first[1:], second[1:], between, strict=True)
        ),
    ]


def _reach(distances: list[float]) -> float:
    """How far sound readings lie from their middle. The nearer half are sound, but may be close together by
    luck, so each further one that is within reach extends it."""
    ranked = sorted(distances)
    half = max((len(ranked) - 1) // 2, len(ranked) > 2)
    reach = 2 * GATE * ranked[half]
    for distance in ranked[half:]:
        if distance <= reach:
            reach = max(reach, GATE * distance)
    return reach


@dataclass(slots=True)
class Lesson:
    longest: int  # readings in an epoch
    length: int = 1  # the same, so far
    epochs: list[list[float]] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)  # of the open epoch
    gaps: list[float] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.epochs or self.gaps)

    def add(self, level: float, gap: float) -> None:
        self.levels.append(level)
        self.gaps.append(gap)
        if len(self.gaps) < (self.length if self.epochs else OPENING):
            return
        self.epochs += self._open()
        self.levels, self.gaps = [], []
        if len(self.epochs) > EPOCHS and self.length < self.longest:
            pairs = zip(self.epochs[::2], self.epochs[1::2], strict=False)
            self.epochs = [_merged(*pair) for pair in pairs] + self.epochs[len(self.epochs) // 2 * 2 :]
            self.length *= 2
        del self.epochs[: -EPOCHS - 1]

    def _open(self) -> list[list[float]]:
        """The first readings have passed no test, so those far from their median are left out."""
        if self.epochs:
            return [_epoch(self.levels, self.gaps)] if self.gaps else []
        kept = list(zip(self.levels, self.gaps, strict=True))[-1 if len(self.gaps) < 3 else 0 :]
        level = median([level for level, _ in kept])
        reach = _reach([abs(own - level) for own, _ in kept])
        kept = [pair for pair in kept if abs(pair[0] - level) <= reach]
        gap = sorted([gap for _, gap in kept], key=abs)[(len(kept) - 1) // 2]  # if half are junk, the larger
        reach = _reach([abs(own - gap) for _, own in kept])
        kept = [pair for pair in kept if abs(pair[1] - gap) <= reach]
        return [_epoch([level], [gap]) for level, gap in kept]

    def assume(self, pairs: list[tuple[float, float]], readings: float, noise: float) -> None:
        """Fill the record as if so many readings had given these (level, gap) pairs in turn."""
        self.length = min(self.longest, max(int(readings) // EPOCHS, 1))
        count = min(EPOCHS, int(readings) + len(pairs))
        self.epochs = [[self.length, *pairs[place % len(pairs)], 0.0, 0.0, noise] for place in range(count)]

    def table(self, withheld: float = 0.0) -> Array:
        """The epochs, less about so many of the newest readings, but never more than a third of them."""
        epochs = self.epochs + self._open()
        withheld = min(withheld, sum([epoch[COUNT] for epoch in epochs]) / 3) if len(epochs) > RECENT else 0.0
        while withheld >= epochs[-1][COUNT] / 2:
            withheld -= epochs.pop()[COUNT]
        return np.array(epochs)

    def shift(self, level: float, gap: float) -> None:
        """Move all that it has recorded."""
        for epoch in self.epochs:
            epoch[LEVEL], epoch[GAP] = epoch[LEVEL] + level, epoch[GAP] + gap
        self.levels, self.gaps = [x + level for x in self.levels], [y + gap for y in self.gaps]

    def retract(self, count: float) -> None:
        """Forget about so many of the newest readings."""
        count -= len(self.gaps)
        self.levels, self.gaps = [], []
        while self.epochs and count > 0:
            count -= self.epochs.pop()[COUNT]
