"""`fusiond run`, as a user meets it."""

import csv
import itertools
import json
import re
import socket
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest

from tests.daemon.rigs import Running, Sensors, after, gauge, none_silent, stated
from tests.services import (
    FUSIOND,
    Daemon,
    Listener,
    Process,
    fetch,
    free_port,
    listening,
    program,
    run_fusiond,
    wait_for,
    write_config,
)

EPA = Path(__file__).parents[3] / "shared/data/epa_pm25/data.csv"


def test_simulator_two_workers_and_centre_work_as_four_processes(tmp_path, mosquitto, heard):
    promtool = program("promtool")
    group = stated(max_delay=20)
    group["sensors"]["by_hand"] = {"observation": 1, "noise": 1e-4}
    config = write_config(tmp_path, {"room": group}, mosquitto.url)
    simulated = write_config(tmp_path, {"room": stated()}, mosquitto.url, "simulated.yaml")
    with (
        Process([*FUSIOND, "simulate", simulated], tmp_path, "simulate"),
        Daemon(config, "--role", "worker", "--sensor", "a", "--sensor", "b") as first,
        Daemon(config, "--role", "worker", "--sensor", "c", "--sensor", "by_hand") as second,
        Daemon(config, "--role", "centre") as centre,
    ):
        flowing = after(heard, "room", 0, 20, lambda e: [*e["sensors"].values()][:3] == ["ok"] * 3)
        assert max(e["std"] for e in flowing) < 0.5**0.5  # better than the best sensor's reading

        def moved():
            mosquitto.publish("fusiond/room/sensor/by_hand", f"{100 + time.time() % 1:.4f}")
            return any(e["value"] > 50 for e in heard.estimates("room"))

        wait_for(moved, "a reading from mosquitto_pub to move the estimate")
        wait_for(lambda: second.metric("fusiond_readings_total", sensor="by_hand", outcome="used"))
        assert first.metric("fusiond_readings_total", sensor="c") == 0
        assert centre.metric("fusiond_estimates_total", group="room") >= 20
        for daemon in (first, second, centre):
            text = daemon.get("/metrics")[1]
            checked = subprocess.run(
                [promtool, "check", "metrics"], input=text, text=True, capture_output=True
            )
            assert checked.returncode == 0, checked.stderr
            assert daemon.metric("fusiond_conflicting_processes") == 0


def test_learned_parameters_reach_a_worker_that_starts_late_and_it_estimates_with_them(
    tmp_path, mosquitto, heard
):
    truth, group = {"room": stated()}, stated(fusion="matrix")
    group["sensors"] = {name: sensor | {"noise": "learn"} for name, sensor in group["sensors"].items()}
    config = write_config(tmp_path, {"room": group}, mosquitto.url)
    with (
        Running(config, role="centre"),
        Running(config, role="worker", sensors=frozenset("ab")),
        Listener(mosquitto.port, "fusiond/room/parameters") as issued,
        Sensors(heard, truth),
    ):
        wait_for(lambda: issued.messages)
        with Daemon(config, "--role", "worker", "--sensor", "c") as late:
            wait_for(lambda: late.metric("fusiond_local_estimate_std", group="room", sensor="c"))
            heard.publish("fusiond/room/parameters", "junk")
            late.wait_for_log("a message with the centre's parameters")
            after(heard, "room", time.time(), 3, none_silent)


def test_real_rows_sent_at_a_fast_period_are_fused(tmp_path, mosquitto, heard):
    if not EPA.exists():
        pytest.skip("the epa_pm25 recording is not here")
    names, period = ["RT01", "RT02", "RT03"], 0.02
    with EPA.open() as file:
        rows = [[float(row[name]) for name in names] for row in itertools.islice(csv.DictReader(file), 400)]
    group = {"period": period, "sensors": {name: {} for name in names}}
    config = write_config(tmp_path, {"pm": group}, mosquitto.url)
    with Running(config):
        first = round(time.time() / period) + 5
        for tick, row in enumerate(rows, first):
            time.sleep(max(0, tick * period - time.time()))
            for name, value in zip(names, row, strict=True):
                heard.publish(f"fusiond/pm/sensor/{name}", {"t": tick * period, "y": value})
        after(heard, "pm", (first + len(rows) - 2) * period)
    fused = {round(e["t"] / period) - first: e["value"] for e in heard.estimates("pm")}
    ticks = [tick for tick in range(len(rows)) if tick in fused]
    assert len(ticks) > 0.9 * len(rows)
    readings = np.array(rows)[ticks]
    error = np.array([fused[tick] for tick in ticks]) - readings.mean(axis=1)
    assert np.sqrt(np.mean(error**2)) < 0.5 * readings.mean(axis=1).std()


def test_odd_names_come_back_from_the_metrics_unchanged(tmp_path, mosquitto, heard):
    name, sensor = 'kü"che\\n}', '",x="1'
    groups = {name: {"period": 0.02, "sensors": {sensor: {}, "b": {}}}}
    with Daemon(write_config(tmp_path, groups, mosquitto.url)) as daemon, Sensors(heard, groups):
        labels = {"group": name, "sensor": sensor}
        wait_for(lambda: daemon.metric("fusiond_learned_parameter", **labels, parameter="noise", entry="0,0"))
        assert daemon.metric("fusiond_sensor_status", **labels) == 1
        assert daemon.metric("fusiond_readings_total", **labels, outcome="used") > 0
        documented = (Path(__file__).parents[2] / "docs/messages.md").read_text()
        for metric in re.findall(r"# TYPE (fusiond_\w+)", daemon.get("/metrics")[1]):
            assert re.search(f"`{metric}[`{{]", documented), metric


def test_with_no_broker_configured_one_is_embedded(tmp_path):
    port, groups = free_port(), {"room": stated()}
    config = write_config(tmp_path, groups, embedded={"listen": f"127.0.0.1:{port}"})
    with Daemon(config) as daemon, Listener(port) as heard, Sensors(heard, groups):
        after(heard, "room", 0, 5, none_silent)
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_the_output_follows_its_topic_encoding_and_retain(tmp_path, mosquitto, heard, library):
    groups = {"room": stated(output={"topic": "out/x", "encoding": "msgpack", "retain": True, "qos": 2})}
    config = write_config(tmp_path, groups, {"url": mosquitto.url, "client": library, "protocol": 5})
    with Running(config), Listener(mosquitto.port, "out/x") as early, Sensors(heard, groups):
        wait_for(lambda: len(early.messages) > 25)
    with Listener(mosquitto.port, "out/x") as late:
        (payload,) = wait_for(lambda: late.payloads("out/x"))
    assert msgpack.unpackb(payload)["group"] == "room"


def test_an_unreachable_broker_is_named_and_retried(tmp_path, mosquitto):
    mosquitto.stop()
    config = write_config(tmp_path, {"room": stated()}, mosquitto.url, log_format="json")
    with Daemon(config, wait=False) as daemon:
        daemon.wait_for_log(f"cannot connect to the broker at {mosquitto.url}")
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
        assert daemon.metric("fusiond_broker_connected") == 0
        mosquitto.start()
        assert daemon.ready().metric("fusiond_broker_connected") == 1
    levels = [json.loads(line)["level"] for line in daemon.log.splitlines()]
    assert levels.count("warning") == 1


@pytest.mark.parametrize("server", ["http", "embedded"])
def test_a_port_in_use_gets_one_message(tmp_path, mosquitto, server):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        keys = (
            {"http": address, "broker": mosquitto.url}
            if server == "http"
            else {"embedded": {"listen": address}}
        )
        result = run_fusiond("run", write_config(tmp_path, {"room": stated()}, **keys))
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert f"{address}: the port is in use" in line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--shard", "2/2"], "--shard 2/2: write I/N"),
        (["--sensor", "a"], "add --role worker"),
        (["--role", "worker", "--sensor", "z"], "--sensor z: no group has this sensor. There are: a, b, c"),
        (["--http", "nowhere"], "--http must be host:port"),
    ],
)
def test_a_bad_argument_gets_one_message(tmp_path, arguments, message):
    result = run_fusiond("run", write_config(tmp_path, {"room": stated()}), *arguments)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert message in line


def test_parts_of_one_configuration_share_a_machine_and_its_embedded_broker(tmp_path):
    port, groups = free_port(), {"room": stated()}
    config = write_config(tmp_path, groups, embedded={"listen": f"127.0.0.1:{port}"})
    run = [*FUSIOND, "run", config, "--role"]
    with (
        Process([*run, "worker", "--sensor", "a"], tmp_path, "first") as first,
        Process([*run, "worker", "--sensor", "b", "--sensor", "c"], tmp_path, "second") as second,
        Process([*run, "centre"], tmp_path, "centre") as centre,
    ):
        centre.wait_until(lambda: listening(port), "the embedded broker")
        with Listener(port) as heard, Sensors(heard, groups):
            after(heard, "room", 0, 5, lambda e: set(e["sensors"].values()) == {"ok"})
        pages = {re.search(r"http://\S+", part.log)[0] for part in (first, second, centre)}
        assert [fetch(f"{page}/readyz")[0] for page in pages] == [200] * 3
    assert len(list((tmp_path / "state").glob("*.checkpoint"))) == 3


def test_processes_runs_every_group_once_and_leaves_no_orphans(tmp_path, mosquitto, heard):
    groups = {f"g{i}": stated("a") for i in range(6)}
    config = write_config(tmp_path, groups, mosquitto.url)
    with Process([*FUSIOND, "run", config, "--processes", "2"], tmp_path, "parent") as parent:
        parent.wait_for_log("connected to the broker", 2)
        with Sensors(heard, groups):
            for name in groups:
                instants = [e["t"] for e in after(heard, name, 0, 10)]
                assert len(set(instants)) == len(instants)
        parent.reload()
        parent.wait_for_log("reloaded", 2)
        children = psutil.Process(parent.popen.pid).children()
        parent.kill()
        parent.wait_for_log("stopped", 2)
        wait_for(lambda: not any(_alive(child) for child in children), "the shards to end")


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("role", ["all", "worker"])
def test_two_processes_that_claim_the_same_work_both_say_so(tmp_path, mosquitto, caplog, role):
    config = write_config(tmp_path, {"room": stated()}, mosquitto.url)
    with Daemon(config, "--role", role) as first, Running(config, role=role) as second:
        first.wait_for_log("claims the same work: fusiond/room/")
        wait_for(lambda: "claims the same work: fusiond/room/" in caplog.text)
        assert first.metric("fusiond_conflicting_processes") == gauge(second, "conflicting_processes") == 1
        assert first.metric("fusiond_broker_connections_total") == second.client.connections == 1


def test_a_flooding_sensor_is_shed_and_counted_and_starves_no_other(tmp_path, mosquitto, heard):
    sent = 30_000
    config = write_config(tmp_path, {"room": stated(), "loud": stated("a")}, mosquitto.url)
    flood = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-l"]
    with Daemon(config) as daemon, Sensors(heard, {"room": stated()}):
        lines = "".join(f"{i / sent}\n" for i in range(sent))
        subprocess.run([*flood, "-t", "fusiond/loud/sensor/a"], input=lines, text=True, check=True)
        wait_for(lambda: daemon.metric("fusiond_readings_total", group="loud") == sent, "all to be counted")
        assert daemon.metric("fusiond_readings_total", group="loud", outcome="overload") > 0
        assert daemon.metric("fusiond_readings_total", group="room", outcome="overload") == 0
        after(heard, "room", time.time(), 3, none_silent)
    assert 1 <= daemon.log.count("overload") <= 12
