import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fusiond import Fuser, InputError, fuse
from fusiond.replay.job import Job

pandas = pytest.importorskip("pandas")
READINGS = 20 + np.random.default_rng(0).normal(0, 0.3, (60, 3)).round(2)
TIMES = pandas.date_range("2026-03-13", periods=60, freq="min", tz="Europe/Berlin")


def test_a_frame_comes_back_as_replay_would_write_it_with_its_own_index(tmp_path):
    frame = pandas.DataFrame(
        READINGS * [1, 1, 1.8] + [0, 0, 32], TIMES.rename("time"), ["a (°C)", "b", "c (°F)"]
    )
    frame = frame.mask(frame.round(1) == 20).sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / "in.csv")
    Job(tmp_path / "in.csv", output=tmp_path / "out.csv").run()
    written = pandas.read_csv(tmp_path / "out.csv", index_col="time", quoting=csv.QUOTE_MINIMAL)
    pandas.testing.assert_frame_equal(fuse(frame), written.set_axis(frame.index))


def test_the_times_may_be_a_column_an_argument_or_absent():
    plain = fuse(READINGS)
    frame = pandas.DataFrame(READINGS, columns=list("abc"))
    for result in (
        fuse(frame),
        fuse(frame.assign(when=TIMES)),
        fuse(frame.assign(s=np.arange(60) * 2.0), time="s"),
    ):
        assert result[["value", "std", "uncertainty"]].to_numpy() == pytest.approx(plain, rel=1e-3)
    assert fuse(READINGS, time=TIMES) == pytest.approx(plain, rel=1e-3)


def test_an_arrays_columns_go_to_the_sensors_in_order():
    sensors = {
        "gps": {"observation": np.eye(2), "noise": np.eye(2)},
        "wheel": {"observation": [[0, 1]], "noise": 2},
    }
    group = {
        "period": 0.1,
        "model": {"transition": [[1, 0.1], [0, 1]], "process_noise": np.eye(2)},
        "sensors": sensors,
    }
    fuser = Fuser(group)
    steps = [fuser.step({"gps": row[:2], "wheel": row[2]}) for row in READINGS[:20]]
    assert fuse(READINGS[:20], group) == pytest.approx(
        np.array([[e.value, e.std, e.uncertainty] for e in steps])
    )


def test_what_is_left_out_is_a_warning_and_unlike_quantities_an_error():
    frame = pandas.DataFrame(READINGS, columns=["temp_a", "temp_b", "humidity"]).assign(
        station_id=7, note="x"
    )
    with pytest.raises(InputError, match="several quantities"):
        fuse(frame)
    with pytest.warns(UserWarning, match="left out: station_id"):
        assert list(fuse(frame, quantity="temp")) == ["value", "std", "temp_a", "temp_b", "uncertainty"]


@pytest.mark.parametrize(
    ("data", "keys", "words"),
    [
        (np.zeros((2, 2, 2)), {}, "3 dimensions"),
        (np.zeros((0, 2)), {}, "no rows"),
        ([["a", "b"]], {}, "array of numbers"),
        (READINGS, {"time": [1, 2]}, "a time for each"),
        (READINGS, {"group": {"period": 1, "sensors": {"a": {}}}}, "has 3 columns"),
        (READINGS, {"group": {"perod": 1}}, "perod"),
    ],
)
def test_a_mistake_is_named(data, keys, words):
    with pytest.raises(InputError, match=words):
        fuse(data, **keys)


def test_an_array_needs_no_pandas():
    code = "import sys, fusiond; sys.modules['pandas'] = None; print(fusiond.fuse([[1, 1]] * 2)[-1, 0])"
    assert float(
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    ) == pytest.approx(1)


def test_the_manuals_example_fuses_an_archive_on_a_dask_cluster(tmp_path):
    pytest.importorskip("distributed")
    manual = (Path(__file__).parents[2] / "docs" / "archives.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "stations.py").write_text(code)
    (tmp_path / "archive").mkdir()
    frames = {f"s{i}": pandas.DataFrame(READINGS + i, TIMES.rename("time"), list("abc")) for i in range(4)}
    for name, frame in frames.items():
        frame.to_parquet(tmp_path / "archive" / f"{name}.parquet")
    pandas.DataFrame({"temp": [20, 21], "humidity": [50, 51]}).to_parquet(
        tmp_path / "archive" / "bad.parquet"
    )
    done = subprocess.run(
        [sys.executable, "stations.py", "archive", "fused"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert re.search("bad: .*several quantities", done.stdout)
    for name, frame in frames.items():
        fused = pandas.read_parquet(tmp_path / "fused" / f"{name}.parquet")
        pandas.testing.assert_frame_equal(fused, fuse(frame, smooth=True), check_freq=False)
