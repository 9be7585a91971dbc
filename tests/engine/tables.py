"""Tables of readings through groups with a model, several runs at a time."""

from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.centre import Centre

STEP = 0.3  # of the level in a tick, in deviations of a sensor
STATED = {"noise": 1, "offset": 0}
# A trace of fading keeps a group from the level estimator.
LEARNED = {"observation": [[1]], "offset": "learn", "fading": {"mean": 1, "variance": 1e-12}}


class Fused(NamedTuple):
    """Arrays over (ticks, runs, ...)."""

    value: np.ndarray
    std: np.ndarray
    uncertainty: np.ndarray
    status: np.ndarray
    reasons: list
    centre: Centre

    @property
    def accused(self):
        return np.isin(self.status, ["stuck", "faulty"])


def walk(sensors, ticks, runs=3, seed=0):
    """A random walk, (ticks, runs), and its readings with unit noise, (ticks, runs, sensors)."""
    random = np.random.default_rng(seed)
    level = 20 + STEP * random.normal(size=(ticks, runs)).cumsum(axis=0)
    return level, level[..., None] + random.normal(size=(ticks, runs, sensors))


def group(sensors, **keys):
    named = sensors if isinstance(sensors, dict) else dict(zip("abcdef", sensors, strict=False))
    return Group.model_validate({"period": 1, "model": {"process_noise": STEP**2}, "sensors": named, **keys})


def fuse(readings, sensors=None, *, start=0, snapshot=None, **keys):
    """The runs are groups named 0, 1, ... NaN is no reading."""
    ticks, runs, count = readings.shape
    centre = Centre(dict.fromkeys(map(str, range(runs)), group(sensors or [STATED] * count, **keys)))
    if snapshot is not None:
        assert centre.restore(snapshot) == {}
    channels = {(name, sensor): channel for name, sensor, _, channel in centre.sources()}
    names = list(centre.report("0", 0).sensors)
    value, std, uncertainty = np.full((3, ticks, runs), np.nan)
    status, reasons = np.full(readings.shape, "silent", "U8"), [{}] * ticks

    def keep(blocks):
        for block in (block for block in blocks if block.tick >= start):
            at = block.tick - start, [int(name) for name in block.groups]
            value[at], std[at], uncertainty[at] = block.x[:, 0], block.P[:, 0, 0] ** 0.5, block.uncertainty
            status[at], reasons[at[0]] = [list(own.values()) for own in block.sensors], block.reasons[0]

    for tick, rows in enumerate(readings.tolist(), start):
        keep(centre.advance(tick))
        for run, row in enumerate(rows):
            for name, reading in zip(names, row, strict=True):
                if reading == reading and (str(run), name) in channels:
                    channels[str(run), name].offer([reading], tick, tick)
        keep(centre.advance(tick))
    keep(centre.end_tick(start + ticks - 1))
    return Fused(value, std, uncertainty, status, reasons, centre)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
