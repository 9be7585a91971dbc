"""Restarts, handovers and a broker that is away: nothing old passes for live, and no total falls."""

import time

import numpy as np
import pytest

from tests.daemon.rigs import Proxy, Running, after, gauge
from tests.services import Daemon, Listener, free_port, wait_for, write_config

METER = {"water": {"period": 0.1, "model": "counter", "timeout": "1h", "sensors": {"a": {"topic": "meter"}}}}
ROOM = {"room": {"period": 0.1, "timeout": "2h", "sensors": {"a": {"topic": "room", "hold": True}}}}


def send(heard, group, topic, values):
    for value in values:
        heard.publish(topic, str(value))
        after(heard, group, time.time() + 0.05)


def totals(heard):
    return [estimate["value"] for estimate in heard.estimates("water")]


def test_a_killed_daemon_goes_on_from_its_last_total_though_its_own_broker_forgets(tmp_path):
    port = free_port()
    config = write_config(tmp_path, METER, embedded={"listen": f"127.0.0.1:{port}"})
    with Daemon(config) as daemon:
        with Listener(port, "fusiond/+/estimate") as heard:
            send(heard, "water", "meter", [10, 11, 12, 13, 14, 0, 1, 2])
            last = totals(heard)[-1]
            daemon.kill()
        daemon.start()
        with Listener(port, "fusiond/+/estimate") as heard:
            send(heard, "water", "meter", [3, 4])
            assert min(totals(heard)) >= last == pytest.approx(16, abs=0.1)
            assert totals(heard)[-1] == pytest.approx(18, abs=0.1)


def test_a_standby_with_its_own_disk_goes_on_from_a_total_that_has_been_through_a_reset(
    tmp_path, mosquitto, heard
):
    (tmp_path / "other").mkdir()
    main, standby = (write_config(folder, METER, mosquitto.url) for folder in (tmp_path, tmp_path / "other"))
    with Daemon(main) as daemon:
        send(heard, "water", "meter", [1000, 1001, 1002, 1003, 1004, 0, 1])
        with Running(standby, standby=True) as service:
            send(heard, "water", "meter", [2, 3])
            daemon.kill()
            wait_for(lambda: gauge(service, "published_groups"))
            send(heard, "water", "meter", [4, 5])
    assert (np.diff(totals(heard)) >= 0).all()
    assert totals(heard)[-1] == pytest.approx(1009, abs=0.1)


def test_a_held_value_is_late_after_a_restart_and_after_the_broker_has_been_away(tmp_path, mosquitto, heard):
    def status_after(moment):
        return after(heard, "room", moment)[0]["sensors"]["a"]

    with Proxy(mosquitto.port) as proxy:
        config = write_config(tmp_path, ROOM, proxy.url)
        with Running(config):
            send(heard, "room", "room", [20, 20.5, 21])
            assert status_after(time.time() + 0.3) == "learning"
        with Running(config) as service:
            assert status_after(time.time()) == "late"
            send(heard, "room", "room", [21.5])
            assert status_after(time.time() + 0.3) == "learning"
            proxy.cut()
            wait_for(lambda: not service.client.ready)
            proxy.mend()
            assert status_after(time.time() + 0.2) == "late"
