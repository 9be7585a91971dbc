"""Faults and steps, on a wandering level with no configuration."""

import re

import numpy as np
import pytest

from tests.level.levels import fuse, knowing, late_errors, rms, slowly, wandering

ONSET = 750


def tenth(readings):
    return np.random.default_rng(1).random(readings.shape) < 0.1


LASTING = {
    "sticks": lambda y: y[0] + 0 * y,
    "drifts": lambda y: y + 0.02 * np.arange(len(y))[:, None],
    "jumps": lambda y: y + 15,
}
PASSING = {
    "spikes": lambda y: y + tenth(y) * np.random.default_rng(2).normal(0, 30, y.shape),
    "sentinel": lambda y: np.where(tenth(y), -127, y),
}


def first(flags):
    return np.where(flags.any(axis=0), flags.argmax(axis=0), len(flags))


@pytest.mark.parametrize(("fault", "onset"), [*((f, ONSET) for f in LASTING | PASSING), ("drifts", 300)])
def test_one_bad_sensor_of_three_costs_little_and_is_named(fault, onset):
    level, readings = wandering([1, 1, 1], ticks=1400)
    healthy = readings[..., 0].copy()
    readings[onset:, :, 0] = (LASTING | PASSING)[fault](healthy[onset:])
    outcome = fuse(readings)
    assert rms(late_errors(outcome.value, level)) < 1.3 * rms(
        late_errors(knowing(readings[..., 1:], [1, 1]), level)
    )
    assert outcome.accused[..., 1:].mean() < 0.001
    if fault in LASTING:
        gross = first(np.abs(readings[..., 0] - (level if fault == "sticks" else healthy)) > 5)
        assert (first(outcome.accused[..., 0]) <= gross + 50).all()
        assert (outcome.status[-1, :, 0] == ("stuck" if fault == "sticks" else "faulty")).all()


@pytest.mark.parametrize("fusion", ["measurement", "matrix"])
@pytest.mark.parametrize("fault", ["sticks", "jumps"])
@pytest.mark.parametrize("sensors", [2, 3])
def test_a_sensor_loses_its_weight_and_is_taken_back_when_it_recovers(sensors, fault, fusion):
    level, readings = wandering([1] * sensors, ticks=700, runs=4)
    readings[300:500, :, 0] = LASTING[fault](readings[300:500, :, 0])
    outcome = fuse(readings, weights_at=[450, 699], fusion=fusion)
    assert outcome.accused[360:500, :, 0].all()
    assert (outcome.weights[450][:, 0] == 0).all()
    assert (outcome.status[600:] == "ok").all()
    assert (outcome.weights[699][:, 0] > 0.2).all()
    assert not outcome.accused[..., 1:].any()
    assert rms((outcome.value - level)[300:]) < 0.7


def test_a_fault_does_not_move_the_calibration():
    level, readings = wandering([1, 1, 1], ticks=600, runs=4)
    readings[300:, :, 0] += 50
    offsets = np.array([-9, 0, 6])
    assert rms((fuse(readings + offsets).value - level - offsets.mean())[300:]) < 0.55


def test_each_change_of_status_is_told_once_with_its_reason():
    _, readings = wandering([1, 1, 1], ticks=700, runs=1)
    readings[300:500, :, 0] += 15
    told = [e.text for e in fuse(readings).centre.events() if e.kind == "status" and e.sensor == "s0"]
    assert [text.split(":")[0] for text in told] == ["is ok", "is faulty", "is ok"]
    assert re.search(r"\b1[3-7]\b", told[1])  # how far off it is


@pytest.mark.parametrize("fusion", ["measurement", "matrix"])
@pytest.mark.parametrize("deviations", [[1], [1, 1], [1, 1, 1], [1, 3, 10]])
def test_a_real_step_is_followed_within_three_ticks(deviations, fusion):
    level, readings = wandering(deviations, ticks=600, runs=4)
    level[400:] += 100
    readings[400:] += 100
    outcome = fuse(readings, fusion=fusion)
    assert np.abs(outcome.value - level)[402:].max() < 4
    assert not outcome.accused.any()
    assert outcome.std[-1].max() < 1.3 * outcome.std[399].max()  # the step taught the learner nothing


def test_a_step_is_followed_while_one_sensor_is_stuck_or_spikes():
    level, readings = wandering([1, 1, 1], ticks=500, runs=2)
    level[400:] += 100
    readings[400:] += 100
    readings[398:, 0, 0], readings[400, 1, 0] = readings[398, 0, 0], 5000
    assert np.abs(fuse(readings).value - level)[400:].max() < 4


@pytest.mark.parametrize("stated", [False, True], ids=["learned", "stated"])
@pytest.mark.parametrize("sensors", [1, 2, 3])
@pytest.mark.parametrize("junk", [-127, 85, 6553.5, 1e9])
def test_a_junk_first_reading_is_soon_forgotten(junk, sensors, stated):
    level, readings = wandering([1] * sensors, ticks=300, runs=2)
    readings[0, :, 0] = junk
    known = {"model": {"process_noise": 0.09}, "sensors": [{"noise": 1, "offset": 0}] * sensors}
    outcome = fuse(readings, **(known if stated else {}))
    assert np.abs(outcome.value - level)[5:].max() < 4
    assert outcome.std[-1].max() < 0.8
    assert not outcome.accused.any()


def test_a_step_on_one_sensors_word_is_undone_when_the_other_returns():
    level, readings = wandering([1, 1], ticks=400, runs=2)
    readings[200:260, :, 1] = np.nan
    readings[230:, :, 0] += 3000
    outcome = fuse(readings)
    assert np.abs(outcome.value - level)[260:].max() < 4
    assert (outcome.status[-1] == ["faulty", "ok"]).all()


def test_a_sensor_is_not_taken_at_its_word_on_a_value_that_it_was_convicted_for():
    level, readings = wandering([1, 1], ticks=500, runs=2)
    readings[200:250, :, 0] += 3000
    readings[400:, :, 1] = np.nan
    readings[430:, :, 0] += 3000
    assert np.abs(fuse(readings).value - level)[100:].max() < 10


def test_a_sensor_that_was_junk_from_the_start_is_taken_in_once_it_is_well():
    level, readings = wandering([1, 1, 1], ticks=900, runs=2)
    readings[:300, :, 0] -= 1000
    outcome = fuse(readings)
    assert (outcome.status[-1] == "ok").all()
    assert np.nanmax(np.abs(outcome.value - level)) < 4


def test_a_lone_sensor_has_its_spikes_rejected_and_none_comes_out_later():
    level, readings = wandering([1], ticks=1000, runs=4)
    readings[100::37] += 80
    outcome = fuse(readings)
    assert np.abs(outcome.value - level)[60:].max() < 3
    assert outcome.centre.report("0", 0).sensors["s0"].counts["outlier"] == len(readings[100::37])


def test_a_lone_sensor_that_sticks_is_named():
    _, readings = wandering([1], ticks=400, runs=2)
    readings[200:300] = readings[200]
    outcome = fuse(readings)
    assert (outcome.status[250:300] == "stuck").all()
    assert (outcome.status[340:] == "ok").all()


def test_sensors_that_rest_together_are_believed():
    _, readings = wandering([1, 1, 1], ticks=500, runs=2)
    readings[200:] = 0.0
    outcome = fuse(readings)
    assert not outcome.accused.any()
    assert np.abs(outcome.value[260:]).max() < 0.3


def test_rejected_readings_teach_the_learner_nothing():
    _, readings = wandering([1, 1, 1], ticks=800, runs=1)
    tables = [
        np.where((np.arange(800) % 10 == 0)[:, None, None] & [True, False, False], junk, readings)
        for junk in (-127, 6553.5)
    ]
    low, high = (fuse(np.concatenate([readings[:100], table[100:]])).centre.learned("0") for table in tables)
    for key, value in high.items():
        if isinstance(value, dict):
            assert low[key] == pytest.approx(value, rel=1e-3, abs=1e-3)
            continue
        np.testing.assert_allclose(low[key], value, rtol=1e-3, atol=1e-3)
    assert low["sensors", "s0", "noise"][0][0] == pytest.approx(1, rel=0.3)


def test_the_guard_costs_next_to_nothing_on_a_healthy_level():
    level, readings = wandering([1, 1, 1], ticks=3000)
    guarded, plain = (rms(late_errors(fuse(readings, guard=guard).value, level)) for guard in (True, False))
    assert guarded < 1.02 * plain


def test_a_reference_settles_which_of_two_sensors_drifts():
    _, readings = wandering([1, 1], ticks=1500, runs=4)
    readings[1000:, :, 1] = LASTING["drifts"](readings[1000:, :, 1])
    outcome = fuse(readings, sensors=[{"reference": True}, {}])
    assert (outcome.status[-1] == ["ok", "faulty"]).all()


def test_a_sensor_that_settles_at_a_new_offset_is_calibrated_afresh_and_the_estimate_does_not_jump():
    level, readings = wandering([1, 1, 1], ticks=1600, runs=1)
    readings[300:1400, :, 0] += 15
    outcome = fuse(readings, weights_at=[1399])
    assert outcome.accused[320:1000, 0, 0].all()
    assert (outcome.status[1100:1400] == "ok").all()
    assert outcome.weights[1399][0, 0] > 0.25
    assert (outcome.status[1480:] == "ok").all()  # back at its old offset, it need not wait so long
    assert abs((outcome.value - level)[1100:1400].mean()) < 0.15
    assert outcome.uncertainty[1100:1400].mean() < 1.2
    assert sum("from its old offset" in event.text for event in outcome.centre.events()) == 2


def test_a_sensor_that_keeps_drifting_is_not_calibrated_afresh():
    _, readings = wandering([1, 1, 1], ticks=1700, runs=1)
    readings[300:, :, 0] = LASTING["drifts"](readings[300:, :, 0])
    assert fuse(readings).accused[600:, 0, 0].all()


def test_a_sensor_that_grows_far_noisier_is_named_until_it_is_quiet_again():
    level, readings = wandering([1, 1, 1], ticks=800, runs=1)
    readings[300:550, :, 0] += np.random.default_rng(1).normal(0, 30, (250, 1))
    outcome = fuse(readings)
    assert outcome.accused[350:550, 0, 0].all()
    assert (outcome.status[-1] == "ok").all()
    assert rms((outcome.value - level)[300:]) < 0.55


def test_a_reason_with_figures_stands_for_as_long_as_the_verdict():
    _, readings = wandering([1, 1, 1], ticks=500, runs=1)
    readings += np.linspace(0, 30, 500)[:, None, None]
    readings[200:400, :, 0] += 15
    readings[300:, :, 1] = readings[300, :, 1]
    outcome = fuse(readings)
    for accused, reasons in zip(outcome.accused[:, 0], outcome.reasons, strict=True):
        assert set(reasons) == {f"s{sensor}" for sensor in np.flatnonzero(accused)}
    assert float(re.search(r"[\d.]+", outcome.reasons[250]["s0"])[0]) == pytest.approx(15, abs=4)
    assert "the same value" in outcome.reasons[-1]["s1"]


def test_a_sensor_that_is_dead_from_its_first_reading_loses_its_voice():
    level, readings = wandering([1, 1], ticks=200, runs=2)
    readings[..., 1] = -127
    outcome = fuse(readings)
    assert (outcome.status[40:, :, 1] == "stuck").all()
    assert np.abs(outcome.value - level)[40:].max() < 4
    assert (np.abs(outcome.value - level) < outcome.uncertainty)[:40].all()


def test_a_meter_that_dies_while_the_load_is_off_does_not_hold_the_estimate_at_zero():
    on = np.arange(900) // 100 % 2 == 1
    readings = on[:, None, None] * np.random.default_rng(0).normal(2000, 5, (900, 1, 2))
    readings[600:, :, 1] = 0
    outcome = fuse(readings)
    assert np.abs(outcome.value[730:800] - 2000).max() < 30
    assert (np.abs(outcome.value[:, 0] - 2000 * on) <= 3 * outcome.uncertainty[:, 0] + 1e-9).all()
    assert not outcome.accused[..., 0].any()


def test_a_lone_sensor_whose_leaps_have_proved_real_is_followed_at_once():
    on = np.arange(600) // 50 % 2 == 0
    outcome = fuse(on[:, None, None] * np.random.default_rng(0).normal(150, 1, (600, 1, 1)))
    assert np.abs(outcome.value[:, 0] - 150 * on)[120:].max() < 5
    assert not outcome.accused.any()


def test_a_sensor_that_saturates_for_long_early_on_keeps_its_say_in_the_level():
    level = 100 - np.maximum(np.abs(np.arange(900) - 250) - 170, 0) / 10
    readings = level[:, None, None] + np.random.default_rng(0).normal([1, 0, -1], 0.2, (900, 1, 3))
    readings[:500, :, 0] = np.where(np.arange(500) > 80, 99.9, readings[:500, 0, 0].clip(max=99.9))[:, None]
    outcome = fuse(readings)
    assert (outcome.status[480, 0] == ["stuck", "ok", "ok"]).all()
    assert abs((outcome.value[:, 0] - level)[600:].mean()) < 0.15


def test_a_spike_gets_no_weight_while_the_quantity_races():
    level = 1000 + 400 * np.sin(np.arange(600) / 10)[:, None]
    readings = level[..., None] + np.random.default_rng(0).normal(0, 3, (600, 1, 3))
    readings[200::23, :, 0] -= 300
    assert np.abs(fuse(readings).value - level)[200:].max() < 15


def test_of_sensors_that_take_turns_one_that_drifts_loses_weight_before_it_is_named():
    level, readings = wandering([0.5] * 5, ticks=2000, runs=2)
    readings += slowly(readings.shape, 0.4, 200)
    turn = (np.arange(2000)[:, None] % 5 == np.arange(5))[:, None]
    healthy = fuse(np.where(turn, readings, np.nan))
    readings[1200:, :, 0] += 0.01 * np.arange(800)[:, None]
    drifting = fuse(np.where(turn, readings, np.nan))
    assert rms((drifting.value - level)[1200:]) < 1.5 * rms((healthy.value - level)[1200:])
