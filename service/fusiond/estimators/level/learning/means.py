"""Finds whether a reference that seldom reports gives the present value or a mean, and a mean of which ticks.

Its stamp may stand at the start, in the middle or at the end of the time that it covers. Whichever makes it
agree best with the sensors is taken to be so.

A sensor's table has a row for each recent report, and last a row for the next. The columns are the report,
the sensor's reading at its stamp, and the sum and count of its readings in each half of the interval before.
"""

from collections.abc import Sequence

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.estimators.level.records import TINY, Span
from fusiond.estimators.level.thresholds import Thresholds

# Which halves make each mean, counting from the first half of the interval that a report ends.
_HALVES: dict[Span, list[int]] = {"before": [0, 1], "around": [1, 2], "after": [2, 3]}
_KEPT = 32  # reports
_BETTER = 1.5  # times smaller an error must be to change the span: a median of 12 errors varies by less


def gather(table: Array, readings: Array, in_second_half: Mask) -> Array:
    """Add a sensor's readings since the last report."""
    table = table.copy() if len(table) else np.zeros((1, 6))
    for half, own in enumerate((readings[~in_second_half], readings[in_second_half])):
        table[-1, 2 + 2 * half : 4 + 2 * half] += own.sum(), len(own)
    return table


def report(table: Array, reference: float, present: float) -> Array:
    table = np.concatenate([table[-_KEPT:], np.zeros((1, 6))])
    table[-2, :2] = reference, present
    return table


def pairs(limits: Thresholds, table: Array, span: Span) -> tuple[Array, Array, Array]:
    """For each report but the newest, whose time may not be over: the sensor's mean, the report, and how far
    that is from a straight line through them all. The error is NaN for a spike or a missing mean."""
    closed = table[:-1]
    if span == "present":
        readings = closed[:-1, 1]
    else:
        halves = closed[:, 2:].reshape(-1, 2, 2)
        sums, counts = np.concatenate([halves[:-1], halves[1:]], axis=1)[:, _HALVES[span]].sum(axis=1).T
        readings = sums / np.where(counts > 0, counts, np.nan)
    references, errors = closed[:-1, 0], readings * 0.0
    for _ in range(2 if len(readings) >= limits.verdict else 0):  # the second time without its spikes
        if (usual := errors == errors).sum() > 2:
            x, y = readings - readings[usual].mean(), references - references[usual].mean()
            errors = np.abs(y - x * (x[usual] @ y[usual]) / (x[usual] @ x[usual] + TINY))
            errors[errors > 2 * limits.gate * np.median(errors[usual])] = np.nan
    return readings, references, errors


def best_span(limits: Thresholds, tables: Sequence[Array], so_far: Span) -> Span:
    tables = [table for table in tables if len(table) > limits.recent + 1]
    spans: list[Span] = ["present", *_HALVES]
    errors = dict.fromkeys(spans, 0.0)
    for table in tables:
        own = [pairs(limits, table, span)[2] for span in spans]
        if all((each == each).any() for each in own):
            for span, each in zip(spans, own, strict=True):
                errors[span] += float(np.log(np.nanmedian(each) + TINY)) / len(tables)
    best = min(spans, key=errors.__getitem__)
    return best if errors[best] + np.log(_BETTER) < errors[so_far] else so_far
