"""True values for the parameters that a configuration leaves to be learned."""

from typing import Any

import numpy as np

from fusiond.config.group import Distribution, Group, Initial, Model, Sensor
from fusiond.config.positions import is_position
from fusiond.config.units import SAME, Conversion, conversions
from fusiond.model.resolve import resolve
from sensors_sim.anchors import place_of
from sensors_sim.draws import Array
from sensors_sim.floor import floor_of

DEVIATIONS = (0.2, 0.3, 0.4, 0.5)  # of the first, second, ... sensor's noise
STEP = 0.3  # of the state in one tick, in deviations of the best sensor
PACE = 20.0  # the same for a counter, whose readings are far finer than its steps
ROOM = 20.0  # from a preset's start to the end of a valid range
TOTAL = 1000.0  # at which a counter starts
FADING = Distribution.model_validate({"uniform": [0.5, 1]})
# For positions, as usual hardware has them. DEVIATIONS are multiplied by the first of each pair, and
# OFFSETS by the second.
UWB = 0.25, 0.3  # m
BLUETOOTH = 12.0, 4.0  # dB
DIRECTION_FINDER = 5.0, 2.0  # degrees
GPS = 15.0, 0.0  # m
OFFSETS = (0.5, -0.3, 0.8, -0.6, 0.2, 1.0, -0.1)  # of the first, second, ... anchor
AT_ONE_METRE = -59.0  # dBm: a beacon's usual strength
PATH_LOSS = 2.4  # of a furnished room; free space has 2


def complete(group: Group) -> Group:
    """The same group with every matrix stated and no `learn` left."""
    lines, group = conversions(group), resolve(group)
    sensors = {
        name: _sensor(sensor, i, _hardware(group, sensor))
        for i, (name, sensor) in enumerate(group.sensors.items())
    }
    model = group.model.model_copy(
        update={
            "transition": _transition(group.model).tolist(),
            "process_noise": _process_noise(group.model, list(sensors.values())).tolist(),
            "initial": group.model.initial or _start(group, lines),
            "path_loss": PATH_LOSS if group.model.path_loss == "learn" else group.model.path_loss,
        }
    )
    return group.model_copy(update={"model": model, "sensors": sensors})


def walks(stated: Group) -> bool:
    """Whether it is a position of whose motion nothing is stated but a preset."""
    model = stated.model
    equations = model.transition, model.noise_input, model.input
    return is_position(stated) and model.process_noise == "learn" and equations == (None,) * 3


def noise_input(model: Model) -> Array:
    """Γ."""
    if model.noise_input is None:
        return np.eye(len(model.transition or ()))
    return np.array(model.noise_input, dtype=float)


def _hardware(group: Group, sensor: Sensor) -> tuple[float, float]:
    if place_of(sensor):
        return UWB if sensor.distance_from else BLUETOOTH if sensor.signal_at else DIRECTION_FINDER
    return GPS if group.model.preset == "location" else (1.0, 0.0)


def _sensor(sensor: Sensor, index: int, hardware: tuple[float, float]) -> Sensor:
    width = len(sensor.observation or ())
    deviation = hardware[0] * DEVIATIONS[index % len(DEVIATIONS)]
    sign = 0 if sensor.reference else (0, 1, -1)[index % 3]
    update: dict[str, Any] = {}
    if sensor.noise is None and sensor.accuracy is not None:
        update["noise"] = np.zeros((width, width)).tolist()
    elif not isinstance(sensor.noise, list):
        update["noise"] = (deviation**2 * np.eye(width)).tolist()
    if sensor.fading == "learn":
        update["fading"] = FADING
    if place_of(sensor) and not isinstance(sensor.offset, list):
        calibrated = sensor.reference or (sensor.offset is None and isinstance(sensor.noise, list))
        error = 0.0 if calibrated else hardware[1] * OFFSETS[index % len(OFFSETS)]
        update["offset"] = [error + (AT_ONE_METRE if sensor.signal_at else 0.0)]
    elif sensor.offset == "learn":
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
    """A preset wanders from zero, unless that is out of the quantity's range, or of a sensor's valid one.

    A position starts in the middle of its floor.
    """
    if is_position(group):
        mean, middle = np.zeros(len(group.model.transition or ())), np.mean(floor_of(group), axis=0)
        mean[: len(middle)] = middle
        return _exactly(mean)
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
    return _exactly(mean)


def _exactly(mean: Array) -> Initial:
    return Initial.model_construct(mean=mean.tolist(), covariance=np.zeros((len(mean),) * 2).tolist())
