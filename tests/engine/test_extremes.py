"""Nothing that a sensor sends, or fails to send, may poison the state."""

import random

import numpy as np
import pytest

from fusiond.config.group import Group
from tests.cases import case
from tests.engine.rig import Rig, level

VALUES = [0.0, 1.0, -1.0, 1e-300, 1e-30, 21.4, 9e29, -9e29, 1e15, 1e308]
GROUPS = {
    "nothing stated": {"period": 1, "sensors": dict.fromkeys("abc")},
    "trend": {
        "period": 1,
        "model": "trend",
        "fusion": "matrix",
        "sensors": {"a": {}, "b": {"scale": "learn"}, "c": {}},
    },
    "plain": case("ups", period=1),
    "learned fading": case("fading", period=1, guard=True, every_sensor={"fading": "learn"}),
    "unstable": case("fading", period=1, model={"transition": [[3, 1], [0, 1]], "initial": None}),
}


@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.parametrize("seed", range(2))
def test_wild_values_publish_nothing_but_finite_numbers_and_are_recovered_from(name, seed):
    rig, draw = Rig(Group.model_validate(GROUPS[name])), random.Random(seed)
    for tick in range(1100):
        for sensor in "abc":
            wild = 100 * seed <= tick < 300 and draw.random() < 0.5
            rig.send(sensor, draw.choice(VALUES) if wild else draw.gauss(0, 1), tick)
    assert all(np.isfinite([*e.x, *e.P.ravel(), e.std, e.spread or 0]).all() for e in rig.estimates)
    assert len(rig.estimates) > 1000
    if name != "unstable":  # its readings do not follow its model
        assert abs(rig.last.value) < 10
        assert rig.last.std < 10


@pytest.mark.parametrize("seed", range(4))
def test_junk_that_got_into_the_offsets_is_unlearned(seed):
    rig, draw = Rig(Group.model_validate(GROUPS["nothing stated"])), random.Random(seed + 5)
    for tick in range(1200):
        for sensor in "abc":
            if tick >= 400 or draw.random() < 0.5:
                junk = tick < 400 and draw.random() < 0.15
                rig.send(
                    sensor, draw.choice([2.0**63, -1e20, 1e15, 0, -1]) if junk else draw.gauss(20, 1), tick
                )
    assert rig.last.value == pytest.approx(20, abs=3)
    assert rig.last.std < 3


def test_a_sensor_that_stays_silent_on_an_explosive_plant_overflows_nothing():
    model = {"transition": 1.5, "process_noise": 1}
    both, alone = (Rig(level(sensors, fusion="matrix", model=model)) for sensors in ("ab", "a"))
    for rig in (both, alone):
        rig.stream(range(3000), "a")
    assert both.told("reset") == []
    assert (both.last.value, both.last.std) == pytest.approx((alone.last.value, alone.last.std), rel=1e-3)
    both.stream(range(3000, 3030))
    assert both.last.std < 0.9 * alone.last.std


def test_a_group_that_overflows_while_asleep_starts_again():
    rig = Rig(level("a", model={"transition": 1.5, "process_noise": 1})).stream(range(5), "a")
    rig.stream(range(10**6, 10**6 + 5), "a")
    assert len(rig.told("reset")) == 1
    assert rig.last.std < 1
