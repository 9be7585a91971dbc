"""What `uncertainty` counts, with nothing stated."""

import numpy as np
import pytest

from tests.level.levels import fuse, late_errors, slowly, wandering


def steady(levels, ticks=300, noise=0.05):
    return np.random.default_rng(0).normal(levels, noise, (ticks, 1, len(levels)))


def test_it_spans_sensors_that_disagree_from_the_first_tick_on():
    outcome = fuse(steady([20, 21, 23]))
    assert outcome.std[-1] < 0.05
    assert (np.abs(outcome.value - [20, 21, 23]) < outcome.uncertainty).all()
    assert outcome.uncertainty[-1] == pytest.approx(1.96 * np.std([20, 21, 23], ddof=1), rel=0.05)


def test_it_stays_wide_when_the_sensors_that_disagreed_fall_silent():
    readings = steady([20, 21, 23], ticks=400)
    readings[300:, :, [0, 2]] = np.nan
    outcome = fuse(readings)
    assert outcome.value[-1] == pytest.approx(outcome.value[299], abs=0.1)
    assert outcome.uncertainty[-1] == pytest.approx(outcome.uncertainty[299], rel=0.05)


def test_white_noise_alone_does_not_widen_it():
    level, readings = wandering([1, 1, 1], ticks=1000, runs=2)
    outcome = fuse(readings)
    assert np.median(outcome.uncertainty[500:] / outcome.std[500:]) < 2.2
    assert 0.93 < np.mean(np.abs(late_errors(outcome.value, level)) < outcome.uncertainty[500:]) < 0.99


def test_it_holds_the_truth_between_sensors_that_wander():
    level, readings = wandering([0.1, 0.1], ticks=1500, runs=2)
    outcome = fuse(readings + slowly(readings.shape, 1, 100))
    assert np.mean((np.abs(outcome.value - level) < outcome.uncertainty)[150:]) > 0.9


@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_it_is_wide_in_the_very_tick_of_a_refused_reading_and_only_then(sensors):
    readings = steady([20] * sensors)
    readings[200, :, 0] = 30
    outcome = fuse(readings)
    assert outcome.value[200] == pytest.approx(20, abs=0.2)
    assert outcome.uncertainty[200] > 4.9
    assert outcome.uncertainty[[199, 201]].max() < 0.2


def test_it_spans_a_leap_until_that_is_confirmed():
    readings = steady([20])
    readings[200:] += 10
    outcome = fuse(readings)
    assert (np.abs(outcome.value - 30) < outcome.uncertainty + 0.2)[200:].all()
    assert (outcome.uncertainty[200:202] > 9).all()
    assert outcome.uncertainty[220:].max() < 0.3


@pytest.mark.parametrize(("tolerance", "bound"), [(0.5, 0.5), ("3%", 0.6)])
def test_a_tolerance_does_not_average_away(tolerance, bound):
    outcome = fuse(steady([20] * 8), sensors=[{"tolerance": tolerance}] * 8)
    assert outcome.uncertainty[-1] == pytest.approx(bound, rel=0.02)
    assert (outcome.uncertainty >= 0.99 * bound).all()


def test_it_narrows_again_when_a_load_rests_and_one_meter_only_repeats_its_zero():
    random, on = np.random.default_rng(0), np.arange(900) % 300 // 50 == 2
    noises = random.normal(0, 0.1, (2, 900))
    readings = np.stack([on * (52 + noises[0]), on * 48 + noises[1]], axis=-1).round(2)[:, None]
    outcome = fuse(readings)
    assert outcome.uncertainty[740] > 2
    assert outcome.uncertainty[899] < 0.5


def test_a_sensor_that_holds_is_not_taken_to_need_the_large_changes_that_it_happened_to_see():
    falling = np.cumsum(np.random.default_rng(0).integers(1, 60, 200))[::-1]
    readings = np.concatenate([falling, [0], np.full(100, np.nan)])[:, None, None]
    outcome = fuse(readings, sensors=[{"hold": True}], timeout=1000)
    assert outcome.std[299] < 3
