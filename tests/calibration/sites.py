"""A co-location: a gas, the weather, and cells that feel both."""

from itertools import pairwise

import numpy as np

from tests.conformance.driving import Driver
from tests.level.levels import slowly

TICKS = 900
TIME = np.arange(TICKS)
GAS = 40 + 15 * np.sin(TIME / 9) + slowly(TICKS, 5, 30, seed=1)
HUMIDITY = 60 + 20 * np.sin(TIME / 4) + slowly(TICKS, 5, 50, seed=2)


def noisy(values, deviation=0.3, seed=0):
    return values + np.random.default_rng(seed).normal(0, deviation, len(values))


def cell(gain=0.6, seed=1, humidity=HUMIDITY):
    return gain * noisy(GAS + 0.4 * (humidity - 60), seed=seed) + 7


def until(tick, values):
    return np.where(tick > TIME, values, np.nan)


def run(group, readings, restarts=()):
    """`readings` are by sensor and by input. Returns the centre and its estimates."""
    driver = Driver({"g": group})
    for start, stop in pairwise([0, *restarts, TICKS]):
        if start:
            driver.restart()
        driver.run({"g": readings}, range(start, stop))
    return driver.centre, driver.series("g", TICKS)
