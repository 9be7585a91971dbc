"""Simulated anchors and receivers."""

import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.errors import ConfigError
from fusiond.model.resolve import resolve
from fusiond.model.tracking import layout
from fusiond.position import earth, geometry
from sensors_sim import Simulation

CORNERS = {"a": [0, 0], "b": [20, 0], "c": [20, 10], "d": [0, 10]}


def simulated(sensors, ticks, period=0.1, faults=(), home=(48.1, 11.5), **keys):
    """The true states, and each sensor's payloads."""
    group = Group.model_validate({"period": period, "sensors": sensors, **keys})
    simulation = Simulation({"g": group}, 0, 0.0, ticks, home)
    for fault in faults:
        simulation.set_fault("g", *fault)
    steps = list(simulation)
    sent = {
        name: [p for s in steps for _, topic, p in s.packets if topic.endswith(f"/{name}")]
        for name in sensors
    }
    return np.array([x for step in steps for _, _, x in step.truth]), sent


def values(payloads):
    return np.array([payload["y"] for payload in payloads])


def anchors(kind, **keys):
    return {name: {kind: place, **keys} for name, place in CORNERS.items()}


@pytest.mark.parametrize("model", [{"height": 1.2}, {"dimensions": 3}], ids=["plane", "space"])
def test_its_equations_and_the_trackers_agree(model):
    exact = {"noise": 0, "offset": 0}
    sensors = {
        "range": {"distance_from": [0, 0, 3], **exact},
        "signal": {"signal_at": [20, 10, 0.5], **exact},
        "bearing": {"bearing_from": [9, 4], **exact},
    }
    model = {**model, "path_loss": 3}
    x, sent = simulated(sensors, 600, 1, model=model)
    placed = layout(resolve(Group.model_validate({"period": 1, "model": model, "sensors": sensors})))
    expected = geometry.look(placed, x[:, : placed.places.shape[1]], 3.0).expected
    read = np.column_stack([values(sent[name]) for name in sensors])
    np.testing.assert_allclose(geometry.wrap(placed.kinds, read - expected), 0, atol=1e-9)
    assert 0 <= read[:, 2].min() < 10 and 350 < read[:, 2].max() < 360


def test_a_bearing_is_clockwise_from_y_and_each_anchor_sends_its_own_unit():
    still = {"process_noise": np.zeros((2, 2)).tolist(), "path_loss": 2}
    still["initial"] = {"mean": [10, 0, 0, 0], "covariance": np.zeros((4, 4)).tolist()}
    sensors = {
        "west": {"bearing_from": [0, 0], "noise": 0, "unit": "rad"},
        "tape": {"distance_from": [7, 4], "noise": 0, "unit": "cm", "offset": 20},
        "radio": {"signal_at": [0, 0], "noise": 0, "offset": -50},
    }
    _, sent = simulated(sensors, 1, model=still)
    assert [payloads[0]["y"] for payloads in sent.values()] == pytest.approx([np.pi / 2, 520, -70])


def test_with_nothing_stated_the_target_turns_and_stops_among_anchors_that_have_offsets():
    x, sent = simulated(anchors("distance_from"), 3000)
    assert (x[:, :2] > 0).all() and (x[:, :2] < [20, 10]).all() and (np.ptp(x[:, :2], axis=0) > [10, 5]).all()
    speeds = np.hypot(*x[:, 2:].T)
    assert 0.02 < np.mean(speeds == 0) < 0.5 and 0.5 < speeds.max() < 1.5
    np.testing.assert_allclose(np.diff(x[:, :2], axis=0), 0.05 * (x[1:, 2:] + x[:-1, 2:]), atol=1e-9)
    errors = np.array([values(sent[name]) - np.hypot(*(x[:, :2] - at).T) for name, at in CORNERS.items()])
    assert errors.mean(axis=1) == pytest.approx([0.15, -0.09, 0.24, -0.18], abs=0.01)
    assert errors.std(axis=1) == pytest.approx([0.05, 0.075, 0.1, 0.125], rel=0.1)


def test_with_everything_stated_it_draws_from_the_equations():
    model = {"process_noise": [[4, 0], [0, 1]]}
    x, sent = simulated(anchors("distance_from", noise=0.04), 3000, model=model)
    assert np.diff(x[:, 2:], axis=0).std(axis=0) == pytest.approx([0.2, 0.1], rel=0.05)
    errors = values(sent["a"]) - np.hypot(*x[:, :2].T)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.2), abs=0.012)


@pytest.mark.parametrize(
    ("kind", "added"), [("distance_from", 1.5), ("signal_at", -15), ("bearing_from", 20)]
)
def test_a_blocked_path_spoils_one_anchor(kind, added):
    (_, clear), (_, blocked) = (simulated(anchors(kind), 200, faults=f) for f in ([], [("a", "blocked")]))
    assert np.mean(values(blocked["a"]) - values(clear["a"])) == pytest.approx(added, rel=0.05)
    assert blocked["b"] == clear["b"]


def test_a_link_is_blocked_in_spells_for_its_share_of_the_time():
    runs = [simulated(anchors("distance_from", link={"blocked": share}), 4000, 1)[1] for share in (0, 0.2)]
    blocked = values(runs[1]["a"]) > values(runs[0]["a"])
    assert blocked.mean() == pytest.approx(0.2, abs=0.06)
    assert blocked.sum() / np.sum(blocked[1:] & ~blocked[:-1]) == pytest.approx(10, rel=0.3)


def test_only_a_path_can_be_blocked():
    with pytest.raises(ConfigError, match="only with an anchor"):
        simulated({"a": {"link": {"blocked": 0.1}}}, 1)
    with pytest.raises(ValueError, match="only an anchor"):
        simulated({"a": {}}, 1, faults=[("a", "blocked")])


@pytest.mark.parametrize("home", [(48.1, 11.5), (89.999, 0), (-17, 179.9999)])
def test_receivers_err_slowly_and_alike_by_as_much_as_they_state(home):
    sensors = {name: {"accuracy": "acc"} for name in "ab"}
    x, sent = simulated(sensors, 3000, 5, home=home, model="location")
    frame, errors = earth.frame_at(np.array(home)), []
    for payloads in sent.values():
        assert (np.abs(values(payloads)) <= [90, 180]).all()
        metres = earth.to_plane(frame, earth.pointing(values(payloads))) - x[:, :2]
        errors.append(metres / [[payload["acc"]] for payload in payloads])
    a, b = errors
    assert a.std() == pytest.approx(1, abs=0.1)
    assert np.mean(a * b) == pytest.approx(0.6, abs=0.12)
    assert np.mean(a[1:] * a[:-1]) == pytest.approx(0.78, abs=0.15)
