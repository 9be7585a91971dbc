"""CPU time of the engine beside FilterPy and Stone Soup, on the same readings in the same run."""

import gc
import itertools
import pickle
import resource
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from sensors_sim import Simulation
from tests.benchmarks.markdown import print_table
from tests.benchmarks.peers import ExactFilterPy, FilterPy, StoneSoup
from tests.cases import known_start
from tests.runs import channels, copies, fusiond

LOSSY = {"delay": [0.5, 0.15, 0.1, 0.05]}  # 20% loss, up to 3 ticks of delay
WARM_UP = 150  # ticks, so that what is timed is a service that has been running
PEER_GROUPS = 10  # a peer's cost is the same for each group, so it runs on the first few only
PEERS = {
    "FilterPy, exact weights": ExactFilterPy,
    "FilterPy, inverse-covariance weights": FilterPy,
    "Stone Soup, covariance intersection": StoneSoup,
}


def standard_groups(count, link=None, guard=False):
    """Targets in a plane: 4 states, and 3 sensors of 2 values. No two have the same parameters."""
    groups = {}
    for index in range(count):
        random = np.random.default_rng(index)
        model = {
            "transition": np.kron([[1, 0.1], [0, random.uniform(0.9, 1)]], np.eye(2)).tolist(),
            "noise_input": np.kron([[0.005], [0.1]], np.eye(2)).tolist(),
            "process_noise": np.diag(random.uniform(10, 40, 2)).tolist(),
            **known_start(4),
        }
        sensors = {
            name: {
                "observation": np.eye(2, 4).tolist(),
                "noise": np.diag(random.uniform(0.05, 0.5, 2)).tolist(),
            }
            | ({"link": link} if link else {})
            for name in "abc"
        }
        plain = {"period": 0.1, "max_delay": 3, "guard": guard, "model": model, "sensors": sensors}
        groups[f"g{index}"] = Group.model_validate(plain)
    return groups


def _start():
    """The CPU clock. The collector is kept from charging a contender for the benchmark's own objects."""
    gc.freeze()
    return time.process_time()


class Service:
    """A centre, fed as the daemon feeds it once the readings are decoded."""

    def __init__(self, groups, **options):
        self.centre = Centre(groups, **options)
        self._channels = channels(self.centre)
        self.blocks = []

    def feed(self, steps):
        """CPU seconds, and the number of estimates published."""
        ticks = [
            (
                step.truth[0][1],
                [(self._channels[topic], _listed(p["y"]), p["t"]) for _, topic, p in step.packets],
            )
            for step in steps
        ]
        centre, self.blocks = self.centre, []
        began = _start()
        for now, readings in ticks:
            if now >= centre.deadline:
                self.blocks += centre.advance(now)
            for channel, y, stamp in readings:
                channel.offer(y, stamp, now)
            self.blocks += centre.advance(now)
        return time.process_time() - began, sum(len(block.groups) for block in self.blocks)


def _listed(y):
    return y if isinstance(y, list) else [y]


def _arrivals(step, groups, start):
    arrived = {name: [] for name in groups}
    for _, topic, payload in step.packets:
        _, name, _, sensor = topic.split("/")
        if name in groups:
            tick = round((payload["t"] - start) / groups[name].period)
            arrived[name].append((list(groups[name].sensors).index(sensor), tick, np.array(payload["y"])))
    return arrived


def race(contenders, ticks, peers=()):
    """CPU µs for one fused estimate, for each {label: groups} of fusiond and each peer, taking turns."""
    groups = next(iter(contenders.values()))
    simulation = Simulation(groups, ticks=WARM_UP + ticks)
    start, steps = simulation.time, iter(simulation)
    services = {label: Service(each) for label, each in contenders.items()}
    few = dict(itertools.islice(groups.items(), PEER_GROUPS))
    rivals = {label: {name: PEERS[label](group) for name, group in few.items()} for label in peers}
    seconds, counts, done = Counter(), Counter(), 0
    while turn := list(itertools.islice(steps, 5 if len(groups) > 100 else 50)):
        results = {label: service.feed(turn) for label, service in services.items()}
        arrivals = [_arrivals(step, few, start) for step in turn] if peers else []
        for label, filters in rivals.items():
            began = _start()
            for arrived in arrivals:
                for name, peer in filters.items():
                    peer.step(arrived[name])
            results[label] = time.process_time() - began, len(turn) * len(few)
        if (done := done + len(turn)) > WARM_UP:
            for label, (spent, count) in results.items():
                seconds[label] += spent
                counts[label] += count
        if rivals and done == WARM_UP + ticks:
            _check_agreement(next(iter(services.values())), few, done, rivals)
    return {label: 1e6 * seconds[label] / counts[label] for label in seconds}


def _check_agreement(service, few, ticks, rivals):
    """Every peer must end on fusiond's local estimates, and the exact one on its fused estimate too."""
    witness = Service(few, local=True)
    witness.feed(Simulation(few, ticks=ticks))
    local = {
        name: rows
        for block in witness.blocks + witness.centre.finish()
        for name, rows in zip(block.groups, block.local, strict=True)
    }
    timed = {e.group: e for block in service.blocks + service.centre.finish() for e in block.each()}
    for label, filters in rivals.items():
        for name, peer in filters.items():
            np.testing.assert_allclose(peer.local, local[name], atol=1e-6, err_msg=label)
            if isinstance(peer, ExactFilterPy):
                np.testing.assert_allclose(peer.fused[0], timed[name].x, atol=1e-6, err_msg=label)
                np.testing.assert_allclose(peer.fused[1], timed[name].P, atol=1e-6, err_msg=label)


def _beside_peers(title, count, ticks, link, targets):
    contenders = {
        "fusiond": standard_groups(count, link),
        "fusiond with its guard": standard_groups(count, link, guard=True),
    }
    cost = race(contenders, ticks, targets)
    rows = [(label, f"{cost[label]:.1f}", "", "", "") for label in contenders]
    for label, target in targets.items():
        ratios = (f"{cost[label] / cost[own]:.1f}" for own in contenders)
        rows.append((label, f"{cost[label]:.1f}", *ratios, target))
    print_table(title, ["", "CPU µs an estimate", "× fusiond", "× with guard", "target"], rows)


def on_time():
    _beside_peers("1,000 groups, on time", 1000, 100, None, dict(zip(PEERS, (20, 20, 100), strict=True)))


def lossy():
    _beside_peers("1,000 groups, 20% loss and delay", 1000, 50, LOSSY, dict(zip(PEERS, (5, 5), strict=False)))


def one_group():
    _beside_peers("One group, on time", 1, 3000, None, dict(zip(PEERS, (1, 1), strict=False)))
    _beside_peers("One group, 20% loss and delay", 1, 2000, LOSSY, dict(zip(PEERS, (0.4, ""), strict=False)))


def _children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _replay(rows):
    """CPU seconds of the whole command on a table of three sensors, and the table's readings."""
    random = np.random.default_rng(0)
    level = 0.3 * random.standard_normal(rows).cumsum()
    readings = level[:, None] + [0, 2, -1] + [1, 3, 10] * random.standard_normal((rows, 3))
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.csv"), Path(folder, "out.csv")
        columns = np.column_stack([np.arange(rows), readings])
        np.savetxt(source, columns, ["%d", *["%.4f"] * 3], ",", header="time,a,b,c", comments="")
        began = _children()
        fusiond("replay", source, "-o", out)
        spent = _children() - began
        error = np.genfromtxt(out, delimiter=",", skip_header=1, usecols=1) - level
    assert error[rows // 2 :].std() < 1, "the replay is worse than its best sensor"
    return spent, readings


def _three_filters(readings):
    filters = [KalmanFilter(1, 1) for _ in range(3)]
    for f, variance in zip(filters, (1, 9, 100), strict=True):
        f.H[:], f.Q[:], f.R[:] = 1, 0.09, variance
    rows = readings.tolist()
    began = _start()
    for row in rows:
        for f, y in zip(filters, row, strict=True):
            f.predict()
            f.update(y)
    return time.process_time() - began


def table():
    """The mean of three turns."""
    turns = []
    for _ in range(3):
        (short, _), (spent, readings) = _replay(10_000), _replay(100_000)
        turns.append((short, spent, _three_filters(readings)))
    short, spent, peer = np.mean(turns, axis=0)
    print_table(
        "A table of three sensors",
        ["", "CPU s", "ratio", "target"],
        [
            (
                "`fusiond replay`, 100,000 rows, with start-up, files, learning and guard",
                f"{spent:.1f}",
                "",
                "",
            ),
            ("Three FilterPy filters, the loop alone", f"{peer:.1f}", f"{spent / peer:.2f}", "at most 1"),
            ("`fusiond replay`, 10,000 rows", f"{short:.1f}", f"{spent / short:.1f}", "at most 12"),
        ],
    )


def _bursts(plain, gap):
    """CPU µs for a burst of 10 rows and the gap before it."""
    centre, random = Centre({"g": Group.model_validate(plain)}, sparse=True), np.random.default_rng(0)
    offers, began = [channel.offer for *_, channel in centre.sources()], _start()
    for tick in (burst * (10 + gap) + row for burst in range(100) for row in range(10)):
        centre.advance(tick)
        for offer, y in zip(offers, random.normal(size=3).tolist(), strict=True):
            offer([y], tick, tick)
        centre.advance(tick)
    return 1e6 * (time.process_time() - began) / 100


def gap():
    """With a timeout that outlasts the gaps. A row is one of those that follow a gap of one tick."""
    lengths, rows = (0, 1, 20, 1000, 1_000_000), []
    for label, sensor in (("Nothing stated", {}), ("Stated, with the guard", {"noise": 1, "offset": 0})):
        model = {"process_noise": 0.1} if sensor else {}
        plain = {"period": 1, "timeout": 1e9, "model": model, "sensors": dict.fromkeys("abc", sensor)}
        costs = np.array([[_bursts(plain, length) for length in lengths] for _ in range(15)])
        in_rows = np.median(10 * costs / costs[:, 1, None], axis=0)
        rows.append((label, f"{np.median(costs[:, 1]) / 10:.0f}", *(f"{cost:.1f}" for cost in in_rows)))
    header = ["group", "CPU µs a row", "no gap", "1 tick", *(f"{length:,}" for length in lengths[2:])]
    print_table("The cost of 10 rows and the gap before them, in rows", header, rows)


def learning(count=20):
    """Groups with nothing stated, once their records have filled, in turns with 1,000 standard groups."""
    standard = standard_groups(1000, guard=True)
    peer, turns, rows = Service(standard), iter(Simulation(standard, ticks=WARM_UP + 32)), []
    for step in itertools.islice(turns, WARM_UP):
        peer.feed([step])
    for sensors in (3, 10):
        groups = copies({"period": 1, "sensors": {f"s{i}": {} for i in range(sensors)}}, count)
        steps, service = list(Simulation(groups, ticks=960)), Service(groups)
        service.feed(steps[:704])
        own, usual = np.divide(*service.feed(steps[704:])), np.divide(*peer.feed(itertools.islice(turns, 16)))
        data = pickle.dumps(service.centre)
        tracemalloc.start()  # a copy is as large, and is made much sooner under the tracer
        twin = pickle.loads(data)
        gc.collect()
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        del twin
        rows.append((sensors, f"{1e6 * own:.0f}", f"{own / usual:.0f}", f"{size / count / 1000:.0f}"))
    header = ["sensors", "CPU µs an estimate", "× a standard group's", "kB a group"]
    print_table("Groups with nothing stated", header, rows)


def scaling():
    rows = []
    for label, link, ticks in (("on time", None, 100), ("20% loss and delay", LOSSY, 50)):
        small, large = (race({"": standard_groups(n, link, True)}, ticks)[""] * n / 1000 for n in (100, 1000))
        rows.append((label, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", "at most 12"))
    print_table(
        "CPU ms a tick, with the guard", ["links", "100 groups", "1,000 groups", "ratio", "target"], rows
    )


def many_sensors():
    rows = []
    for preset, (label, link) in itertools.product(
        ("level", "trend"), (("20% loss", {"delay": [0.8]}), ("20% loss and delay", LOSSY))
    ):
        sensors = {f"s{i}": {"noise": 0.5 + 0.1 * i, "offset": 0, "link": link} for i in range(25)}
        model = {"preset": preset, "process_noise": 0.1 if preset == "level" else 1e4}
        plain = {"period": 0.01, "max_delay": 3, "fusion": "matrix", "model": model, "sensors": sensors}
        cost = race({"": {"g": Group.model_validate(plain)}}, 500)[""] / 1000
        rows.append((f"`{preset}`", label, f"{cost:.2f}", "under 10"))
    print_table(
        "25 scalar sensors, matrix weights, with the guard",
        ["model", "links", "CPU ms a tick", "target"],
        rows,
    )
