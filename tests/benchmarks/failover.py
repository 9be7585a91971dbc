"""Learning groups on four diskless shards with standbys, on the three-node cluster, through four upsets.

python -m tests.benchmarks.failover [GROUPS [PERIOD]]
"""

import asyncio
import json
import re
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from fusiond.config.schema import Broker
from fusiond.daemon.state.retained import BrokerStore
from fusiond.engine.centre import Centre
from tests.benchmarks.markdown import print_table
from tests.daemon.cluster import ACCOUNT, nats_cluster, starting_at
from tests.runs import copies, drive
from tests.services import Daemon, Listener

NOISES = {"a": 0.2, "b": 0.3, "c": 0.5}  # deviations
WANDER = 0.1  # of the truth in one tick
HISTORIES, TAUGHT = 20, 300  # at this pace learning would take too long, so the groups start from these


class Site(threading.Thread):
    """The truth and its sensors."""

    def __init__(self, count, period):
        super().__init__(daemon=True)
        self.period, self.names = period, [f"g{index:04}" for index in range(count)]
        self.group = {"period": period, "sensors": {name: {} for name in NOISES}}
        self.truth = {}  # by tick
        self.publish, self.ended = None, threading.Event()
        self._random, self._x = np.random.default_rng(0), np.full(HISTORIES, 20.0)

    def learned_states(self):
        """Each group gets one of a few pasts that end now, and goes its own way from there."""
        centre, last = Centre(copies(self.group, HISTORIES)), round(time.time() / self.period)
        names = [f"run{index}" for index in range(HISTORIES)]
        ticks = range(last - TAUGHT, last)
        for _ in drive(centre, (p for tick in ticks for p in self._readings(names, tick))):
            pass
        self._x = np.resize(self._x, len(self.names))
        states = [state for _, state in centre.states()]
        return {name: states[index % HISTORIES] for index, name in enumerate(self.names)}

    def run(self):
        while True:
            tick = int(time.time() / self.period) + 1
            readings = list(self._readings(self.names, tick))
            if self.ended.wait(tick * self.period - time.time()):
                return
            self.truth[tick] = self._x
            for _, topic, payload in readings:
                self.publish(topic, payload)

    def _readings(self, names, tick):
        self._x = self._x + WANDER * self._random.standard_normal(len(names))
        for sensor, noise in NOISES.items():
            values = self._x + noise * self._random.standard_normal(len(names))
            for name, y in zip(names, values.tolist(), strict=True):
                yield tick * self.period, f"fusiond/{name}/sensor/{sensor}", {"t": tick * self.period, "y": y}


def score(site, messages, phases):
    """A row for each phase: what arrived in it, and the silences that ended in it."""
    starts = [start for _, start in phases]
    gaps, lost, repeats = (Counter() for _ in range(3))
    relearning, errors, covered = defaultdict(set), defaultdict(list), defaultdict(list)
    seen, newest = set(), {}
    for arrival, _, payload in messages:
        estimate, phase = json.loads(payload), int(np.searchsorted(starts, arrival)) - 1
        group, tick = estimate["group"], round(estimate["t"] / site.period)
        if (group, tick) in seen:
            repeats[phase] += 1
            continue
        seen.add((group, tick))
        before, then = newest.get(group, (tick - 1, arrival))
        gaps[phase] = max(gaps[phase], arrival - then)
        lost[phase] += tick - before - 1
        newest[group] = tick, arrival
        if "learning" in estimate["sensors"].values():
            relearning[phase].add(group)
        if tick in site.truth:
            error = estimate["value"] - site.truth[tick][int(group[1:])]
            errors[phase].append((error / estimate["std"]) ** 2)
            covered[phase].append(abs(error) < estimate["uncertainty"])
    silent = len(site.names) - sum(then > starts[-1] for _, then in newest.values())
    for i, (name, _) in enumerate(phases):
        figures = f"{np.mean(errors[i]):.2f}", f"{np.mean(covered[i]):.1%}"
        yield name, f"{gaps[i]:.1f} s", f"{lost[i]:,}", f"{repeats[i]:,}", len(relearning[i]), *figures
    yield f"Groups with no estimate at the end: {silent}", *[""] * 6


def complaints(folder):
    lines = (line for log in Path(folder).glob("fusiond-*.log") for line in log.read_text().splitlines())
    kinds = Counter(
        re.sub(r"\S*\d\S*", "…", line[28:])[:90] for line in lines if line[20:25] in ("warni", "error")
    )
    print(*(f"{count} × {kind}" for kind, count in kinds.most_common(12)), sep="\n", file=sys.stderr)


def main(count=2000, period=10.0):
    site, phases, began = Site(int(count), float(period)), [], time.time()

    def phase(name):
        phases.append((name, time.time()))
        print(f"{time.time() - began:3.0f} s: {name}", file=sys.stderr)

    def wait(ticks):
        """Ends just before a tick's readings, which is the worst moment for an upset."""
        time.sleep(max(0, (int(time.time() / site.period) + ticks + 0.95) * site.period - time.time()))

    def report():
        header = ["upset", "longest gap", "ticks lost", "ticks repeated", "groups learning again"]
        header += ["normalised squared error", "covered"]
        print_table(
            f"{count} groups, a tick every {period} s", header, score(site, heard.messages[:], phases)
        )

    def start(shards, *flags):
        """A standby tries another node first than its shard does."""
        parts = [
            Daemon(configs[(i + len(flags)) % 3], "--shard", f"{i}/{shards}", *flags, wait=False)
            for i in range(shards)
        ]
        for part in parts:
            stack.callback(part.start().kill)
        return parts

    def replace(old, new):
        for part in new:
            part.ready()
        for part in old:
            part.popen.terminate()
        assert not any(part.popen.wait() for part in old)
        return new

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.callback(complaints, folder)
        nodes, ports = stack.enter_context(nats_cluster(Path(folder)))
        configs = [Path(folder) / f"node{i}.yaml" for i in range(3)]
        for i, config in enumerate(configs):
            groups = dict.fromkeys(site.names, site.group)
            config.write_text(
                json.dumps({"broker": starting_at(i, ports), "state": "broker", "groups": groups})
            )
        states, store = (
            site.learned_states(),
            BrokerStore(Broker.model_validate(starting_at(2, ports)), "all", "x"),
        )
        asyncio.run(store.keep(states.items(), states))
        assert store.saved
        heard = stack.enter_context(Listener(ports[2], **ACCOUNT))
        shards, standbys = start(4), start(4, "--standby")
        for part in shards + standbys:
            part.ready()
        site.publish = heard.publish
        stack.callback(report)  # also after Ctrl-C
        site.start()
        stack.callback(site.ended.set)
        wait(1)
        psutil.cpu_percent()
        phase("None")
        wait(1)
        print(f"At rest the machine is {psutil.cpu_percent():.0f}% busy")
        phase("Shard 0 killed, and started again")
        shards[0].kill()
        shards[0].start().ready()
        wait(1)
        phase("Shard 1 frozen for a tick")
        shards[1].popen.send_signal(signal.SIGSTOP)
        wait(1)
        shards[1].popen.send_signal(signal.SIGCONT)
        wait(1)
        phase("A broker node killed")
        nodes[0].kill()
        wait(1)
        for part in shards + standbys:
            part.ready()
        wait(1)
        phase("From four shards to six")
        shards = replace(shards, start(6))
        standbys = replace(standbys, start(6, "--standby"))
        wait(0)
        phase("Afterwards")
        wait(2)


if __name__ == "__main__":
    main(*sys.argv[1:])
