"""The real Home Assistant, set to US units, against Mosquitto. `.ci/install-home-assistant` installs it."""

import itertools
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.config.topics import alarm_topic
from fusiond.daemon.home_assistant import discovery
from fusiond.daemon.home_assistant.classes import _CLASSES
from tests.daemon.cluster import nats_server
from tests.daemon.rigs import Running, Sensors, stated
from tests.services import Daemon, Listener, Mosquitto, Process, free_port, wait_for, write_config

HERE = Path(__file__).parent
PYTHON = Path(os.environ.get("HOME_ASSISTANT", HERE.parents[1] / ".venv/home-assistant")) / "bin/python"
ODD = "a'\"\\ }} {{ 7*7 }} %} ü"
pytestmark = pytest.mark.skipif(not PYTHON.exists(), reason="Home Assistant is not installed")


class Home:
    """Home Assistant, and a way to play fusiond's part with estimates of the test's choice."""

    def __init__(self, folder, broker, client, core):
        self.folder, self.broker, self.client, self.core = folder, broker, client, core
        self._marks = itertools.count(1)

    def entities(self, group):
        file = self.folder / "states.json"
        found = json.loads(file.read_text()) if file.exists() else {}
        return {key.partition(f"_{group}_")[2]: state for key, state in found.items() if f"_{group}_" in key}

    def wait(self, condition, what):
        return self.core.wait_until(condition, what)

    def announce(self, groups, figures=3):
        """`figures`: the entities of a group besides its statuses and its problem."""
        groups = {name: {"period": 1, "sensors": {"a": {}}, **keys} for name, keys in groups.items()}
        groups = {name: Group.model_validate(keys) for name, keys in groups.items()}
        for topic in ("process", *(f"fusiond/{name}/availability" for name in groups)):
            self.client.publish(topic, "online", retain=True)
        for message in discovery("homeassistant", groups, "process"):
            self.client.publish(message.topic, message.payload, retain=True)
        for name, group in groups.items():

            def available(name=name, group=group):
                states = [entity["state"] for entity in self.entities(name).values()]
                return states == ["unknown"] * (figures + 1 + len(group.sensors))

            self.wait(available, f"the entities of {name}")

    def send(self, group, values, uncertainty, /, **keys):
        """Returns the group's entities, once Home Assistant has read every value."""
        for value in values:
            figures = {"value": value, "std": uncertainty / 2, "uncertainty": uncertainty}
            self.client.publish(f"fusiond/{group}/estimate", {**figures, "sensors": {"a": "ok"}, **keys})
        if group != "mark":
            mark = next(self._marks)
            self.send("mark", [mark], 0.1)
            self.wait(lambda: self.entities("mark")["value"]["state"] == f"{mark:.1f}", "the mark")
        return self.entities(group)

    def rows(self, entity):
        query = (
            "SELECT state FROM states JOIN states_meta USING (metadata_id) WHERE states_meta.entity_id = ?"
        )
        with closing(sqlite3.connect(self.folder / "home-assistant_v2.db")) as database:
            found = database.execute(f"{query} ORDER BY state_id", [entity["id"]]).fetchall()
        return [float(state) for (state,) in found if state not in ("unknown", "unavailable")]


def booted(folder, port):
    return Process([PYTHON, "-I", HERE / "home_assistant_core.py", folder, port], folder, "core")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    with Mosquitto(folder) as broker, Listener(broker.port) as client, booted(folder, broker.port) as core:
        home = Home(folder, broker, client, core)
        home.announce({"mark": {}})
        yield home


@pytest.fixture
def home(running):
    before = len(running.core.log)
    yield running
    assert running.core.log[before:] == ""


def test_a_temperature_and_its_uncertainty_are_shown_in_the_users_unit(home):
    home.announce({"den": {"sensors": {"a": {"unit": "C"}}}})
    value, std, uncertainty = map(home.send("den", [21.3712], 0.5).get, ("value", "std", "uncertainty"))
    assert float(value["state"]) == pytest.approx(21.4 * 1.8 + 32)
    assert (value["unit_of_measurement"], value["uncertainty"], value["precision"]) == ("°F", 0.9, 1)
    assert (value["id"], std["id"]) == ("sensor.den", "sensor.den_uncertainty")
    assert (std["state"], uncertainty["state"]) == ("0.25", "0.5")
    assert std["device_class"] == uncertainty["device_class"] == "temperature_delta"


def test_a_pressures_uncertainty_is_converted_with_it(home):
    home.announce({"sky": {"output": {"unit": "hPa"}}})
    found = home.send("sky", [1013.2], 1.0)
    assert found["value"]["unit_of_measurement"] == found["uncertainty"]["unit_of_measurement"] == "inHg"
    assert float(found["uncertainty"]["state"]) == pytest.approx(0.02953, rel=1e-3)


def test_a_change_far_below_the_uncertainty_writes_no_row(home):
    home.announce({"hall": {"output": {"unit": "°C"}}})
    random = np.random.default_rng(0)
    for _ in range(30):  # astride a boundary of the rounding
        found = home.send("hall", 20.05 + random.uniform(-0.02, 0.02, 10), random.uniform(0.5, 0.55))
    home.send("hall", [25], 0.5)
    rows = wait_for(lambda: (rows := home.rows(found["value"])) and rows[-1] == 77 and rows)
    assert rows[:-1] == [pytest.approx(68.09, abs=0.1)]
    assert len(home.rows(found["uncertainty"])) == len(home.rows(found["std"])) == 1


def test_rounding_keeps_a_total_rising_an_angle_in_its_turn_and_a_value_in_its_range(home):
    home.announce(
        {
            "meter": {"model": "counter", "output": {"unit": "kWh"}},
            "wind": {"model": "angle"},
            "tank": {"range": [3, 97]},
            "exact": {},
        }
    )
    home.send("meter", [8400.7], 10)
    meter = home.send("meter", [8400.71], 0.01)["value"]
    assert (meter["device_class"], meter["state_class"]) == ("energy", "total_increasing")
    assert wait_for(lambda: len(rows := home.rows(meter)) > 1 and rows) == pytest.approx(
        [8400, 8400.71], abs=0.002
    )
    wind = home.send("wind", [359.7, 0.4, 359.2], 10)["value"]
    assert (float(wind["state"]), wind["state_class"]) == (0, "measurement_angle")
    assert float(home.send("tank", [96], 60)["value"]["state"]) == 97
    assert float(home.send("exact", [0.0, 1.25e-4], 0)["value"]["state"]) == 1.25e-4


def test_every_class_and_unit_is_one_that_home_assistant_takes(home):
    groups = {}
    for index, kind in enumerate(_CLASSES):
        unit, hint = list(kind.units)[-1], "co2" if kind.name == "carbon_dioxide" else kind.name
        keys = {"output": {"unit": unit}, "sensors": {"a": {"value": f"{hint} {kind.hint[:3]}"}}}
        groups[f"kind{index}x"] = {**keys, "model": "counter" if kind.total else "level"}
    home.announce(groups)
    for name in groups:
        home.client.publish(
            f"fusiond/{name}/estimate", {"value": 5, "std": 1, "uncertainty": 2, "sensors": {}}
        )
    home.send("nobody", [], 1)
    values = [home.entities(name)["value"] for name in groups]
    assert [value.get("device_class") for value in values] == [kind.name for kind in _CLASSES]
    assert all(float(value["state"]) and value["precision"] is not None for value in values)


def test_the_problem_entity_gives_the_reasons(home):
    home.announce({"loft": {"sensors": {"a": {}, ODD: {}, "off": {"enabled": False}}}})
    fine = home.send("loft", [1], 1, sensors={"a": "late", ODD: "ok", "off": "silent"})["problem"]
    assert (fine["state"], fine["reason"], fine["device_class"]) == ("off", "", "problem")
    sensors, reasons = {"a": "silent", ODD: "faulty"}, {ODD: 'reads 4 above "the others"'}
    broken = home.send("loft", [1], 1, sensors=sensors, reasons=reasons)["problem"]
    assert (broken["state"], broken["reason"]) == ("on", f'a: silent\n{ODD}: reads 4 above "the others"')


def test_a_location_is_a_device_tracker_that_knows_its_zone_and_ignores_jitter(home):
    home.announce({"phone": {"model": "location"}}, figures=2)

    def tracked(latitude, longitude, radius):
        found = home.send("phone", [0], radius, latitude=latitude, longitude=longitude)
        assert float(found["uncertainty"]["state"]) == pytest.approx(radius / 0.3048, rel=0.2)  # in feet
        assert (found["location"]["id"], found["location"]["source_type"]) == ("device_tracker.phone", "gps")
        return [found["location"][key] for key in ("state", "latitude", "longitude", "gps_accuracy")]

    assert tracked(48.100212345, 11.5001, 12.3) == ["home", 48.1002123, 11.5001, 12]
    assert tracked(48.10022, 11.50012, 13) == ["home", 48.1002123, 11.5001, 12]
    assert tracked(48.10025, 11.5001, 13) == ["home", 48.10025, 11.5001, 12]
    assert tracked(-17, 179.999999, 40) == ["not_home", -17, 179.999999, 40]
    assert tracked(-17, -179.999999, 40) == ["not_home", -17, 179.999999, 40]


def test_anchors_give_an_entity_for_each_coordinate_and_the_radius(home):
    home.announce({"crane": {"sensors": {"a": {"distance_from": [0, 0, 3]}}}}, figures=4)
    found = home.send("crane", [3.048], 0.03, x=[3.048, -6.096, 1.524, 0, 0, 0])
    figures = [found[key] for key in ("value", "y", "z", "uncertainty")]
    assert [f["id"] for f in figures] == [f"sensor.crane_{end}" for end in ("x", "y", "z", "95_radius")]
    assert [float(f["state"]) for f in figures] == pytest.approx([10, -20, 5, 0.0984], rel=1e-3)
    assert {f["unit_of_measurement"] for f in figures} == {"ft"} and found["y"]["uncertainty"] == 0.098


def test_what_was_removed_while_fusiond_was_stopped_leaves_no_entity(home, tmp_path):
    groups = {"porch": stated("ab"), "shed": stated("a")}
    config = write_config(tmp_path, groups, home.broker.url, home_assistant=True)

    def state(key):
        return home.entities("porch").get(key, {}).get("state")

    with Daemon(config) as daemon, Sensors(home.client, groups):
        home.wait(lambda: state("status_b") == "ok" and state("problem") == "off", "the statuses")
        home.wait(lambda: len(home.entities("shed")) == 5, "the second group")
        assert abs(float(state("value"))) < 10 and 0.5 < float(state("uncertainty")) < 3
        daemon.kill()
        home.wait(lambda: state("value") == "unavailable", "the last will")
    groups = {"porch": stated("a")}
    write_config(tmp_path, groups, home.broker.url, home_assistant=True)
    with Daemon(config), Sensors(home.client, groups):
        home.wait(lambda: state("status_a") == "ok", "the sensor that stays")
        home.wait(lambda: state("status_b") is None and not home.entities("shed"), "the deletions")
    assert home.entities("mark")  # another installation's


def test_it_keeps_its_own_broker_while_fusiond_runs_on_nats(home, tmp_path):
    def state():
        return home.entities("cellar").get("value", {}).get("state")

    with nats_server(tmp_path) as port, Listener(port) as device:
        groups, own = {"cellar": stated("a", timeout=600)}, {"broker": home.broker.url}
        with Running(write_config(tmp_path, groups, f"mqtt://127.0.0.1:{port}", home_assistant=own)):
            device.publish("fusiond/cellar/sensor/a", "0")
            home.wait(lambda: state() in ("0", "0.0"), "the value")
        home.wait(lambda: state() == "unavailable", "the stop")


def test_it_connects_to_the_embedded_broker_with_its_default_protocol(tmp_path):
    port, groups = free_port(), {"porch": stated("a")}
    config = write_config(tmp_path, groups, embedded={"listen": port}, home_assistant=True)
    with Daemon(config), Listener(port) as client, Sensors(client, groups), booted(tmp_path, port) as core:
        home = Home(tmp_path, None, client, core)
        home.wait(lambda: home.entities("porch").get("status_a", {}).get("state") == "ok", "the status")


def test_an_alarm_is_a_problem_while_it_fires_and_unknown_without_an_estimate(home):
    home.announce({"icebox": {"alarms": {ODD: {"above": -15}}}}, figures=4)
    for word, state in (("firing", "on"), ("pending", "off"), ("unknown", "unknown"), ("ok", "off")):
        home.client.publish(alarm_topic("icebox", ODD), word)
        (alarm,) = [entity for key, entity in home.send("icebox", [-20], 0.1).items() if "alarm" in key]
        assert (alarm["state"], alarm["device_class"]) == (state, "problem")


def test_a_derived_quantity_is_an_entity_with_its_own_uncertainty(home):
    home.announce({"cistern": {"derived": {"litres": "1000 * value"}}}, figures=4)
    found = home.send("cistern", [2], 0.01, values={"litres": {"value": 2000.123, "uncertainty": 10}})
    assert (float(found["value_litres"]["state"]), found["value_litres"]["uncertainty"]) == (2000, 10)
    assert home.send("cistern", [2], 0.01, values={})["value_litres"]["state"] == "unknown"
