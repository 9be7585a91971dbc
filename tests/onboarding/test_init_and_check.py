import time

import pytest

from fusiond.config.load import load_config
from fusiond.engine.centre import Centre
from fusiond.onboarding import draft
from fusiond.onboarding.diagnosis import Diagnosis
from fusiond.onboarding.fields import Survey
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.proposal import propose
from tests.formats.spy import NOW, wire
from tests.onboarding.devices import FAMILIES
from tests.runs import fusiond
from tests.services import FUSIOND, Listener, Mosquitto, Process, free_port, write_config


def proposed(folder, traffic):
    survey = Survey()
    for heard in traffic:
        survey.hear(heard)
    path = folder / "proposed.yaml"
    path.write_text(draft.configuration(None, propose(survey.fields())))
    return path


def verdicts(config, traffic):
    diagnosis = Diagnosis(config, Centre(config.groups))
    for heard in traffic:
        diagnosis.overhear(heard.topic)
        diagnosis.hear(heard)
    return {name: (yields, text) for name, yields, text in diagnosis.verdicts()}


HOUSE = [
    Heard(NOW + 60 * minute, topic, wire(payload).replace(b'"85"', b"null"), False)
    for minute in range(3)
    for _, sends in FAMILIES.values()
    for topic, payload in sends(21.4 + minute / 10, NOW + 60 * minute)
]


def test_thermometers_of_every_family_are_proposed_as_one_group_without_the_freezer(tmp_path):
    config = load_config(proposed(tmp_path, HOUSE))
    assert list(config.groups) == ["temperature", "me_phone_position"]
    group = config.groups["temperature"]
    assert (group.period, list(group.sensors)) == (
        60,
        ["book_shelf", "desk", "door", "nexus_th_77", "node_7", "shed"],
    )
    found = [verdict for name, verdict in verdicts(config, HOUSE).items() if "phone" not in name]
    assert len(found) == 6 and all(yields and "the last 21.6" in text for yields, text in found)


def test_the_groups_left_as_comments_work_once_uncommented(tmp_path):
    path = proposed(tmp_path, HOUSE)
    path.write_text(path.read_text().replace("\n#  ", "\n  "))
    config = load_config(path)
    assert set(config.groups) == {"temperature", "temperature_2", "humidity", "me_phone_position"}
    (phone,) = config.groups["me_phone_position"].sensors.values()
    assert config.groups["me_phone_position"].model.preset == "location"
    assert (phone.value, phone.accuracy, phone.accuracy_scale) == (["lat", "lon"], "acc", 1)
    assert all(yields for yields, _ in verdicts(config, HOUSE).values())


def test_bare_numbers_on_sibling_topics_are_one_group(tmp_path):
    traffic = [
        Heard(NOW, f"lab/{name}", wire(value), False) for name, value in (("a", 5.0), ("b", 5.2), ("c", 4.9))
    ]
    assert list(load_config(proposed(tmp_path, traffic)).groups["value"].sensors) == [
        "lab_a",
        "lab_b",
        "lab_c",
    ]


@pytest.mark.parametrize("odd", ["${HOME}", "a: b, #c", 'x"}\\', "null", "温度 😀", "a.b[0]"])
def test_odd_topics_and_fields_stay_text_in_the_proposal(tmp_path, odd):
    traffic = [Heard(NOW, f"{odd.replace('#', '')}/{i}", wire({odd: 7, "id": odd}), False) for i in range(2)]
    assert [yields for yields, _ in verdicts(load_config(proposed(tmp_path, traffic)), traffic).values()] == [
        True
    ] * 2


@pytest.mark.parametrize(
    ("keys", "payload", "retained", "expected"),
    [
        ({"value": "temp"}, {"temperature": 21}, False, "no field `temp`; this message has `temperature`"),
        ({"topic": "home/dens"}, "21", False, "no message on `home/dens`; the broker carries `home/den`"),
        (
            {"match": {"id": 7}},
            {"id": 77, "y": 1},
            False,
            "`match` takes none of its messages; they have `id` 77",
        ),
        ({"value": "temp"}, "21", False, "leave `value` out"),
        ({"range": [0, 10]}, "21", False, "the value 21 is outside `range`"),
        ({}, "21", True, "only a retained message"),
        ({"topic": "x", "availability": "home/den"}, "Offline", True, "says that it is offline"),
        ({"topic": "x", "hold": True}, "21", False, "it reports on change"),
        ({}, '{"y": 21', False, "not valid JSON"),
        ({}, {"y": 21, "t": NOW + 3600}, False, "its stamps are 1 h ahead: set `timezone`"),
    ],
)
def test_listening_says_what_is_wrong_with_a_sensor(tmp_path, keys, payload, retained, expected):
    config = load_config(
        write_config(tmp_path, {"g": {"period": 1, "sensors": {"a": {"topic": "home/den", **keys}}}})
    )
    assert expected in verdicts(config, [Heard(NOW, "home/den", wire(payload), retained)])["g/a"][1]


@pytest.mark.parametrize(
    ("keys", "other", "expected"),
    [
        ({}, 70.2, "differ as °F and °C do"),
        ({}, 1500, "too far apart for one quantity"),
        ({}, 23, None),
        ({"unit": "°F"}, 70.2, None),
        ({"enabled": False}, 70.2, None),
    ],
)
def test_listening_warns_of_sensors_that_cannot_read_one_quantity(tmp_path, keys, other, expected):
    group = {
        "period": 1,
        "output": {"unit": "°C"},
        "sensors": {"a": {"topic": "a"}, "b": {"topic": "b", **keys}},
    }
    config = load_config(write_config(tmp_path, {"g": group}))
    diagnosis = Diagnosis(config, Centre(config.groups))
    for topic, value in (("a", 21), ("b", other)):
        diagnosis.hear(Heard(NOW, topic, wire(value), False))
    assert [expected in warning for warning in diagnosis.warnings()] == ([True] if expected else [])


def test_listening_to_anchors_compares_no_units(tmp_path):
    readings = {"near": (0.9, "distance_from"), "far": (900, "distance_from"), "radio": (-71, "signal_at")}
    sensors = {
        name: {"topic": name, kind: [i, i * i]} for i, (name, (_, kind)) in enumerate(readings.items())
    }
    sensors["radio"]["unit"] = "dBm"
    config = load_config(write_config(tmp_path, {"tag": {"period": 1, "sensors": sensors}}))
    diagnosis = Diagnosis(config, Centre(config.groups))
    for second in range(20):
        for name, (value, _) in readings.items():
            diagnosis.hear(Heard(NOW + second, name, wire(value + second / 1000), False))
    assert diagnosis.warnings() == []
    assert diagnosis.verdicts()[2][2].endswith("-70.981 dBm")


def test_check_describes_anchors_and_warns_of_their_places(tmp_path):
    sensors = {"a": {"distance_from": [0, 0, 3], "unit": "cm"}, "b": {"distance_from": [9.5, 0, 3]}}
    groups = {"tag": {"period": 1, "model": {"height": 1}, "sensors": sensors}}
    said = fusiond("check", write_config(tmp_path, groups), anew=True).stdout
    assert "follows a position in metres (x, y), at a height of 1 m\n" in said
    assert "it reads the distance from [9.5, 0, 3]\n" in said and "its cm are converted to m\n" in said
    assert "warning: two anchors cannot fix a position" in said and "sensors.b.offset" in said


def run_beside_devices(broker, folder, *arguments):
    with (
        Process([*FUSIOND, *arguments, "--seconds", 1.5], folder, "tool") as tool,
        Listener(broker.port) as client,
    ):
        while tool.popen.poll() is None:
            for family in ("esphome", "zigbee2mqtt", "tasmota"):
                client.publish(*FAMILIES[family][1](21.4, time.time())[-1])
            time.sleep(0.2)
        return tool.popen.returncode, tool.log


def test_init_writes_what_check_accepts_and_hears(tmp_path):
    config = tmp_path / "home.yaml"
    with Mosquitto(tmp_path) as broker:
        url = broker.url.replace("//", "//me:hunter2@")
        status, said = run_beside_devices(broker, tmp_path, "init", "--broker", url, "-o", config)
        assert (status, "group temperature: book_shelf, desk, door" in said) == (0, True), said
        assert "hunter2" not in said + config.read_text()
        status, said = run_beside_devices(broker, tmp_path, "check", config, "--listen")
        assert (status, said.count("the last 21.4")) == (0, 3), said
        config.write_text(config.read_text().replace("value: temperature", "value: temp"))
        status, said = run_beside_devices(broker, tmp_path, "check", config, "--listen")
        assert (status, "no field `temp`; this message has `temperature`" in said) == (1, True), said
    assert "--force" in fusiond("init", "--broker", broker.url, "-o", config, status=2).stderr


def test_init_names_an_unreachable_broker_and_writes_nothing(tmp_path):
    url = f"mqtt://127.0.0.1:{free_port()}"
    assert url in fusiond("init", "--broker", url, "-o", tmp_path / "x.yaml", status=1).stderr
    assert list(tmp_path.iterdir()) == []


PLANT = """groups:
  plant:
    period: 1
    model: {transition: [[0.5, 0], [0, 0.5]], process_noise: [[1, 0], [0, 1]]}
    sensors:
      a: {observation: [[1, 0]], topic: lab/a}
      b: {observation: [[0, 1]], noise: 2}
"""


def test_check_says_what_is_subscribed_to_and_learned(tmp_path):
    (tmp_path / "plant.yaml").write_text(PLANT)
    said = fusiond("check", tmp_path / "plant.yaml").stdout
    assert "sensor a subscribes to lab/a\n  sensor b subscribes to fusiond/plant/sensor/b\n" in said
    assert "learns sensors.a.noise\n" in said


def test_check_tells_of_conversions_and_of_a_transition_that_looks_continuous(tmp_path):
    text = PLANT.replace("[[0.5, 0], [0, 0.5]]", "[[0, 1], [-4, -3]]").replace("topic: lab/a", "unit: m")
    (tmp_path / "plant.yaml").write_text(text.replace("noise: 2", "unit: ft, noise: 2"))
    said = fusiond("check", tmp_path / "plant.yaml").stdout
    assert "its ft are converted to m" in said and "warning: " in said and "continuous" in said


@pytest.mark.parametrize(
    ("old", "new", "start"),
    [
        (
            "[[0, 1]], noise",
            "[[0, 1, 2]], noise",
            "plant.yaml:7: groups.plant.sensors.b.observation has 3 columns",
        ),
        ("[[1, 0], [0, 1]]", "[[1, 2], [2, 1]]", "plant.yaml:4: groups.plant.model.process_noise"),
        ("noise: 2", "noize: 2", "plant.yaml:7: groups.plant.sensors.b.noize is an unknown key"),
        ("noise: 2", "link: {delay: [0.8, 0.3]}", "plant.yaml:7: groups.plant.sensors.b.link.delay has prob"),
        (None, None, "plant.yaml: no such file"),
    ],
)
def test_a_bad_configuration_gets_one_line_and_status_2(tmp_path, old, new, start):
    if old:
        (tmp_path / "plant.yaml").write_text(PLANT.replace(old, new))
    (line,) = fusiond("check", tmp_path / "plant.yaml", status=2).stderr.splitlines()
    assert line.startswith(f"error: {tmp_path}/{start}")
