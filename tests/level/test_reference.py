"""Calibration against a reference, with no key but `reference: true`."""

import numpy as np
import pytest

from tests.level.levels import fuse, rms, slowly

TICKS = 2000
TIME = np.arange(TICKS)
LEVEL = 40 + 15 * np.sin(TIME / 60) + slowly(TICKS, 3, 50)


def beside(reference, *sensors):
    keys = [{"reference": True}] + [{}] * len(sensors)
    outcome = fuse(
        np.stack([reference, *sensors], axis=-1)[:, None], sensors=keys, weights_at=[len(reference) - 1]
    )
    return outcome, outcome.value[:, 0] - LEVEL[: len(reference)]


def noisy(values, deviation=0.2, seed=0):
    return values + np.random.default_rng(seed).normal(0, deviation, len(values))


def learned(outcome, sensor):
    report = outcome.centre.report("0", TICKS).sensors[sensor]
    return report.gain, report.offset


def test_offsets_and_gains_stay_put_after_it_has_left():
    reference = np.where(TIME < 500, noisy(LEVEL, 0.05), np.nan)
    outcome, errors = beside(reference, noisy(1.9 * LEVEL + 5, seed=1), noisy(0.8 * LEVEL - 3, seed=2))
    assert learned(outcome, "s1") == pytest.approx((1.9, 5), abs=0.1)
    assert learned(outcome, "s2") == pytest.approx((0.8, -3), abs=0.1)
    assert rms(errors[500:]) < 0.12
    assert not outcome.accused.any()


def test_a_gain_is_not_spoilt_by_a_sensor_that_smooths():
    smoothed = LEVEL.copy()
    for tick in range(1, TICKS):
        smoothed[tick] += 0.8 * (smoothed[tick - 1] - smoothed[tick])
    outcome, _ = beside(noisy(LEVEL), noisy(1.9 * smoothed, seed=1))
    assert learned(outcome, "s1")[0] == pytest.approx(1.9, rel=0.03)


def test_no_gain_is_learned_from_a_level_that_hardly_moved():
    level = np.where(TIME < 600, 20.0, 60.0)
    reference = np.where(TIME < 500, noisy(level), np.nan)
    outcome, _ = beside(reference, noisy(level + 2, seed=1) + slowly(TICKS, 0.1, 30))
    assert outcome.value[700:, 0] == pytest.approx(60, abs=1.2)


def test_the_weights_and_the_interval_follow_the_errors_that_it_has_shown():
    """Two of one make agree with each other, and are both wrong."""
    shared, reference = slowly(TICKS, 2, 40, seed=1), np.where(TIME < 1000, noisy(LEVEL, 0.05), np.nan)
    twins = [noisy(LEVEL + shared, 0.1, seed) for seed in (1, 2)]
    outcome, errors = beside(reference, *twins, noisy(LEVEL + slowly(TICKS, 0.3, 40, seed=2), 0.1, 3))
    assert outcome.weights[TICKS - 1][0, 3] > 0.8
    assert rms(errors[1000:]) < 0.45
    assert np.mean(np.abs(errors[1000:]) < outcome.uncertainty[1000:, 0]) > 0.9


def test_an_error_that_all_the_sensors_share_is_in_the_interval_once_it_has_shown_it():
    shared, reference = slowly(TICKS, 2, 40, seed=1), np.where(TIME < 1000, noisy(LEVEL, 0.05), np.nan)
    outcome, errors = beside(reference, *(noisy(LEVEL + shared, 0.1, seed) for seed in (1, 2)))
    assert np.mean(np.abs(errors[1000:]) < outcome.uncertainty[1000:, 0]) > 0.88
    assert outcome.uncertainty[900, 0] < 1 < 3 < outcome.uncertainty[-1, 0]


def test_each_visit_corrects_what_has_drifted_since_the_last():
    reference, drift = np.where(TIME % 600 < 60, noisy(LEVEL, 0.05), np.nan), TIME / 200
    _, errors = beside(reference, *(noisy(LEVEL + drift, seed=seed) for seed in (1, 2)))
    for visit in (600, 1200, 1800):
        assert errors[visit - 50 : visit].mean() > 2
        assert abs(errors[visit + 70 : visit + 100].mean()) < 0.7


@pytest.mark.parametrize("stamped", [0, 15, 29], ids=["at its start", "in its middle", "at its end"])
def test_a_mean_over_many_ticks_calibrates_without_being_taken_for_the_present(stamped):
    means = np.repeat(LEVEL[:1980].reshape(-1, 30).mean(axis=1), 30)
    reference = np.where(TIME[:1980] % 30 == stamped, means, np.nan)
    outcome, errors = beside(reference, *(noisy(1.3 * LEVEL[:1980] + 4, seed=seed) for seed in (1, 2)))
    assert learned(outcome, "s1")[0] == pytest.approx(1.3, rel=0.02)
    assert np.abs(errors[1000:]).max() < 0.6
    assert not outcome.accused.any()


def test_a_majority_that_drifts_together_does_not_outvote_it():
    drift = np.maximum(TIME - 600, 0)[:1200] / 50
    outcome, errors = beside(
        noisy(LEVEL[:1200]), *(noisy(LEVEL[:1200] + drift, seed=seed) for seed in (1, 2, 3))
    )
    assert np.abs(errors[100:]).max() < 1
    assert list(outcome.status[-1, 0]) == ["ok", "faulty", "faulty", "faulty"]


def test_its_own_spikes_and_sentinels_are_refused():
    reference = noisy(LEVEL[:800])
    reference[200:600:40] += 60
    reference[650:700] = -127
    _, errors = beside(reference, *(noisy(LEVEL[:800] + 2, seed=seed) for seed in (1, 2)))
    assert np.abs(errors[100:]).max() < 1


def test_one_that_was_stuck_leads_again_as_soon_as_it_moves():
    reference, drift = noisy(LEVEL[:700]), np.clip(TIME[:700] - 300, 0, 200) / 25
    reference[300:500] = reference[300]
    outcome, errors = beside(reference, *(noisy(LEVEL[:700] + drift, seed=seed) for seed in (1, 2)))
    assert outcome.status[450, 0, 0] == "stuck"
    assert not outcome.accused[505:, 0, 0].any()
    assert np.abs(errors[530:]).max() < 1
