"""Writes a group out in full: its preset as matrices, one unit, discrete time, and every shape checked."""

from math import exp, expm1
from typing import Any

import numpy as np

from fusiond.config import positions, units
from fusiond.config.group import Group, Matrix, Model, Sensor
from fusiond.errors import ConfigError, Key
from fusiond.estimation.linalg import is_covariance
from fusiond.model import lowering, varying
from fusiond.model.continuous import discretise
from fusiond.model.plant import ages

MAX_STATES = 64
MAX_VALUES = 256  # of all the sensors together
MAX_STACKED = 1024  # states of all the local estimators together, with a smoother's copies
MAX_WINDOW_BYTES = 256 << 20  # of the covariances kept for late readings
_COASTING = 60.0  # seconds for which a traveller keeps a course: streets turn, and journeys end


def resolve(group: Group) -> Group:
    """The same group as the engine sees it: in discrete time and in one unit, with its preset written out.

    It has a `fusion`, an angle has its `turn`, and `output.unit` is set if any unit is stated.
    Raises ConfigError for a wrong shape or unit, or for keys that cannot go together.
    """
    group = _in_one_unit(positions.prepare(lowering.lower(varying.at(group))))
    if group.model.preset in ("angle", "counter"):
        _check_one_quantity(group)
    model = _with_turn(group)
    preset = model.preset or ("level" if model.transition is None else None)
    seen = model.dimensions if positions.is_position(group) else None
    if preset is not None:
        model, seen = _write_out(model, preset, group.period)
    assert model.transition is not None
    states = len(model.transition)
    if states > MAX_STATES:
        key = "states" if isinstance(model.states, dict) else "transition"
        raise ConfigError(("model", key), f"has {states} states, and the limit is {MAX_STATES}")
    if model.noise_input is None:
        model = model.model_copy(update={"noise_input": np.eye(states).tolist()})
    _check_model(model, states)

    group, cubature = group.model_copy(update={"model": model}), None
    if lowering.may_need_cubature(group):
        symbols = lowering.symbols_of(group)
        cubature = lowering.beyond_matrices(group, symbols)
        group = lowering.with_observations(group, symbols, linear=cubature is None)
        if cubature is None:
            group = lowering.with_constants(group, symbols)
        else:
            lowering.check_cubature(group, cubature)

    sensors = {}
    for name, sensor in group.sensors.items():
        if sensor.observation is None:
            rows = positions.placeholder(sensor, states) or np.eye(seen or 1, states).tolist()
            sensor = sensor.model_copy(update={"observation": rows})
        if sensor.std is not None:
            sensor = _with_noise(name, sensor, len(sensor.observation or ()))
        _check_sensor(("sensors", name), sensor, model)
        sensors[name] = sensor
    weighted = (preset is None or group.estimator == "offline_gain") and not positions.is_linearised(group)
    fusion = group.fusion or ("matrix" if weighted and not cubature else "measurement")
    resolved = group.model_copy(update={"sensors": sensors, "fusion": fusion})
    if model.continuous:
        resolved = resolved.model_copy(update={"model": lowering.with_input_noise(discretise(resolved))})
    _check_size(resolved, states)
    if group.estimator == "offline_gain":
        _check_offline(resolved)
    return resolved


def _with_noise(name: str, sensor: Sensor, width: int) -> Sensor:
    """Its `std` as a `noise`."""
    deviations = sensor.std or []
    if sensor.noise is not None:
        raise ConfigError(("sensors", name), "has both `std` and `noise`; keep one")
    if len(deviations) not in (1, width):
        reason = f"has {_count(len(deviations), 'number')}, but the sensor reads {_count(width, 'value')}"
        raise ConfigError(("sensors", name, "std"), reason)
    noise = np.diag(np.broadcast_to(np.square(deviations), width))
    return sensor.model_copy(update={"noise": noise.tolist(), "std": None})


def _in_one_unit(group: Group) -> Group:
    """What is stated of a sensor is in its own unit, and is converted as its readings will be."""
    if not any(sensor.unit for sensor in group.sensors.values()):
        return group
    lines, unit, sensors = units.conversions(group), units.group_unit(group), dict(group.sensors)
    for name, line in lines.items():
        sensor = sensors[name]
        update: dict[str, Any] = {"unit": units.wanted_of(group, sensor)}
        if isinstance(sensor.noise, list):
            update["noise"] = [[entry * line.gain**2 for entry in row] for row in sensor.noise]
        if sensor.std is not None:
            update["std"] = [deviation * line.gain for deviation in sensor.std]
        if isinstance(sensor.tolerance, float):
            update["tolerance"] = sensor.tolerance * line.gain
        if isinstance(sensor.offset, list):
            # A scale turns about the zero of the sensor's unit, which need not be the group's zero.
            scales = sensor.scale if isinstance(sensor.scale, list) else [1.0]
            if len(sensor.offset) == len(scales) or 1 in (len(sensor.offset), len(scales)):
                offsets = np.array(sensor.offset) * line.gain + line.shift * (1 - np.array(scales))
                update["offset"] = offsets.tolist()
        sensors[name] = sensor.model_copy(update=update)
    output = group.output.model_copy(update={"unit": unit})
    return group.model_copy(update={"sensors": sensors, "output": output})


def _with_turn(group: Group) -> Model:
    model, unit = group.model, group.output.unit
    if model.preset != "angle":
        if model.turn is not None:
            raise ConfigError(("model", "turn"), "goes only with `preset: angle`")
        return model
    try:
        usual = 360.0 if model.turn or unit is None else units.conversion("°", unit)(360.0)
    except units.UnitError:
        raise ConfigError(("output", "unit"), f"is {unit}, which is no angle; state `model.turn`") from None
    return model.model_copy(update={"turn": model.turn or usual})


def _check_one_quantity(group: Group) -> None:
    """An angle or a counter is one value that every sensor reads. A resolved group passes too."""
    model, angle = group.model, group.model.preset == "angle"
    unfit: dict[Key, object] = {
        ("model", "dimensions"): (model.dimensions or 1) > 1,
        ("model", "transition"): model.transition not in (None, [[1.0]]),
        ("model", "noise_input"): model.noise_input not in (None, [[1.0]]),
        **{
            ("model", key): getattr(model, key)
            for key in ("continuous", "descriptor", "perturbation", "input")
        },
        ("lag",): group.lag,
        ("fusion",): group.fusion not in (None, "measurement"),
        ("estimator",): group.estimator != "kalman",
        ("guard",): not group.guard,
        ("range",): angle and group.range,
    }
    for name, sensor in group.sensors.items():
        unfit["sensors", name, "observation"] = sensor.observation not in (None, [[1.0]])
        unfit["sensors", name, "scale"] = angle and sensor.scale == "learn"
        unfit["sensors", name, "tolerance"] = angle and isinstance(sensor.tolerance, str)
        for key in ("fading", "coupling", "multiplicative"):
            unfit["sensors", name, key] = getattr(sensor, key)
    for where, stated in unfit.items():
        if stated:
            what = "a point on a circle" if angle else "a total"
            raise ConfigError(
                where,
                f"cannot go with `model: {model.preset}` as written, since every sensor reads {what} "
                "directly; leave it out",
            )


def _write_out(model: Model, preset: str, period: float) -> tuple[Model, int]:
    """The model with its matrices, and how many states a sensor with no `observation` sees."""
    dimensions = model.dimensions or 1
    if dimensions > MAX_STATES // 2:
        raise ConfigError(("model", "dimensions"), f"is {dimensions}, and the limit is {MAX_STATES // 2}")
    A: Matrix
    if preset in ("trend", "constant_velocity"):
        A, gamma = [[1, period], [0, 1]], [[period**2 / 2], [period]]
        if model.continuous:
            A, gamma = [[0, 1], [0, 0]], [[0], [1]]
    elif preset == "location":
        kept = exp(-period / _COASTING)
        way = _COASTING * -expm1(-period / _COASTING)
        A, gamma = [[1, way], [0, kept]], [[_COASTING * (period - way)], [way]]
    else:
        A, gamma = [[0.0 if model.continuous else 1.0]], [[1.0]]
    update: dict[str, Any] = {"preset": preset}
    for key, matrix in (("transition", A), ("noise_input", gamma)):
        if getattr(model, key) is None:
            update[key] = np.kron(np.array(matrix, float), np.eye(dimensions)).tolist()
    return model.model_copy(update=update), dimensions


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _check_shape(
    key: Key, matrix: Any, rows: tuple[int, str] | None, columns: tuple[int, str] | None
) -> None:
    """`rows` and `columns` each give the count that is needed, and the reason."""
    if matrix is None or isinstance(matrix, str):
        return
    if not matrix or not matrix[0] or any(len(row) != len(matrix[0]) for row in matrix):
        raise ConfigError(key, "needs rows of one length, and at least one number")
    for noun, found, wanted in (("row", len(matrix), rows), ("column", len(matrix[0]), columns)):
        if wanted is not None and found != wanted[0]:
            raise ConfigError(key, f"has {_count(found, noun)}, but {wanted[1]}")


def _check_covariance(key: Key, matrix: Matrix | str | None, size: tuple[int, str]) -> None:
    _check_shape(key, matrix, size, size)
    if isinstance(matrix, list) and not is_covariance(np.array(matrix)):
        raise ConfigError(key, "is not a covariance: it must be symmetric and positive semi-definite")


def _sizes(model: Model) -> tuple[tuple[int, str], tuple[int, str]]:
    states, noises = len(model.transition or ()), len((model.noise_input or [[]])[0])
    return (
        (states, f"the model has {_count(states, 'state')}"),
        (noises, f"the model has {_count(noises, 'noise input')}"),
    )


def _check_model(model: Model, states: int) -> None:
    _check_shape(("model", "transition"), model.transition, None, (states, f"it has {_count(states, 'row')}"))
    x, w = _sizes(model)
    _check_shape(("model", "noise_input"), model.noise_input, x, None)
    if w[0] > MAX_STATES:
        raise ConfigError(("model", "noise_input"), f"has {w[0]} columns, and the limit is {MAX_STATES}")
    _check_covariance(("model", "process_noise"), model.process_noise, w)
    if model.states is not None and len(model.states) != states:
        raise ConfigError(("model", "states"), f"has {_count(len(model.states), 'name')}, but {x[1]}")
    _check_shape(("model", "descriptor"), model.descriptor, x, x)
    if model.perturbation is not None:
        _check_shape(("model", "perturbation", "matrix"), model.perturbation.matrix, x, x)
    if model.input is not None:
        _check_shape(("model", "input", "matrix"), model.input.matrix, x, None)
        _check_paths(("model", "input"), model.input.value, len(model.input.matrix[0]), "`matrix` takes")
    if model.initial is not None:
        if (found := len(model.initial.mean)) != states:
            raise ConfigError(("model", "initial", "mean"), f"has {_count(found, 'value')}, but {x[1]}")
        _check_covariance(("model", "initial", "covariance"), model.initial.covariance, x)


def _check_paths(key: Key, paths: str | list[str] | None, width: int, subject: str) -> None:
    if isinstance(paths, list) and len(paths) != width:
        reason = f"has {_count(len(paths), 'path')}, but {subject} {_count(width, 'value')}"
        raise ConfigError((*key, "value"), reason)


def _check_sensor(key: Key, sensor: Sensor, model: Model) -> None:
    x, w = _sizes(model)
    _check_shape((*key, "observation"), sensor.observation, None, x)
    width = len(sensor.observation or ())
    y = (width, f"the sensor reads {_count(width, 'value')}")
    _check_covariance((*key, "noise"), sensor.noise, y)
    _check_shape((*key, "coupling"), sensor.coupling, y, w)
    _check_paths(key, sensor.value, width, "the sensor reads")
    if (product := sensor.multiplicative) is not None:
        _check_shape((*key, "multiplicative", "observation"), product.observation, y, x)
        if not abs(product.correlation) < 1:
            raise ConfigError((*key, "multiplicative", "correlation"), "must lie strictly between -1 and 1")
    for name, numbers in (("offset", sensor.offset), ("scale", sensor.scale)):
        if isinstance(numbers, list) and len(numbers) not in (1, width):
            raise ConfigError((*key, name), f"has {_count(len(numbers), 'number')}, but {y[1]}")
    if isinstance(sensor.scale, list) and not all(sensor.scale):
        raise ConfigError((*key, "scale"), "must not be zero")


def _check_size(group: Group, states: int) -> None:
    sensors = group.sensors.values()
    values = sum(len(sensor.observation or ()) for sensor in sensors)
    if values > MAX_VALUES:
        raise ConfigError(("sensors",), f"read {values} values together, and the limit is {MAX_VALUES}")
    estimators = 1 if group.fusion == "measurement" else len(sensors)
    products = sum(sensor.multiplicative is not None for sensor in sensors)
    stacked = states * (estimators * (1 + max(group.lag, 0)) + products)
    if group.estimator == "offline_gain":
        stacked += 2 * values * max(len(ages(group, sensor)) for sensor in sensors)
    if positions.is_linearised(group):  # an offset and a slow error for each value
        stacked += 2 * values
    if stacked > MAX_STACKED:
        raise ConfigError(
            ("sensors",),
            f"need {stacked} estimator states, and the limit is {MAX_STACKED}: "
            "use a smaller `lag`, `fusion: measurement`, or several groups",
        )
    if 8 * stacked**2 * group.max_delay > MAX_WINDOW_BYTES:
        limit = MAX_WINDOW_BYTES // (8 * stacked**2)
        raise ConfigError(("max_delay",), f"is {group.max_delay}, and the limit for this model is {limit}")


def _check_offline(group: Group) -> None:
    if group.lag >= 0:
        raise ConfigError(("estimator",), "offline_gain is a predictor: set `lag` to -1 or below")
    if group.fusion == "measurement":
        raise ConfigError(
            ("fusion",), "must be matrix, diagonal or scalar: offline_gain is a local estimator"
        )
    fixed = "cannot go with offline_gain, whose gains are computed ahead of time: use `estimator: kalman`"
    if group.model.input is not None:
        raise ConfigError(("model", "input"), fixed)
    for name, sensor in group.sensors.items():
        if sensor.accuracy is not None:
            raise ConfigError(("sensors", name, "accuracy"), fixed)
        if not any(ages(group, sensor)):
            raise ConfigError(("sensors", name, "link"), "delivers nothing within `max_delay`")
