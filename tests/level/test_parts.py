"""The level estimator's mathematics, against other routes."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from fusiond.estimators.level import filter as filtering
from fusiond.estimators.level.learning import epochs
from fusiond.estimators.level.records import SensorSetup, Setup
from fusiond.estimators.level.units import mismatches
from tests.level.levels import fuse, wandering


def test_with_a_stated_process_noise_the_filter_is_kalmans():
    setup = Setup((SensorSetup(),), process_noise=0.09)
    state, peer = filtering.start(setup, 0, 20.0, 4.0, 0.09), KalmanFilter(1, 1)
    peer.x[:], peer.P[:], peer.H[:], peer.Q[:], peer.R[:] = 20, 4, 1, 0.09, 1
    for tick, reading in enumerate(wandering([1], 200, runs=1)[1].ravel().tolist(), 1):
        state = filtering.update(setup, state, tick, reading, 1.0)
        peer.predict()
        peer.update(reading)
        assert (state.mean, state.variance) == pytest.approx((peer.x.item(), peer.P.item()), rel=1e-9)


def test_epochs_keep_the_moments_of_their_readings_through_every_merge():
    random, record = np.random.default_rng(0), np.zeros((0, 6))
    levels = random.uniform(0, 1, 1000) + np.arange(1000) / 10
    gaps = 0.2 * levels + random.uniform(0, 1, 1000)
    for start in range(0, 1000, 50):
        record = epochs.extend(record, levels[start : start + 50], gaps[start : start + 50], 64, 64)
    counts, x, y, xx, xy, yy = record.T
    between = np.cov([x, y], aweights=counts, bias=True)
    within = np.average([[xx, xy], [xy, yy]], axis=-1, weights=counts)
    np.testing.assert_allclose(between + within, np.cov([levels, gaps], bias=True))
    assert epochs.fit(record, 0.0).slope == pytest.approx(np.polyfit(x, y, 1, w=counts**0.5)[0])


@pytest.mark.parametrize("movement", [0.0, 30.0], ids=["quiet", "lively"])
def test_each_noise_is_found_however_the_quantity_moves(movement):
    random = np.random.default_rng(0)
    readings = random.normal(0, movement, (330, 4, 1)).cumsum(axis=0) + random.normal(
        0, [2, 2, 4], (330, 4, 3)
    )
    centre = fuse(readings).centre
    found = [[own.noise**2 for own in centre.report(run, 330).sensors.values()] for run in "0123"]
    np.testing.assert_allclose(np.mean(found, axis=0), [4, 4, 16], rtol=0.25)


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        (21, 69.5, "°F and °C"),
        (21, 294, "K and °C"),
        (1013, 101_320, "Pa and hPa"),
        (29.9, 1013, "hPa and inHg"),
        (21, 55, "too far apart"),
        (21, 23, None),
        (0.1, 1.0, None),
        (0, 2000, None),
    ],
)
def test_sensors_that_differ_as_two_units_do_are_pointed_out(a, b, words):
    found = mismatches({0: [a, a * 1.001, a * 0.999], 1: [b, b * 1.001, b * 0.999]})
    assert [words in mismatch.sentence("ab") for mismatch in found] == ([True] if words else [])
