"""Templates, alarms and records in the running daemon, on a real broker."""

import json
import time
from contextlib import ExitStack

import pytest

from tests.daemon.rigs import Running, gauge
from tests.fleet.freezers import NAME, template, topic
from tests.services import Daemon, Listener, wait_for, write_config

PERIOD = 0.1
KEYS = {"period": PERIOD, "labels": {"site": "{site}"}, "alarms": {"warm": {"above": -15}}}
ALARM = f"fusiond/{NAME}/alarm/warm"


@pytest.fixture
def heard(mosquitto):
    with Listener(mosquitto.port, "fusiond/#", "homeassistant/#") as listener:
        yield listener


def until(heard, condition, value=-20.0, places=({},)):
    """Keep two probes of each freezer talking."""

    def talk():
        for place in places:
            for probe in "12":
                heard.publish(topic(probe, **place), {"y": value + time.time() % 0.01, "t": time.time()})
        time.sleep(PERIOD / 2)
        return condition()

    return wait_for(talk)


def last(heard, name):
    return (heard.payloads(name) or [None])[-1]


def test_a_made_group_has_its_alarm_labels_metrics_and_entities_until_it_retires(tmp_path, mosquitto, heard):
    groups = template(**KEYS, retire_after="3s")
    config = write_config(tmp_path, groups, mosquitto.url, home_assistant=True, max_groups=1)
    entity = f"homeassistant/binary_sensor/fusiond_{NAME}/alarm_warm/config"
    with Daemon(config) as daemon:
        until(heard, lambda: last(heard, ALARM) == b"firing" and last(heard, entity), -5.0)
        assert json.loads(last(heard, entity))["state_topic"] == ALARM
        until(heard, lambda: daemon.metric("fusiond_groups_refused_total"), -5.0, [{}, {"site": "south"}])
        assert daemon.metric("fusiond_alarm_status", site="north", alarm="warm", status="firing") == 1
        assert daemon.metric("fusiond_readings_total", site="north", sensor="2") > 0
        assert heard.estimates(NAME)[-1]["alarms"] == {"warm": "firing"}
        for search, found in (("site=north", [NAME]), ("site=south", [])):
            assert [
                g["name"] for g in json.loads(daemon.get(f"/live.json?search={search}")[1])["overview"]
            ] == found
        wait_for(
            lambda: all(last(heard, name) == b"" for name in (ALARM, entity, f"fusiond/{NAME}/availability"))
        )
        assert heard.payloads(ALARM)[-2] == b"unknown" and not daemon.metric("fusiond_made_groups")
        assert daemon.log.count("`max_groups`") == 1 and "error" not in daemon.log


@pytest.mark.parametrize("state", ["disk", "broker"])
def test_made_groups_outlast_a_reload_and_a_restart_into_shards(tmp_path, mosquitto, heard, state):
    config = write_config(tmp_path, template(**KEYS), mosquitto.url, state=state)
    places, names = [{"freezer": n} for n in range(6)], {f"north_{n}" for n in range(6)}
    with Running(config) as service:
        until(
            heard, lambda: all(last(heard, f"fusiond/{n}/alarm/warm") == b"ok" for n in names), places=places
        )
        write_config(tmp_path, template(period=PERIOD), mosquitto.url, state=state)
        service.reload()
        until(heard, lambda: all(last(heard, f"fusiond/{n}/alarm/warm") == b"" for n in names), places=[])
        assert service.pipeline.groups.keys() == names
        until(heard, lambda: gauge(service, "published_groups") == 6, places=places)
    with ExitStack() as stack:
        shards = [stack.enter_context(Running(config, shard=i, shards=2)) for i in range(2)]
        assert sorted(name for shard in shards for name in shard.pipeline.groups) == sorted(names)
        assert all(list(g.sensors) == ["1", "2"] for shard in shards for g in shard.pipeline.groups.values())


def test_a_standby_leaves_a_new_group_to_its_senior_and_takes_it_over(tmp_path, mosquitto, heard):
    config = write_config(tmp_path, template(**KEYS), mosquitto.url)
    with Running(config, standby=True) as standby:
        with Running(config) as senior:
            wait_for(lambda: standby._presence.settled and senior._presence.settled)
            until(heard, lambda: len(heard.estimates(NAME)) > 25)
            instants = [estimate["t"] for estimate in heard.estimates(NAME)]
            assert len(set(instants)) == len(instants) and NAME in standby.pipeline.groups
            assert gauge(standby, "published_groups") == 0
        count = len(heard.estimates(NAME))
        until(heard, lambda: len(heard.estimates(NAME)) > count + 5 and last(heard, ALARM) == b"firing", -5.0)


def test_split_roles_make_the_same_groups(tmp_path, mosquitto, heard):
    config = write_config(tmp_path, template(**KEYS), mosquitto.url)
    with ExitStack() as stack:
        stack.enter_context(Running(config, role="centre"))
        for sensor in "12":
            stack.enter_context(Running(config, role="worker", sensors=frozenset(sensor)))
        statuses = lambda: {s for e in heard.estimates(NAME)[-1:] for s in e["sensors"].values()}  # noqa: E731
        until(heard, lambda: len(heard.estimates(NAME)) > 15 and statuses() <= {"ok", "learning"})
        assert list(heard.estimates(NAME)[-1]["sensors"]) == ["1", "2"]


def test_backfill_is_published_and_revises_a_summary(tmp_path, mosquitto, heard):
    config = write_config(tmp_path, template(period=PERIOD, backfill="5m", summaries="1s"), mosquitto.url)

    def summary(start):
        found = map(json.loads, heard.payloads(f"fusiond/{NAME}/summary/1s"))
        return [each for each in found if each["start"] == start]

    with Running(config):
        until(heard, lambda: heard.payloads(f"fusiond/{NAME}/summary/1s"))
        start = int(time.time()) - 60
        heard.publish(topic(1), [{"t": start + n * PERIOD, "y": -5.0} for n in range(10)])
        (revised,) = until(heard, lambda: summary(start))
        assert (revised["max"], revised["completeness"]) == (-5, 1)
        assert json.loads(heard.payloads(f"fusiond/{NAME}/revised")[0])["t"] == pytest.approx(start)
        assert max(estimate["value"] for estimate in heard.estimates(NAME)) < -19
