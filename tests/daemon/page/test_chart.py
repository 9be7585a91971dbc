"""The chart, and the figures beside it."""

import random
import re
import time
from contextlib import closing

import pytest
from selenium.webdriver import ActionChains

from fusiond.daemon.web.history import History, Sample
from tests.daemon.page.browsing import (
    DESKTOP,
    ESTIMATE,
    PHONE,
    SENSORS,
    Feed,
    find,
    fits,
    pixels,
    resize,
    texts,
)
from tests.daemon.rigs import stated
from tests.services import Daemon, wait_for, write_config


def test_a_faulty_thermometer_is_off_the_scale_and_told_in_its_own_unit(tmp_path, mosquitto, heard, browser):
    sensors = {"shelf": {"unit": "°C"}, "desk": {"unit": "°F"}, "door": {"unit": "°C"}}
    noise, fault = random.Random(0), 0

    def readings():
        shelf, desk, door = (noise.gauss(21.2, 0.05) for _ in sensors)
        values = shelf, (desk + 0.2 + fault) * 1.8 + 32, door
        return {f"room/sensor/{name}": value for name, value in zip(sensors, values, strict=True)}

    groups = {"room": {"period": 0.02, "timeout": 60, "sensors": sensors}}
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon, Feed(heard, readings, 0.02):
        browser.get(daemon.url)
        wait_for(lambda: texts(browser, ".status") == ["ok"] * 3)
        assert re.match(r"Reads [\d.]+ °F high", texts(browser, ".calibration")[1])
        fault = 5
        wait_for(lambda: texts(browser, ".status")[1] == "faulty" and "°F" in texts(browser, ".remarks")[0])
        assert re.match(r"Before the fault, it read [\d.]+ °F high", texts(browser, ".calibration")[1])
        assert re.fullmatch(r"(79|80)(\.\d\d?)? °F", texts(browser, ".reading")[1])
        furthest = re.search(r"▲ desk went off the scale, up to (\S+) °F", texts(browser, ".remarks")[0])
        assert float(furthest[1]) == pytest.approx(79.7, abs=0.5)

        def only_arrowheads_at_the_end():
            heights = [y for x, y in pixels(browser, SENSORS[1], 100) if x > 0.9]
            return heights and max(heights) * find(browser, "canvas").size["height"] < 18

        for width in (DESKTOP, PHONE):
            resize(browser, width)
            wait_for(only_arrowheads_at_the_end)
            assert fits(browser)


def test_readings_that_were_not_used_are_explained(tmp_path, mosquitto, heard, browser):
    heard.publish("fusiond/g/sensor/a", "20", qos=1, retain=True).wait_for_publish()
    with Daemon(write_config(tmp_path, {"g": stated("a", period=0.5)}, mosquitto.url)) as daemon:
        browser.get(daemon.url)
        with Feed(heard, lambda: {"g/sensor/a": time.time() % 1}):
            wait_for(lambda: "superseded by a newer one" in "".join(texts(browser, ".rejected")))
        assert "1 retained by the broker from earlier" in texts(browser, ".rejected")[0]
        find(browser, "#glossary summary").click()
        assert {"late", "superseded", "retained"} <= set(find(browser, "#glossary").text.splitlines())


def test_after_a_restart_the_history_fills_the_chart_and_can_be_zoomed(tmp_path, mosquitto, browser):
    config = write_config(tmp_path, {"g": stated("a", period=1)}, mosquitto.url)
    with Daemon(config):
        pass
    began = time.time() - 7200
    samples = [Sample("g", began + 60 * k, "", 20 + k / 30, 0.1, {}, old=10 < k < 20) for k in range(31)]
    with closing(History(next(tmp_path.glob("state/*.history")))) as kept:
        kept.add(samples, [], time.time(), 60)

    def until_shown(span):
        wait_for(lambda: f"for {span} up to" in find(browser, "canvas").get_attribute("aria-label"), span)

    def fresh():
        return [x for x, _ in pixels(browser, ESTIMATE)]

    with Daemon(config) as daemon:
        browser.get(daemon.url)
        for width in (DESKTOP, PHONE):
            resize(browser, width)
            find(browser, ".recent").click()
            until_shown("10 min")
            assert max(fresh()) - min(fresh()) > 0.7
            find(browser, ".day").click()
            until_shown("30 min")
            assert max(fresh()) - min(fresh()) > 0.7
            assert not [x for x in fresh() if 0.5 < x < 0.6], "the middle third rests on old readings"
            find(browser, ".zoom-in").click()
            until_shown("15 min")
            assert min(fresh()) > 0.3
            for _ in range(2):
                find(browser, ".earlier").click()
            assert min(fresh()) < 0.3 and max(fresh()) < 0.8
            find(browser, ".zoom-out").click()
            until_shown("30 min")
            canvas = find(browser, "canvas")
            third = (canvas.size["width"] - 72) // 3
            ActionChains(browser, 20).drag_and_drop_by_offset(canvas, third, 0).perform()
            until_shown("10 min")
            assert fits(browser)
