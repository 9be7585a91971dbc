import sqlite3
from contextlib import closing

import pytest

from fusiond.config.group import Group
from fusiond.config.units import conversion
from fusiond.daemon.web import explain, history
from fusiond.daemon.web.history import DAY, Change, History, Sample
from fusiond.engine.records import GroupReport, SensorReport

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
    ],
)
def test_a_calibration_is_told_in_the_sensors_own_unit(figures, words):
    line = conversion("°F", "°C")
    assert explain.calibration(GROUP, GROUP.sensors["f"], state(**figures), 20.0, line) == words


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
