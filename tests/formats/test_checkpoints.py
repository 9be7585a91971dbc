import itertools
import random

import msgpack
import numpy as np
import pytest

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline
from fusiond.formats import checkpoints
from fusiond.formats.checkpoints import Checkpoint, DamagedError, NewerError
from sensors_sim import Simulation
from tests.cases import BAD_LINK, case
from tests.formats.mutations import COUNT, mutate_bytes, mutate_value

CHECKPOINT = Checkpoint(1.5e9, {"küche": {"x": [0.1, 1e-300], "raw": b"\0\1", "by_tick": {7: None}}})


def encoded(checkpoint):
    return b"".join(checkpoints.encode(checkpoint.saved, checkpoint.groups.items()))


def sealed(body):
    return b"".join(checkpoints.seal(body))


def test_a_checkpoint_survives_exactly():
    assert checkpoints.decode(encoded(CHECKPOINT)) == CHECKPOINT


def test_the_pieces_make_up_one_sealed_map():
    groups = {f"g{index}": {"x": index} for index in range(20)}  # more than the shortest header can count
    content = {"version": 1, "saved": 1.5, "groups": groups}
    assert encoded(Checkpoint(1.5, groups)) == sealed(msgpack.packb(content))


def test_every_truncation_and_every_flipped_bit_is_noticed():
    data = encoded(CHECKPOINT)
    flips = (
        data[:i] + bytes([data[i] ^ 1 << bit]) + data[i + 1 :] for i in range(len(data)) for bit in range(8)
    )
    for damaged in (*flips, *(data[:length] for length in range(len(data)))):
        with pytest.raises(DamagedError):
            checkpoints.decode(damaged)


def test_no_version_means_version_one():
    assert checkpoints.decode(sealed(msgpack.packb({"saved": 1.0, "groups": {}}))) == (1.0, {})


def feed(pipeline, steps):
    for step in steps:
        readings = [(topic, msgpack.packb(payload), False) for _, topic, payload in step.packets]
        yield from pipeline.process(readings, step.truth[0][1]).blocks


@pytest.mark.parametrize("role", ["all", "worker"])
def test_no_checkpoint_crashes_the_engine_or_makes_it_publish_a_non_number(role):
    """The damage is sealed with a valid checksum, so that it reaches the parser and the engine."""
    kinds = {
        "stated": case("fading", every_sensor={"link": BAD_LINK}, period=1, guard=True),
        "learning": {"period": 1, "sensors": {name: {} for name in "abc"}},
    }
    groups = {f"{kind}{i}": group for kind, group in kinds.items() for i in range(10)}
    config, draw = Config.model_validate({"groups": groups}), random.Random(0)
    steps = list(Simulation(config.groups, ticks=83))
    original = Pipeline(config, Assignment(role), "w")
    list(feed(original, steps[:80]))
    snapshot = original.engine.snapshot()
    tried = reset = 0
    while tried < COUNT / 2:
        loaded = {}
        for name, attempt in itertools.product(groups, range(20)):
            content = {"version": 1, "saved": 1.0, "groups": {name: snapshot[name]}}
            if attempt:
                body = mutate_bytes(msgpack.packb(content), draw)
            else:
                body = msgpack.packb(content | {"groups": {name: mutate_value(snapshot[name], draw)}})
            tried += 1
            try:
                found = checkpoints.decode(sealed(body)).groups
            except (DamagedError, NewerError):
                continue
            if name not in loaded or draw.random() < 0.05:
                loaded |= found
        pipeline = Pipeline(config, Assignment(role), "w")
        reset += len(pipeline.engine.restore(loaded))
        for block in feed(pipeline, steps[80:]):
            assert np.isfinite(block.x).all() and np.isfinite(block.P).all()
        checkpoints.encode(1.0, pipeline.engine.states())
    assert reset > 0
