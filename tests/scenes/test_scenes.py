"""The quick scenes, as a user would replay them. The benchmark has them all."""

import numpy as np
import pytest

from tests.scenes import homes, trades
from tests.scenes.score import in_process, score
from tests.scenes.sites import site

SCENES = homes.SCENES | trades.SCENES
QUICK = [
    "three_thermometers",
    "junk_first",
    "heater_two_meters",
    "lone_plug_glitches",
    "gateway_spikes",
    "dead_channel",
    "one_device_twice",
    "north_wind",
    "mixed_units",
    "pump_pressure",
]


@pytest.mark.parametrize("name", QUICK)
def test_a_scene_meets_every_target(name):
    make, limit = SCENES[name]
    found = score(make, [1, 2, 3] if name == "junk_first" else [1])
    assert found.misses(limit) == [], found


@pytest.mark.parametrize("name", ["loose_wire", "tank_echo"])
def test_a_burst_of_junk_among_the_first_readings_is_not_learned_as_normal(name):
    make, limit = SCENES[name]
    found = score(make, [42])
    assert found.misses(limit) == [], found


def test_on_random_sites_the_estimate_is_better_than_the_plain_answer_and_seldom_worse():
    found = [score(site, [seed], in_process, forgiven=10) for seed in range(18)]
    errors = np.array([own.error for own in found])
    assert np.exp(np.log(errors).mean()) < 0.75
    assert (errors > 1.1).sum() <= 3 and errors.max() < 3
    assert np.mean([own.covered for own in found]) > 0.95
