"""Sensors that are added, removed, renamed, replaced or disabled between two runs."""

import msgpack
import numpy as np
import pytest

from fusiond.engine.centre import Centre
from tests.engine.tables import LEARNED, STATED, fuse, group, walk

OFFSETS = {"a": 0, "b": 2, "c": -2, "d": 5}
KINDS = {
    "by consensus": ({}, {"model": {}}),
    "behind a consensus": ({}, {"model": {}, "fusion": "matrix"}),
    "with a model": (LEARNED, {"model": {}, "fusion": "matrix"}),
}


class Site:
    """One walk, fused for a while under each of several configurations."""

    def __init__(self, kind):
        self.sensor, self.keys = KINDS[kind]
        self.level, readings = walk(4, 900, runs=1)
        self.readings = dict(
            zip(OFFSETS, self.level.T + 0.2 * (readings - self.level[..., None]).T[:, 0], strict=True)
        )
        self.tick, self.snapshot = 0, None

    def run(self, ticks, sensors, heard=None, **keys):
        """`sensors` has each one's keys; its `topic` names the device. Returns the errors, and the run."""
        span = slice(self.tick, self.tick + ticks)
        devices = [own.get("topic", name) for name, own in sensors.items()]
        columns = [
            self.readings[d][span] + OFFSETS[d] + (0 if d in (heard or d) else np.nan) for d in devices
        ]
        configured = {name: self.sensor | {"topic": name} | own for name, own in sensors.items()}
        fused = fuse(
            np.array(columns).T[:, None],
            configured,
            start=self.tick,
            snapshot=self.snapshot,
            **self.keys | keys,
        )
        self.tick, self.snapshot = span.stop, msgpack.unpackb(msgpack.packb(fused.centre.snapshot()))
        return (fused.value - self.level[span])[:, 0], fused


def named(names):
    return {name: {} for name in names}


@pytest.mark.parametrize("kind", KINDS)
def test_the_level_survives_a_sensor_being_added_and_another_removed(kind):
    site = Site(kind)
    site.run(300, named("abc"))
    for sensors in ("abcd", "abd"):
        errors, fused = site.run(150, named(sensors))
        assert np.abs(errors).max() < 0.55
        assert (fused.status[:, 0, :2] == "ok").all()
        errors, _ = site.run(60, named(sensors), heard="b")
        assert abs(errors.mean()) < 0.15
    assert fused.centre.learned("0")["sensors", "d", "offset"] == pytest.approx([5], abs=0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_renamed_sensor_is_known_by_its_source(kind):
    site = Site(kind)
    site.run(200, named("abc"))
    errors, fused = site.run(30, {"c": {}, "attic": {"topic": "b"}, "a": {}}, heard="b")
    assert abs(errors.mean()) < 0.2
    assert (fused.status[:, 0, 1] == "ok").all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_disabled_sensor_is_ignored_and_comes_back_with_what_was_learned(kind):
    site = Site(kind)
    site.run(200, named("abc"))
    errors, fused = site.run(100, named("ac") | {"b": {"enabled": False}})
    assert (fused.status[:, 0] == ["ok", "ok", "silent"]).all()
    assert np.abs(errors).max() < 0.55
    errors, _ = site.run(30, named("abc"), heard="b")
    assert abs(errors.mean()) < 0.2


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_installation_forgets_that_sensor_alone(kind):
    site = Site(kind)
    site.run(200, named("abc"))
    errors, fused = site.run(150, named("ac") | {"b": {"topic": "d", "installed": "2027-01-05"}})
    assert list(fused.status[5, 0]) == ["ok", "ok", "learning"]
    assert not fused.accused.any()
    assert np.abs(errors).max() < 0.55


@pytest.mark.parametrize("guards", [(True, False), (False, True)])
def test_the_calibration_survives_the_guard_being_switched(guards):
    site = Site("by consensus")
    site.run(200, named("abc"), guard=guards[0])
    errors, _ = site.run(30, named("abc"), heard="b", guard=guards[1])
    assert abs(errors.mean()) < 0.2


@pytest.mark.parametrize("fusion", ["measurement", "matrix"])
def test_a_stated_model_keeps_its_estimate_when_a_sensor_is_added(fusion):
    _, readings = walk(3, 101, runs=1)
    readings[:100, :, 2] = readings[100, :, :2] = np.nan
    keys = {"fusion": fusion, "model": {"process_noise": 1e-4}}
    before = fuse(readings[:100, :, :2], guard=False, **keys)
    after = fuse(readings[100:], start=100, snapshot=before.centre.snapshot(), guard=False, **keys)
    assert after.std[0, 0] == pytest.approx(before.std[-1, 0], rel=0.02)
    assert after.value[0, 0] == pytest.approx(before.value[-1, 0], abs=0.1)


def test_a_change_of_unit_starts_the_group_afresh():
    before = Centre({"g": group([STATED, STATED])})
    after = Centre({"g": group([STATED | {"unit": "°C"}, STATED | {"unit": "°F"}])})
    assert list(after.restore(before.snapshot())) == ["g"]
