"""Keys that stand for others, written out before a group is validated."""

from contextlib import suppress
from typing import Any

from fusiond.config import expression
from fusiond.config.values import LARGEST, numbers

# The keys whose entries may be expressions in the time `t`.
_VARYING = {
    "model": ("transition", "noise_input", "process_noise", "perturbation"),
    "sensor": ("observation", "noise", "coupling", "fading", "multiplicative"),
}
AS_ITS_OPERANDS = 1e9  # the period of a formula that states none, until it is linked
Place = tuple[str | int, ...]


def has_equations(group: dict[str, Any]) -> bool:
    model = group.get("model")
    return isinstance(model, dict) and isinstance(model.get("states"), dict)


def anchors_as_readings(group: dict[str, Any]) -> dict[str, Any]:
    """Beside equations, the position is the states x, y and z, or else the first two or three."""
    states, height = list(map(str, group["model"]["states"])), group["model"].get("height")
    axes = [axis for axis in "xyz" if axis in states] if {"x", "y"} <= set(states) else states
    sensors = dict(group["sensors"])
    for name, sensor in sensors.items():
        for key in ("distance_from", "bearing_from") if isinstance(sensor, dict) else ():
            if sensor.get(key) is None or sensor.get("reads") is not None:
                continue
            with suppress(ValueError):  # `model/lowering.py` explains an anchor that is left as it is
                place, own = numbers(sensor[key]), axes if height is None else [*axes[:2], repr(height)]
                gaps = [f"{axis} - ({at!r})" for axis, at in zip(own[: len(place)], place, strict=True)]
                if key == "distance_from" and len(gaps) in (2, 3):
                    sensors[name] = {**sensor, key: None, "reads": f"hypot({', '.join(gaps)})"}
                elif len(gaps) == 2:
                    reads = f"atan2({', '.join(gaps)}) * 180 / pi"
                    sensors[name] = {**sensor, key: None, "reads": reads, "angle": "deg"}
    return {**group, "sensors": sensors}


def operands_as_sensors(group: dict[str, Any]) -> dict[str, Any]:
    """Each name in a `formula` is a sensor that listens to a group's estimates. `formulas.link` finds it."""
    try:
        names = expression.parse(str(group["formula"])).names
    except ValueError:
        names = []  # the key's own validator says what is wrong
    stated = group.get("sensors")
    if stated and names and not (isinstance(stated, dict) and set(stated) == set(names)):
        raise ValueError(
            "has both `formula` and `sensors`; to publish an expression of its own, use `derived`"
        )
    sensors: dict[str, Any] = {
        name: {"observation": [[1.0]] * 3, "clock": "trust"} for name in names or ["?"]
    }
    return {"period": AS_ITS_OPERANDS, **group, "sensors": sensors}


def varying_entries_apart(group: dict[str, Any]) -> dict[str, Any]:
    """Each matrix entry that is an expression moves to `varying`, and leaves a number for the schema to
    check."""
    found: list[tuple[Place, str]] = []

    def without(value: Any, place: Place) -> Any:
        if len(place) > 6:
            return value
        if isinstance(value, dict):
            return {key: without(part, (*place, key)) for key, part in value.items()}
        if isinstance(value, list):
            return [without(part, (*place, index)) for index, part in enumerate(value)]
        if isinstance(value, str) and "t" in expression.NAME.findall(value[: expression.LONGEST]):
            found.append((place, value))
            with suppress(
                ValueError, KeyError
            ):  # `model/varying.py` knows the parameters, and explains a mistake
                if abs(first := expression.value_at(expression.parse(value), {"t": 0.0})) < LARGEST:
                    return first
            return 0.5
        return value

    def section(keys: Any, kind: str, place: Place) -> Any:
        if not isinstance(keys, dict):
            return keys
        return keys | {key: without(keys[key], (*place, key)) for key in _VARYING[kind] if key in keys}

    model = section(group.get("model"), "model", ("model",))
    sensors = {name: section(keys, "sensor", ("sensors", name)) for name, keys in group["sensors"].items()}
    if not found:
        return group
    return {**group, **({} if model is None else {"model": model}), "sensors": sensors, "varying": found}
