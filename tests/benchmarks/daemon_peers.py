"""What the daemon is measured against, each as a process: `python -m ... NAME PORT [GROUPS.json | QOS]`."""

import json
import socket
import sys
from pathlib import Path

import aiomqtt
import msgpack

from fusiond.config.schema import Broker
from fusiond.daemon.loop import run_loop
from fusiond.daemon.mqtt.client import Outgoing, Session
from fusiond.daemon.mqtt.connection import open_client
from fusiond.daemon.mqtt.inbox import Inbox

READINGS = "fusiond/+/sensor/+"
ESTIMATE = b"x" * 520  # the size of a standard group's


def _client(port):
    return aiomqtt.Client("127.0.0.1", port, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)])


async def floor(port):
    """aiomqtt, only receiving and publishing as many messages."""
    async with _client(port) as client:
        await client.subscribe(READINGS)
        print("ready", flush=True)
        async for message in client.messages:
            if message.topic.value.endswith("/c"):
                await client.publish(message.topic.value.replace("sensor/c", "estimate"), ESTIMATE)


async def own_floor(port, library):
    """The same through fusiond's batching client: what is left of the daemon without decoding and engine."""
    broker, inbox = Broker.model_validate({"url": f"127.0.0.1:{port}", "client": library}), Inbox()
    client = await open_client(broker, broker.urls[0], Session("floor"), inbox)
    await client.subscribe([READINGS])
    print("ready", flush=True)
    while not client.lost.done():
        await inbox.wait()
        last = [topic for topic, _, _ in inbox.take() if topic.endswith("/c")]
        if last and client.backlog < 20_000:
            client.send([Outgoing(topic.replace("sensor/c", "estimate"), ESTIMATE) for topic in last])


async def script(port, file):
    """What a user would write: one FilterPy filter a group, with no care for stamps, loss or faults."""
    import numpy as np
    from filterpy.kalman import KalmanFilter

    filters, noise = {}, {}
    for name, group in json.loads(Path(file).read_text())["groups"].items():  # noqa: ASYNC240
        f = filters[name] = KalmanFilter(4, 2)
        gain = np.array(group["model"]["noise_input"])
        f.F, f.Q = np.array(group["model"]["transition"]), gain @ group["model"]["process_noise"] @ gain.T
        f.H = np.eye(2, 4)
        noise[name] = {key: np.array(sensor["noise"]) for key, sensor in group["sensors"].items()}
    async with _client(port) as client:
        await client.subscribe(READINGS)
        print("ready", flush=True)
        async for message in client.messages:
            _, name, _, sensor = message.topic.value.split("/")
            reading, f = msgpack.unpackb(message.payload), filters[name]
            f.update(reading["y"], noise[name][sensor])
            if sensor == "c":
                estimate = {"group": name, "t": reading["t"], "x": f.x.ravel().tolist(), "P": f.P.tolist()}
                await client.publish(f"fusiond/{name}/estimate", json.dumps(estimate))
                f.predict()


async def relay(port, qos):
    """A bare relay: it passes on each tick's last reading."""
    async with _client(port) as client:
        await client.subscribe("relay/sensor/+", int(qos))
        print("ready", flush=True)
        async for message in client.messages:
            if message.topic.value.endswith("/c"):
                await client.publish("relay/estimate", message.payload, int(qos))


if __name__ == "__main__":
    # Every peer gets the same event loop as the daemon.
    run_loop(globals()[sys.argv[1]](int(sys.argv[2]), *sys.argv[3:]))
