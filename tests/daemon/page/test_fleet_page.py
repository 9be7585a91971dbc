from tests.daemon.page.browsing import PHONE, Feed, find, fits, resize, texts
from tests.services import Daemon, wait_for, write_config

ODD = "<img src=x onerror=alert(1)>"


def test_a_made_group_appears_with_its_labels_and_a_firing_alarm_comes_first(
    tmp_path, mosquitto, heard, browser
):
    keys = {"period": 0.1, "labels": {"site": "{site}"}, "alarms": {"warm": {"above": -15}}}
    groups = {"{box}": {**keys, "sensors": {"{probe}": {"topic": "fusiond/in/{site}/{box}/{probe}"}}}}
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon:
        browser.get(daemon.url)
        wait_for(lambda: "No group has been made yet" in texts(browser, "#summary")[0])
        with Feed(heard, lambda: {"in/north/cold/a": -20, f"in/{ODD}/thawed/a": -5}):
            wait_for(lambda: texts(browser, ".tile .standing")[:1] == ["the alarm warm is firing"])
            wait_for(lambda: texts(browser, ".alarms .badge") == ["warm: ok", "warm: firing"])
            assert texts(browser, ".labels") == ["site=north", f"site={ODD}"]
            resize(browser, PHONE)
            assert fits(browser)
            find(browser, "#search").send_keys("north")
            wait_for(lambda: texts(browser, "h2") == ["cold"])
