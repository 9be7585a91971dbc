import asyncio
import itertools
import time

import numpy as np
import orjson
import pytest
import scipy.linalg

from fusiond.config.group import Group
from fusiond.errors import ConfigError, RunError
from sensors_sim import FAULTS, Simulation, node
from tests.cases import case

STATE = {"transition": [[0.5]], "process_noise": 1}


def one(sensor=None, model=STATE, **keys):
    sensor = {"observation": [[1]], "noise": 1, **(sensor or {})}
    return {"g": Group.model_validate({"period": 1, "model": model, "sensors": {"a": sensor}, **keys})}


def record(groups, ticks, seed=0):
    steps = list(Simulation(groups, seed, 0.0, ticks))
    return np.array([x for step in steps for _, _, x in step.truth]), [p for s in steps for p in s.packets]


def values(packets, sensor="a"):
    return np.array([payload["y"] for _, topic, payload in packets if topic.endswith(f"/{sensor}")])


def test_a_seed_fixes_the_data_and_another_group_does_not_change_it():
    groups = one({"link": {"delay": [0.5, 0.3]}})
    _, alone = record(groups, 300, seed=1)
    _, together = record({"other": groups["g"], **groups}, 300, seed=1)
    assert alone == [packet for packet in together if "/g/" in packet[1]]
    assert alone != record(groups, 300, seed=2)[1]


def test_the_state_has_the_variance_of_a_perturbed_plant():
    model = {**STATE, "perturbation": {"matrix": [[1]], "uniform": [-0.2, 0.4]}}
    x, _ = record(one(model=model), 30_000)
    assert x.var() == pytest.approx(1 / (1 - 0.6**2 - 0.6**2 / 12), rel=0.04)


def test_a_stable_plant_with_no_initial_starts_in_its_steady_state():
    group = one(model={"transition": [[0.95]], "process_noise": 1})["g"]
    x, _ = record({f"g{i}": group for i in range(500)}, 1)
    assert x.var() == pytest.approx(1 / (1 - 0.95**2), rel=0.2)


@pytest.mark.parametrize(
    ("fading", "mean", "variance"),
    [
        ({"uniform": [0.2, 0.8]}, 0.5, 0.03),
        ({"values": [0, 1], "probabilities": [0.3, 0.7]}, 0.7, 0.21),
        ({"mean": 0.6, "variance": 0.05}, 0.6, 0.05),
        ({"mean": 1.5, "variance": 0.1}, 1.5, 0.1),
    ],
)
def test_fading_has_the_stated_moments(fading, mean, variance):
    x, packets = record(one({"noise": 1e-20, "fading": fading}), 10_000)
    mu = values(packets) / x[:, 0]
    assert (mu.mean(), mu.var()) == pytest.approx((mean, variance), rel=0.05)


def test_the_multiplicative_gain_has_the_stated_correlation():
    gain = {"observation": [[1]], "correlation": -0.7, "variance": 0.51}
    x, packets = record(one({"noise": 1e-20, "multiplicative": gain}), 20_000)
    r = values(packets) / x[:, 0] - 1
    assert (r.var(), np.mean(r[1:] * r[:-1])) == pytest.approx((1, -0.7), abs=0.06)


def test_coupling_and_calibration_shape_the_reading():
    x, packets = record(one({"noise": 1e-20, "coupling": 3, "scale": 2, "offset": 5}), 300)
    w = x[1:, 0] - 0.5 * x[:-1, 0]
    np.testing.assert_allclose(values(packets)[:-1], 2 * (x[:-1, 0] + 3 * w) + 5, atol=1e-8)


def test_a_descriptor_plant_obeys_every_equation_with_one_noise():
    plain = case("descriptor")
    x, _ = record({"g": Group.model_validate(plain)}, 10_000)
    M, A, gamma = (np.array(plain["model"][key]) for key in ("descriptor", "transition", "noise_input"))
    drive = x[1:] @ M.T - x[:-1] @ A.T
    np.testing.assert_allclose(drive @ scipy.linalg.null_space(gamma.T), 0, atol=1e-9)
    np.testing.assert_allclose(np.cov(np.linalg.pinv(gamma) @ drive.T), np.eye(2), atol=0.05)


def test_equations_that_do_not_determine_the_state_are_refused():
    model = {
        "descriptor": [[1, 0], [0, 0]],
        "transition": [[0.5, 0], [1, 0]],
        "process_noise": [[1, 0], [0, 1]],
    }
    with pytest.raises(ConfigError, match=r"groups\.g\.model\.descriptor.*singular"):
        Simulation(one({"observation": [[1, 0]]}, model))


def test_the_published_input_is_the_one_that_drives_the_plant():
    x, packets = record(one(model={**STATE, "process_noise": 1e-20, "input": {"matrix": [[2]]}}), 300)
    u = np.array([payload["y"] for _, topic, payload in packets if "/sensor/" not in topic])
    assert len(set(u)) > 3
    np.testing.assert_allclose(x[1:, 0], 0.5 * x[:-1, 0] + 2 * u[:-1], atol=1e-8)


@pytest.mark.parametrize("key", ["delay", "age"])
def test_packets_are_as_old_as_the_link_says(key):
    _, packets = record(one({"link": {key: [0.4, 0.2, 0.1]}}), 20_000)
    ages = np.bincount([round(received - payload["t"]) for received, _, payload in packets]) / 20_000
    assert ages == pytest.approx([0.4, 0.2, 0.1], abs=0.012)
    stamps, arrivals = {p["t"] for _, _, p in packets}, {received for received, _, _ in packets}
    assert (len(stamps) == len(packets), len(arrivals) == len(packets)) == (key == "delay", key == "age")


def test_bursts_have_the_stated_length_and_keep_the_share_lost():
    _, packets = record(one({"link": {"delay": [0.7], "burst": 6}}), 40_000)
    gaps = np.diff([payload["t"] for _, _, payload in packets]) - 1
    assert len(packets) / 40_000 == pytest.approx(0.7, abs=0.025)
    assert gaps[gaps > 0].mean() == pytest.approx(6, rel=0.08)


def test_a_slow_sensor_with_duplicates_repeats_some_readings_unchanged():
    _, packets = record(one({"link": {"every": 4, "duplicate": 0.25}}), 8000)
    assert {payload["t"] for _, _, payload in packets} == set(range(0, 8000, 4))
    assert len({tuple(payload.values()) for _, _, payload in packets}) == 2000
    assert len(packets) == pytest.approx(2500, abs=70)


def test_groups_of_different_periods_are_stepped_in_order_of_time():
    steps = list(Simulation({"slow": one(period=2.5)["g"], "quick": one()["g"]}, 0, 0.0, 4))
    assert [(group, t) for step in steps for group, t, _ in step.truth] == [
        ("slow", 0), ("quick", 0), ("quick", 1), ("quick", 2),
        ("slow", 2.5), ("quick", 3), ("slow", 5), ("slow", 7.5),
    ]  # fmt: skip


def test_a_stated_initial_time_is_where_the_plant_starts():
    initial = {"mean": [7], "covariance": [[1e-20]], "time": 500}
    (truth,) = Simulation(one(model={**STATE, "initial": initial})).step().truth
    assert truth == ("g", 500, [pytest.approx(7)])


def test_unknown_parameters_get_stand_ins_that_keep_the_plant_stable():
    model = {"transition": [["learn", "learn"], [0.4, -0.8]], "process_noise": "learn"}
    plain = case("fading", model=model, every_sensor={"fading": "learn", "noise": "learn", "offset": "learn"})
    x, packets = record({"g": Group.model_validate(plain)}, 2000)
    assert x[1000:].std() == pytest.approx(x[:1000].std(), rel=0.3)
    assert values(packets, "b").mean() - values(packets, "c").mean() == pytest.approx(1, abs=0.1)


def test_an_overflowing_plant_is_reported_before_any_number_is_infinite():
    with pytest.raises(RunError, match="group g is unstable"):
        for step in Simulation(one(model={**STATE, "transition": [[50]]}), ticks=1000):
            assert np.isfinite(step.packets[0][2]["y"])


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_spoils_the_readings_until_it_is_mended(kind):
    healthy = values(record(one({"noise": 4}), 1010)[1])
    simulation = Simulation(one({"noise": 4}), 0, 0.0, 1010)
    simulation.set_fault("g", "a", kind)
    broken = values([p for step in itertools.islice(simulation, 1000) for p in step.packets])
    error = (broken - healthy[: len(broken)]) / 2
    assert {
        "stuck": lambda: set(broken) == {healthy[0]},
        "drift": lambda: np.allclose(np.diff(error), 0.02),
        "jump": lambda: np.allclose(error, 15),
        "spikes": lambda: 70 < (abs(error) > 40).sum() == (error != 0).sum() < 130,
        "noisy": lambda: 9 < error.std() < 11,
        "silent": lambda: len(broken) == 0,
    }[kind]()
    simulation.set_fault("g", "a", None)
    assert list(values([p for step in simulation for p in step.packets])) == list(healthy[1000:])


def test_the_node_sends_each_reading_no_earlier_than_its_stamp():
    sent, truths = [], []

    class Client:
        async def publish(self, topic, payload):
            sent.append((time.time(), orjson.loads(payload)["t"]))

    asyncio.run(node.publish(one(period=0.02), Client(), ticks=5, on_truth=lambda *row: truths.append(row)))
    assert [stamp for _, stamp in sent] == [t for _, t, _ in truths]
    assert len(sent) == 5
    assert all(now > stamp - 0.005 for now, stamp in sent)
