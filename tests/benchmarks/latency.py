"""From a tick's last reading to its estimate at 100 Hz, beside a bare relay on the same broker."""

import argparse
import asyncio
import gc
import tempfile
import time

import numpy as np
import orjson

from fusiond.config.group import Group
from fusiond.config.schema import Broker
from fusiond.daemon.loop import run_loop
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.connection import connect
from sensors_sim import Simulation
from tests.benchmarks.daemon_load import peer, site
from tests.benchmarks.markdown import print_table
from tests.services import Daemon, Mosquitto, write_config

PERIOD = 0.01
WARM_UP = 300  # ticks
# Each tick's readings go to both, half a tick apart, so that both meet the same disturbances.
TURNS = (("fusiond/g", -0.3 * PERIOD), ("relay", 0.2 * PERIOD))


async def measure(url, group, qos, seconds):
    """Milliseconds for each tick, for fusiond and for the relay. A missing answer counts as for ever."""
    ticks = WARM_UP + round(seconds / PERIOD)
    steps = list(Simulation({"g": Group.model_validate(group)}, start=0, ticks=ticks))
    sent, answered = {}, {}
    async with connect(Broker.model_validate({"url": url, "qos": qos, "client": "gmqtt"})) as client:

        async def listen():
            async for topic, payload, _ in client.messages():
                now = time.perf_counter()
                answered[topic.removesuffix("/estimate"), round(orjson.loads(payload)["t"] / PERIOD)] = now

        await client.subscribe([f"{prefix}/estimate" for prefix, _ in TURNS])
        listening = asyncio.create_task(listen())
        gc.freeze()
        first = round(time.time() / PERIOD) + 10
        for tick, step in enumerate(steps, first):
            payloads = [orjson.dumps({**payload, "t": tick * PERIOD}) for _, _, payload in step.packets]
            for prefix, offset in TURNS:
                batch = [
                    Outgoing(f"{prefix}/sensor/{s}", p, qos) for s, p in zip("abc", payloads, strict=True)
                ]
                await asyncio.sleep(tick * PERIOD + offset - time.time())
                client.send(batch[:-1])
                sent[prefix, tick] = time.perf_counter()
                client.send(batch[-1:])
        await asyncio.sleep(0.5)
        listening.cancel()
    timed = range(first + WARM_UP, first + ticks)
    return [[1000 * (answered.get((p, k), np.inf) - sent[p, k]) for k in timed] for p, _ in TURNS]


def main(seconds=20):
    rows = []
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        groups = {
            "standard": site(folder, broker.url, 1, PERIOD)[1]["g00000"],
            "`level`, learning": {"period": PERIOD, "sensors": {name: {} for name in "abc"}},
        }
        for label, group in groups.items():
            for qos in (0, 1):
                keys = {"broker": {"url": broker.url, "qos": qos}, "state_dir": tempfile.mkdtemp(dir=folder)}
                path = write_config(folder, {"g": group | {"output": {"qos": qos}}}, **keys)
                with Daemon(path), peer(folder, "relay", broker.port, qos) as relay:
                    relay.wait_for_log("ready")
                    times = run_loop(measure(broker.url, group, qos, seconds))
                own, bare = np.percentile(times, [50, 99], axis=1, method="higher").T
                rows.append(
                    (label, qos, *(f"{ms:.2f}" for ms in (*own, *bare, own[1] / bare[1])), "at most 3")
                )
    header = ["group", "QoS", "median", "99th", "relay's median", "relay's 99th", "ratio of 99ths", "target"]
    print_table("Milliseconds from a tick's last reading to its estimate, at 100 Hz", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of timing, for each row")
    main(**vars(parser.parse_args()))
