"""Positions through every route of a replay, and the recipes of their guide."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import fusiond as package
from fusiond.config.load import load_config
from fusiond.engine.design import cautions
from fusiond.errors import InputError
from fusiond.formats.packet_log import line
from fusiond.replay.job import Job
from sensors_sim import Simulation
from tests.formats.test_reported_files import gpx
from tests.runs import fusiond

GUIDE = Path(__file__).parents[2] / "docs" / "positions.md"
RECIPES = {
    next(iter(yaml.safe_load(block)["groups"])): block
    for block in re.findall(r"```yaml\n(.*?)```", GUIDE.read_text(), re.DOTALL)
}
PLACES = {"a": [0, 0], "b": [12, 0], "c": [12, 9], "<i>$d$": [0, 9]}
HALL = {"period": 0.1, "sensors": {name: {"distance_from": place} for name, place in PLACES.items()}}
PHONE = {"period": 5, "model": "location", "sensors": {"gps": {"value": ["lat", "lon"], "accuracy": "acc"}}}


def configured(folder, **groups):
    (folder / "c.yaml").write_text(yaml.safe_dump({"groups": groups}, sort_keys=False))
    return folder / "c.yaml"


def simulated(config, ticks, **keys):
    """The true coordinates by time, and the packets."""
    simulation = Simulation(load_config(config).groups, ticks=ticks, **keys)
    steps = list(simulation)
    truth = {t: simulation.place(name, x) or x[:2] for step in steps for name, t, x in step.truth}
    return truth, [packet for step in steps for packet in step.packets]


def written(path, head, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([head, *rows])
    return path


def scored(said):
    """The RMS distance, and the share that the radius held."""
    found = re.search(r"RMSE (\S+) m from the true position.*radius held (\S+)%", said, re.DOTALL)
    return float(found[1]), float(found[2]) / 100


@pytest.mark.parametrize(("name", "metres"), [("forklift", 0.3), ("watch", 3), ("phone", 9)])
def test_each_recipe_follows_its_target_within_its_radius(tmp_path, capsys, name, metres):
    config, log, truth = tmp_path / "c.yaml", tmp_path / "log.jsonl", tmp_path / "truth.jsonl"
    config.write_text(RECIPES[name])
    assert cautions(load_config(config).groups[name]) == []
    fusiond("simulate", config, "--ticks", 400, "-o", log, "--truth", truth)
    Job(log, config, tmp_path / "out.csv", learned=tmp_path / "learned.yaml", truth=truth).run()
    error, held = scored(capsys.readouterr().err)
    assert error < metres and held > 0.85
    Job(log, tmp_path / "learned.yaml", tmp_path / "out.csv", truth=truth).run()
    error, held = scored(capsys.readouterr().err)
    assert error < metres and held > 0.85
    assert (tmp_path / "learned.yaml").read_text().count("offset:") == (0 if name == "phone" else 5)


@pytest.mark.parametrize(
    ("name", "topic", "payload"),
    [
        ("forklift", "uwb/forklift", {"anchor": 3, "range": 7.42}),
        ("watch", "espresense/devices/watch/hall", {"distance": 2.4, "var": 0.1, "rssi": -71}),
        (
            "phone",
            "owntracks/me/phone",
            {"_type": "location", "lat": 48.1, "lon": 11.5, "acc": 12, "tst": 17e8},
        ),
    ],
)
def test_each_recipe_reads_its_devices_message(tmp_path, capsys, name, topic, payload):
    (tmp_path / "c.yaml").write_text(RECIPES[name])
    (tmp_path / "log.jsonl").write_bytes(line(17e8, topic, payload))
    Job(tmp_path / "log.jsonl", tmp_path / "c.yaml", tmp_path / "out.jsonl").run()
    assert capsys.readouterr().err.count(": 1 used") == 1


def test_a_long_table_of_distances_gives_coordinates_a_plan_and_a_report(tmp_path, capsys):
    config = configured(tmp_path, hall=HALL)
    truth, packets = simulated(config, 300)
    rows = [(t, topic.rpartition("/")[2], payload["y"]) for t, topic, payload in packets]
    table = written(tmp_path / "in.csv", ["time", "sensor", "value"], rows)
    truths = [(t, 100 * x, 100 * y, 1) for t, (x, y) in truth.items()]
    out, picture, page = tmp_path / "out.parquet", tmp_path / "plan.svg", tmp_path / "report.html"
    in_centimetres = written(tmp_path / "truth.csv", ["time", "x (cm)", "y (cm)", "z"], truths)
    Job(table, config, out, plot=picture, report=page, truth=in_centimetres).run()
    said, result = capsys.readouterr().err, pd.read_parquet(out).groupby("time").last()
    assert list(result) == ["value", "std", *PLACES, "x", "y", "uncertainty"] and "warning" not in said
    distances = np.linalg.norm(result[["x", "y"]].to_numpy() - list(truth.values()), axis=1)
    assert (
        scored(said)[0] == pytest.approx(np.sqrt(np.mean(distances**2)), rel=0.01) and distances.mean() < 0.3
    )
    assert all(label in picture.read_text() for label in ("95% ellipse", "truth", "&lt;i&gt;$d$"))
    text = page.read_text()
    assert text.count("<img") == 2 + len(PLACES) and "<i>$d$" not in text
    assert len(re.findall(r"Reads \S+ m too (long|short)\. Noise", text)) == len(PLACES)


def test_a_table_of_fixes_is_followed_across_the_date_line(tmp_path, capsys):
    config = configured(tmp_path, phone=PHONE)
    truth, packets = simulated(config, 300, home=(-17, 180))
    rows = [(t, fix["lat"], fix["lon"], fix["acc"]) for t, _, fix in packets]
    table, out = written(tmp_path / "in.csv", ["time", "lat", "lon", "acc"], rows), tmp_path / "out.csv"
    truths = written(
        tmp_path / "truth.csv", ["time", "Lon", "Lat"], [(t, b, a) for t, (a, b) in truth.items()]
    )
    Job(table, config, out, plot=tmp_path / "plan.png", report=tmp_path / "r.html", truth=truths).run()
    said, result = capsys.readouterr().err, pd.read_csv(out)
    assert list(result) == ["time", "value", "std", "gps", "latitude", "longitude", "uncertainty"]
    assert result.longitude.min() < -179.99 and result.longitude.max() > 179.99
    assert scored(said)[0] < 10 and "warning" not in said
    frame = package.fuse(pd.read_csv(table), PHONE)
    np.testing.assert_allclose(frame[["latitude", "longitude"]], result[["latitude", "longitude"]], atol=1e-9)
    with pytest.raises(InputError, match="needs `sensors`"):
        package.fuse(pd.read_csv(table), {"model": "location"})
    with pytest.raises(InputError, match="needs columns named latitude"):
        Job(table, config, out, truth=written(truths, ["time", "a", "b"], [(1, 2, 3), (2, 3, 4)])).run()


def test_groups_of_several_kinds_share_a_table(tmp_path):
    config = configured(tmp_path, hall=HALL, phone=PHONE, room={"period": 1, "sensors": {"x": {}}})
    log, out = tmp_path / "log.jsonl", tmp_path / "out.csv"
    log.write_bytes(b"".join(line(*packet) for packet in simulated(config, 10)[1]))
    Job(log, config, out, quiet=True).run()
    table = pd.read_csv(out)
    assert list(table)[-6:] == ["x status", "x", "y", "latitude", "longitude", "uncertainty"]
    filled = table.groupby("group")[["y", "latitude"]].count() > 0
    assert filled.to_numpy().tolist() == [[True, False], [False, True], [False, False]]


def test_an_array_of_distances_gives_each_coordinate_once():
    readings = np.tile(np.linalg.norm(np.array(list(PLACES.values())) - [3, 4], axis=1), (5, 1))
    np.testing.assert_allclose(package.fuse(readings, HALL)[-1, 2:4], [3, 4], atol=0.01)
    full = package.fuse(pd.DataFrame(readings, columns=list(PLACES)), HALL, full=True)
    assert list(full)[6:11] == ["spread", "x", "x_std", "y", "y_std"]


@pytest.mark.parametrize(
    ("group", "every"), [(HALL, 1), (PHONE | {"timeout": "1h"}, 6)], ids=["hall", "phone"]
)
def test_smoothing_lowers_the_error_and_keeps_the_radius(tmp_path, capsys, group, every):
    config, log = configured(tmp_path, g=group), tmp_path / "log.jsonl"
    truth, packets = simulated(config, 300)
    log.write_bytes(b"".join(line(*packet) for packet in packets[::every]))
    head = ["time", "x", "y"] if group is HALL else ["time", "lat", "lon"]
    truths, scores = written(tmp_path / "truth.csv", head, [(t, *at) for t, at in truth.items()]), []
    for smooth in (False, True):
        Job(log, config, tmp_path / "out.csv", truth=truths, smooth=smooth).run()
        scores.append(scored(capsys.readouterr().err))
    assert scores[1][0] < (0.98 if group is HALL else 0.8) * scores[0][0] and scores[1][1] > 0.9


def test_smoothing_a_model_that_cannot_run_backward_is_refused(tmp_path):
    (tmp_path / "log.jsonl").write_bytes(line(17e8, "any", 1))
    group = HALL | {"sensors": HALL["sensors"] | {"wheel": {"observation": [0, 0, 1, 0]}}}
    with pytest.raises(InputError, match="a `lag` instead"):
        Job(tmp_path / "log.jsonl", configured(tmp_path, g=group), smooth=True).run()


def test_a_gpx_file_needs_no_configuration(tmp_path):
    (tmp_path / "walk.gpx").write_text(gpx())
    Job(tmp_path / "walk.gpx", output=tmp_path / "out.csv", smooth=True, report=tmp_path / "r.html").run()
    last = pd.read_csv(tmp_path / "out.csv").iloc[-1]
    assert [last.latitude, last.longitude] == pytest.approx([47.0022, 9.0011], abs=3e-5)
