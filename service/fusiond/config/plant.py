"""From a group's configuration to its plant: presets filled in, and every shape checked."""

from typing import Any

import numpy as np

from fusiond.config.group import Group, Matrix, Model, Sensor
from fusiond.errors import ConfigError, Key
from fusiond.estimation import plant as equations
from fusiond.estimation.linalg import Array, is_covariance
from fusiond.estimation.offline import ages_from_delays

MAX_STATES = 64
MAX_VALUES = 256  # of all the sensors together
MAX_STACKED = 1024  # states of all the local estimators together, with a smoother's copies
MAX_WINDOW_BYTES = 256 << 20  # of the covariances kept for late readings


def resolve(group: Group) -> Group:
    """The same group with its preset written out, and a `fusion`. Raises ConfigError for a wrong shape."""
    model = group.model
    preset = model.preset or ("level" if model.transition is None else None)
    seen = None
    if preset is not None:
        model, seen = _write_out(model, preset, group.period)
    assert model.transition is not None
    states = len(model.transition)
    if states > MAX_STATES:
        raise ConfigError(("model", "transition"), f"has {states} states, and the limit is {MAX_STATES}")
    if model.noise_input is None:
        model = model.model_copy(update={"noise_input": np.eye(states).tolist()})
    _check_model(model, states)

    sensors = {}
    for name, sensor in group.sensors.items():
        if sensor.observation is None:
            sensor = sensor.model_copy(update={"observation": np.eye(seen or 1, states).tolist()})
        _check_sensor(("sensors", name), sensor, model)
        sensors[name] = sensor
    weighted = preset is None or group.estimator == "offline_gain"
    fusion = group.fusion or ("matrix" if weighted else "measurement")
    resolved = group.model_copy(update={"model": model, "sensors": sensors, "fusion": fusion})
    _check_size(resolved, states)
    if group.estimator == "offline_gain":
        _check_offline(resolved)
    return resolved


def _write_out(model: Model, preset: str, period: float) -> tuple[Model, int]:
    """The model with its matrices, and how many states a sensor with no `observation` sees."""
    dimensions = model.dimensions or 1
    if dimensions > MAX_STATES // 2:
        raise ConfigError(("model", "dimensions"), f"is {dimensions}, and the limit is {MAX_STATES // 2}")
    A, gamma = (
        ([[1.0]], [[1.0]]) if preset == "level" else ([[1, period], [0, 1]], [[period**2 / 2], [period]])
    )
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
        stacked += 2 * values * max(len(_ages(group, sensor)) for sensor in sensors)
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
        if not any(_ages(group, sensor)):
            raise ConfigError(("sensors", name, "link"), "delivers nothing within `max_delay`")


def _ages(group: Group, sensor: Sensor) -> tuple[float, ...]:
    link = sensor.link
    if link is None or (link.age is None and link.delay is None):
        return (1.0,)
    ages = tuple(link.age) if link.age is not None else ages_from_delays(link.delay or ())
    return ages[: group.max_delay + 1]


def _known(matrix: Matrix | str | None, otherwise: Array) -> Array:
    return np.array(matrix, float) if isinstance(matrix, list) else otherwise


def build_plant(group: Group) -> equations.Plant:
    """The equations of a resolved group. Whatever is to be learned has a placeholder."""
    model = group.model
    A = np.array([[0.0 if isinstance(a, str) else a for a in row] for row in model.transition or ()])
    gamma = np.array(model.noise_input, float)
    noises = gamma.shape[1]
    perturbation = None
    if model.perturbation is not None:
        (mean, variance), Ahat = model.perturbation.moments(), np.array(model.perturbation.matrix, float)
        A, perturbation = A + mean * Ahat, variance**0.5 * Ahat if variance else None

    sensors = []
    for name, sensor in group.sensors.items():
        C, product, fading = np.array(sensor.observation, float), sensor.multiplicative, sensor.fading
        states_its_own = sensor.noise is None and sensor.accuracy is not None
        sensors.append(
            equations.Sensor(
                name=name,
                observation=C,
                noise=_known(sensor.noise, np.eye(len(C)) * (not states_its_own)),
                coupling=_known(sensor.coupling, np.zeros((len(C), noises))),
                fading=(1.0, 0.0)
                if fading is None
                else (0.7, 0.1)
                if fading == "learn"
                else fading.moments(),
                multiplicative=None
                if product is None
                else equations.Multiplicative(
                    np.array(product.observation, float), product.correlation, product.variance
                ),
                ages=_ages(group, sensor),
            )
        )
    return equations.Plant(
        transition=A,
        noise_input=gamma,
        process_noise=_known(model.process_noise, np.eye(noises)),
        control=np.zeros((len(A), 0)) if model.input is None else np.array(model.input.matrix, float),
        sensors=tuple(sensors),
        descriptor=None if model.descriptor is None else np.array(model.descriptor, float),
        perturbation=perturbation,
    )
