"""What a configuration says of its quantity, from the simulator to the estimate, in one process and split."""

import numpy as np
import orjson
import pytest

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline
from sensors_sim import Simulation

SHAPES = pytest.mark.parametrize("roles", [["all"], ["worker", "centre"]], ids=["whole", "split"])
GROUPS = {
    "angle": {"model": "angle", "sensors": {"a": {}, "b": {"unit": "rad", "noise": 1e-5}}},
    "counter": {"model": "counter", "sensors": {"a": {"unit": "kWh"}, "b": {"unit": "Wh"}}},
    "units": {"range": [0, 2], "sensors": {"a": {"unit": "°C"}, "b": {"unit": "°F", "tolerance": 0.3}}},
    "hold": {"timeout": 60, "sensors": {"a": {"hold": True}, "b": {"hold": True}}},
}


def fused(group, roles, ticks, faults=(), restart=None):
    """Each estimate with its truth. `faults` gives the sensor `a` a fault from a tick on."""
    config = Config(groups={"g": {"period": 1, **group}})
    simulation, faults, found, truths = Simulation(config.groups, ticks=ticks), dict(faults), [], {}
    processes = [Pipeline(config, Assignment(role), role) for role in roles]
    for tick in range(ticks):
        if tick in faults:
            simulation.set_fault("g", "a", faults[tick])
        if tick == restart:
            snapshots = [process.engine.snapshot() for process in processes]
            processes = [Pipeline(config, Assignment(role), f"{role} again") for role in roles]
            assert not any(p.engine.restore(s) for p, s in zip(processes, snapshots, strict=True))
        step = simulation.step()
        ((_, now, (truths[now],)),) = step.truth
        sent = [(topic, orjson.dumps(payload), False) for _, topic, payload in step.packets]
        for moment in (now, now + 0.51, now + 0.9):
            for process in processes:
                output = process.process(sent, moment)
                sent = [(message.topic, message.payload, False) for message in output.messages]
            found += [estimate for block in output.blocks for estimate in block.each()]
            sent = []
    return [(estimate, truths[estimate.t]) for estimate in found]


@SHAPES
@pytest.mark.parametrize("name", GROUPS)
def test_the_truth_is_followed_within_the_interval_across_a_restart(name, roles):
    faults = {150: "reset"} if name == "counter" else {}
    pairs = fused(GROUPS[name], roles, 300, faults, restart=200)[80:]
    errors = np.array([estimate.value - truth for estimate, truth in pairs])
    errors = np.abs((errors + 180) % 360 - 180 if name == "angle" else errors)
    assert len(pairs) > 210 and np.sqrt(np.mean(errors**2)) < 0.5
    assert np.mean(errors <= [estimate.uncertainty for estimate, _ in pairs]) > 0.85
    assert not {status for estimate, _ in pairs for status in estimate.sensors.values()} & {
        "silent",
        "faulty",
    }


@SHAPES
def test_a_sensor_that_says_offline_is_silent_long_before_its_timeout(roles):
    group = {"timeout": 500, "sensors": {"a": {"availability": "a/status"}, "b": {}}}
    silent = [
        estimate.sensors["a"] == "silent" for estimate, _ in fused(group, roles, 60, {20: "silent", 40: None})
    ]
    assert not any(silent[:19]) and all(silent[23:39]) and not any(silent[43:])
