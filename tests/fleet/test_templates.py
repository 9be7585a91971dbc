import json
import logging
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from fusiond import examples
from fusiond.config.load import load_config
from fusiond.config.schema import json_schema
from fusiond.config.templates import sampled
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline
from fusiond.errors import InputError
from tests.fleet.freezers import HOUR, MIDNIGHT, NAME, TOPIC, Site, readings, template, topic
from tests.services import write_config

T = MIDNIGHT


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_groups_and_sensors_appear_with_their_first_reading():
    site = Site(template(labels={"site": "{site}"}))
    assert site.pipeline.subscriptions == ["site/+/freezer/+/probe/+"] and not site.pipeline.groups
    site.hear(T, (topic(2), -20), (topic(1), -20.2), (topic(1, "south"), 4))
    assert {name: list(group.sensors) for name, group in site.pipeline.groups.items()} == {
        NAME: ["1", "2"],
        "south_f1": ["1"],
    }
    (north,), (south,) = site.on("estimate"), site.on("estimate", "south_f1")
    assert (round(north["value"]), south["value"], south["labels"]) == (-20, 4, {"site": "south"})


def test_a_new_group_changes_no_estimate_of_another():
    others = [packet for n in range(9) for packet in readings(0.5, seed=n, freezer=f"g{n}")[9 * n :]]
    alone, among = (Site(template()).play(readings(0.5) + more) for more in ([], others))
    assert len(among.pipeline.groups) == 10 and among.on("estimate") == alone.on("estimate")


def test_a_new_sensor_keeps_what_was_learned_of_the_others_and_their_counts():
    site = Site(template()).play(readings(1.5, lambda t: -20))
    before = site.hub.learned(NAME)["sensors", "1", "noise"]
    site.hear(T + 1.5 * HOUR, (topic(4), -20))
    assert site.hub.learned(NAME)["sensors", "1", "noise"] == before
    assert sum(site.counts("1").values()) == 90


def test_made_groups_outlast_a_restart_with_their_dead_sensors():
    site = Site(template()).play(readings(0.2))
    assert site.restart() == {NAME: None}
    site.hear(site.now + 60, (topic(1), -20))
    site.wait(site.now + 60)
    assert list(site.on("estimate")[-1]["sensors"]) == ["1", "2", "3"]
    assert site.restart(groups={"other": {"period": 1, "sensors": {"a": {}}}}) == {}


def test_silent_sensors_and_groups_retire_and_can_come_back():
    site = Site(template(retire_after="30m")).play(readings(0.1) + readings(1, probes="12")[12:])
    assert list(site.pipeline.groups[NAME].sensors) == ["1", "2"]
    site.hear(T + 2 * HOUR)
    assert not site.pipeline.groups and not site.pipeline.work and not dict(site.hub.states())
    site.hear(T + 3 * HOUR, (topic(3), -18))
    assert site.on("estimate")[-1]["sensors"].keys() == {"3"}


def test_nothing_retires_for_the_time_that_fusiond_was_away():
    site = Site(template(retire_after="2h")).play(readings(0.1))
    site.restart(T + 100 * HOUR)
    site.hear(T + 100.5 * HOUR)
    assert NAME in site.pipeline.groups


def test_past_max_groups_new_ones_are_refused_with_one_warning_and_the_rest_carry_on(caplog):
    site = Site(template(), max_groups=2)
    for minute in range(3):
        site.hear(T + 60 * minute, *[(topic(1, freezer=f"f{n}"), -20 + minute) for n in range(1, 6)])
    assert list(site.pipeline.groups) == [NAME, "north_f2"] and len(site.on("estimate")) == 3
    assert site.hub.roster.refused == 9
    assert ["`max_groups`" in text for text in warnings(caplog)] == [True]


def test_each_new_group_has_exactly_one_owner_among_shards_and_the_limit_is_for_all():
    shards = [Site(template(), Assignment(shard=i, shards=3), max_groups=30) for i in range(3)]
    for shard in shards:
        shard.hear(T, *[(topic(1, freezer=n), -20) for n in range(40)])
        shard.wait(T + 1)
    owned = [name for shard in shards for name in shard.pipeline.groups]
    assert sorted(owned) == sorted(f"north_{n}" for n in range(30))
    assert all(shard.pipeline.groups for shard in shards)


def test_two_devices_that_would_get_one_name_are_never_mixed(caplog):
    site = Site(template())
    for t in (T, T + 60):
        site.hear(t, (topic(1, "a_b", "c"), -20), (topic(1, "a", "b_c"), 30))
    assert [each["value"] for each in site.on("estimate", "a_b_c")] == [-20, -20]
    assert ["another device's" in text for text in warnings(caplog)] == [True]


def test_a_fixed_group_takes_the_place_of_a_made_one_of_its_name():
    site = Site({**template(), NAME: {"period": 60, "sensors": {"only": {"topic": topic(2)}}}})
    site.hear(T, (topic(1), 5), (topic(2), -20))
    assert site.on("estimate")[0]["sensors"].keys() == {"only"}


@pytest.mark.parametrize("text", ["a/b", "#", "+", "{room}", "$SYS", "%2F", '<b>"x"\\', "küche 1"])
def test_captured_text_stays_text(text):
    sensor = {"topic": "all", "match": {"id": "{id}", "room": "{room}"}, "availability": "state/{id}"}
    group = {"period": 60, "labels": {"id": "{id}"}, "output": {"topic": "{id}/in/{room}"}}
    site = Site({"{id} in {room}": group | {"sensors": {"a": sensor}}})
    (sent,) = site.hear(T, ("all", {"id": text, "room": "hall", "y": 1}))
    assert json.loads(sent.payload)["group"] == f"{text} in hall"
    assert json.loads(sent.payload)["labels"] == {"id": text}
    assert sent.topic.split("/")[1:] == ["in", "hall"] and not set(sent.topic) & set("+#$")
    assert not site.hub.router.watchers("state/other")


@pytest.mark.parametrize(
    "payload", [{"id": "a\nb", "y": 1}, {"id": "x" * 300, "y": 1}, {"id": [], "y": 1}, {"id": "a"}, b"\xff"]
)
def test_a_message_with_no_usable_name_or_reading_makes_no_group(payload):
    site = Site({"{id}": {"period": 60, "sensors": {"a": {"topic": "all", "match": {"id": "{id}"}}}}})
    site.hear(T, ("all", payload))
    assert not site.pipeline.groups


def test_a_retained_message_and_fusionds_own_make_no_group():
    site = Site({"x{a}_{b}": {"period": 60, "sensors": {"s": {"topic": "{a}/{b}/+", "value": "value"}}}})
    site.pipeline.process([("old/one/x", b'{"value": 1}', True)], T)
    site.hear(T, ("fusiond/xa_b/estimate", {"value": 1}))
    assert not site.pipeline.groups


def test_a_sensor_without_all_the_words_is_shared_and_makes_no_group():
    groups = template()
    groups["{site}_{freezer}"]["sensors"]["air"] = {"topic": "site/{site}/air"}
    site = Site(groups)
    site.hear(T, ("site/north/air", -20))
    assert not site.pipeline.groups
    site.hear(T + 60, (topic(1), -20), (topic(1, freezer="f2"), -20), ("site/north/air", -20))
    assert site.counts("air") == site.counts("air", "north_f2") == {"used": 1}


def test_a_worker_that_starts_late_gets_the_centres_sensors_and_their_packets_fit(caplog):
    centre, worker = (Site(template(), Assignment(role)) for role in ("centre", "worker"))
    centre.hear(T, (topic(1), -20), (topic(2), -20), (topic("dead"), -20))
    worker.hear(T, *[message[:2] for message in centre.pipeline.retained(NAME)])
    for t in range(T + 60, T + 300, 60):
        heard = [(topic(1), -20.0), (topic(2), -20.1)]
        worker.hear(t, *heard)
        centre.hear(t, *heard)
        worker.wait(t + 30.05)
        centre.hear(t + 30.05, *[message[:2] for message in worker.sent])
        worker.sent.clear()
    assert [round(each["value"]) for each in centre.on("estimate")] == [-20] * 3 and not warnings(caplog)


def test_a_plain_wildcard_that_mixes_devices_gets_one_warning(caplog):
    site = Site({"g": {"period": 60, "sensors": {"a": {"topic": "site/+/freezer/+/probe/1"}}}})
    site.hear(T, (topic(1), -20))
    site.hear(T + 60, (topic(1), -20))
    assert not warnings(caplog)
    for t in (T + 120, T + 180):
        site.hear(t, (topic(1), -20), (topic(1, "south"), -18))
    (text,) = warnings(caplog)
    assert topic(1) in text and topic(1, "south") in text and "{word}" in text


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ({"{a}": {"sensors": {"s": {"topic": "x/+"}}}}, "needs an enabled sensor with {a}"),
        ({"{a}": {"sensors": {"s": {"topic": "x/{a}/{b}"}}}}, "several devices would feed it"),
        ({"{a}": {"sensors": {"{p}": {"topic": "x/{a}"}}}}, "needs {p}"),
        ({"{a}_{b}": {"sensors": {"s": {"topic": "x/{a}{b}"}}}}, "side by side"),
        ({"{a}": {"sensors": {"s": {"topic": "{a}"}}, "output": {"topic": "out"}}}, "groups would share it"),
        ({"g": {"sensors": {"s": {}}, "retire_after": "1d"}}, "only with a template"),
        ({"g": {"sensors": {"s": {}}, "labels": {"sensor": "x"}}}, "metrics have already"),
        ({"g": {"sensors": {"s": {}}, "labels": {"site": {"site": None}}}}, "in quotes"),
        ({"g": {"sensors": {"s": {}}, "summaries": ["7m"]}}, "does not fit the clock"),
        ({"g": {"sensors": {"s": {}}, "summaries": "1h", "model": "angle"}}, "no lowest and highest"),
        ({"g": {"sensors": {"s": {}}, "alarms": {"a": {"above": 1, "of": "x"}}}}, "leave `of` out"),
        ({"g": {"sensors": {"s": {}}, "backfill": "2s"}}, "longer than `max_delay`"),
        ({"g": {"sensors": {"s": {}}, "alarms": {"a": {"abov": 1}}}}, "did you mean `above`"),
        ({"g": {"sensors": {"s": {}}, "alarms": {"a": {"above": 1, "below": 2}}}}, "would always fire"),
        ({"g": {"sensors": {"s": {"format": "sparkplug", "topic": "x", "value": "t"}}}}, "spBv1.0/GROUP"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, groups, words):
    path = write_config(tmp_path, {name: {"period": 1, **group} for name, group in groups.items()})
    with pytest.raises(InputError, match=r"fusiond.yaml:\d+: groups") as raised:
        load_config(path)
    assert words in str(raised.value)


def test_a_sample_of_a_template_is_an_ordinary_group(tmp_path):
    groups = sampled(load_config(write_config(tmp_path, template()))).groups
    assert groups["site1_freezer1"].sensors["probe3"].topic == TOPIC.format(
        site="site1", freezer="freezer1", probe="probe3"
    )


def test_a_template_may_have_equations_inputs_and_an_alarm_on_a_named_value():
    model = {
        "inputs": {"flow": {"topic": "tank/{id}/flow"}},
        "states": {"level": {"rate": "flow", "drift": 0.01}},
    }
    keys = {"model": model, "derived": {"litres": "10 * level"}, "backfill": "1m"}
    keys["alarms"] = {"full": {"of": "litres", "above": 45}}
    sensors = {"gauge": {"topic": "tank/{id}/level", "reads": "level", "std": 0.01}}
    site = Site({"tank{id}": {"period": 1, "sensors": sensors, **keys}})
    for second in range(8):
        site.hear(T + second, ("tank/1/level", second), ("tank/1/flow", 1), ("tank/2/flow", -1))
    assert [each["alarms"]["full"] for each in site.on("estimate", "tank1")] == ["ok"] * 5 + ["firing"] * 3
    assert sorted(site.pipeline.subscriptions) == ["tank/+/flow", "tank/+/level"]


def test_a_formula_beside_a_template_has_summaries_and_alarms():
    rooms = {name: {"period": 60, "sensors": {"s": {}}} for name in "ab"}
    total = {"formula": "a - b", "summaries": "5m", "alarms": {"apart": {"above": 10, "when": "possibly"}}}
    site = Site(template() | rooms | {"gap": total})
    for minute in range(7):
        site.hear(T + 60 * minute, ("fusiond/a/sensor/s", 21), ("fusiond/b/sensor/s", 20))
    (summary,) = site.on("summary/5m", "gap")
    assert (summary["mean"], summary["completeness"], site.hub.alarms("gap")) == (1, 1, {"apart": "ok"})
    assert not any(name.endswith("/estimate") for name in site.pipeline.subscriptions)


def test_the_manuals_configurations_are_valid_and_its_first_is_the_example(tmp_path):
    page = (Path(__file__).parents[2] / "docs/fleets.md").read_text()
    blocks = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    assert examples.path("cold_chain").read_text().endswith(blocks[0])
    for block in blocks:
        (tmp_path / "x.yaml").write_text(block)
        assert Pipeline(load_config(tmp_path / "x.yaml"), Assignment(), "test").subscriptions
        jsonschema.validate(yaml.safe_load(block), json_schema())


def test_a_crowd_of_new_devices_waits_behind_the_groups_that_exist(caplog):
    site = Site(template())
    site.hear(T, (topic(1), -20))
    sent = site.hear(T + 60, *[(topic(1, "south", n), -20) for n in range(60)], (topic(1), -20))
    assert (
        f"fusiond/{NAME}/estimate" in [message.topic for message in sent] and len(site.pipeline.groups) < 40
    )
    site.wait(T + 61)
    assert all(site.counts("1", f"south_{n}") == {"used": 1} for n in range(60)) and not warnings(caplog)


def test_a_template_fills_the_topics_of_a_sensors_covariates():
    air = {"humidity": {"topic": "air/{site}/{probe}"}}
    site = Site(
        template(
            sensors={
                "{probe}": {"topic": TOPIC, "correct_by": air},
                "true": {"topic": "ref/{site}", "reference": True},
            }
        )
    )
    site.hear(T, (topic(1), -20), ("air/north/1", 40))
    assert "air/+/+" in site.pipeline.subscriptions
    assert [route.group for route in site.hub.router.routes("air/north/1")] == [NAME]
