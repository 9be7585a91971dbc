"""`state: broker`."""

import asyncio
import random
import time

import pytest

from fusiond.config.load import load_config
from fusiond.config.schema import Broker
from fusiond.daemon.state import retained
from fusiond.daemon.state.retained import BrokerStore
from fusiond.errors import InputError
from fusiond.formats.checkpoints import DamagedError
from tests.daemon.rigs import Running, Sensors, after, learning, stated
from tests.formats.mutations import mutate_bytes
from tests.services import Listener, Mosquitto, wait_for, write_config

TOPIC = "fusiond/room/state/all"


def store(broker, **keys):
    return BrokerStore(Broker.model_validate({"url": broker.url, **keys}), "all", "test")


def keep(into, states):
    asyncio.run(into.keep(states.items(), states))


def learned(*services):
    return {name: s.pipeline.engine.learned(name) for s in services for name in s.pipeline.groups}


def test_learning_moves_to_other_shards_with_no_disk(tmp_path, mosquitto, heard):
    groups = {name: learning() for name in ("hall", "roof", "yard/#")}
    config = write_config(tmp_path, groups, mosquitto.url, state="broker")
    with Running(config) as whole:
        with Sensors(heard, groups):
            after(heard, "hall", 0, 20, lambda e: set(e["sensors"].values()) == {"ok"})
        wait_for(lambda: not whole.pipeline.able)
    with Running(config, shard=0, shards=2) as first, Running(config, shard=1, shards=2) as second:
        assert first.pipeline.groups and second.pipeline.groups
        assert learned(first, second) == learned(whole)
    assert len({str(values) for values in learned(whole).values()}) == 3
    assert not (tmp_path / "state").exists()


def test_a_waiting_standby_leaves_the_state_to_the_process_that_speaks(tmp_path, mosquitto, heard):
    groups = {"room": stated()}
    main = write_config(tmp_path, groups, mosquitto.url, state="broker")
    eager = write_config(
        tmp_path, groups, mosquitto.url, "eager.yaml", state="broker", checkpoint_interval=0.1
    )
    speaker = Running(main)
    with speaker, Running(eager, standby=True) as standby, Sensors(heard, groups):
        after(heard, "room", time.time() + 2)
        assert standby.store.saved is None
        speaker.stop()
        wait_for(lambda: standby.store.saved)


def test_more_groups_than_a_brokers_queue_come_back_whole(tmp_path, library):
    states = {f"g{i}": {"n": i, "noise": random.Random(i).randbytes(2000)} for i in range(1200)}
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 100") as broker:
        keep(writer := store(broker, client=library), states)
        assert asyncio.run(store(broker, client=library).fetch(states)) == states
    assert (writer.failures, writer.saved is None) == (0, False)


def test_a_damaged_and_a_foreign_message_are_set_aside(mosquitto, heard, caplog):
    good = retained.pack("room", {"a": 1}, 1.0)
    junk = {"cut": retained.pack("cut", {"a": 1}, 1.0)[:-3], "moved": good, "alien": b'{"value": 1}'}
    for name, payload in {**junk, "room": good}.items():
        heard.publish(f"fusiond/{name}/state/all", payload, qos=1, retain=True).wait_for_publish()
    assert asyncio.run(store(mosquitto).fetch([*junk, "room"])) == {"room": {"a": 1}}
    for reason in ("is cut short", "belongs to another group", "is not a state of fusiond's"):
        assert f"is damaged: it {reason}" in caplog.text
    with Listener(mosquitto.port, "fusiond/+/state/#") as late:
        wait_for(lambda: len(late.messages) == 4)
    aside = {topic.split("/")[1]: payload for _, topic, payload in late.messages if "/damaged-" in topic}
    assert aside == junk


def test_a_newer_version_stops_the_start_and_is_left_alone(tmp_path, mosquitto, heard):
    newer = b"fusiond state\n\x02whatever"
    heard.publish(TOPIC, newer, qos=1, retain=True).wait_for_publish()
    refusal = pytest.raises(InputError, match=f"{TOPIC}: has version 2, but this fusiond reads version 1")
    with refusal, Running(write_config(tmp_path, {"room": stated()}, mosquitto.url, state="broker")):
        pass
    with Listener(mosquitto.port, TOPIC) as late:
        assert wait_for(lambda: late.payloads(TOPIC)) == [newer]


def test_no_damage_passes_for_a_state():
    draw, good = random.Random(0), retained.pack("room", {"x": list(range(50))}, 1.0)
    for _ in range(2000):
        try:
            assert retained.unpack("room", mutate_bytes(good, draw)) == retained.unpack("room", good)
        except (DamagedError, retained.NewerError):
            continue


@pytest.mark.parametrize("limit", ["retain_available false", "message_size_limit 1000", "acl_file {}"])
def test_a_broker_that_cannot_keep_it_is_reported(tmp_path, caplog, monkeypatch, limit):
    monkeypatch.setattr(retained, "_STRAGGLERS", 0.01)
    (rules := tmp_path / "acl").write_text("topic read fusiond/#\n")
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limit.format(rules)}") as broker:
        keep(writer := store(broker), {"room": random.Random(0).randbytes(2000)})
    assert (writer.failures, writer.saved) == (1, None)
    assert "the broker does not keep the checkpoints" in caplog.text


def test_it_waits_for_the_broker_and_a_stop_meanwhile_overwrites_nothing(tmp_path, mosquitto, caplog):
    mosquitto.stop()
    config = write_config(tmp_path, {"room": stated()}, mosquitto.url, state="broker")
    with Running(config, wait=False) as service:
        wait_for(lambda: "Waiting to read the state" in caplog.text)
        assert service.unready
    assert service.store.failures == 0


def test_the_embedded_broker_is_refused_as_a_store(tmp_path):
    with pytest.raises(InputError, match=r"state is `broker`, but the embedded broker forgets"):
        load_config(write_config(tmp_path, {"room": stated()}, state="broker"))
