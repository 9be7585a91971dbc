"""Checkpoints and reloads in the running daemon."""

import socket
import time

import pytest

from tests.daemon.rigs import Sensors, after, learning, stated
from tests.services import Daemon, fetch, wait_for, write_config


def learned(daemon):
    samples = daemon.samples()
    return {tuple(s.labels.values()): s.value for s in samples if s.name == "fusiond_learned_parameter"}


def teach(daemon, heard, groups):
    """What the daemon has learned once the sensors have run for a while and fallen silent."""
    with Sensors(heard, groups):
        for name in groups:
            after(heard, name, 0, 1, lambda e: set(e["sensors"].values()) == {"ok"})
    wait_for(lambda: daemon.metric("fusiond_group_available") == 0)
    return learned(daemon)


def test_learned_parameters_survive_a_restart_and_a_change_of_shards(tmp_path, mosquitto, heard):
    groups = {name: learning() for name in ("hall", "roof", "yard")}
    config = write_config(tmp_path, groups, mosquitto.url)
    with Daemon(config) as daemon:
        before = teach(daemon, heard, groups)
        assert daemon.stop() == 0
    assert len(set(before.values())) > 12  # each group has learned values of its own
    with Daemon(config, "--shard", "0/2", wait=False) as first, Daemon(config, "--shard", "1/2") as second:
        parts = learned(first.ready()), learned(second)
    assert all(parts)
    assert parts[0] | parts[1] == pytest.approx(before)


def test_a_reload_resets_only_what_changed_and_a_bad_one_changes_nothing(tmp_path, mosquitto, heard):
    groups = {"kept": learning(), "changed": learning(), "removed": learning()}
    config = write_config(tmp_path, groups, mosquitto.url)
    with Daemon(config) as daemon:
        before = teach(daemon, heard, groups)
        counted = daemon.metric("fusiond_readings_total", group="kept")
        groups = {"kept": learning(), "changed": learning(model="trend"), "added": stated()}
        write_config(tmp_path, groups, mosquitto.url)
        daemon.reload()
        daemon.wait_for_log("1 of 3 groups keep their state")
        kept = {key: value for key, value in before.items() if "kept" in key}
        assert {key: value for key, value in learned(daemon).items() if "kept" in key} == pytest.approx(kept)
        assert daemon.metric("fusiond_readings_total", group="kept") == counted > 0
        assert "changed: starts afresh" in daemon.log
        assert "a change of http takes effect at the next start" in daemon.log

        config.write_text("groups:\n  added: {period: soon, sensors: {a: {}}}\n")
        daemon.reload()
        daemon.wait_for_log(f"the old configuration stays: {config}:2: groups.added.period")
        assert daemon.metric("fusiond_last_reload_successful") == 0
        with Sensors(heard, groups):
            after(heard, "added", 0, 5)
        assert daemon.metric("fusiond_broker_connections_total") == 1


def test_a_program_on_this_machine_may_ask_for_a_reload_and_a_web_page_may_not(tmp_path, mosquitto):
    with Daemon(write_config(tmp_path, {"room": stated()}, mosquitto.url)) as daemon:
        assert fetch(f"{daemon.url}/reload", b"", {"Origin": "https://example.org"})[0] == 403
        assert daemon.get("/reload")[0] == 404
        assert fetch(f"{daemon.url}/reload", b"")[0] == 202
        daemon.wait_for_log("reloaded")
    assert daemon.log.count("reloaded") == 1


def test_a_reload_that_came_through_a_proxy_on_this_machine_is_refused(tmp_path, mosquitto):
    with Daemon(write_config(tmp_path, {"room": stated()}, mosquitto.url)) as daemon:

        def status(*headers, host=f"127.0.0.1:{daemon.port}", version="1.1"):
            with socket.create_connection(("127.0.0.1", daemon.port), timeout=60) as sock:
                lines = [f"POST /reload HTTP/{version}", f"Host: {host}", *headers, "", ""]
                sock.sendall("\r\n".join(lines).encode())
                return int(sock.recv(12).split()[1])

        assert status("Connection: close", version="1.0") == 403  # nginx with nothing but `proxy_pass`
        for header in ("X-Forwarded-For", "x-forwarded-proto", "Forwarded", "X-Real-IP", "Via"):
            assert status(f"{header}: anything") == 403
        for host in ("sensors.example.org", f"sensors.example.org:{daemon.port}", "127.0.0.1:8080", "[", ""):
            assert status(host=host) == 403
        assert status(host=f"localhost:{daemon.port}") == 202
        daemon.wait_for_log("reloaded")
    assert daemon.log.count("reloaded") == 1


def test_reloads_repeat_no_tick(tmp_path, mosquitto, heard):
    groups = {"room": stated()}
    config = write_config(tmp_path, groups, mosquitto.url)
    with Daemon(config) as daemon, Sensors(heard, groups):
        for count in range(1, 7):
            after(heard, "room", time.time(), 2)
            write_config(tmp_path, {"room": stated(max_delay=3 + count // 2)}, mosquitto.url)
            daemon.reload()
            daemon.wait_for_log("reloaded", count)
        instants = [e["t"] for e in after(heard, "room", 0)]
    assert instants == sorted(set(instants))


def test_a_group_that_a_reload_leaves_without_readings_is_announced_offline(tmp_path, mosquitto, heard):
    config = write_config(tmp_path, {"room": stated(timeout=600)}, mosquitto.url)
    with Daemon(config) as daemon:
        heard.publish("fusiond/room/sensor/a", "1")
        after(heard, "room", 0)
        write_config(tmp_path, {"room": stated("xyz")}, mosquitto.url)
        daemon.reload()
        wait_for(lambda: heard.payloads("fusiond/room/availability")[-2:] == [b"online", b"offline"])


def test_a_damaged_checkpoint_does_not_stop_the_start(tmp_path, mosquitto):
    config = write_config(tmp_path, {"room": stated()}, mosquitto.url, checkpoint_interval=0.05)
    with Daemon(config) as daemon:
        wait_for(lambda: daemon.metric("fusiond_checkpoint_timestamp_seconds"))
        daemon.stop()
        (file,) = (tmp_path / "state").glob("*.checkpoint")
        damaged = file.read_bytes()[:-3]
        file.write_bytes(damaged)
        daemon.start()
    assert "is damaged: it fails its checksum" in daemon.log
    assert [aside.read_bytes() for aside in file.parent.glob("*.damaged-*")] == [damaged]
