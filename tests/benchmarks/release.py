"""This engine beside that of the last release, which is taken from the repository's history."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.markdown import print_table
from tests.cases import BAD_LINK, case
from tests.runs import copies, simulate

RELEASE = "6bb6287"
ROOT = Path(__file__).parents[2]
TURNS = 3  # of which the best counts, since a busy host only ever slows one down

# Each runs in both trees, on that tree's own helpers.
SPEED = """
import psutil
from tests.benchmarks.engine_speed import Service, Simulation, standard_groups
count, link, ticks = given
groups = standard_groups(count, link, guard=True)
steps = list(Simulation(groups, ticks=100 + ticks))
before, service = psutil.Process().memory_info().rss, Service(groups)
for step in steps[:100]:
    service.feed([step])
grown = psutil.Process().memory_info().rss - before
seconds, estimates = service.feed(steps[100:])
result = 1e6 * seconds / estimates, grown / count / 1000
"""
REPLAY = """
from tests.runs import copies, estimates
runs = [estimates(copies(plain, 2), packets) for plain, packets in given]
result = [{(e.group, e.t): (e.x, e.P) for e in run} for run in runs]
"""
_READ = "import pickle, sys\ngiven = pickle.load(sys.stdin.buffer)"
_WRITE = "pickle.dump(result, sys.stdout.buffer)"


def _run(tree, code, given):
    program = "\n".join([_READ, code, _WRITE])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree / "service"), str(tree)])}
    done = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps(given),
        stdout=subprocess.PIPE,
        cwd=tree,
        env=environment,
        check=True,
    )
    return pickle.loads(done.stdout)


def _agreement(old):
    """The papers' examples with the guard off, under several fusions, lags and links."""
    variants = {}, {"fusion": "measurement"}, {"fusion": "scalar", "lag": 2}, {"late": "newest", "lag": -2}
    links = {}, {"link": BAD_LINK}, {"link": {"delay": [0.1, 0.1], "burst": 12}}
    names = "fading", "tracking", "ups", "descriptor"
    groups = [
        case("delay"),
        *(case(n, every_sensor=link, **keys) for n in names for keys in variants for link in links),
    ]
    given = [(plain, [tuple(packet) for packet in simulate(copies(plain, 2), 120)]) for plain in groups]
    largest = count = 0
    for then, now in zip(_run(old, REPLAY, given), _run(ROOT, REPLAY, given), strict=True):
        assert then.keys() == now.keys()
        count += len(then)
        largest = max(
            largest, *(np.abs(a - b).max() for key in then for a, b in zip(then[key], now[key], strict=True))
        )
    assert largest < 1e-9
    print(f"{count:,} estimates of {len(groups)} stated groups differ by at most {largest:.1g}.\n")


def main():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    rows = []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old := Path(folder), filter="data")
        _agreement(old)
        lossy = {"delay": [0.5, 0.15, 0.1, 0.05]}
        for label, given in {
            "1,000 groups, on time": (1000, None, 48),
            "200 groups, loss and delay": (200, lossy, 48),
            "One group, on time": (1, None, 3000),
            "One group, loss and delay": (1, lossy, 1000),
        }.items():
            turns = [[_run(tree, SPEED, given) for tree in (old, ROOT)] for _ in range(TURNS)]
            (then, memory_then), (now, memory_now) = np.min(turns, axis=0)
            rows.append((f"{label}: CPU µs an estimate", f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"))
            if given[0] == 1000:
                figures = f"{memory_then:.1f}", f"{memory_now:.1f}", f"{memory_now / memory_then:.2f}"
                rows.append((f"{label}: kB of the engine for each", *figures))
    print_table("Standard groups with the guard", ["", RELEASE, "now", "ratio"], rows)
