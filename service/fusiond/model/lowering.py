"""From equations to matrices. What matrices cannot say is left to the cubature filter.

Linear rates become a model in continuous time, dx/dt = A x + B u + w, and a constant in them becomes one more
input, which is always 1. A linear reading becomes an `observation` and an `offset`.
"""

from typing import Any

import numpy as np

from fusiond.config.equations import Guess
from fusiond.config.group import ANCHOR_KEYS, Group, Initial, Input, Model, Sensor
from fusiond.config.positions import is_linearised
from fusiond.config.states import state_names
from fusiond.errors import ConfigError, Key
from fusiond.model.program import linear_form, linear_forms
from fusiond.model.symbols import Symbols, states_of

_MATRIX_KEYS = (
    "preset", "dimensions", "turn", "continuous", "transition", "noise_input", "descriptor", "perturbation",
    "initial", "input",
)  # fmt: skip


def lower(group: Group) -> Group:
    """A group of equations with the matrices that they amount to, or with placeholders if it needs the
    cubature filter. Any other group, and one that is lowered already, passes. Raises ConfigError."""
    model = group.model
    if not isinstance(model.states, dict) or model.transition is not None or model.preset is not None:
        return group
    check_keys(group)
    states = states_of(model)
    symbols, n = Symbols(group, list(states)), len(states)
    rates, sensors = linear_forms(symbols.rates(group), symbols.variables), {}
    for name, sensor in group.sensors.items():
        if any(getattr(sensor, key) is not None for key in (*ANCHOR_KEYS, "function")):
            raise _anchor_refusal(name, sensor)
        if sensor.reads is None and sensor.observation is None:
            if name not in states and len(model.states) > 1:
                raise ConfigError(("sensors", name), f"needs `reads`, such as `reads: {next(iter(states))}`")
            sensor = sensor.model_copy(update={"reads": [name if name in states else next(iter(states))]})
        sensors[name] = sensor
    group = group.model_copy(update={"sensors": sensors})

    update: dict[str, Any] = {"states": states, "transition": np.eye(n).tolist()}
    linear = beyond_matrices(group, symbols) is None
    if linear:
        assert rates is not None
        update |= {"continuous": True, "transition": rates[:, :n].tolist()}
        if (control := rates[:, n : None if rates[:, -1].any() else -1]).size:
            update["input"] = Input.model_construct(matrix=control.tolist())
        if any(learned := [state.learns_drift for state in states.values()]):
            update["noise_input"] = np.eye(n)[:, learned].tolist()
        else:
            update["process_noise"] = np.diag([state.stated_drift**2 for state in states.values()]).tolist()
        if len(starts := [state.start for state in states.values() if state.start]) == n:
            covariance = np.diag([start.std**2 for start in starts]).tolist()
            update["initial"] = Initial.model_construct(mean=[s.mean for s in starts], covariance=covariance)
    fusion = group.fusion or ("measurement" if group.estimator == "kalman" else None)
    lowered = group.model_copy(update={"model": model.model_copy(update=update), "fusion": fusion})
    return with_observations(lowered, symbols, linear)


def cubature_reason(resolved: Group) -> str | None:
    """As `beyond_matrices`."""
    return beyond_matrices(resolved, symbols_of(resolved)) if may_need_cubature(resolved) else None


def with_observations(group: Group, symbols: Symbols, linear: bool) -> Group:
    """Each `reads` as an `observation`. Unless the whole group is `linear`, that only gives its shape."""
    sensors, n = dict(group.sensors), len(symbols.states)
    for name, sensor in group.sensors.items():
        if sensor.reads is None or sensor.observation is not None:
            continue
        if isinstance(sensor.value, list) and len(sensor.value) != len(sensor.reads):
            raise ConfigError(("sensors", name, "value"), "must have one path for each expression in `reads`")
        forms = linear_forms(symbols.readings(group, name), symbols.variables)
        if forms is None or not linear:
            sensors[name] = sensor.model_copy(update={"observation": [[0.0] * n] * len(sensor.reads)})
        else:
            sensors[name] = sensor.model_copy(update={"observation": forms[:, :n].tolist()})
    return group.model_copy(update={"sensors": sensors})


def with_constants(group: Group, symbols: Symbols) -> Group:
    """The constant in each linear `reads` as part of the `offset`. The readings are in one unit by now."""
    sensors = dict(group.sensors)
    for name, sensor in group.sensors.items():
        forms = linear_forms(symbols.readings(group, name), symbols.variables)
        if forms is not None and forms[:, -1].any():
            offset = np.array(sensor.offset or 0.0) + np.array(sensor.scale or 1.0) * forms[:, -1]
            sensors[name] = sensor.model_copy(update={"offset": offset.tolist(), "reads": None})
    return group.model_copy(update={"sensors": sensors})


def with_input_noise(model: Model) -> Model:
    """Of a model in discrete time: an input's noise is held for a tick, as the input is."""
    deviations = [source.std for source in model.inputs.values()]
    if model.input is None or not any(deviations):
        return model
    loading = np.array(model.input.matrix)[:, : len(deviations)] * deviations
    noise = np.array(model.process_noise) + loading @ loading.T
    return model.model_copy(update={"process_noise": noise.tolist()})


def symbols_of(resolved: Group) -> Symbols:
    return Symbols(resolved, state_names(resolved))


def may_need_cubature(group: Group) -> bool:
    """A quick test that most groups fail."""
    return (
        isinstance(group.model.states, dict)
        or bool(group.model.balances)
        or any(sensor.reads or sensor.covariance or sensor.angle for sensor in group.sensors.values())
    )


def beyond_matrices(group: Group, symbols: Symbols) -> str | None:
    """What the linear filters cannot take, in words; None if they can take it all."""
    model, n = group.model, len(symbols.states)
    found = ["`balances`"] * bool(symbols.balances(group))
    if isinstance(model.states, dict):
        states = states_of(model)
        for (name, state), rate in zip(states.items(), symbols.rates(group), strict=True):
            found += [f"the nonlinear rate of {name}"] * (linear_form(rate, symbols.variables) is None)
            found += [f"the `{key}` of {name}" for key in ("angle", "range") if getattr(state, key)]
        noisy = any(s.stated_drift for s in states.values()) or any(i.std for i in model.inputs.values())
        if noisy and any(state.learns_drift for state in states.values()):
            found.append("a learned `drift` beside stated noise")
    for name, sensor in group.sensors.items():
        if (forms := linear_forms(symbols.readings(group, name), symbols.variables)) is None:
            found.append(f"the nonlinear reading of {name}")
        elif forms[:, n:-1].any():
            found.append(f"the input in the reading of {name}")
        elif forms[:, -1].any() and "learn" in (sensor.offset, sensor.scale):
            raise ConfigError(
                ("sensors", name, "reads"), "has a constant, so its calibration cannot be learned"
            )
        found += [f"the `{key}` of {name}" for key in ("angle", "covariance") if getattr(sensor, key)]
    return found[0] if found else None


def check_cubature(group: Group, reason: str) -> None:
    """Raises ConfigError for keys that only the linear filters serve."""
    model = group.model
    unfit: dict[Key, object] = {
        ("fusion",): group.fusion not in (None, "measurement"),
        ("estimator",): group.estimator != "kalman",
        ("lag",): group.lag > 0,
        ("model",): model.preset in ("angle", "counter") or is_linearised(group),
        ("model", "descriptor"): model.descriptor,
        ("model", "perturbation"): model.perturbation,
        ("model", "transition"): any("learn" in row for row in model.transition or ()),
    }
    for name, sensor in group.sensors.items():
        for key in ("offset", "scale"):
            if getattr(sensor, key) == "learn":
                hint = "put a parameter such as {mean: 0, std: 1} into its `reads`"
                raise ConfigError(("sensors", name, key), f"cannot be learned beside {reason}; {hint}")
        for key in ("fading", "coupling", "multiplicative", "reference"):
            unfit["sensors", name, key] = getattr(sensor, key)
        unfit["sensors", name, "accuracy"] = sensor.covariance and sensor.accuracy
    for where, stated in unfit.items():
        if stated:
            hint = "; `fusiond replay --smooth` smooths a recording" * (where == ("lag",))
            raise ConfigError(
                where, f"cannot go with {reason} as written: that needs the cubature filter{hint}"
            )


def check_keys(written: Group) -> None:
    """Raises ConfigError for keys of matrices beside equations, and the other way round."""
    model = written.model
    if isinstance(model.states, dict):
        stated = [key for key in _MATRIX_KEYS if getattr(model, key)]
        for key in stated + ["process_noise"] * (model.process_noise != "learn"):
            hint = "each state has its `rate`, `drift` and `start`, and inputs go under `inputs`"
            raise ConfigError(("model", key), f"cannot go with equations: {hint}")
        for name, state in model.states.items():
            if state.angle and state.range:
                raise ConfigError(("model", "states", name, "range"), "cannot go with `angle`, which wraps")
            if state.start and state.range and not state.range[0] <= state.start.mean <= state.range[1]:
                raise ConfigError(("model", "states", name, "start", "mean"), "lies outside the `range`")
    elif model.inputs:
        raise ConfigError(("model", "inputs"), "needs `states` as equations; matrices have `input`")
    elif learned := [name for name, own in model.parameters.items() if isinstance(own, Guess)]:
        raise ConfigError(
            ("model", "parameters", learned[0]), "can be learned only with `states` as equations"
        )
    for name in model.parameters.keys() & set(model.states or ()):
        raise ConfigError(
            ("model", "parameters", name), "is also the name of one of the `states`; rename one"
        )
    for name, source in model.inputs.items():
        if isinstance(source.value, list) and len(source.value) > 1:
            raise ConfigError(("model", "inputs", name, "value"), "must be one path; name an input for each")
    for name, sensor in written.sensors.items():
        if sensor.reads is not None and sensor.observation is not None:
            raise ConfigError(("sensors", name), "has both `reads` and `observation`; keep one")
        if sensor.covariance is not None and (sensor.noise or sensor.std):
            raise ConfigError(
                ("sensors", name, "covariance"), "takes the place of `std` and `noise`; keep one"
            )


def _anchor_refusal(name: str, sensor: Sensor) -> ConfigError:
    key = next(key for key in (*ANCHOR_KEYS, "function") if getattr(sensor, key) is not None)
    reason = "needs the states x and y, a z for a third coordinate, and no `reads` beside it"
    if key in ("signal_at", "function"):
        reason = "cannot go with equations; write `reads`, such as power - 20 * log10(hypot(x - 3, y - 4))"
    return ConfigError(("sensors", name, key), reason)
