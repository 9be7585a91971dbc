"""What a template's groups cost to make and to keep, and whether backfill delays live estimates."""

import argparse
import gc
import json
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import psutil

from tests.benchmarks.markdown import print_table
from tests.fleet.freezers import MIDNIGHT, Site, template, topic
from tests.services import Daemon, Listener, Mosquitto, wait_for, write_config

WATCHED = {"labels": {"site": "{site}"}, "summaries": ["1h"], "alarms": {"warm": {"above": -15}}}


def megabytes():
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6


def making(count, ticks):
    """In one process, with no broker. Each probe comes in a message of its own, as it would."""
    site, rng, costs = Site(template(**WATCHED)), np.random.default_rng(0), []
    before = megabytes()
    for number in range(count):
        began = time.process_time()
        for probe in "123":
            site.pipeline.process([(topic(probe, freezer=number), b"-20", False)], MIDNIGHT)
            site.pipeline.drain_events(MIDNIGHT)
        site.pipeline.take_changes()
        costs.append(time.process_time() - began)
    first, last = (np.mean(part) for part in (costs[: count // 10], costs[-count // 10 :]))
    yield "Making a group, the first tenth", f"{1000 * first:.2f} ms", ""
    yield "The last tenth over the first", f"{last / first:.2f}", "about 1"
    names, began = [topic(p, freezer=n) for n in range(count) for p in "123"], time.process_time()
    for tick in range(1, ticks + 1):
        values = rng.normal(-20, 0.1, len(names))
        site.hear(MIDNIGHT + 60 * tick, *zip(names, values.tolist(), strict=True))
        site.sent.clear()
    yield "A tick of all groups", f"{(time.process_time() - began) / ticks:.2f} s", ""
    yield (
        f"Memory for each group after {ticks} ticks",
        f"{(megabytes() - before) / count:.3f} MB",
        "under 0.25 MB",
    )


def learned(count=4, ticks=2000):
    """A group takes more memory once it has learned, which is too slow to wait for with thousands."""
    rng, sizes = np.random.default_rng(0), []
    for number, length in ((1, 300), (count, ticks)):  # the first run loads what is loaded only on demand
        site = Site(template(**WATCHED))
        names = [topic(probe, freezer=n) for n in range(number) for probe in "123"]
        if number == count:
            tracemalloc.start()
        for tick in range(length):
            site.hear(
                MIDNIGHT + 60 * tick, *zip(names, rng.normal(-20, 0.1, len(names)).tolist(), strict=True)
            )
            site.sent.clear()
            if number == count and tick % 100 == 99:
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0] / count / 1e6)
    tracemalloc.stop()
    yield (
        f"The most that each of {count} groups allocates in {ticks:,} ticks",
        f"{max(sizes):.3f} MB",
        "under 0.25 MB",
    )


def counted(daemon):
    readings = [s for s in daemon.samples() if s.name == "fusiond_readings_total" and "site" in s.labels]
    return sum(s.value for s in readings if s.labels["outcome"] in ("used", "outlier"))


def backfill(folder, freezers, singly, seconds):
    """A day of readings a minute apart, from each probe at once, beside a group with a tick every second."""
    groups = template(backfill="2d", **WATCHED) | {"clock": {"period": 1, "sensors": {"a": {}}}}
    rng, names = np.random.default_rng(0), [topic(p, freezer=n) for n in range(freezers) for p in "123"]
    with (
        Mosquitto(folder) as broker,
        Daemon(write_config(folder, groups, broker.url)) as daemon,
        Listener(broker.port, "fusiond/clock/estimate") as live,
        Listener(broker.port, "none") as loggers,
    ):
        for name in names:
            loggers.publish(name, -20)
        wait_for(lambda: daemon.metric("fusiond_made_groups") == freezers)
        stamps = [60 * (time.time() // 60 - minute) for minute in range(1450, 10, -1)]
        buffers = [[{"t": t, "y": round(rng.normal(-20, 0.1), 2)} for t in stamps] for _ in names]
        messages = [
            (name, json.dumps(payload))
            for name, buffer in zip(names, buffers, strict=True)
            for payload in (buffer if singly else [buffer])
        ]
        sent = []
        for tick in range(
            first := round(time.time()) + 1, first + 3
        ):  # the live group is running before the flood
            time.sleep(max(0, tick - time.time()))
            live.publish("fusiond/clock/sensor/a", {"t": tick, "y": rng.normal()})
        began, before = time.time(), counted(daemon)
        while tick < began + seconds and (
            messages or tick < began + 10 or tick % 5 or daemon.metric("fusiond_revisions_pending")
        ):
            tick = max(tick + 1, round(time.time()))
            while messages and time.time() < tick:
                loggers.publish(*messages.pop())
            time.sleep(max(0, tick - time.time()))
            live.publish("fusiond/clock/sensor/a", {"t": tick, "y": rng.normal()})
            sent.append((tick, time.time()))
        took = time.time() - began
        time.sleep(1)
        heard = {json.loads(payload)["t"]: at for at, _, payload in live.messages}
        delays = [heard[tick] - at for tick, at in sent if tick in heard]
        yield "Longest delay of a live estimate", f"{max(delays):.2f} s", "under 1 s"
        yield "The same, the median", f"{np.median(delays):.2f} s", ""
        yield "Live ticks lost", len(sent) - len(delays), "0"
        yield (
            "Old readings that reached the record",
            f"{counted(daemon) - before:,.0f} of {1440 * len(names):,}",
            "all",
        )
        yield "Time until every record is revised, or --seconds", f"{took:.0f} s", ""
        resident = daemon.metric("process_resident_memory_bytes") / 1e6
        yield "The process's memory afterwards", f"{resident:.0f} MB", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["making", "learned", "backfill"])
    parser.add_argument("--groups", type=int, default=10_000)
    parser.add_argument("--ticks", type=int, default=20)
    parser.add_argument("--freezers", type=int, default=200)
    parser.add_argument("--singly", action="store_true", help="send each old reading in a message of its own")
    parser.add_argument("--seconds", type=float, default=900, help="stop the backfill after so long")
    options, header = parser.parse_args(), ["Figure", "Measured", "Target"]
    if options.part in (None, "making"):
        print_table(
            f"{options.groups:,} groups of three probes", header, making(options.groups, options.ticks)
        )
    if options.part in (None, "learned"):
        print_table("Groups that have learned", header, learned())
    if options.part in (None, "backfill"):
        with tempfile.TemporaryDirectory() as folder:
            rows = backfill(Path(folder), options.freezers, options.singly, options.seconds)
            print_table(f"A day's backfill from {options.freezers} freezers", header, rows)


if __name__ == "__main__":
    main()
