"""The mathematics of equations, each part against an independent route."""

import pickle

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.integrate import solve_ivp

from fusiond import Fuser
from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.engine.worker import Worker
from fusiond.estimation.integration import gathered_noise
from fusiond.model.continuous import sampled
from tests.equations.plants import about, run

SPRING = {
    "parameters": {"k": 4},
    "inputs": {"force": {}},
    "states": {
        "x": {"rate": "v", "start": about(1, 2)},
        "v": {"rate": "-k * x - 0.4 * v + force / 2 - 9.81", "drift": 0.5, "start": about(0, 3)},
    },
}
SENSORS = {"a": {"reads": "x + 3", "std": 0.2}, "b": {"reads": ["v", "2 * x - v"], "std": [0.3, 0.4]}}


def steps(fuser, control, ticks=30):
    random = np.random.default_rng(0)
    readings = [
        ({"a": random.normal(), "b": random.normal(size=2)}, control(random.normal())) for _ in range(ticks)
    ]
    return [estimate for each in readings if (estimate := fuser.step(*each))]


def assert_same(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.x == pytest.approx(theirs.x, abs=tolerance)
        assert pytest.approx(theirs.P, abs=tolerance) == ours.P


@pytest.mark.parametrize(
    "keys",
    [{"fusion": f} for f in ("measurement", "matrix", "diagonal", "scalar")]
    + [{"fusion": "matrix", "lag": 2}],
)
def test_linear_equations_agree_with_the_same_model_as_matrices(keys):
    matrices = {
        "continuous": True,
        "transition": [[0, 1], [-4, -0.4]],
        "process_noise": [[0, 0], [0, 0.25]],
        "input": {"matrix": [[0, 0], [0.5, -9.81]]},
        "initial": {"mean": [1, 0], "covariance": [[4, 0], [0, 9]]},
    }
    sensors = {
        "a": {"observation": [[1, 0]], "noise": 0.04, "offset": 3},
        "b": {"observation": [[0, 1], [2, -1]], "noise": [[0.09, 0], [0, 0.16]]},
    }
    shared = {"period": 0.2, "guard": False, **keys}
    ours, theirs = (
        Fuser({**shared, "model": SPRING, "sensors": SENSORS}),
        Fuser({**shared, "model": matrices, "sensors": sensors}),
    )
    assert_same(steps(ours, lambda u: {"force": u}), steps(theirs, lambda u: [u, 1]), 1e-9)
    assert ours.design().trace[keys["fusion"]] == pytest.approx(
        theirs.design().trace[keys["fusion"]], rel=1e-9
    )


@pytest.mark.parametrize("lag", [0, -2])
def test_the_cubature_filter_is_exact_for_linear_equations_with_a_noisy_input(lag):
    model = {**SPRING, "inputs": {"force": {"std": 0.7}}}
    bounded = {**model, "states": {**model["states"], "x": {**model["states"]["x"], "range": [-1e9, 1e9]}}}
    linear, cubature = (
        Fuser({"period": 0.2, "guard": False, "lag": lag, "model": m, "sensors": SENSORS})
        for m in (model, bounded)
    )
    found, expected = steps(cubature, float), steps(linear, float)
    assert_same(found, expected, 1e-9 if lag == 0 else 1e-2)  # a prediction holds the input's error too


def test_the_nonlinear_filter_agrees_with_filterpy():
    """With these parameters, FilterPy's unscented points are the cubature points."""

    def swing(x, dt):
        return solve_ivp(lambda _, s: [s[1], -9.81 * np.sin(s[0])], (0, dt), x, rtol=1e-10, atol=1e-12).y[
            :, -1
        ]

    states = {
        "a": {"rate": "w", "start": about(1, 0.3)},
        "w": {"rate": "-9.81 * sin(a)", "start": about(0, 0.5)},
    }
    sensors = {"camera": {"reads": ["sin(a)", "w * cos(a)"], "std": 0.1}}
    ours = Fuser({"period": 0.1, "guard": False, "model": {"states": states}, "sensors": sensors})
    points = MerweScaledSigmaPoints(2, alpha=1, beta=0, kappa=0)
    theirs = UnscentedKalmanFilter(
        2, 2, 0.1, lambda x: np.array([np.sin(x[0]), x[1] * np.cos(x[0])]), swing, points
    )
    theirs.x, theirs.P, theirs.Q, theirs.R = (
        np.array([1.0, 0]),
        np.diag([0.09, 0.25]),
        np.zeros((2, 2)),
        0.01 * np.eye(2),
    )
    truth, random = np.array([1.2, 0.3]), np.random.default_rng(0)
    for _ in range(20):
        reading = theirs.hx(truth) + random.normal(0, 0.1, 2)
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)
        theirs.update(reading)
        estimate = ours.step({"camera": reading})
        assert estimate.x == pytest.approx(theirs.x, abs=1e-4)
        assert pytest.approx(theirs.P, rel=1e-3, abs=1e-8) == estimate.P
        theirs.predict()
        truth = swing(truth, 0.1)


def test_a_stiff_reaction_is_integrated_as_scipy_does():
    rates = ["-0.04*a + 1e4*b*c", "0.04*a - 1e4*b*c - 3e7*b**2", "3e7*b**2"]
    states = {
        name: {"rate": rate, "start": about(x, 0)}
        for name, rate, x in zip("abc", rates, (1, 0, 0), strict=True)
    }
    found = run(
        {"period": 5, "model": {"states": states}, "sensors": {"s": {"reads": "a", "std": 1e3}}},
        {"s": np.full(8, 0.9)},
    )

    def robertson(_, s):
        return [
            -0.04 * s[0] + 1e4 * s[1] * s[2],
            0.04 * s[0] - 1e4 * s[1] * s[2] - 3e7 * s[1] ** 2,
            3e7 * s[1] ** 2,
        ]

    exact = solve_ivp(robertson, (0, 35), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    assert found.estimates[-1].x == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("speed", [0.01, 1, 1e5])
def test_the_noise_of_a_tick_agrees_with_van_loan(speed):
    A, density = speed * np.array([[-1, 2.0], [-0.5, -3]]), np.array([0.3, 2.0])
    assert gathered_noise(A[None], density[None], 0.7)[0] == pytest.approx(
        sampled(A, np.diag(density), 0.7)[2], rel=1e-7
    )


def test_a_start_is_found_from_readings_that_come_one_at_a_time():
    anchors = {"a": [0, 0], "b": [30, 0], "c": [0, 20]}
    sensors = {name: {"distance_from": at, "std": 0.1} for name, at in anchors.items()}
    readings = {
        name: [np.hypot(22 - x, 13 - y) if tick % 3 == i else None for tick in range(30)]
        for i, (name, (x, y)) in enumerate(anchors.items())
    }
    found = run(
        {"model": {"states": {"x": {"drift": 0.01}, "y": {"drift": 0.01}}}, "sensors": sensors}, readings
    )
    assert found.estimates[0] is None
    assert all(estimate.x == pytest.approx([22, 13], abs=0.1) for estimate in found.estimates[2:])


def test_an_angle_is_followed_through_its_wrap():
    states = {"heading": {"rate": "turn", "angle": "deg", "drift": 0.1}}
    truth = 170 + 7.0 * np.arange(60)
    group = {
        "model": {"inputs": {"turn": {}}, "states": states},
        "sensors": {"compass": {"reads": "heading", "std": 1}},
    }
    found = run(group, {"turn": np.full(60, 7.0), "compass": truth % 360})
    assert found.values("heading")[0] == pytest.approx((truth + 180) % 360 - 180, abs=1e-6)


def test_a_parameter_and_the_noises_are_learned():
    random, truth = np.random.default_rng(0), [20.0]
    heat = np.repeat(random.uniform(0, 3, 25), 20)
    for power in heat[:-1]:
        truth.append((steady := 10 + power / 0.08) + (truth[-1] - steady) * np.exp(-0.08))
    model = {
        "parameters": {"loss": about(0.05, 0.03)},
        "inputs": {"kw": {}},
        "states": {"T": {"rate": "kw - loss * (T - 10)", "drift": 0.01}},
    }
    found = run(
        {"model": model, "sensors": {"room": {}}}, {"kw": heat, "room": truth + random.normal(0, 0.3, 500)}
    )
    learned = found.centre.learned("g")
    assert learned["model", "parameters", "loss"]["mean"] == pytest.approx(0.08, abs=0.001)
    assert learned["sensors", "room", "noise"][0][0] == pytest.approx(0.09, rel=0.5)
    assert found.covered("T", truth) > 0.88


def test_an_expression_with_no_value_costs_only_that_reading_or_that_step():
    states = {"x": {"rate": "log(u) - x", "drift": 0.1, "start": about(0, 1)}}
    sensors = {"a": {"reads": "x", "std": 0.1}, "b": {"reads": "x + sqrt(u)", "std": 0.1}}
    u = np.where(np.arange(40) == 20, -1.0, 1.0)
    found = run(
        {"model": {"inputs": {"u": {}}, "states": states}, "sensors": sensors, "derived": {"d": "sqrt(u)"}},
        {"u": u, "a": 0 * u, "b": u * u},
    )
    assert np.abs(found.values("x")[0]).max() < 1e-6
    assert [("d" in estimate.values) for estimate in found.estimates] == list(u > 0)
    assert not found.told("reset") and not found.blamed
    assert sorted(text[:14] for text in found.told("mismatch")) == [
        "`derived` has ",
        "a reading of b",
        "a step was lef",
    ]


def test_a_tank_may_run_empty():
    states = {"h": {"rate": "-0.1 * sqrt(h)", "range": [0, 5], "drift": 0.005, "start": about(1, 0.2)}}
    truth = np.maximum(1 - 0.05 * np.arange(50), 0) ** 2
    found = run(
        {"model": {"states": states}, "sensors": {"a": {"std": 0.02}}},
        {"a": truth + np.random.default_rng(0).normal(0, 0.02, 50)},
    )
    assert found.rmse("h", truth) < 0.02 and found.values("h")[0].min() >= 0
    assert not found.told("mismatch")


@pytest.mark.parametrize("rate", ["-0.01 * x", "-0.01 * x - 1e-9 * x**3"])
def test_a_gap_is_crossed_as_it_would_be_tick_by_tick(rate):
    states = {"x": {"rate": rate, "drift": 0.1, "start": about(50, 1), "range": [-99, 99]}}
    readings = {"a": [50.0, *[None] * 98, 19.0]}
    slept, stepped = (
        run({"timeout": t, "model": {"states": states}, "sensors": {"a": {"std": 1}}}, readings)
        for t in (3, 1000)
    )
    assert slept.estimates[50] is None
    assert_same(slept.estimates[-1:], stepped.estimates[-1:], 1e-4)


def test_a_pickled_fuser_goes_on_as_the_original_does():
    model = {
        "tables": {"f": [[0, 0], [1, 2], [2, 3]]},
        "states": {"x": {"rate": "-f(x) * 0.1", "drift": 0.1}},
    }
    fuser = Fuser({"period": 1, "model": model, "sensors": {"a": {"reads": "f(x)", "std": 0.1}}})
    fuser.step({"a": 2.5})
    assert pickle.loads(pickle.dumps(fuser)).step({"a": 2.3}).values == fuser.step({"a": 2.3}).values


def test_entries_that_vary_with_time_agree_with_functions_of_the_time():
    def fuser(transition, noise):
        model = {
            "transition": transition,
            "process_noise": np.eye(2) / 10,
            "initial": {"mean": [0, 0], "covariance": np.eye(2)},
        }
        sensors = {
            "a": {"observation": [[1, 0]], "noise": noise},
            "b": {"observation": np.eye(2), "noise": np.eye(2)},
        }
        return Fuser({"period": 0.5, "guard": False, "model": model, "sensors": sensors})

    written = fuser([["0.8 + 0.1 * sin(t)", 0.2], [0, "0.5 * cos(2 * t)"]], "1 + t / 10")
    computed = fuser(lambda t: [[0.8 + 0.1 * np.sin(t), 0.2], [0, 0.5 * np.cos(2 * t)]], lambda t: 1 + t / 10)
    assert_same(steps(written, lambda _: None, 12), steps(computed, lambda _: None, 12), 1e-12)


def test_the_initial_variance_of_a_multiplicative_noise_gives_the_best_linear_estimate():
    """Against the projection of the newest state on all the readings, from their exact moments."""
    a, q, h, p, first, ticks = 0.9, 0.3, 0.8, 0.02, 1.5, 6
    moments, variances = [2.0], [first]
    for _ in range(ticks - 1):
        moments.append(a * a * moments[-1] + q)
        variances.append(h * h * variances[-1] + p)
    earlier, apart = np.minimum.outer(*[range(ticks)] * 2), np.abs(np.subtract.outer(*[range(ticks)] * 2))
    X, r = np.array(moments)[earlier] * a**apart, np.array(variances)[earlier] * h**apart
    weights, y = (
        np.linalg.solve(X + X * r + 0.1 * np.eye(ticks), X[-1]),
        np.random.default_rng(0).normal(size=ticks),
    )

    product = {"observation": 1, "correlation": h, "variance": p, "initial_variance": first}
    model = {"transition": a, "process_noise": q, "initial": {"mean": 0, "covariance": 2}}
    fuser = Fuser(
        {
            "period": 1,
            "guard": False,
            "model": model,
            "sensors": {"s": {"observation": 1, "noise": 0.1, "multiplicative": product}},
        }
    )
    last = [fuser.step({"s": reading}) for reading in y][-1]
    assert (last.value, last.P[0, 0]) == pytest.approx((weights @ y, X[-1, -1] - weights @ X[-1]), rel=1e-9)


def test_workers_and_a_centre_give_for_linear_equations_what_one_process_does():
    keys = {"period": 1, "fusion": "matrix", "guard": False, "model": SPRING, "sensors": SENSORS}
    groups, random = {"g": Group.model_validate(keys)}, np.random.default_rng(0)
    whole, centre = Centre(groups), Centre(groups, remote=True)
    workers = [Worker(groups, sensors=[name], name=name) for name in SENSORS]
    found, expected = [], []
    for now in range(25):
        sent = {"force": random.normal(size=1), "a": random.normal(size=1), "b": random.normal(size=2)}
        for role in (whole, centre, *workers):
            for *_, channel in role.sources():
                channel.offer(sent[channel.name].tolist(), now, now)
        for packet in (packet for worker in workers for packet in worker.advance(now)):
            centre.receive(packet, now)
        for role, estimates in ((centre, found), (whole, expected)):
            estimates += [estimate for block in role.advance(now) for estimate in block.each()]
    assert len(found) == 25
    assert_same(found, expected, 1e-9)
