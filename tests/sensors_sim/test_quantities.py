import numpy as np
import pytest

from fusiond.config.group import Group
from sensors_sim import Simulation


def simulation(ticks, sensors, seed=0, **keys):
    return Simulation(
        {"g": Group.model_validate({"period": 1, "sensors": sensors, **keys})}, seed, 0.0, ticks
    )


def record(steps):
    """The true value, and the stamps and values that the sensor `a` sent."""
    steps = list(steps)
    sent = [payload for step in steps for _, topic, payload in step.packets if topic.endswith("/a")]
    return np.array([s.truth[0][2][0] for s in steps]), *np.array([(p["t"], p["y"]) for p in sent]).T


def test_readings_are_sent_in_the_sensors_own_unit_and_valid_range():
    sensors = {"a": {"unit": "°F", "noise": 0.81, "range": [150, 250]}}
    x, _, y = record(simulation(2000, sensors, output={"unit": "°C"}))
    assert (np.mean(y - 1.8 * x), np.std(y - 1.8 * x)) == pytest.approx((32, 0.9), abs=0.06)
    assert 150 < y.min() < y.max() < 250


def test_an_angle_wraps():
    x, _, y = record(simulation(500, {"a": {}}, model={"preset": "angle", "turn": 24, "process_noise": 4}))
    assert all(0 <= each.min() < 1 and 23 < each.max() < 24 for each in (x, y))
    assert np.abs((y - x + 12) % 24 - 12).max() < 1


def test_a_counter_only_rises_and_its_sensor_can_be_reset():
    counter = simulation(200, {"a": {}}, model="counter")
    before = [counter.step() for _ in range(100)]
    counter.set_fault("g", "a", "reset")
    x, _, y = record([*before, *counter])
    assert x[0] == 1000 and (np.diff(x) > 0).all()
    assert y == pytest.approx(np.r_[x[:100], x[100:] - x[100]], abs=1.5)


@pytest.mark.parametrize("preset", ["level", "trend"])
def test_the_truth_keeps_to_the_groups_range(preset):
    x, *_ = record(simulation(1000, {"a": {}}, model={"preset": preset, "process_noise": 9}, range=[70, 100]))
    assert (x.min(), x.max()) == (70, 100)
    assert np.mean((x > 70) & (x < 100)) > 0.5


def test_a_holding_sensor_sends_changes_and_heartbeats_only():
    _, t, y = record(simulation(2000, {"a": {"hold": True}}, timeout=100))
    assert ((np.abs(np.diff(y)) >= 0.8) | (np.diff(t) == 50)).all()
    assert np.diff(t).max() == 50 and np.diff(t).min() < 25


def test_the_error_of_calibration_keeps_within_the_tolerance():
    sensors = {"a": {"noise": 1e-12, "tolerance": "2%"}}
    shares = [
        (y / x - 1)[0]
        for seed in range(20)
        for x, _, y in [record(simulation(1, sensors, seed, range=[50, 99]))]
    ]
    assert 0.01 < np.abs(shares).max() <= 0.02


def test_a_bridge_is_offline_while_all_its_sensors_are_silent():
    site, said = simulation(9, {name: {"availability": "bridge"} for name in "ab"}), []
    for sensor, fault in (("a", None), ("a", "silent"), ("b", "silent"), ("b", "silent"), ("a", None)):
        site.set_fault("g", sensor, fault)
        said.append([payload["state"] for _, topic, payload in site.step().packets if topic == "bridge"])
    assert said == [["online"], [], ["offline"], [], ["online"]]
