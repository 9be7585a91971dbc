"""The guard of groups with a model: spikes, leaps and faults, and what each does to the interval."""

import re

import numpy as np
import pytest

from tests.engine.tables import LEARNED, STATED, fuse, rms, walk

FUSIONS = ["measurement", "matrix"]
REFERENCE = {"observation": [[1]], "noise": 1, "reference": True}
BESIDE_IT = {"observation": [[1]], "noise": 1}
FAULTS = {
    "sticks": lambda y: y[0] + 0 * y,
    "drifts": lambda y: y + 0.05 * np.arange(len(y))[:, None],
    "jumps": lambda y: y + 15,
    "hisses": lambda y: y + np.random.default_rng(1).normal(0, 8, y.shape),
}


def test_with_nothing_in_dispute_the_uncertainty_is_that_of_the_model():
    fused = fuse(walk(3, 400)[1])
    np.testing.assert_allclose(fused.uncertainty, 1.96 * fused.std, rtol=1e-12)
    assert not any(fused.reasons)


@pytest.mark.parametrize("fusion", FUSIONS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_sensor_of_three_is_named_with_figures_and_trusted_again_when_it_is_well(fault, fusion):
    level, readings = walk(3, 420)
    readings[100:330, :, 0] = FAULTS[fault](readings[100:330, :, 0])
    fused = fuse(readings, fusion=fusion)
    assert (fused.status[240:330, :, 0] == ("stuck" if fault == "sticks" else "faulty")).all()
    assert list(fused.reasons[300]) == ["a"]
    assert re.search(r"\d", fused.reasons[300]["a"])
    assert not fused.accused[..., 1:].any()
    assert (fused.status[400:] == "ok").all()
    assert rms((fused.value - level)[240:]) < 0.55


@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_a_spike_is_refused_and_widens_the_interval_in_its_own_tick(sensors):
    level, readings = walk(sensors, 200)
    readings[50::20, :, 0] += 80
    fused = fuse(readings)
    assert np.abs(fused.value - level)[10:].max() < 2.5
    assert fused.centre.report("0", 0).sensors["a"].counts["outlier"] == 8
    assert (fused.uncertainty[50::20] > (70 if sensors == 1 else 5)).all()
    assert (fused.uncertainty[50::20] < (90 if sensors == 1 else 10)).all()  # outvoted, it is no real rival
    np.testing.assert_allclose(fused.uncertainty[51::20], 1.96 * fused.std[51::20])


@pytest.mark.parametrize("fusion", FUSIONS)
@pytest.mark.parametrize("sensors", [1, 2, 3])
@pytest.mark.parametrize("size", [9, 1000])
def test_a_leap_is_followed_and_is_inside_the_interval_meanwhile(size, sensors, fusion):
    level, readings = walk(sensors, 100)
    level[60:] += size
    readings[60:] += size
    fused = fuse(readings, fusion=fusion)
    assert np.abs(fused.value - level)[62 if sensors == 1 else 60 :].max() < 3.5
    assert (np.abs(fused.value - level) < 1.6 * fused.uncertainty)[60:63].all()
    assert not fused.accused.any()


def test_a_leap_is_followed_by_sensors_that_never_report_in_the_same_tick():
    level, readings = walk(3, 100)
    level[60:] += 100
    readings[60:] += 100
    readings[np.broadcast_to((np.arange(100) % 3)[:, None, None] != np.arange(3), readings.shape)] = np.nan
    fused = fuse(readings)
    assert np.abs(fused.value - level)[61:].max() < 3.5
    assert (fused.uncertainty[60] > 90).all()


@pytest.mark.parametrize("sensors", [1, 2, 3])
@pytest.mark.parametrize("junk", [-127, 1e9])
def test_a_junk_first_reading_is_soon_forgotten(junk, sensors):
    level, readings = walk(sensors, 60)
    readings[0, :, 0] = junk
    fused = fuse(readings)
    assert np.abs(fused.value - level)[4:].max() < 3.5
    assert not fused.accused.any()


def test_a_leap_on_one_sensors_word_is_undone_when_the_other_returns():
    level, readings = walk(2, 200)
    readings[50:110, :, 1] = np.nan
    readings[80:, :, 0] += 3000
    fused = fuse(readings)
    assert np.abs(fused.value - level)[110:].max() < 3.5
    assert (fused.status[-1] == ["faulty", "ok"]).all()


def test_two_sensors_that_drift_apart_leave_the_truth_inside_the_interval():
    level, readings = walk(2, 700, runs=6)
    readings[100:, :, 0] += 0.02 * np.arange(600)[:, None]
    fused = fuse(readings)
    assert np.mean(np.abs(fused.value - level)[200:] < fused.uncertainty[200:]) > 0.93


def test_a_load_that_rests_at_zero_is_not_stuck():
    _, readings = walk(1, 200)
    readings[100:] = 0.0
    fused = fuse(readings)
    assert not fused.accused.any()
    assert np.abs(fused.value[120:]).max() < 0.1


@pytest.mark.parametrize("fault", ["drifts", "jumps"])
def test_a_majority_never_outvotes_the_reference(fault):
    level, readings = walk(3, 600)
    for sensor in (1, 2):
        readings[300:, :, sensor] = FAULTS[fault](readings[300:, :, sensor])
    fused = fuse(readings, [REFERENCE, BESIDE_IT, BESIDE_IT])
    assert not fused.accused[..., 0].any()
    assert rms((fused.value - level)[480:]) < 0.9


def test_a_references_sentinel_is_still_refused():
    level, readings = walk(3, 300)
    readings[200:240, :, 0] = -127
    fused = fuse(readings, [REFERENCE, BESIDE_IT, BESIDE_IT])
    assert np.abs(fused.value - level)[100:].max() < 2


def test_a_sensor_that_settles_at_a_new_offset_is_calibrated_afresh_with_no_jump():
    level, readings = walk(3, 620)
    readings[300:, :, 0] += 15
    fused = fuse(readings, [LEARNED] * 3)
    assert fused.accused[320:400, :, 0].all()
    assert (fused.status[480:] == "ok").all()
    assert np.abs(fused.value - level)[100:].max() < 1.7
    assert fused.centre.learned("0")["sensors", "a", "offset"] == pytest.approx([15], abs=0.5)
    assert any("calibrated afresh" in event.text for event in fused.centre.events())


@pytest.mark.parametrize("gain", [0.6, 1.9])
def test_a_gain_is_fitted_on_levels_so_that_smoothing_does_not_spoil_it(gain):
    level, readings = walk(2, 1500)
    smooth = level.copy()
    for tick in range(1, len(level)):
        smooth[tick] = 0.7 * smooth[tick - 1] + 0.3 * level[tick]
    readings[..., 1] = gain * (smooth + 0.1 * (readings[..., 1] - level)) + 5
    fused = fuse(readings, [REFERENCE, {"observation": [[1]], "scale": "learn"}])
    for run in "012":
        assert fused.centre.learned(run)["sensors", "b", "scale"] == pytest.approx([gain], rel=0.07)
    assert rms((fused.value - level)[700:]) < 0.55


def test_a_gain_stays_put_while_the_quantity_does():
    readings = np.random.default_rng(0).normal([50, 60], size=(1200, 3, 2))
    fused = fuse(
        readings, [REFERENCE, {"observation": [[1]], "scale": "learn"}], model={"process_noise": 1e-4}
    )
    for run in "012":
        assert fused.centre.learned(run)["sensors", "b", "scale"] == pytest.approx([1])
    assert np.abs(fused.value[100:] - 50).max() < 0.5


def test_offsets_that_disagree_widen_the_interval_unless_a_reference_anchors_them():
    _, readings = walk(3, 200, runs=1)
    free, anchored = (
        fuse(readings + np.array([0, 3, -3]), [first, LEARNED, LEARNED]) for first in (LEARNED, REFERENCE)
    )
    assert free.uncertainty[-1, 0] == pytest.approx(2 * 6**0.5, rel=0.1)
    assert anchored.uncertainty[-1, 0] == pytest.approx(1.96 * anchored.std[-1, 0])


@pytest.mark.parametrize(
    "keys",
    [{"sensors": [LEARNED] * 3, "model": {}}, {"sensors": [{}] * 3, "model": "trend"}, {"fusion": "matrix"}],
    ids=["learned", "behind a consensus", "stated"],
)
def test_shifting_every_stamp_by_whole_ticks_changes_nothing(keys):
    _, readings = walk(3, 200, runs=1)
    readings[100:, :, 0] += 0.2 * np.arange(100)[:, None]
    first, *others = (fuse(readings, start=start, **keys) for start in (0, 5, 1_800_000_011))
    for other in others:
        for own, shifted in zip(first[:4], other[:4], strict=True):
            np.testing.assert_array_equal(own, shifted)


@pytest.mark.parametrize(("tolerance", "bound"), [(2, 2), ("10%", 5)])
def test_a_tolerance_is_in_the_interval_and_does_not_average_away(tolerance, bound):
    fused = fuse(np.full((30, 1, 3), 50.0), [STATED | {"tolerance": tolerance}] * 3, guard=False)
    assert fused.uncertainty[-1, 0] == pytest.approx(np.hypot(bound, 1.96 * fused.std[-1, 0]))


def test_the_value_never_leaves_the_range():
    readings = np.random.default_rng(0).normal(size=(100, 1, 2))
    free, bounded = fuse(readings), fuse(readings, range=[0, 100])
    assert free.value.min() < 0
    np.testing.assert_array_equal(bounded.value, free.value.clip(0, 100))


def test_a_sensor_that_holds_counts_as_unchanged_to_within_its_step():
    level = 20 + 3 * np.sin(np.arange(1500) / 150)
    readings, said = np.full((1500, 1, 1), np.nan), np.inf
    for tick, value in enumerate(level):
        if abs(value - said) >= 0.5:
            readings[tick] = said = value
    fused = fuse(readings, [{"noise": 1e-4, "offset": 0, "hold": True}])
    assert (fused.status == "ok").all()
    assert (np.abs(fused.value[:, 0] - level) < fused.uncertainty[:, 0]).mean() > 0.97
    assert fused.uncertainty[100:].max() < 0.8  # with no `hold`, it would grow to 7
    assert fused.centre.report("0", 0).sensors["a"].counts["used"] == np.isfinite(readings).sum()
