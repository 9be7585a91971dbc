import contextlib
import json
import os
import pty
import signal
import socket
import subprocess

import pytest

from tests.services import FUSIOND, run_fusiond


def test_the_demo_beats_every_sensor_with_an_honest_error_bar_even_if_its_ports_are_taken():
    with contextlib.ExitStack() as held:
        for port in (1883, 9464):
            with contextlib.suppress(OSError):  # taken already
                held.enter_context(socket.create_server(("127.0.0.1", port)))
        result = run_fusiond("demo", "--seconds", "8", "--json")
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert list(summary) == ["estimates", "rmse", "nees"]
    assert summary["estimates"] > 100
    assert len(summary["rmse"]["local"]) == 3
    assert summary["rmse"]["fused"] < min(summary["rmse"]["local"].values())
    assert 0.6 < summary["nees"] < 1.5


@pytest.mark.parametrize("example", ["delay", "descriptor", "radar", "thermometers"])
def test_an_example_runs_by_name(example):
    result = run_fusiond("demo", example, "--seconds", "3")
    assert result.returncode == 0, result.stderr
    assert "against the simulator's truth" in result.stdout
    assert "Traceback" not in result.stderr


def test_an_unknown_example_lists_the_known_ones():
    result = run_fusiond("demo", "nothing")
    assert result.returncode == 2
    assert "radar, rover" in result.stderr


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
