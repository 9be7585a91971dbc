"""Calibrates a sensor against a reference, and measures the error that is left.

The reference is regressed on the sensor. What it has taught does not fade while it is away.
"""

from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from fusiond.estimation.colocation import error_by_level
from fusiond.estimation.linalg import Array
from fusiond.estimators.level.learning import epochs
from fusiond.estimators.level.learning.calibration import gain_prior, gain_range, has_shown
from fusiond.estimators.level.learning.epochs import (
    COUNT,
    COVARIANCE,
    GAP,
    GAP_VARIANCE,
    LEVEL,
    LEVEL_VARIANCE,
)
from fusiond.estimators.level.learning.history import History
from fusiond.estimators.level.records import TINY, Line, Profile, SensorSetup, Setup


class Taught(NamedTuple):
    line: Line
    wander: float  # its lasting error about that line
    error: float  # the same on readings that the line was not fitted to


def meet(
    setup: Setup, history: History, profile: Profile, tick: float, readings: Array, references: Array
) -> History:
    """Take in a sensor's readings beside the reference's. `tick` is that of the first."""
    limits, record, drift = setup.limits, history.taught, history.drift
    gaps = references - readings
    if len(record) and tick - history.met > limits.absent_reference:
        # It may have drifted while the reference was away. Its gain is likelier to have stayed.
        found = float(np.median(gaps - [profile.line.correction(y) for y in readings.tolist()]))
        chance = epochs.fit(record, 0.0).scatter + 2 * profile.noise / len(gaps)
        found *= max(1 - chance / (found**2 + TINY), 0.0)
        moved = found / (1 + profile.line.slope)  # in its readings
        record, drift = epochs.shifted(record, -moved, moved), (drift + found**2) / 2 if drift else found**2
    # The reference may not come again, so its record is four times as long as the sensors' own.
    record = epochs.extend(record, readings, gaps, limits.epochs, 4 * limits.epochs)
    return replace(history, taught=record, drift=drift)


def calibrate(
    setup: Setup, sensor: SensorSetup, history: History, noise: float, reference_noise: float, present: bool
) -> Taught:
    """`present`: the reference reports in nearly every tick, and has not left."""
    record = history.taught
    line = _line(setup, sensor, epochs.aged(record, setup.limits.block * present), noise, reference_noise)
    fitted = unseen = _squared_error(record, line)
    if half := len(record) // 2:  # each half of the record, by what the other teaches
        halves = record[:half], record[half:]
        errors = (
            _squared_error(a, _line(setup, sensor, b, noise, reference_noise))
            for a, b in (halves, halves[::-1])
        )
        unseen = max(sum(errors) / 2, fitted)
    count, white = float(record[:, COUNT].sum()), noise + reference_noise
    least = max(line.offset_variance, white / count)
    error = max(unseen * (1 + setup.limits.verdict / count) - noise, least) + history.drift
    return Taught(replace(line, offset_variance=least), max(fitted - white, least), error)


def _line(setup: Setup, sensor: SensorSetup, record: Array, noise: float, reference_noise: float) -> Line:
    """The gain counts as far as the evidence supports it, and only so far from the levels seen."""
    limits, prior = setup.limits, gain_prior(setup, sensor)
    found = epochs.fit(record, noise, through_zero=sensor.learns_gain and not sensor.learns_offset)
    strength, (lowest, highest) = found.slope**2 / found.slope_variance, gain_range(sensor)
    # Where the reference has not moved beyond its noise, a sensor's own wander looks like a high gain.
    moved = ((1 + found.slope) * found.spread) ** 2 + found.scatter
    still = moved < limits.significant * reference_noise * found.epochs / found.readings
    if sensor.free_gain and not still and has_shown(limits, found, 1 + found.slope):
        return found.line()
    slope = 0.0 if still else found.slope * (1 - 1 / max(strength, 1.0))
    slope = min(max(slope, 1 / highest - 1), 1 / lowest - 1)
    return Line(
        pivot=found.pivot,
        offset=found.offset * sensor.learns_offset,
        slope=slope,
        reach=found.spread * max(sqrt(strength), limits.significant) if prior else inf,
        offset_variance=found.scatter / found.epochs,
        slope_variance=min(found.slope_variance + (found.slope - slope) ** 2, prior),
    )


def growth_share(record: Array, line: Line) -> tuple[float, float]:
    """Splits the error's variance: the share of it that is there at a level of 0, and that for each squared
    unit of the level."""
    squares = _squared_errors(record, line)
    if len(record) < 2 or not (mean := float(squares.mean())) > 0:
        return 1.0, 0.0
    constant, growth = error_by_level(squares, (record[:, LEVEL] + record[:, GAP]) ** 2)
    return constant / mean, growth / mean


def _squared_error(record: Array, line: Line) -> float:
    return float(record[:, COUNT] @ _squared_errors(record, line) / record[:, COUNT].sum())


def _squared_errors(record: Array, line: Line) -> Array:
    """By epoch."""
    away, slope = np.clip(record[:, LEVEL] - line.pivot, -line.reach, line.reach), line.slope
    between = (record[:, GAP] - line.offset - slope * away) ** 2
    within = (
        record[:, GAP_VARIANCE] - 2 * slope * record[:, COVARIANCE] + slope**2 * record[:, LEVEL_VARIANCE]
    )
    squares: Array = between + within
    return squares
