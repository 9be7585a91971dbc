"""Takes out the keys that only state a default, so that stating one changes nothing.

Two defaults depend on what else is written. A model with its own `transition` is fused with matrix weights,
and a sensor with its own `observation` has no offset. Those conventions hold for a model that is written out
in earnest: one that states all its noises and has no guard or nothing left to learn, or one whose matrices
are no preset's.
"""

import numpy as np

from fusiond.config.group import Group, Model
from fusiond.config.positions import is_linearised


def without_defaults(group: Group) -> Group:
    if is_linearised(group) or _is_stated_in_full(group):
        return group
    model = group.model
    if model.preset is None and _is_random_walk(model):
        model = model.model_copy(update={"preset": "level", "transition": None, "noise_input": None})
    if model.preset is None:
        return group
    seen = model.dimensions or 1
    usual = np.eye(seen, seen * (2 if model.preset in ("trend", "constant_velocity") else 1)).tolist()
    sensors = {
        name: sensor.model_copy(update={"observation": None}) if sensor.observation == usual else sensor
        for name, sensor in group.sensors.items()
    }
    return group.model_copy(update={"model": model, "sensors": sensors})


def _is_stated_in_full(group: Group) -> bool:
    sensors = group.sensors.values()
    if group.model.process_noise == "learn" or any(sensor.learns_noise for sensor in sensors):
        return False
    learns_calibration = any(
        "learn" in (s.offset, s.scale) or s.reference or (s.offset, s.observation, s.reads) == (None,) * 3
        for s in sensors
    )
    return not (group.guard and learns_calibration)


def _is_random_walk(model: Model) -> bool:
    still = [[0.0]] if model.continuous else [[1.0]]
    plain = model.noise_input in (None, [[1.0]]) and model.descriptor in (None, [[1.0]])
    return model.transition == still and plain and model.perturbation is None and model.input is None
