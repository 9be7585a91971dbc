"""The published covariance against the errors that simulation really gives."""

import numpy as np
import pytest

from tests.cases import BAD_LINK, case
from tests.runs import copies, run

LOSSY = {"link": BAD_LINK}
FADING = {"fading": {"uniform": [0.3, 1]}}
SECOND = {"observation": [[1, 0]], "noise": 0.01, "link": {"age": [0.3, 0.2, 0.3]}}


def offline_pair(**keys):
    plain = case("delay", max_delay=2, **keys)
    plain["sensors"]["b"] = SECOND
    return plain


CASES = {
    **{name: case(name) for name in ("fading", "descriptor", "ups", "tracking", "delay")},
    **{f"{name}, bad links": case(name, every_sensor=LOSSY) for name in ("fading", "descriptor", "ups")},
    **{
        f"tracking, {fusion}, bad links": case("tracking", fusion=fusion, every_sensor=LOSSY)
        for fusion in ("matrix", "diagonal", "scalar", "measurement")
    },
    "descriptor with fading, bad links": case("descriptor", every_sensor={**FADING, **LOSSY}),
    "multiplicative with smoothing, bad links": case("ups", lag=2, every_sensor=LOSSY),
    "multiplicative, measurement, predicted": case("ups", lag=-2, fusion="measurement", every_sensor=LOSSY),
    "fading, newest, bursts": case("fading", late="newest", every_sensor={"link": {**BAD_LINK, "burst": 4}}),
    "perturbed, kalman": case("delay", estimator="kalman"),
    "offline gain, two sensors": offline_pair(),
    "offline gain, scalar weights, three ticks ahead": offline_pair(lag=-3, fusion="scalar"),
    "control input with fading": case("fading", model={"input": {"matrix": [[2], [1]]}}, every_sensor=LOSSY),
    "different rates": case("ups", sensors={"a": {"link": {"every": 4}}, "b": {"link": {"every": 7}}}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_mean_squared_error_is_the_published_variance(name):
    ratio, standard_error = run(copies(CASES[name], 60), 300).since(10).excess()
    assert (standard_error < 0.04).all(), "too few samples to tell"
    assert (np.abs(ratio - 1) < 4 * standard_error).all(), (ratio, standard_error)


def test_error_bars_stay_honest_and_fusion_beats_every_sensor_through_loss_and_delay():
    result = run(copies(case("fading", every_sensor=LOSSY), 1), 20_000, local=True)
    assert 0.9 < result.nees < 1.1
    assert result.mse < result.local_mse.min()


def test_tracking_with_a_blind_sensor_stays_honest_for_100000_ticks():
    result = run(copies(case("tracking", fusion="matrix"), 1), 100_000)
    assert np.isfinite(result.P[1:]).all()
    assert 0.85 < result.nees < 1.15
    assert 0.85 < result.since(90_000).nees < 1.15


def test_the_radar_stays_honest_over_many_runs():
    """tests.benchmarks.papers does 1,000."""
    result = run(copies(case("radar", fusion="matrix"), 200), 200)
    assert np.isfinite(result.P).all()
    assert 0.85 < result.nees < 1.15
    assert 0.85 < result.since(180).nees < 1.15
