"""Nothing old passes for live on the page."""

import math
import re
import signal
from statistics import mean

import pytest

from tests.daemon.page.browsing import (
    DESKTOP,
    ESTIMATE,
    OLD,
    PHONE,
    SENSORS,
    Feed,
    find,
    fits,
    pixels,
    resize,
    texts,
)
from tests.daemon.rigs import Sensors, stated
from tests.services import Daemon, wait_for, write_config

ON_TOP = """
scrollTo(0, document.body.scrollHeight);
return [scrollY > 0, document.elementFromPoint(innerWidth / 2, 10).textContent];
"""


def aged(browser, selector):
    """Whether every such element gives a value's age."""
    return all(re.fullmatch(r"[\d.]+ s old", text) for text in texts(browser, selector))


def test_an_outage_is_plain_wherever_one_has_scrolled(tmp_path, mosquitto, heard, browser):
    groups = {name: stated("ab", timeout=600) for name in ("one", "two", "three")}

    def until_live():
        wait_for(lambda: "ok" in texts(browser, ".status") and not find(browser, "#unready").is_displayed())

    def until_warned(words):
        wait_for(lambda: words in texts(browser, "#unready")[0], words)
        for width in (DESKTOP, PHONE):
            resize(browser, width)
            scrolled, on_top = browser.execute_script(ON_TOP)
            assert scrolled and words in on_top and fits(browser)
        assert texts(browser, ".status") == ["unknown"] * 6
        assert aged(browser, ".standing, .availability")

    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon, Sensors(heard, groups):
        browser.get(daemon.url)
        wait_for(lambda: texts(browser, ".status") == ["ok"] * 6)
        daemon.popen.send_signal(signal.SIGSTOP)  # no request fails, and none is answered
        try:
            until_warned("does not answer")
        finally:
            daemon.popen.send_signal(signal.SIGCONT)
        until_live()
        mosquitto.stop()
        until_warned("not connected to the broker")
        daemon.stop()
        until_warned("does not answer")
        ages = texts(browser, ".age")
        wait_for(lambda: texts(browser, ".age") != ages, "the ages to go on counting")


def test_a_value_on_old_readings_shows_its_age_and_is_drawn_apart(tmp_path, mosquitto, heard, browser):
    groups = {name: stated("ab", timeout=7200) for name in ("quiet", "busy")}
    config = write_config(tmp_path, groups, mosquitto.url)

    def ends_in_grey():
        fresh = max((x for x, _ in pixels(browser, ESTIMATE)), default=0)
        return any(x > fresh + 0.1 and y < 0.85 for x, y in pixels(browser, OLD, 100))

    with Daemon(config) as daemon, Sensors(heard, {"busy": groups["busy"]}):
        browser.get(f"{daemon.url}/#group=quiet")
        with Sensors(heard, {"quiet": groups["quiet"]}):
            wait_for(
                lambda: texts(browser, ".standing") == ["ok", "ok"] and len(pixels(browser, ESTIMATE)) > 99
            )
        wait_for(lambda: texts(browser, ".tile.old .title") == ["quiet"] and ends_in_grey())
        assert aged(browser, ".tile.old .standing, .availability")
        assert find(browser, ".availability").is_displayed() and find(browser, ".on-old").is_displayed()
        assert re.fullmatch(r"-?[\d.]+", texts(browser, ".old .value")[0])
    with Daemon(config) as daemon:
        browser.get(f"{daemon.url}/#group=quiet")
        wait_for(lambda: any("old" in text for text in texts(browser, ".old .availability")))
        with Sensors(heard, groups):
            wait_for(lambda: texts(browser, ".standing") == ["ok", "ok"] and not texts(browser, ".old"))


def test_a_plan_shows_the_present_position_or_none(tmp_path, mosquitto, heard, browser):
    places = {"a": [0, 0], "b": [10, 0], "c": [0, 10]}
    sensors = {name: {"distance_from": place, "noise": 0.0025, "offset": 0} for name, place in places.items()}
    tag = [3.0, 4.0]

    def readings():
        tag[0] = min(tag[0] + 0.1, goal)
        return {f"hall/sensor/{name}": math.dist(tag, place) for name, place in places.items()}

    def dot():
        """Its x in metres, by the anchors a and b."""
        found = [
            [x for x, _ in pixels(browser, colour, 255) if x < 0.7] for colour in (ESTIMATE, *SENSORS[:2])
        ]
        if len(found[0]) < 15:
            return None
        here, a, b = map(mean, found)
        return 10 * (here - a) / (b - a)

    groups = {"hall": {"period": 0.1, "timeout": 1, "sensors": sensors}}
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon:
        goal = 3
        with Feed(heard, readings):
            browser.get(daemon.url)
            wait_for(lambda: dot() == pytest.approx(3, abs=0.3), "the dot")
            find(browser, ".day").click()
            goal = 6
            wait_for(lambda: re.match(r"5\.9|6\.0", texts(browser, ".value")[0]), "the heading to follow")
            assert dot() == pytest.approx(6, abs=0.5)
        wait_for(lambda: texts(browser, ".availability") == ["all sensors silent"])
        assert texts(browser, ".value, .std") == ["–", ""] and dot() is None
        assert texts(browser, ".remarks")[0].startswith("The last estimate is from")
        assert not [sample for sample in daemon.samples() if sample.name == "fusiond_estimate_coordinate"]
