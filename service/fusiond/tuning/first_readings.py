"""Rough, generous values from a sensor's first few readings, to serve until a block can be fitted."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal
from fusiond.estimation.rounding import written_step
from fusiond.estimation.stored import pack, unpack
from fusiond.estimation.system import System
from fusiond.tuning.calibration import CalibrationFit

READINGS = 16
_REVISED_AT = (1, 2, 3, 4, 6, 9, READINGS)
_FEW = 3.0  # times the distance between one tick's readings, which may be small by chance


class FirstReadings:
    def __init__(self, values: int) -> None:
        self.readings: list[list[float]] = [[] for _ in range(values)]
        self._offsets: list[list[float]] = [[] for _ in range(values)]

    @property
    def counts(self) -> Array:
        return np.array([len(readings) for readings in self.readings], float)

    def save(self) -> list[list[bytes]]:
        return [[pack(own) for own in part] for part in (self.readings, self._offsets)]

    def load(self, saved: Sequence[Sequence[bytes]]) -> None:
        for part, stored in zip((self.readings, self._offsets), saved, strict=True):
            for own, data in zip(part, stored, strict=True):
                own[:] = unpack(data).tolist()

    def add(self, readings: Array, new: Mask, predicted: Array | None, calibration: CalibrationFit) -> bool:
        """Take in one tick, set the newcomers' offsets, and say whether the guesses are worth revising."""
        revise = False
        corrected = calibration.correct(readings)
        for family in calibration.families:
            there = [int(i) for i in family.members if readings[i] == readings[i]]
            known = [corrected[i] for i in there if calibration.counts[i]]
            if known:
                level = median(known)
            elif there and predicted is not None and calibration.counts[family.members].any():
                level = predicted[there[0]]
            elif there:
                level = median(corrected[there])
            for i in (i for i in there if new[i]):
                self.readings[i].append(float(readings[i]))
                count = len(self.readings[i])
                revise |= count in _REVISED_AT
                if family.shift is not None and calibration.tie[i] >= 0:
                    offsets = self._offsets[i]
                    offsets.append(readings[i] - level)
                    # Of two readings, the first is the likelier to be junk.
                    calibration.place(i, offsets[-1] if count < 3 else median(offsets), count, readings[i])
        return revise

    def variances(self, calibration: CalibrationFit, fitted: Array) -> Array:
        """A bound on each value's noise, NaN if it has no reading. `fitted` is NaN where nothing is known.

        It comes from successive differences, so it holds the plant's own movement too. No sensor is believed
        to be better than the median of its family.
        """
        own = np.array([_difference_variance(readings) for readings in self.readings])
        own = np.where(fitted == fitted, fitted, own)
        result = np.full(len(own), np.nan)
        for members, _ in calibration.families:
            seen = [int(i) for i in members if self.readings[i]]
            if not seen:
                continue
            known = own[members][own[members] > 0]
            typical = median(known) if known.size else 0.0
            latest = [self.readings[i][-1] for i in seen]
            count, middle = max(len(self.readings[i]) for i in seen), median(latest)
            apart = median(abs(value - middle) for value in latest)
            if count < 4 and not (fitted[members] > 0).any():  # too few steps to go by alone
                typical = max(typical, (_FEW * apart) ** 2)
            if not typical:  # nothing has moved: a first reading may be anything, a repeated one is rounded
                typical = max(*map(written_step, latest), abs(middle) * (count == 1) / 4) ** 2
            result[seen] = np.fmax(own[seen], typical)
        return result.clip(1e-100, 1e100)


def _difference_variance(readings: list[float]) -> float:
    steps = [abs(b - a) for a, b in pairwise(readings) if a != b]
    if not steps:
        return float("nan")
    return median(steps) ** 2 * (1.1 + 6 / len(steps))  # 1.1 for Gaussian noise, and more for few readings


def process_variances(system: System, variances: Array) -> Array:
    """For each process noise, the variance at which it alone would explain these; NaN if none has seen it."""
    nd, nw = system.core, len(system.plant.process_noise)
    A, H = system.step[:nd, :nd], system.sense[:, :nd]
    reach = system.step[:nd, system.size : system.size + nw]
    response = system.sense[:, system.size : system.size + nw] ** 2
    for _ in range(nd):
        response, reach = response + (H @ reach) ** 2, A @ reach
    bounds = np.divide(
        2 * variances[:, None], response, out=np.full(response.shape, np.nan), where=response > 0
    )
    result: Array = np.fmin.reduce(bounds, axis=0)
    return result


def stated_variances(system: System) -> Array:
    return diagonal(system.noise)[-len(system.sense) :]
