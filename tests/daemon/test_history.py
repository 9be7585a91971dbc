import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fusiond.config.group import Group
from fusiond.config.load import load_config
from fusiond.config.units import conversion
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.service import Service
from fusiond.daemon.web import explain, freshness, history
from fusiond.daemon.web.history import DAY, Change, History, Sample
from fusiond.daemon.web.recorder import Recorder
from fusiond.records import GroupReport, SensorReport
from tests.daemon.rigs import stated
from tests.services import write_config

NOW = 1_800_000_000.0


def sample(t, unit="°C"):
    return Sample("g", t, unit, 21.5, 0.25, {"a": 21.25})


def test_a_day_is_kept_across_a_restart_in_a_file_that_stops_growing(tmp_path):
    file, sizes = tmp_path / "x.history", []
    for day in range(6):
        with closing(History(file)) as kept:
            times = [NOW + day * DAY + 60 * minute for minute in range(1440)]
            flapping = [Change("g", t, "a", "stuck", "it repeats") for t in times]
            kept.add([sample(t) for t in times], flapping, times[-1], 60)
        sizes.append(file.stat().st_size)
    with closing(History(file)) as kept:
        assert kept.samples("g", "°C", times[-1] + 1) == [sample(t) for t in times]
        assert kept.changes("g", times[-1]) == flapping[-history.MAX_CHANGES_OF_GROUP :]
        assert kept.statuses() == {("g", "a"): "stuck"}
        assert kept.samples("g", "°F", times[-1]) == []
    assert sizes[-1] <= 1.05 * sizes[1]


def test_a_file_of_format_1_opens_whole_and_takes_old_samples(tmp_path):
    """Release 47680d8 wrote it."""
    file = shutil.copy(Path(__file__).with_name("history-1.sqlite"), tmp_path / "x.history")
    with closing(sqlite3.connect(file)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        rows = database.execute("SELECT name, t, unit, value, uncertainty, readings FROM samples").fetchall()
        changes = [Change(*row) for row in database.execute("SELECT * FROM changes")]
    samples = [Sample(*row[:5], json.loads(row[5])) for row in rows]
    assert (len(samples), len(changes)) == (18, 29)
    now = max(each.t for each in samples) + 60
    samples.append(Sample("kitchen", now, "°C", 21.0, 0.5, {}, old=True))
    with closing(History(file)) as kept:
        kept.add(samples[-1:], [], now, 60)
    with closing(History(file)) as kept:
        for name, unit in {(each.group, each.unit) for each in samples}:
            assert kept.samples(name, unit, now) == [each for each in samples if each.group == name]
            assert kept.changes(name, now) == [each for each in changes if each.group == name]


def test_samples_are_marked_as_old_once_the_readings_have_stopped(tmp_path):
    path = write_config(tmp_path, {"g": stated("a", period=1, timeout=7200)})

    async def record(kept):
        now = NOW
        service = Service(path, load_config(path), Assignment(), clock=lambda: now)
        recorder = Recorder(service, kept)
        for second in range(241):
            now = NOW + second
            sends = second < 118 or second > 230  # the second sample finds the sensor just late
            service.pipeline.process([("fusiond/g/sensor/a", b"%d" % (second % 3), False)] * sends, now)
            if second and second % 60 == 0:
                await recorder.write()
        return await recorder.day("g")

    with closing(History(None)) as kept:
        assert [old for *_, old in asyncio.run(record(kept))["points"]] == [False, False, True, False]


def test_a_clock_that_is_not_set_yet_loses_nothing_and_fills_nothing(monkeypatch):
    with closing(History(None)) as kept:
        kept.add([sample(NOW)], [], NOW, 60)
        kept.add([sample(100.0)], [], 100.0, 60)
        assert kept.samples("g", "°C", NOW) == [sample(NOW)]
        monkeypatch.setattr(history, "MAX_SAMPLES", 5)
        kept.add([sample(NOW + 60 * k) for k in range(9)], [], 100.0, 60)
        assert len(kept.samples("g", "°C", NOW + 999)) == 5


@pytest.mark.parametrize("trouble", ["damaged", "newer", "no folder"])
def test_a_file_that_cannot_be_used_is_reported_and_not_lost(tmp_path, caplog, trouble):
    file = kept_as = tmp_path / "x.history"
    if trouble == "newer":
        with closing(sqlite3.connect(file)) as database:
            database.execute(f"PRAGMA user_version = {history.VERSION + 1}")
    else:
        file.write_bytes(b"not a database, but long enough to be taken for one" * 9)
    before = file.read_bytes()
    with closing(History(file / "y" if trouble == "no folder" else file)) as kept:
        kept.add([sample(NOW)], [], NOW, 60)
        assert kept.samples("g", "°C", NOW) == [sample(NOW)]
    if trouble == "damaged":
        kept_as = tmp_path / "x.history.damaged"
    assert kept_as.read_bytes() == before and "x.history" in caplog.text


GROUP = Group.model_validate({"period": 1, "sensors": {"c": {"unit": "°C"}, "f": {"unit": "°F"}}})


def state(status="ok", **keys):
    return SensorReport(status, {}, 20.0, 1.0, 0.0, 0.5, 0.0, **keys)


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({}, ""),
        ({"offset": -0.5, "gain": 1.0, "noise": 0.1}, "Reads 0.9 °F low. Noise ±0.18 °F."),
        (
            {"offset": -1, "gain": 1.1},
            "Reads 1.8 °F high at this level. Its changes are 10% too large (gain 1.1).",
        ),
        ({"gain": -2.5}, "Its changes are 2.5 times the true ones, in the opposite direction."),
        (
            {"status": "stuck", "offset": 0.5, "noise": 0.1},
            "Before the fault, it read 0.9 °F high, and its noise was ±0.18 °F.",
        ),
        ({"status": "faulty"}, ""),
    ],
)
def test_a_calibration_is_told_in_the_sensors_own_unit(figures, words):
    line = conversion("°F", "°C")
    assert explain.calibration(GROUP, GROUP.sensors["f"], state(**figures), 20.0, line) == words


def test_with_no_estimate_an_offset_beside_a_gain_says_where_it_holds():
    words = explain.calibration(GROUP, GROUP.sensors["f"], state(offset=2.9, gain=0.9), None)
    assert words.startswith("Reads 2.9 °F high where the true value is 0.")


@pytest.mark.parametrize(
    ("keys", "figures", "words"),
    [
        ({"distance_from": [0, 0]}, (-0.123, 0.05), "Reads 0.12 m too short. Noise ±0.05 m."),
        ({"signal_at": [0, 0]}, (-59.4, 4.2), "Reads −59 dBm at 1 m. Noise ±4.2 dB."),
        ({"bearing_from": [0, 0]}, (1.5, 2), "Reads 1.5° clockwise. Noise ±2°."),
    ],
)
def test_an_anchors_calibration_is_told_in_its_own_terms(keys, figures, words):
    group = Group.model_validate({"period": 1, "sensors": {"a": keys}})
    assert (
        explain.calibration(group, group.sensors["a"], state(offset=figures[0], noise=figures[1]), 3) == words
    )


def test_the_worse_the_trouble_the_higher_a_group_stands():
    def rank(status, available=True, warnings=()):
        report = GroupReport(available, 9, 20, 1, 1, {"c": state(), "f": state(status)}, 2, warnings)
        return explain.standing(GROUP, report, True).rank

    ranks = [rank("ok"), rank("silent"), rank("stuck"), rank("ok", warnings=("odd",)), rank("silent", False)]
    assert ranks == sorted(set(ranks)) and rank("late") == rank("learning") == rank("ok")


def report_of(**sensors):
    states = {name: state(status)._replace(age=age) for name, (status, age) in sensors.items()}
    return GroupReport(True, 9, 20, 1, 1, states, 2)


def test_a_distrusted_sensor_that_keeps_sending_does_not_make_a_value_fresh():
    report = report_of(c=("late", 300.0), f=("faulty", 0.1))
    assert freshness.has_old_value(report) and freshness.age(report) == 300
    assert not freshness.has_old_value(report_of(c=("late", 300.0), f=("learning", 0.1)))


@pytest.mark.parametrize(("age", "lasting"), [(0.2, False), (300.0, True), (None, True)])
def test_only_lateness_that_lasts_is_explained_and_listed_as_trouble(age, lasting):
    report = report_of(c=("late", age), f=("late", age))
    standing = explain.standing(GROUP, report, True)
    assert (standing.state, standing.rank > 1) == ("late", lasting)
    assert ("overdue" in explain.why(GROUP.sensors["c"], report.sensors["c"])) == lasting
