"""The three-node nats-server cluster of deploy/nats/node.conf, on loopback."""

import asyncio
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.connection import connect
from fusiond.errors import RunError
from tests.services import Process, free_port, listening, program, wait_for

ACCOUNT = {"username": "fusiond", "password": "secret"}
_FILE = Path(__file__).parents[2] / "deploy/nats/node.conf"


@contextmanager
def nats_cluster(folder):
    """Yields the nodes and their MQTT ports."""
    ports, routes = [[free_port() for _ in range(3)] for _ in range(2)]
    with ExitStack() as stack:
        nodes = [stack.enter_context(_node(folder, i, ports, routes)) for i in range(3)]
        for port in ports:
            url = f"mqtt://127.0.0.1:{port}"
            wait_for(lambda url=url: asyncio.run(_accepts(url)), lambda: f"the cluster:\n{nodes[0].log}")
        yield nodes, ports


@contextmanager
def nats_server(folder):
    """One node alone, which starts sooner. Yields its MQTT port."""
    port, file = free_port(), folder / "nats.conf"
    file.write_text(
        f'server_name: alone\nlisten: "127.0.0.1:{free_port()}"\njetstream {{ store_dir: "{folder}/nats" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{port}" }}\n'
    )
    with Process([program("nats-server"), "-c", file], folder, "nats") as server:
        server.wait_until(lambda: listening(port), "NATS to listen")
        yield port


def starting_at(index, ports):
    """The `broker` section for a process that tries this node first."""
    urls = [f"mqtt://127.0.0.1:{port}" for port in ports]
    return {"url": urls[index:] + urls[:index], **ACCOUNT}


def _node(folder, index, ports, routes):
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
    return Process([program("nats-server"), "-c", _FILE], folder, f"node{index}", quoted)


async def _accepts(url):
    try:
        async with connect(Broker.model_validate({"url": url, **ACCOUNT})):
            return True
    except RunError:
        return False
