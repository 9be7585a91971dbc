"""`correct_by`, `calibration`, spot references, free gains and swapped sensors, in the engine."""

import numpy as np
import pytest

from fusiond import Fuser, InputError
from fusiond.estimation.colocation import fit
from tests.calibration.sites import GAS, HUMIDITY, TICKS, TIME, cell, noisy, run, until
from tests.conformance.driving import START, Driver
from tests.conformance.properties import assert_same, stating
from tests.level.levels import rms

BESIDE = {"sensors": {"cell": {"correct_by": ["rh"]}, "ref": {"reference": True}}}
READINGS = {"cell": cell(), "cell.rh": HUMIDITY, "ref": until(400, noisy(GAS, 0.1, 9))}
LATER = slice(450, None)


def test_the_fit_is_the_mean_of_four_ridge_regressions():
    table = np.c_[cell(), HUMIDITY]
    standard, found = (table - table.mean(axis=0)) / table.std(axis=0), []
    for penalty in (1, 0.1, 0.01, 0.001):  # as least squares with one more row
        rows = np.r_[standard, [[0, np.sqrt(penalty * TICKS)]]]
        found.append(np.linalg.lstsq(rows, np.r_[GAS - GAS.mean(), 0])[0] / table.std(axis=0))
    assert [term.coefficient for term in fit(table, GAS).formula.terms] == pytest.approx(
        np.mean(found, axis=0)
    )


def test_error_codes_do_not_spoil_the_fit():
    readings = np.where(TIME % 100 == 0, 65535, 2 * GAS)
    assert fit(readings[:, None], GAS).formula.terms[0].coefficient == pytest.approx(0.5)


@pytest.mark.parametrize("keys", [{}, {"model": "trend"}, {"fusion": "matrix", "guard": False}], ids=str)
def test_a_covariate_is_learned_under_any_model_and_the_interval_holds(keys):
    _, found = run(BESIDE | keys, READINGS)
    line = np.polyval(np.polyfit(cell()[:400], GAS[:400], 1), cell())
    assert rms(found.errors(GAS)[LATER]) < 0.35 * rms((line - GAS)[LATER])
    assert np.mean((found.errors(GAS) < found.uncertainty)[LATER]) > 0.93
    assert np.median(found.uncertainty[LATER]) < 5 * rms(found.errors(GAS)[LATER])


def test_a_restart_changes_nothing():
    assert_same(run(BESIDE, READINGS, restarts=[3, 50, 403, 600])[1], run(BESIDE, READINGS)[1], 1e-6)


def test_what_is_exported_goes_on_alone_as_the_run_did():
    centre, expected = run(BESIDE, READINGS)
    group = {"sensors": {"cell": {}}}
    group = stating(group, key := ("sensors", "cell", "calibration"), centre.learned("g")[key])
    found = run(group, READINGS)[1]
    assert rms((found.value - expected.value)[LATER]) < 0.2
    assert found.uncertainty[LATER] == pytest.approx(expected.uncertainty[LATER], rel=0.2)


def test_a_covariate_that_falls_silent_widens_the_interval_and_loses_no_reading():
    group = stating(BESIDE, ("sensors", "cell", "correct_by"), {"rh": {"topic": "weather"}})
    centre, found = run(group, READINGS | {"rh": until(650, HUMIDITY)})
    report = centre.report("g", START + TICKS)
    assert np.median(found.uncertainty[700:]) > 2 * np.median(found.uncertainty[500:650])
    assert np.mean((found.errors(GAS) < found.uncertainty)[650:]) > 0.93
    assert report.sensors["cell"].counts["used"] > 0.98 * TICKS
    assert report.inputs == {"rh": "silent"}
    assert "cell has no current rh, so the interval is wider" in report.warnings


def test_conditions_outside_the_colocation_widen_the_interval_and_are_named():
    humidity = HUMIDITY + 80 * (TIME > 700)
    centre, found = run(BESIDE, READINGS | {"cell": cell(humidity=humidity), "cell.rh": humidity})
    assert np.median(found.uncertainty[720:]) > 2 * np.median(found.uncertainty[500:700])
    assert np.mean((found.errors(GAS) < found.uncertainty)[720:]) > 0.93
    assert any("the rh of cell" in text for text in centre.report("g", START + TICKS).warnings)


def test_sensors_that_share_a_references_error_do_not_average_it_away():
    entry = {"calibration": {"slope": 1, "error": 2}}
    readings = {name: noisy(GAS, seed=seed) for seed, name in enumerate("abcd")}
    found = run({"sensors": dict.fromkeys(readings, entry)}, readings)[1]
    assert found.uncertainty[LATER] == pytest.approx(1.96 * 2, rel=0.1)


def test_a_corrected_sensor_that_sticks_is_named():
    readings = {"cell": noisy(40 + 0.02 * HUMIDITY), "cell.rh": HUMIDITY}
    readings["cell"][600:] = 41.2
    entry = {
        "slope": 1,
        "error": 1,
        "covariates": {"rh": {"coefficient": -0.02, "mean": 60, "std": 15, "range": [0, 100]}},
    }
    assert run({"sensors": {"cell": {"calibration": entry}}}, readings)[1].accused[-1] == {"cell"}


def test_a_reference_that_gives_means_never_makes_the_estimate_jump():
    slow = 40 + 15 * np.sin(TIME / 30)
    means = np.where(TIME % 20 == 19, np.repeat(slow.reshape(-1, 20).mean(axis=1), 20), np.nan)
    for keys in ({}, {"correct_by": ["rh"]}):
        group = {"sensors": {"cell": keys, "ref": {"reference": True}}}
        found = run(group, {"cell": noisy(1.5 * slow, 0.1), "cell.rh": HUMIDITY, "ref": means})[1]
        assert found.errors(slow)[600:].max() < 1


@pytest.mark.parametrize("gain", [200, -3, -0.004])
@pytest.mark.parametrize("beside", [{"reference": True}, {}], ids=["a reference", "a plain sensor"])
def test_a_free_gain_may_have_any_size_and_sign(gain, beside):
    readings = {"cell": gain * noisy(GAS, seed=1) + 300, "other": until(400, noisy(GAS, 0.1))}
    centre, found = run({"sensors": {"cell": {"scale": "learn"}, "other": beside}}, readings)
    assert centre.learned("g")["sensors", "cell", "scale"] == pytest.approx([gain], rel=0.02)
    assert rms(found.errors(GAS)[LATER]) < 0.4
    assert np.mean(found.errors(GAS) <= found.uncertainty) > 0.9
    assert not any(found.accused)


def visits(ticks, truth):
    return np.where(np.isin(TIME, ticks), truth, np.nan)


@pytest.mark.parametrize(
    "keys", [{}, {"calibration": {"slope": 1, "error": 0.02}}], ids=["plain", "calibrated"]
)
def test_one_visit_corrects_the_offset_and_its_absence_is_no_fault(keys):
    truth = 20 + np.sin(TIME / 100)
    readings = {"a": noisy(truth + 1, 0.05), "b": noisy(truth + 1, 0.05, 1), "hand": visits([300], truth)}
    group = {"sensors": {"a": keys, "b": keys, "hand": {"reference": "spot"}}}
    centre, found = run(group, readings, restarts=[500])
    assert found.errors(truth)[200:300].min() > 0.8
    assert found.errors(truth)[300:].max() < 0.15
    assert found.uncertainty[310] < 0.2 < found.uncertainty[-1]
    assert centre.report("g", START + TICKS).sensors["hand"].status == "late"
    learned = centre.learned("g")
    if keys:
        assert learned["sensors", "a", "calibration"]["intercept"] == pytest.approx(-1, abs=0.1)
    else:
        assert learned["sensors", "a", "offset"] == pytest.approx([1], abs=0.1)


def test_a_visit_counts_only_as_far_as_its_own_error_allows():
    readings = {"a": noisy(np.full(TICKS, 21.0), 0.05), "hand": visits([300], 20.0)}
    group = {"sensors": {"a": {}, "hand": {"reference": "spot", "noise": 0.6}}}
    assert run(group, readings)[1].value[320:].mean() == pytest.approx(20.6, abs=0.1)


def test_later_visits_show_the_drift_and_the_interval_grows_with_it():
    truth = np.full(TICKS, 20.0)
    readings = {"a": noisy(truth + TIME / 200, 0.05), "hand": visits([100, 350, 600], truth)}
    found = run({"sensors": {"a": {}, "hand": {"reference": "spot"}}}, readings)[1]
    assert (found.errors(truth) < found.uncertainty)[350:].mean() > 0.97
    assert found.uncertainty[605] < 0.3 < 1 < found.uncertainty[590]


@pytest.mark.parametrize("others", ["b", "bc"])
def test_a_swapped_sensor_leaves_none_of_the_old_ones_error_in_the_level(others):
    truth = np.full(TICKS, -20.0)
    readings = {name: noisy(truth, 0.05, seed) for seed, name in enumerate("a" + others)}
    readings["a"][:400] += 1.5
    driver = Driver({"g": {"sensors": {name: {} for name in readings}}}).run({"g": readings}, range(400))
    swapped = {name: {"installed": "today"} if name == "a" else {} for name in readings}
    driver.groups = Driver({"g": {"sensors": swapped}}).groups
    driver.restart()
    found = driver.run({"g": readings}, range(400, TICKS)).series("g", TICKS)
    assert found.errors(truth)[430:].max() < 0.15
    assert (found.errors(truth) < found.uncertainty)[400:].mean() > 0.95


@pytest.mark.parametrize(
    ("sensors", "words"),
    [
        ({"a": {"correct_by": ["rh"]}}, "reference: true"),
        ({"a": {"reference": "spot"}}, "there are none"),
        ({"a": {"calibration": {"slope": 2, "error": 1}, "offset": 3}}, "has its own"),
        ({"a": {"calibration": {"slope": 2, "error": 1}, "correct_by": ["rh"]}}, "does not use"),
        ({"a": {"calibration": {"slope": 2, "error": 1, "unit": "ppb"}, "unit": "°C"}}, "gives ppb"),
    ],
)
def test_keys_that_cannot_go_together_are_refused(sensors, words):
    with pytest.raises(InputError, match=words):
        Fuser({"period": 1, "sensors": sensors})
