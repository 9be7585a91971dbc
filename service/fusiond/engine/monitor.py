"""Figures for the metrics: normalised innovations, and each sensor's weight."""

import numpy as np

from fusiond.engine.filters import Filters
from fusiond.engine.history import REVIEW, History
from fusiond.estimation.linalg import Array, Indices, diagonal, reciprocal

_SAMPLED = 3  # one stretch in this many is looked at
_KEEP = 0.9  # of the past each time: a memory of some 500 ticks


class Monitor:
    def __init__(self, history: History, filters: Filters) -> None:
        self._history, self._filters = history, filters
        groups, ny = history.raw.shape[1:]
        self._variances = np.full((groups, ny), np.nan)  # of the innovations, at the last review
        self._sums = np.zeros((2, groups))

    def _measure(self, rows: Indices, tick: int) -> None:
        history, watch = self._history, self._filters.watch
        if not watch.form.shape.offline:
            stated = None if history.stated is None else history.stated[:, rows].mean(axis=0)
            self._variances[rows] = diagonal(watch.innovation_covariance(rows, tick + 1, stated))

    def review(self, rows: Indices, first: int, tick: int) -> Array | None:
        """Returns the innovations' deviations, if this stretch is one that is looked at."""
        history = self._history
        if tick % (_SAMPLED * REVIEW) and self._sums[1, rows].all():
            return None
        self._measure(rows, tick)
        used = history.stretch(history.used, rows, first)
        squares = history.stretch(history.innovations, rows, first) ** 2 / self._variances[rows]
        counted = (used == used) & (squares < np.inf)
        # A start or a step gives one huge innovation, which says nothing about the model.
        totals = np.where(counted, np.minimum(squares, 25.0), 0.0).sum(axis=(0, 2)), counted.sum(axis=(0, 2))
        self._sums[:, rows] = _KEEP * self._sums[:, rows] + totals
        deviations: Array = np.sqrt(self._variances[rows])
        return deviations

    def consistency(self, row: int) -> float | None:
        total, count = self._sums[:, row]
        return float(total / count) if count > 1 else None

    def innovations(self, row: int, tick: int) -> Array:
        """Each value's newest innovation up to `tick`, in standard deviations; NaN if it has none lately."""
        history = self._history
        if not self._sums[1, row]:
            self._measure(np.array([row]), tick)
        recent = history.innovations[np.arange(tick, tick - history.length, -1) % history.length, row]
        newest = recent[(recent == recent).argmax(axis=0), np.arange(recent.shape[1])]
        result: Array = newest * np.sqrt(reciprocal(self._variances[row]))
        return result

    def shares(self, row: int, weights: Array, usable: list[bool]) -> list[float]:
        """The trace of each sensor's W E over the number of states or, under measurement fusion, its share of
        the information in one tick's readings."""
        form, channels = self._filters.main.form, self._history.tracks[row].channels
        n = form.shape.states
        if form.shape.fusion != "measurement":
            parts = (weights.T * form.projector[row]).reshape(len(channels), -1).sum(axis=1) / n
            return [float(part) for part in parts]
        (signal, noise), stated = self._filters.signal_and_noise[row], self._history.stated
        noise = noise + (0 if stated is None else stated[:, row].mean(axis=0))
        information = signal / np.maximum(noise, 1e-150)
        own = [float(information[c.span].sum()) * fit for c, fit in zip(channels, usable, strict=True)]
        total = sum(own)
        return [part / total if total else 0.0 for part in own]
