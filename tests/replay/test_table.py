import csv
import io
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import yaml
from filterpy.kalman import KalmanFilter

from fusiond.config.load import load_config
from fusiond.errors import InputError
from fusiond.formats.tables.options import Options
from fusiond.model.group import GroupModel
from fusiond.replay.binding import inferred_period
from fusiond.replay.job import Job
from tests.formats.tables import table
from tests.runs import fusiond

DATA = Path(__file__).parents[3] / "shared" / "data"
Q, R = 0.09, [1.0, 4.0, 0.25]
STATED = {
    "period": 10,
    "guard": False,
    "model": {"transition": 1, "process_noise": Q, "initial": {"mean": 20, "covariance": 9}},
    "fusion": "measurement",
    "sensors": {name: {"observation": 1, "noise": noise} for name, noise in zip("abc", R, strict=True)},
}


def readings(count, seed=0):
    rng = np.random.default_rng(seed)
    level = 20 + np.cumsum(rng.normal(0, Q**0.5, count))
    return (level[:, None] + rng.normal(0, np.sqrt(R), (count, 3))).round(3)


def text(times, values, header="time,a,b,c"):
    rows = [
        ",".join([str(t), *("" if v != v else str(v) for v in row)])
        for t, row in zip(times, values, strict=True)
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def replay(tmp_path):
    def replayed(content, group=None, full=False, **options):
        (tmp_path / "in.csv").write_text(content)
        config = group and tmp_path / "plant.yaml"
        if config:
            config.write_text(yaml.safe_dump({"groups": {"g": group}}))
        Job(tmp_path / "in.csv", config, tmp_path / "out.csv", full=full, options=Options(**options)).run()
        return list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text())))

    return replayed


def column(rows, name="value"):
    return np.array([float(row[name] or "nan") for row in rows])


def kalman(values):
    """FilterPy's filtered means and variances, one step for each row of `values`."""
    peer = KalmanFilter(1, 1)
    peer.x[:], peer.P[:], peer.Q[:], peer.H[:] = 20, 9, Q, 1
    means, variances = [], []
    for row in values:
        for value, noise in zip(row, R, strict=True):
            if value == value:
                peer.update(value, noise)
        means.append(peer.x.copy())
        variances.append(peer.P.copy())
        peer.predict()
    return peer, np.array(means), np.array(variances)


def test_each_row_gets_the_kalman_estimate_through_empty_cells_and_absent_rows(replay):
    values = readings(80)
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    values[0], values[40:44] = 20, np.nan
    kept = np.r_[0:40, 44:80]
    rows = replay(text(10 * kept, values[kept]), STATED)
    _, means, variances = kalman(values)
    assert list(rows[0]) == ["time", "value", "std", "a", "b", "c", "uncertainty"]
    assert column(rows, "uncertainty") == pytest.approx(1.96 * column(rows, "std"))
    assert column(rows) == pytest.approx(means[kept, 0, 0], abs=1e-6)
    assert column(rows, "std") ** 2 == pytest.approx(variances[kept, 0, 0], abs=1e-6)


def test_with_a_lag_each_row_gets_the_estimate_of_its_own_instant(replay):
    values = readings(30)
    content = text(range(0, 300, 10), values)
    peer, means, variances = kalman(values)
    smoothed = [peer.rts_smoother(means[: i + 3], variances[: i + 3])[0][i, 0, 0] for i in range(30)]
    assert column(replay(content, STATED | {"lag": 2})) == pytest.approx(smoothed, abs=1e-6)
    predicted = column(replay(content, STATED | {"lag": -2}))
    assert np.isnan(predicted[:2]).all()
    assert predicted[2:] == pytest.approx(means[:-2, 0, 0], abs=1e-6)


def irregular(count):
    """Jitter, several rows in one tick, and gaps longer than the timeout."""
    steps = np.random.default_rng(2).choice([10, 10, 10, 10, 9, 11, 1, 2, 400], count)
    return np.cumsum(steps)


@pytest.mark.parametrize("group", [None, STATED, STATED | {"within_tick": "mean", "period": 60}])
def test_no_row_depends_on_a_later_one_and_each_has_a_value(replay, group):
    times, values = irregular(60), readings(60)
    values[np.random.default_rng(3).random(values.shape) < [0, 0.3, 0.3]] = np.nan
    whole = replay(text(times, values), group)
    assert [row["time"] for row in whole] == [str(t) for t in times]
    assert np.isfinite(column(whole)).all()
    for cut in range(1, 60, 5):
        changed = values + 5 * (np.arange(60) >= cut)[:, None]
        assert replay(text(times, changed), group)[:cut] == whole[:cut]


def test_jitter_across_the_edge_of_a_tick_loses_no_row(replay):
    values = readings(200)
    jittered = 60 * np.arange(200) + 30 + np.random.default_rng(0).integers(-1, 2, 200)
    assert column(replay(text(jittered, values))) == pytest.approx(column(replay(text(range(200), values))))


def test_unsorted_rows_are_fused_by_time_and_written_in_their_own_order(replay):
    values, order = readings(50), np.random.default_rng(0).permutation(50)
    tidy = replay(text(range(50), values))
    assert replay(text(order, values[order])) == [tidy[i] for i in order]


def test_a_repeated_row_changes_nothing_and_is_still_answered(replay):
    values, order = readings(50), np.r_[0:20, 19:50]
    tidy = replay(text(range(50), values))
    assert replay(text(order, values[order])) == [tidy[i] for i in order]


def test_bunched_rows_in_long_form_are_one_tick(replay):
    values = readings(50)
    rows = [f"{60 * i + 0.02 * j},{name},{values[i, j]}" for i in range(50) for j, name in enumerate("abc")]
    content = "\n".join(["time,sensor,value", *rows])
    assert inferred_period(table(content)) == 60
    assert column(replay(content))[2::3] == pytest.approx(column(replay(text(range(0, 3000, 60), values))))


def test_a_row_is_empty_once_every_sensor_is_silent(replay):
    values = readings(100)
    values[20:80] = np.nan
    rows = replay(text(range(0, 1000, 10), values), STATED)
    assert list(rows[79].values()) == ["790", "", "", "silent", "silent", "silent", ""]
    assert float(rows[22]["std"]) > float(rows[19]["std"])
    assert float(rows[80]["value"]) == pytest.approx(values[80, 2], abs=1)


def test_a_column_that_is_not_chosen_has_no_effect(replay):
    values = readings(50)
    with_reference = text(range(50), np.c_[values, np.full(50, 1e6)], "time,a,b,c,reference")
    assert replay(with_reference, columns=["a", "b", "c"]) == replay(text(range(50), values))


def test_a_configurations_sentinels_and_column_names_apply(replay):
    values = readings(20)
    values[5, 0] = np.nan
    group = STATED | {
        "sensors": STATED["sensors"] | {"a": STATED["sensors"]["a"] | {"value": "T1", "missing": -127}}
    }
    marked = text(range(0, 200, 10), np.nan_to_num(values, nan=-127), "time,T1,b,c")
    assert replay(marked, group) == replay(text(range(0, 200, 10), values), STATED)
    with pytest.raises(InputError, match="no numeric column `a`"):
        replay(marked, STATED)


def test_a_sensor_of_two_values_reads_two_columns(replay):
    group = {
        "period": 1,
        "model": {"preset": "constant_velocity", "dimensions": 2},
        "sensors": {"gps": {"noise": [[0.01, 0], [0, 0.01]]}},
    }
    last = replay(text(range(40), [[i, 5 - 2 * i] for i in range(40)], "time,gps.0,gps.1"), group, full=True)[
        -1
    ]
    assert [float(last[f"x{i}"]) for i in range(4)] == pytest.approx([39, -73, 1, -2], abs=0.1)


def test_the_command_writes_a_picture_and_a_configuration_that_is_ready_to_run(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text(text(range(1500), readings(1500), r"time,=1+1,$\x$,<script>"))
    out, learned, picture = tmp_path / "out.csv", tmp_path / "learned.yaml", tmp_path / "out.png"
    fusiond("replay", source, "-o", out, "--learned", learned, "--plot", picture, anew=True)
    assert out.read_text().startswith("time,value,std,'=1+1,$\\x$,<script>,uncertainty\n")
    assert picture.read_bytes().startswith(b"\x89PNG")
    group = load_config(learned).groups["table"]
    assert [sensor.noise[0][0] for sensor in group.sensors.values()] == pytest.approx(R, rel=0.5)
    assert GroupModel(group).learned == []
    assert len(fusiond("replay", source, "--config", learned).stdout.splitlines()) == 1501


def test_the_input_is_never_overwritten(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text(content := text(range(5), readings(5)))
    assert "named twice" in fusiond("replay", source, "-o", source, status=2).stderr
    assert source.read_text() == content


def test_a_piped_table_is_read_and_a_terminal_sees_a_progress_bar(tmp_path):
    terminal, device = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "fusiond", "replay", "-", "-o", tmp_path / "out.csv"]
    content = text(range(50), readings(50)).encode()
    subprocess.run(command, input=content, stderr=device, env=os.environ | {"TERM": "xterm"}, check=True)
    os.close(device)
    shown = b""
    with suppress(OSError), os.fdopen(terminal, "rb", buffering=0) as screen:
        while part := screen.read(4096):
            shown += part
    assert b"100%" in shown
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 51


@pytest.mark.skipif(not DATA.is_dir(), reason="the recordings are not here")
def test_a_real_recording_needs_no_configuration(tmp_path):
    source = DATA / "epa_pm25" / "data.csv"
    fusiond("replay", source, "--columns", "RT01,RT02,RT03", "-o", tmp_path / "out.csv")
    given, fused = (
        list(csv.DictReader(path.read_text().splitlines())) for path in (source, tmp_path / "out.csv")
    )
    assert [row["time"] for row in fused] == [row["time"] for row in given]

    def hourly_error(series):
        return np.sqrt(np.nanmean((series - column(given, "reference")).reshape(-1, 60).mean(axis=1) ** 2))

    row_mean = sum(column(given, name) for name in ("RT01", "RT02", "RT03")) / 3
    assert np.isfinite(column(fused)).all()
    assert hourly_error(column(fused)) <= 1.05 * hourly_error(row_mean)
