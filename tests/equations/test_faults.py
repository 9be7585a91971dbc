"""A wrong model, a silent input, a leak and a bad sensor are each called what they are."""

import numpy as np
import pytest

from tests.equations.plants import about, cart, cart_group, run

FORMS = pytest.mark.parametrize("form", ["matrices", "linear", "cubature"])
TICKS = np.arange(400)


def pushes(size):
    return np.random.default_rng(5).normal(0, size, len(TICKS))


@pytest.mark.parametrize("form", ["matrices", "cubature"])
@pytest.mark.parametrize(
    "push", [pushes(1.6), pushes(0.5) + 4 * (TICKS % 120 > 90)], ids=["lively", "manoeuvres"]
)
def test_a_wrong_model_is_reported_and_followed_and_no_sensor_is_blamed(form, push):
    p, v, readings = cart(push)
    found, unguarded = (run({**cart_group(form), "guard": guard}, readings) for guard in (True, False))
    assert not found.blamed
    assert min(found.covered("p", p), found.covered("v", v)) > 0.88
    assert found.rmse("v", v) < unguarded.rmse("v", v)
    assert found.report.model_fault and "v moves more than it allows" in found.report.warnings[0]
    assert len(told := found.told("mismatch")) == 1
    assert ("Raise `process_noise`" if form == "matrices" else "Raise its `drift`") in told[0]


def test_a_wrong_model_is_reported_beside_like_sensors_that_learn_their_noise():
    group = cart_group("matrices")
    group["sensors"] |= {"beacon": {"reads": "p"}, "camera": {"reads": "p"}}
    report = run(group, cart(pushes(3))[2]).report
    assert report.model_fault and "v moves more than it allows" in report.warnings[0]


@pytest.mark.parametrize("form", ["matrices", "cubature"])
def test_a_biased_sensor_is_blamed_and_a_right_model_is_not(form):
    p, _, readings = cart(pushes(0.5))
    readings["beacon"][200:] += 3
    found = run(cart_group(form), readings)
    assert found.blamed == {"beacon"} and not found.report.model_fault
    assert found.covered("p", p) > 0.88


@pytest.mark.parametrize("form", ["linear", "cubature"])
def test_the_interval_allows_for_a_biased_wheel_that_only_the_motion_contradicts(form):
    _, v, readings = cart(pushes(0.5))
    readings["wheel"][100:] += 1
    found = run(cart_group(form), readings)
    assert found.report.model_fault and found.covered("v", v, slice(200, None)) > 0.85


def drone(form):
    sensors = {"baro": {"reads": "h", "std": 0.3}}
    if form == "matrices":
        control = {"topic": "a", "matrix": [[0.005], [0.1]]}
        model = {
            "states": ["h", "v"],
            "transition": [[1, 0.1], [0, 1]],
            "noise_input": [[0.005], [0.1]],
            "process_noise": 0.01,
            "input": control,
        }
    else:
        states = {
            "h": {"rate": "v", **({"range": [-1e6, 1e6]} if form == "cubature" else {})},
            "v": {"rate": "a"},
        }
        model = {"inputs": {"a": {"std": 0.1}}, "states": states}
    return {"period": 0.1, "guard": False, "model": model, "sensors": sensors}


@FORMS
def test_a_silent_input_is_named_and_widens_the_interval(form):
    push = 1.5 * np.sin(TICKS / 15)
    h, v, readings = cart(push)
    silent, name = (TICKS >= 250) & (TICKS < 380), "input" if form == "matrices" else "a"
    found = run(drone(form), {"a": np.where(silent, np.nan, push + pushes(0.1)), "baro": readings["beacon"]})
    assert [found.estimates[tick].inputs[name] for tick in (249, 255, 300, 380)] == [
        "ok",
        "late",
        "silent",
        "ok",
    ]
    assert min(found.covered("h", h, silent), found.covered("v", v, silent)) > 0.85
    assert found.report.inputs == {name: "ok"}
    assert "is silent: no usable reading" in found.told("status")[0]


def test_an_input_that_never_spoke_is_named():
    found = run(drone("linear"), {"baro": np.zeros(20)})
    assert found.estimates[-1].inputs == {"a": "silent"}
    assert found.report.warnings[0].startswith("input a has never been heard")


def test_an_input_that_is_sent_on_change_holds():
    found = run(drone("linear"), {"a": [0.0, *[None] * 49], "baro": np.zeros(50)})
    assert {estimate.inputs["a"] for estimate in found.estimates} == {"ok"}


def flows(names, balances, deviations=None):
    sensors = {
        f"m_{name}": {"reads": name, "std": std}
        for name, std in zip(names, deviations or [1] * len(names), strict=True)
    }
    return {
        "model": {"states": {name: {"drift": 0.1} for name in names}, "balances": balances},
        "sensors": sensors,
    }


def test_three_meters_are_reconciled_as_in_the_textbook():
    group = flows(["q1", "q2", "q3"], ["q1 = q2 + q3"], [2 / 1.96, 1 / 1.96, 1 / 1.96])
    values = run(group, {"m_q1": [12], "m_q2": [5], "m_q3": [5]}).estimates[0].values
    assert values["q1"] == pytest.approx((10.6667, 1.1547), abs=5e-5)
    assert values["q2"] == pytest.approx((5.3333, 0.9129), abs=5e-5)
    assert values["q3"] == pytest.approx((5.3333, 0.9129), abs=5e-5)


def test_a_nonlinear_balance_gives_a_quantity_that_has_no_meter():
    states = {name: {"drift": 0.01} for name in ("flow", "rise", "heat")}
    sensors = {"flow": {"std": 0.02}, "rise": {"std": 0.1}}
    first = run(
        {"model": {"states": states, "balances": ["heat = 4.2 * flow * rise"]}, "sensors": sensors},
        {"flow": [2.0], "rise": [10.0]},
    ).estimates[0]
    assert first.values["heat"] == pytest.approx((84, 1.96 * 84 * 0.01 * 2**0.5), rel=0.1)


def metered(levels, seed=0):
    random = np.random.default_rng(seed)
    return {f"m_{name}": level + random.normal(0, 1, 120) for name, level in levels.items()}


@pytest.mark.parametrize("error", [9.0, 4.0])
def test_a_bad_meter_is_named_where_the_balances_can_tell(error):
    levels = {"feed": 100, "hot": 64, "bypass": 36, "heated": 64, "valve": 36, "product": 100}
    readings = metered(levels)
    readings["m_hot"][40:] += error
    found = run(
        flows(
            list(levels),
            ["feed = hot + bypass", "hot = heated", "bypass = valve", "heated + valve = product"],
        ),
        readings,
    )
    assert found.blamed == {"m_hot"} and found.estimates[-1].sensors["m_hot"] == "faulty"
    assert found.covered("hot", 64) > 0.85


@pytest.mark.parametrize(("leak", "since"), [(12, 40), (12, 0), (6, 40)])
def test_a_leak_that_looks_like_a_bad_meter_blames_none(leak, since):
    a = 50 + leak * (np.arange(120) >= since)
    found = run(flows("abc", ["a = b + c"]), metered({"a": a, "b": 20, "c": 30}))
    assert not found.blamed
    assert "cannot tell a leak at `a = b + c` from a fault in m_a or m_b or m_c" in found.report.warnings[-1]
    assert min(found.covered("a", a, slice(70, None)), found.covered("b", 20, slice(70, None))) > 0.9


TRACK = {"reads": ["p", "v"], "value": "x", "covariance": "P"}
MOVING = {"states": {"p": {"rate": "v"}, "v": {"drift": 0.1}}}


def test_a_track_that_is_heard_twice_and_again_and_again_is_no_surer():
    track = [{"x": [3, 0], "P": [[0.04, 0.01], [0.01, 0.09]]}] * 20
    model = {"states": {"p": {"drift": 0.01}, "v": {"drift": 0.01}}}
    last = run(
        {"model": model, "sensors": {"left": TRACK, "right": TRACK}}, {"left": track, "right": track}
    ).estimates[-1]
    assert last.x == pytest.approx([3, 0]) and pytest.approx(np.array(track[0]["P"]), rel=1e-3) == last.P


def test_two_tracks_are_fused_by_covariance_intersection():
    sent = {"left": [{"x": [0, 0], "P": [[1, 0], [0, 4]]}], "right": [{"x": [1, 1], "P": [[4, 0], [0, 1]]}]}
    model = {"states": {"p": {"drift": 1}, "v": {"drift": 1}}}
    first = run({"model": model, "sensors": {"left": TRACK, "right": TRACK}}, sent).estimates[0]
    assert first.x == pytest.approx([0.2, 0.8]) and pytest.approx(1.6 * np.eye(2)) == first.P


def test_a_track_with_no_valid_covariance_is_left_out_and_reported():
    track = [{"x": [0, 0], "P": [[1, 0], [0, 1]]}, {"x": [2, 0], "P": [[1, 5], [5, 1]]}]
    found = run({"model": MOVING, "sensors": {"left": TRACK}}, {"left": track})
    assert found.estimates[1].value == pytest.approx(0)
    assert "holds no valid covariance" in found.told("mismatch")[0]


def test_tracks_that_contradict_each_other_widen_the_interval():
    sent = {
        name: [{"x": [at, 0], "P": [[0.01, 0], [0, 0.01]]}] * 3 for name, at in (("left", 0), ("right", 10))
    }
    found = run({"model": MOVING, "sensors": {"left": TRACK, "right": TRACK}}, sent)
    assert found.covered("p", 0) == found.covered("p", 10) == 1


def test_a_robot_names_a_range_that_has_stuck():
    angle, random = TICKS[:200] / 40, np.random.default_rng(0)
    x, y = 4 * np.sin(angle), 4 - 4 * np.cos(angle)
    states = {
        "x": {"rate": "cos(heading)", "drift": 0.01, "start": about(0, 0.5)},
        "y": {"rate": "sin(heading)", "drift": 0.01, "start": about(0, 0.5)},
        "heading": {"rate": 0.25, "drift": 0.01, "start": about(0, 0.2), "angle": "rad"},
    }
    anchors = {"a": [-20, 0], "b": [0, 25], "c": [20, -10]}
    readings = {
        name: np.hypot(x - at[0], y - at[1]) + random.normal(0, 0.05, 200) for name, at in anchors.items()
    }
    readings["b"][100:] = readings["b"][99]
    sensors = {name: {"distance_from": at, "std": 0.05} for name, at in anchors.items()}
    found = run({"period": 0.1, "model": {"states": states}, "sensors": sensors}, readings)
    assert found.estimates[-1].sensors == {"a": "ok", "b": "stuck", "c": "ok"}
    assert found.covered("y", y) > 0.85
