"""Sound sensors that clip, lag, take turns or report on change, with and without a faulty one beside them."""

import numpy as np
import pytest

from tests.level.levels import fuse, rms

TICKS = np.arange(1200)
SEEDS = pytest.mark.parametrize("seed", range(2))


def noisy(random, deviation, *signals):
    """As (ticks, 1, sensors)."""
    return np.stack([x + random.normal(0, deviation, len(x)) for x in signals], axis=-1)[:, None]


def lagged(x, ticks):
    y = x.astype(float)
    for tick in range(1, len(y)):
        y[tick] += ticks / (ticks + 1) * (y[tick - 1] - y[tick])
    return y


def on_change(readings, deadband, heartbeat=60):
    sent = np.full(readings.shape, np.nan)
    for sensor, own in enumerate(readings[:, 0].T):
        last = 0
        for tick, y in enumerate(own):
            if not tick or tick - last >= heartbeat or abs(y - own[last]) >= deadband:
                sent[tick, 0, sensor], last = y, tick
    return sent


@SEEDS
def test_a_sensor_whose_offset_is_cut_off_at_zero_is_not_blamed(seed):
    level = 100 * np.maximum(np.sin(TICKS / 100), 0)
    readings = noisy(np.random.default_rng(seed), 0.5, level - 6, level, level + 6).clip(min=0)
    assert not fuse(readings.round(1)).accused.any()


@SEEDS
def test_a_slow_sensor_that_catches_up_with_a_step_is_not_blamed(seed):
    level = 100.0 * (TICKS % 250 > 170)
    readings = noisy(np.random.default_rng(seed), 0.3, level, lagged(level, 8), level)
    assert fuse(readings).accused.mean(axis=0).max() < 0.005


@SEEDS
def test_a_slow_sensor_still_helps_to_name_one_that_has_jumped(seed):
    level = lagged(60.0 * (TICKS % 110 > 60), 40)
    readings = noisy(np.random.default_rng(seed), 0.2, level, lagged(level, 10), level + 8 * (TICKS > 700))
    outcome = fuse(readings)
    assert outcome.accused[800:, 0].mean(axis=0).round(1).tolist() == [0, 0, 1]
    assert rms((outcome.value[:, 0] - level)[700:]) < 0.5


@SEEDS
def test_sensors_that_take_turns_do_not_pull_the_estimate_to_and_fro_at_a_new_level(seed):
    level = np.where(TICKS < 300, 20.0, 200.0)
    readings = noisy(np.random.default_rng(seed), 1, *(gain * level for gain in (0.85, 0.97, 1.03, 1.15)))
    readings[TICKS[:, None, None] % 4 != np.arange(4)] = np.nan
    assert np.diff(fuse(readings).value[340:440, 0]).std() < 10  # neighbours' readings differ by 34


@SEEDS
def test_the_sensor_beside_a_stuck_one_has_its_steps_followed(seed):
    level = 60.0 * (TICKS % 200 > 100)
    readings = noisy(np.random.default_rng(seed), 1, level, level)
    readings[350:, 0, 1] = readings[349, 0, 1]
    assert np.mean(np.abs(fuse(readings).value[600:, 0] - level[600:]) > 10) < 0.03


@SEEDS
def test_the_interval_reaches_back_over_each_error_code_of_a_lone_sensor_that_holds(seed):
    random = np.random.default_rng(seed)
    level = random.normal(0, 0.3, len(TICKS)).cumsum()
    readings = noisy(random, 0.3, level)
    readings[TICKS % 70 > 67] = 200
    outcome = fuse(on_change(readings, 2), sensors=[{"hold": True}], timeout=200)
    assert (np.abs(outcome.value[:, 0] - level) < 3 * outcome.uncertainty[:, 0])[100:].all()


@SEEDS
def test_the_spikes_of_a_sensor_that_holds_do_not_become_its_calibration(seed):
    random, level = np.random.default_rng(seed), 100.0 * (TICKS % 300 > 190)
    readings = noisy(random, 0.3, level, level, level)
    readings[TICKS % 35 == 20, 0, 2] += 400
    outcome = fuse(on_change(readings, 1.2), sensors=[{"hold": True}] * 3, timeout=200)
    assert np.nanmedian(outcome.uncertainty[300:]) < 3


@pytest.mark.parametrize("on", [0.3, 0.0], ids=["noisy", "constant"])
def test_a_lone_sensors_short_runs_do_not_make_it_distrust_every_longer_one(on):
    lengths = [7, 3, 7, 13, 18, 29, 6, 19, 10, 19, 15, 15]
    level = np.concatenate([np.repeat([0.0, 100.0], [50, length]) for length in lengths])
    readings = noisy(np.random.default_rng(0), 1, 0 * level) * np.where(level, on, 0.3)[:, None, None]
    missed = np.abs(fuse(readings + level[:, None, None]).value[:, 0] - level) > 50
    assert missed[-200:].sum() <= 12  # of the 49 readings in the last three runs


def test_a_noisy_neighbour_and_a_short_record_do_not_make_up_a_gain():
    gains = []
    for phase in np.linspace(0, 6, 20):
        level = 20 + np.sin(np.arange(144) / 30 + phase)
        errors = np.random.default_rng(26).normal(0, 1, (3, 144)).T * [0.05, 0.05, 0.4] + [0, 0.9, 0]
        readings = np.full((720, 1, 3), np.nan)
        readings[::5, 0] = (level[:, None] + errors).round(2)
        centre = fuse(readings, sensors=[{"hold": True}] * 3, timeout=1000).centre
        gains += [sensor.gain for sensor in centre.report("0", 720).sensors.values()]
    assert np.abs(np.array(gains) - 1).max() < 0.08  # so few readings know a gain to about 0.15
