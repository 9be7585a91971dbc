"""What a group's configuration leaves to be learned, and whether the readings can tell those things apart."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from fusiond.config.group import Group
from fusiond.errors import ConfigError
from fusiond.estimation.plant import Plant
from fusiond.estimation.system import lower
from fusiond.tuning import calibration
from fusiond.tuning.moments import MomentLearner, stable_starts
from fusiond.tuning.noise import NoiseLearner
from fusiond.tuning.parameters import Entry, Unknowns, refusal, write

_LARGEST_FULL = 6  # a larger covariance is learned as a diagonal one


def find_unknowns(stated: Group, resolved: Group, plant: Plant) -> tuple[Unknowns, Plant]:
    """The unknowns, and the plant with placeholders that it can run on. Raises ConfigError if they blur."""
    model, sensors = resolved.model, list(stated.sensors.values())
    entries = []
    if model.process_noise == "learn":
        cells = _cells(
            len(plant.process_noise), full=model.preset is None and not isinstance(model.states, dict)
        )
        entries += [Entry("process_noise", -1, *cell) for cell in cells]
    for index, sensor in enumerate(sensors):
        if sensor.learns_noise:
            cells = _cells(len(plant.sensors[index].noise), full=sensor.observation is not None)
            entries += [Entry("noise", index, *cell) for cell in cells]
    for index, sensor in enumerate(sensors):
        if sensor.fading == "learn":
            entries += [Entry("fading", index, 0), Entry("fading", index, 1)]
    for row, numbers in enumerate(model.transition or ()):
        entries += [Entry("transition", -1, row, column) for column, a in enumerate(numbers) if a == "learn"]

    for name, sensor in stated.sensors.items():
        if sensor.reference and "learn" in (sensor.offset, sensor.scale):
            key = "sensors", name, "offset" if sensor.offset == "learn" else "scale"
            raise ConfigError(key, "cannot be learned: the other sensors are calibrated against a reference")
    unknowns = Unknowns(
        entries=tuple(entries),
        offsets=learned_offsets(stated),
        scales=tuple(sensor.scale == "learn" for sensor in sensors),
        references=tuple(sensor.reference is True for sensor in sensors),
    )
    if unknowns.needs_moments:
        plant = _stable_placeholders(plant, unknowns)
    plain = model.preset is not None and all(
        (s.observation, s.reads, s.fading, s.multiplicative, s.scale) == (None,) * 5 for s in sensors
    )
    if unknowns and not plain:  # a preset's own unknowns can always be told apart
        unknowns = _distinguishable(plant, unknowns)
    return unknowns, plant


def learned_offsets(stated: Group) -> tuple[bool, ...]:
    """By sensor. One with an `observation` of its own has no offset, unless a reference can show one."""
    sensors = stated.sensors.values()
    calibrated = any(sensor.reference for sensor in sensors)
    return tuple(
        s.offset == "learn"
        or (s.offset is None and not s.reference and (calibrated or (s.observation, s.reads) == (None, None)))
        for s in sensors
    )


def _cells(size: int, full: bool) -> list[tuple[int, int]]:
    pairs = combinations_with_replacement(range(size), 2)
    return [(a, b) for a, b in pairs if a == b or (full and size <= _LARGEST_FULL)]


def _stable_placeholders(plant: Plant, unknowns: Unknowns) -> Plant:
    key = next(entry for entry in unknowns.entries if entry.kind in ("transition", "fading")).key(plant)
    if any(unknowns.scales):
        raise refusal([key, ("sensors", plant.sensors[unknowns.scales.index(True)].name, "scale")])
    if plant.control.size:
        raise ConfigError(key, "cannot be learned beside model.input: the readings must be stationary")
    starts = stable_starts(plant, unknowns.entries, 1)
    if not starts:
        lower(plant)  # a model outside the theory has a better message of its own
        raise ConfigError(
            key, "cannot be learned on this plant, which is not stable: the readings must be stationary"
        )
    return write(plant, unknowns.entries, starts[0])


def _distinguishable(plant: Plant, unknowns: Unknowns) -> Unknowns:
    """Correlations of the process noise are given up, as zero, before anything is refused."""
    calibration.check(lower(plant), unknowns)
    ny = plant.spans[-1].stop
    uncorrelated = tuple(e for e in unknowns.entries if e.kind != "process_noise" or e.is_variance)
    blurred: list[Entry] = []
    for entries in dict.fromkeys([unknowns.entries, uncorrelated]):
        if unknowns.needs_moments:
            blurred = MomentLearner(plant, entries, np.zeros(ny, bool)).confounded()
        elif entries:
            blurred = NoiseLearner(plant, entries).confounded()
        if not blurred:
            return replace(unknowns, entries=entries)
    raise refusal([entry.key(plant) for entry in blurred])
