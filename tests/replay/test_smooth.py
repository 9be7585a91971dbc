import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from filterpy.common import van_loan_discretization
from filterpy.kalman import KalmanFilter

from fusiond import InputError, fuse
from fusiond.config.group import Group
from fusiond.formats import packet_log
from fusiond.replay.job import Job
from tests.cases import BAD_LINK, case, known_start
from tests.runs import estimates, simulate


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.filterwarnings("ignore:.*the stated noise does not fit")
def test_a_continuous_model_is_smoothed_as_filterpy_does_through_losses_and_a_gap():
    A, G, R = np.array([[0, 1], [-0.5, -0.2]]), np.array([[0], [0.7]]), [0.09, 0.25]
    model = {"continuous": True, "transition": A, "noise_input": G, "process_noise": 1, **known_start(2)}
    sensors = {"a": {"observation": [[1, 0]], "noise": R[0]}, "b": {"observation": [[0, 1]], "noise": R[1]}}
    rng = np.random.default_rng(0)
    readings = np.where(rng.random((200, 2)) < 0.3, np.nan, rng.normal(size=(200, 2)))
    readings[0], readings[[59, 140]], readings[60:140] = 0.5, 0.1, np.nan

    peer, means, covariances = KalmanFilter(2, 1), [], []
    peer.F, peer.Q = van_loan_discretization(A, G, 0.5)
    for row in readings:
        for i in np.flatnonzero(row == row):
            peer.update(row[i], R[i], np.eye(2)[[i]])
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
        peer.predict()
    x, P, *_ = peer.rts_smoother(np.array(means), np.array(covariances))

    kept = np.r_[0:60, 140:200]
    group = {"period": 0.5, "guard": False, "model": model, "sensors": sensors}
    result = fuse(readings[kept], group, time=0.5 * kept, smooth=True, full=True)
    assert result[:, [3, 5]] == pytest.approx(x[kept, :, 0], abs=1e-6)
    assert result[:, [4, 6]] ** 2 == pytest.approx(P[kept].diagonal(0, 1, 2), abs=1e-6)
    assert result[:, -1] == pytest.approx(1.96 * result[:, 1])


DRIVEN = {"input": {"matrix": [[0.5], [1]], "topic": "u"}}


@pytest.mark.parametrize(
    ("name", "states", "model"),
    [("fading", 2, {}), ("descriptor", 4, {}), ("ups", 3, {}), ("tracking", 2, DRIVEN)],
)
def test_late_packets_are_smoothed_as_by_a_lag_that_reaches_the_end(tmp_path, name, states, model):
    group = case(
        name, model=known_start(states) | model, fusion="measurement", lag=0, every_sensor={"link": BAD_LINK}
    )
    packets = simulate({"g": Group.model_validate(group)}, 24)
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"groups": {"g": group}}))
    (tmp_path / "in.jsonl").write_bytes(b"".join(packet_log.line(*packet) for packet in packets))
    Job(tmp_path / "in.jsonl", tmp_path / "c.yaml", tmp_path / "out.jsonl", smooth=True).run()
    smoothed = {m["t"]: m for m in map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())}
    for lag in (4, 15):
        last = estimates({"g": Group.model_validate(group | {"lag": lag})}, packets)[-1]
        assert smoothed[last.t]["x"] == pytest.approx(last.x, abs=1e-6)
        assert np.array(smoothed[last.t]["P"]) == pytest.approx(last.P, abs=1e-6)


def read(truth, offsets=(0, 0, 0), size=0.3, seed=0):
    return truth[:, None] + offsets + np.random.default_rng(seed).normal(0, size, (len(truth), len(offsets)))


def test_with_nothing_stated_it_beats_the_filter_and_its_interval_holds():
    truth = 20 + np.cumsum(np.random.default_rng(1).normal(0, np.repeat([0.02, 0.2, 0.02], 400)))
    filtered, smoothed = (fuse(read(truth), smooth=smooth) for smooth in (False, True))
    assert rms(smoothed[:, 0] - truth) < 0.9 * rms(filtered[:, 0] - truth)
    assert np.mean(np.abs(smoothed[:, 0] - truth) <= smoothed[:, 2]) > 0.92
    assert np.median(smoothed[:, 2]) < np.median(filtered[:, 2])


@pytest.mark.parametrize("sensors", [1, 3])
@pytest.mark.parametrize("group", [None, {"model": {"process_noise": 1e-4}}], ids=["learned", "stated"])
@pytest.mark.filterwarnings("ignore:.*the stated noise does not fit")
def test_a_leap_stays_sharp(sensors, group):
    truth = np.repeat([20.0, 30.0, 24.0], 200)
    value = fuse(read(truth, (0,) * sensors), group, smooth=True)[:, 0]
    assert np.abs(value - truth).max() < 1


def test_a_first_reading_that_is_junk_is_gone():
    readings = read(np.full(200, 20.0), (0,))
    readings[0] = 4000
    assert fuse(readings, smooth=True)[:, 0] == pytest.approx(20, abs=0.5)


def test_the_silence_of_a_sensor_that_holds_is_not_interpolated():
    readings = np.r_[np.arange(60.0, -1, -1), np.full(200, np.nan), np.arange(30.0, 90)]
    group = {"period": 1, "timeout": 1000, "sensors": {"a": {"hold": True}}}
    assert fuse(readings, group, smooth=True)[70:250, 0] == pytest.approx(0, abs=2)


def test_old_values_that_are_sent_again_are_not_taken_for_new():
    ticks = np.arange(1500)
    truth = np.cumsum(np.random.default_rng(2).normal(0, 0.04, 1500))
    readings = read(truth, size=0.05)[
        np.maximum(ticks[:, None] - (ticks[:, None] - [0, 5, 11]) % 16, 0), [0, 1, 2]
    ]
    filtered, smoothed = (fuse(readings, smooth=smooth)[300:, 0] - truth[300:] for smooth in (False, True))
    assert rms(smoothed) < 0.9 * rms(filtered)


def test_the_calibration_counts_from_the_first_row():
    truth = 20 + np.sin(np.arange(900) / 50)
    readings = read(truth, (1.0, 2.0, 0), size=0.1)
    readings[:400, 2] = np.nan  # the reference comes late
    assert rms(fuse(readings, reference=2)[:300, 0] - truth[:300]) > 1
    assert rms(fuse(readings, reference=2, smooth=True)[:300, 0] - truth[:300]) < 0.15


def test_a_verdict_counts_from_where_its_fault_began():
    pandas = pytest.importorskip("pandas")
    truth = 20 + 2 * np.sin(np.arange(700) / 80)
    readings = read(truth, size=0.1)
    readings[400:, 0] = readings[400, 0]
    frame = pandas.DataFrame(readings, columns=list("abc"))
    filtered, smoothed = (fuse(frame, smooth=smooth).a.isin(["stuck", "faulty"]) for smooth in (False, True))
    assert smoothed.idxmax() <= 401 < filtered.idxmax()
    assert not smoothed[:390].any()


def test_an_angle_is_smoothed_across_north_and_a_counter_is_refused_by_name():
    truth = 20 * np.sin(np.arange(500) / 40)
    value = fuse(read(truth, size=3) % 360, {"model": "angle"}, smooth=True)[:, 0]
    assert ((value >= 0) & (value < 360)).all()
    assert rms((value - truth + 180) % 360 - 180) < 1.2
    with pytest.raises(InputError, match="`model: counter`"):
        fuse(read(np.arange(9.0)), {"model": "counter"}, smooth=True)


DATA = Path(__file__).parents[3] / "shared" / "data"


@pytest.mark.skipif(not DATA.is_dir(), reason="the recordings are not here")
def test_on_a_real_recording_it_is_no_worse_than_the_filter():
    frame = pytest.importorskip("pandas").read_csv(DATA / "oximeter_pulse" / "data.csv").drop(columns="time")
    truth = frame.pop("reference")
    filtered, smoothed = (fuse(frame, smooth=smooth).value - truth for smooth in (False, True))
    assert rms(smoothed.dropna()) < 1.001 * rms(filtered.dropna())  # its error is lag, so the two tie
