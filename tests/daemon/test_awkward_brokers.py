"""Brokers that offer less than MQTT allows, or that drop what they are sent."""

import asyncio
import signal
import time

import pytest

from fusiond.config.schema import Embedded
from fusiond.daemon import delivery
from fusiond.daemon.delivery import Delivery
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.embedded.connection import Connection
from fusiond.daemon.mqtt.embedded.wire import ProtocolError
from tests.daemon.rigs import Running, Sensors, after, gauge, none_silent, stated
from tests.services import Daemon, Listener, Mosquitto, free_port, wait_for, write_config

GROUPS = {"room": stated(output={"qos": 1, "retain": True})}


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
@pytest.mark.parametrize(
    ("limits", "retains", "qos"),
    [("retain_available false", 0, 1), ("max_qos 0", 1, 0), ("retain_available false\nmax_qos 0", 0, 0)],
    ids=["no retain", "no QoS 1", "neither"],
)
def test_it_works_without_retain_or_qos_and_says_what_is_lost(
    tmp_path, caplog, library, protocol, limits, retains, qos
):
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limits}") as broker:
        keys = {"url": broker.url, "client": library, "protocol": protocol, "qos": 1}
        with (
            Listener(broker.port, "fusiond/room/estimate", "fusiond/room/availability") as heard,
            Running(write_config(tmp_path, GROUPS, keys)) as service,
            Sensors(heard, GROUPS),
        ):
            after(heard, "room", 0, 2, none_silent)
            assert heard.payloads("fusiond/room/availability")[-1] == b"online"
            assert (gauge(service, "broker_retains"), gauge(service, "broker_qos")) == (retains, qos)
            assert service.client.connections == 1
    assert caplog.text.count("retains no messages") == (not retains)
    assert caplog.text.count("offers no QoS above 0") == (not qos)


def with_a_strict_broker(tmp_path, groups, check):
    """No such broker can be installed, so the embedded one plays it."""
    port = free_port()

    def scenario():
        config = write_config(tmp_path, groups, f"mqtt://127.0.0.1:{port}")
        with Running(config) as service, Listener(port) as heard, Sensors(heard, groups):
            check(service, heard)

    async def both():
        async with embedded.serve(Embedded(listen=f"127.0.0.1:{port}")):
            await asyncio.to_thread(scenario)

    asyncio.run(both())


def test_a_broker_that_takes_eight_filters_in_a_packet(tmp_path, monkeypatch):
    def subscribe(self, session, fields, usual=Connection._subscribe):
        if fields._body.count(b"fusiond/") > 8:
            raise ProtocolError("sent too many filters")
        usual(self, session, fields)

    monkeypatch.setattr(Connection, "_subscribe", subscribe)
    groups = {f"g{i}": stated() for i in range(7)}
    with_a_strict_broker(
        tmp_path, groups, lambda _, heard: [after(heard, g, 0, 1, none_silent) for g in groups]
    )


def test_a_broker_that_takes_a_retained_will_but_hangs_up_on_a_retained_message(tmp_path, monkeypatch):
    def publish(self, session, message, identifier, usual=Connection._publish):
        if message.retain:
            raise ProtocolError("asked to retain")
        usual(self, session, message, identifier)

    def check(service, heard):
        after(heard, "room", 0, 2)
        assert (gauge(service, "broker_retains"), service.client.connections) == (0, 1)

    monkeypatch.setattr(Connection, "_publish", publish)
    with_a_strict_broker(tmp_path, GROUPS, check)


def test_a_broker_that_hangs_up_on_the_trial_subscriptions_is_used_without_them(
    tmp_path, monkeypatch, caplog
):
    def subscribe(self, session, fields, usual=Connection._subscribe):
        if b"a b/claim" in fields._body:
            raise ProtocolError("asked for a forbidden topic")
        usual(self, session, fields)

    monkeypatch.setattr(Connection, "_subscribe", subscribe)
    with_a_strict_broker(tmp_path, {"a room": stated()}, lambda _, heard: after(heard, "a room", 0))
    assert caplog.text.count("asked for a forbidden topic") == 1


def test_refused_estimates_are_noticed_within_fifteen_seconds_and_so_is_the_remedy(tmp_path):
    rules, groups = tmp_path / "acl", {"room": stated(), "hall": stated()}
    rules.write_text("topic readwrite fusiond/#\ntopic deny fusiond/room/estimate\n")
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {rules}") as broker,
        Daemon(write_config(tmp_path, groups, broker.url)) as daemon,
        Listener(broker.port) as heard,
        Sensors(heard, groups),
    ):
        began = time.monotonic()
        wait_for(lambda: time.sleep(0.2) or daemon.get("/readyz")[0] == 503)
        assert time.monotonic() - began < 15
        complaint = "the broker does not pass on what is published on fusiond/room/estimate"
        assert daemon.get("/readyz")[1] == f"{complaint}\n"
        assert f"{complaint}. Let this account write" in daemon.log
        assert daemon.metric("fusiond_refused_topics") == 1
        rules.write_text("topic readwrite fusiond/#\n")
        broker.reload()
        daemon.ready().wait_for_log("passes every message on again")


def test_a_broker_that_is_only_slow_is_not_accused(tmp_path, mosquitto, heard, monkeypatch):
    monkeypatch.setattr(delivery, "PATIENCE", 3)
    groups = {"room": stated(timeout=60)}
    with Running(write_config(tmp_path, groups, {"url": mosquitto.url, "keepalive": 600})) as service:
        heard.publish("fusiond/room/sensor/a", "1")
        after(heard, "room", 0, 2)
        mosquitto.popen.send_signal(signal.SIGSTOP)
        time.sleep(4.5)
        complaint = service.unready
        mosquitto.popen.send_signal(signal.SIGCONT)
    assert complaint is None


def publish_for(seconds, watcher, topics, passes, every=1):
    """Each second, a message on each topic, of which those that pass come back if they are listened to."""
    for second in range(seconds):
        listening = watcher.subscriptions
        if second % every == 0:
            watcher.sent([Outgoing(topic, b"") for topic in topics], listening)
            watcher.hear([(topic, b"", False) for topic in listening if passes(topic)])
        watcher.check(listening=True)


def test_a_large_site_listens_to_a_sample_and_still_notices_a_change_of_the_rules():
    watcher, topics = Delivery(), [f"t{i}" for i in range(100)]
    watcher.watch(topics, [])
    publish_for(20, watcher, topics, lambda _: True)
    assert (len(watcher.subscriptions), watcher.complaint) == (delivery.SAMPLE, None)
    publish_for(delivery.PATIENCE, watcher, topics, lambda _: False)
    assert watcher.complaint
    publish_for(delivery.PATIENCE, watcher, topics, lambda _: False)
    assert watcher.refused == set(topics)


def test_a_slow_group_is_judged_by_its_first_estimate_and_a_retained_one_proves_nothing():
    watcher = Delivery()
    watcher.watch(["good", "bad", "idle"], [])
    publish_for(1, watcher, ["good", "bad"], lambda topic: topic == "good")
    watcher.hear([("bad", b"", True)])
    publish_for(delivery.PATIENCE, watcher, [], lambda _: False)
    assert watcher.refused == {"bad"}


def test_a_broker_that_hangs_up_on_each_estimate_is_found_out_but_an_outage_is_not_blamed():
    watcher = Delivery()
    watcher.watch(["t"], [])
    for refused in (False, False, True):
        watcher.sent([Outgoing("t", b"")], {"t"})
        for _ in range(60):
            watcher.check(listening=False)
        watcher.reconnected()
        watcher.check(listening=True)
        assert bool(watcher.refused) == refused


@pytest.mark.parametrize("old", ["old/loud/a", "old/+/a", "old/#"])
def test_a_persistent_session_loses_a_topic_that_left_the_configuration(tmp_path, mosquitto, heard, old):
    broker = {"url": mosquitto.url, "qos": 1, "persistent": True, "client_id": "site"}
    group = stated("a")
    with Running(write_config(tmp_path, {"room": group | {"sensors": {"a": {"topic": old}}}}, broker)):
        pass
    heard.publish("old/loud/a", "1", qos=1).wait_for_publish()
    with Running(write_config(tmp_path, {"room": group}, broker)):
        heard.publish("fusiond/room/sensor/a", "1", qos=1)
        after(heard, "room", 0, 2)
    for topic in ("old/loud/a", "fusiond/room/sensor/a"):
        heard.publish(topic, "2", qos=1).wait_for_publish()
    assert mosquitto.queued("site", count=1) == ["fusiond/room/sensor/a"]
