"""Recognises a reference that repeats each value until its next, as hourly means do in a table of minutes.

The repeats are dropped. If they counted as readings, each new value would look like a jump, and only the
values that happen to agree with the estimate would be used for calibration.
"""

from fusiond.estimators.level.records import Hold, Track
from fusiond.estimators.level.thresholds import Thresholds

_SLACK = 0.1  # of the time between two values, by which their stamps may vary


def is_copy(past: Track, tick: int, reading: float) -> bool:
    return reading == past.reading and tick - past.tick < past.hold.ticks * (1 + _SLACK / 2)


def after_change(limits: Thresholds, past: Track, tick: int) -> Hold:
    """The record after a new value. The hold time is found early in the recording, from two long runs in a
    row of which one is a multiple of the other."""
    changed, last_gap, ticks = past.hold
    if ticks or changed is None:
        return Hold(tick, 0, ticks)
    gap = tick - changed if past.repeats >= limits.spike else 0
    short, long = sorted((gap, last_gap))
    regular = short >= limits.rare_reference and abs(long / short - round(long / short)) <= _SLACK
    early = past.count <= limits.recent * (past.repeats + 1)
    return Hold(tick, gap, short if regular and early else 0)
