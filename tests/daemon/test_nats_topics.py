"""Names that NATS does not take in a topic, on NATS and on Mosquitto."""

import asyncio
import json
import re
import subprocess

import pytest

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.connection import connect
from fusiond.daemon.mqtt.spelling import Spelling
from tests.daemon.cluster import nats_server
from tests.daemon.rigs import Running, after, readings, stated
from tests.services import Listener, program, run_fusiond, wait_for, write_config

GROUPS = {name: stated("a", timeout=600) for name in ("living room", "pm2.5", "*", "hall")}


@pytest.fixture
def nats(tmp_path):
    with nats_server(tmp_path) as port:
        yield port


@pytest.fixture(scope="module")
def levels():
    """Each group's level in a topic on the installed NATS."""
    version = subprocess.check_output([program("nats-server"), "--version"], text=True)
    dot = "%2E" if re.search(r"v2\.\d\.", version) else "."
    return {"living room": "living%20room", "pm2.5": f"pm2{dot}5", "*": "%2A", "hall": "hall"}


def test_every_group_works_on_nats_with_its_discovery_and_its_state(tmp_path, nats, levels, library, caplog):
    caplog.set_level("INFO", "fusiond")
    broker = {"url": f"mqtt://127.0.0.1:{nats}", "client": library}
    config = write_config(tmp_path, GROUPS, broker, state="broker", home_assistant=True)
    with Listener(nats, "fusiond/+/estimate", "fusiond/+/availability", "homeassistant/#") as heard:
        with Running(config) as service:
            for level in levels.values():
                heard.publish(f"fusiond/{level}/sensor/a", "1")
            for name, level in levels.items():
                assert after(heard, level, 0)[0]["group"] == name
                wait_for(lambda level=level: b"online" in heard.payloads(f"fusiond/{level}/availability"))
            assert [readings(service, name) for name in GROUPS] == [1, 1, 1, 1]
        assert (service.client.connections, service.store.failures) == (1, 0)
    values = [json.loads(payload) for _, topic, payload in heard.messages if topic.endswith("/value/config")]
    assert {v["device"]["name"]: (v["state_topic"], v["availability"][1]["topic"]) for v in values} == {
        name: (f"fusiond/{level}/estimate", f"fusiond/{level}/availability") for name, level in levels.items()
    }
    assert "fusiond writes a space as %20" in caplog.text
    with Running(config):
        assert "resumed 4 of 4 groups" in caplog.text


def test_a_reload_may_add_such_a_group_and_a_persistent_session_queues_its_readings(tmp_path, nats):
    broker = {"url": f"mqtt://127.0.0.1:{nats}", "qos": 1, "persistent": True, "client_id": "site"}
    config = write_config(tmp_path, {"hall": GROUPS["hall"]}, broker)
    with Listener(nats) as heard:
        with (running := Running(config)) as service:
            write_config(tmp_path, GROUPS, broker)
            running.ask(lambda service: service.reload())
            wait_for(lambda: "fusiond/living room/sensor/a" in service.client.subscribed)
            assert service.client.connections == 1
        heard.publish("fusiond/living%20room/sensor/a", "1", qos=1).wait_for_publish()
        with Running(config):
            after(heard, "living%20room", 0)


def test_a_command_that_only_listens_finds_such_topics_too(nats):
    async def scenario():
        async with connect(Broker.model_validate(f"mqtt://127.0.0.1:{nats}")) as client, asyncio.timeout(60):
            assert await client.subscribe(["a b/+", "a%20b"]) == []
            for topic in ("a%20b/c%20d", "a%20b"):
                await client.publish(topic, b"1")
            messages = client.messages()
            return [(await anext(messages))[0] for _ in range(2)]

    assert asyncio.run(scenario()) == ["a b/c%20d", "a%20b"]


def test_on_mosquitto_the_topics_stay_as_they_are(tmp_path, mosquitto, heard):
    with Running(write_config(tmp_path, GROUPS, mosquitto.url)):
        for name in GROUPS:
            heard.publish(f"fusiond/{name}/sensor/a", "1")
        for name in GROUPS:
            after(heard, name, 0)


def test_a_broker_that_refuses_every_probe_is_not_taken_for_nats():
    async def refuses_all(filters):
        return filters

    spelling = Spelling()
    asyncio.run(spelling.learn(refuses_all))
    assert spelling.write("a b.c") == "a b.c"


def test_check_says_how_such_a_topic_is_written_on_nats(tmp_path):
    result = run_fusiond("check", write_config(tmp_path, GROUPS, "mqtt://127.0.0.1"))
    assert "on NATS, a topic such as fusiond/living room/estimate has %20" in result.stdout
