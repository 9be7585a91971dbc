"""`home_assistant.broker`: the readings are on one broker, and Home Assistant is on another."""

import json

import pytest

from fusiond.config.load import load_config
from fusiond.errors import InputError
from tests.daemon.cluster import nats_server
from tests.daemon.rigs import Running, Sensors, after, stated
from tests.services import Daemon, Listener, Mosquitto, run_fusiond, wait_for, write_config

GROUPS = {"room": stated("a")}
VALUE = "homeassistant/sensor/fusiond_room/value/config"


@pytest.fixture
def home(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def availability(heard):
    """The last word on each topic that the value's entity depends on."""
    topics = [entry["topic"] for p in heard.payloads(VALUE)[-1:] for entry in json.loads(p)["availability"]]
    return [b"".join(heard.payloads(topic)[-1:]) for topic in topics]


def test_a_home_assistant_that_starts_later_finds_everything_retained_and_sees_a_kill(tmp_path, home):
    groups = {"room": stated("a"), "living room": stated("a", timeout=600)}
    with nats_server(tmp_path) as port, Listener(port, "#") as device, Sensors(device, GROUPS):
        config = write_config(
            tmp_path, groups, f"mqtt://127.0.0.1:{port}", home_assistant={"broker": home.url}
        )
        with Daemon(config) as daemon:
            with Listener(home.port) as heard:
                device.publish("fusiond/living%20room/sensor/a", "1")
                after(heard, "living room", 0)
                after(heard, "room", 0)
            with Listener(home.port, "#") as later:
                wait_for(lambda: availability(later) == [b"online", b"online"])
                daemon.kill()
                wait_for(lambda: availability(later)[0] == b"offline", "the last will")
    assert device.estimates("room")
    assert not [topic for _, topic, _ in device.messages if topic.startswith("homeassistant/")]


def test_the_entities_are_unavailable_while_the_broker_with_the_readings_is_away(
    tmp_path, mosquitto, heard, home
):
    config = write_config(tmp_path, GROUPS, mosquitto.url, home_assistant={"broker": home.url})
    with Listener(home.port, "#") as there, Running(config), Sensors(heard, GROUPS):
        wait_for(lambda: availability(there) == [b"online", b"online"])
        mosquitto.kill()
        wait_for(lambda: availability(there)[0] == b"offline")
        mosquitto.start()
        wait_for(lambda: availability(there) == [b"online", b"online"])


def test_estimates_go_on_without_home_assistants_broker_which_gets_everything_on_its_return(
    tmp_path, mosquitto, heard, home
):
    home.kill()
    config = write_config(tmp_path, GROUPS, mosquitto.url, home_assistant={"broker": home.url})
    with Running(config) as service, Sensors(heard, GROUPS):
        after(heard, "room", 0)
        assert service.unready is None
        with Listener(home.start().port, "#") as there:
            wait_for(lambda: availability(there) == [b"online", b"online"])


def test_a_standby_takes_the_entities_over_and_no_estimate_comes_twice_meanwhile(
    tmp_path, mosquitto, heard, home
):
    config = write_config(tmp_path, GROUPS, mosquitto.url, home_assistant={"broker": home.url})
    with (
        Listener(home.port, "#") as there,
        (main := Running(config)),
        Running(config, standby=True) as standby,
        Sensors(heard, GROUPS),
    ):
        instants = [estimate["t"] for estimate in after(there, "room", 0, 40)]
        assert len(set(instants)) == len(instants)
        main.stop()
        wait_for(lambda: standby.name.encode() in there.payloads(VALUE)[-1])
        wait_for(lambda: availability(there) == [b"online", b"online"])
        after(there, "room", there.estimates("room")[-1]["t"], 3)


def test_a_group_that_was_removed_during_a_stop_is_deleted_there(tmp_path, mosquitto, home):
    keys = {"home_assistant": {"broker": home.url}}
    with Listener(home.port, "#") as there:
        with Running(write_config(tmp_path, GROUPS, mosquitto.url, **keys)):
            wait_for(lambda: availability(there) == [b"online", b"offline"])
        with Running(write_config(tmp_path, {"hall": stated("a")}, mosquitto.url, **keys)):
            wait_for(lambda: there.payloads(VALUE)[-1] == b"")


@pytest.mark.parametrize(
    ("broker", "complaint"),
    [
        ("{url: h, username: u, password: [hunter2]}", "broker.password must be text"),
        ("{url: h, username: u, password: a,hunter2}", "broker has an unknown key"),
        ("{url: h, client_id: hunter2}", "broker has `client_id`, which applies only to"),
    ],
)
def test_a_mistake_is_named_without_the_password(tmp_path, broker, complaint):
    file = tmp_path / "site.yaml"
    file.write_text(f"home_assistant: {{broker: {broker}}}\ngroups: {{g: {{period: 1, sensors: {{a: }}}}}}\n")
    with pytest.raises(InputError, match=f"site.yaml:1: home_assistant {complaint}") as caught:
        load_config(file)
    assert "hunter2" not in str(caught.value)


def test_check_names_a_missing_file_by_its_whole_key(tmp_path):
    broker = {"url": "mqtt://127.0.0.1", "username": "me", "password_file": "absent"}
    result = run_fusiond("check", write_config(tmp_path, GROUPS, home_assistant={"broker": broker}))
    assert (result.returncode, "home_assistant.broker.password_file: cannot read" in result.stderr) == (
        2,
        True,
    )
