"""Angles, running totals, ranges and sensors that report on change."""

import numpy as np
import pytest

from tests.level.levels import fuse, rms, slowly

TIME = np.arange(600)
TOTAL = 8400 + (0.02 + 0.3 * (TIME // 50 % 2)).cumsum()


def table(*columns):
    return np.stack(columns, axis=-1)[:, None]


def turned(difference, turn=360):
    return (difference + turn / 2) % turn - turn / 2


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_an_angle_is_fused_across_the_end_of_a_turn_whichever_turn_the_readings_lie_in(turn):
    random = np.random.default_rng(0)
    angle = (355 + slowly(600, 20, 150) + np.maximum(TIME - 300, 0) * 3) * turn / 360
    readings = angle[:, None] + random.normal(0, turn / 90, (600, 3)) + np.array([0, 2, -2]) * turn / 360
    outcome = fuse(
        table(*(readings % turn + turn * random.integers(-2, 3, (600, 3))).T),
        model={"preset": "angle", "turn": turn},
    )
    assert ((outcome.value >= 0) & (outcome.value < turn)).all()
    assert rms(turned(outcome.value[:, 0] - angle, turn)) < turn / 90 / np.sqrt(2)
    assert not outcome.accused.any()


def counted(*columns, **keys):
    outcome = fuse(table(*columns), model="counter", **keys)
    value = outcome.value[:, 0]
    assert (np.diff(value[3:]) >= 0).all()
    return value, outcome.uncertainty[:, 0]


def test_a_total_carries_on_through_a_reset():
    value, _ = counted(np.round(TOTAL - np.where(TIME >= 320, TOTAL[319], 0), 2))
    assert value[[319, 330, -1]] == pytest.approx(TOTAL[[319, 330, -1]], abs=0.03)


@pytest.mark.parametrize("false", [0, 8400, 9000, 1e9])
def test_a_total_refuses_readings_that_its_pace_rules_out(false):
    readings = np.round(TOTAL, 2)
    readings[520:530] = false
    value, uncertainty = counted(readings)
    assert np.abs(value - TOTAL)[100:].max() < 1
    assert value[-1] == pytest.approx(TOTAL[-1], abs=0.03)
    assert (np.abs(value - TOTAL) < uncertainty + 0.01)[520:535].all()


def test_a_total_that_really_speeds_up_is_followed():
    total = (0.001 + 5.0 * (TIME >= 300)).cumsum()
    value, uncertainty = counted(np.round(total, 3))
    assert value[310:] == pytest.approx(total[310:], abs=0.01)
    assert (np.abs(value - total) < 2 * uncertainty + 0.01).all()


@pytest.mark.parametrize(("keys", "start"), [([{}, {}], 0), ([{}, {"reference": True}], -8000)])
def test_a_total_starts_from_the_references_else_from_the_first_sensors(keys, start):
    first, second = np.round(TOTAL, 2), np.round(TOTAL - 8000, 2)
    first[0] = np.nan
    value, _ = counted(first, second, sensors=keys)
    assert value[[5, -1]] == pytest.approx(TOTAL[[5, -1]] + start, abs=0.05)


@pytest.mark.parametrize("junk", [0, 4e9])
def test_a_junk_first_total_is_not_kept_for_ever(junk):
    readings = np.round(TOTAL, 2)
    readings[0] = junk
    assert counted(readings)[0][10:] == pytest.approx(TOTAL[10:], abs=0.7)


def test_the_value_never_leaves_the_range():
    level = np.minimum(90 + 20 * np.sin(TIME / 40), 100)
    readings = level[:, None] + np.random.default_rng(0).normal([1, 2], 0.5, (600, 2))
    value = fuse(table(*readings.T), range=[0, 100]).value
    assert value.max() == 100


def test_the_silence_of_a_sensor_that_holds_bounds_the_error_by_its_step():
    level, sent, last = 20 + 3 * np.sin(np.minimum(TIME, 300) / 30), np.full(600, np.nan), np.inf
    for tick in TIME:
        if abs(level[tick] - last) >= 0.25:
            sent[tick] = last = level[tick]
    held, lost = (fuse(table(sent), sensors=[{"hold": hold}], timeout=1000) for hold in (True, False))
    assert (np.abs(held.value[:, 0] - level) < held.uncertainty[:, 0])[50:].all()
    assert held.uncertainty[-1] < 0.5 < 2 < lost.uncertainty[-1]


def test_one_report_of_a_leap_is_confirmed_by_the_silence_after_it():
    sent = np.full(300, np.nan)
    sent[:100:5], sent[200] = np.random.default_rng(0).normal(5, 1, 20).round(1), 2000
    assert fuse(table(sent), sensors=[{"hold": True}], timeout=1000).value[205:] == pytest.approx(2000, abs=5)
