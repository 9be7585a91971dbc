"""True values for the parameters that a configuration leaves to be learned."""

from typing import Any

import numpy as np

from fusiond.config.group import Distribution, Group, Initial, Model, Sensor
from fusiond.config.plant import resolve
from fusiond.config.units import SAME, Conversion, conversions
from sensors_sim.draws import Array

DEVIATIONS = (0.2, 0.3, 0.4, 0.5)  # of the first, second, ... sensor's noise
STEP = 0.3  # of the state in one tick, in deviations of the best sensor
PACE = 20.0  # the same for a counter, whose readings are far finer than its steps
ROOM = 20.0  # from a preset's start to the end of a valid range
TOTAL = 1000.0  # at which a counter starts
FADING = Distribution.model_validate({"uniform": [0.5, 1]})


def complete(group: Group) -> Group:
    """The same group with every matrix stated and no `learn` left."""
    lines, group = conversions(group), resolve(group)
    sensors = {name: _sensor(sensor, i) for i, (name, sensor) in enumerate(group.sensors.items())}
    model = group.model.model_copy(
        update={
            "transition": _transition(group.model).tolist(),
            "process_noise": _process_noise(group.model, list(sensors.values())).tolist(),
            "initial": group.model.initial or _start(group, lines),
        }
    )
    return group.model_copy(update={"model": model, "sensors": sensors})


def noise_input(model: Model) -> Array:
    """Γ."""
    if model.noise_input is None:
        return np.eye(len(model.transition or ()))
    return np.array(model.noise_input, dtype=float)


def _sensor(sensor: Sensor, index: int) -> Sensor:
    width = len(sensor.observation or ())
    deviation = DEVIATIONS[index % len(DEVIATIONS)]
    sign = 0 if sensor.reference else (0, 1, -1)[index % 3]
    update: dict[str, Any] = {}
    if sensor.noise is None and sensor.accuracy is not None:
        update["noise"] = np.zeros((width, width)).tolist()
    elif not isinstance(sensor.noise, list):
        update["noise"] = (deviation**2 * np.eye(width)).tolist()
    if sensor.fading == "learn":
        update["fading"] = FADING
    if sensor.offset == "learn":
        update["offset"] = [0.5 * sign]
    if sensor.scale == "learn":
        update["scale"] = [1 + 0.05 * sign]
    return sensor.model_copy(update=update)


def _transition(model: Model) -> Array:
    """Unknown entries get the first of a few values that leaves the plant stable, else the calmest."""
    rows = model.transition or []
    known = np.array([[np.nan if entry == "learn" else entry for entry in row] for row in rows], dtype=float)
    unknown = np.isnan(known)
    if not unknown.any():
        return known
    candidates = [
        np.where(unknown, np.where(np.eye(len(rows)), diagonal, elsewhere), known)
        for diagonal in (0.6, 0.0, -0.6)
        for elsewhere in (-0.2, 0.2, -0.6, 0.6, 0.0)
    ]
    return min(candidates, key=lambda A: max(0.95, float(np.abs(np.linalg.eigvals(A)).max())))


def _process_noise(model: Model, sensors: list[Sensor]) -> Array:
    if model.process_noise != "learn":
        return np.array(model.process_noise, dtype=float)
    variances = np.concatenate([np.diag(np.array(sensor.noise, dtype=float)) for sensor in sensors])
    best = variances[variances > 0].min() if variances.any() else DEVIATIONS[0] ** 2
    gamma = noise_input(model)
    seen = np.abs(np.vstack([np.array(sensor.observation, dtype=float) for sensor in sensors]) @ gamma).max()
    noise: Array = (
        (PACE if model.preset == "counter" else STEP) ** 2
        * best
        / (seen or 1.0) ** 2
        * np.eye(gamma.shape[1])
    )
    return noise


def _start(group: Group, lines: dict[str, Conversion]) -> Initial | None:
    """A preset wanders from zero, unless that is out of the quantity's range, or of a sensor's valid one."""
    if group.model.preset is None:
        return None
    first = np.eye(1, len(group.model.transition or ()))
    ranges = [(first, *group.range)] if group.range else []
    for name, sensor in group.sensors.items():
        if sensor.range is not None:
            line = lines.get(name, SAME)
            ranges.append((np.array(sensor.observation, float), line(sensor.range[0]), line(sensor.range[1])))
    usual = TOTAL if group.model.preset == "counter" else 0.0
    if not (ranges or usual):
        return None
    C, low, high = ranges[0] if ranges else (first, -np.inf, np.inf)
    margin = min((high - low) / 2, ROOM)
    mean = np.linalg.pinv(C) @ np.full(len(C), np.clip(usual, low + margin, high - margin))
    return Initial.model_construct(mean=mean.tolist(), covariance=np.zeros((len(mean),) * 2).tolist())
