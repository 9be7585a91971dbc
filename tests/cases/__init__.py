"""The papers' examples as plain data, and their answers, computed independently of this project's code."""

import copy
import functools
import json
from pathlib import Path

import numpy as np
import yaml

from fusiond import examples

EXPECTED = json.loads((Path(__file__).parent / "expected.json").read_text())
BAD_LINK = {"delay": [0.4, 0.15, 0.1, 0.05], "duplicate": 0.1}  # 30% loss, up to 3 ticks of delay


@functools.cache
def _example(name):
    (group,) = yaml.safe_load(examples.path(name).read_text())["groups"].values()
    return group


def case(name, *, model=None, every_sensor=None, sensors=None, **keys):
    """An example's group as plain data, with the guard off and the given changes."""
    group = {**_example(name), "guard": False, **keys}
    group["model"] = {**group["model"], **(model or {})}
    group["sensors"] = {
        key: {**sensor, **(every_sensor or {}), **(sensors or {}).get(key, {})}
        for key, sensor in group["sensors"].items()
    }
    return copy.deepcopy(group)


def known_start(states, mean=0.0):
    return {"initial": {"mean": [mean] * states, "covariance": np.eye(states).tolist()}}
