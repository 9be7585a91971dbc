"""Receivers of `model: location`: errors that are slow and largely shared, and fixes in degrees."""

from math import atan2, cos, degrees, exp, hypot, radians, sin

import numpy as np

from sensors_sim.draws import Array

HOME = 48.1, 11.5  # latitude and longitude of the state's zero
EARTH = 6_371_008.8  # m: its mean radius
ACCURACY = (3.0, 8.0)  # m: the range of the deviations that a phone states under an open sky
MEMORY = 60.0  # seconds in which the errors of the air and of echoes change
# Shares of the variance of a fix. Receivers in one place hear the same satellites through the same air.
SHARED, OWN, WHITE = 0.6, 0.25, 0.15
ECHO = np.array([24.0, -32.0])  # m east and north: what a blocked sky adds, as between tall buildings


class SlowError:
    """East and north, each of unit variance. Equal seeds give equal errors."""

    def __init__(self, period: float, seed: np.random.SeedSequence) -> None:
        self._random = np.random.default_rng(seed)
        self._kept = exp(-period / MEMORY)
        self._error = self._random.standard_normal(2)

    def run(self, ticks: int) -> Array:
        errors: Array = (1 - self._kept**2) ** 0.5 * self._random.standard_normal((ticks, 2))
        for row in errors:
            row += self._kept * self._error
            self._error = row
        return errors


class FixErrors:
    """One receiver's errors, of unit variance."""

    def __init__(self, period: float, sky: np.random.SeedSequence, own: np.random.SeedSequence) -> None:
        slow, white = own.spawn(2)
        self._shared, self._own = SlowError(period, sky), SlowError(period, slow)
        self._random = np.random.default_rng(white)

    def run(self, ticks: int) -> Array:
        slow = SHARED**0.5 * self._shared.run(ticks) + OWN**0.5 * self._own.run(ticks)
        errors: Array = slow + WHITE**0.5 * self._random.standard_normal((ticks, 2))
        return errors


def in_degrees(home: tuple[float, float], east: float, north: float) -> list[float]:
    """[latitude, longitude] at the end of a great circle from `home`, by the navigator's formulas."""
    start, arc, course = radians(home[0]), hypot(east, north) / EARTH, atan2(east, north)
    up = sin(start) * cos(arc) + cos(start) * sin(arc) * cos(course)
    out = cos(start) * cos(arc) - sin(start) * sin(arc) * cos(course)
    aside = sin(arc) * sin(course)
    return [degrees(atan2(up, hypot(out, aside))), (home[1] + degrees(atan2(aside, out)) + 180) % 360 - 180]
