"""What every estimator must do. A subclass of `Conformance` names the kinds of group that it covers."""

from functools import cache

import numpy as np
import pytest

from fusiond.estimators.interface import Estimator
from fusiond.model.group import GroupModel
from tests.conformance.driving import Driver, fuse
from tests.conformance.kinds import TICKS

EVERYWHERE = {"max_delay": 5, "late": "reorder", "lag": 0, "estimator": "kalman", "*": {"hold": False}}
SETTLED = slice(100, None)


def world(kind, seed=0):
    return kind.simulate(np.random.default_rng(seed))


@cache
def _plain(group, simulate):
    return fuse(group(1), simulate(np.random.default_rng(0)).readings)


def plain(kind):
    return _plain(kind.group, kind.simulate)


def turn(kind):
    return 360 if kind.group(1).get("model") == "angle" else None


def having(group, keys):
    sensors = {name: {**own, **keys.get("*", {})} for name, own in group["sensors"].items()}
    return {**group, **{key: value for key, value in keys.items() if key != "*"}, "sensors": sensors}


def stating(node, key, value):
    if not key:
        return value
    section = {"preset": node} if isinstance(node, str) else dict(node or {})
    return section | {key[0]: stating(section.get(key[0]), key[1:], value)}


def assert_same(found, expected, share, ticks=slice(None)):
    """To within this share of the interval, at every tick."""
    width = expected.uncertainty[ticks]
    assert np.array_equal(np.isnan(found.uncertainty[ticks]), np.isnan(width))
    moved = np.nanmax(np.abs(found.value - expected.value)[ticks] / width)
    widened = np.nanmax(np.abs(found.uncertainty[ticks] / width - 1))
    assert max(moved, widened) <= share, (moved, widened)
    assert found.accused[ticks] == expected.accused[ticks]


class Conformance:
    kinds: dict

    def pytest_generate_tests(self, metafunc):
        """A property is left out only for a kind to which it cannot apply."""
        applies = getattr(metafunc.function, "applies", lambda kind: True)
        chosen = {name: kind for name, kind in self.kinds.items() if applies(kind)}
        metafunc.parametrize("kind", chosen.values(), ids=chosen.keys())

    @staticmethod
    def only(applies):
        def mark(test):
            test.applies = applies
            return test

        return mark

    def test_stating_a_default_changes_nothing(self, kind):
        readings = {name: own[:150] for name, own in world(kind).readings.items()}
        expected = fuse(kind.group(1), readings)
        for keys in (EVERYWHERE, *kind.defaults):
            assert_same(fuse(having(kind.group(1), keys), readings), expected, 1e-9)

    def test_the_order_of_the_sensors_changes_nothing(self, kind):
        group = kind.group(1)
        backwards = {**group, "sensors": dict(reversed(group["sensors"].items()))}
        if group.get("model") == "counter":  # a total starts from the first meter's, as documented
            backwards["sensors"] = {name: {} for name in "acb"}
        assert_same(fuse(backwards, world(kind).readings), plain(kind), 1e-3)

    @only(lambda kind: kind.scales)
    def test_the_unit_changes_nothing(self, kind):
        found = fuse(kind.group(1000), {name: 1000 * own for name, own in world(kind).readings.items()})
        found = found._replace(x=found.x / 1000, uncertainty=found.uncertainty / 1000)
        assert_same(found, plain(kind), 1e-3, slice(3, None))

    @only(lambda kind: kind.shifted)
    def test_the_zero_changes_nothing(self, kind):
        readings = {
            name: own + 273.15 * (name in list(kind.shifted)) for name, own in world(kind).readings.items()
        }
        found = fuse(kind.group(1), readings)
        assert_same(found._replace(x=found.x - 273.15), plain(kind), 1e-3, slice(3, None))

    def test_a_save_and_restore_changes_nothing(self, kind):
        driver, readings = Driver({"g": kind.group(1)}), {"g": world(kind).readings}
        for ticks in (range(5), range(5, 70), range(70, 333), range(333, TICKS)):
            driver.run(readings, ticks).restart()
        assert_same(driver.series("g", TICKS), plain(kind), 1e-3)

    def test_a_reading_that_comes_late_but_in_time_changes_nothing_after_it_has_come(self, kind):
        readings, delay = world(kind).readings, np.zeros(TICKS, int)
        delay[[200, 201, 202, 260, 300, 301]] = 4, 2, 3, 1, 5, 1
        found = fuse(kind.group(1), readings, {next(iter(readings)): delay})
        for ticks in (slice(205, 260), slice(261, 300), slice(305, None)):
            assert_same(found, plain(kind), kind.late_within, ticks)

    def test_the_interval_holds_the_truth_and_is_not_needlessly_wide(self, kind):
        worlds = {str(seed): world(kind, seed) for seed in range(1, 5)}
        driver = Driver(dict.fromkeys(worlds, kind.group(1)))
        driver.run({name: own.readings for name, own in worlds.items()}, range(TICKS))
        found = {name: driver.series(name, TICKS) for name in worlds}
        errors = np.array([found[name].errors(own.truth, turn(kind)) for name, own in worlds.items()])
        widths = np.array([own.uncertainty for own in found.values()])
        assert np.mean(errors[:, 20:] <= widths[:, 20:]) > 0.92
        assert np.mean(errors[:, 20:] > 3 * widths[:, 20:]) < 0.002
        assert np.median(widths) < 15 * np.sqrt(np.mean(errors[:, 20:] ** 2))
        assert not any(names for own in found.values() for names in own.accused)

    @only(lambda kind: kind.alike and kind.guarded)
    @pytest.mark.parametrize("fault", ["drifts", "jumps", "sticks"])
    def test_sensors_that_agree_are_not_overruled_by_the_quietest(self, kind, fault):
        (truth, readings), since = world(kind), np.maximum(np.arange(TICKS) - 250, 0)
        sensors, size = kind.group(1)["sensors"], kind.fault
        bad = next(name for name in kind.alike if not sensors[name].get("reference"))
        if fault == "sticks":
            moved = 4 * size * (1 - np.cos(np.pi * since / 250))
            truth = truth + moved
            readings |= {name: readings[name] + moved for name in kind.alike}
            if "wheel" in readings:
                readings["wheel"] = readings["wheel"] + np.diff(moved, append=moved[-1])
            readings[bad][250:] = readings[bad][249]
        else:
            readings[bad] = readings[bad] + size * (since / 50 if fault == "drifts" else 3 * (since > 0))
        found = fuse(kind.group(1), readings)
        errors, usual = found.errors(truth, turn(kind)), plain(kind).errors(world(kind).truth, turn(kind))
        assert errors[400:].mean() < 3 * usual[SETTLED].mean() + 0.1 * size
        assert np.mean(errors[250:] <= 1.5 * found.uncertainty[250:]) > 0.9
        assert found.accused[-1] == {bad}

    @only(lambda kind: kind.guarded)
    @pytest.mark.parametrize("junk", [65535.0, 0.0])
    @pytest.mark.parametrize("whose", ["one", "all"])
    def test_brief_junk_leaves_no_trace(self, kind, junk, whose):
        readings = world(kind).readings
        for name in list(readings)[1 if whose == "one" else 0 :][: 1 if whose == "one" else None]:
            readings[name][200:205] = junk
        found, expected = fuse(kind.group(1), readings), plain(kind)
        later = slice(260, None)
        assert found.resets == 0
        moved = found.errors(expected.x[:, :2] if world(kind).truth.ndim == 2 else expected.value, turn(kind))
        assert np.max(moved[later] / expected.uncertainty[later]) < 1
        assert np.max(found.uncertainty[later] / expected.uncertainty[later]) < 2
        assert not any(found.accused[later])

    @only(lambda kind: kind.guarded)
    def test_running_on_what_was_learned_gives_what_the_run_would_have_given_next(self, kind):
        (truth, readings), group = world(kind), kind.group(1)
        learned = Driver({"g": group}).run({"g": readings}, range(350)).centre.learned("g")
        for key, value in learned.items():
            group = stating(group, key, value)
        found = Driver({"g": group}).run({"g": readings}, range(350, TICKS)).series("g", TICKS)
        expected, later = plain(kind), slice(380, None)
        moved = found.errors(expected.x[:, :2] if truth.ndim == 2 else expected.value, turn(kind))
        assert np.mean(moved[later] / expected.uncertainty[later]) < 0.25
        assert 0.7 < np.median(found.uncertainty[later] / expected.uncertainty[later]) < 1.6
        assert not any(found.accused)

    def test_a_numerical_failure_of_one_group_touches_no_other(self, kind, monkeypatch):
        readings = dict.fromkeys(("broken", "g"), world(kind).readings)
        driver = Driver(dict.fromkeys(readings, kind.group(1))).run(readings, range(200))
        with monkeypatch.context() as patch:
            fail_after_update(patch, driver, np.linalg.LinAlgError)
            driver.run(readings, [200])
        driver.run(readings, range(201, TICKS))
        assert driver.resets == {"broken": 1, "g": 0}
        assert_same(driver.series("g", TICKS), plain(kind), 1e-6)
        assert np.isfinite(driver.series("broken", TICKS).value[220:]).all()

    def test_a_bug_is_raised_and_costs_nothing_that_was_learned(self, kind, monkeypatch):
        readings = {"broken": world(kind).readings}
        driver = Driver({"broken": kind.group(1)}).run(readings, range(300))
        learned = driver.centre.learned("broken")
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="injected"):
            fail_after_update(patch, driver, ValueError)
            driver.run(readings, [300])
        after = driver.centre.learned("broken")
        assert after.keys() == learned.keys()
        for key in (key for key in learned if key[-1] == "offset"):
            assert after[key] == pytest.approx(learned[key], abs=0.01)
        assert driver.run(readings, range(301, 310)).resets == {"broken": 0}

    def test_groups_come_and_go_without_touching_the_others(self, kind):
        own = world(kind).readings
        readings = {"g": own, "first": world(kind, 1).readings, "second": own}
        driver = Driver(dict.fromkeys(["g", "first"], kind.group(1))).run(readings, range(200))
        driver.centre.remove("first")
        driver.centre.add("second", GroupModel(driver.groups["g"]))
        driver.use(driver.centre)
        driver.run(readings, range(200, TICKS))
        assert_same(driver.series("g", TICKS), plain(kind), 1e-6)
        alone = Driver({"second": kind.group(1)}).run(readings, range(200, TICKS))
        assert_same(driver.series("second", TICKS), alone.series("second", TICKS), 1e-6)


def fail_after_update(patch, driver, error):
    """Have every tick that takes in the group `broken` raise, once its work is done."""
    estimator: Estimator = driver.centre._homes["broken"][0].estimator
    update = estimator.update

    def failing(intake, readings):
        update(intake, readings)
        if any(group.name == "broken" for group in intake.groups):
            raise error("injected")

    patch.setattr(estimator, "update", failing)
