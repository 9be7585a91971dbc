"""Writes a release's checkpoint of every kind of group, with what that release knew and did next.

    PYTHONPATH=CHECKOUT/service python tests/stored/write.py tests/stored/COMMIT.zlib

CHECKOUT is a checkout of the release. Kinds of group that it refuses are left out.
"""

import sys
import zlib
from pathlib import Path

import msgpack
import numpy as np

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.formats import checkpoints

START, BEFORE, AFTER = 1_800_000_000, 400, 30
HALL = [[0, 0], [20, 0], [20, 12], [0, 12], [10, 0]]
TIME = np.arange(BEFORE + AFTER)


def thermometers(random):
    """Three sound ones with offsets, and a fourth that jumps away."""
    level = 20 + 2 * np.sin(TIME / 40) + random.normal(0, 0.03, len(TIME)).cumsum()
    readings = level[:, None] + random.normal([0, 2, -1.5, 0.5], [0.1, 0.2, 0.3, 0.1], (len(TIME), 4))
    readings[330:, 3] += 30
    return readings


def beside_a_reference(random):
    level = 40 + 15 * np.sin(TIME / 25)
    readings = level[:, None] * [1, 1.4, 0.8, 1] + random.normal([0, 5, -3, 2], 0.2, (len(TIME), 4))
    readings[300:, 0] = np.nan
    return readings


def sound(random):
    return thermometers(random) - np.outer(TIME >= 330, [0, 0, 0, 30])


def one_stuck(random):
    readings = thermometers(random)
    readings[300:, 3] = readings[300, 3]
    return readings


def on_change(random):
    readings, said = thermometers(random), np.full(4, np.inf)
    for row in readings:
        moved = np.abs(row - said) > 0.5
        said[moved], row[~moved] = row[moved], np.nan
    return readings


def totals(random):
    total = 8400 + random.uniform(0.1, 0.3, len(TIME)).cumsum()
    return np.round(total[:, None] - [0, 8000, 100, 0] - np.outer(TIME >= 200, [0, 0, 0, total[199]]), 2)


def ranges(random):
    track = np.array([10, 6]) + np.c_[7 * np.sin(TIME / 11), 4 * np.cos(TIME / 17)]
    distances = np.linalg.norm(track[:, None] - HALL, axis=-1)
    return distances + random.normal([0, 0.3, -0.2, 0.6, 0], 0.04, distances.shape)


def fixes(random):
    place = np.array([48.1, 11.5]) + 1e-5 * np.c_[TIME, 20 * np.sin(TIME / 50)]
    return place[:, None] + random.normal(0, 3e-5, (len(TIME), 2, 2))


def four(keys=None, **own):
    return {name: (keys or {}) | own.get(name, {}) for name in "abcd"}


OFFSETS = {name: {"offset": offset} for name, offset in zip("abcd", (0, 2, -1.5, 0.5), strict=True)}
LEARNED = {"observation": [[1]], "offset": "learn"}
SLOPE = {"transition": [[1, 1], [0, 0.9]], "noise_input": [[0], [1]]}
KINDS = {
    "level": ({"sensors": four()}, thermometers),
    "stuck": ({"sensors": four()}, one_stuck),
    "reference": ({"sensors": four(a={"reference": True}, b={"scale": "learn"})}, beside_a_reference),
    "hold": ({"sensors": four({"hold": True}), "timeout": 500}, on_change),
    "angle": ({"sensors": four(), "model": "angle"}, lambda random: (thermometers(random) - 20) % 360),
    "counter": ({"sensors": four(), "model": "counter"}, totals),
    "trend": ({"sensors": four(), "model": "trend"}, thermometers),
    "weighted": ({"sensors": four(), "fusion": "matrix"}, thermometers),
    "smoother": ({"sensors": four(), "lag": 2}, thermometers),
    "unguarded": ({"sensors": four(), "guard": False}, sound),
    "written out": ({"sensors": four(LEARNED), "model": {"transition": [[1]]}}, thermometers),
    "own matrices": (
        {"sensors": four({"observation": [[1, 0]], "offset": "learn"}), "model": SLOPE},
        thermometers,
    ),
    "stated": (
        {"sensors": four({"noise": 0.05}, **OFFSETS), "model": {"process_noise": 0.005}},
        thermometers,
    ),
    "anchors": ({"sensors": {f"a{i}": {"distance_from": place} for i, place in enumerate(HALL)}}, ranges),
    "location": ({"sensors": {"phone": {}, "watch": {}}, "model": "location"}, fixes),
}


def feed(centre, rows, first):
    """Returns the estimates."""
    channels, estimates = [channel for *_, channel in centre.sources()], []
    for tick, row in enumerate(rows, START + first):
        blocks = centre.advance(tick)
        for channel, values in zip(channels, row, strict=True):
            if values[0] == values[0]:
                channel.offer(values, tick, tick)
        blocks += centre.advance(tick) + centre.advance(tick + 0.5)
        estimates += [estimate for block in blocks for estimate in block.each()]
    return estimates


def record(config, readings):
    centre = Centre({"g": Group.model_validate(config)})
    rows = readings.reshape(*readings.shape[:2], -1).tolist()
    feed(centre, rows[:BEFORE], 0)
    return {
        "config": config,
        "checkpoint": b"".join(checkpoints.encode(float(START + BEFORE), centre.states())),
        "learned": {".".join(key): np.ravel(value).tolist() for key, value in centre.learned("g").items()},
        "readings": rows[BEFORE:],
        "estimates": [
            {"x": e.x.tolist(), "std": e.std, "sensors": e.sensors}
            for e in feed(centre, rows[BEFORE:], BEFORE)
        ],
    }


if __name__ == "__main__":
    records = {}
    for name, (keys, draw) in KINDS.items():
        try:
            records[name] = record({"period": 1, **keys}, draw(np.random.default_rng(0)))
        except ValueError as refusal:
            print(f"{name} is left out: {str(refusal).splitlines()[0]}")
    Path(sys.argv[1]).write_bytes(zlib.compress(msgpack.packb(records), 9))
