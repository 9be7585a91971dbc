"""The Python API, as a notebook uses it."""

import copy
import inspect
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import fusiond
from fusiond import Fuser, InputError, examples
from tests.cases import case

LEVEL = {"period": 1, "guard": False, "model": {"process_noise": 0.1}}
LEVEL["sensors"] = {name: {"noise": 1, "offset": 0} for name in "ab"}


def test_a_group_from_a_file_has_its_design():
    assert Fuser.from_file(examples.path("fading")).design().trace["matrix"] == pytest.approx(0.39360595)


@pytest.mark.parametrize("name", examples.names())
def test_every_example_can_be_built_from_its_file(name):
    assert Fuser.from_file(examples.path(name)).step({}) is None


def test_each_step_gives_that_ticks_estimate_with_or_without_readings():
    fuser = Fuser(LEVEL)
    first = fuser.step({"a": 1, "b": np.float64(3)})
    assert (first.t, first.value, first.std**2) == pytest.approx((0, 2, 0.5), abs=1e-5)
    for _ in range(30):
        last = fuser.step({"a": None, "b": np.nan})
    assert (last.t, last.std**2) == pytest.approx((30, 3.5), abs=1e-5)


def test_a_late_reading_counts_at_its_own_tick():
    late, punctual = Fuser(LEVEL), Fuser(LEVEL)
    late.feed("a", 1, t=0)
    late.feed("a", 2, t=1)
    late.feed("b", 5, t=0, received=1)
    punctual.step({"a": 1, "b": 5})
    estimates = late.estimates(1.5)
    assert [estimate.t for estimate in estimates] == [0, 1]
    assert estimates[1].value == pytest.approx(punctual.step({"a": 2}).value, abs=1e-5)
    assert late.outcomes["b"]["used"] == 1


@pytest.mark.parametrize(("fusion", "lag"), [("measurement", 0), ("matrix", 0), ("measurement", -2)])
def test_time_varying_matrices_agree_with_filterpy(fusion, lag):
    def A(t):
        return np.array([[0.9, 0.3 * np.sin(t)], [0.1, 0.8 + 0.3 * np.cos(t)]])

    def C(t):
        return np.array([[1.0, np.cos(2 * t)]])

    def Q(t):
        return np.diag([1.0, 2 + np.sin(t)])

    model = {"transition": A, "process_noise": Q, "initial": {"mean": np.ones(2), "covariance": np.eye(2)}}
    sensors = {"a": {"observation": C, "noise": lambda t: 1 + t / 10}}
    fuser = Fuser(
        {"period": 1, "guard": False, "fusion": fusion, "lag": lag, "model": model, "sensors": sensors}
    )
    peer = KalmanFilter(2, 1)
    peer.x = np.ones((2, 1))
    for t, y in enumerate(np.random.default_rng(0).normal(size=30)):
        estimate = fuser.step({"a": y})
        peer.update(y, R=1 + t / 10, H=C(t))
        x, P = peer.x, peer.P
        for later in range(t, t - lag):
            x, P = A(later) @ x, A(later) @ P @ A(later).T + Q(later)
        np.testing.assert_allclose(estimate.x, x.ravel(), atol=1e-9)
        np.testing.assert_allclose(estimate.P, P, atol=1e-9)
        peer.predict(F=A(t), Q=Q(t))


@pytest.mark.parametrize("name", ["delay", "ups"])
def test_a_function_that_does_not_vary_gives_the_constant_models_estimates(name):
    constant = case(name)
    transition = constant["model"]["transition"]
    fusers = Fuser(constant), Fuser(case(name, model={"transition": lambda t: transition}))
    for y in np.random.default_rng(0).normal(size=(20, 2)):
        fixed, varying = (fuser.step({"a": y[: 2 if name == "delay" else 1]}) for fuser in fusers)
        np.testing.assert_allclose(varying.x, fixed.x, atol=1e-8)
        np.testing.assert_allclose(varying.P, fixed.P, atol=1e-8)


def test_what_is_left_out_is_learned():
    fuser = Fuser({"period": 1, "sensors": {"a": {}, "b": {}, "c": {}}})
    readings = np.random.default_rng(0).normal([20, 24, 19], size=(2000, 3))
    for row in readings:
        fuser.step(dict(zip("abc", row, strict=True)))
    offsets = np.ravel([fuser.learned[f"sensors.{name}.offset"] for name in "abc"])
    assert np.diff(offsets) == pytest.approx(np.diff(readings.mean(axis=0)), abs=0.05)
    assert -1.1 < offsets[0] < 0.1  # the level lies between their median and their mean


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: Fuser({**LEVEL, "perod": 1}), "perod"),
        (
            lambda: Fuser({**LEVEL, "sensors": {"a": {"observation": [[1, 2]]}}}),
            "sensors.a.observation has 2 columns",
        ),
        (lambda: Fuser({**LEVEL, "period": lambda t: 1}), "period cannot vary"),
        (lambda: Fuser({**LEVEL, "model": {"transition": lambda t: 1}}), "cannot be learned while"),
        (lambda: Fuser(LEVEL).step({"z": 1}), "no sensor 'z'"),
        (lambda: Fuser(LEVEL).step({"a": [1, 2]}), "takes 1 value"),
        (lambda: Fuser(LEVEL).step({}, control=1), "no `input`"),
        (lambda: Fuser.from_file(examples.path("ups"), "other"), "choose one of its groups"),
    ],
)
def test_a_mistake_is_named(act, words):
    with pytest.raises(InputError, match=words):
        act()


def test_the_api_is_what_it_was_and_every_argument_is_documented():
    assert fusiond.__all__ == ["Design", "Estimate", "Fuser", "InputError", "calibrate", "fuse"]
    methods = [getattr(Fuser, name) for name in vars(Fuser) if not name.startswith("_")]
    for method in (Fuser, fusiond.fuse, fusiond.calibrate, *filter(callable, methods)):
        for argument in set(inspect.signature(method).parameters) - {"self"}:
            assert f"{argument}:" in method.__doc__


def test_the_manuals_examples_run():
    blocks = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/python.md").read_text(), re.S
    )
    names = {}
    exec("\n".join(blocks), names)
    assert names["estimate"].std > 0


@pytest.mark.parametrize("group", [LEVEL, {"period": 1, "sensors": {"a": {}}}], ids=["stated", "learned"])
def test_every_tick_after_the_first_reading_has_an_estimate(group):
    fuser = Fuser(group | {"sensors": {"a": group["sensors"]["a"]}})
    readings = [1, 2, None, None, 2, None, *[None] * 30, 3, 3, None]
    assert [fuser.step({"a": reading}).t for reading in readings] == list(range(len(readings)))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
@pytest.mark.parametrize(
    "group",
    [
        {"period": 1, "sensors": dict.fromkeys("abc")},
        {"period": 1, "model": "trend", "sensors": dict.fromkeys("abc")},
        case("fading", guard=True, every_sensor={"noise": "learn"}),
    ],
    ids=["level", "trend", "stated"],
)
def test_a_copy_or_a_pickle_carries_on_exactly_as_the_original_does(group, duplicate):
    rows = [dict(zip("abc", row, strict=True)) for row in np.random.default_rng(0).normal(size=(110, 3))]
    fuser = Fuser(group)
    for row in rows[:50]:
        fuser.step(row)
    other = duplicate(fuser)
    own, copied = ([(e.t, e.value, e.uncertainty) for e in map(f.step, rows[50:])] for f in (fuser, other))
    assert own == copied


def test_readings_are_converted_to_the_groups_unit_and_a_disabled_sensor_is_ignored():
    sensor = {"noise": 1, "offset": 0}
    sensors = {"a": sensor | {"unit": "°C"}, "b": sensor | {"unit": "°F"}, "c": sensor | {"enabled": False}}
    estimate = Fuser(LEVEL | {"sensors": sensors}).step({"a": 20, "b": 68, "c": 500})
    assert estimate.value == pytest.approx(20)
    assert estimate.sensors["c"] == "silent"
