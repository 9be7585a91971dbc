"""The ticks between two fits: as a log while they come, and as arrays for the fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.estimation.rounding import written_step
from fusiond.estimators.level.records import Line, Measurement, Row, Setup
from fusiond.estimators.level.thresholds import Thresholds

# How far a reading was believed
FALSE = 0  # it has jumped, or its sensor has a fault
DOUBTFUL = 1  # it disagrees with the others
SOUND = 2

Entry = list[float]  # the tick, whether the quantity stepped, each reading, and how far each was believed


def entry(limits: Thresholds, row: Row, measurements: list[Measurement], stepped: bool) -> Entry:
    count = len(row.readings)
    numbers = [row.tick, stepped, *row.readings] + [SOUND] * count
    for m in measurements:
        t = m.track
        if t.health.fault or (
            t.jump and not (m.believed and (m.stated.reference or t.jump.readings > limits.verdict))
        ):
            numbers[2 + count + m.sensor] = FALSE
        elif _is_doubtful(limits, m, measurements):
            numbers[2 + count + m.sensor] = DOUBTFUL
    return numbers


def _is_doubtful(limits: Thresholds, m: Measurement, measurements: list[Measurement]) -> bool:
    """It has no verdict yet, but is further from the others than its calibration could be, or has stopped.

    A gap that its own learned correction has opened raises no doubt: the readings must be able to undo that.
    """
    t = m.track
    from_correction = (m.value - t.reading) * t.bias > t.bias * t.bias / 2
    if not m.believed or t.health.strikes:
        return True
    if m.excess > limits.significant**2 * m.calibration and not from_correction:
        return True
    return m.idle and (
        m.left_behind > m.tolerance or (m.is_frozen() and not all(other.idle for other in measurements))
    )


class Block(NamedTuple):
    """Arrays are (sensor, row), or by row."""

    ticks: Array
    steps: Mask
    readings: Array
    belief: Array

    @staticmethod
    def of(log: Sequence[Entry], brief: int) -> "Block":
        """A level that two steps bound, and that lasts for fewer than `brief` ticks, may be junk in which all
        the sensors agree. It teaches nothing."""
        table = np.array(log, float).T
        ticks, steps, (readings, belief) = table[0], table[1] > 0, np.split(table[2:], 2)
        if steps.any():
            lengths = np.diff([ticks[0], *ticks[steps], ticks[-1] + 1])
            belief[:, lengths[steps.cumsum()] < brief] = FALSE
        return Block(ticks, steps, readings, belief)


def is_plausible(setup: Setup, readings: Array) -> Mask:
    """For a sensor's first readings, which have passed no test: whether each is near their median."""
    middle = float(np.median(readings))
    distances = np.abs(readings - middle)
    typical = np.sort(distances)[len(readings) // 2] or written_step(middle)
    near: Mask = distances <= 2 * setup.limits.gate * typical
    return near


def may_be_spikes(limits: Thresholds, previous: float, ticks: Array, readings: Array, end: float) -> Mask:
    """Whether each reading soon gives way to the value that came before it, or may yet do so after `end`."""
    before = np.concatenate([[previous], readings[:-2]])[: len(readings) - 1]
    returns = limits.gate * np.abs(readings[1:] - before) < np.abs(readings[:-1] - before)
    spikes: Mask = np.append(returns, True) & (np.diff(ticks, append=end) <= limits.spike)
    return spikes


def interpolated(block: Block, sensor: int, kept: Mask, holds: bool, longest: float, largest: float) -> Array:
    """A sensor's `kept` readings at every row, so that sensors which take turns can be compared.

    It is NaN across a gap of more than `longest` ticks or a change of more than `largest`.
    """
    ticks, readings = block.ticks, block.readings[sensor]
    (at,) = np.nonzero(kept)
    if len(at) in (0, len(ticks)):
        return np.where(kept, readings, np.nan)
    rows = np.arange(len(ticks))
    if holds:
        newest = np.maximum.accumulate(np.where(readings == readings, rows, 0))
        still_believed = block.belief[sensor] >= block.belief[sensor, newest]
        return np.where(kept[newest] & still_believed, readings[newest], np.nan)
    following = np.searchsorted(at, rows).clip(max=len(at) - 1)
    after, before = at[following], at[(following - 1).clip(min=0)]
    near = (ticks[after] - ticks[before] <= longest) & (np.abs(readings[after] - readings[before]) < largest)
    return np.where(kept | near, np.interp(ticks, ticks[at], readings[at], np.nan, np.nan), np.nan)


def calibrated(lines: Sequence[Line], readings: Array) -> Array:
    pivot, offset, slope, reach = np.array([(l.pivot, l.offset, l.slope, l.reach) for l in lines]).T[
        ..., None
    ]
    values: Array = readings + offset + slope * np.minimum(np.maximum(readings - pivot, -reach), reach)
    return values
