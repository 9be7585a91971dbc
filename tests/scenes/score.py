"""Replays a scene through the command line, and scores the estimates against the plain answer."""

import json
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from tests.runs import fusiond
from tests.scenes.scene import T0

SETTLING = 0.1  # of a scene, not scored


class Series(NamedTuple):
    """By tick."""

    value: np.ndarray
    uncertainty: np.ndarray
    accused: dict  # by sensor


class Score(NamedTuple):
    error: float  # mean absolute, over that of the better of the mean and the median of the last values
    covered: float  # share of ticks with the truth inside the interval
    lies: float  # and more than three half-widths away
    width: float  # median half-width, over the RMSE of the worst sound sensor
    blamed: float  # share of ticks in which a sound sensor is accused
    named: float  # share of its plainly wrong ticks in which a broken one is

    def misses(self, limit):
        bounds = (0, limit), (0.9, 1), (0, 0.005), (0, 3), (0, 0.01), (0.7, 1)
        return [
            name
            for name, own, (low, high) in zip(self._fields, self, bounds, strict=True)
            if not low <= own <= high
        ]


def held(values):
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def replay(group, messages, ticks):
    """`messages` are (time, topic, payload)."""
    with tempfile.TemporaryDirectory() as name:
        config, log, out = (Path(name, file) for file in ("fusiond.yaml", "in.jsonl", "out.jsonl"))
        config.write_text(json.dumps({"groups": {"g": group}}))
        lines = ({"received": t, "topic": topic, "payload": y} for t, topic, y in sorted(messages))
        log.write_text("".join(json.dumps(line) + "\n" for line in lines))
        fusiond("replay", log, "--config", config, "-o", out)
        by_tick = {round(e["t"] / group["period"]): e for e in map(json.loads, out.read_text().splitlines())}
    found = [by_tick.get(tick) for tick in ticks.tolist()]
    value, uncertainty = (
        np.array([e[key] if e else np.nan for e in found]) for key in ("value", "uncertainty")
    )
    accused = {
        name: np.array([bool(e) and name in e.get("reasons", ()) for e in found]) for name in group["sensors"]
    }
    return Series(held(value), uncertainty, accused)


def in_process(group, messages, ticks):
    """The same as `replay`, for sensors that send bare numbers in the group's unit, and much quicker."""
    centre, found = Centre({"g": Group.model_validate(group)}), {}
    channels = {source.topic: channel for _, _, source, channel in centre.sources()}
    for t, topic, y in sorted(messages):
        found |= {block.tick: block for block in centre.advance(t)}
        channels[topic].offer([y], None, t)
    found |= {block.tick: block for block in centre.finish()}
    blocks = [found.get(tick) for tick in ticks.tolist()]
    value, uncertainty = np.array([(b.x[0, 0], b.uncertainty[0]) if b else (np.nan,) * 2 for b in blocks]).T
    accused = {
        name: np.array([bool(b) and name in b.reasons[0] for b in blocks]) for name in group["sensors"]
    }
    return Series(held(value), uncertainty, accused)


def _typical(errors, forgiven):
    errors = np.sort(np.abs(errors[np.isfinite(errors)]))
    return errors[: len(errors) - forgiven].mean()


def _figures(scene, replay, forgiven):
    messages = [(t, f"site/{name}", y) for t, name, y in scene.messages]
    value, uncertainty, accused = replay(scene.group, messages, T0 // scene.period + scene.tick)
    scored, turns = scene.tick >= SETTLING * scene.ticks, scene.group.get("model") == "angle"

    def error(values):
        errors = (values - scene.truth)[scored]
        return (errors + 180) % 360 - 180 if turns else errors

    single = {name: error(held(values)) for name, values in scene.plain.items()}
    sound, wrong = [name for name in single if name not in scene.broken], np.abs(error(value))
    with warnings.catch_warnings(action="ignore"):  # a tick before any sensor has spoken
        plain = [_typical(f(list(single.values()), axis=0), forgiven) for f in (np.nanmean, np.nanmedian)]
    return [
        *plain,
        _typical(wrong, forgiven),
        np.mean(wrong <= uncertainty[scored]),
        np.mean(wrong > 3 * uncertainty[scored]),
        np.nanmedian(uncertainty[scored]) / max(rms(single[name]) for name in sound or single),
        max((accused[name][scored].mean() for name in sound), default=0),
        min((accused[name][mask].mean() for name, mask in scene.broken.items() if mask.any()), default=1),
    ]


def score(make, seeds, replay=replay, forgiven=0):
    """`forgiven`: so many of the worst ticks are left out of each answer's error."""
    mean, median, error, *rest = np.mean(
        [_figures(make(seed), replay, forgiven) for seed in seeds], axis=0
    ).tolist()
    return Score(error / min(mean, median), *rest)
