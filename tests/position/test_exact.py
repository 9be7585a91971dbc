"""With everything stated, against FilterPy's extended filter and the posterior Cramér–Rao bound."""

import copy
import math

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from fusiond import Fuser, InputError
from tests.position.scenes import HALL, Run, anchored, bearings, distances, rms

PERIOD, Q = 0.1, 0.5
F = np.kron([[1, PERIOD], [0, 1]], np.eye(2))
GAMMA = np.kron([[PERIOD**2 / 2], [PERIOD]], np.eye(2))
MEAN, PRIOR = np.array([10, 6, 0.3, 0]), np.diag([0.25, 0.25, 0.04, 0.04])
MODEL = {
    "process_noise": (Q * np.eye(2)).tolist(),
    "initial": {"mean": MEAN.tolist(), "covariance": PRIOR.tolist()},
}


def states(random, runs, ticks):
    x = [random.multivariate_normal(MEAN, PRIOR, runs)]
    for _ in range(ticks - 1):
        x.append(x[-1] @ F.T + random.normal(0, Q**0.5, (runs, 2)) @ GAMMA.T)
    return np.stack(x, axis=1)


def mixed(x):
    """A distance from a height, a signal, a bearing whose readings cross north, and a speed."""
    return np.array([
        np.sqrt(x[0] ** 2 + x[1] ** 2 + 4) + 0.3,
        -50 - 25 * np.log10(np.hypot(x[0] - 20, x[1] - 12)),
        np.degrees(np.arctan2(x[0] - 10.5, x[1] + 9)),
        x[2],
    ])  # fmt: skip


def slopes(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-5 * np.eye(len(x))]).T / 2e-5


NOISES = np.array([0.01, 4.0, 1.0, 0.04])
SENSORS = {
    "range": {"distance_from": [0, 0, 3], "offset": 0.3, "noise": NOISES[0]},
    "signal": {"signal_at": [20, 12], "offset": -50, "noise": NOISES[1]},
    "bearing": {"bearing_from": [10.5, -9], "noise": NOISES[2]},
    "wheel": {"observation": [0, 0, 1, 0], "noise": NOISES[3]},
}
MIXED = {
    "period": PERIOD,
    "guard": False,
    "model": {**MODEL, "height": 1, "path_loss": 2.5},
    "sensors": SENSORS,
}


def extended(readings):
    peer = ExtendedKalmanFilter(4, 4)
    peer.x, peer.P, peer.F, peer.Q = MEAN.copy(), PRIOR.copy(), F, Q * GAMMA @ GAMMA.T
    for y in readings:
        if (seen := np.isfinite(y)).any():
            peer.update(
                y[seen],
                lambda x, s=seen: slopes(mixed, x)[s],
                lambda x, s=seen: mixed(x)[s],
                np.diag(NOISES[seen]),
            )
        yield peer.x.copy(), peer.P.copy()
        peer.predict()


def mixed_readings(ticks=120):
    random = np.random.default_rng(0)
    readings = np.array([mixed(x) for x in states(random, 1, ticks)[0]])
    readings += random.normal(0, NOISES**0.5, readings.shape)
    readings[1:][random.random(readings[1:].shape) < 0.3] = np.nan
    assert np.nanmin(readings[:, 2]) < 0 < np.nanmax(readings[:, 2])
    return readings


def as_sent(readings):
    return np.where([0, 0, 1, 0], readings % 360, readings)[None]


def test_all_kinds_together_agree_with_filterpy_through_losses_and_a_silence():
    readings = mixed_readings()
    readings[50:90] = np.nan
    run, (x, P) = Run(MIXED).feed(as_sent(readings)), map(np.array, zip(*extended(readings), strict=True))
    published = np.isfinite(run.radii[0])
    assert published[:55].all() and published[91:].all() and not published[85]
    np.testing.assert_allclose(run.each(lambda e: e.x)[0, published], x[published], atol=1e-7)
    np.testing.assert_allclose(run.each(lambda e: e.P)[0, published], P[published], atol=1e-8)


def test_a_function_of_the_state_agrees_with_filterpy():
    sensors = {"all": {"function": mixed, "noise": np.diag(NOISES)}}
    model = {"preset": "constant_velocity", "dimensions": 2, **MODEL}
    fuser = Fuser({"period": PERIOD, "guard": False, "model": model, "sensors": sensors})
    readings = mixed_readings()
    for y, (x, P) in zip(readings, extended(readings), strict=True):
        estimate = (fuser := copy.copy(fuser) if y[0] > 12.5 else fuser).step({"all": y})
        np.testing.assert_allclose(estimate.x, x, atol=1e-6)
        np.testing.assert_allclose(estimate.P, P, atol=1e-7)
    assert estimate.uncertainty == pytest.approx(1.96 * estimate.std)


def test_a_function_with_the_wrong_number_of_values_is_named():
    model = {"process_noise": 1, "initial": {"mean": 1, "covariance": 1}}
    fuser = Fuser({"period": 1, "model": model, "sensors": {"a": {"function": lambda x: [1, 2], "noise": 1}}})
    with pytest.raises(InputError, match="gives 2 value"):
        fuser.step({"a": 1})


@pytest.mark.parametrize("root", [np.sqrt, lambda x: math.sqrt(x[0])], ids=["numpy", "math"])
def test_a_function_that_has_no_value_at_the_estimate_loses_only_its_own_reading(root):
    sensors = {"root": {"function": root, "noise": 1}, "plain": {"noise": 1}}
    fuser = Fuser(
        {
            "period": 1,
            "model": {"process_noise": 1, "initial": {"mean": -4, "covariance": 1}},
            "sensors": sensors,
        }
    )
    assert fuser.step({"root": 2, "plain": -2}).value == pytest.approx(-3)


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "learned"])
def test_late_readings_end_in_the_estimate_of_timely_ones(stated):
    random = np.random.default_rng(1)
    group = MIXED if stated else anchored(HALL[:5])
    truth = states(random, 3, 60)[..., :2]
    readings = (
        as_sent(mixed_readings(60))
        if stated
        else distances(truth, HALL[:5]) + random.normal(0, 0.05, (3, 60, 5))
    )
    delays = random.integers(0, 4, readings.shape) * (np.arange(60) < 55)[:, None]
    timely, late = Run(group, len(readings)).feed(readings), Run(group, len(readings)).feed(readings, delays)
    for figure in (lambda e: e.x, lambda e: e.P, lambda e: e.uncertainty):
        np.testing.assert_allclose(late.each(figure)[:, -1], timely.each(figure)[:, -1], atol=1e-9)
    assert not np.allclose(late.each(lambda e: e.x)[:, 30], timely.each(lambda e: e.x)[:, 30], atol=1e-4)


@pytest.mark.parametrize("guard", [False, True])
def test_with_loss_and_delay_the_error_is_honest_and_near_the_cramer_rao_bound(guard):
    random, runs, ticks, places = (
        np.random.default_rng(2),
        100,
        50,
        np.array([[-5, -8], [28, -5], [25, 20], [-8, 18.0]]),
    )
    truth, deviations = states(random, runs, ticks), np.array([0.1, 0.1, 0.2, 0.5])
    group = anchored(places[:3], model=MODEL | {"initial": MODEL["initial"] | {"time": 1.8e9}}, guard=guard)
    group["sensors"]["a3"] = {"bearing_from": places[3].tolist()}
    for sensor, deviation in zip(group["sensors"].values(), deviations, strict=True):
        sensor["noise"] = deviation**2

    def exact(track):
        return np.concatenate([distances(track, places[:3]), bearings(track, places[3:])], axis=-1)

    readings = exact(truth[..., :2]) + random.normal(0, deviations, (runs, ticks, 4))
    readings[random.random(readings.shape) < 0.2] = np.nan
    delays = random.choice(4, readings.shape, p=[0.6, 0.2, 0.1, 0.1])
    run = Run(group, runs).feed(readings, delays)
    errors = (run.each(lambda e: e.x) - truth)[:, 10:]
    nees = (
        np.vecdot(errors, np.linalg.solve(run.each(lambda e: e.P)[:, 10:], errors[..., None])[..., 0]).mean()
        / 4
    )
    assert 0.9 < nees < 1.1

    # The bound for each run's own arrivals, with the information averaged over the true tracks.
    H = (
        np.stack(
            [exact(truth[..., :2] + step) - exact(truth[..., :2] - step) for step in 1e-5 * np.eye(2)], -1
        )
        / 2e-5
    )
    information = np.einsum("rtsi,rtsj->tsij", H, H) / runs / deviations[:, None, None] ** 2
    bounds = []
    for now in range(10, ticks):
        P = np.broadcast_to(PRIOR, (runs, 4, 4))
        for tick in range(now + 1):
            arrived = np.isfinite(readings[:, tick]) & (tick + delays[:, tick] <= now)
            J = np.linalg.inv(F @ P @ F.T + Q * GAMMA @ GAMMA.T if tick else P)
            J[:, :2, :2] += np.einsum("rs,sij->rij", arrived, information[tick])
            P = np.linalg.inv(J)
        bounds.append(P[:, 0, 0] + P[:, 1, 1])
    ratio = rms(np.linalg.norm(errors[..., :2], axis=-1)) / np.sqrt(np.mean(bounds))
    print(f"normalised squared error {nees:.3f}, error over the bound {ratio:.3f}")
    assert 0.9 < ratio < 1.1
    assert 0.93 < np.mean(run.errors(truth[..., :2])[:, 10:] <= run.radii[:, 10:]) < 0.98


@pytest.mark.parametrize("lag", [-3, 4])
def test_a_lag_predicts_and_smooths_with_an_honest_covariance(lag):
    random = np.random.default_rng(3)
    truth = states(random, 100, 40)
    readings = distances(truth[..., :2], HALL[:4]) + random.normal(0, 0.1, (100, 40, 4))
    variances = []
    for own in (0, lag):
        run = Run(anchored(HALL[:4], every_sensor={"noise": 0.01}, model=MODEL, lag=own), 100).feed(readings)
        variances.append(run.each(lambda e: e.P[0, 0] + e.P[1, 1])[:, 10:35].mean())
        assert rms(run.errors(truth[..., :2])[:, 10:35]) ** 2 == pytest.approx(variances[-1], rel=0.15)
    assert variances[1] < 0.6 * variances[0] if lag > 0 else variances[1] > 1.5 * variances[0]


def test_a_control_input_moves_the_target():
    drive = {"matrix": GAMMA.tolist(), "topic": "u"}
    fuser = Fuser(
        anchored(HALL[:4], every_sensor={"noise": 1e6}, model={**MODEL, "input": drive}, guard=False)
    )
    for _ in range(11):
        estimate = fuser.step({"a0": 11.7}, control=[0, 2])
    np.testing.assert_allclose(estimate.x, [10.3, 7, 0.3, 2], atol=1e-4)
