"""Positions with nothing stated but the anchors: python -m tests.benchmarks.positions [DATA] [--seed N]

DATA has a folder for each recording, with anchors.csv (sensor, x, y, z), readings.csv (t, sensor, value) and
truth.csv (t, x, y, z).
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from fusiond import Fuser
from tests.benchmarks.markdown import print_table
from tests.position.scenes import HALL, Run, anchored, bearings, distances, echoes, ranges, rms, walks

RUNS, SETTLING = 12, 5.0  # seconds that are not scored
RECORDINGS = {
    "uwb_room": (0.05, "distance_from"),
    "uwb_outdoors": (0.1, "distance_from"),
    "ble_office": (0.5, "signal_at"),
}


def uwb(random, places, blocked=False, **corners):
    track = walks(random, RUNS, 1500, 0.1, **corners)
    readings = ranges(random, track, places, random.normal(0.2, 0.1, (RUNS, 1, len(places))), slow=0.04)
    for run in readings if blocked else ():
        for start in range(20, 1500, 80):
            spell = run[start : start + random.integers(30, 140), random.integers(len(places))]
            spell += random.uniform(0.5, 3) + random.normal(0, 0.1, len(spell))
    return anchored(places), readings, track


def angles(random):
    track = walks(random, RUNS, 1500, 0.1)
    errors = (
        random.normal(0, 2, (RUNS, 1, 4)) + random.normal(0, 2, (RUNS, 1500, 4)) + echoes(random, track, 4)
    )
    return anchored(HALL[:4], "bearing_from"), bearings(track, HALL[:4]) + errors, track


def signals(random, places):
    track, count = walks(random, RUNS, 800, 1.0, speed=0.7), len(places)
    loss = 10 * random.uniform(1.6, 3.2, (RUNS, 1, 1)) * np.log10(np.hypot(distances(track, places), 1))
    errors = random.normal(0, 3, (RUNS, 1, count)) + random.normal(0, 4, loss.shape)
    group = anchored(np.c_[places, np.ones(count)], "signal_at", period=1, model={"height": 0})
    return group, -60 - loss + errors + 3 * echoes(random, track, count, 3), track


def smoothed_distances(random):
    """As a Bluetooth receiver derives them from a signal, and averages them over 8 s."""
    track = walks(random, RUNS, 800, 1.0, speed=0.7, rest=60)
    shares = random.normal(0, 0.15, (RUNS, 1, 6)) + random.normal(0, 0.3, (RUNS, 800, 6))
    readings = distances(track, HALL[:6]) * np.exp(shares + 0.2 * echoes(random, track, 6, 3))
    for tick in range(1, 800):
        readings[:, tick] += (readings[:, tick - 1] - readings[:, tick]) * 7 / 8
    return anchored(HALL[:6], period=1), readings, track


SCENES = {
    "8 distances": lambda random: uwb(random, HALL),
    "4 distances": lambda random: uwb(random, HALL[:4]),
    "6 distances, one or two blocked": lambda random: uwb(random, HALL[:6], blocked=True),
    "4 distances, nearly in a line": lambda random: uwb(
        random, np.array([[0, 6], [7, 7], [14, 5.5], [20, 6.3]])
    ),
    "4 bearings": angles,
    "8 signals": lambda random: signals(random, HALL),
    "4 signals, the target often outside them": lambda random: signals(random, 0.4 * HALL[:4] + [6, 3.6]),
    "6 distances from smoothed signals": smoothed_distances,
}


def figures(errors, radii):
    return [f"{rms(errors):.2g}", f"{np.median(radii):.2g}", f"{np.mean(errors <= radii):.1%}"]


def simulated(seed):
    for name, scene in SCENES.items():
        group, readings, track = scene(np.random.default_rng(seed))
        run, first = Run(group, RUNS).feed(readings), round(SETTLING / group["period"])
        errors, radii = run.errors(track)[:, first:], run.radii[:, first:]
        yield [name, *figures(errors, radii), f"{np.mean(errors <= radii, axis=1).min():.0%}"]


def recorded(data):
    for name, (period, key) in RECORDINGS.items():
        places, readings, truth = (
            list(csv.reader((data / name / f"{part}.csv").read_text().splitlines()))[1:]
            for part in ("anchors", "readings", "truth")
        )
        truth = np.array(truth, float)
        sensors = {sensor: {key: [*map(float, place)]} for sensor, *place in places}
        fuser = Fuser(
            {"period": period, "model": {"height": np.median(truth[:, 3]).round(1)}, "sensors": sensors}
        )
        for t, sensor, value in sorted(readings, key=lambda row: float(row[0])):
            fuser.feed(sensor, float(value), float(t))
        found = np.array([[e.t, *e.x[:2], e.uncertainty] for e in fuser.estimates(float(t))])
        t, x, y, radii = found[(found[:, 0] >= SETTLING) & (found[:, 0] <= truth[-1, 0])].T
        errors = np.hypot(x - np.interp(t, *truth.T[[0, 1]]), y - np.interp(t, *truth.T[[0, 2]]))
        yield [name, *figures(errors, radii)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=100)
    arguments, columns = parser.parse_args(), ["RMSE, m", "median radius, m", "inside it"]
    if arguments.data:
        print_table("Recordings", ["recording", *columns], recorded(arguments.data))
    print_table("Simulations", ["anchors", *columns, "in the worst run"], simulated(arguments.seed))


if __name__ == "__main__":
    main()
