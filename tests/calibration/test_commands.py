"""`fusiond calibrate`, its file, and `fusiond export`, as a user runs them."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml

import fusiond as package
from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.formats import checkpoints
from tests.calibration.sites import GAS, HUMIDITY, TICKS, TIME, cell, noisy
from tests.conformance.driving import Driver
from tests.level.levels import rms
from tests.runs import fusiond

WHEN = pd.date_range("2026-03-01", periods=TICKS, freq="h", tz="UTC")
TABLE = pd.DataFrame({"time": WHEN, "station": GAS, "a": cell(-200), "b": cell(seed=2), "rh": HUMIDITY})
ALONE = "groups: {g: {period: 1h, sensors: {a: {calibration: %s}}}}"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[:400].to_csv("beside.csv", index=False)
    TABLE[400:].drop(columns="station").to_csv("moved.csv", index=False)
    return tmp_path


def calibrate(*arguments, file="beside.csv", status=0):
    return fusiond("calibrate", file, "--reference", "station", *arguments, "-o", "cal.yaml", status=status)


def test_a_calibration_travels_with_its_sensor_and_its_report_agrees_with_it(files):
    calibrate("--correct-by", "rh", "--report", "report.html")
    (files / "c.yaml").write_text(ALONE % "cal.yaml")
    fusiond("replay", "moved.csv", "-c", "c.yaml", "-o", "out.csv")
    found, entries = pd.read_csv("out.csv"), yaml.safe_load((files / "cal.yaml").read_text())["sensors"]
    assert rms(found.value - GAS[400:]) < 1.5
    assert np.mean(np.abs(found.value - GAS[400:]) < found.uncertainty) > 0.93
    assert list(entries) == ["a", "b"]
    assert entries["a"]["period"] == ["2026-03-01T00:00:00Z", "2026-03-17T15:00:00Z"]
    assert f"{abs(entries['a']['slope']):.4g} * reading" in (files / "report.html").read_text()
    assert package.calibrate(TABLE[:400], "station", correct_by=["rh"]) == entries


@pytest.mark.parametrize("stamp", ["0min", "60min"], ids=["stamped at its start", "at its end"])
def test_minute_readings_are_compared_with_an_hourly_reference(files, stamp):
    minutes = pd.date_range("2026-03-01", periods=3000, freq="min", tz="UTC")
    gas = pd.Series(40 + 15 * np.sin(np.arange(3000) / 70), minutes)
    (2 * gas + 5).rename("a").to_csv("a.csv", index_label="time")
    gas.resample("h").mean().shift(freq=stamp).rename("station").to_csv("station.csv", index_label="time")
    calibrate("station.csv", "--average", "1h", file="a.csv")
    entry = yaml.safe_load((files / "cal.yaml").read_text())["sensors"]["a"]
    assert (entry["slope"], entry["intercept"]) == pytest.approx((0.5, -2.5), abs=1e-4)


def test_a_packet_log_is_read_too(files):
    lines = [
        {"received": 60.0 * tick, "topic": topic, "payload": payload}
        for tick in range(100)
        for topic, payload in (("station", GAS[tick]), ("node", {"y": cell()[tick], "rh": HUMIDITY[tick]}))
    ]
    (files / "log.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    calibrate("--columns", "node", "--correct-by", "rh", file="log.jsonl")
    assert (
        yaml.safe_load((files / "cal.yaml").read_text())["sensors"]["node"]["covariates"]["rh"]["coefficient"]
        < -0.2
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE[:20], "too few rows"),
        (
            TABLE.assign(station=np.where(TIME < 400, GAS, np.nan), a=np.where(TIME > 500, GAS, np.nan)),
            "no time in common",
        ),
        (TABLE.assign(rh=50.0), "`rh` is constant"),
    ],
    ids=["few rows", "no overlap", "a constant"],
)
def test_rows_that_give_no_calibration_are_refused_with_the_cause(files, table, words):
    table.to_csv("beside.csv", index=False)
    assert words in calibrate("--columns", "a", "--correct-by", "rh", status=2).stderr
    assert not (files / "cal.yaml").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version: 2\nsensors: {}", "upgrade fusiond"),
        ("version: 1\nsensors: {a: {slope: 1}}", "cal.yaml:2: sensors.a.error"),
        ("version: 1\nsensors: {b: {slope: 1, error: 1}}", "cal.yaml#NAME"),
        ("version: 1\nsensors: {a: [", "cal.yaml:"),
        ("time,a\n1,2", "has no `version`"),
        (None, "cal.yaml"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_with_the_cause(files, text, words):
    (files / "c.yaml").write_text(ALONE % "cal.yaml")
    if text is not None:
        (files / "cal.yaml").write_text(text)
    assert words in fusiond("check", "c.yaml", status=2).stderr


def test_a_file_of_version_1_keeps_its_meaning(files):
    (files / "cal.yaml").write_text(
        "version: 1\nsensors:\n  x: {slope: 2, intercept: 1, error: 3, error_growth: 0.1, range: [0, 50],\n"
        "    covariates: {rh: {coefficient: -0.5, mean: 50, std: 10, range: [20, 80]}}}"
    )
    (files / "c.yaml").write_text(ALONE % "'cal.yaml#x'")
    (files / "t.csv").write_text("time,a,rh\n" + "".join(f"{3600 * hour},29.5,40\n" for hour in range(30)))
    last = json.loads(
        fusiond("replay", "t.csv", "-c", "c.yaml", "-o", "o.jsonl")
        and (files / "o.jsonl").read_text().splitlines()[-1]
    )
    assert (last["value"], last["uncertainty"]) == pytest.approx((40, 1.96 * 5), rel=0.03)


def test_what_a_daemon_has_learned_is_exported_from_its_checkpoint(files):
    group = {"period": 1, "sensors": {"a": {}, "ref": {"reference": True}}}
    (files / "c.yaml").write_text(json.dumps({"state_dir": "state", "groups": {"g": group}}))
    assert "there is no checkpoint" in fusiond("export", "c.yaml", status=2).stderr
    centre = Driver({"g": group}).run({"g": {"a": noisy(GAS + 3), "ref": GAS}}, range(300)).centre
    (files / "state").mkdir()
    (files / "state" / "c.all.checkpoint").write_bytes(b"".join(checkpoints.encode(1.0, centre.states())))
    exported = yaml.safe_load(fusiond("export", "c.yaml").stdout)["groups"]["g"]
    assert exported["sensors"]["a"]["offset"] == pytest.approx(3, abs=0.3)
    assert exported["sensors"]["a"]["calibration"]["error"] > 0
    assert Centre({"g": Group.model_validate(exported)}).sources()
