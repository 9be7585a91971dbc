"""A group's learned parameters as they travel to the workers."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array, diagonal, is_covariance
from fusiond.estimation.plant import Plant
from fusiond.model.group import GroupModel
from fusiond.records import Parameters

_SAME_ENTRY = 0.01  # relative: well within the error with which an entry is learned
_SAME_READING = 0.02  # of a value's noise deviation, by which a calibrated reading may differ


def _entries(plant: Plant) -> Array:
    own = [part for sensor in plant.sensors for part in (sensor.noise, sensor.fading)]
    return np.concatenate([np.ravel(part) for part in (plant.transition, plant.process_noise, *own)])


def write(
    group: str, model: GroupModel, tick: int, plant: Plant, offsets: Array, gains: Array, level: float
) -> Parameters:
    """The version follows from the numbers, so it means the same to every process. It is never 0."""
    entries = _entries(plant)
    version = 1 + zlib.crc32(np.concatenate([entries, offsets, gains]).tobytes())
    return Parameters(
        group,
        model.identity.fingerprint,
        version,
        0,
        tick,
        entries.tolist(),
        offsets.tolist(),
        gains.tolist(),
        level,
    )


def read(parameters: Parameters, model: GroupModel) -> tuple[Plant, Array, Array]:
    """The plant, the offsets and the gains. Raises ValueError if an estimator could not run on them."""
    plant = model.plant
    if parameters.fingerprint != model.identity.fingerprint:
        raise ValueError("it has another model for this group")
    entries, offsets, gains = map(np.array, (parameters.entries, parameters.offsets, parameters.gains))
    if (len(entries), len(offsets), len(gains)) != (len(_entries(plant)), *[plant.spans[-1].stop] * 2):
        raise ValueError("there are too many or too few")
    if (
        not (np.abs(np.concatenate([entries, offsets, gains, [parameters.level]])) < 1e150).all()
        or not gains.all()
    ):
        raise ValueError("one is out of range")

    def take(like: Any) -> Array:
        nonlocal entries
        part, entries = np.split(entries, [np.size(like)])
        return part.reshape(np.shape(like))

    plant = replace(plant, transition=take(plant.transition), process_noise=take(plant.process_noise))
    sensors = [replace(s, noise=take(s.noise), fading=tuple(take(s.fading).tolist())) for s in plant.sensors]
    if not all(map(is_covariance, [plant.process_noise, *(s.noise for s in sensors)])) or any(
        s.fading[1] < 0 for s in sensors
    ):
        raise ValueError("a noise is no covariance")
    return replace(plant, sensors=tuple(sensors)), offsets, gains


def alike(old: Parameters, new: Parameters, plant: Plant, readings: Array) -> bool:
    """Whether an estimator would give much the same on both, near these `readings` (NaN: unknown)."""
    readings = np.nan_to_num(readings)
    before, after = ((readings - np.array(p.offsets)) / np.array(p.gains) for p in (old, new))
    deviations = np.sqrt(np.concatenate([diagonal(sensor.noise) for sensor in plant.sensors]))
    close = np.abs(after - before) <= _SAME_READING * deviations
    return bool(close.all() and np.allclose(old.entries, new.entries, rtol=_SAME_ENTRY, atol=0.0))


def load(saved: list[Any]) -> Parameters:
    """From a checkpoint, which holds them as a list."""
    group, fingerprint, version, previous, tick, *arrays, level = saved
    entries, offsets, gains = ([float(number) for number in array] for array in arrays)
    return Parameters(
        str(group),
        str(fingerprint),
        int(version),
        int(previous),
        int(tick),
        entries,
        offsets,
        gains,
        float(level),
    )
