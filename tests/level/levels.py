"""Tables of readings through the engine with no configuration, and the filter that knows everything."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.engine.centre import Centre

DATA = Path(__file__).parents[3] / "shared" / "data"
STEP = 0.3  # of the level, in deviations of the best sensor


class Outcome(NamedTuple):
    """Arrays over (ticks, runs, ...)."""

    value: np.ndarray
    std: np.ndarray
    uncertainty: np.ndarray
    status: np.ndarray
    reasons: list  # of the first run
    centre: Centre
    weights: dict

    @property
    def accused(self):
        return np.isin(self.status, ["stuck", "faulty"])


def fuse(readings, *, weights_at=(), sensors=None, start=0, **keys):
    """`readings` is (ticks, runs, sensors), NaN for none. Its first row is at the tick `start`."""
    ticks, runs, count = readings.shape
    names = [f"s{i}" for i in range(count)]
    plain = {"period": 1, "sensors": dict(zip(names, sensors or [{}] * count, strict=True)), **keys}
    centre = Centre(dict.fromkeys(map(str, range(runs)), Group.model_validate(plain)))
    channels = [channel for *_, channel in centre.sources()]
    value, std, uncertainty = np.full((3, ticks, runs), np.nan)
    reasons = [{}] * ticks
    status, weights = np.full(readings.shape, "silent", "U8"), {}

    def keep(blocks):
        for block in blocks:
            at = block.tick - start, [int(name) for name in block.groups]
            value[at], std[at] = block.x[:, 0], block.P[:, 0, 0] ** 0.5
            uncertainty[at], reasons[at[0]] = block.uncertainty, block.reasons[0]
            status[at] = [list(statuses.values()) for statuses in block.sensors]

    for tick, row in enumerate(readings.reshape(ticks, -1).tolist(), start):
        keep(centre.advance(tick))
        for channel, reading in zip(channels, row, strict=True):
            if reading == reading:
                channel.offer([reading], tick, tick)
        keep(centre.advance(tick))
        if tick in weights_at:
            reports = [centre.report(str(run), tick).sensors.values() for run in range(runs)]
            weights[tick] = np.array([[sensor.weight for sensor in report] for report in reports])
    keep(centre.finish())
    return Outcome(value, std, uncertainty, status, reasons, centre, weights)


def wandering(deviations, ticks=2000, runs=4, seed=0):
    """A random walk, (ticks, runs), and its readings."""
    random = np.random.default_rng(seed)
    level = 20 + STEP * random.normal(size=(ticks, runs)).cumsum(axis=0)
    return level, level[..., None] + np.asarray(deviations) * random.normal(
        size=(ticks, runs, len(deviations))
    )


def knowing(readings, deviations):
    """The centralised Kalman filter with the true parameters, written out for one state."""
    mean, variance, estimates = np.zeros(readings.shape[1]), 1e12, []
    for row in readings:
        precisions = np.isfinite(row) / np.square(deviations)
        prior = 1 / (variance + STEP**2)
        variance = 1 / (prior + precisions.sum(axis=1))
        mean = variance * (prior * mean + (precisions * np.nan_to_num(row)).sum(axis=1))
        estimates.append(mean)
    return np.array(estimates)


def slowly(shape, deviation, ticks, seed=0):
    """An error that wanders, and forgets itself in so many ticks."""
    keep, errors = np.exp(-1 / ticks), np.random.default_rng(seed).normal(0, deviation, shape)
    for tick in range(1, len(errors)):
        errors[tick] = keep * errors[tick - 1] + np.sqrt(1 - keep**2) * errors[tick]
    return errors


def late_errors(estimates, level, centred=False):
    errors = (estimates - level)[len(level) // 2 :]
    return errors - errors.mean(axis=0) * centred


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def recording(name):
    """The columns after the time, as (rows, columns)."""
    path = DATA / name / "data.csv"
    if not path.is_file():
        pytest.skip(f"the recording {name} is not beside this checkout")
    with path.open() as file:
        return np.array([[float(cell or "nan") for cell in row[1:]] for row in list(csv.reader(file))[1:]])
