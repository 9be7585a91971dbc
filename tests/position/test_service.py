"""Positions through restarts, changes of sensors and split roles, and what their configuration refuses."""

import zlib
from pathlib import Path

import msgpack
import numpy as np
import pytest

from fusiond import Fuser, InputError
from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from tests.engine.test_split_roles import split
from tests.position.scenes import HALL, Run, anchored, distances, ranges, rms, walks
from tests.position.test_location import moved, receivers


def restarted(run, group, snapshot=None):
    fresh = Run(group)
    reasons = fresh.centre.restore(snapshot or msgpack.unpackb(msgpack.packb(run.centre.snapshot())))
    fresh.tick = run.tick
    return fresh, reasons


def recording(ticks, places=HALL[:6]):
    random = np.random.default_rng(0)
    track = walks(random, 1, ticks, 0.1, rest=1.0)
    return track, ranges(random, track, places, np.array([0.5, 0.1, 0.3, 0.6, 0.2, 0.4]))


@pytest.mark.parametrize("kind", ["anchors", "location"])
def test_a_restart_changes_no_estimate(kind):
    track, readings = recording(150)
    group = anchored(HALL[:6], lag=2)
    readings[:, 60:, 3] += 2
    if kind == "location":
        group, readings = receivers(1), moved((60, 179.9999), 10 * track)[:, :, None]
    run = Run(group).feed(readings[:, :100])
    fresh, reasons = restarted(run, group)
    assert not reasons
    for each in (run, fresh):
        each.feed(readings[:, 100:])
    for figure in (lambda e: e.x, lambda e: e.uncertainty, lambda e: len(e.reasons)):
        np.testing.assert_allclose(fresh.each(figure)[:, 100:], run.each(figure)[:, 100:], atol=1e-9)


def test_anchors_may_come_go_and_move_while_the_others_keep_their_offsets():
    track, readings = recording(700)
    run = Run(anchored(HALL[:5])).feed(readings[:, :600, :5])
    changed = anchored(HALL[:6])
    del changed["sensors"]["a1"]
    changed["sensors"]["a2"] = {"distance_from": [20, 12.01]}
    fresh, reasons = restarted(run, changed)
    fresh.feed(readings[:, 600:601, [0, 2, 3, 4, 5]])
    before, after = run.centre.learned("g0"), fresh.centre.learned("g0")
    assert not reasons
    for name in ("a0", "a3", "a4"):
        assert after["sensors", name, "offset"] == pytest.approx(before["sensors", name, "offset"], abs=0.02)
    statuses = fresh.estimates["g0", 600].sensors
    assert [name for name, status in statuses.items() if status == "learning"] == ["a2", "a5"]
    assert rms(fresh.feed(readings[:, 601:, [0, 2, 3, 4, 5]]).errors(track)[:, 600:]) < 0.1


def test_a_stored_checkpoint_of_format_2_resumes_with_its_calibration():
    track, readings = recording(310)
    snapshot = msgpack.unpackb(zlib.decompress((Path(__file__).parent / "checkpoint-2.zlib").read_bytes()))
    fresh, reasons = restarted(Run(anchored(HALL[:6])), anchored(HALL[:6]), snapshot)
    fresh.tick = 300
    assert not reasons and rms(fresh.feed(readings[:, 300:]).errors(track)) < 0.1
    assert set(fresh.estimates["g0", 300].sensors.values()) <= {"ok", "late"}
    assert fresh.centre.learned("g0")["sensors", "a3", "offset"][0] == pytest.approx(0.6, abs=0.07)


def test_a_damaged_checkpoint_is_set_aside():
    track, readings = recording(40)
    run = Run(group := anchored(HALL[:6])).feed(readings[:, :20])
    for name, data in run.centre.snapshot()["g0"]["track"]["belief"].items():
        for damage in (data[:-8], np.full(len(data) // 8, np.nan).tobytes()):
            snapshot = run.centre.snapshot()
            snapshot["g0"]["track"]["belief"][name] = damage
            fresh, reasons = restarted(run, group, snapshot)
            assert reasons == {"g0": "its checkpoint is damaged"}
    assert fresh.feed(readings[:, 20:]).errors(track)[0, -1] < 0.3


def test_workers_and_a_centre_follow_a_target_over_bad_links():
    sensors = {
        name: {"distance_from": place, "link": {"delay": [0.6, 0.1, 0.1]}}
        for name, place in zip("abc", [[0, 0], [20, 0], [10, 14]], strict=True)
    }
    _, found, truth = split({"g": Group.model_validate({"period": 0.1, "sensors": sensors})}, 200)
    errors = np.array([[np.linalg.norm(e.x[:2] - truth[key][:2]), e.uncertainty] for key, e in found.items()])
    assert len(found) > 195 and rms(errors[20:, 0]) < 0.3 and np.mean(errors[:, 0] < errors[:, 1]) > 0.9


def test_each_kind_of_anchor_is_converted_to_its_own_unit():
    sensors = {"r": {"distance_from": [0, 0], "unit": "cm"}, "b": {"bearing_from": [0, 0], "unit": "rad"}}
    estimate = Fuser({"period": 1, "sensors": sensors}).step({"r": 500, "b": np.arctan2(3, 4)})
    np.testing.assert_allclose(estimate.x[:2], [3, 4], atol=0.01)
    assert estimate.uncertainty < 1.5


def test_a_linear_sensor_settles_which_side_of_two_anchors_the_target_is():
    group = anchored(HALL[:2], every_sensor={"noise": 0.01, "offset": 0})
    group["sensors"]["camera"] = {"noise": [[1, 0], [0, 1]]}
    for y in (5, -5):
        readings = dict(zip(["a0", "a1"], distances(np.array([8, y]), HALL[:2]), strict=True))
        estimate = Fuser(group).step({**readings, "camera": [9, y + 1]})
        np.testing.assert_allclose(estimate.x[:2], [8, y], atol=0.1)
        assert estimate.uncertainty < 1


ANCHOR = {"distance_from": [0, 0]}


@pytest.mark.parametrize(
    ("keys", "sensor", "message"),
    [
        ({"model": {"dimensions": 2}}, {"distance_from": [0, 0, 3]}, "state the target's `model.height`"),
        ({"model": {"dimensions": 3}}, ANCHOR, "give it its z"),
        ({"model": {"dimensions": 3, "height": 1}}, {"signal_at": [0, 0, 3]}, "model.height.*estimated"),
        ({"model": {"height": 1}}, {}, "model.height.*only with anchors"),
        ({"model": {"path_loss": 2}}, ANCHOR, "model.path_loss.*signal_at"),
        ({"model": {"path_loss": -2}}, {"signal_at": [0, 0]}, "free space has 2"),
        ({}, {"distance_from": [1]}, r"must be \[x, y\] or \[x, y, z\]"),
        ({}, {"distance_from": {"x": 1, "y": 2}}, r"must be \[x, y\] or"),
        ({}, {"bearing_from": [0, 0, 1]}, r"must be \[x, y\]"),
        ({}, {**ANCHOR, "signal_at": [0, 0]}, "has both"),
        ({}, {**ANCHOR, "unit": "°C"}, "cannot be converted to m"),
        ({}, {**ANCHOR, "hold": True}, "hold.*cannot go with a position"),
        ({"fusion": "matrix"}, ANCHOR, "no sensor can estimate it alone"),
        ({"model": "angle"}, ANCHOR, "cannot go with a position"),
        ({"model": "location"}, ANCHOR, "distance_from.*latitude, longitude"),
        ({}, {"function": np.sin, "noise": 1}, "model.initial.*required"),
        ({}, {"function": np.sin}, "noise.*required"),
        ({}, {"function": "sin", "noise": 1}, "Python function"),
    ],
)
def test_a_mistake_is_named(keys, sensor, message):
    with pytest.raises(InputError, match=message):
        Fuser({"period": 1, **keys, "sensors": {"a": sensor}})


def test_a_complete_model_learns_nothing_and_an_incomplete_one_learns_offsets_too():
    stated = anchored(HALL[:3], every_sensor={"noise": 0.01}, model={"process_noise": np.eye(2).tolist()})
    readings = recording(5)[1][..., :3]
    assert Run(stated).feed(readings).centre.learned("g0") == {}
    del stated["model"]
    assert ("sensors", "a0", "offset") in Run(stated).feed(readings).centre.learned("g0")
    assert Centre({"g": Group.model_validate(stated)}).learned("g") == {}
