"""Calibrates one sensor against a reference, and measures the error that is left.

The reference is regressed on the sensor. What it has taught does not fade while it is away.
"""

from dataclasses import dataclass, field
from statistics import median

import numpy as np

from fusiond.consensus.learning import lesson
from fusiond.consensus.learning.arrays import Array
from fusiond.consensus.learning.lesson import (
    COUNT,
    COVARIANCE,
    GAP,
    GAP_VARIANCE,
    LEVEL,
    LEVEL_VARIANCE,
    Freedom,
    Lesson,
)
from fusiond.consensus.limits import ABSENCE, DIFFERENT, JOINING, OPENING, SIGNIFICANT, TAUGHT_EPOCH_LENGTH
from fusiond.consensus.motion import TINY
from fusiond.consensus.profile import Line, Profile


@dataclass(slots=True)
class Teaching:
    record: Lesson = field(default_factory=lambda: Lesson(TAUGHT_EPOCH_LENGTH))  # reference − reading
    met: int = 0  # the tick at which it last met the reference
    visit: list[tuple[float, float]] = field(default_factory=list)  # readings and gaps since that came back
    missed: float = 0.0  # the recent squared error that a returning reference has found

    def __bool__(self) -> bool:
        return bool(self.record)

    def meet(self, tick: int, reading: float, reference: float, profile: Profile) -> bool:
        """Take in a reading beside the reference's. Says whether the calibration is due to be made anew."""
        returning, self.met = bool(self.record) and tick - self.met > ABSENCE, tick
        if not (self.visit or (returning and self.record.epochs)):
            self.record.add(reading, reference - reading)
            return returning or not self.record.epochs
        self.visit.append((reading, reference - reading))
        if len(self.visit) < (JOINING if returning else OPENING):
            return False
        # The sensor may have drifted while the reference was away. Its gain is likelier to have stayed.
        drift = median([gap - profile.line.correction(reading) for reading, gap in self.visit])
        chance = lesson.fit(self.record.table(), 0.0).scatter + 2 * profile.noise / len(self.visit)
        drift *= max(1 - chance / (drift**2 + TINY), 0.0)
        self.record.shift(-drift, drift)
        self.missed = (self.missed + drift**2) / 2 if self.missed else drift**2
        for pair in self.visit:
            self.record.add(*pair)
        self.visit = []
        return True

    def describe(self, profile: Profile, freedom: Freedom, reference: Profile, probation: int) -> None:
        """What was taught in the last `probation` ticks does not count yet."""
        epochs = self.record.table(probation / reference.interval)
        line = _line(epochs, freedom, profile.noise, reference.noise)
        within = unseen = _squared_error(epochs, line)
        if half := len(epochs) // 2:  # each half of the record, by what the other teaches
            halves = epochs[:half], epochs[half:]
            errors = (
                _squared_error(a, _line(b, freedom, profile.noise, reference.noise))
                for a, b in (halves, halves[::-1])
            )
            unseen = max(sum(errors) / 2, within)
        count, white = float(epochs[:, COUNT].sum()), profile.noise + reference.noise
        error = max(line.error, white / count)
        profile.line, profile.wander = line._replace(error=error), max(within - white, error)
        profile.shown = max(unseen * (1 + OPENING / count) - profile.noise, error) + self.missed


def _line(epochs: Array, freedom: Freedom, noise: float, reference_noise: float) -> Line:
    """The gain counts as far as the evidence supports it, and only so far from the levels seen."""
    if freedom.is_fixed:
        return Line(float(epochs[:, LEVEL].mean()), doubt=freedom.doubt())
    found = lesson.fit(epochs, noise, through_zero=not freedom.offset)
    error = found.scatter / found.epochs
    if freedom.gains is None:
        return Line(found.pivot, found.offset, doubt=freedom.doubt(), error=error)
    strength, (lowest, highest) = found.slope**2 / (found.slope_variance + TINY), freedom.gains
    # Where the reference has not moved beyond its noise, a sensor's own wander looks like a high gain.
    moved = ((1 + found.slope) * found.reach) ** 2 + found.scatter
    still = moved < DIFFERENT * reference_noise * found.epochs / found.readings
    slope = 0.0 if still else found.slope * (1 - 1 / max(strength, 1.0))
    slope = min(max(slope, 1 / highest - 1), 1 / lowest - 1)
    reach = found.reach * max(strength**0.5, SIGNIFICANT)
    return Line(found.pivot, found.offset, slope, reach, freedom.doubt(found, slope), error)


def _squared_error(epochs: Array, line: Line) -> float:
    away, slope = np.clip(epochs[:, LEVEL] - line.pivot, -line.reach, line.reach), line.slope
    between = (epochs[:, GAP] - line.offset - slope * away) ** 2
    within = (
        epochs[:, GAP_VARIANCE] - 2 * slope * epochs[:, COVARIANCE] + slope**2 * epochs[:, LEVEL_VARIANCE]
    )
    return float(epochs[:, COUNT] @ (between + within) / epochs[:, COUNT].sum())
