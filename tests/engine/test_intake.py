"""Which readings count, and when an estimate is published."""

import random
from math import inf, nan

import numpy as np
import pytest

from tests.engine.rig import START, Rig, level


@pytest.mark.parametrize(
    ("value", "stamp", "outcome"),
    [
        (99, 9, "duplicate"),
        (99, 3.4, "too_late"),
        (99, 12, "future"),
        (99, 8.8, "superseded"),
        (nan, 10, "missing"),
        (inf, 10, "malformed"),
        (1e308, 10, "malformed"),
        ([1, 2], 10, "malformed"),
        (99, nan, "malformed"),
        (99, 1e308, "malformed"),
    ],
)
def test_a_refused_reading_is_counted_and_changes_nothing(value, stamp, outcome):
    clean, disturbed = Rig().stream(range(10)), Rig().stream(range(10))
    disturbed.send("a", value, stamp, now=9.6)
    for rig in (clean, disturbed):
        rig.stream(range(10, 13)).wait(12.5)
    assert disturbed.counts() == {"used": 13, outcome: 1}
    assert [(e.value, e.std) for e in disturbed.estimates] == [(e.value, e.std) for e in clean.estimates]


def test_a_tick_is_published_as_soon_as_every_sensor_has_reported_and_only_once():
    rig = Rig()
    assert rig.send("a", 1, 0) == []
    assert rig.send("b", 1, 0, now=0.1) == [0]
    assert rig.wait(1.4) == []


def test_a_tick_whose_readings_all_came_early_is_published_as_it_begins():
    rig = Rig().stream(range(3))
    assert rig.send("a", 1, 3, now=2.4) + rig.send("b", 1, 3, now=2.4) == []
    assert rig.wait(2.6) == [3]


def test_a_tick_with_a_reading_missing_is_published_when_it_ends():
    rig = Rig().stream(range(3))
    assert rig.send("a", 1, 3) + rig.wait(3.49) == []
    assert rig.centre.deadline == START + 3.5
    assert rig.wait(3.5) == [3]
    assert rig.last.sensors == {"a": "ok", "b": "late"}


def test_a_reading_one_tick_ahead_waits_for_its_tick():
    rig = Rig(level("a")).stream(range(3), "a")
    assert rig.send("a", 50, 3, now=2.2) == []
    assert rig.wait(rig.centre.deadline - START) == [3]
    assert rig.last.value > 25


@pytest.mark.parametrize(("within_tick", "expected"), [("newest", 6), ("mean", 3)])
def test_of_a_fast_sensors_readings_the_newest_or_the_mean_counts_when_the_tick_ends(within_tick, expected):
    rig = Rig(level("a", within_tick=within_tick, model={"process_noise": 1e9}))
    for tick in range(3):
        published = [rig.send("a", y, tick + at, now=tick + 0.3) for y, at in ((1, -0.3), (6, 0.2), (2, 0))]
    assert published == [[1], [], []]
    rig.wait(2.5)
    assert rig.last.value == pytest.approx(expected)
    assert rig.counts() == {"used": 3, "superseded": 6}


def test_an_unstamped_repeat_is_a_duplicate_only_within_a_burst():
    rig = Rig(level("a", period=30))
    for now in (0, 0.1, 0.2, 30, 60):
        rig.send("a", 21.4, None, now)
    assert rig.counts() == {"used": 3, "duplicate": 2}


def test_silent_sensors_are_not_waited_for_and_a_silent_group_is_announced():
    rig = Rig().stream(range(5)).stream(range(5, 20), "a")
    assert rig.last.sensors == {"a": "ok", "b": "silent"}
    assert rig.send("a", 20, 20) == [20]
    assert rig.wait(100) == list(range(21, 31))
    assert (np.diff([estimate.std for estimate in rig.estimates[-11:]]) > 0).all()
    assert len(rig.told("unavailable")) == 1
    assert rig.centre.deadline == inf
    assert rig.send("b", 20, 10**7) == [10**7]
    assert rig.last.sensors == {"a": "silent", "b": "ok"}


def test_a_sensor_that_reports_on_change_is_not_called_silent_once_its_habit_shows():
    rig, gaps, due = Rig(), random.Random(1), 0
    for tick in range(3000):
        if tick == due:
            rig.send("b", 20, None, tick)
            due += gaps.choice([1, 2, 5, 30, 60, 120])
        rig.send("a", 20, tick)
    assert "silent" not in {estimate.sensors["b"] for estimate in rig.estimates[500:]}


def test_one_outage_does_not_lengthen_a_steady_sensors_timeout():
    rig = (
        Rig()
        .stream(range(30))
        .stream(range(30, 200), "a")
        .stream(range(200, 210))
        .stream(range(210, 223), "a")
    )
    assert rig.last.sensors["b"] == "silent"


def test_a_reading_weighs_as_its_stated_accuracy_says():
    rig = Rig(level(every_sensor={"noise": None, "accuracy": "acc"}, model={"process_noise": 1e6}))
    rig.stream(range(2))
    rig.send("a", 0, 2, accuracy=1)
    rig.send("b", 10, 2, accuracy=3)
    assert (rig.last.value, rig.last.std**2) == pytest.approx((1, 0.9), rel=1e-4)


def test_with_no_initial_the_first_estimate_is_the_first_reading_on_a_fast_plant_too():
    rig = Rig(level("a", model={"transition": 0.2, "process_noise": 1}))
    rig.send("a", 50, 0)
    assert (rig.last.value, rig.last.std) == pytest.approx((50, 1), rel=1e-5)


def test_a_stated_offset_and_scale_are_undone():
    rig = Rig(level("a", every_sensor={"offset": 32, "scale": 1.8}))
    rig.send("a", 212, 0)
    assert rig.last.value == pytest.approx(100)


@pytest.mark.parametrize("keys", [{}, {"late": "newest"}, {"within_tick": "mean"}, {"guard": True}])
@pytest.mark.parametrize("seed", range(4))
def test_every_reading_is_counted_under_exactly_one_outcome_and_no_count_falls(seed, keys):
    rig, draw, now, sent = Rig(level(**keys)), random.Random(seed), 0.0, 0
    before = dict(rig.channels["a"].counts)
    for _ in range(1500):
        now += draw.choice([0, 0.1, 0.4, 1, 1, 1, 3]) if draw.random() < 0.99 else 40
        stamp = draw.choice(
            [None, now, round(now), round(now) - draw.randrange(-2, 9), now - draw.random() * 7]
        )
        sensor = draw.choice("ab")
        rig.send(sensor, draw.choice([draw.gauss(0, 1)] * 7 + [nan, 1e308, 500.0]), stamp, now)
        sent += sensor == "a"
        assert all(rig.channels["a"].counts[outcome] >= count for outcome, count in before.items())
        before = dict(rig.channels["a"].counts)
    rig.wait(now + 3)
    assert sum(rig.counts().values()) == sent
    assert (np.diff([estimate.t for estimate in rig.estimates]) > 0).all()


def test_an_offline_sensor_is_silent_at_once_and_is_not_waited_for():
    rig = Rig().stream(range(3))
    rig.channels["b"].set_available(False, START + 2.6)
    assert rig.send("a", 20, 3) == [3]
    assert rig.last.sensors == {"a": "ok", "b": "silent"}
    assert rig.told("status") == ["is silent: it is offline"]
    rig.stream(range(4, 50), "a").channels["b"].set_available(True, START + 49.6)
    assert rig.send("a", 20, 50) + rig.wait(50.4) == []


@pytest.mark.parametrize("keys", [{}, {"guard": True, "model": "level"}], ids=["stated", "by consensus"])
def test_what_a_sensor_held_is_dropped_when_it_goes_offline_until_its_next_reading(keys):
    rig = Rig(level("a", every_sensor={"hold": True}, **keys)).stream(range(3), "a")
    assert rig.wait(100)[-1] == 99
    rig.channels["a"].set_available(False, START + 100)
    rig.channels["a"].set_available(True, START + 100.1)
    assert rig.wait(200) == []
    assert len(rig.told("unavailable")) == 1
    assert rig.send("a", 20, 200) == [200]
