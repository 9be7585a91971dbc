"""What `init` and `check` make of phones and tags."""

import json

import yaml

from fusiond.config.schema import Config
from fusiond.engine.centre import Centre
from fusiond.engine.design import cautions
from fusiond.onboarding import draft
from fusiond.onboarding.diagnosis import Diagnosis
from fusiond.onboarding.fields import Survey
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.proposal import propose

NOW = 1_772_366_400


def heard(messages):
    return [
        Heard(NOW + 5 * i, topic, json.dumps(body).encode(), False)
        for i, (topic, body) in enumerate(messages)
    ]


def drafted(messages):
    survey = Survey()
    for each in heard(messages):
        survey.hear(each)
    return draft.configuration(None, propose(survey.fields()))


def fix(i, age=0):
    body = {
        "_type": "location",
        "_id": f"{i + 1}e{7 * i}1",
        "created_at": NOW + 5 * i,
        "tst": NOW + 5 * i - age,
    }
    return "owntracks/me/phone", body | {
        "lat": 48.1,
        "lon": 11.5,
        "acc": 12,
        "alt": 520,
        "vel": 0,
        "batt": 80,
    }


def test_a_phone_is_one_sensor_with_the_time_of_its_fix_however_old_that_is():
    waypoint = "owntracks/me/phone/waypoint", {"_type": "waypoint", "lat": 40.0, "lon": 3.0, "tst": NOW}
    (group,) = yaml.safe_load(drafted([*(fix(i, age=2000) for i in range(4)), waypoint]))["groups"].values()
    assert group["model"] == "location" and list(group["sensors"].values()) == [
        {
            "topic": "owntracks/me/phone",
            "match": {"_type": "location"},
            "value": ["lat", "lon"],
            "accuracy": "acc",
            "time": "tst",
            "hold": True,
        }
    ]


def test_a_phone_is_entered_beside_other_groups():
    probes = [(f"lab/{name}", {"temperature": 21.5}) for name in ("a", "b")]
    assert len(yaml.safe_load(drafted([*probes, fix(2), fix(3)]))["groups"]) == 2


def test_a_rotating_address_makes_no_new_sensor_and_rooms_distances_are_not_fused():
    body = {"id": "irk:ab", "distance": 2.4, "rssi": -70}
    text = drafted(
        (f"espresense/devices/watch/{room}", body | {"mac": f"5a{i}"})
        for i in range(4)
        for room in ("hall", "den")
    )
    assert "mac" not in text
    assert [len(group["sensors"]) for group in yaml.safe_load(text)["groups"].values()] == [1, 1]


def anchors(matched):
    sensors = {
        f"a{i}": {"topic": "uwb", "value": "range", "distance_from": place}
        | ({"match": {"anchor": i}} if matched else {})
        for i, place in enumerate([[0, 0], [9, 0], [4, 7]])
    }
    return Config.model_validate({"groups": {"tag": {"period": 1, "sensors": sensors}}})


def test_check_warns_of_anchors_that_read_the_same_messages():
    (caution,) = cautions(anchors(False).groups["tag"])
    assert "a0, a1, a2" in caution and "`match`" in caution
    assert cautions(anchors(True).groups["tag"]) == []


def test_listening_shows_that_several_anchors_feed_one_sensor():
    for matched in (False, True):
        diagnosis = Diagnosis(config := anchors(matched), Centre(config.groups))
        for each in heard(("uwb", {"anchor": i % 3, "id": 100 + i, "range": 5.0}) for i in range(9)):
            diagnosis.hear(each)
        assert ["with `anchor`" in warning for warning in diagnosis.warnings()] == [True] * 3 * (not matched)
