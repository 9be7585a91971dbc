"""Checkpoints that each release wrote open with all that it had learned. `write.py` made them."""

import zlib
from pathlib import Path

import msgpack
import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.config.positions import is_position
from fusiond.engine.centre import Centre
from fusiond.formats import checkpoints
from tests.stored.write import BEFORE, feed

RECORDS = {
    f"{path.stem} {kind}": record
    for path in sorted(Path(__file__).parent.glob("*.zlib"))
    for kind, record in msgpack.unpackb(zlib.decompress(path.read_bytes())).items()
}


@pytest.fixture(params=RECORDS)
def restored(request):
    record = RECORDS[request.param]
    centre = Centre({"g": Group.model_validate(record["config"])})
    assert centre.restore(checkpoints.decode(record["checkpoint"]).groups) == {}
    return centre, record


def test_the_learned_values_are_those_of_the_release(restored, request):
    centre, record = restored
    learned = {".".join(key): np.ravel(value) for key, value in centre.learned("g").items()}
    for key, value in record["learned"].items():
        if key.endswith("noise") and is_position(Group.model_validate(record["config"])):
            assert key not in learned  # stated, it would make the radius too small
            continue
        if "6bb6287 reference" in request.node.name and key.endswith(".noise"):
            # Where sensors wandered, that release reported a noise that it derived, and did not store.
            assert value[0] < learned[key] < 10 * value[0]
            continue
        assert learned[key] == pytest.approx(value, rel=0.05 if key.endswith("noise") else 1e-6, abs=1e-9), (
            key
        )


def test_the_group_carries_on_where_the_release_would_have(restored):
    centre, record = restored
    estimates = feed(centre, record["readings"], BEFORE)
    missed = len(record["estimates"]) - len(estimates)  # by a smoother that has to start again
    assert 0 <= missed <= record["config"].get("lag", 0)
    for now, then in zip(estimates, record["estimates"][missed:], strict=True):
        assert now.value == pytest.approx(then["x"][0], abs=2 * max(now.std, then["std"]))
        assert accused(now.sensors) == accused(then["sensors"])
        assert "learning" not in (now.sensors[name] for name, own in then["sensors"].items() if own == "ok")


def accused(statuses):
    return {name: status for name, status in statuses.items() if status in ("stuck", "faulty")}
