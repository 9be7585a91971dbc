"""Sensors that come and go, and a fortnight in which all that a year brings happens."""

import time

import numpy as np
import pytest

from tests.benchmarks import year
from tests.daemon.rigs import Running
from tests.services import wait_for, write_config

PERIOD = 0.01
OFFSETS = {"a": 0, "b": 2, "c": -2, "d": 1}


@pytest.mark.parametrize("first_day", ["2027-03-22", "2027-10-25"], ids=["spring", "autumn"])
def test_batteries_swaps_restarts_and_a_change_of_the_clocks_leave_every_sensor_trusted(tmp_path, first_day):
    result = year.live(tmp_path, first_day, 14)
    assert set(result.final.values()) == {"ok"}
    assert (result.distrusted, result.unheard) == ({}, {})
    assert result.rmse < 0.15 and result.covered > 0.95 and result.restart_jump < 0.1
    assert result.published > 0.99
    for early, late in (result.memory, result.checkpoint, result.history):
        assert late < 1.1 * early


def test_the_second_sensor_alone_gives_the_true_level_after_one_is_added_and_another_removed(
    tmp_path, mosquitto, heard
):
    random = np.random.default_rng(0)

    def configure(names):
        group = {"period": PERIOD, "max_delay": 200, "sensors": dict.fromkeys(names)}
        return write_config(tmp_path, {"g": group}, mosquitto.url)

    def level(names, ticks):
        """The estimate, after these sensors have read a true 20 for so many ticks."""
        for _ in range(ticks):
            time.sleep(PERIOD - time.time() % PERIOD)
            t = round(time.time() / PERIOD) * PERIOD
            for name in names:
                heard.publish(
                    f"fusiond/g/sensor/{name}", {"t": t, "y": 20 + OFFSETS[name] + random.normal(0, 0.05)}
                )
        return wait_for(lambda: [e for e in heard.estimates("g") if e["t"] > t - PERIOD / 2])[0]["value"]

    with Running(configure("abc")) as service:
        assert level("abc", 250) == pytest.approx(20, abs=0.15)
        configure("abcd")
        service.reload()
        wait_for(lambda: level("abc", 1) and "d" in service.pipeline.groups["g"].sensors)
        assert level("abcd", 120) == pytest.approx(20, abs=0.15)
        assert level("b", 40) == pytest.approx(20, abs=0.15)
    with Running(configure("abd")):
        assert level("b", 40) == pytest.approx(20, abs=0.15)
