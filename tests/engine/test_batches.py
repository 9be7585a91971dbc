"""A group's estimates must not depend on the groups that are stepped with it."""

import itertools

import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.estimation import bank
from fusiond.estimation.form import Batcher
from fusiond.intake.grid import Grid
from fusiond.model.group import GroupModel
from tests.cases import BAD_LINK, known_start
from tests.engine.rig import level
from tests.runs import drive, estimates, simulate


def target(seed, link=None, **keys):
    random = np.random.default_rng(seed)
    model = {
        "transition": [[1, 0.1], [0, random.uniform(0.9, 1)]],
        "process_noise": np.diag(random.uniform(0.1, 1, 2)).tolist(),
        **known_start(2),
    }
    sensors = {
        name: {"observation": [[1, 0]], "noise": random.uniform(0.05, 0.5), "link": link or {}}
        for name in "abc"
    }
    return Group.model_validate({"period": 1, "max_delay": 3, "model": model, "sensors": sensors, **keys})


@pytest.mark.parametrize("fusion", ["matrix", "diagonal", "measurement"])
def test_a_group_among_many_gets_the_estimates_that_it_gets_alone(fusion, monkeypatch):
    # Enough to be inverted together. Those on a sound link settle and use their cached gains.
    groups = {f"g{i}": target(i, BAD_LINK if i % 3 else None, fusion=fusion) for i in range(120)}
    packets = simulate(groups, 140)
    alone = {
        name: estimates({name: groups[name]}, [p for p in packets if p[1].split("/")[1] == name])
        for name in ("g0", "g1", "g60", "g119")
    }
    assert all(len(own) > 130 for own in alone.values())
    for chunk_bytes in (bank._CHUNK_BYTES, 20_000):
        monkeypatch.setattr(bank, "_CHUNK_BYTES", chunk_bytes)
        together = {(e.group, e.t): e for e in estimates(groups, packets)}
        for estimate in itertools.chain(*alone.values()):
            among = together[estimate.group, estimate.t]
            np.testing.assert_allclose(among.x, estimate.x, atol=1e-7)
            np.testing.assert_allclose(among.P, estimate.P, atol=1e-9)
            assert among.sensors == estimate.sensors


def test_a_report_has_each_groups_own_count_and_newest_estimate_as_others_come_and_go():
    groups = {f"g{i}": target(i, {"every": 1 + i}, timeout=2) for i in range(5)}
    centre, published = Centre(groups), {name: [] for name in groups}
    for block in drive(centre, simulate(groups, 60)):
        for estimate in block.each():
            published[estimate.group].append(estimate.value)
    reports = [centre.report(name, block.t) for name in groups]
    assert [report.estimates for report in reports] == [len(own) for own in published.values()]
    assert len({report.estimates for report in reports}) > 2
    assert all(r.value == own[-1] for r, own in zip(reports, published.values(), strict=True) if r.available)


def test_retuning_one_group_leaves_those_that_shared_its_matrices_alone():
    usual, other = (GroupModel(level(model={"process_noise": q})).forms().main for q in (0.1, 7))
    batcher = Batcher(usual)
    for _ in range(3):
        batcher.add(usual)
    batch = batcher.result().put(1, other)
    for row, form in enumerate([usual, other, usual]):
        np.testing.assert_array_equal(batch.one(row).noise, form.noise)
        np.testing.assert_array_equal(batch.take(np.array([row])).noise[0], form.noise)
    assert not np.array_equal(usual.noise, other.noise)


def test_a_report_needs_no_equations_made_again(monkeypatch):
    groups = {f"g{i}": target(i, fusion="measurement") for i in range(40)}
    centre, packets = Centre(groups), simulate(groups, 5)
    list(drive(centre, packets))
    monkeypatch.delattr("fusiond.model.group._equations")
    for name, group in groups.items():
        precision = np.array([1 / sensor.noise[0][0] for sensor in group.sensors.values()])
        weights = [sensor.weight for sensor in centre.report(name, packets[-1][0]).sensors.values()]
        np.testing.assert_allclose(weights, precision / precision.sum())


@pytest.mark.parametrize("period", [1e-6, 1e-3, 0.1, 1 / 3, 30, 86_400])
def test_every_instant_within_the_grids_bounds_belongs_to_its_tick(period):
    grid = Grid(period, 4, 1, [], {})
    for now in np.random.default_rng(0).uniform(-4e9, 4e9, 500).tolist():
        grid.move(now)
        assert grid.tick == grid.nearest(now)
        if grid.start < grid.end:
            assert grid.nearest(grid.start) == grid.tick == grid.nearest(grid.end)
