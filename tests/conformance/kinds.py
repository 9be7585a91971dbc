"""One group for each kind of estimator, with a simulation of the model that it assumes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TICKS = 500
ANCHORS = {"a": [0, 0], "b": [20, 0], "c": [20, 12], "d": [0, 12], "e": [10, -4]}
DEVIATIONS = {"a": 0.1, "b": 0.15, "c": 0.2}
OFFSETS = {"a": 0.3, "b": -0.2, "c": -0.1}


class World(NamedTuple):
    truth: np.ndarray  # (ticks,), or (ticks, 2) for a position
    readings: dict  # by sensor: (ticks,)


class Kind(NamedTuple):
    group: Callable[[float], dict]  # its keys, where the readings are so many times larger
    simulate: Callable[[np.random.Generator], World]
    defaults: tuple[dict, ...] = ()  # each states only what goes without saying; `*` is every sensor
    alike: str = "abc"  # the sensors that read the same thing
    shifted: str = "abc"  # those whose readings move with the zero; none if the zero has a meaning
    scales: bool = True  # the unit is the user's to choose
    guarded: bool = True
    fault: float = 1.0  # the size of an error that no sound sensor has
    # Of the interval. A linear model that has been retuned filters the recent ticks again as it is now.
    late_within: float = 1e-6


def _read(random, truth, offsets=OFFSETS):
    return {
        name: truth + offsets.get(name, 0) + random.normal(0, deviation, TICKS)
        for name, deviation in DEVIATIONS.items()
    }


def _walk(random):
    return 20 + random.normal(0, 0.05, TICKS).cumsum()


def level(random):
    truth = _walk(random)
    return World(truth, _read(random, truth))


def true_first(random):
    truth = _walk(random)
    return World(truth, _read(random, truth, {"b": 0.5, "c": 0.8}))


def unbiased(random):
    truth = _walk(random)
    return World(truth, _read(random, truth, {}))


def _ramp(random):
    pushes = random.normal(0, 0.004, TICKS)
    speed = pushes.cumsum() - pushes
    steps = speed + pushes / 2
    return 20 + steps.cumsum() - steps, speed


def ramp(random):
    truth, _ = _ramp(random)
    return World(truth, _read(random, truth))


def cart(random):
    truth, speed = _ramp(random)
    return World(truth, _read(random, truth, {}) | {"wheel": speed + random.normal(0, 0.02, TICKS)})


def wind(random):
    truth, readings = level(random)
    return World(20 * (truth - 20) % 360, {name: 20 * (y - 20) % 360 for name, y in readings.items()})


def meters(random):
    truth = 100 + random.uniform(0.5, 1.5, TICKS).cumsum()
    return World(truth, {name: truth + random.normal(0, 0.02, TICKS) for name in "abc"})


def forklift(random):
    angles = np.arange(TICKS) * random.uniform(0.01, 0.02) + random.uniform(0, 6)
    truth = np.array([10 + 6 * np.cos(angles), 6 + 3 * np.sin(angles)]).T
    return World(
        truth,
        {name: np.hypot(*(truth - at).T) + random.normal(0, 0.1, TICKS) for name, at in ANCHORS.items()},
    )


def three(**keys):
    return lambda unit: {"sensors": {name: {} for name in "abc"}, **keys}


def stated(unit):
    sensors = {name: {"noise": (own * unit) ** 2, "offset": 0} for name, own in DEVIATIONS.items()}
    return {"guard": False, "model": {"process_noise": (0.05 * unit) ** 2}, "sensors": sensors}


def calibrated(unit):
    entries = {
        name: {"slope": 1, "intercept": -own * unit, "error": 0.1 * unit} for name, own in OFFSETS.items()
    }
    return {"sensors": {name: {"calibration": entry} for name, entry in entries.items()}}


def cart_model(stated_noise):
    def group(unit):
        sensors = {name: {"observation": [[1, 0]]} for name in "abc"} | {"wheel": {"observation": [[0, 1]]}}
        model = {"transition": [[1, 1], [0, 1]], "noise_input": [[0.5], [1]]}
        if stated_noise:
            model["process_noise"] = (0.004 * unit) ** 2
            for name, deviation in {**DEVIATIONS, "wheel": 0.02}.items():
                sensors[name]["noise"] = (deviation * unit) ** 2
        return {"model": model, "sensors": sensors}

    return group


WALK = (
    {"model": "level"},
    {"model": {"transition": [[1]]}},
    {"model": {"transition": [[1]], "noise_input": [[1]], "process_noise": "learn"}},
    {"*": {"observation": [[1]]}},
    {"*": {"noise": "learn"}},
    {"fusion": "measurement"},
)

KINDS = {
    "level": Kind(three(), level, (*WALK, {"*": {"offset": "learn"}})),
    "reference": Kind(
        lambda unit: {"sensors": {"a": {"reference": True}, "b": {}, "c": {}}}, true_first, WALK
    ),
    "weighted level": Kind(three(fusion="matrix"), level, WALK[:-1], late_within=0.1),
    "trend": Kind(
        three(model="trend"),
        ramp,
        ({"*": {"observation": [[1, 0]]}}, {"fusion": "measurement"}),
        late_within=0.1,
    ),
    "angle": Kind(
        three(model="angle"), wind, ({"*": {"observation": [[1]]}},), shifted="", scales=False, fault=20
    ),
    "counter": Kind(three(model="counter"), meters, ({"*": {"observation": [[1]]}},), shifted="", fault=30),
    "exact": Kind(stated, unbiased, ({"*": {"observation": [[1]]}}, {"*": {"scale": 1}}), guarded=False),
    "stated model": Kind(cart_model(True), cart, ({"fusion": "matrix"}, {"*": {"offset": 0}})),
    "learned model": Kind(
        cart_model(False), cart, ({"fusion": "matrix"}, {"*": {"noise": "learn"}}), late_within=0.1
    ),
    "calibrated": Kind(calibrated, level, WALK),
    "position": Kind(
        lambda unit: {"sensors": {name: {"distance_from": at} for name, at in ANCHORS.items()}},
        forklift,
        ({"model": {"preset": "constant_velocity", "dimensions": 2}}, {"*": {"noise": "learn"}}),
        alike="",
        shifted="",
        scales=False,
    ),
}
