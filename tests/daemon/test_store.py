import os
import random
import signal
import subprocess
import sys
import time

import msgpack
import pytest

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.state.disk import DiskStore
from fusiond.errors import InputError
from fusiond.formats import checkpoints
from tests.daemon.rigs import stated


def store(folder, **assignment):
    config = Config.model_validate({"state_dir": str(folder), "groups": {"g": stated()}})
    return DiskStore(folder / "site.yaml", config, Assignment(**assignment))


def save(into, groups):
    into.write(into.encode(groups.items()))


def test_each_group_comes_from_the_shard_that_wrote_it_last(tmp_path):
    save(store(tmp_path), {"a": 1, "b": 1, "c": 1})
    save(store(tmp_path, shard=0, shards=2), {"a": 2})
    save(store(tmp_path, shard=1, shards=2), {"b": 3})
    save(store(tmp_path, role="worker"), {"a": 4})
    assert store(tmp_path, shard=2, shards=3).load(["a", "c", "d"]) == {"a": 2, "c": 1}


def test_a_clock_set_back_does_not_make_an_old_checkpoint_look_newer(tmp_path, monkeypatch):
    save(store(tmp_path), {"a": "old"})
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    later = store(tmp_path, shard=0, shards=2)
    later.load(["a"])
    save(later, {"a": "new"})
    assert store(tmp_path).load(["a"]) == {"a": "new"}


def test_a_newer_checkpoint_is_refused_and_left_alone(tmp_path):
    file, data = store(tmp_path).file, b"".join(checkpoints.seal(msgpack.packb({"version": 2})))
    file.write_bytes(data)
    with pytest.raises(InputError, match="has version 2, but this fusiond reads version 1"):
        store(tmp_path).load(["a"])
    assert file.read_bytes() == data


def test_a_folder_that_cannot_be_written_is_reported_and_counted(tmp_path, caplog):
    (tmp_path / "file").touch()
    blocked = store(tmp_path / "file" / "state")
    assert blocked.load(["a"]) == {}
    save(blocked, {"a": 1})
    assert (blocked.failures, blocked.saved) == (1, None)
    assert "cannot write the checkpoint" in caplog.text


def test_two_configurations_do_not_share_the_default_folder(tmp_path):
    config = Config.model_validate({"groups": {"g": stated()}})
    assert len({DiskStore(tmp_path / site / "f.yaml", config, Assignment()).folder for site in "ab"}) == 2


# For each line it reads, it forks a writer that does nothing but write checkpoints, and reaps it.
WRITERS = """
import itertools, os, pathlib, sys
from tests.daemon.test_store import save, store
for _ in sys.stdin:
    if (writer := os.fork()) == 0:
        into = store(pathlib.Path(sys.argv[1]))
        for count in itertools.count():
            save(into, {"a": bytes([count % 256]) * 500_000})
            if count == 0:
                print(os.getpid(), flush=True)
    os.waitpid(writer, 0)
    print("ended", flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_hundred_kills_during_writes_each_leave_a_loadable_state(tmp_path, request):
    draw, interrupted = random.Random(0), 0
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(
        [sys.executable, "-c", WRITERS, tmp_path], cwd=request.config.rootpath, **pipes
    ) as host:
        while interrupted < 100:
            host.stdin.write("\n")
            writer = int(host.stdout.readline())
            time.sleep(draw.uniform(0, 0.005))
            os.kill(writer, signal.SIGKILL)
            assert host.stdout.readline() == "ended\n"
            interrupted += any(tmp_path.glob("*.tmp"))
            content = store(tmp_path).load(["a"])["a"]
            assert content == content[:1] * 500_000
    assert [file.name for file in tmp_path.iterdir()] == ["site.all.checkpoint"]
