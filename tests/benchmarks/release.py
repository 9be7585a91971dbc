"""This engine and daemon beside those of the last release, which is taken from the repository's history.

A host's speed changes by the second, so the two take short turns, and a ratio is the median over the pairs.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from tests.benchmarks.daemon import GROUPS, LIBRARIES, PERIOD, cost
from tests.benchmarks.daemon_load import running_megabytes, site
from tests.benchmarks.engine_speed import LOSSY
from tests.benchmarks.markdown import print_table
from tests.cases import BAD_LINK, case
from tests.runs import copies, simulate
from tests.services import Daemon, Mosquitto

RELEASE = "47680d8"
ROOT = Path(__file__).parents[2]
TURNS = 21
CHECKPOINT = 10  # seconds

# Each runs in both trees, on that tree's own helpers, and defines a `turn`.
SPEED = """
import itertools
from tests.benchmarks.engine_speed import WARM_UP, Service, Simulation, standard_groups
count, link, ticks = given
groups = standard_groups(count, link, guard=True)
steps, service = iter(Simulation(groups)), Service(groups)
for step in itertools.islice(steps, WARM_UP):
    service.feed([step])
def turn():
    seconds, estimates = service.feed(list(itertools.islice(steps, ticks)))
    return 1e6 * seconds / estimates
"""
REPLAY = """
from tests.runs import copies, estimates
def turn():
    runs = [estimates(copies(plain, 2), packets) for plain, packets in given]
    return [{(e.group, e.t): (e.x, e.P) for e in run} for run in runs]
"""
_SERVE = """
import pickle, sys
given = pickle.load(sys.stdin.buffer)
{}
while sys.stdin.buffer.read(1):
    pickle.dump(turn(), sys.stdout.buffer)
    sys.stdout.flush()
"""


def _imports_from(tree):
    return {"PYTHONPATH": os.pathsep.join([str(tree / "service"), str(tree)])}


@contextmanager
def _running(tree, code, given):
    """A function that has the code take its next turn, and returns the result."""
    command, pipe = [sys.executable, "-c", _SERVE.format(code)], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, cwd=tree, env=os.environ | _imports_from(tree)
    ) as child:

        def turn():
            child.stdin.write(b".")
            child.stdin.flush()
            return pickle.load(child.stdout)

        pickle.dump(given, child.stdin)
        yield turn


def _row(label, turns):
    then, now = np.transpose(turns)
    return label, f"{np.median(then):.1f}", f"{np.median(now):.1f}", f"{np.median(now / then):.2f}"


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
    with _running(old, REPLAY, given) as before, _running(ROOT, REPLAY, given) as after:
        runs = before(), after()
    for then, now in zip(*runs, strict=True):
        assert then.keys() == now.keys()
        count += len(then)
        largest = max(
            largest, *(np.abs(a - b).max() for key in then for a, b in zip(then[key], now[key], strict=True))
        )
    assert largest < 1e-9
    print(f"{count:,} estimates of {len(groups)} stated groups differ by at most {largest:.1g}.\n")


def _engines(old):
    for label, given in {
        "1,000 groups, on time": (1000, None, 16),
        "1,000 groups, loss and delay": (1000, LOSSY, 16),
        "One group, on time": (1, None, 480),
        "One group, loss and delay": (1, LOSSY, 192),
    }.items():
        with _running(old, SPEED, given) as before, _running(ROOT, SPEED, given) as after:
            yield _row(f"{label}: CPU µs an estimate", [(before(), after()) for _ in range(TURNS)])


@contextmanager
def _daemon(tree, count, **broker_keys):
    """A tree's daemon on a broker of its own, with that broker's port and the groups."""
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        path, groups = site(
            folder, {"url": broker.url, **broker_keys}, count, PERIOD, checkpoint_interval=CHECKPOINT
        )
        with Daemon(path, env=_imports_from(tree)) as daemon:
            yield daemon, broker.port, groups


def _kilobytes_a_group(tree):
    sizes = []
    for count in (1, GROUPS):
        with _daemon(tree, count) as (daemon, port, groups):
            sizes.append(running_megabytes(daemon, port, groups, CHECKPOINT))
    return 1000 * (sizes[1] - sizes[0]) / (GROUPS - 1)


def _daemons(old):
    for library in LIBRARIES:
        with ExitStack() as stack:
            both = [stack.enter_context(_daemon(tree, GROUPS, client=library)) for tree in (old, ROOT)]
            turns = [[cost(*daemon, seconds=3) for daemon in both] for _ in range(TURNS // 3)]
        yield _row(f"The daemon with {library}: CPU µs a reading", turns)
    yield _row("The daemon: kB a group", [[_kilobytes_a_group(tree) for tree in (old, ROOT)]])


def main():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old := Path(folder), filter="data")
        _agreement(old)
        rows = [*_engines(old), *_daemons(old)]
    print_table("Standard groups with the guard", ["", RELEASE, "now", "ratio"], rows)
