"""The keys of entities, and how their states become readings. No Home Assistant runs here."""

import json
import random
import tomllib
from pathlib import Path

import pytest
import yaml

from fusiond.config.load import load_config
from fusiond.engine.centre import Centre
from fusiond.errors import InputError
from fusiond.fleet.hub import Hub
from fusiond.hass.client import socket_url
from fusiond.hass.registry import Entity
from fusiond.onboarding.draft import configuration
from fusiond.onboarding.entities import combined
from fusiond.onboarding.fields import Survey
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.proposal import propose
from tests.services import run_fusiond, write_config

ROOT = Path(__file__).parents[2]
START = 1_800_000_000.0


class House:
    def __init__(self, folder, sensor=None, **keys):
        group = {"period": 10, "sensors": {"a": {"entity": "sensor.a", **(sensor or {})}}, **keys}
        config = load_config(write_config(folder, {"g": group}))
        self.hub, self.now = Hub(config, Centre(config.groups)), START

    def show(self, state, entity="sensor.a", **attributes):
        self.send({"state": state, "attributes": attributes}, entity)

    def send(self, message, entity="sensor.a"):
        self.hub.router.deliver(f"$home-assistant/{entity}", json.dumps(message).encode(), self.now)

    def after(self, ticks):
        """The sensor's report."""
        for _ in range(ticks):
            self.now += self.hub.groups["g"].period
            self.hub.advance(self.now)
        return self.hub.report("g", self.now).sensors["a"]


def test_a_change_of_another_attribute_is_no_reading(tmp_path):
    house = House(tmp_path)
    for battery in range(5):
        house.show("20.5", battery=battery)
        report = house.after(2)
    assert report.counts["used"] == 1


@pytest.mark.parametrize(("keys", "hours"), [({}, 24), ({"timeout": "3h"}, 3), ({"timeout": "30h"}, 30)])
def test_an_unchanged_value_holds_for_a_day_or_the_timeout(tmp_path, keys, hours):
    house = House(tmp_path, period=900, **keys)
    house.show("20.5")
    assert house.after(4 * hours - 2).status != "silent"
    assert house.after(4).status == "silent"


def test_a_start_does_not_revive_a_sensor_that_has_been_dead_for_days(tmp_path):
    house = House(tmp_path)
    house.send({"state": "20.5", "updated": START - 3 * 86400})
    assert house.after(2).counts["used"] == 0
    assert house.hub.problems() == [("g", "a", "sensor.a has not changed for 72 h")]


@pytest.mark.parametrize("seed", range(5))
def test_the_last_state_of_a_burst_decides(tmp_path, seed):
    house, choose = House(tmp_path, guard=False), random.Random(seed)
    for _ in range(40):
        for _ in range(choose.randint(1, 4)):
            house.show(state := choose.choice(["20", "21", "unavailable", "unknown", "text"]))
        report = house.after(2)
        assert (report.status != "silent") == state.isdigit()
        assert not state.isdigit() or report.reading == float(state)


@pytest.mark.parametrize("keys", [{}, {"backfill": "1h"}])
def test_a_state_that_comes_in_a_tick_that_ended_before_a_restart_counts_in_the_next(tmp_path, keys):
    old, new = House(tmp_path, **keys), House(tmp_path, **keys)
    old.show("20")
    old.after(3)
    old.hub.finish()
    new.now = old.now + 1
    new.hub.restore(dict(old.hub.states()), new.now)
    new.show("20.1")
    assert new.after(1).counts["too_late"] == 1
    new.hub.router.offer_again(new.now)
    assert new.after(2).reading == 20.1


def test_a_unit_of_another_quantity_silences_the_sensor_and_is_named(tmp_path):
    house = House(tmp_path, output={"unit": "°C"})
    house.show("68", unit_of_measurement="°F")
    assert house.after(2).reading == pytest.approx(20)
    house.show("1013", unit_of_measurement="hPa")
    assert house.after(2).status == "silent"
    assert house.hub.problems() == [
        ("g", "a", "the unit of sensor.a is hPa, which cannot be converted to °C")
    ]


def test_a_source_of_correct_by_may_be_an_entity_or_an_attribute(tmp_path):
    sensors = {
        "a": {"entity": "sensor.a", "correct_by": {"damp": {"entity": "sensor.damp"}, "heat": {}}},
        "b": {"entity": "sensor.b", "reference": True},
    }
    house = House(tmp_path, sensors=sensors)
    house.show("12", heat=25)
    house.show("60", "sensor.damp")
    house.after(2)
    assert house.hub.router.subscriptions == []
    read = {feed.channel.name: feed.channel.last[0] for feed in house.hub.feeds["g"] if feed.channel.last}
    assert read == {"a": [12], "damp": [60], "a.heat": [25]}


@pytest.mark.parametrize(
    "message",
    [None, 3, [], {}, {"state": []}, {"state": "1", "attributes": 2}, {"state": "1e999"}, {"state": "nan"}],
)
def test_a_damaged_message_in_a_log_is_no_reading(tmp_path, message):
    house = House(tmp_path)
    house.send(message)
    assert house.after(2).counts["used"] == 0


@pytest.mark.parametrize(
    ("sensor", "home", "said"),
    [
        ({"entity": "Kitchen"}, True, "must be an entity's id"),
        ({"entity": "sensor.a", "topic": "a"}, True, "both `entity` and `topic`"),
        ({"entity": "sensor.a", "time": "t"}, True, "has `time`, which goes only with a `topic`"),
        ({}, {"token": "SECRET"}, "no `url`"),
        ({}, {"url": "http://me:SECRET@127.0.0.1"}, "must be an address"),
        ({}, {"url": "http://127.0.0.1", "token": ["SECRET"]}, "token"),
        ({}, {"url": "http://127.0.0.1", "token": "SECRET", "token_file": "a"}, "keep one"),
    ],
)
def test_a_mistake_is_named_without_the_token(tmp_path, sensor, home, said):
    with pytest.raises(InputError, match=said) as mistake:
        load_config(
            write_config(tmp_path, {"g": {"period": 1, "sensors": {"a": sensor}}}, home_assistant=home)
        )
    assert "SECRET" not in str(mistake.value)


def test_check_asks_for_the_address_that_an_entity_needs(tmp_path):
    config = write_config(tmp_path, {"g": {"period": 1, "sensors": {"a": {"entity": "sensor.a"}}}})
    checked = run_fusiond("check", config)
    assert checked.returncode == 2 and "home_assistant.url" in checked.stderr


def test_a_configuration_with_entities_can_be_simulated_and_replayed(tmp_path):
    sensors = {"a": {"entity": "sensor.a"}, "b": {"entity": "climate.b", "value": "current_temperature"}}
    config, log = write_config(tmp_path, {"g": {"period": 1, "sensors": sensors}}), tmp_path / "log.jsonl"
    simulated = run_fusiond("simulate", config, "--ticks", 30, "-o", log)
    assert simulated.returncode == 0, simulated.stderr
    replayed = run_fusiond("replay", log, "-c", config)
    assert len(replayed.stdout.splitlines()) >= 29 and "warning" not in replayed.stderr, replayed.stderr


def test_an_address_leads_to_the_socket():
    assert socket_url("https://127.0.0.1:8123") == "wss://127.0.0.1:8123/api/websocket"
    assert socket_url("ws://127.0.0.1/core/websocket") == "ws://127.0.0.1/core/websocket"


def thermometer(name, state="21.0", unit="°C", **keys):
    attributes = {"device_class": "temperature", "unit_of_measurement": unit}
    return Entity(f"sensor.{name}", state, attributes, **keys)


def test_a_device_that_two_integrations_read_is_taken_once():
    entities = [
        thermometer("a", integration="bthome", addresses=frozenset({"A4:C1:38:00:11:22"})),
        thermometer("b", integration="xiaomi_ble", addresses=frozenset({"a4:c1:38:00:11:22"})),
    ]
    assert [field.entity for field in combined([], entities)] == ["sensor.a"]


def test_init_writes_a_tracker_and_doubts_a_thermostat():
    fix = {"latitude": 48.1, "longitude": 11.5, "gps_accuracy": 9}
    entities = [
        Entity("device_tracker.pixel", "home", fix),
        Entity("climate.den", "heat", {"current_temperature": 70, "temperature_unit": "°F"}, area="Den"),
        thermometer("shelf", area="Den"),
    ]
    text = configuration(None, propose(combined([], entities)), "http://127.0.0.1:8123")
    groups = yaml.safe_load(text)["groups"]
    assert groups["pixel_position"]["model"] == "location"
    assert groups["pixel_position"]["sensors"] == {"pixel": {"entity": "device_tracker.pixel"}}
    assert groups["den_temperature"]["sensors"] == {"shelf": {"entity": "sensor.shelf"}}
    assert "# den: {entity: climate.den, value: current_temperature}" in text


def test_an_mqtt_entity_from_yaml_is_known_by_its_value_in_any_unit():
    survey = Survey()
    for topic, payload in (("shed/temperature", b"20.0"), ("attic/temperature", b"12.3")):
        survey.hear(Heard(START, topic, payload, False))
    fields = combined(survey.fields(), [thermometer("shed", "68.0", "°F", integration="mqtt")])
    assert [field.entity or field.topic for field in fields] == ["attic/temperature", "sensor.shed"]


def test_the_app_has_the_version_of_fusiond_and_explains_each_option():
    folder = ROOT / "deploy/home-assistant"
    app, texts = (
        yaml.safe_load((folder / name).read_text()) for name in ("config.yaml", "translations/en.yaml")
    )
    assert app["version"] == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert texts["configuration"].keys() == app["schema"].keys()
    assert f"0.0.0.0:{app['ingress_port']}" in (folder / "Dockerfile").read_text()
