"""What the tests of the page do in a browser, and sensors for them to look at."""

import threading

from selenium.webdriver.common.by import By

from tests.services import wait_for

DESKTOP, PHONE = 1180, 360
ESTIMATE, OLD = (31, 79, 216), (97, 109, 126)  # colours on the canvas
SENSORS = (232, 113, 10), (15, 157, 138), (176, 79, 201)

_PIXELS = """
const [colour, opacity] = arguments;
const canvas = document.querySelector("canvas");
if (!canvas?.width) return [];
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const found = [];
for (let i = 0; i < data.length / 4; i++) {
  if (data[4 * i + 3] >= opacity && colour.every((part, k) => Math.abs(data[4 * i + k] - part) < 6)) {
    found.push([(i % canvas.width) / canvas.width, Math.floor(i / canvas.width) / canvas.height]);
  }
}
return found;
"""


def resize(browser, width):
    screen = {"width": width, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def fits(browser):
    """Whether the page needs no scrolling sideways."""
    return browser.execute_script("const e = document.documentElement; return e.scrollWidth == e.clientWidth")


def find(browser, selector):
    """Waits for it, since the page draws itself only once its first request has been answered."""
    return wait_for(lambda: browser.find_elements(By.CSS_SELECTOR, selector), selector)[0]


def texts(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def pixels(browser, colour, opacity=200):
    """Where the first canvas has this colour, as shares of its width and height from the top left."""
    return browser.execute_script(_PIXELS, colour, opacity)


class Feed(threading.Thread):
    """Publishes `readings()`, a map from GROUP/sensor/SENSOR to a value, again and again."""

    def __init__(self, listener, readings, every=0.05):
        super().__init__(daemon=True)
        self._listener, self._readings, self._every = listener, readings, every
        self._ended = threading.Event()

    def run(self):
        while not self._ended.wait(self._every):
            for topic, value in self._readings().items():
                self._listener.publish(f"fusiond/{topic}", {"y": value})

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self.join()
