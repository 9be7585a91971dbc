"""Real processes are killed and connections stalled. Estimates resume, once a tick, and stay honest."""

import time

import pytest

from tests.daemon.rigs import Proxy, Running, Sensors, after, readings, stated
from tests.services import Daemon, Listener, Mosquitto, wait_for, write_config

GROUPS = {f"g{i}": stated() for i in range(8)}  # several, so that a short run judges the error bar
RESUMPTION = 5  # seconds


def all_ok(estimate):
    return set(estimate["sensors"].values()) == {"ok"}


def assert_recovers(heard, sensors, within=RESUMPTION):
    ended = time.time()
    assert after(heard, "g0", ended, 30, all_ok)[0]["t"] - ended < within
    everything = []
    for name in GROUPS:
        estimates = heard.estimates(name)
        assert len({e["t"] for e in estimates}) == len(estimates)
        everything += estimates
    assert 0.4 < sensors.nees(everything) < 1.4  # about 400 samples: five standard errors above 1


def test_the_broker_is_killed(tmp_path, mosquitto, heard, library, caplog):
    config = write_config(tmp_path, GROUPS, {"url": mosquitto.url, "client": library})
    with Running(config) as service, Sensors(heard, GROUPS) as sensors:
        after(heard, "g0", 0, 20)
        mosquitto.kill()
        wait_for(lambda: service.unready)
        time.sleep(1)
        mosquitto.start()
        assert_recovers(heard, sensors)
    assert f"lost the broker at {mosquitto.url}" in caplog.text
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize("victim", ["worker", "centre"])
def test_a_worker_or_the_centre_is_killed(tmp_path, mosquitto, heard, victim):
    config = write_config(tmp_path, GROUPS, mosquitto.url, checkpoint_interval=0.5)
    with (
        Daemon(config, "--role", "worker", "--sensor", "a", wait=False) as worker,
        Running(config, role="worker", sensors=frozenset("bc")),
        Daemon(config, "--role", "centre") as centre,
        Sensors(heard, GROUPS) as sensors,
    ):
        after(heard, "g0", 0, 20, all_ok)
        killed = {"worker": worker, "centre": centre}[victim]
        killed.kill()
        if victim == "worker":
            after(heard, "g0", time.time(), 1, lambda e: e["sensors"]["a"] == "silent")
        killed.start().ready()
        assert_recovers(heard, sensors)
        assert centre.metric("fusiond_conflicting_processes") == 0
    assert "Traceback" not in worker.log + centre.log


def test_a_stalled_connection_is_replaced_within_the_keepalive(tmp_path, mosquitto, heard, library, caplog):
    keepalive = 7
    with Proxy(mosquitto.port) as proxy:
        config = write_config(tmp_path, GROUPS, {"url": proxy.url, "client": library, "keepalive": keepalive})
        with Running(config), Sensors(heard, GROUPS) as sensors:
            after(heard, "g0", 0, 20)
            proxy.stall()
            assert_recovers(heard, sensors, within=keepalive)
            assert "it stopped answering" in caplog.text
            with Listener(mosquitto.port, "fusiond/process/+/availability") as late:
                wait_for(lambda: late.messages and late.messages[-1][2] == b"online")


def test_the_next_broker_takes_over(tmp_path, mosquitto, heard, caplog):
    caplog.set_level("INFO", "fusiond")
    with Mosquitto(tmp_path) as primary:
        config = write_config(tmp_path, GROUPS, [primary.url, mosquitto.url])
        with Running(config), Sensors(heard, GROUPS) as sensors:
            wait_for(lambda: f"connected to the broker at {primary.url}" in caplog.text)
            primary.kill()
            assert_recovers(heard, sensors)


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_persistent_session_counts_every_reading_sent_during_a_restart(
    tmp_path, mosquitto, heard, library, protocol
):
    broker = {"url": mosquitto.url, "qos": 1, "persistent": True, "client": library, "protocol": protocol}
    config = write_config(tmp_path, {"room": stated("a")}, broker)
    with Running(config):
        pass
    for i in range(300):
        reading = {"t": time.time() - 0.01 * (300 - i), "y": i / 300}
        heard.publish("fusiond/room/sensor/a", reading, qos=1).wait_for_publish()
    with (again := Running(config)):
        wait_for(
            lambda: again.ask(lambda service: readings(service, "room")) == 300, "every reading to be counted"
        )
