"""The streams that a group listens to beside its sensors. Each holds its value until its next message."""

import re
from typing import Literal, NamedTuple

from fusiond.config.group import Group, Sensor
from fusiond.config.source import Source
from fusiond.config.topics import escape, input_topic, sensor_topic


class Stream(NamedTuple):
    """The `control` streams drive the model, and come first. A `constant` is a control that is always 1. A
    `hidden` stream is part of a sensor's message, so it has no status of its own."""

    name: str
    source: Source
    width: int = 1
    timeout: float | None = None  # seconds; None: from its own cadence
    kind: Literal["control", "constant", "other", "hidden"] = "other"


def streams(group: Group, name: str = "") -> list[Stream]:
    """Of a resolved group with this name, in the order of their columns in `Window.inputs`."""
    model, found = group.model, []
    for key, source in model.inputs.items():
        topic = source.topic or f"{input_topic(name, source)}/{escape(key)}"
        found.append(Stream(key, source.model_copy(update={"topic": topic}), 1, source.timeout, "control"))
    if (control := model.input) is not None:
        if not isinstance(model.states, dict):
            found.append(Stream("input", control, len(control.matrix[0]), control.timeout, "control"))
        elif len(control.matrix[0]) > len(model.inputs):
            found.append(Stream("1", Source(), kind="constant"))
    for key, sensor in group.sensors.items():
        if sensor.covariance is not None:
            found.append(_covariance(key, sensor, sensor_topic(name, key, sensor)))
    covariates = {s.name: s for key in group.sensors for s in covariates_of(group, key, name).values()}
    return [*found, *covariates.values()]


def covariates_of(group: Group, sensor: str, name: str = "") -> dict[str, Stream]:
    """The quantities that a sensor is corrected by, in the order of its formula. Sensors that give one name
    to one topic share its stream."""
    keys, found = group.sensors[sensor], {}
    sources = keys.correct_by or {}
    for key in sources if keys.calibration is None else keys.calibration.covariates:
        source = sources.get(key, Source())
        if source.topic is None:
            own = {field: getattr(source, field) for field in source.model_fields_set}
            own |= {"topic": sensor_topic(name, sensor, keys), "value": source.value or key}
            found[key] = Stream(f"{sensor}.{key}", _in_the_message_of(keys, own), kind="hidden")
        else:
            others = [(other.correct_by or {}).get(key, source) for other in group.sensors.values()]
            shared = key not in {*group.model.inputs, "input"} and all(o == source for o in others if o.topic)
            found[key] = Stream(key if shared else f"{sensor}.{key}", source)
    return found


def _in_the_message_of(sensor: Sensor, keys: dict[str, object]) -> Source:
    own = {key: getattr(sensor, key) for key in Source.model_fields if key not in ("range", "missing")}
    return Source().model_copy(update=own | keys)


def covariance_name(sensor: str) -> str:
    return f"{sensor}.covariance"


def _covariance(name: str, sensor: Sensor, topic: str) -> Stream:
    """Its entries, row by row. A sensor whose paths are `x.0` and `x.2` takes those rows and columns."""
    width = len(sensor.observation or ())
    paths = [sensor.value] if isinstance(sensor.value, str) else sensor.value or []
    ends = [int(end[1]) for path in paths if (end := re.search(r"[.\[]([0-9]{1,3})\]?$", path))]
    places = ends if len(ends) == width else range(width)
    entries = [f"{sensor.covariance}.{row}.{column}" for row in places for column in places]
    source = _in_the_message_of(sensor, {"topic": topic, "value": entries})
    return Stream(covariance_name(name), source, len(entries), kind="hidden")
