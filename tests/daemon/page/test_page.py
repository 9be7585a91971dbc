"""The live page, in Chromium."""

import json
import re
import time

import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from tests.daemon.page.browsing import PHONE, fits, resize, texts
from tests.daemon.rigs import Sensors, stated
from tests.services import FUSIOND, Daemon, Process, fetch, wait_for, write_config

PAINTED = """
const canvas = document.querySelector("canvas");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
let blue = 0;
for (let i = 0; i < data.length; i += 4) blue += data[i + 3] > 200 && data[i + 2] > data[i] + 100;
return blue;
"""


def test_the_page_draws_a_group_and_keeps_names_as_text(tmp_path, mosquitto, heard, browser):
    name, sensors = "<img src=x onerror=alert(1)>", ["<script>", "=1+1"]
    groups = {name: stated(sensors, output={"unit": "<b>"})}
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon, Sensors(heard, groups):
        browser.get(daemon.url)
        wait_for(lambda: texts(browser, ".status") == ["ok", "ok"])
        wait_for(lambda: browser.execute_script(PAINTED) > 500, "the estimate's line")
        assert texts(browser, "h2") == [name]
        assert texts(browser, ".name") == sensors
        margin = float(re.fullmatch(r"± (\S+) <b>", texts(browser, ".std")[0])[1])
        assert margin == pytest.approx(1.96 * daemon.metric("fusiond_estimate_std"), rel=0.5)
        assert daemon.metric("fusiond_estimate_uncertainty") > 1
        assert all(re.fullmatch(r"\d+%", weight) for weight in texts(browser, ".weight"))
        assert texts(browser, "main :is(script, img, b)") == []
        loaded = browser.execute_script("return performance.getEntriesByType('resource').map(e => e.name)")
        assert loaded and all(url.startswith(daemon.url) for url in loaded)
        assert browser.get_log("browser") == []

        assert not browser.find_element(By.TAG_NAME, "select").is_displayed()
        order = json.dumps({"group": name, "sensor": "=1+1", "fault": "stuck"}).encode()
        assert fetch(f"{daemon.url}/fault", order, {"Content-Type": "application/json"})[0] == 404
        daemon.stop()
        wait_for(lambda: texts(browser, "#connection") == ["fusiond does not answer"])


def test_sensors_in_two_units_are_warned_of(tmp_path, mosquitto, heard, browser):
    groups = {"g": {"period": 0.02, "sensors": {"a": {}, "b": {}}}}

    def warning():
        for sensor, value in (("a", 21), ("b", 70)):
            heard.publish(f"fusiond/g/sensor/{sensor}", str(value + time.time() % 0.1))
        return texts(browser, "main .warning") not in ([], [""])

    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon:
        browser.get(daemon.url)
        wait_for(warning)
        assert "°F and °C" in texts(browser, "main .warning")[0] and "°F and °C" in daemon.log


def test_many_groups_are_paged_and_searched(tmp_path, mosquitto, browser):
    groups = {f"room{i}": stated("a") for i in range(8)}
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon:
        browser.get(daemon.url)
        wait_for(lambda: texts(browser, "h2") == list(groups)[:6])
        browser.find_element(By.ID, "next").click()
        wait_for(lambda: texts(browser, "h2") == ["room6", "room7"])
        browser.find_element(By.ID, "search").send_keys("M3")
        wait_for(lambda: texts(browser, "h2") == ["room3"])


def test_on_a_phone_trouble_comes_first_and_the_day_outlasts_a_restart(tmp_path, mosquitto, heard, browser):
    odd = "<i>" + "x" * 80
    warm = stated(sensors=["a", odd], output={"unit": "°C"})
    warm["sensors"]["a"] |= {"unit": "°F", "noise": 3.24}
    groups = {"sound": stated("a", timeout=30), odd: warm}
    config = write_config(tmp_path, groups, mosquitto.url)
    lone = {**groups, odd: {**warm, "sensors": {"a": warm["sensors"]["a"]}}}
    resize(browser, PHONE)
    with Daemon(config) as daemon:
        browser.get(daemon.url)
        with Sensors(heard, groups):
            wait_for(lambda: texts(browser, ".status") == ["ok"] * 3)
        with Sensors(heard, lone):
            wait_for(lambda: texts(browser, ".standing") == [f"{odd} is silent", "ok"])
            assert texts(browser, ".title") == [odd, "sound"]
            browser.find_element(By.CLASS_NAME, "tile").click()
            wait_for(lambda: texts(browser, "h2") == [odd])
            assert texts(browser, ".reading")[0].endswith(" °F")
            assert texts(browser, ".calibration")[0] == "Noise ±1.8 °F."
            assert "stopped sending" in texts(browser, ".why")[1]
            assert fits(browser)
            stopped = time.time()
            daemon.stop()
    with Daemon(config) as daemon:
        browser.get(daemon.url)
        wait_for(lambda: f"{odd} is silent" in texts(browser, ".what"), "the change of status")
        browser.find_element(By.CLASS_NAME, "day").click()
        wait_for(lambda: browser.execute_script(PAINTED), "the sample from before the restart")
        browser.find_element(By.CLASS_NAME, "recent").click()
        day = json.loads(daemon.get("/day.json?group=sound")[1])
        assert day["points"][-1][0] == pytest.approx(stopped, abs=30)
        assert daemon.get("/day.json?group=none")[0] == 404
    assert texts(browser, "body i:not([class], .bar i)") == []


def test_a_position_has_a_plan_that_outlasts_a_restart_and_fits_a_phone(tmp_path, mosquitto, heard, browser):
    places = {"<b>": [0, 0], "b": [6, 0], "c": [0, 8]}
    hall = {name: {"distance_from": place, "noise": 0.01, "offset": 0} for name, place in places.items()}
    hall["b"] |= {"unit": "cm", "noise": 100}
    groups = {
        "hall": {"period": 0.1, "timeout": 60, "sensors": hall},
        "pair": {"period": 0.1, "sensors": {name: hall[name] for name in "bc"}},
        "phone": {"period": 0.1, "timeout": 60, "model": "location", "sensors": {"gps": {}}},
    }
    config = write_config(tmp_path, groups, mosquitto.url)

    def figures():
        for topic, y in (("hall/sensor/<b>", 5), ("hall/sensor/b", 500), ("hall/sensor/c", 5)):
            heard.publish(f"fusiond/{topic}", {"y": y})
        heard.publish("fusiond/phone/sensor/gps", {"y": [-17.25, 179.5]})
        return [[float(n) for n in re.findall(r"-?[\d.]+", text)] for text in texts(browser, ".value")]

    resize(browser, PHONE)
    with Daemon(config) as daemon:
        browser.get(daemon.url)
        wait_for(lambda: figures() == [pytest.approx([3, 4], abs=0.05), [], pytest.approx([-17.25, 179.5])])
        assert texts(browser, ".state") == ["x, y", "x, y", "latitude, longitude"]
        assert texts(browser, ".reading")[:3] == ["5 m", "500 cm", "5 m"]
        assert texts(browser, ".reading")[-1] == "-17.25°, 179.5°"
        assert texts(browser, ".calibration")[1] == "Noise ±10 cm."
        assert "Two anchors cannot fix a position" in texts(browser, "main .warning")[1]
        wait_for(lambda: figures() and browser.execute_script(PAINTED) > 100, "a plan on fresh readings")
        assert texts(browser, "main b") == []
        assert fits(browser)
        assert daemon.metric("fusiond_estimate_coordinate", axis="longitude") == pytest.approx(179.5)
        browser.find_element(By.CLASS_NAME, "day").click()
        wait_for(lambda: browser.find_element(By.CLASS_NAME, "day").get_attribute("aria-pressed") == "true")
        browser.find_element(By.CLASS_NAME, "recent").click()
        assert browser.get_log("browser") == []
        daemon.stop()
    with Daemon(config) as daemon:
        track = json.loads(daemon.get("/day.json?group=hall")[1])["plan"]["track"]
        assert track[0][1:] == pytest.approx([3, 4], abs=0.05)


def test_in_the_demo_a_viewer_breaks_a_sensor_and_it_loses_its_weight(tmp_path, browser):
    with Process([*FUSIOND, "demo", "--seconds", "120"], tmp_path, "demo") as demo:
        url = demo.wait_until(lambda: re.search(r"http://\S+", demo.log), "the page's address")[0]
        browser.get(url)
        wait_for(lambda: texts(browser, ".status")[:1] == ["ok"] and int(texts(browser, ".used")[0]) > 30)
        fault = Select(browser.find_element(By.TAG_NAME, "select"))
        fault.select_by_visible_text("stuck")
        wait_for(lambda: texts(browser, ".status")[0] in ("stuck", "faulty"), "the fault to be named")
        wait_for(lambda: texts(browser, ".weight")[0] == "0%")
        assert re.fullmatch(r"Since \d\d:\d\d \(.* s\):", texts(browser, ".since")[0])
        assert len(texts(browser, ".why")[0].split()) > 3
        fault.select_by_visible_text("healthy")
        wait_for(lambda: texts(browser, ".status")[0] == "ok", "the sensor to be taken back")
        for body, kind in ((b'{"group": 1}', "application/json"), (b"{}", "text/plain")):
            assert fetch(f"{url}/fault", body, {"Content-Type": kind})[0] == 400
        assert demo.stop() == 0
    assert "Normalised squared error" in demo.log


def test_named_values_and_inputs_are_on_the_page_and_in_the_metrics(tmp_path, mosquitto, heard, browser):
    model = {
        "states": {"level": {"rate": "inflow", "drift": 0.01}},
        "inputs": {"inflow": {"topic": "pump/flow", "timeout": 0.5}},
    }
    sensors = {"gauge": {"reads": "level", "noise": 1e-4}}
    group = {"period": 0.05, "timeout": 60, "model": model, "sensors": sensors}
    groups = {"tank": group | {"derived": {"litres": "1000 * level"}}}

    def shown(selector, flow=True):
        if flow:
            heard.publish("pump/flow", {"y": 0})
        heard.publish("fusiond/tank/sensor/gauge", {"y": 2})
        return texts(browser, selector)

    resize(browser, PHONE)
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon:
        browser.get(daemon.url)
        wait_for(lambda: shown(".inputs .badge") == ["input inflow: ok"] and texts(browser, ".quantity"))
        assert texts(browser, ".quantity .title") == ["litres"]
        assert float(texts(browser, ".quantity .figure")[0]) == pytest.approx(2000, abs=1)
        assert daemon.metric("fusiond_value", name="litres") == pytest.approx(2000, abs=1)
        assert 0 < daemon.metric("fusiond_value_uncertainty", name="litres") < 1000
        wait_for(lambda: shown(".inputs .badge", flow=False) == ["input inflow: silent"])
        assert daemon.metric("fusiond_input_status", input="inflow", status="silent") == 1
        assert daemon.metric("fusiond_model_fault") == 0
        assert fits(browser) and browser.get_log("browser") == []
