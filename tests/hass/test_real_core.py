"""fusiond against the real core of Home Assistant, over a socket. One file, so that one core serves all."""

import json
import re
import sys
import time

import numpy as np
import pytest
import yaml

from tests.daemon.page.browsing import find, texts
from tests.daemon.page.conftest import browser, chromium  # noqa: F401
from tests.hass.supervisor import PEER, PREFIX, Supervisor
from tests.services import (
    Daemon,
    Listener,
    Mosquitto,
    Process,
    fetch,
    free_port,
    run_fusiond,
    wait_for,
    write_config,
)


def group(sensors, unit="°C", **keys):
    sensors = {name: {"entity": f"sensor.{name}"} for name in sensors}
    return {"period": 0.1, "guard": False, "output": {"unit": unit}, "sensors": sensors, **keys}


def configured(folder, home, groups, **keys):
    return write_config(folder, groups, home.broker.url, home_assistant=keys or home.keys)


def next_estimate(heard, name, condition=lambda estimate: True):
    seen = len(heard.estimates(name))
    found = wait_for(
        lambda: [each for each in heard.estimates(name)[seen:] if condition(each)],
        lambda: f"an estimate of {name}; the last is {heard.estimates(name)[-1:]}",
        20,
    )
    return found[-1]


def near(value, within=0.05):
    return lambda estimate: abs(estimate["value"] - value) < within


def is_live(*sensors):
    return lambda estimate: all(estimate["sensors"][name] in ("ok", "learning") for name in sensors)


def test_an_entity_is_followed_through_unavailability_a_new_unit_and_a_rename(home, tmp_path):
    home.add("follow_a", 20.0)
    home.add("follow_b", 20.0)
    config = configured(tmp_path, home, {"follow": group(["follow_a", "follow_b"], unit=None)})
    with Listener(home.broker.port) as heard:
        with Daemon(config) as daemon:
            assert next_estimate(heard, "follow", is_live("follow_a", "follow_b"))["value"] == 20
            home.set("follow_b", None)
            next_estimate(heard, "follow", lambda estimate: estimate["sensors"]["follow_b"] == "silent")
            update = {"command": "config/entity_registry/update", "entity_id": "sensor.follow_a"}
            home.call(**update, options_domain="sensor", options={"unit_of_measurement": "°F"})
            home.set("follow_a", 21.0)
            assert float(home.states()["sensor.follow_a"]) == pytest.approx(69.8)
            next_estimate(heard, "follow", near(21, 0.3))
            home.call(**update, new_entity_id="sensor.followed")
            daemon.wait_for_log("sensor.follow_a is now sensor.followed")
            home.set("follow_a", 22.0)
            next_estimate(heard, "follow", near(22, 0.3))
            assert daemon.metric("fusiond_home_assistant_connected") == 1
            shown = daemon.get("/metrics")[1] + daemon.get("/live.json")[1]
        with Daemon(config):  # the checkpoint has the first unit and the registry's id
            assert next_estimate(heard, "follow", is_live("follow_a"))["value"] == pytest.approx(22, abs=0.3)
    assert max(estimate["value"] for estimate in heard.estimates("follow")) < 23
    written = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert home.token not in shown and home.token.encode() not in written


def test_trackers_attributes_inputs_and_switches_are_read(home, tmp_path):
    home.write("device_tracker.phone", "home", latitude=48.1, longitude=11.5, gps_accuracy=12)
    home.write("climate.hall", "heat", current_temperature=20.0, temperature=23)
    home.write("binary_sensor.door", "on")
    home.add("tank", 5.0)
    home.write("switch.pump", "off")
    thermostat = {"entity": "climate.hall", "value": "current_temperature"}
    alarm = {"above": 60, "unless": {"entity": "binary_sensor.door"}}
    model = {"inputs": {"pump": {"entity": "switch.pump"}}, "states": {"x": {"rate": "pump", "drift": 0.1}}}
    groups = {
        "phone": {"period": 0.1, "model": "location", "sensors": {"a": {"entity": "device_tracker.phone"}}},
        "hall": group([], "°F", alarms={"warm": alarm}) | {"sensors": {"thermostat": thermostat}},
        "tank": {"period": 0.1, "model": model, "sensors": {"a": {"entity": "sensor.tank", "reads": "x"}}},
    }
    with Listener(home.broker.port) as heard, Daemon(configured(tmp_path, home, groups)):
        phone = next_estimate(heard, "phone")
        assert [phone["latitude"], phone["longitude"]] == pytest.approx([48.1, 11.5])
        assert phone["uncertainty"] > 12
        hall = next_estimate(heard, "hall")
        assert hall["value"] == pytest.approx(68) and hall["alarms"] == {"warm": "ok"}
        home.write("binary_sensor.door", "unavailable")
        next_estimate(heard, "hall", lambda estimate: estimate["alarms"] == {"warm": "firing"})
        for state, status in (("off", "ok"), ("unavailable", "silent"), ("off", "ok")):
            home.write("switch.pump", state)
            next_estimate(heard, "tank", lambda estimate, s=status: estimate["inputs"] == {"pump": s})


def test_an_unchanged_entity_is_live_again_after_the_broker_has_been_away(home, tmp_path):
    home.add("steady", 20.0)
    with Mosquitto(tmp_path) as broker, Listener(broker.port) as heard:
        config = write_config(tmp_path, {"steady": group(["steady"])}, broker.url, home_assistant=home.keys)
        with Daemon(config) as daemon:
            next_estimate(heard, "steady", is_live("steady"))
            broker.stop()
            wait_for(lambda: daemon.get("/readyz")[0] == 503)
            broker.start()
            daemon.ready()
            next_estimate(heard, "steady", is_live("steady"))


def test_a_wrong_token_and_an_unknown_entity_are_named_and_a_reload_mends_them(home, tmp_path):
    home.add("mended", 20.0)
    groups = {"mend": group(["mendet"])}
    config = configured(tmp_path, home, groups, url=home.url, token="not-the-secret")
    checked = run_fusiond("check", config, "--listen", "--seconds", 20)
    assert checked.returncode == 1 and "refused the token" in checked.stderr
    with Listener(home.broker.port) as heard, Daemon(config, wait=False) as daemon:
        wait_for(lambda: "refused the token" in daemon.get("/readyz")[1])
        configured(tmp_path, home, groups)
        daemon.reload()
        daemon.ready().wait_for_log("has no entity sensor.mendet; it has sensor.mended")
        configured(tmp_path, home, {"mend": group(["mended"])})
        daemon.reload()
        next_estimate(heard, "mend", near(20))
    assert "not-the-secret" not in daemon.log + checked.stdout + checked.stderr


def test_a_recording_of_entities_replays_without_home_assistant_or_a_secret(home, tmp_path):
    home.write("sensor.taped", "68", unit_of_measurement="°F", access_token="of-a-camera")
    config = configured(tmp_path, home, {"tape": group(["taped"])}, url=home.url, token=home.token)
    log, learned = tmp_path / "log.jsonl", tmp_path / "learned.yaml"
    assert run_fusiond("record", config, "-o", log, "--seconds", 2).returncode == 0
    configured(
        tmp_path, home, {"tape": group(["taped"])}, url=f"http://127.0.0.1:{free_port()}", token=home.token
    )
    replayed = run_fusiond("replay", log, "-c", config, "--learned", learned)
    assert json.loads(replayed.stdout.splitlines()[0])["value"] == pytest.approx(20), replayed.stderr
    written = log.read_text() + learned.read_text()
    assert home.token not in written and "of-a-camera" not in written


def test_init_groups_by_room_and_takes_nothing_twice_and_nothing_computed(home, tmp_path, monkeypatch):
    home.add("den_a", 21.0, area="Den")
    home.add("den_b", 21.4, area="Den", mac="a8:03:2a:b1:23:45")
    home.add("den_damp", 45.0, area="Den", kind="humidity", unit="%")
    probe = {"p": "sensor", "uniq_id": "probe", "dev_cla": "temperature", "unit_of_meas": "°C"}
    hub = {
        "dev": {"ids": "hub", "name": "Hub", "sa": "Den"},
        "o": {"name": "bridge"},
        "cdevs": [{"ids": "probe", "name": "Probe", "cmps": {"t": {**probe, "stat_t": "hub/probe"}}}],
    }
    with Listener(home.broker.port) as client:
        client.publish("homeassistant/device/hub/config", hub, retain=True)
        client.publish("hub/probe", "21.2", retain=True)
        client.publish("shellyplusht-a8032ab12345/status/temperature:0", {"id": 0, "tC": 21.4}, retain=True)
        client.publish("diy/den/temperature", "20.9", retain=True)
        with Daemon(configured(tmp_path, home, {"den_fused": group(["den_a"])})):
            wait_for(lambda: re.match("21", home.states().get("sensor.den_fused", "")), home.states)
            for entity in ("sensor.den_fused", "sensor.den_hub_probe_temperature"):
                assert entity in home.states()
            monkeypatch.setenv("HOME_ASSISTANT_TOKEN", home.token)
            init = "init", "--broker", home.broker.url, "--seconds", 0.5, "-o", "-"
            both, alone = run_fusiond(*init, "--home-assistant", home.url), run_fusiond(*init)
    groups = yaml.safe_load(both.stdout)["groups"]
    sources = [keys.get("entity") or keys["topic"] for keys in groups["den_temperature"]["sensors"].values()]
    assert sorted(sources) == [
        "diy/den/temperature",
        "sensor.den_a",
        "sensor.den_b",
        "sensor.den_hub_probe_temperature",
    ]
    assert groups["den_humidity"]["sensors"] == {"den_damp": {"entity": "sensor.den_damp"}}
    assert not re.search("den_fused|den_mean|mirror/|shelly|hub/probe", both.stdout)
    assert home.token not in both.stdout + both.stderr
    assert "hub/probe" in alone.stdout and "mirror/sensor/den_a" in alone.stderr
    assert "den_fused" not in alone.stdout + alone.stderr
    (tmp_path / "written.yaml").write_text(both.stdout)
    assert run_fusiond("check", tmp_path / "written.yaml").returncode == 0


@pytest.fixture
def attic(home):
    """Half a day of three thermometers: one reads 0.9 °C high, and one is noisy and shown in °F."""
    random, t = np.random.default_rng(26), time.time() - np.arange(43200, 0, -300)
    truth = 20 + np.sin((t - t[0]) / 9000)
    for name, offset, noise, unit in (
        ("good", 0, 0.05, "°C"),
        ("high", 0.9, 0.05, "°C"),
        ("noisy", 0, 0.4, "°F"),
    ):
        if f"sensor.attic_{name}" in home.states():
            continue  # an earlier test has written it
        values = truth + offset + noise * random.standard_normal(len(t))
        values = values * 1.8 + 32 if unit == "°F" else values
        attributes = {"unit_of_measurement": unit, "device_class": "temperature"}
        rows = [(f"{value:.2f}", attributes, at) for value, at in zip(values, t.tolist(), strict=True)]
        home.call("house/set", name=f"sensor.attic_{name}", rows=rows, commit=True)
    return group(["attic_good", "attic_high", "attic_noisy"], period=60, guard=True)


def test_history_tells_the_high_and_the_noisy_sensor_and_calibrates_a_new_group(home, attic, tmp_path):
    config, report = configured(tmp_path, home, {"attic": attic}), tmp_path / "report.html"
    looked = run_fusiond("history", config, "--report", report, "--learn")
    assert looked.returncode == 0, looked.stderr
    found = re.findall(r"attic_(\w+) reads (\S+) °C (above|below)", looked.stdout)
    reads = {name: float(size) * (1 if side == "above" else -1) for name, size, side in found}
    assert reads["high"] - reads["good"] == pytest.approx(0.9, abs=0.1)
    assert re.findall(r"attic_(\w+) .* is noisy", looked.stdout) == ["noisy"]
    assert "is noisy" in report.read_text() and home.token not in report.read_text()
    with Daemon(config) as daemon:
        assert "resumed 1 of 1" in daemon.log
        good, high, _ = json.loads(daemon.get("/live.json")[1])["groups"][0]["sensors"]
        assert re.match(r"Reads 0\.[89]\d* °C high", high["calibration"]) and good["noise"] < 0.1
    assert "have a checkpoint already" in run_fusiond("history", config, "--learn").stdout


def test_the_app_sets_itself_up_and_shows_its_pages_through_ingress(home, attic, tmp_path, browser):  # noqa: F811
    port, config = free_port(), tmp_path / "fusiond.yaml"
    (tmp_path / "options.json").write_text('{"search_seconds": 1}')
    with Supervisor(home, port) as supervisor:
        places = "--supervisor", supervisor.url, "--config", config, "--data", tmp_path
        command = [sys.executable, "-m", "fusiond.app", *places, "--listen", port, "--peer", PEER]
        app = Process(command, tmp_path, "app", {"SUPERVISOR_TOKEN": home.token})
        page = f"{supervisor.url}{PREFIX}/"
        with app:
            app.wait_until(lambda: "start Mosquitto broker" in fetch(page)[1], "advice on a broker")
            assert fetch(f"http://127.0.0.1:{port}/")[0] == 403
            login = {"username": "addons", "password": "se@cr/et"}
            supervisor.mqtt = {"host": "127.0.0.1", "port": home.broker.port, "ssl": False, **login}
            app.wait_until(lambda: fetch(f"{page}live/readyz")[0] == 200, "the daemon")
            assert re.search("history has taught: .*attic_temperature", app.log)
            browser.get(page)
            browser.switch_to.frame("view")
            wait_for(lambda: "attic_temperature" in "".join(texts(browser, "body")), "the live page")
            browser.switch_to.default_content()
            find(browser, "option[value=attic_temperature]").click()
            find(browser, "button").click()
            browser.switch_to.frame("view")
            wait_for(lambda: "is noisy" in "".join(texts(browser, "li")), "the report")
            browser.switch_to.default_content()
            written = config.read_text()
            config.write_text(written + "nonsense: 1\n")
            app.wait_until(lambda: "nonsense" in fetch(page)[1], "the mistake on the page")
            config.write_text(written.replace("attic_temperature:", "loft:"))
            app.wait_until(lambda: '"loft"' in fetch(f"{page}live/live.json")[1], "the reload")
            assert app.stop() == 0
        with app:
            app.wait_until(lambda: fetch(f"{page}live/readyz")[0] == 200, "the daemon again")
            assert re.search(r"resumed (\d+) of \1 groups", app.log.rpartition("stopped")[2])
    for secret in (home.token, "se@cr/et", "se%40cr"):
        assert secret not in app.log + config.read_text()


def test_nothing_is_published_while_home_assistant_restarts(home, tmp_path):
    home.add("again", 20.0)
    config = configured(tmp_path, home, {"again": group(["again"])})
    with Listener(home.broker.port, "fusiond/again/#") as heard, Daemon(config) as daemon:
        next_estimate(heard, "again", near(20))
        home.stop()
        wait_for(lambda: heard.payloads("fusiond/again/availability")[-1] == b"offline")
        status, why = daemon.get("/readyz")
        assert status == 503 and "Home Assistant" in why
        count = len(heard.estimates("again"))
        home.start()
        daemon.ready()
        assert len(heard.estimates("again")) == count
        home.add("again", 20.0)
        next_estimate(heard, "again", is_live("again"))
