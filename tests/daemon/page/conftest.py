import os

import pytest
from selenium import webdriver

from tests.daemon.page.browsing import DESKTOP, resize
from tests.services import program


@pytest.fixture(scope="session")
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as in a container: its sandbox does not start then
        options.add_argument("--no-sandbox")
    for argument in ("headless", "disable-dev-shm-usage", "disable-background-networking"):
        options.add_argument(f"--{argument}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def browser(chromium):
    """An empty tab at a desktop's width. An error in the page's scripts fails the test."""
    resize(chromium, DESKTOP)
    yield chromium
    chromium.get("about:blank")  # the page would go on asking its stopped daemon
    assert [entry for entry in chromium.get_log("browser") if entry["source"] != "network"] == []
