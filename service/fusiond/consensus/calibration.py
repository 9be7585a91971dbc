"""Learns each sensor's offset and gain: against a reference if it has met one, else against the group.

Without a reference only differences show. The group's level is then a robust mean of its founders' own, so a
sensor that fails, leaves or joins later does not move it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np

from fusiond.consensus import lesson
from fusiond.consensus.lesson import COUNT, COVARIANCE, GAP, GAP_VARIANCE, LEVEL, LEVEL_VARIANCE, Fit, Lesson
from fusiond.consensus.limits import (
    ABSENCE,
    ANY_GAINS,
    EPOCH_LENGTH,
    EPOCHS,
    GAINS,
    GATE,
    JOINING,
    LEAST_GAIN_DOUBT,
    ODD_OFFSET,
    OPENING,
    SIGNIFICANT,
    TAUGHT_EPOCH_LENGTH,
    USUAL_GAIN,
)
from fusiond.consensus.motion import TINY
from fusiond.consensus.noise import Array
from fusiond.consensus.records import Heritage, SensorSetup, Setup
from fusiond.consensus.state import Footing, Line, Profile


class Vote(NamedTuple):
    """What must be added to a founder's reading to give the estimate, as a line in the estimate."""

    pivot: float
    offset: float
    slope: float
    error: float  # the variance of `offset`
    doubt: float = 0.0  # the deviation of `slope`


@dataclass(slots=True)
class Record:
    """What one sensor's calibration rests on."""

    group: Lesson = field(default_factory=lambda: Lesson(EPOCH_LENGTH))  # estimate − reading, by estimate
    taught: Lesson = field(
        default_factory=lambda: Lesson(TAUGHT_EPOCH_LENGTH)
    )  # reference − reading, by reading
    met: int = 0  # the tick at which it last met a reference
    visit: list[list[float]] = field(default_factory=list)  # readings and gaps since that came back
    missed: float = 0.0  # the recent squared error that a returning reference has found


class Calibration:
    def __init__(self, setup: Setup) -> None:
        self._setups, self._has_gains = setup.sensors, setup.kind != "angle"
        self.records = [Record() for _ in setup.sensors]
        self.footing: Footing = "sensors"
        self.centre = 0.0  # of the founders' offsets, at the last estimate

    def meet(self, sensor: int, tick: int, reading: float, reference: float, profile: Profile) -> None:
        """Take in a reading beside the reference's."""
        record = self.records[sensor]
        returning = record.visit or (record.taught.epochs and tick - record.met > ABSENCE)
        sparse, record.met = tick - record.met > ABSENCE, tick
        if not returning:
            record.taught.add(reading, reference - reading)
            return
        record.visit.append([reading, reference - reading])
        if len(record.visit) >= (JOINING if sparse else OPENING):
            # The sensor may have drifted while the reference was away. Its gain is likelier to have stayed.
            drift = median([gap - profile.line.correction(reading) for reading, gap in record.visit])
            chance = lesson.fit(record.taught.table(), 0.0).scatter + 2 * profile.noise / len(record.visit)
            drift *= max(1 - chance / (drift**2 + TINY), 0.0)
            record.taught.shift(-drift, drift)
            record.missed += (drift**2 - record.missed) / (2 if record.missed else 1)
            for reading, gap in record.visit:
                record.taught.add(reading, gap)
            record.visit = []

    def move(self, sensor: int, bias: float, profile: Profile) -> None:
        """The sensor now reads so much higher on the group's scale, and will stay so."""
        record, gain = self.records[sensor], 1 + profile.line.slope
        record.group.shift(0.0, -bias / gain)
        record.taught.shift(bias / gain, -bias / gain)
        profile.moved += bias / gain

    def inherit(self, sensor: int, known: Heritage, level: float, referenced: bool) -> None:
        """Make up a record that gives this calibration, and that readings will in time outweigh."""
        record = self.records[sensor]
        own = record.taught if referenced and not self._setups[sensor].reference else record.group
        own.length = min(own.longest, max(int(known.readings) // EPOCHS, 1))
        for place in range(min(EPOCHS, int(known.readings) + 1)):
            x = level + (-1) ** place * GATE * known.noise**0.5 * (known.gain != 1)
            reading = known.gain * x + known.offset
            own.epochs.append(
                [own.length, x if own is record.group else reading, x - reading, 0.0, 0.0, known.noise]
            )

    def forget(self, sensor: int) -> None:
        self.records[sensor] = Record()

    def retract(self, sensor: int, readings: float) -> None:
        record = self.records[sensor]
        record.group.retract(readings)
        if record.taught.epochs and len(record.taught.epochs) * record.taught.length > 2 * readings:
            record.taught.retract(readings)

    def vote(self, sensor: int, noise: float) -> Vote | None:
        record, setup = self.records[sensor], self._setups[sensor]
        if not record.group:
            return None
        found = lesson.fit(
            record.group.table(), noise, through_zero=setup.offset is not None and setup.any_scale
        )
        slope = found.slope * _believed(found, SIGNIFICANT) * self._learns_gain(setup)
        if not setup.any_scale:
            slope /= 1 + found.slope_variance / USUAL_GAIN**2
        doubt = _doubt(found, slope) if self._learns_gain(setup) else LEAST_GAIN_DOUBT * self._has_gains
        return Vote(
            found.pivot, found.offset, slope, max(found.scatter / found.epochs, noise / found.readings), doubt
        )

    def _learns_gain(self, setup: SensorSetup) -> bool:
        return self._has_gains and setup.scale is None and (setup.any_scale or not _is_fixed(setup))

    def describe(self, profiles: Sequence[Profile], level: float) -> None:
        """Write each sensor's line. `level` is the present estimate."""
        votes = {}
        for sensor, (record, setup, profile) in enumerate(
            zip(self.records, self._setups, profiles, strict=True)
        ):
            if record.taught:
                self._teach(record, setup, profile, profiles)
            elif not setup.reference and (vote := self.vote(sensor, profile.noise)) is not None:
                votes[sensor] = vote
        taught = any(record.taught for record in self.records)
        anchors = [vote for sensor, vote in votes.items() if _is_fixed(self._setups[sensor])]
        intact = all(profile.founder and not profile.moved for profile in profiles)
        self.footing = "anchor" if taught or anchors else "sensors" if intact else "past"
        founders = [
            vote._replace(offset=vote.offset + profiles[sensor].moved)
            for sensor, vote in votes.items()
            if profiles[sensor].founder
        ]
        centre = _centre([] if taught else anchors or founders)
        self.centre = centre.offset + centre.slope * (level - centre.pivot)
        for sensor, vote in votes.items():
            setup = self._setups[sensor]
            if _is_fixed(setup):
                profiles[sensor].line = Line(vote.pivot, doubt=USUAL_GAIN * self._has_gains / 2)
                continue
            lowest, highest = ANY_GAINS if setup.any_scale else GAINS
            gain = min(max(1 - vote.slope + centre.slope, lowest), highest) if setup.scale is None else 1.0
            offset = vote.offset - centre.offset - centre.slope * (vote.pivot - centre.pivot)
            error = vote.error if len(votes) > 1 or taught else 0.0
            profiles[sensor].line = Line(
                vote.pivot - offset, offset, 1 / gain - 1, doubt=vote.doubt, error=error
            )

    def _teach(
        self, record: Record, setup: SensorSetup, profile: Profile, profiles: Sequence[Profile]
    ) -> None:
        epochs = record.taught.table()
        line = self._line(epochs, setup, profile.noise)
        within = _squared_error(epochs, line)
        halves = epochs[: len(epochs) // 2], epochs[len(epochs) // 2 :]
        unseen = within
        if len(epochs) >= 4:  # each half, by what the other teaches
            unseen = (
                sum(_squared_error(a, self._line(b, setup, profile.noise)) for a, b in (halves, halves[::-1]))
                / 2
            )
        count = epochs[:, COUNT].sum()
        white = min(p.noise for p, s in zip(profiles, self._setups, strict=True) if s.reference)
        profile.line = line._replace(error=max(line.error, (profile.noise + white) / count))
        profile.wander = max(within - profile.noise - white, profile.line.error)
        profile.shown = (
            max(max(unseen, within) * (1 + OPENING / count) - profile.noise, profile.line.error)
            + record.missed
        )

    def _line(self, epochs: Array, setup: SensorSetup, noise: float) -> Line:
        """The gain counts as far as the evidence supports it, and only as far from the levels seen."""
        if _is_fixed(setup):
            return Line(float(epochs[:, LEVEL].mean()), doubt=LEAST_GAIN_DOUBT)
        found = lesson.fit(epochs, noise, through_zero=setup.offset is not None)
        error = found.scatter / found.epochs
        if not self._learns_gain(setup):
            return Line(found.pivot, found.offset, doubt=LEAST_GAIN_DOUBT * self._has_gains, error=error)
        lowest, highest = ANY_GAINS if setup.any_scale else GAINS
        strength = found.slope**2 / (found.slope_variance + TINY)
        slope = min(max(found.slope * strength / (1 + strength), 1 / highest - 1), 1 / lowest - 1)
        reach = found.reach * max(strength**0.5, SIGNIFICANT)
        return Line(found.pivot, found.offset, slope, reach, _doubt(found, slope), error)


def _is_fixed(setup: SensorSetup) -> bool:
    return setup.reference or (setup.offset is not None and not setup.any_scale)


def _believed(found: Fit, errors: float) -> float:
    return max(1 - errors**2 * found.slope_variance / (found.slope**2 + TINY), 0.0)


def _doubt(found: Fit, slope: float) -> float:
    unknown = min(found.slope_variance + (found.slope - slope) ** 2, USUAL_GAIN**2)
    return float((unknown + LEAST_GAIN_DOUBT**2) ** 0.5)


def _squared_error(epochs: Array, line: Line) -> float:
    away = np.clip(epochs[:, LEVEL] - line.pivot, -line.reach, line.reach)
    between = (epochs[:, GAP] - line.offset - line.slope * away) ** 2
    within = (
        epochs[:, GAP_VARIANCE]
        - 2 * line.slope * epochs[:, COVARIANCE]
        + line.slope**2 * epochs[:, LEVEL_VARIANCE]
    )
    return float(epochs[:, COUNT] @ (between + within) / epochs[:, COUNT].sum())


def _centre(votes: list[Vote]) -> Vote:
    """A mean in which an odd offset counts for less. A median would waste the sensors; a mean would let one
    that is far out drag the rest."""
    if not votes:
        return Vote(0.0, 0.0, 0.0, 0.0)
    pivot = median([vote.pivot for vote in votes])
    offsets = [vote.offset + vote.slope * (pivot - vote.pivot) for vote in votes]
    middle = median(offsets)
    typical = median([(offset - middle) ** 2 for offset in offsets])
    real = max(2 * typical - median([vote.error for vote in votes]), 0.0) + TINY
    weights = []
    for vote, offset in zip(votes, offsets, strict=True):
        reach = ODD_OFFSET**2 * (typical + vote.error)
        weights.append(min(reach / ((offset - middle) ** 2 + TINY), 1.0) / (1 + vote.error / real) + TINY)
    total = sum(weights)
    offset = sum([w * (own - middle) for w, own in zip(weights, offsets, strict=True)]) / total
    slope = sum([w * vote.slope for w, vote in zip(weights, votes, strict=True)]) / total
    return Vote(pivot, middle + offset, slope, 0.0)
