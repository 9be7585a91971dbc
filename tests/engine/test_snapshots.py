"""Resuming from a snapshot."""

import itertools
import json
import zlib
from pathlib import Path

import msgpack
import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.formats import checkpoints
from tests.cases import case
from tests.engine.rig import START, Rig, level
from tests.runs import copies, drive, simulate

THERMOMETERS = {"period": 1, "sensors": {"a": {}, "b": {}, "c": {}}}
WITH_NUMBERS = {**THERMOMETERS, "model": {"process_noise": 0.1}, "sensors": {
    "a": {"noise": 1, "offset": 0}, "b": {"noise": 4, "offset": 3}, "c": {"noise": 9, "offset": -2},
}}  # fmt: skip
LEARNED_FADING = case("fading", guard=True, every_sensor={"fading": "learn"})


def stored(engine):
    return msgpack.unpackb(msgpack.packb(engine.snapshot()))


def run_to(centre, packets):
    return [estimate for block in drive(centre, packets) for estimate in block.each()]


@pytest.mark.parametrize(
    "plain",
    [
        case("ups", lag=2, guard=True),
        case("delay"),
        case("tracking", model={"input": {"matrix": [[1], [1]]}}),
    ],
    ids=["ups", "offline gain", "input"],
)
def test_a_restored_centre_carries_on_as_if_it_had_not_stopped(plain):
    groups = copies({**plain, "max_delay": 0}, 2)
    ticks = [list(together) for _, together in itertools.groupby(simulate(groups, 80), key=lambda p: p[0])]
    early, late = (list(itertools.chain(*part)) for part in (ticks[:30], ticks[30:]))
    first, second = Centre(groups), Centre(groups)
    run_to(first, early)
    assert second.restore(stored(first)) == {}
    for resumed, unbroken in zip(run_to(second, late), run_to(first, late), strict=True):
        assert (resumed.group, resumed.t) == (unbroken.group, unbroken.t)
        np.testing.assert_allclose(resumed.x, unbroken.x, atol=1e-9)
        np.testing.assert_allclose(resumed.P, unbroken.P, atol=1e-9)


@pytest.mark.parametrize(
    ("truth", "belief"), [(WITH_NUMBERS, THERMOMETERS), (case("fading"), LEARNED_FADING)]
)
def test_a_restart_resumes_without_relearning(truth, belief):
    packets, groups = simulate(copies(truth, 1), 1000), copies(belief, 1)
    first, second = Centre(groups), Centre(groups)
    before = run_to(first, packets[:2400])[-1]
    second.restore(stored(first))
    for key, value in first.learned("run0").items():
        found = second.learned("run0")[key]
        np.testing.assert_allclose(
            *([*v.values()] if isinstance(v, dict) else v for v in (found, value)), rtol=0.02
        )
    after = run_to(second, packets[2700:])
    assert {status for estimate in after[-100:] for status in estimate.sensors.values()} == {"ok"}
    assert after[-80].std == pytest.approx(before.std, rel=0.1)


def test_the_readings_of_an_open_tick_survive():
    first, second = Rig().stream(range(5)), Rig()
    first.send("a", 30, 5)
    second.centre.restore(stored(first.centre))
    assert first.wait(5.5) == second.wait(5.5) == [5]
    assert second.last.value == pytest.approx(first.last.value)


def test_a_faulty_sensor_stays_distrusted():
    first, second = Rig(level("abc", guard=True)), Rig(level("abc", guard=True))
    for tick in range(40):
        first.stream([tick], "ab").send("c", 20 + 50 * (tick > 9) + tick / 100, tick)
    second.centre.restore(stored(first.centre))
    second.stream([40], "ab").send("c", 70, 40)
    assert second.last.sensors["c"] == "faulty"


def test_a_snapshot_from_the_future_causes_no_freeze():
    second = Rig()
    second.centre.restore(stored(Rig().stream(range(5000, 5010)).centre))
    assert len(second.stream(range(10)).estimates) == 10


def test_only_the_groups_whose_mathematics_changed_are_reset():
    before = Centre({"kept": level(), "changed": level(), "gone": level()})
    rewired = level(every_sensor={"topic": "elsewhere/+"}, timeout=60, max_delay=9)
    after = Centre({"kept": rewired, "changed": level(every_sensor={"noise": 2}), "new": level()})
    assert after.restore(stored(before)) == {"changed": "its configuration has changed"}


def test_a_snapshot_of_format_1_still_opens():
    snapshot = msgpack.unpackb((Path(__file__).parent / "snapshot-1.msgpack").read_bytes())
    groups = {
        "room": THERMOMETERS,
        "plant": LEARNED_FADING,
        "ups": case("ups", lag=1),
        "delay": case("delay"),
    }
    centre = Centre({name: Group.model_validate(plain) for name, plain in groups.items()})
    assert set(snapshot) == set(groups)
    assert centre.restore(snapshot) == {}
    assert centre.learned("room")["sensors", "b", "offset"] == pytest.approx([3], abs=0.4)
    assert centre.report("room", START).sensors["b"].status != "learning"


@pytest.mark.parametrize("name", ["room", "trend", "plant", "stated"])
def test_a_checkpoint_of_format_1_opens_with_its_offsets_noises_and_verdicts(name):
    """The JSON file holds the configuration, and what the release that wrote the checkpoint then reported."""
    folder = Path(__file__).parent
    then = json.loads((folder / "checkpoint-1.json").read_text())[name]
    saved = checkpoints.decode((folder / "checkpoint-1.bin").read_bytes()).groups[name]
    rig = Rig(Group.model_validate(then["config"]))
    assert rig.centre.restore({"g": saved}) == {}
    learned = {".".join(key): np.ravel(value)[0] for key, value in rig.centre.learned("g").items()}
    for key, value in then["learned"].items():
        assert learned[key] == pytest.approx(
            value, **({"abs": 1e-6} if "offset" in key else {"rel": 0.05})
        ), key
    rig.send("b", then["value"] + 2, 700)
    rig.send("d", then["value"] + 30, 700)
    rig.wait(700.5)
    assert rig.last.value == pytest.approx(then["value"], abs=0.1)
    assert (rig.last.sensors["b"], rig.last.sensors["d"]) == ("ok", "faulty")
    assert list(rig.last.reasons) == ["d"]


@pytest.mark.parametrize("name", ["room", "total", "trend", "plant"])
def test_a_checkpoint_of_format_2_opens_whole(name):
    """The file holds each group's configuration and state, and what was then reported of it."""
    then = msgpack.unpackb(zlib.decompress((Path(__file__).parent / "checkpoint-2.zlib").read_bytes()))[name]
    rig = Rig(Group.model_validate(then["config"]))
    assert rig.centre.restore({"g": then["saved"]}) == {}
    learned = {".".join(key): np.ravel(value)[0] for key, value in rig.centre.learned("g").items()}
    assert {key: learned[key] for key in then["learned"]} == pytest.approx(then["learned"], rel=0.02)
    rig.send("a", then["value"] + 0.01, 160)
    rig.wait(160.5)
    assert rig.last.value == pytest.approx(then["value"], abs=0.5)
    assert rig.last.sensors["d"] == then["sensors"]["d"] == "stuck"


def test_a_wrong_clock_is_remembered():
    first, second = Rig(level("a")), Rig(level("a"))
    for tick in range(10):
        first.send("a", 20, tick - 777, now=tick)
    second.centre.restore(stored(first.centre))
    assert second.send("a", 20, 10 - 777, now=10) == [10]
