"""Learns each sensor's offset and gain against the other sensors.

Only differences show. So the group's level is set by a reference, else by the sensors with a stated offset,
else by a robust mean of the sensors that were there from the start. A sensor that fails, leaves or joins
later does not move that mean, for as long as the sensors that are left allow it.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf, sqrt

from fusiond.estimation.linalg import Array
from fusiond.estimators.level.bound import closest_span
from fusiond.estimators.level.learning import epochs
from fusiond.estimators.level.records import TINY, Line, SensorSetup, Setup, median
from fusiond.estimators.level.thresholds import Thresholds


def gain_range(sensor: SensorSetup) -> tuple[float, float]:
    """Without `scale: learn`, a gain further from 1 is a wrong unit or a fault."""
    return (0.2, 5.0) if sensor.learns_gain else (1.0, 1.0)


def has_shown(limits: Thresholds, found: epochs.Fit, gain: float) -> bool:
    """Whether a gain, which may be of any size and sign, differs from both 1 and 0 beyond chance."""
    return min(found.slope**2, gain**2) > limits.bias_gate**2 * found.slope_variance


def gain_prior(setup: Setup, sensor: SensorSetup) -> float:
    """The variance of its gain about 1 before anything is learned. An angle's errors do not grow with it."""
    return (
        0.0
        if setup.turn
        else (setup.limits.free_gain_prior if sensor.free_gain else setup.limits.gain_prior) ** 2
    )


def difference(setup: Setup, sensor: SensorSetup, record: Array, noise: float) -> Line:
    """What must be added to the sensor's reading to give the group's level, as a line in that level."""
    limits, prior = setup.limits, gain_prior(setup, sensor)
    through_zero = sensor.learns_gain and not sensor.learns_offset
    found = epochs.fit(epochs.aged(record, limits.block), noise, through_zero, drifting=True)
    if sensor.free_gain and has_shown(limits, found, 1 - found.slope):
        return found.line()
    # A slope counts as far as it is beyond chance, since it is carried to levels that have not been seen.
    # With `scale: learn` a gain is expected, so less evidence is needed.
    chance = found.slope_variance / (found.slope**2 + TINY)
    chance = chance if sensor.free_gain else min(limits.bias_gate**2 * chance, 1.0) ** 2
    slope = found.slope * max(1 - chance, 0.0) * sensor.learns_gain
    return Line(
        pivot=found.pivot,
        offset=found.offset,
        slope=slope,
        reach=found.spread * max(limits.significant, sqrt(prior / found.slope_variance)) if prior else inf,
        offset_variance=max(found.scatter / found.independent, noise / found.readings),
        slope_variance=min(found.slope_variance + (found.slope - slope) ** 2, prior),
    )


def centre(limits: Thresholds, differences: list[Line]) -> Line:
    """The line that these sensors have in common."""
    if not differences:
        return Line()
    pivot = median([line.pivot for line in differences])
    usual = limits.odd_offset * median([line.slope_variance for line in differences])
    unusual = [max(line.slope_variance - usual, 0.0) for line in differences]
    slope = _robust_mean(limits, [line.slope for line in differences], unusual)
    offsets = [line.offset + line.slope * (pivot - line.pivot) for line in differences]
    variances = [line.offset_variance + _odd_gain_variance(limits, line, slope) for line in differences]
    return Line(pivot, _robust_mean(limits, offsets, variances), slope)


def _odd_gain_variance(limits: Thresholds, line: Line, common_slope: float) -> float:
    """If a gain is far out, as when a sensor saturates, its offset varies by this much with the level."""
    oddness = abs(line.slope - common_slope) / limits.significant
    return (oddness * line.reach) ** 2 if oddness > limits.gain_prior and line.reach < inf else 0.0


def _robust_mean(limits: Thresholds, values: list[float], variances: list[float]) -> float:
    """An odd value counts for less, and so does one that is poorly known. A median would waste the sensors,
    and a plain mean would let one that is far out drag the rest."""
    middle = median(values[:])
    gaps = [value - middle for value in values]
    real = max(median([gap * gap for gap in gaps]) - median(variances[:]), 0.0)
    weights = [
        1 / max(real + variance, (gap / limits.odd_offset) ** 2, TINY)
        for variance, gap in zip(variances, gaps, strict=True)
    ]
    total = sum(weights)
    return middle + sum([weight / total * gap for weight, gap in zip(weights, gaps, strict=True)])


def line_of(sensor: SensorSetup, own: Line, common: Line) -> Line:
    """The sensor's calibration, from its difference and the line that sets the group's level."""
    pivot = own.pivot - own.offset
    if not (sensor.learns_offset or sensor.learns_gain):
        return replace(own, pivot=pivot, offset=0.0, slope=0.0, offset_variance=0.0)
    (lowest, highest), gain = gain_range(sensor), 1 - own.slope + common.slope
    offset = own.offset - common.correction(own.pivot) if sensor.learns_offset else 0.0
    if sensor.free_gain and own.reach == inf and gain:
        variances = own.offset_variance / gain**2, own.slope_variance / gain**4
        return Line(pivot, offset, 1 / gain - 1, inf, *variances)
    gain = min(max(gain, lowest), highest)
    return replace(own, pivot=pivot, offset=offset, slope=1 / gain - 1, reach=own.reach * gain)


def is_outvoted(limits: Thresholds, lines: Mapping[int, Line], level: float) -> bool:
    """Whether a majority of the sensors, as they read, agree on another level than the group's. That happens
    when the sensor which pulled the level aside has been replaced."""
    corrections = sorted(line.correction_at(level) for line in lines.values())
    if len(corrections) < 2:
        return False
    chance = limits.significant * sqrt(max(line.offset_variance for line in lines.values()))
    return abs(median(corrections)) > 2 * closest_span(corrections, len(corrections) // 2 + 1) + chance
