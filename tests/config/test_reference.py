import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

from fusiond.config.group import Sensor
from fusiond.config.load import load_config
from fusiond.config.schema import json_schema
from fusiond.engine.centre import Centre
from tests.runs import fusiond

DOCS = Path(__file__).parents[2] / "docs"


def test_every_key_is_in_the_reference_and_described_for_editors():
    schema = json.loads(fusiond("schema", anew=True).stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    quoted = set(
        re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", (DOCS / "configuration.md").read_text())))
    )
    for section in [schema, *schema["$defs"].values()]:
        for key, entry in section["properties"].items():
            assert key in quoted and entry["description"], key


@pytest.mark.parametrize(
    "page",
    [
        "../README.md",
        "calibration.md",
        "tutorial.md",
        "configuration.md",
        "positions.md",
        "devices.md",
        "home-assistant.md",
    ],
)
def test_the_guides_configurations_are_valid(tmp_path, monkeypatch, page):
    monkeypatch.setenv("HOME_PASSWORD", "secret")
    blocks = re.findall(r"```yaml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    assert blocks
    for block in blocks:
        (tmp_path / "x.yaml").write_text(block)
        assert Centre(load_config(tmp_path / "x.yaml").groups).sources()
        jsonschema.validate(yaml.safe_load(block), json_schema())


def test_the_device_guides_sensors_are_valid():
    sensors = re.findall(r"`(\{topic: .*?)`", (DOCS / "devices.md").read_text())
    assert len([Sensor.model_validate(yaml.safe_load(text)) for text in sensors]) == 8


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fusiond", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replay" in result.stdout
    assert not re.search(r"\| +(numpy|pydantic|matplotlib|rich)$", result.stderr, re.MULTILINE)


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    (tmp_path / "x.yaml").write_text("groups: {küche: {period: 1, sensors: {a: }}}", encoding="utf-8")
    assert "group k\\xfcche" in fusiond("check", tmp_path / "x.yaml").stdout
