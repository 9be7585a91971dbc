import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from fusiond import Fuser, examples
from fusiond.config.load import load_config
from fusiond.engine.centre import Centre
from tests.equations.plants import cart, cart_group
from tests.runs import fusiond


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("name", ["battery", "robot", "flows"])
def test_an_example_is_simulated_and_its_estimates_are_honest(tmp_path, name):
    config, (log, truth, out) = (
        examples.path(name),
        (tmp_path / f"{part}.jsonl" for part in ("log", "truth", "out")),
    )
    fusiond("simulate", config, "--ticks", "120", "--seed", "1", "-o", log, "--truth", truth)
    said = fusiond("replay", log, "--config", config, "--truth", truth, "-o", out).stderr
    assert float(re.search(r"normalised squared error ([\d.]+)", said)[1]) < 2
    assert "warning" not in said and "value" in next(iter(lines(out)[-1]["values"].values()))


@pytest.fixture
def recorded(tmp_path):
    """A table of a cart whose acceleration is an input, and the cart's speed."""
    push = np.sin(np.arange(150) / 10)
    _, v, readings = cart(push + np.random.default_rng(1).normal(0, 0.5, 150))
    rows = np.column_stack([np.arange(150) / 10, push, readings["beacon"], readings["camera"]])
    np.savetxt(tmp_path / "in.csv", rows, delimiter=",", header="time,throttle,beacon,camera", comments="")

    def replay(form, *options):
        group = cart_group(form) | {"derived": {"kmh": "3.6 * v"}}
        group["model"]["inputs"] = {"a": {"value": "throttle"}}
        group["model"]["states"]["v"] |= {"rate": "a", "start": {"mean": 0, "std": 1}}
        group["model"]["states"]["p"] |= {"start": {"mean": 0, "std": 1}}
        del group["sensors"]["wheel"]
        (tmp_path / "c.yaml").write_text(json.dumps({"groups": {"g": group}}))
        fusiond(
            "replay",
            tmp_path / "in.csv",
            "--config",
            tmp_path / "c.yaml",
            "-o",
            tmp_path / "out.csv",
            *options,
        )
        rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
        return np.array([[row["kmh"], row["kmh_uncertainty"]] for row in rows], float).T / 3.6

    return replay, v


def test_a_table_gives_inputs_by_column_and_gets_the_values_as_columns(recorded):
    replay, v = recorded
    value, width = replay("linear")
    assert np.mean(np.abs(value - v) < width) > 0.85 and np.median(width) < 0.3


def test_the_cubature_smoother_agrees_with_the_linear_one_and_beats_the_filter(recorded):
    replay, _ = recorded
    smoothed = replay("cubature", "--smooth")
    assert smoothed == pytest.approx(replay("linear", "--smooth"), abs=1e-6)
    assert np.median(smoothed[1]) < 0.7 * np.median(replay("cubature")[1])


def test_check_names_a_state_that_the_sensors_cannot_determine_and_a_wildcard_input(tmp_path):
    start = {"mean": 1, "std": 1}
    states = {
        "x": {"rate": "u - x**3"},
        "left": {"start": start, "drift": 1},
        "right": {"start": start, "drift": 1},
    }
    sensors = {"a": {"reads": "x", "std": 1}, "b": {"reads": "left + right", "std": 1}}
    group = {
        "period": 1,
        "model": {"inputs": {"u": {"topic": "house/+"}}, "states": states},
        "sensors": sensors,
    }
    (tmp_path / "c.yaml").write_text(json.dumps({"groups": {"g": group}}))
    said = fusiond("check", tmp_path / "c.yaml").stdout
    assert "cannot determine left, right," in said and "input u listens to the wildcard house/+" in said


def test_a_design_by_simulation_agrees_with_the_steady_state_of_a_linear_model(monkeypatch):
    monkeypatch.setattr("fusiond.engine.trial_runs.TICKS", 100)
    monkeypatch.setattr("fusiond.engine.trial_runs.RUNS", 16)
    exact, nearly = cart_group("linear"), cart_group("linear")
    nearly["model"]["states"]["v"]["rate"] = "-1e-9 * v**3"
    simulated, solved = Fuser(nearly).design(), Fuser(exact).design()
    assert simulated.simulated and not solved.simulated
    assert simulated.trace["measurement"] == pytest.approx(solved.trace["measurement"], rel=0.25)
    assert simulated.without["wheel"] == pytest.approx(solved.without["wheel"], rel=0.25)


def test_the_guides_configurations_are_valid(tmp_path):
    text = (Path(__file__).parents[2] / "docs/modelling.md").read_text()
    blocks = re.findall(r"```yaml\n(groups:.*?)```", text, re.DOTALL)
    assert len(blocks) > 3
    for block in blocks:
        (tmp_path / "x.yaml").write_text(block)
        assert Centre(load_config(tmp_path / "x.yaml").groups).sources()
