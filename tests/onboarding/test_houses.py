import json
import re
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusiond.config.load import load_config
from fusiond.engine.centre import Centre
from fusiond.onboarding.discovery import template_path
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.rooms import Rooms
from tests.formats.spy import NOW, wire
from tests.onboarding import houses
from tests.onboarding.test_init_and_check import proposed, verdicts
from tests.services import FUSIOND, Daemon, Listener, Mosquitto, Process, wait_for


def traffic(house, rounds=8):
    return [
        Heard(NOW + 10 * k, topic, wire(payload), retained)
        for k in range(rounds)
        for topic, payload, retained in house(NOW + 10 * k)
    ]


def once(*messages):
    return [Heard(NOW, topic, wire(payload), False) for topic, payload, *_ in messages]


def sensors(config):
    return {name: list(group.sensors) for name, group in config.groups.items()}


@pytest.mark.parametrize(
    ("house", "wanted"), [(houses.announced_house, houses.ANNOUNCED), (houses.mixed_house, houses.MIXED)]
)
def test_each_room_and_quantity_gets_a_group_whose_sensors_yield(tmp_path, house, wanted):
    config = load_config(proposed(tmp_path, traffic(house)))
    assert sensors(config) == wanted
    quiet = {name for name, (yields, _) in verdicts(config, traffic(house)).items() if not yields}
    assert quiet <= {"bedroom_temperature/bedside", "bedroom_humidity/bedside"}


def test_units_hold_availability_and_period_are_set(tmp_path):
    groups = load_config(proposed(tmp_path, traffic(houses.announced_house))).groups
    office = groups["office_temperature"]
    assert (office.period, office.timeout, office.output.unit) == (10, None, "°C")
    assert [(sensor.unit, sensor.hold, sensor.availability) for sensor in office.sensors.values()] == [
        ("°C", True, "zigbee2mqtt/Aqara 2/availability"),
        ("°F", False, "tele/tasmota_A1B2C3/LWT"),
    ]
    assert groups["office_humidity"].range == (0, 100)


def test_what_is_unsure_is_commented_out_with_the_reason_and_runs_once_uncommented(tmp_path):
    path = proposed(tmp_path, traffic(houses.mixed_house))
    text = path.read_text()
    for name, reason in {
        "ventil": "thermostat",
        "tv": "inside a plug",
        "kühlschrank": "may not measure the air",
        "truhe": "41.* °C away",
        "eigenbau_2": "value template",
        "schlafzimmer_ben_temp_2": "same values as schlafzimmer_ben_temp",
        "nexus_th_1_77_temperature": "room is not known",
    }.items():
        assert re.search(rf"^ *# +{name}: .*{reason}", text, re.MULTILINE), name
    assert not re.search(
        "setpoint|tF|events/rpc|rxInfo|/devices/|DewPoint|ESP32|STATUS10|battery|voltage", text
    )
    path.write_text(text.replace("\n#  ", "\n  ").replace("\n      # ", "\n      "))
    config = load_config(path)
    assert all(yields for yields, _ in verdicts(config, traffic(houses.mixed_house)).values())


def test_plugs_are_never_fused_on_their_own_word(tmp_path):
    plugs = [
        m for name, watts in (("a", 70), ("b", 71)) for m in houses.zigbee(name, "Den", houses.plug(watts))
    ]
    path = proposed(tmp_path, once(*plugs))
    assert all(len(names) == 1 for names in sensors(load_config(path)).values())
    assert "only if they measure one load" in path.read_text()


def test_a_device_that_sleeps_gets_no_availability(tmp_path):
    node = houses.esphome("node", "Den", {"temperature": (21, "°C", "temperature")})
    config = load_config(
        proposed(tmp_path, once(*node, ("node/status", "offline"), ("node/status", "online")))
    )
    assert config.groups["den_temperature"].sensors["node"].availability is None


def test_a_tasmota_that_has_not_spoken_is_found_by_its_own_discovery(tmp_path):
    config, _, (_, sample, _), _ = houses.tasmota("t1", "Kitchen", NOW - 9999, 70, 40, "F")
    other = houses.zigbee("a", "Kitchen", houses.climate(21, 40))
    heard = once(config, ("tasmota/discovery/t1/sensors", {"sn": sample}), *other)
    sensor = load_config(proposed(tmp_path, heard)).groups["kitchen_temperature"].sensors["kitchen"]
    assert (sensor.topic, sensor.unit, sensor.clock) == ("tele/t1/SENSOR", "°F", "auto")


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("", ((), False)),
        ("{{ value | float }}", ((), False)),
        ("{{value_json['AM2301'][\"PM2.5\"]}}", (("AM2301", "PM2.5"), False)),
        ("{{ value_json.get('value', 0).a[0] | round(1) | default(none) }}", (("value", "a", "0"), False)),
        ("{{ value_json.t * 1.8 + 32 }}", (("t",), True)),
        ("{% if value_json.ok %}{{ value_json.t }}{% endif %}", (("ok",), True)),
        ("{{ states('sensor.other') }}", None),
    ],
)
def test_a_template_is_read_for_its_path(template, expected):
    assert template_path(template) == expected


@pytest.mark.parametrize(
    ("first", "second", "together"),
    [
        ("livingroom-node", "LivingRoom Aqara", True),
        ("home/salon/esp32", "Living room sensor 2", True),
        ("kitchen_1", "kitchen_2", True),
        ("bedroom window", "esp/bedroom/temperature", True),
        ("卧室温度计", "卧室 节点", True),
        ("bedroom1", "bedroom2", False),
        ("master bedroom", "guest bedroom", False),
        ("upstairs/hall", "downstairs/hall", False),
        ("acme_1", "acme_2", False),
        ("kitchen hall", "kitchen", False),
    ],
)
def test_a_room_is_told_from_a_name(first, second, together):
    rooms = Rooms(["Living room", "卧室"], [first, second, "a", "b", "c"])
    assert (rooms.of(first) == rooms.of(second) != "") == together


KEYS = "stat_t val_tpl dev dev_cla unit_of_meas avty avty_t name ~ cmps p ids sa t ent_cat o curr_temp_t"
TEXTS = ["a/b", "~/#/", "temperature", "sensor", "°F", "Pa", "Den\n- x", "{{ value_json.a }}", "${X}", ""]
JUNK = st.recursive(
    st.sampled_from([*TEXTS, 1, None]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=5)
    ),
    max_leaves=8,
)


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    st.dictionaries(st.sampled_from(KEYS.split()), JUNK, max_size=4), st.sampled_from(["sensor", "device"])
)
def test_no_announcement_spoils_the_file(tmp_path_factory, changes, platform):
    sound = {"stat_t": "a/b", "dev_cla": "temperature", "unit_of_meas": "°C", "dev": {"sa": "Den"}}
    heard = once(
        *houses.zigbee("a", "Den", houses.climate(21, 40)),
        (f"homeassistant/{platform}/x/config", sound | changes),
        ("a/b", "21.5"),
    )
    config = load_config(proposed(tmp_path_factory.getbasetemp(), heard))
    assert "a" in config.groups["den_temperature"].sensors and Centre(config.groups).sources()


def test_the_file_that_init_writes_is_run_as_it_is(tmp_path):
    config = tmp_path / "home.yaml"
    truths = {"wohnzimmer_temperature": 21.8, "küche_temperature": 23, "schlafzimmer_anna_temperature": 18.25}
    with Mosquitto(tmp_path) as broker, Listener(broker.port) as client:

        def speak():
            for topic, payload, retained in houses.mixed_house(time.time()):
                client.publish(topic, payload, retain=retained)
            time.sleep(0.25)

        command = [*FUSIOND, "init", "--broker", broker.url, "-o", config, "--seconds", 3]
        with Process(command, tmp_path, "init") as init:
            wait_for(lambda: speak() or init.popen.poll() is not None, "init to end")
        assert sensors(load_config(config)).keys() == houses.MIXED.keys(), init.log
        with Daemon(config, env={"XDG_STATE_HOME": str(tmp_path)}) as daemon:

            def newest():
                found = [client.payloads(f"fusiond/{name}/estimate")[-1:] for name in truths]
                return [json.loads(payload) for each in found for payload in each]

            def all_heard():
                statuses = {status for estimate in newest() for status in estimate["sensors"].values()}
                return len(newest()) == len(truths) and statuses <= {"ok", "learning"} and newest()

            estimates = wait_for(lambda: speak() or all_heard(), lambda: (newest(), daemon.log))
    assert {each["group"]: each["value"] for each in estimates} == pytest.approx(truths, abs=0.4)
