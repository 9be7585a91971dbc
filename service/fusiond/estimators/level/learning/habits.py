"""How a sensor sends: how often, how coarsely it rounds, and whether it repeats itself."""

from math import inf, log
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask
from fusiond.estimation.rounding import written_step
from fusiond.estimators.level.learning.history import Habits
from fusiond.estimators.level.thresholds import Thresholds

_KEPT = 64  # changes of value, and gaps between readings, that show a habit
_ONE_STEP = 1.5  # steps: a smaller change is one step, whatever arithmetic has done to it
_OUTAGE = 30  # times the usual interval: a longer silence is no habit
_CACHE_SLACK = 4  # times its usual run, for which a cache may go on repeating


class Manner(NamedTuple):
    """In the sensor's own unit. `Profile` has the meanings."""

    resolution: float
    deadband: float
    rounding: float
    copies: float
    usual_run: float
    longest_run: float


def absorb(past: Habits, ticks: Array, readings: Array, sound: Mask) -> tuple[Habits, Indices]:
    """Take in one sensor's readings. Also returns how many times each had been repeated."""
    sizes = np.abs(readings - np.concatenate([[past.reading], readings[:-1]]))
    gaps = ticks - np.concatenate([[past.tick], ticks[:-1]])
    # Arithmetic on a device leaves differences in the last bits, which are not its resolution.
    changed, places = ~(sizes <= 1e-13 * np.abs(readings)), np.arange(len(readings))
    repeats = places - np.maximum.accumulate(np.where(changed, places, -1 - past.repeats))
    new = np.array([sizes, np.concatenate([[past.repeats], repeats[:-1]]), gaps]).T[
        changed & (sizes == sizes)
    ]

    gaps, known, interval = gaps[gaps > 0], min(max(past.count - 1, 0), _KEPT), past.interval
    if len(gaps):
        longest = _OUTAGE * (interval if known > len(gaps) else np.sort(gaps)[len(gaps) // 2])
        interval = (known * interval + float(np.minimum(gaps, longest).sum())) / (known + len(gaps))
    believed = readings[sound][
        : max(np.count_nonzero(sound) - int(repeats[-1]) - 1, 0)
    ]  # less the present run
    if changed[0] and past.repeats:
        believed = np.append(believed, past.reading)
    habits = Habits(
        tick=float(ticks[-1]),
        reading=float(readings[-1]),
        repeats=int(repeats[-1]),
        count=past.count + len(readings),
        interval=interval,
        lowest=float(believed.min(initial=past.lowest)),
        highest=float(believed.max(initial=past.highest)),
        changes=np.concatenate([past.changes, new])[-_KEPT:].copy(),
    )
    return habits, repeats


def describe(limits: Thresholds, habits: Habits, holds: bool) -> Manner:
    sizes, runs, gaps = habits.changes.T
    if not len(sizes):
        step = written_step(habits.reading)
        return Manner(step, step, step * step / 12, 0.0, 0.0, inf)
    step = float(sizes.min())
    single_steps = int(np.count_nonzero(sizes < _ONE_STEP * step))
    if single_steps == len(sizes) and habits.highest - habits.lowest < _ONE_STEP * step:
        step = min(step, written_step(habits.reading))  # two values make no grid
    deadband, repeated = _deadband(sizes, gaps) if holds else 0.0, int(np.count_nonzero(runs))
    coarse = 2 * single_steps >= len(sizes) and not holds  # a deadband only looks like a step
    # A finely resolved value that mostly repeats comes from a cache.
    if 2 * repeated > len(runs) >= limits.spike and not (coarse or holds):
        copies = _CACHE_SLACK * (float(np.median(runs)) + 1)
        return Manner(step, deadband, 0.0, copies, copies, _CACHE_SLACK * copies)
    rounding = step * step / 12 * min(float(runs.sum()) / len(runs), 1.0) * coarse
    longest_run = log(limits.improbable) / log((repeated + 1) / (len(runs) + 2))
    return Manner(
        step, deadband, rounding, 0.0, longest_run / 3 * (not holds), max(longest_run, limits.verdict - 2)
    )


def _deadband(sizes: Array, gaps: Array) -> float:
    """What comes well before the sensor's heartbeat was sent for a change. Only a change that it waited for
    shows how much that takes: one in the very next tick may be any amount more."""
    early = gaps <= max(gaps.max() / 2, 1)
    if not early.any():
        return float(sizes.max())
    return float(np.sort(sizes[early])[np.count_nonzero(early & (gaps > 1)) // 4])
