"""What `init` makes of many like devices."""

import json

import pytest
import yaml

from fusiond.config.load import load_config
from fusiond.onboarding import draft
from fusiond.onboarding.fields import Survey
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.proposal import propose


def drafted(folder, messages):
    """The groups, which must be valid, and what is said of the sensors that are left."""
    survey = Survey()
    for topic, body in messages:
        survey.hear(Heard(1e9, topic, json.dumps(body).encode(), False))
    proposals = propose(fields := survey.fields())
    (folder / "c.yaml").write_text(text := draft.configuration(None, proposals))
    load_config(folder / "c.yaml")
    return yaml.safe_load(text)["groups"], draft.tally(fields, proposals)


@pytest.mark.parametrize("freezers", [3, 42])
def test_freezers_with_probes_become_one_template(tmp_path, freezers):
    topics = [f"site/{s}/freezer/{f}/probe/{p}" for s in "nesw" for f in range(freezers) for p in range(3)]
    groups, said = drafted(tmp_path, [(topic, {"temperature": -19.5}) for topic in topics])
    assert list(groups) == ["{site}_{freezer}_temperature"] and said == []
    (sensors,) = [group["sensors"] for group in groups.values()]
    assert sensors["{probe}"]["topic"] == "site/{site}/freezer/{freezer}/probe/{probe}"


def test_freezers_of_one_site_are_not_taken_for_probes_of_one_freezer(tmp_path):
    topics = [f"site/{site}/freezer/{freezer}" for site in range(20) for freezer in range(3)]
    groups, _ = drafted(tmp_path, [(topic, {"temperature": -19.5}) for topic in topics])
    assert list(groups["{site}_{freezer}_temperature"]["sensors"]) == ["sensor"]


def test_devices_on_one_topic_are_captured_by_their_id(tmp_path):
    groups, _ = drafted(tmp_path, [("gateway/up", {"id": f"x{i}", "humidity": 40}) for i in range(60)])
    assert groups["{id}_humidity"]["sensors"]["sensor"]["match"] == {"id": "{id}"}


def test_sensors_that_are_not_written_are_counted(tmp_path):
    groups, said = drafted(
        tmp_path, [(f"plant/m{i}", {f"q{chr(97 + i // 26)}{chr(97 + i % 26)}": 5}) for i in range(70)]
    )
    assert len(groups) == 50 and said[0].startswith("not in the file: 20 more")
