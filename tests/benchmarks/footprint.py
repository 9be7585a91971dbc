"""Memory, idle CPU and start-up time."""

import argparse
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from tests.benchmarks.daemon import cost
from tests.benchmarks.daemon_load import Load, cpu_seconds, megabytes, running_megabytes, site
from tests.benchmarks.markdown import print_table
from tests.services import FUSIOND, Daemon, Mosquitto, free_port, write_config

SHARE = 0.2  # of a core, under overload
ROOM = {"room": {"period": 30, "sensors": {"shelf": {}, "desk": {}, "door": {}}}}


def idle(daemon, seconds):
    began = cpu_seconds(daemon)
    time.sleep(seconds)
    return f"{(cpu_seconds(daemon) - began) / seconds:.2%}"


def at_rest(folder, broker, seconds):
    with Daemon(write_config(folder, ROOM, embedded={"listen": f"127.0.0.1:{free_port()}"})) as daemon:
        yield "Idle CPU, one group and the embedded broker", idle(daemon, seconds), "under 1%"
        yield "Memory at rest, the same", f"{megabytes(daemon):.0f} MB", "under 150 MB"


def per_group(folder, broker, seconds):
    size = {}
    for count in (1, 1000):
        path, groups = site(folder, broker.url, count, 0.5, checkpoint_interval=seconds / 2)
        with Daemon(path) as daemon:
            size[count] = running_megabytes(daemon, broker.port, groups, seconds / 2)
    yield "Memory with 1,000 running groups", f"{size[1000]:.0f} MB", ""
    yield "Memory for each standard group", f"{1000 * (size[1000] - size[1]) / 999:.1f} kB", "under 50 kB"
    with Daemon(site(folder, broker.url, 1000, 0.5)[0]) as daemon:
        time.sleep(2)
        yield "Idle CPU, 1,000 groups", idle(daemon, seconds), "under 1%"
        yield "Memory at rest, the same", f"{megabytes(daemon):.0f} MB", "under 150 MB"


@contextmanager
def throttled(process):
    """As a container's CPU limit does. Mosquitto cannot carry ten times what a whole core sustains."""
    done = threading.Event()

    def cycle():
        while not done.wait(0.1 * SHARE):
            process.popen.send_signal(signal.SIGSTOP)
            time.sleep(0.1 * (1 - SHARE))
            process.popen.send_signal(signal.SIGCONT)

    thread = threading.Thread(target=cycle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def overload(folder, broker, seconds):
    path, groups = site(folder, broker.url, 1000, 0.5)
    with Daemon(path) as daemon:
        # No more than this can be sustained: it would take all of the share.
        capacity = SHARE * 1e6 / cost(daemon, broker.port, groups, seconds / 4)
        sizes, began = [megabytes(daemon)], time.monotonic()
        with Load(broker.port, groups) as load, throttled(daemon):
            for _ in range(2):
                load.run(seconds, repeats=int(np.ceil(10 * capacity / 6000)))
                sizes.append(megabytes(daemon))
        offered = load.readings / (time.monotonic() - began)
        daemon.wait_until(lambda: daemon.get("/metrics")[0] == 200, "the backlog to clear")
        shed = daemon.metric("fusiond_messages_shed_total")
    label = f"Memory before, halfway through and after {offered / capacity:.1f} times the sustainable rate"
    yield (
        f"{label} on {SHARE:.0%} of a core ({shed:,.0f} shed)",
        ", ".join(f"{size:.0f}" for size in sizes) + " MB",
        "bounded",
    )


def peak_megabytes(*arguments):
    """Sampled, because a child's ru_maxrss starts from its parent's."""
    peak = 0
    with psutil.Popen([*FUSIOND, *map(str, arguments)], stderr=subprocess.DEVNULL) as child:
        while child.poll() is None:
            peak = max(peak, child.memory_info().rss)
            time.sleep(0.05)
    assert child.returncode == 0
    return peak / 1e6


def replay(folder, ticks):
    random, peaks = np.random.default_rng(0), []
    for count in (ticks // 10, ticks):
        level = 0.3 * random.standard_normal((count, 1)).cumsum(axis=0)
        table = np.column_stack([np.arange(count), level + [1, 3, 10] * random.standard_normal((count, 3))])
        np.savetxt(
            Path(folder, "in.csv"), table, ["%d", *["%.4f"] * 3], ",", header="time,a,b,c", comments=""
        )
        peaks.append(peak_megabytes("replay", Path(folder, "in.csv"), "-o", Path(folder, "out.csv")))
    result = f"{peaks[0]:.1f}, {peaks[1]:.1f} MB ({peaks[1] / peaks[0] - 1:+.1%})"
    yield f"Peak memory replaying {ticks // 10:,} and {ticks:,} ticks", result, "within 5%"


def start_up():
    def once(command):
        began = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    commands = [*FUSIOND, "--help"], [sys.executable, "-c", "import numpy"]
    own, numpy = np.median([[once(command) for command in commands] for _ in range(11)], axis=0)
    yield "`fusiond --help`", f"{1000 * own:.0f} ms, {own / numpy:.2f} × importing numpy", "under 3 ×"


def main(seconds=20, ticks=1_000_000):
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        rows = [row for part in (at_rest, per_group, overload) for row in part(folder, broker, seconds)]
        print_table("Footprint", ["", "measured", "target"], [*rows, *replay(folder, ticks), *start_up()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of each stage")
    parser.add_argument("--ticks", type=int, default=1_000_000, help="of the longer replay")
    main(**vars(parser.parse_args()))
