import contextlib
import json
import os
import pty
import re
import signal
import socket
import subprocess

import psutil

from fusiond import examples
from tests.runs import fusiond
from tests.services import FUSIOND, PATIENCE, Process, fetch, free_port, listening, run_fusiond, wait_for


def test_the_demo_beats_every_sensor_with_an_honest_error_bar_even_if_its_ports_are_taken():
    with contextlib.ExitStack() as held:
        for port in (1883, 9464):
            with contextlib.suppress(OSError):  # taken already
                held.enter_context(socket.create_server(("127.0.0.1", port)))
        result = run_fusiond("demo", "--seconds", "8", "--json", anew=True)
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert list(summary) == ["estimates", "rmse", "nees"]
    assert summary["estimates"] > 100
    assert len(summary["rmse"]["local"]) == 3
    assert summary["rmse"]["fused"] < min(summary["rmse"]["local"].values())
    assert 0.6 < summary["nees"] < 1.5


def test_the_demo_uses_the_ports_that_it_is_given_or_says_why_not(tmp_path):
    page, broker = free_port(), free_port()
    command = [*FUSIOND, "demo", "--seconds", 100, "--http", page, "--mqtt-port", broker]
    with Process(command, tmp_path, "demo") as demo:
        demo.wait_for_log(f"mqtt://127.0.0.1:{broker}. Live page: http://127.0.0.1:{page}")
        assert listening(broker) and fetch(f"http://127.0.0.1:{page}/readyz")[0] == 200
        for flag, ports in (("--mqtt-port", (free_port(), broker)), ("--http", (page, free_port()))):
            second = run_fusiond("demo", "--http", ports[0], "--mqtt-port", ports[1])
            assert second.returncode == 1 and "in use" in second.stderr and flag in second.stderr
    mistaken = run_fusiond("demo", "--http", "page")
    assert mistaken.returncode == 2 and "--http must be host:port" in mistaken.stderr


def test_every_example_runs_by_name_at_a_pace_worth_watching(tmp_path):
    names = [name for name in examples.names() if name != examples.DEFAULT]
    with contextlib.ExitStack() as stack:
        demos = []
        for name in names:  # they mostly wait, so they overlap
            demos.append(
                stack.enter_context(Process([*FUSIOND, "demo", name, "--seconds", 3], tmp_path, name))
            )
            demos[-1].wait_for_log("Fusing for")
        for demo in demos:
            assert demo.popen.wait(PATIENCE) == 0, demo.log
            assert int(re.search(r"(\d+) estimates of .*, against the simulator's truth", demo.log)[1]) > 15
            assert "Traceback" not in demo.log and "its clock" not in demo.log


def test_split_workers_are_processes_and_the_centre_outlives_one(tmp_path):
    with Process([*FUSIOND, "demo", "--split", "--seconds", 100], tmp_path, "demo") as demo:
        demo.wait_for_log("Kill a worker")
        page = re.search(r"http://\S+", demo.log)[0]
        pids = re.search(r"workers east (\d+), north (\d+), corner (\d+)", demo.log).groups()
        workers = [psutil.Process(int(pid)) for pid in pids]
        assert {worker.ppid() for worker in workers} == {demo.popen.pid}

        def has(sensor, status):
            return f'sensor="{sensor}",status="{status}"}} 1' in fetch(f"{page}/metrics")[1]

        wait_for(lambda: has("east", "ok"))
        workers[0].kill()
        wait_for(lambda: has("east", "silent") and has("north", "ok"))
        assert demo.stop() == 0
    assert "times the fused" in demo.log and "Traceback" not in demo.log
    assert not any(worker.is_running() for worker in workers)


def test_the_warehouse_names_its_blocked_anchor_with_split_workers():
    summary = json.loads(fusiond("demo", "warehouse", "--split", "--seconds", 18, "--json", anew=True).stdout)
    assert summary["blocked"] == list(summary["reasons"]) == ["gate"]
    assert summary["rmse"]["fused"] < 0.3 and summary["held"] > 0.85


def test_an_unknown_example_lists_the_known_ones():
    result = run_fusiond("demo", "nothing")
    assert result.returncode == 2
    assert "radar, robot, rover" in result.stderr


def test_in_a_terminal_the_view_is_live_and_ctrl_c_ends_with_the_summary():
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "110"}
    with subprocess.Popen([*FUSIOND, "demo"], stdout=theirs, stderr=theirs, env=environment) as demo:
        os.close(theirs)
        shown = b""
        try:
            while shown.count("█".encode()) < 100:
                shown += os.read(ours, 65536)
        finally:
            demo.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # the terminal closes with the process
            while data := os.read(ours, 65536):
                shown += data
    os.close(ours)
    assert demo.returncode == 0
    assert b"http://127.0.0.1:" in shown
    assert b"times the fused" in shown
