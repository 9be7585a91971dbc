"""The whole daemon on Mosquitto with 1,000 groups, beside the floor and a user's script."""

import argparse
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.daemon_load import Load, cpu_seconds, peer, site
from tests.benchmarks.markdown import print_table
from tests.services import Daemon, Mosquitto, wait_for

GROUPS = 1000
PERIOD = 0.5  # slow enough for every contender to keep up
START = 6  # seconds for a thousand filters to start, before a rate must hold
LIBRARIES = ("aiomqtt", "gmqtt")
FLOOR, SCRIPT = "floor: plain aiomqtt", "script: aiomqtt and FilterPy"


def cost(process, port, groups, seconds):
    """CPU µs a reading, after as long a warm-up."""
    with Load(port, groups) as load:

        def run():
            load.run(seconds)
            wait_for(lambda: load.estimates >= load.readings / 3, "an estimate for every three readings")
            return cpu_seconds(process), load.readings

        (began, before), (ended, sent) = run(), run()
    return 1e6 * (ended - began) / (sent - before)


def costs(folder, broker, seconds):
    found = {}
    for library in LIBRARIES:
        path, groups = site(folder, {"url": broker.url, "client": library}, GROUPS, PERIOD)
        with Daemon(path) as daemon:
            found[f"fusiond, {library}"] = cost(daemon, broker.port, groups, seconds)
            assert daemon.metric("fusiond_internal_errors_total") == 0, daemon.log
    peers = {FLOOR: ["floor"], SCRIPT: ["script", path]}
    peers |= {f"floor: fusiond's batching client, {name}": ["own_floor", name] for name in LIBRARIES}
    for label, (name, *arguments) in peers.items():
        with peer(folder, name, broker.port, *arguments) as process:
            process.wait_for_log("ready")
            found[label] = cost(process, broker.port, groups, seconds)
    return found


def counted(metrics):
    """All readings, and those of them that were shed, too late or otherwise kept from the filters."""
    found = re.findall(r'^fusiond_readings_total{.*outcome="(\w+)"} (\d+)$', metrics, re.MULTILINE)
    return sum(int(n) for _, n in found), sum(int(n) for why, n in found if why not in ("used", "outlier"))


def holds(folder, broker, library, rate, seconds):
    """Whether, once started, every reading was sent on schedule and taken, and the estimates kept up."""
    path, groups = site(folder, {"url": broker.url, "client": library}, GROUPS, 3 * GROUPS / rate)
    with Daemon(path) as daemon, Load(broker.port, groups) as load, ThreadPoolExecutor(1) as pool:
        started = pool.submit(lambda: time.sleep(START - 2) or daemon.get("/metrics")[1])
        load.run(START + seconds)
        on_schedule = load.readings >= 0.99 * rate * (START + seconds) - 3 * GROUPS
        time.sleep(0.5)
        kept_up = load.estimates >= (load.readings - rate * START) / 3
        total, lost = counted(daemon.get("/metrics")[1])
    return on_schedule and kept_up and total == load.readings and lost == counted(started.result())[1]


def highest_rate(folder, broker, library, cost, seconds):
    """Steps down from what the cost allows. A short trial spares most of the long ones."""
    rate = round(1e6 / cost, -3)
    while rate >= 1000 and not all(holds(folder, broker, library, rate, s) for s in sorted({5, seconds})):
        rate = round(0.85 * rate - 500, -3)
    return rate


def main(seconds=20, hold=60):
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        found = costs(folder, broker, seconds)
        targets = {"fusiond, aiomqtt": "at most 1.5 × floor", "fusiond, gmqtt": "at least 3 × script"}
        print_table(
            f"The daemon on Mosquitto: {GROUPS:,} groups, {3 * GROUPS / PERIOD:,.0f} readings a second",
            ["", "CPU µs a reading", "CPU × floor", "readings a CPU-second × script", "target"],
            [
                (
                    label,
                    f"{us:.1f}",
                    f"{us / found[FLOOR]:.2f}",
                    f"{found[SCRIPT] / us:.1f}",
                    targets.get(label, ""),
                )
                for label, us in found.items()
            ],
        )
        if hold:
            print_table(
                f"The highest rate held for {hold} s with nothing shed, broker and load on the same machine",
                ["client", "readings a second"],
                [
                    (name, highest_rate(folder, broker, name, found[f"fusiond, {name}"], hold))
                    for name in LIBRARIES
                ],
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of warm-up, and then of timing")
    parser.add_argument("--hold", type=int, default=60, help="seconds for which a rate must hold; 0 skips it")
    main(**vars(parser.parse_args()))
