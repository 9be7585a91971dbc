"""`fusiond simulate`, and the examples that it runs."""

import json

import numpy as np
import pytest

from fusiond import examples
from fusiond.config.load import load_config
from fusiond.config.templates import sampled
from fusiond.engine.centre import Centre
from fusiond.errors import InputError
from fusiond.estimation.angles import wrapped
from fusiond.formats.router import Router
from fusiond.model.equations import state_turns
from fusiond.model.resolve import resolve
from sensors_sim import Simulation
from tests.runs import fusiond, run
from tests.services import FUSIOND, Listener, Mosquitto, Process, wait_for, write_config

ROOM = {"room": {"period": 0.02, "sensors": {"a": {}}}}


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_log_and_its_truth_are_fixed_by_the_seed(tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        outputs = ["-o", tmp_path / name, "--truth", tmp_path / f"{name}.truth"]
        fusiond("simulate", examples.path("fading"), "--ticks", 50, "--seed", seed, *outputs)
    log, truth = lines(tmp_path / "first"), lines(tmp_path / "first.truth")
    assert log == lines(tmp_path / "again") != lines(tmp_path / "other")
    assert (len(log), set(log[0])) == (150, {"received", "topic", "payload"})
    assert (len(truth), set(truth[0])) == (50, {"group", "t", "x"})


def test_a_mistake_is_named_and_empties_no_file(tmp_path):
    log = tmp_path / "log.jsonl"
    log.write_text("kept")
    config = write_config(tmp_path, {"room": {"period": 1, "sensors": {"a": {"observation": [[1, 0]]}}}})
    assert (
        "groups.room.sensors.a.observation has 2" in fusiond("simulate", config, "-o", log, status=2).stderr
    )
    assert "different files" in fusiond("simulate", config, "-o", config, status=2).stderr
    nowhere = tmp_path / "absent" / "truth.jsonl"
    refusal = fusiond("simulate", examples.path("ups"), "-o", log, "--truth", nowhere, status=2)
    assert str(nowhere) in refusal.stderr
    assert log.read_text() == "kept"


def test_every_reading_reaches_a_real_broker(tmp_path):
    with Mosquitto(tmp_path) as broker, Listener(broker.port, "fusiond/#") as heard:
        config = write_config(tmp_path, ROOM, broker.url)
        fusiond("simulate", config, "--ticks", 20, "--truth", tmp_path / "truth")
        wait_for(lambda: len(heard.messages) == 20)
    stamps = [json.loads(payload)["t"] for payload in heard.payloads("fusiond/room/sensor/a")]
    assert stamps == [line["t"] for line in lines(tmp_path / "truth")]


def test_the_node_waits_for_the_broker_outlives_it_and_stops_cleanly(tmp_path):
    broker = Mosquitto(tmp_path)
    with Process([*FUSIOND, "simulate", write_config(tmp_path, ROOM, broker.url)], tmp_path, "node") as node:
        node.wait_for_log(str(broker.port))
        for _ in range(2):
            with broker, Listener(broker.port, "fusiond/#") as heard:
                node.wait_until(lambda: heard.messages, "readings")
        assert node.stop() == 0
    assert "Traceback" not in node.log


@pytest.mark.parametrize(
    "sensor",
    [
        {"topic": "tele/+/SENSOR", "value": "BME280.Temperature", "time": "Time"},
        {"topic": "rtl/#", "value": "c[1].v", "match": {"id": 77, "model.name": "x"}},
        {"value": ["lat", "lon"], "accuracy": "acc", "time": "tst", "time_unit": "ms"},
        {"readings": "batch", "value": 'air["PM2.5"]', "range": [950, 1050]},
        {"value": "."},
    ],
    ids=str,
)
def test_payloads_have_the_shape_that_the_configuration_reads(tmp_path, sensor):
    model = {"preset": "constant_velocity", "dimensions": 2} if "accuracy" in sensor else "level"
    group = {"period": 1, "guard": False, "model": model, "sensors": {"a": sensor}}
    config = load_config(write_config(tmp_path, {"g": group}))
    centre = Centre(config.groups)
    router = Router(config, centre)
    for step in Simulation(config.groups, ticks=10):
        ((now, topic, payload),) = step.packets
        centre.advance(now)
        router.deliver(topic, json.dumps(payload).encode(), now)
    centre.advance(now + 20)
    assert centre.report("g", now + 20).sensors["a"].counts["used"] == 10


def normalised_squares(config, seed):
    centre, truth, published = Centre(config.groups), {}, []
    router, turns = Router(config, centre), state_turns(resolve(*config.groups.values()))
    for step in Simulation(config.groups, seed, ticks=600):
        ((_, now, truth[now]),) = step.truth
        published += centre.advance(now)
        for _, topic, payload in step.packets:
            router.deliver_decoded(topic, payload, now)
    errors = [(e.x[0] - truth[e.t], e.P[0].diagonal()) for e in published[100:] if e.t in truth]
    assert len(errors) > 495
    return np.mean([wrapped(error, turns) ** 2 / variances for error, variances in errors])


@pytest.mark.parametrize("name", examples.names())
def test_every_example_runs_as_it_ships(name):
    config = sampled(load_config(examples.path(name)))
    runs = 4 if name == "battery" else 1  # its errors last for a whole run, so one run is a single draw
    assert 0.3 < np.mean([normalised_squares(config, seed) for seed in range(runs)]) < 2


def test_in_the_default_example_fusion_clearly_wins_within_three_seconds():
    (group,) = load_config(examples.path(examples.DEFAULT)).groups.values()
    result = run({f"run{i}": group for i in range(200)}, round(3 / group.period), local=True)
    fused = np.nanmean((result.error**2).sum(axis=-1), axis=0)
    best = np.nanmean((result.local_error**2).sum(axis=-1), axis=0).min(axis=1)
    assert (fused < 0.9 * best).all()


def test_an_unknown_example_is_refused_with_the_choices():
    with pytest.raises(InputError, match="robot, rover"):
        examples.path("../secret")
