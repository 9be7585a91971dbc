"""What an anchor reads of a target at a place, and how that changes as the target moves.

    distance = d        signal = −10 n log₁₀ d        bearing = atan2(Δx, Δy), in degrees

d is in metres. A signal's offset is therefore its strength at one metre, and n is the path loss exponent.
"""

from math import degrees, log
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Rows

DISTANCE, SIGNAL, BEARING, FIX, PLAIN = range(5)  # kinds of value; the last two are no anchors, and read 0
_DECIBELS = 10 / log(10)  # for each factor of e in power
_TOUCHING = 1e-6  # m: nearer than this, the direction is rounding
_NEAR_FIELD = 0.25  # m: two wavelengths of 2.4 GHz, within which a signal stops growing


class Layout(NamedTuple):
    """Anchors. `places` and `rises` may have leading axes, over groups that have the same `kinds`."""

    kinds: Indices  # (anchors,)
    places: Array  # (..., anchors, dimensions)
    rises: Array  # (..., anchors): how far each lies above the plane in which a two-dimensional target moves

    def take(self, rows: Rows | int) -> "Layout":
        return Layout(self.kinds, self.places[rows], self.rises[rows])


class View(NamedTuple):
    expected: Array  # (..., anchors), with no offset
    slopes: Array  # (..., anchors, dimensions): by the position
    distances: Array  # (..., anchors), in metres; for a bearing, in the plan


def look(layout: Layout, position: Array, path_loss: Array | float) -> View:
    """`position` is (..., dimensions) and `path_loss` (..., 1). A signal is proportional to the latter."""
    away = position[..., None, :] - layout.places
    distances = np.sqrt(np.maximum(np.vecdot(away, away) + layout.rises**2, _TOUCHING**2))
    expected, slopes = distances, away / distances[..., None]
    if (signals := layout.kinds == SIGNAL).any():
        far = np.maximum(distances, _NEAR_FIELD)
        expected = np.where(signals, -_DECIBELS * path_loss * np.log(far), expected)
        slopes = slopes * np.where(signals, -_DECIBELS * path_loss / far, 1.0)[..., None]
    if (bearings := layout.kinds == BEARING).any():
        east, north = away[..., 0], away[..., 1]
        level, across = np.maximum(np.hypot(east, north), _TOUCHING), np.zeros(away.shape)
        across[..., 0], across[..., 1] = degrees(1) * north / level**2, -degrees(1) * east / level**2
        expected = np.where(bearings, np.degrees(np.arctan2(east, north)), expected)
        slopes = np.where(bearings[:, None], across, slopes)
        distances = np.where(bearings, level, distances)
    if (others := layout.kinds >= FIX).any():
        expected, slopes = expected * ~others, slopes * ~others[:, None]
    return View(expected, slopes, distances)


def wrap(kinds: Indices, differences: Array) -> Array:
    """Differences of readings, with those of bearings taken the short way round."""
    bearings = kinds == BEARING
    return np.where(bearings, (differences + 180) % 360 - 180, differences) if bearings.any() else differences
