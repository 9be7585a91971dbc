"""The CPU time of a robot written as equations, over that of FilterPy's unscented filter on the same
readings.

python -m tests.benchmarks.equations
"""

import sys
import time

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from fusiond.config.group import Group
from fusiond.engine.centre import Centre

PERIOD, TICKS, FLEET, ROUNDS = 0.1, 700, 200, 3
LIMITS = {1: 2.0, FLEET: 0.2}
ROBOT = {
    "period": PERIOD,
    "model": {
        "inputs": {"v": {"std": 0.05}, "w": {"std": 0.02}},
        "states": {
            "x": {"rate": "v * cos(heading)", "start": {"mean": 0, "std": 1}, "drift": 0.005},
            "y": {"rate": "v * sin(heading)", "start": {"mean": 0, "std": 1}, "drift": 0.005},
            "heading": {"rate": "w - bias", "start": {"mean": 0, "std": 0.3}, "angle": "rad"},
            "bias": {"start": {"mean": 0, "std": 0.02}, "drift": 1e-4},
        },
    },
    "sensors": {
        "door": {"reads": "hypot(x + 40, y + 40)", "std": 0.15},
        "dock": {"reads": "hypot(x - 40, y + 40)", "std": 0.15},
        "camera": {"reads": "atan2(60 - y, -x) - heading", "std": 0.05, "angle": "rad"},
    },
}


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def rate(s, v, w):
    return np.array([v * np.cos(s[2]), v * np.sin(s[2]), w - s[3], 0.0])


def move(s, dt, v, w):
    return s + dt * rate(s + dt / 2 * rate(s, v, w), v, w)


# How often each reports, what it reads, and its deviation.
SENSORS = {
    "door": (5, lambda s: np.array([np.hypot(s[0] + 40, s[1] + 40)]), 0.15),
    "dock": (7, lambda s: np.array([np.hypot(s[0] - 40, s[1] + 40)]), 0.15),
    "camera": (10, lambda s: np.array([np.arctan2(60 - s[1], -s[0]) - s[2]]), 0.05),
}


def drive():
    """For each tick, the messages by name."""
    random, state, ticks = np.random.default_rng(0), np.array([0.5, -0.5, 0.1, 0.01]), []
    for k in range(TICKS):
        v, w = 0.8, 0.25 + 0.1 * np.sin(k / 30)
        sent = {"v": v + random.normal(0, 0.05), "w": w + random.normal(0, 0.02)}
        for name, (every, reads, std) in SENSORS.items():
            if k % every == 0:
                sent[name] = float(reads(state)[0] + random.normal(0, std))
        ticks.append(sent)
        state = move(state, PERIOD, v, w)
    return ticks


def filterpy(ticks):
    ukf = UnscentedKalmanFilter(4, 1, PERIOD, None, move, MerweScaledSigmaPoints(4, 1.0, 0.0, 0.0))
    ukf.P, ukf.residual_z = np.diag([1, 1, 0.09, 4e-4]), lambda a, b: wrapped(a - b)
    ukf.Q = np.diag([1.5e-5, 1.5e-5, 4e-6, 1e-9])
    began, last = time.process_time(), {"v": 0.0, "w": 0.0}
    for sent in ticks:
        ukf.predict(v=last["v"], w=last["w"])
        for count, name in enumerate(SENSORS.keys() & sent.keys()):
            if count:
                ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)
            ukf.update(sent[name], R=SENSORS[name][2] ** 2, hx=SENSORS[name][1])
        last = sent
    return time.process_time() - began


def fusiond(ticks, count):
    """For each robot: from its readings, through the intake and the guard, to estimates with their values."""
    group = Group.model_validate(ROBOT)
    centre = Centre({f"robot{i}": group for i in range(count)})
    offers = {}
    for *_, channel in centre.sources():
        offers.setdefault(channel.name, []).append(channel.offer)
    began = time.process_time()
    for k, sent in enumerate(ticks):
        now = k * PERIOD
        centre.advance(now)
        for name, value in sent.items():
            for offer in offers[name]:
                offer([value], now, now)
        centre.advance(now)
    return (time.process_time() - began) / count


def main():
    ticks = drive()
    rounds = [[filterpy(ticks), *(fusiond(ticks, count) for count in LIMITS)] for _ in range(ROUNDS)]
    theirs, *ours = np.min(rounds, axis=0)
    print("| filter | µs a tick | over FilterPy | limit |\n|---|---|---|---|")
    print(f"| FilterPy | {theirs / TICKS * 1e6:.0f} | 1 | |")
    for (count, limit), own in zip(LIMITS.items(), ours, strict=True):
        print(f"| fusiond, each of {count} | {own / TICKS * 1e6:.0f} | {own / theirs:.2f} | {limit} |")
    return int(any(own / theirs > limit for limit, own in zip(LIMITS.values(), ours, strict=True)))


if __name__ == "__main__":
    sys.exit(main())
