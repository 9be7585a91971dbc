"""What a stored or received state depends on. Topics, guards and timeouts can change without a reset."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from fusiond.config.group import ANCHOR_KEYS, Group, Sensor
from fusiond.config.positions import is_linearised
from fusiond.config.units import SAME, Conversion
from fusiond.estimation.plant import Plant
from fusiond.model.lowering import may_need_cubature
from fusiond.model.unknowns import learned_offsets

_MODEL = {"transition", "noise_input", "process_noise", "descriptor", "perturbation", "initial"}
_MODEL |= {"height", "path_loss"}
_SENSOR = {"observation", "noise", "coupling", "fading", "multiplicative", "offset", "scale", "reference"}
_SENSOR |= {*ANCHOR_KEYS, "reads", "angle", "covariance", "calibration"}
_EQUATIONS: Any = {
    "states": True,
    "parameters": True,
    "tables": True,
    "balances": True,
    "inputs": {"__all__": {"std"}},
}
_LABELS: Any = {"states": {"__all__": {"unit"}}}
_SOURCE = {"topic", "value", "match", "readings"}


class Identity(NamedTuple):
    fingerprint: str
    quantity: str
    # What each is, where its readings come from, and how their unit is converted.
    sensors: dict[str, tuple[str, str | None, Conversion]]


def identify(written: Group, group: Group, plant: Plant, conversions: Mapping[str, Conversion]) -> Identity:
    sensors = {
        name: (of_sensor(sensor), _of_source(sensor), conversions.get(name, SAME))
        for name, sensor in group.sensors.items()
    }
    return Identity(_fingerprint(written, group, plant), _of_quantity(group), sensors)


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _plant(group: Group) -> tuple[object, object]:
    model = group.model
    control = [[]] * len(model.transition or ()) if model.input is None else model.input.matrix
    keys = model.model_dump(include=_MODEL, exclude_defaults=True)
    if may_need_cubature(group) or group.formula:  # the matrices may be placeholders
        keys |= model.model_dump(include=_EQUATIONS, exclude=_LABELS, exclude_defaults=True, warnings=False)
        keys |= {"formula": group.formula, "order": [*(model.states or ()), *model.inputs]}
    return keys, control


def _equation(sensor: Sensor) -> tuple[object, bool]:
    return sensor.model_dump(include=_SENSOR, exclude_defaults=True), sensor.accuracy is not None


def _fingerprint(written: Group, group: Group, plant: Plant) -> str:
    """Of all of a resolved group's mathematics. Checkpoints and packets hold it, so it must never change:
    it counts the fusion and the offsets as they are written, before `spelling.py` takes out any default."""
    own = written.model.preset is None and written.fusion is None and not is_linearised(written)
    offsets = (False,) * len(group.sensors) if is_linearised(written) else learned_offsets(written)
    return _digest(
        *written.varying,
        [group.period, "matrix" if own else group.fusion, group.estimator, group.lag, offsets],
        *_plant(group),
        [[name, *_equation(sensor)] for name, sensor in group.sensors.items()],
        [sensor.ages for sensor in plant.sensors] if group.estimator == "offline_gain" else None,
    )


def _of_quantity(group: Group) -> str:
    """Of what the state means, whichever sensors see it and however they are fused."""
    return _digest(group.period, *_plant(group), group.model.preset == "counter", group.model.turn)


def of_sensor(sensor: Sensor) -> str:
    """Of all that makes what was learned of one sensor hold."""
    return _digest(*_equation(sensor), sensor.installed)


def _of_source(sensor: Sensor) -> str | None:
    """Of where its readings come from, by which it is known under another name. None if that is its name."""
    source = sensor.model_dump(include=_SOURCE, exclude_none=True)
    return _digest(source) if source.keys() & {"topic", "value", "match"} else None
