import json
import re

import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.daemon.home_assistant import Announcer, discovery
from tests.daemon.rigs import Sensors, stated
from tests.services import Daemon, Listener, wait_for, write_config

ODD = "a'\"\\ }} {{ 7*7 }} ü"


def entities(heard):
    newest = {topic: payload for _, topic, payload in list(heard.messages) if topic.endswith("/config")}
    return {topic: json.loads(payload) for topic, payload in newest.items() if payload}


def test_entities_read_the_estimate_and_follow_availability(tmp_path, mosquitto):
    groups = {"living room": stated(["items", ODD], output={"unit": "°C"})}
    config = write_config(tmp_path, groups, mosquitto.url, home_assistant=True)
    with Daemon(config) as daemon, Listener(mosquitto.port, "homeassistant/#", "fusiond/#") as heard:
        wait_for(lambda: len(entities(heard)) == 6, "the retained discovery messages")
        found = entities(heard)
        assert all(
            re.fullmatch(r"homeassistant/(binary_)?sensor(/[A-Za-z0-9_-]+){2}/config", topic)
            for topic in found
        )
        assert len({entity["unique_id"] for entity in found.values()}) == 6
        by_name = {entity["name"]: entity for entity in found.values()}
        value = by_name[None]
        assert (value["unit_of_measurement"], value["device_class"]) == ("°C", "temperature")

        def availability():
            return [b"".join(heard.payloads(entry["topic"])[-1:]) for entry in value["availability"]]

        wait_for(lambda: availability() == [b"online", b"offline"])
        with Sensors(heard, groups):
            wait_for(lambda: availability() == [b"online", b"online"])
            estimate = json.loads(wait_for(lambda: heard.payloads(value["state_topic"]))[-1])
        render = ImmutableSandboxedEnvironment().from_string
        states = {
            name: render(e["value_template"]).render(value_json=estimate) for name, e in by_name.items()
        }
        assert float(states.pop(None)) == pytest.approx(estimate["value"], abs=estimate["uncertainty"] / 10)
        assert float(states.pop("Uncertainty")) == pytest.approx(estimate["std"], rel=0.05)
        assert float(states.pop("95% uncertainty")) == pytest.approx(estimate["uncertainty"], rel=0.05)
        assert states == {
            "Problem": "ON" if "silent" in estimate["sensors"].values() else "OFF",
            "items status": estimate["sensors"]["items"],
            f"{ODD} status": estimate["sensors"][ODD],
        }
        wait_for(lambda: availability() == [b"online", b"offline"], "silence to be announced")

        write_config(tmp_path, {"living room": stated(["items"])}, mosquitto.url, home_assistant=True)
        daemon.reload()
        wait_for(lambda: len(entities(heard)) == 5, "the removed sensor's entity to be deleted")
        daemon.kill()
        wait_for(lambda: availability()[0] == b"offline", "the last will")


def announced(name="g", **keys):
    group = Group.model_validate({"period": 1, "sensors": {"a": {}}, **keys})
    return {m.topic: json.loads(m.payload) for m in discovery("homeassistant", {name: group}, "process")}


def test_the_first_releases_entities_keep_their_ids():
    ids = {topic: entity["unique_id"] for topic, entity in announced("den").items()}
    for key in ("value", "std", "status_a"):
        assert ids[f"homeassistant/sensor/fusiond_den/{key}/config"] == f"fusiond_8a8a1a9f_den_{key}"


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("den_humidity", {"output": {"unit": "%"}}, ("humidity", "%")),
        ("den", {"output": {"unit": "%RH"}}, ("humidity", "%")),
        ("den", {"sensors": {"a": {"unit": "%", "topic": "soil", "value": "humidity"}}}, ("humidity", "%")),
        ("tank", {"output": {"unit": "%"}}, (None, "%")),
        ("pm2.5", {"output": {"unit": "ug/m3"}}, ("pm25", "μg/m³")),
        ("battery", {"output": {"unit": "kWh"}}, ("energy_storage", "kWh")),
        ("gas", {"output": {"unit": "m3"}, "model": "counter"}, ("gas", "m³")),
        ("heading", {"model": "angle"}, (None, "°")),
        ("odd", {"output": {"unit": "sheep"}}, (None, "sheep")),
    ],
)
def test_a_device_class_is_given_only_where_it_is_plain(name, keys, expected):
    value = next(iter(announced(name, **keys).values()))
    assert (value.get("device_class"), value["unit_of_measurement"]) == expected


def test_only_this_processs_own_leftovers_are_deleted():
    def config(**groups):
        groups = {name: {"period": 1, "sensors": dict.fromkeys(sensors)} for name, sensors in groups.items()}
        return Config.model_validate({"home_assistant": True, "groups": groups})

    retained = [
        *discovery("homeassistant", config(kept="ab", gone="a", moved="a").groups, "mine"),
        *discovery("homeassistant", config(foreign="a").groups, "theirs"),
    ]
    heard = [(message.topic, message.payload, True) for message in retained]
    heard += [
        ("homeassistant/sensor/fusiond_kept/x/config", junk, True) for junk in (b"", b"[]", b"{}", b"\xff")
    ]
    now, announcer = config(kept="a", moved="a"), Announcer()
    announcer.adopt(now, {"kept": now.groups["kept"]}, "mine")
    deleted = [message.topic.split("/")[2:4] for message in announcer.hear(heard)]
    assert deleted[0] == ["fusiond_kept", "status_b"]
    assert [node for node, _ in deleted[1:]] == ["fusiond_gone"] * 5
    assert announcer.hear([(topic, payload, False) for topic, payload, _ in heard]) == []
