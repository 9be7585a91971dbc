"""Figures for the metrics: normalised innovations, and each sensor's weight."""

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Rows, diagonal, reciprocal
from fusiond.estimators.linear.filters import Filters, Prediction
from fusiond.intake.window import Window

_SAMPLED = 3  # one review in this many is looked at, once there is a figure
_KEEP = 0.9  # of the past each time: a memory of some 500 ticks
_LARGEST = 25.0  # squared deviations: a start or a leap gives one huge innovation, which says nothing


class Monitor:
    def __init__(self, window: Window, filters: Filters) -> None:
        self._window, self._filters = window, filters
        groups, ny = window.raw.shape[1:]
        self._innovations = np.zeros(window.raw.shape)
        self._variances = np.full((groups, ny), np.nan)  # of the innovations, at the last review
        self._sums = np.zeros((2, groups))
        self._reviews = np.zeros(groups, int)
        shape = filters.main.form.shape
        self._weights = np.zeros((groups, shape.states, shape.states * len(shape.sizes)))

    def reset(self, row: int) -> None:
        self._variances[row] = np.nan
        self._sums[:, row] = self._reviews[row] = self._innovations[:, row] = self._weights[row] = 0

    def note(self, prediction: Prediction) -> None:
        rows, tick = prediction.readings[:2]
        self._innovations[tick % self._window.length, rows] = prediction.innovations

    def note_weights(self, rows: Rows, weights: Array) -> None:
        self._weights[rows] = weights

    def _measure(self, rows: Indices, tick: int) -> None:
        window, watch = self._window, self._filters.watch
        if not watch.form.shape.offline:
            stated = None if window.stated is None else window.stated[:, rows].mean(axis=0)
            self._variances[rows] = diagonal(watch.innovation_covariance(rows, tick, stated))

    def review(self, rows: Indices, ticks: range, following: int) -> Array:
        """Returns the newest deviations of the innovations. The filters stand at the tick `following`."""
        self._reviews[rows] += 1
        sampled = rows[(self._reviews[rows] % _SAMPLED == 0) | (self._sums[1, rows] == 0)]
        if sampled.size:
            self._sample(sampled, ticks, following)
        deviations: Array = np.sqrt(self._variances[rows])
        return deviations

    def _sample(self, rows: Indices, ticks: range, following: int) -> None:
        window = self._window
        self._measure(rows, following)
        used = window.stretch(window.used, rows, ticks)
        squares = window.stretch(self._innovations, rows, ticks) ** 2 / self._variances[rows]
        counted = (used == used) & (squares < np.inf)
        totals = (
            np.where(counted, np.minimum(squares, _LARGEST), 0.0).sum(axis=(0, 2)),
            counted.sum(axis=(0, 2)),
        )
        self._sums[:, rows] = _KEEP * self._sums[:, rows] + totals

    def consistency(self, row: int) -> float | None:
        total, count = self._sums[:, row]
        return float(total / count) if count > 1 else None

    def innovations(self, row: int, following: int) -> Array:
        """Each value's newest innovation, in standard deviations; NaN if it has none lately."""
        window = self._window
        if not self._sums[1, row]:
            self._measure(np.array([row]), following)
        slots = np.arange(following - 1, following - 1 - window.length, -1) % window.length
        recent = self._innovations[slots, row]
        there = np.isfinite(window.used[slots, row]) | (np.isfinite(window.raw[slots, row]) & (recent != 0))
        newest = np.where(there, recent, np.nan)[there.argmax(axis=0), np.arange(recent.shape[1])]
        return np.where(self._variances[row] > 0, newest * np.sqrt(reciprocal(self._variances[row])), np.nan)

    def shares(self, row: int) -> list[float]:
        """The trace of each sensor's W E over the number of states or, under measurement fusion, its share of
        the information in one tick's readings."""
        filters, group, stated = self._filters, self._window.groups[row], self._window.stated
        form = filters.main.form
        if form.shape.fusion != "measurement":
            parts = (self._weights[row].T * form.projector[row]).reshape(len(group.channels), -1).sum(axis=1)
            return [float(part) / form.shape.states for part in parts]
        noise = filters.noise[row] + (0 if stated is None else stated[:, row].mean(axis=0))
        information = filters.signal[row] / np.maximum(noise, 1e-150)
        own = [
            float(information[c.span].sum()) * fit
            for c, fit in zip(group.channels, group.usable, strict=True)
        ]
        total = sum(own)
        return [part / total if total else 0.0 for part in own]
