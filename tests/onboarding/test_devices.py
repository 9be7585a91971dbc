import csv
import json
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest

from tests.onboarding.devices import FAMILIES, ZONE
from tests.runs import fusiond
from tests.services import FUSIOND, Daemon, Listener, Mosquitto, Process, free_port, wait_for, write_config

DATA = Path(__file__).parents[3] / "shared" / "data"
TEN_LINES = """broker: mqtt://localhost:1883
groups:
  living_room:
    period: 30s
    sensors:
      shelf: {topic: zigbee2mqtt/shelf, value: temperature}
      desk: {topic: tele/desk/SENSOR, value: BME280.Temperature, time: Time}
      door: {topic: door/sensor/temperature/state}
"""


@pytest.fixture(scope="module")
def house(tmp_path_factory):
    folder = tmp_path_factory.mktemp("house")
    groups = {name: {"period": 1, "sensors": {"a": keys}} for name, (keys, _) in FAMILIES.items()}
    groups["owntracks"]["model"] = {"preset": "constant_velocity", "dimensions": 2}
    with Mosquitto(folder) as broker:
        broker.publish("door/sensor/temperature/state", "99", "-r")
        with (
            Daemon(write_config(folder, groups, broker.url, timezone=ZONE)) as daemon,
            Listener(broker.port) as client,
        ):
            yield daemon, client


@pytest.mark.parametrize(
    ("family", "others"),
    [
        ("esphome", {"retained": 1, "missing": 1}),
        ("zigbee2mqtt", {}),
        ("tasmota", {}),
        ("rtl_433", {"duplicate": 2}),
        ("things_stack", {}),
        ("owntracks", {}),
        ("home_made", {"missing": 1}),
    ],
)
def test_a_devices_message_becomes_an_estimate_through_a_real_broker(house, family, others):
    daemon, client = house
    for topic, payload in FAMILIES[family][1](21.4, time.time()):
        client.publish(topic, payload)
    assert wait_for(lambda: client.estimates(family), lambda: daemon.log)[0]["value"] == pytest.approx(
        21.4, abs=1e-3
    )

    def counts():
        samples = [s for s in daemon.samples() if s.name == "fusiond_readings_total" and s.value]
        return {s.labels["outcome"]: s.value for s in samples if s.labels["group"] == family}

    wait_for(lambda: counts() == {"used": 1, **others}, counts)


def test_the_ten_line_configuration_uses_all_three_devices(tmp_path):
    with Mosquitto(tmp_path) as broker:
        config = tmp_path / "home.yaml"
        config.write_text(TEN_LINES.replace("mqtt://localhost:1883", broker.url) + f"state_dir: {tmp_path}\n")
        with Daemon(config) as daemon, Listener(broker.port) as client:

            def used():
                return [
                    daemon.metric("fusiond_readings_total", sensor=s, outcome="used")
                    for s in ("shelf", "desk", "door")
                ]

            if 12 < time.time() % 30 < 16:  # keep the three in one tick
                time.sleep(4)
            client.publish("zigbee2mqtt/shelf", {"temperature": 21.0, "humidity": 48})
            client.publish(
                "tele/desk/SENSOR",
                {"Time": time.strftime("%Y-%m-%dT%H:%M:%S"), "BME280": {"Temperature": 21.6}},
            )
            client.publish("door/sensor/temperature/state", "21.3")
            estimate = wait_for(lambda: client.estimates("living_room"), lambda: daemon.log)[0]
            wait_for(lambda: used() == [1, 1, 1], used)
    assert estimate["value"] == pytest.approx(21.3, abs=0.1)
    assert set(estimate["sensors"].values()) <= {"ok", "learning"}


@pytest.mark.skipif(not DATA.is_dir(), reason="the recordings are not here")
def test_a_real_recording_sent_at_a_fast_period_is_fused(tmp_path):
    names, period = ["RT01", "RT02", "RT03"], 0.02
    rows = list(csv.DictReader((DATA / "epa_pm25" / "data.csv").read_text().splitlines()))[:200]
    groups = {"air": {"period": period, "max_delay": 50, "sensors": {name: {} for name in names}}}
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(write_config(tmp_path, groups, broker.url)),
        Listener(broker.port) as client,
    ):
        first = round(time.time() / period) + 5
        for tick, row in enumerate(rows, first):
            time.sleep(max(0, tick * period - time.time()))
            for name in names:
                client.publish(f"fusiond/air/sensor/{name}", {"t": tick * period, "y": float(row[name])})
        wait_for(lambda: any(round(e["t"] / period) >= first + 199 for e in client.estimates("air")))
        fused = {round(e["t"] / period) - first: e["value"] for e in client.estimates("air")}
    errors = [
        fused[i] - np.mean([float(row[name]) for name in names]) for i, row in enumerate(rows) if i in fused
    ]
    assert len(errors) > 150
    assert np.sqrt(np.mean(np.square(errors))) < 0.1 * np.mean(list(fused.values()))


def test_a_recording_survives_a_broker_restart_and_replays_with_the_same_outcomes(tmp_path):
    log = tmp_path / "log.jsonl"
    with Mosquitto(tmp_path) as broker:
        config = write_config(tmp_path, {"g": {"period": 1, "sensors": {"a": {"topic": "a"}}}}, broker.url)
        broker.publish("a", "99", "-r")
        with Process([*FUSIOND, "record", config, "-o", log], tmp_path, "record") as recorder:
            recorder.wait_until(lambda: log.exists() and log.read_text(), "the retained message")
            broker.kill()
            recorder.wait_for_log("retrying")
            broker.start()
            recorder.wait_for_log("listening on", 2)
            with Listener(broker.port) as client:
                for payload in (b"\xff\x00", b"", msgpack.packb({"y": 21.5})):
                    client.publish("a", payload)
                recorder.wait_until(lambda: log.read_text().count("\n") == 4, "four packets")
            assert recorder.stop() == 0
    result = fusiond("replay", log, "--config", config)
    assert json.loads(result.stdout.splitlines()[0])["value"] == pytest.approx(21.5)
    assert "a: 1 used, 1 malformed, 1 missing, 1 retained" in result.stderr
    assert "--append" in fusiond("record", config, "-o", log, status=2).stderr


def test_with_no_broker_a_recording_runs_its_own(tmp_path):
    port, log = free_port(), tmp_path / "log.jsonl"
    config = write_config(
        tmp_path, {"g": {"period": 1, "sensors": {"a": {"topic": "a"}}}}, embedded={"listen": port}
    )
    with Process([*FUSIOND, "record", config, "-o", log], tmp_path, "record") as recorder:
        recorder.wait_for_log("listening on")
        with Listener(port) as client:
            client.publish("a", "21.5")
            assert json.loads(recorder.wait_until(log.read_text, "a packet"))["payload"] == 21.5
        assert recorder.stop() == 0
