"""Two shards on a three-node nats-server cluster, configured by deploy/nats/node.conf."""

import asyncio
import time
from contextlib import ExitStack

import numpy as np

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.connection import connect
from fusiond.errors import RunError
from tests.daemon.rigs import Sensors, after, none_silent, stated
from tests.services import Daemon, Listener, Process, free_port, program, wait_for, write_config

PERIOD = 0.2
GROUPS = {f"g{i}": stated(period=PERIOD) for i in range(6)}
ACCOUNT = {"username": "fusiond", "password": "secret"}


def node(folder, file, index, ports, routes):
    env = {
        "NODE_NAME": f"node{index}",
        "NATS_LISTEN": f"127.0.0.1:{free_port()}",
        "STORE_DIR": folder / f"node{index}",
        "CLUSTER_LISTEN": f"127.0.0.1:{routes[index]}",
        "MQTT_LISTEN": f"127.0.0.1:{ports[index]}",
        "MQTT_PASSWORD": ACCOUNT["password"],
        **{f"ROUTE_{i}": f"nats://127.0.0.1:{port}" for i, port in enumerate(routes, 1)},
    }
    quoted = {name: f'"{value}"' for name, value in env.items()}
    return Process([program("nats-server"), "-c", file], folder, f"node{index}", quoted)


async def accepts(url):
    try:
        async with connect(Broker.model_validate({"url": url, **ACCOUNT})):
            return True
    except RunError:
        return False


def test_shards_publish_every_group_once_a_tick_and_outlive_a_node(tmp_path, request):
    ports, routes = [[free_port() for _ in range(3)] for _ in range(2)]
    urls = [f"mqtt://127.0.0.1:{port}" for port in ports]
    file = request.config.rootpath / "deploy/nats/node.conf"
    with ExitStack() as stack:
        nodes = [stack.enter_context(node(tmp_path, file, i, ports, routes)) for i in range(3)]
        for url in urls:
            wait_for(lambda url=url: asyncio.run(accepts(url)), lambda: f"the cluster:\n{nodes[0].log}")
        heard = stack.enter_context(Listener(ports[2], **ACCOUNT))
        for i in range(2):  # each shard starts on another node
            config = write_config(tmp_path, GROUPS, {"url": urls[i:] + urls[:i], **ACCOUNT}, f"shard{i}.yaml")
            shard = stack.enter_context(Daemon(config, "--shard", f"{i}/2"))
            assert 0 < len({s.labels["group"] for s in shard.samples() if "group" in s.labels}) < len(GROUPS)
        stack.enter_context(Sensors(heard, GROUPS))

        def assert_each_tick_once(since):
            for name in GROUPS:
                first = after(heard, name, since, 1, none_silent)[0]["t"]
                instants = [e["t"] for e in after(heard, name, first, 10)]
                np.testing.assert_allclose(np.diff(instants), PERIOD, atol=1e-3)

        assert_each_tick_once(0)
        nodes[0].kill()
        assert_each_tick_once(time.time() + PERIOD)
        for name in GROUPS:
            instants = [e["t"] for e in heard.estimates(name)]
            assert len(set(instants)) == len(instants)
