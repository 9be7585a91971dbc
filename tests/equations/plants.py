"""Small plants, and a way to run a group on arrays of readings."""

from typing import NamedTuple

import numpy as np

from fusiond.config.schema import Config
from fusiond.engine.centre import Centre
from fusiond.formats.router import Router

START = 1_800_000_000


def about(mean, std):
    return {"mean": mean, "std": std}


class Run(NamedTuple):
    estimates: list  # of the group `g`, by tick; None where there is none
    events: list
    centre: Centre
    others: dict  # by group, then tick

    def values(self, name):
        """The values and their uncertainties."""
        return np.array([e.values[name] if e else (np.nan, np.nan) for e in self.estimates]).T

    def covered(self, name, truth, ticks=slice(None)):
        value, width = self.values(name)
        return np.mean((np.abs(value - truth) <= width)[ticks])

    def rmse(self, name, truth, ticks=slice(None)):
        return np.sqrt(np.mean((self.values(name)[0] - truth)[ticks] ** 2))

    @property
    def blamed(self):
        return {name for estimate in self.estimates if estimate for name in estimate.reasons}

    @property
    def report(self):
        return self.centre.report("g", 0.0)

    def told(self, kind):
        return [event.text for event in self.events if event.kind == kind]


def run(group, messages, **others):
    """`messages` has, by topic, a number or a payload for each tick; NaN or None for none. A sensor or an input
    with no topic listens to its own name."""
    groups = {name: _with_topics({"period": 1, **keys}) for name, keys in {"g": group, **others}.items()}
    config = Config.model_validate({"groups": groups})
    centre, period = Centre(config.groups), config.groups["g"].period
    router, found, events = Router(config, centre), {name: {} for name in groups}, []
    ticks, first = len(next(iter(messages.values()))), round(START / period)
    for tick in range(ticks):
        now = (first + tick) * period
        blocks = centre.advance(now)
        for topic, own in messages.items():
            if isinstance(payload := own[tick], dict):
                router.deliver_decoded(topic, {"t": now} | payload, now)
            elif payload is not None and payload == payload:
                router.deliver_decoded(topic, {"t": now, "y": float(payload)}, now)
        for block in blocks + centre.advance(now) + centre.end_tick(now):
            for estimate in block.each():
                found[estimate.group][block.tick - first] = estimate
        events += centre.events()
    return Run([found["g"].get(tick) for tick in range(ticks)], events, centre, found)


def _with_topics(group):
    def named(sources):
        return {name: {"topic": name, **keys} for name, keys in sources.items()}

    if isinstance(model := group.get("model"), dict) and "inputs" in model:
        group = {**group, "model": {**model, "inputs": named(model["inputs"])}}
    return {**group, "sensors": named(group["sensors"])} if "sensors" in group else group


def cart(pushes, seed=0, period=0.1):
    """The position, the speed, and the readings of a beacon, a camera and a wheel."""
    random, ticks = np.random.default_rng(seed), len(pushes)
    v = np.r_[0, np.cumsum(pushes)[:-1]] * period
    p = np.r_[0, np.cumsum(v + pushes * period / 2)[:-1]] * period
    readings = {"beacon": (p, 0.3), "camera": (p, 0.1), "wheel": (v, 0.05)}
    return p, v, {name: truth + random.normal(0, std, ticks) for name, (truth, std) in readings.items()}


def cart_group(form):
    """As `matrices`, as `linear` equations, or with a range, which needs the `cubature` filter."""
    if form == "matrices":
        model = {
            "states": ["p", "v"],
            "transition": [[1, 0.1], [0, 1]],
            "noise_input": [[0.005], [0.1]],
            "process_noise": 0.25,
        }
    else:
        bounds = {"range": [-1e6, 1e6]} if form == "cubature" else {}
        model = {"states": {"p": {"rate": "v", **bounds}, "v": {"drift": 0.16}}}
    sensors = {
        "beacon": {"reads": "p", "std": 0.3},
        "camera": {"reads": "p", "std": 0.1},
        "wheel": {"reads": "v", "std": 0.05},
    }
    return {"period": 0.1, "model": model, "sensors": sensors}
