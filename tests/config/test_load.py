import json

import jsonschema
import numpy as np
import pytest
import yaml

from fusiond import examples
from fusiond.config.document import Document, dump
from fusiond.config.group import Group
from fusiond.config.load import load_config
from fusiond.config.schema import json_schema
from fusiond.config.topics import sensor_topic
from fusiond.errors import InputError

CLEAN = """groups:
  küche:
    period: 30s
    sensors:
      a: {noise: 1e-3}
"""


@pytest.fixture
def load(tmp_path):
    def loaded(content):
        path = tmp_path / "plant.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return loaded


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "---\n" + CLEAN + "...\n",
        CLEAN + "---\n",
        "```yaml\n" + CLEAN + "```\n",
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("1e-3", '"0.001"').replace("30s", "0.5 min"),
        CLEAN.replace("1e-3", "[[.001]]").replace("30s", "30"),
        "x-usual: &usual {noise: 1e-3}\n" + CLEAN.replace("{noise: 1e-3}", "{<<: *usual}"),
        json.dumps(
            {"groups": {"küche": {"period": 30, "model": "level", "sensors": {"a": {"noise": 0.001}}}}}
        ),
    ],
)
def test_a_configuration_means_the_same_however_it_was_saved(load, content):
    config = load(content)
    assert config.model_dump() == load(CLEAN).model_dump()
    assert (config.groups["küche"].period, config.groups["küche"].sensors["a"].noise) == (30, [[0.001]])


@pytest.mark.parametrize(("text", "seconds"), [("700ms", 0.7), ("5m", 300), ("1h30m", 5400), ("1e-2", 0.01)])
def test_a_duration_is_read_in_seconds(load, text, seconds):
    assert load(CLEAN.replace("30s", text)).groups["küche"].period == seconds


def test_a_guessed_code_page_is_reported(load, caplog):
    load(CLEAN.encode("utf-16"))
    assert not caplog.text
    load(CLEAN.encode("gbk"))
    assert "plant.yaml:2: is not UTF-8" in caplog.text


def test_names_and_passwords_escape_yamls_guesses(load):
    config = load("broker: {url: host, username: no, password: 0123}\n" + CLEAN + "      on:\n      010:\n")
    assert list(config.groups["küche"].sensors) == ["a", "on", "010"]
    assert (config.broker.username, config.broker.password.get_secret_value()) == ("no", "0123")


def test_the_environment_gives_values_and_never_structure(load, monkeypatch):
    monkeypatch.setenv("SECRET", "a: {b} # c")
    monkeypatch.delenv("UNSET", raising=False)
    text = "# ${UNSET}\nbroker: {url: ${UNSET:-mqtts://h}, username: $${me}, password: ${SECRET}}\n" + CLEAN
    broker = load(text).broker
    assert (broker.urls, broker.username) == (["mqtts://h:8883"], "${me}")
    assert broker.password.get_secret_value() == "a: {b} # c"
    with pytest.raises(InputError, match=r"plant\.yaml:3: the environment variable UNSET is not set"):
        load(CLEAN.replace("30s", "${UNSET}"))


def test_credentials_leave_the_url(load):
    config = load("broker: [mqtt://me:p%40ss@a, ws://b/mqtt]\n" + CLEAN)
    assert config.broker.urls == ["mqtt://a:1883", "ws://b:80/mqtt"]
    assert config.broker.password.get_secret_value() == "p@ss"
    assert "p@ss" not in repr(config)


def test_a_relative_path_is_beside_the_configuration(load, tmp_path):
    assert load("state_dir: state\n" + CLEAN).state_dir == tmp_path / "state"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("period", "perod", ":3: groups.küche.perod is an unknown key; did you mean `period`?"),
        ("    period: 30s\n", "", ":2: groups.küche.period is required"),
        ("30s", "soon", ":3: groups.küche.period must be seconds or a duration"),
        ("30s", "0", ":3: groups.küche.period must be positive"),
        ("30s", "30s\n    period: 1", ":4: the key 'period' is already given on line 3"),
        ("30s", "30s\n    fusion: best", "must be matrix, diagonal, scalar or measurement, not 'best'"),
        ("30s", "30s\n    lag: 0.5", "lag must be a whole number"),
        ("    period", "\tperiod", ":3: not valid YAML: it is indented with a tab"),
        ("1e-3", "[[1, 0], [0]]", ":5: groups.küche.sensors.a.noise has 1 entries in row 2, but 2 in row 1"),
        ("1e-3", "nan", "must be finite"),
        ("1e-3", "0,5", "write a decimal point, not a comma"),
        ("noise: 1e-3", "link: {delay: [0.7, 0.6]}", "link.delay has probabilities that sum to 1.3"),
        ("noise: 1e-3", "fading: {values: [1, 2], probabilities: [0.5, 0.4]}", "sum to 0.9, not to 1"),
        ("noise: 1e-3", "fading: {mean: 1}", "`mean` and `variance`"),
        ("noise: 1e-3", "topic: a/b+", "misplaced wildcard"),
        ("noise: 1e-3", "timezone: Mars/Olympus", "must be a time zone"),
        ("noise: 1e-3", "range: [5, 1]", "5 is not below 1"),
        ("groups:", "version: 2\nnew_key: 1\ngroups:", ":1: version is 2, but this fusiond reads version 1"),
        (CLEAN, "", "is empty"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, old, new, message):
    with pytest.raises(InputError) as caught:
        load(CLEAN.replace(old, new))
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "line",
    [
        "broker: http://me:hunter2@host",
        "broker: mqtt://me:hunter2@host:port",
        "broker: mqtt://me:hunter2",
        "broker: mqtt://me:12/hunter2@host",
        "brokr: mqtt://me:hunter2@host",
        "broker:mqtt://me:hunter2@host: x",
        "broker: {url: h, username: me, password: [hunter2]}",
        "broker: {url: h, username: me, password: a,hunter2}",
        "broker: {url: h, username: me, password: a,hunter2,hunter2}",
        "broker: {url: h, username: me, password:hunter2}",
        "broker: {url: h, username: me, pasword: hunter2}",
        "broker: {url: h, username: me, password: *hunter2}",
        "broker: {url: h, username: me, password: !hunter2 }",
        "broker: {url: h, username: me, password: @hunter2}",
        'broker: {url: h, username: me, password: "hunter2}',
        "embedded: hunter2",
        "http: me:hunter2@host",
    ],
)
def test_no_message_quotes_a_password(load, line):
    with pytest.raises(InputError) as caught:
        load(line + "\n" + CLEAN)
    assert "hunter2" not in str(caught.value)


BOMB = "x-0: &a0 [1, 1]\n" + "".join(f"x-{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
TOWER = "x-0: &a0 [1]\n" + "".join(f"x-{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(1500))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "more than 1,000,000 values"),
        (TOWER, "more than 32 levels"),
        ("groups: &g {a: *g}", "no anchor above it"),
        ("groups: " + "[" * 100_000, "more than 32 levels|nesting depth"),
        ("#" * (16 * 2**20 + 1), "larger than 16 MiB"),
    ],
    ids=["aliases", "nested aliases", "cycle", "nesting", "size"],
)
def test_a_configuration_past_a_limit_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_countless_unknown_keys_get_the_first_ones_message(load):
    keys = ", ".join(f"k{i}: 1" for i in range(490))
    with pytest.raises(InputError, match=r"groups\.g0\.k0 is an unknown key"):
        load(f"x-a: &a {{{keys}}}\ngroups:\n" + "".join(f"  g{i}: *a\n" for i in range(1000)))


def test_a_dumped_document_reads_back_the_same():
    text = "a: [1e-3, '007', 'null', ~, 'x: y', '${HOME}', no]\n'1': {}\n"
    data = Document(text, "x", expand=False).data
    assert Document(dump(data), "x", expand=False).data == data


def test_python_callers_may_pass_arrays():
    group = Group.model_validate({"period": 1, "model": {"transition": np.eye(2)}, "sensors": {"a": {}}})
    assert group.model.transition == [[1, 0], [0, 1]]


def test_a_name_stays_one_level_of_a_default_topic(load):
    sensor = load(CLEAN).groups["küche"].sensors["a"]
    assert sensor_topic("a/b", "#+%", sensor) == "fusiond/a%2Fb/sensor/%23%2B%25"


@pytest.mark.parametrize("name", examples.names())
def test_the_json_schema_accepts_each_example(name):
    jsonschema.validate(yaml.safe_load(examples.path(name).read_text()), json_schema())


def test_the_json_schema_knows_the_short_forms_and_refuses_an_unknown_key():
    short = yaml.safe_load(
        "broker: mqtt://h\nhome_assistant: true\n" + CLEAN + "      b:\n    model: trend\n"
    )
    jsonschema.validate(short, json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(CLEAN.replace("noise", "nose")), json_schema())


def test_groups_share_equal_matrices_and_no_others(load):
    rows = [
        "[[1, 0], [0, 1]]",
        "[[1, 0], [0, 1]]",
        "[[0, 1], [1, 0]]",
        "[[1, -0.0], [0, 1]]",
        "[[1, 0], [0, 2]]",
    ]
    line = "  g{}: {{period: 1, model: {{transition: {}, process_noise: 1}}, sensors: {{a: {{}}}}}}\n"
    config = load("groups:\n" + "".join(line.format(*pair) for pair in enumerate(rows)))
    found = [group.model.transition for group in config.groups.values()]
    assert repr(found) == repr([np.array(json.loads(text), float).tolist() for text in rows])
    assert found[0] is found[1]


def test_a_mistake_in_a_later_group_is_named_with_its_line(load):
    with pytest.raises(InputError, match=r"plant\.yaml:7: .*hall.*period"):
        load(CLEAN + "  hall:\n    period: soon\n    sensors: {a: {}}\n")
