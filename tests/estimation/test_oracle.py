"""The oracles reach the independently computed steady states, so they can be trusted as judges."""

import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.model.resolve import resolve
from tests.cases import EXPECTED, case, known_start
from tests.offline_oracle import offline_gain
from tests.oracle import Oracle


@pytest.mark.parametrize(
    "row",
    [row for row in EXPECTED if row["lag"] in (-2, 1) and row["case"] != "delay"],
    ids=lambda row: f"{row['case']} {row['lag']}",
)
def test_dense_conditioning_settles_on_the_exact_traces(row):
    states = len(case(row["case"])["model"]["transition"])
    group, now = resolve(Group.model_validate(case(row["case"], model=known_start(states)))), 60
    oracle = Oracle([group] * (now + 3))
    used = {(name, k): oracle.readings[name][k].mean for name in group.sensors for k in range(now + 1)}
    for kind in row["trace"].keys() - {"local"}:
        assert np.trace(oracle.fuse(now - row["lag"], used, kind).P) == pytest.approx(
            row["trace"][kind], 1e-6
        )


def test_the_offline_oracle_settles_on_the_exact_trace():
    (row,) = (row for row in EXPECTED if row["case"] == "delay")
    best = offline_gain(resolve(Group.model_validate(case("delay"))), [0.4, 0.3])
    assert np.trace(best.covariance) == pytest.approx(row["trace"]["local"]["a"], rel=1e-4)
