"""Learning the parameters of a stated model, against the same runs with the parameters known."""

import numpy as np
import pytest

from fusiond import Fuser
from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.errors import ConfigError
from fusiond.model.group import GroupModel
from fusiond.tuning.moments import MomentLearner
from sensors_sim import Simulation
from tests.cases import case, known_start
from tests.runs import Recording, copies, drive, run, simulate

ALL_NOISE = {"model": {"process_noise": "learn"}, "every_sensor": {"noise": "learn"}}
FIRST_ROW = {"model": {"transition": [["learn", "learn"], [0.4, -0.8]]}, "every_sensor": {"fading": "learn"}}


def compare(truth, belief, ticks, seeds=4):
    """The second halves of the same runs, with the parameters known and as believed. The errors come in
    pairs, so a few runs tell them apart; and a filter with nothing to learn needs only a short start."""
    recording = Recording(copies(truth, seeds), ticks)
    known = recording.fuse(copies(truth, seeds), since=ticks // 2 - 300)
    return known.since(ticks // 2), recording.fuse(copies(belief, seeds)).since(ticks // 2)


def learned(truth, belief, ticks, seeds=1):
    """Each learned value, as the mean over the runs."""
    centre = Centre(copies(belief, seeds))
    for _ in drive(centre, simulate(copies(truth, seeds), ticks)):
        pass
    runs = [centre.learned(f"run{seed}") for seed in range(seeds)]
    return {key: np.mean([values[key] for values in runs], axis=0) for key in runs[0]}


@pytest.mark.parametrize(("loss", "limit"), [(0.0, 1.03), (0.3, 1.05)])
def test_learned_noise_is_nearly_as_good_as_known_noise(loss, limit):
    truth = case("tracking", every_sensor={"link": {"delay": [1 - loss]}})
    known, learning = compare(truth, case("tracking", guard=True, **ALL_NOISE), 10_000)
    assert learning.mse < limit * known.mse
    assert 0.9 < learning.nees < 1.1


def test_learned_fading_and_transition_are_nearly_as_good_as_known_ones():
    known, learning = compare(case("fading"), case("fading", guard=True, **FIRST_ROW), 40_000)
    assert learning.mse < 1.03 * known.mse
    assert 0.9 < learning.nees < 1.1


def test_the_sensors_fused_estimates_of_the_transition_beat_their_average(monkeypatch):
    monkeypatch.setattr("fusiond.tuning.moments._FIRST_FIT", 2200)  # only the last fit is looked at
    runs, ticks = 24, 4096
    steps = Simulation(copies(case("fading"), runs), 1, ticks=ticks)
    by_topic = [{topic: payload["y"] for _, topic, payload in step.packets} for step in steps]
    model = GroupModel(Group.model_validate(case("fading", **FIRST_ROW)))
    fused, averaged, running = [], [], []
    for index in range(runs):
        readings = np.array(
            [[row[f"fusiond/run{index}/sensor/{name}"] for name in "abc"] for row in by_topic]
        )
        learner = MomentLearner(model.plant, model.unknowns.entries, np.zeros(3, bool))
        for stretch in readings.reshape(-1, 16, 3):
            learner.learn(stretch)
        fused.append(learner.transition_estimates.fused)
        averaged.append(learner.transition_estimates.local.mean(axis=0))
        running.append(learner.values[-2:])
    errors = [np.mean((np.array(found) - [0.6, -0.2]) ** 2) for found in (running, fused, averaged)]
    assert errors == sorted(errors)


@pytest.mark.parametrize("name", ["fading", "ups", "descriptor", "tracking"])
def test_the_guard_costs_next_to_nothing_on_healthy_data(name):
    plain, guarded = compare(case(name), case(name, guard=True), 3000)
    assert guarded.mse < 1.02 * plain.mse


@pytest.mark.parametrize("name", ["fading", "descriptor"])
def test_noise_is_learned_beside_fading_and_in_descriptor_systems(name):
    known, learning = compare(case(name), case(name, **ALL_NOISE), 4000, seeds=3)
    assert learning.mse < 1.05 * known.mse
    assert 0.85 < learning.nees < 1.15


@pytest.mark.parametrize("fusion", ["measurement", "matrix"])
@pytest.mark.parametrize(("period", "dimensions"), [(30, 1), (0.01, 2)])
def test_the_moving_presets_need_no_numbers(period, dimensions, fusion):
    preset, unit = {"preset": "constant_velocity", "dimensions": dimensions}, np.eye(dimensions)
    group = {"period": period, "fusion": fusion, "model": preset, "sensors": dict.fromkeys("abc")}
    truth = group | {
        "model": preset | {"process_noise": (0.01 / period**4 * unit).tolist()},
        "sensors": {
            name: {"noise": (r * unit).tolist(), "offset": 0}
            for name, r in zip("abc", (1, 4, 9), strict=True)
        },
    }
    known, learning = compare(truth, group, 2000, seeds=3)
    assert learning.mse < 1.1 * known.mse
    assert 0.85 < learning.nees < 1.15


def test_learning_follows_a_change_of_fading():
    weaker = {"b": {"fading": {"uniform": [0.1, 0.5]}}}
    fuser = Fuser(case("fading", guard=True, sensors={"b": {"fading": "learn"}}))
    for truth, ticks, mean in ((case("fading"), 4000, 0.64), (case("fading", sensors=weaker), 17_000, 0.3)):
        for step in Simulation(copies(truth, 1), 0, ticks=ticks):
            fuser.step({topic[-1]: payload["y"] for _, topic, payload in step.packets})
        assert fuser.learned["sensors.b.fading"]["mean"] == pytest.approx(mean, abs=0.06)


def test_noise_is_learned_from_sensors_of_unequal_rates():
    truth = case("tracking", sensors={"a": {"link": {"every": 3}}, "b": {"link": {"every": 7}}})
    values = learned(truth, case("tracking", **ALL_NOISE), 12_000)
    found = [values["model", "process_noise"], *(values["sensors", name, "noise"] for name in "abc")]
    np.testing.assert_allclose(np.ravel(found), [0.1, 0.04, 0.06, 0.08], rtol=0.25)


def test_a_control_input_is_not_mistaken_for_noise():
    model = {"input": {"matrix": [[2], [4]]}}
    values = learned(
        case("tracking", model=model), case("tracking", model=model | {"process_noise": "learn"}), 3000
    )
    assert values["model", "process_noise"][0][0] == pytest.approx(0.1, rel=0.2)


def test_the_correlation_within_a_sensor_is_learned():
    noise = [[4, 1.5], [1.5, 1]]
    truth = case("descriptor", sensors={"a": {"noise": noise}})
    values = learned(truth, case("descriptor", sensors={"a": {"noise": "learn"}}), 2000, seeds=6)
    np.testing.assert_allclose(values["sensors", "a", "noise"], noise, atol=0.5)  # three standard errors


def test_an_offset_on_a_stable_plant_is_learned_outright():
    truth = case("fading", sensors={"b": {"offset": 3}})
    values = learned(truth, case("fading", sensors={"b": {"offset": "learn"}}), 3000)
    assert values["sensors", "b", "offset"] == pytest.approx([3], abs=0.2)


def test_the_error_bar_is_wide_enough_while_learning():
    groups = copies(case("tracking", model=known_start(2)), 40)
    early = run(groups, 60, believed=copies(case("tracking", guard=True, **ALL_NOISE), 40))
    deviations = np.sqrt(np.diagonal(early.P, axis1=-2, axis2=-1))
    inside = np.abs(early.error) < 1.96 * deviations
    assert inside.mean() > 0.95
    assert inside[:5].mean() > 0.9


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ({"every_sensor": {"fading": "learn", "noise": "learn"}}, ["sensors.a.noise", "sensors.a.fading"]),
        ({**FIRST_ROW, "model": {"transition": [["learn"] * 2] * 2}, "sensors": {}}, None),
        ({"model": {"process_noise": "learn"}, "every_sensor": {"fading": "learn"}}, ["model.process_noise"]),
        ({"model": {"transition": [[1, 1], [0, "learn"]]}}, ["model.transition", "not stable"]),
    ],
)
def test_unknowns_that_cannot_be_told_apart_are_refused_by_name(changes, names):
    group = case("fading", **changes)
    if names is None:  # one sensor cannot fix a whole transition matrix
        group["sensors"], names = {"a": group["sensors"]["a"]}, ["model.transition"]
    with pytest.raises(ConfigError) as refusal:
        GroupModel(Group.model_validate(group))
    assert all(name in str(refusal.value) for name in names)
