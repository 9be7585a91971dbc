"""The list of groups: its search, its pages and its links."""

import pytest
from selenium.webdriver.common.keys import Keys

from fusiond.config.group import Group
from fusiond.daemon.web.search import Index
from tests.daemon.page.browsing import DESKTOP, PHONE, find, fits, resize, texts
from tests.daemon.rigs import Sensors, stated
from tests.services import Daemon, wait_for, write_config

ROOMS = {"living_room": ["shelf", "by_kitchen"], "kitchen": ["fridge-top"], "Büro": ["shelf"]}
GROUPS = {name: stated(sensors) for name, sensors in (ROOMS | {f"bay{i}": "a" for i in range(5)}).items()}


@pytest.mark.parametrize(
    ("search", "found"),
    [
        ("Living room", ["living_room"]),
        ("livingroom", ["living_room"]),
        ("kitchen ", ["kitchen", "living_room"]),
        ("Fridge top", ["kitchen"]),
        ("shelf buro", ["Büro"]),
        ("  ", list(GROUPS)),
        ("(", []),
    ],
)
def test_a_search_finds_groups_and_sensors_however_it_is_typed(search, found):
    assert Index({name: Group.model_validate(group) for name, group in GROUPS.items()}).find(search) == found


def test_the_list_keeps_its_search_its_page_and_the_focus(tmp_path, mosquitto, heard, browser):
    def until_shown(*names):
        wait_for(lambda: texts(browser, "h2") == list(names), names)

    def press(*keys):
        browser.switch_to.active_element.send_keys(*keys)

    with Daemon(write_config(tmp_path, GROUPS, mosquitto.url)) as daemon:
        for width in (DESKTOP, PHONE):
            resize(browser, width)
            browser.get(f"{daemon.url}/#group=<b>gone")
            wait_for(lambda: "no group named “<b>gone”" in find(browser, "#missing").text)
            find(browser, "#search").send_keys("Living room")
            until_shown("living_room")
            assert not find(browser, "#missing").is_displayed() and fits(browser)
            find(browser, ".tile").click()
            wait_for(lambda: texts(browser, "[aria-current=true] .title") == ["living_room"])
            find(browser, "#search").send_keys(Keys.BACKSPACE * 11)
            until_shown(*list(GROUPS)[:6])
            press("fridge")
            until_shown("kitchen")
            find(browser, "#all").click()
            until_shown(*list(GROUPS)[:6])
            assert find(browser, "#search").get_attribute("value") == ""

            find(browser, "#next").send_keys(Keys.ENTER)
            until_shown("bay3", "bay4")
            assert browser.switch_to.active_element == find(browser, "#next")
            for leave in (browser.back, lambda: find(browser, "#all").click()):
                find(browser, ".tile").click()
                until_shown("living_room")
                leave()
                until_shown("bay3", "bay4")
            browser.refresh()
            until_shown("bay3", "bay4")

        tile = find(browser, ".tile")
        browser.execute_script("arguments[0].focus()", tile)
        with Sensors(heard, {"living_room": GROUPS["living_room"]}):
            wait_for(lambda: texts(browser, ".title")[-1] == "living_room", "the list to be reordered")
            assert browser.switch_to.active_element == tile
