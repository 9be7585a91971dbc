"""Mosquitto drops every packet for a client whose queue is full: messages, answers and acknowledgements."""

import asyncio
import json

import pytest

from fusiond.config.schema import Broker, Config
from fusiond.daemon.home_assistant import discovery
from fusiond.daemon.mqtt import client, reconnecting
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.connection import connect
from fusiond.daemon.presence import group_availability
from tests.daemon.rigs import Running, after, stated
from tests.services import PATIENCE, Listener, Mosquitto, wait_for, write_config

DROPPING = "Outgoing messages are being dropped for client site"


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 100\nlog_type all") as broker:
        yield broker


def flood(sender, retain=False):
    """More than the sockets' buffers and the queue can hold together."""
    for number in range(400):
        sender.publish(f"flood/{number}", bytes(60_000), qos=1, retain=retain).wait_for_publish()


def test_a_site_whose_discovery_exceeds_the_queue_starts_again_and_deletes_its_leftovers(tmp_path, mosquitto):
    groups = {f"g{i}": stated("ab", period=60) for i in range(200)}
    before = Config.model_validate({"groups": groups})
    removed = [f"g{i}" for i in range(0, 200, 20)]
    groups = {name: group for name, group in groups.items() if name not in removed} | {"g199": stated("a")}
    broker = {"url": mosquitto.url, "client_id": "site", "persistent": True}
    config = write_config(tmp_path, groups, broker, home_assistant=True)
    old = discovery("homeassistant", before.groups, "fusiond/process/site/availability")
    stale = {m.topic for m in old if m.topic.split("/")[2].removeprefix("fusiond_") in removed}
    stale.add("homeassistant/sensor/fusiond_g199/status_b/config")
    with Listener(mosquitto.port, "none") as sender:
        for message in old:  # padded, so that 200 groups take as many bytes as 2,000
            padded = json.loads(message.payload) | {"padding": " " * 12_000}
            sender.publish(message.topic, padded, qos=1, retain=True).wait_for_publish()
        for name in before.groups:
            sender.publish(*group_availability(name, False)[:2], qos=1, retain=True).wait_for_publish()
    with Listener(mosquitto.port, *stale, "fusiond/g199/estimate") as heard, Running(config) as service:
        heard.publish("fusiond/g199/sensor/a", "1")
        after(heard, "g199", 0)
        wait_for(lambda: {topic for _, topic, payload in list(heard.messages) if not payload} == stale)
        assert service.client.connections == 1
    assert DROPPING not in mosquitto.log


def test_a_subscription_whose_answer_is_dropped_is_repeated(mosquitto, heard, library, monkeypatch):
    async def scenario():
        settings = Broker.model_validate({"url": mosquitto.url, "client": library})
        async with connect(settings, "site") as connection:
            both = asyncio.gather(connection.subscribe(["flood/#"]), connection.subscribe(["room"]))
            for _ in range(4):  # the turns of the event loop that it takes to send both requests
                await asyncio.sleep(0)
            wait_for(lambda: mosquitto.log.count("Sending SUBACK to site") == 2)  # without reading meanwhile
            return await asyncio.wait_for(both, PATIENCE)

    monkeypatch.setattr(client, "ASK_AGAIN", 0.5)
    flood(heard, retain=True)
    assert asyncio.run(scenario()) == [[], []]
    assert DROPPING in mosquitto.log


def test_a_dropped_acknowledgement_renews_the_connection(
    tmp_path, mosquitto, heard, library, monkeypatch, caplog
):
    def publish_while_not_reading(service):
        flood(heard)
        service.client.send([Outgoing("fusiond/mark/estimate", b"{}", qos=1)])
        wait_for(lambda: heard.estimates("mark"))

    groups = {"flooded": {"period": 1, "sensors": {"a": {"topic": "flood/#"}}}}
    monkeypatch.setattr(reconnecting, "ACKNOWLEDGEMENT", 1)
    broker = {"url": mosquitto.url, "client_id": "site", "client": library}
    with (running := Running(write_config(tmp_path, groups, broker))) as service:
        running.ask(publish_while_not_reading)
        wait_for(lambda: service.client.connections == 2)
    assert "it did not acknowledge a message" in caplog.text
