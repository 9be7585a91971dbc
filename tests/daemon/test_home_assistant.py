import json
import re

from jinja2.sandbox import ImmutableSandboxedEnvironment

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
        wait_for(lambda: len(entities(heard)) == 4, "the retained discovery messages")
        found = entities(heard)
        assert all(re.fullmatch(r"homeassistant/sensor(/[A-Za-z0-9_-]+){2}/config", topic) for topic in found)
        assert len({entity["unique_id"] for entity in found.values()}) == 4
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
        assert {
            name: render(e["value_template"]).render(value_json=estimate) for name, e in by_name.items()
        } == {
            None: str(estimate["value"]),
            "Uncertainty": str(estimate["std"]),
            "items status": estimate["sensors"]["items"],
            f"{ODD} status": estimate["sensors"][ODD],
        }
        wait_for(lambda: availability() == [b"online", b"offline"], "silence to be announced")

        write_config(tmp_path, {"living room": stated(["items"])}, mosquitto.url, home_assistant=True)
        daemon.reload()
        wait_for(lambda: len(entities(heard)) == 3, "the removed sensor's entity to be deleted")
        daemon.kill()
        wait_for(lambda: availability()[0] == b"offline", "the last will")
