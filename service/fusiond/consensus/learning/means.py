"""Finds whether a reference that seldom reports gives the present value or a mean, and a mean of which ticks.

Its stamp may stand at the start, in the middle or at the end of the time that it covers. Whichever makes it
agree best with the sensors is taken to be so.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusiond.consensus.learning import arrays
from fusiond.consensus.learning.arrays import Array
from fusiond.consensus.limits import BETTER_FIT, GATE, OPENING, RECENT
from fusiond.consensus.profile import Span

# Which halves make each mean, counting from the first half of the interval that a report ends.
_HALVES: dict[Span, slice] = {"before": slice(0, 2), "around": slice(1, 3), "after": slice(2, 4)}


class _Report(NamedTuple):
    tick: int
    value: float
    present: list[float]  # each sensor's newest reading
    halves: Array  # (2, sums and counts, sensor): the readings in each half of the interval before it


class Pair(NamedTuple):
    tick: int
    reference: float
    readings: list[float]  # by sensor; NaN for one that has none


class Means:
    """The recent reports of one reference, with the other sensors' readings between them."""

    def __init__(self, sensors: int) -> None:
        self._reports: list[_Report] = []
        self._halves = [[[0.0] * sensors for _ in range(2)] for _ in range(2)]

    def add(self, tick: int, sensor: int, reading: float, interval: float) -> None:
        """A sensor's believed reading."""
        sums, counts = self._halves[not self._reports or tick - self._reports[-1].tick > interval / 2]
        sums[sensor], counts[sensor] = sums[sensor] + reading, counts[sensor] + 1

    def report(self, tick: int, value: float, present: Sequence[float]) -> None:
        self._reports = [
            *self._reports[-RECENT:],
            _Report(tick, value, list(present), np.array(self._halves)),
        ]
        self._halves = [[[0.0] * len(present) for _ in range(2)] for _ in range(2)]

    def _table(self, span: Span) -> Array:
        """(report, sensor), for all the reports but the newest, whose time may not be over."""
        if span == "present":
            return np.array([report.present for report in self._reports[:-1]])
        halves = np.concatenate([report.halves for report in self._reports])
        totals = np.array([halves[2 * k :][_HALVES[span]].sum(axis=0) for k in range(len(self._reports) - 1)])
        result: Array = totals[:, 0] / np.where(totals[:, 1] > 0, totals[:, 1], np.nan)
        return result

    def _errors(self, span: Span) -> Array:
        """Of each report, from a straight line through the sensors' joint level."""
        table, values = self._table(span), np.array([report.value for report in self._reports[:-1]])
        levels = arrays.mean(table - arrays.mean(table.T))
        errors: Array = values
        usual = arrays.count(table) > 0
        for _ in range(2):  # the second time without its spikes
            line = np.linalg.lstsq(np.c_[levels, np.ones(len(levels))][usual], values[usual])[0]
            errors = np.abs(values - line[0] * levels - line[1])
            usual &= errors <= GATE * np.median(errors)
        return errors

    def best(self, so_far: Span) -> Span:
        if len(self._reports) <= 1.5 * OPENING:
            return so_far
        spans: list[Span] = ["present", *_HALVES]
        errors = {span: float(np.median(self._errors(span))) for span in spans}
        best = min(spans, key=errors.__getitem__)
        return best if BETTER_FIT * errors[best] < errors[so_far] else so_far

    def pairs(self, span: Span) -> list[Pair | None]:
        """For each report but the newest; None for a spike."""
        if len(self._reports) < 2:
            return []
        errors, table = self._errors(span), self._table(span).tolist()
        sound = errors <= 2 * GATE * np.median(errors) if len(errors) >= OPENING else errors == errors
        return [
            Pair(r.tick, r.value, row) if ok else None
            for r, row, ok in zip(self._reports, table, sound, strict=False)
        ]
