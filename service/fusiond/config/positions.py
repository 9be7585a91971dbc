"""Groups that are linearised about their own estimate: anchors, `model: location`, and functions."""

from typing import Any

import numpy as np

from fusiond.config.group import ANCHOR_KEYS, Group, Sensor
from fusiond.errors import ConfigError, Key

_LATE = 300.0, 60  # seconds by which a phone's fix may be late, and at most so many ticks, which cost memory
_FAR = 1e8  # m: past the satellites, and past where a double holds a micrometre


def anchor(sensor: Sensor) -> tuple[int, list[float]] | None:
    """Its kind, as `position.geometry` numbers them, and its place."""
    for kind, key in enumerate(ANCHOR_KEYS):
        if (place := getattr(sensor, key)) is not None:
            return kind, place
    return None


def has_anchors(group: Group) -> bool:
    return any(anchor(sensor) for sensor in group.sensors.values())


def is_position(group: Group) -> bool:
    """Whether its first `model.dimensions` states are a position in metres, and `uncertainty` a radius."""
    return group.model.preset == "location" or has_anchors(group)


def is_linearised(group: Group) -> bool:
    return is_position(group) or any(sensor.function for sensor in group.sensors.values())


def anchors(group: Group) -> list[str]:
    """Their names, in the order of the sensors."""
    return [name for name, sensor in group.sensors.items() if anchor(sensor)]


def prepare(group: Group) -> Group:
    """The group with its `dimensions`. Raises ConfigError for keys that cannot go together. A resolved group
    passes too."""
    model = group.model
    if model.height is not None and not has_anchors(group):
        raise ConfigError(("model", "height"), "goes only with anchors, such as `distance_from`")
    if model.path_loss != "learn" and not any(sensor.signal_at for sensor in group.sensors.values()):
        raise ConfigError(("model", "path_loss"), "goes only with sensors that have `signal_at`")
    if not is_linearised(group):
        return group
    _check_keys(group)
    if model.preset == "location":
        _check_location(group)
        group, dimensions = _patient(group), 2
    elif has_anchors(group):
        dimensions = _dimensions(group)
    elif model.initial is None:
        raise ConfigError(("model", "initial"), "is required beside a `function`, which is linearised there")
    else:
        return group
    return group.model_copy(update={"model": model.model_copy(update={"dimensions": dimensions})})


def placeholder(sensor: Sensor, states: int) -> list[list[float]] | None:
    """The `observation` of a sensor whose own depends on the estimate: zeros, with a row for each value."""
    if sensor.function is not None:
        return [[0.0] * states for _ in sensor.noise or ()]
    return [[0.0] * states] if anchor(sensor) else None


def _refuse(unfit: dict[Key, Any], what: str) -> None:
    for key, stated in unfit.items():
        if stated:
            raise ConfigError(key, f"cannot go with {what}; leave it out")


def _check_keys(group: Group) -> None:
    model = group.model
    what = "a position" if is_position(group) else "a `function`"
    if model.preset in ("angle", "counter"):
        raise ConfigError(("model",), f"is {model.preset}, which cannot go with {what}")
    if any("learn" in row for row in model.transition or ()):
        raise ConfigError(("model", "transition"), f"cannot be learned beside {what}; state it")
    if group.fusion not in (None, "measurement"):
        raise ConfigError(("fusion",), f"must be measurement with {what}: no sensor can estimate it alone")
    unfit: dict[Key, Any] = {("model", key): getattr(model, key) for key in ("descriptor", "perturbation")}
    unfit |= {("estimator",): group.estimator != "kalman", ("range",): group.range}
    for name, sensor in group.sensors.items():
        keys = [key for key in (*ANCHOR_KEYS, "function") if getattr(sensor, key) is not None]
        keys += ["observation"] * any(any(row) for row in sensor.observation or ())
        if len(keys) > 1:
            raise ConfigError(("sensors", name), f"has both `{keys[0]}` and `{keys[1]}`; keep one")
        if sensor.function is not None and not isinstance(sensor.noise, list):
            raise ConfigError(("sensors", name, "noise"), "is required beside a `function`")
        if sensor.scale == "learn":
            raise ConfigError(("sensors", name, "scale"), f"cannot be learned beside {what}; state it")
        if isinstance(sensor.tolerance, str):
            raise ConfigError(("sensors", name, "tolerance"), f"must be a number with {what}, not a share")
        for key in ("fading", "coupling", "multiplicative"):
            unfit["sensors", name, key] = getattr(sensor, key)
        unfit["sensors", name, "hold"] = sensor.hold and model.preset != "location"
        if sensor.hold and model.preset == "location" and (model.process_noise != "learn" or group.lag):
            raise ConfigError(("sensors", name, "hold"), "cannot go with a `lag` or a stated `process_noise`")
    _refuse(unfit, what)
    if is_position(group) and group.output.unit not in (None, "m"):
        raise ConfigError(("output", "unit"), "must be m, since a position is in metres")


def _patient(group: Group) -> Group:
    """A phone's clock is right and its messages are often late. Taken for a wrong clock, an old fix would
    pass for a new one."""
    sensors = {
        name: sensor if "clock" in sensor.model_fields_set else sensor.model_copy(update={"clock": "trust"})
        for name, sensor in group.sensors.items()
    }
    ticks = max(min(round(_LATE[0] / group.period), _LATE[1]), group.max_delay)
    stated = "max_delay" in group.model_fields_set
    return group.model_copy(update={"sensors": sensors, "max_delay": group.max_delay if stated else ticks})


def _check_location(group: Group) -> None:
    model = group.model
    unfit: dict[Key, Any] = {
        ("model", key): getattr(model, key) for key in ("initial", "input", "continuous")
    }
    unfit["model", "dimensions"] = model.dimensions not in (None, 2)
    unfit["model", "transition"] = model.transition is not None and len(model.transition) != 4
    for name, sensor in group.sensors.items():
        for key in (*ANCHOR_KEYS, "function", "offset", "scale", "unit", "reference"):
            unfit["sensors", name, key] = getattr(sensor, key)
        unfit["sensors", name, "observation"] = sensor.observation not in (None, np.eye(2, 4).tolist())
    _refuse(unfit, "`model: location`, whose sensors give [latitude, longitude] in degrees")


def _dimensions(group: Group) -> int:
    model = group.model
    places = {
        ("sensors", name, ANCHOR_KEYS[own[0]]): own[1]
        for name, sensor in group.sensors.items()
        if (own := anchor(sensor))
    }
    solid = [key for key, place in places.items() if len(place) == 3]
    dimensions = model.dimensions or (3 if solid and model.height is None else 2)
    if dimensions not in (2, 3):
        raise ConfigError(("model", "dimensions"), f"is {dimensions}, but anchors need 2 or 3")
    if dimensions == 3 and model.height is not None:
        raise ConfigError(("model", "height"), "goes only with `dimensions: 2`; with 3 it is estimated")
    if dimensions == 2 and solid and model.height is None:
        raise ConfigError(
            solid[0], "has three coordinates; state the target's `model.height`, or `dimensions: 3`"
        )
    if model.transition is not None and len(model.transition) < dimensions:
        raise ConfigError(("model", "transition"), f"needs the position as its first {dimensions} states")
    for key, place in places.items():
        if key[-1] == "bearing_from" and len(place) != 2:
            raise ConfigError(key, "must be [x, y]")
        if len(place) not in (2, 3) or max(map(abs, place)) > _FAR:
            raise ConfigError(key, f"must be [x, y] or [x, y, z], in metres, within {_FAR:g}")
        if key[-1] != "bearing_from" and len(place) < dimensions:
            raise ConfigError(key, "has two coordinates, but the position has three; give it its z")
    return dimensions
