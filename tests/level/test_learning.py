"""Learning with no numbers given: a wandering level, and the real recordings."""

import numpy as np
import pytest

from tests.level.levels import fuse, knowing, late_errors, recording, rms, slowly, wandering

UNEQUAL = [1, 3, 10]


@pytest.mark.parametrize(("offsets", "unit"), [([0, 5, -8], 1), ([-8, 5, 0], 1e-6), ([3, 0, -8], 1e6)])
def test_unequal_sensors_are_fused_nearly_as_well_as_with_known_parameters(offsets, unit):
    level, readings = wandering(UNEQUAL)
    outcome = fuse((readings + offsets) * unit)
    errors = late_errors(outcome.value / unit, level, centred=True)
    assert rms(errors) < 1.1 * rms(late_errors(knowing(readings, UNEQUAL), level, centred=True))
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * outcome.std[1000:] / unit) < 0.98
    assert outcome.accused.mean() < 0.001


@pytest.mark.parametrize(("sensor", "factor"), [(0, 10), (1, 10), (2, 0.1)])
def test_the_weights_follow_a_change_of_noise_within_300_ticks(sensor, factor):
    level, readings = wandering(UNEQUAL, ticks=901)
    readings[600:, :, sensor] = level[600:] + factor * (readings[600:, :, sensor] - level[600:])
    precisions = 1 / np.square(UNEQUAL * np.where(np.arange(3) == sensor, factor, 1))
    weights = fuse(readings, weights_at=[900]).weights[900]
    np.testing.assert_allclose(weights.mean(axis=0), precisions / precisions.sum(), atol=0.05)


def test_the_status_says_learning_and_the_error_bar_is_wide_enough_meanwhile():
    level, readings = wandering(UNEQUAL, ticks=120, runs=60)
    outcome = fuse(readings)
    assert (outcome.status[:50] == "learning").all()
    assert (outcome.status[-1] == "ok").mean() > 0.98
    assert np.mean(np.abs(outcome.value - level)[:80] < 1.96 * outcome.std[:80]) > 0.92


@pytest.mark.parametrize("fusion", ["measurement", "matrix"])
def test_learning_works_through_gaps_and_unequal_rates(fusion):
    deviations = [1, 2, 3]
    level, readings = wandering(deviations, runs=4)
    readings[np.random.default_rng(1).random(readings.shape) < 0.3] = np.nan
    readings[np.arange(2000) % 7 > 0, :, 0] = np.nan
    outcome = fuse(readings + np.array([2, 0, -3]), fusion=fusion)
    errors = late_errors(outcome.value, level, centred=True)
    assert rms(errors) < 1.1 * rms(late_errors(knowing(readings, deviations), level, centred=True))
    assert outcome.accused.mean() < 0.001


def test_sensors_that_never_report_in_the_same_tick_are_calibrated():
    level, readings = wandering([1, 1, 1], runs=4)
    readings[np.broadcast_to((np.arange(2000) % 3)[:, None, None] != np.arange(3), readings.shape)] = np.nan
    offsets = np.array([8, 0, -5])
    outcome = fuse(readings + offsets)
    assert rms(late_errors(outcome.value - offsets.mean(), level)) < 1.1 * rms(
        late_errors(knowing(readings, [1] * 3), level)
    )


def test_twenty_five_sensors_may_join_and_leave():
    deviations, random = np.linspace(1, 4, 25), np.random.default_rng(2)
    level, readings = wandering(deviations, ticks=1500, runs=2)
    for sensor in range(25):
        readings[(np.arange(1500) - random.integers(1500)) % 1500 < 600, :, sensor] = np.nan
    outcome = fuse(readings + random.normal(0, 3, 25))
    errors = late_errors(outcome.value, level, centred=True)
    assert rms(errors) < 1.2 * rms(late_errors(knowing(readings, deviations), level, centred=True))
    assert outcome.accused.mean() < 0.001


def test_the_estimate_is_calibrated_against_a_reference():
    level, readings = wandering([3, 1, 1], runs=4)
    readings[np.arange(2000) % 5 > 0, :, 0] = np.nan
    outcome = fuse(readings + np.array([0, 7, 9]), sensors=[{"reference": True}, {}, {}])
    assert np.abs(late_errors(outcome.value, level).mean(axis=0)).max() < 0.4
    assert outcome.centre.learned("0")["sensors", "s2", "offset"] == pytest.approx([9], abs=0.4)


@pytest.mark.parametrize("scale", [0.7, 1.8])
def test_a_scale_is_learned_against_a_reference(scale):
    level, readings = wandering([1, 1, 1], runs=4)
    readings[..., 2] = scale * readings[..., 2] + 32
    outcome = fuse(readings, sensors=[{"reference": True}, {}, {"scale": "learn"}])
    for run in range(4):
        assert outcome.centre.learned(str(run))["sensors", "s2", "scale"] == pytest.approx([scale], rel=0.04)
    assert rms(late_errors(outcome.value, level)) < 0.42
    assert outcome.accused.mean() < 0.001


def test_one_bad_offset_cannot_drag_the_consensus():
    level, readings = wandering([1, 1, 1], ticks=600, runs=4)
    outcome = fuse(readings + np.array([0, 0, 500]))
    assert np.abs(outcome.value - level).max() < 4


@pytest.mark.parametrize("spoil", ["rounded", "repeated", "constant"])
def test_rounding_and_repetition_earn_no_weight(spoil):
    level, readings = wandering([1, 1, 1], ticks=1200, runs=4)
    held = readings[np.arange(1200) // 12 * 12, :, 0]
    readings[..., 0] = {"rounded": 10 * np.round(level / 10), "repeated": held, "constant": 20.0}[spoil]
    outcome = fuse(readings, weights_at=[1199])
    assert outcome.weights[1199][:, 0].max() < 0.15
    errors = late_errors(outcome.value, level, centred=True)
    assert rms(errors) < 1.15 * rms(late_errors(knowing(readings[..., 1:], [1, 1]), level))


def test_two_sensors_that_share_their_error_do_not_take_all_the_weight():
    level, readings = wandering([0.1, 0.1, 0.1], runs=4)
    readings += slowly((2000, 4, 2), 1, 20, seed=3)[..., [0, 0, 1]]
    outcome = fuse(readings)
    assert rms(late_errors(outcome.value, level)) < 1.11 * rms(late_errors(readings.mean(axis=2), level))


@pytest.mark.parametrize("name", ["epa_pm25", "oximeter_pulse"])
def test_a_real_recording_is_fused_as_well_as_by_the_better_of_mean_and_median(name):
    table = recording(name)
    readings, reference = table[:, :-1], table[:, -1]
    outcome = fuse(readings[:, None])
    own, *plain = (v - reference for v in (outcome.value[:, 0], readings.mean(1), np.median(readings, 1)))
    # The oximeter that is nearest to the reference responds the most slowly, and so gets less weight.
    for score in (rms, np.nanstd):
        assert score(own) < (1.07 if name == "oximeter_pulse" else 1.03) * min(map(score, plain))


def test_a_failing_channel_is_named_and_taken_back():
    readings = recording("purpleair_failure")
    outcome, failing = fuse(readings[:, None]), readings[:, 0] > 1000
    assert np.nanmax(outcome.value[failing]) < 60
    assert outcome.accused[failing, 0, 0].mean() > 0.9
    assert not outcome.accused[np.flatnonzero(failing)[-1] + 200 :].any()
    assert not outcome.accused[:, 0, 1].any()


def test_a_disturbed_mote_does_not_move_the_estimate():
    readings = recording("telosb_indoor_temp")
    outcome = fuse(readings[:, None])
    assert np.abs(outcome.value[:, 0] - readings[:, 1])[2343:2460].max() < 1
    assert outcome.accused[2343:2460, 0, 0].any()
