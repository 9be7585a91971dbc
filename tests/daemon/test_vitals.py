"""A process that is stopped for a while catches up quietly. One that can no longer do its job exits."""

import json
import signal
import sys
import time

import pytest

from fusiond.daemon import backlog, vitals
from fusiond.daemon.vitals import BrokenEngineError, Vitals
from tests.daemon.rigs import PERIOD, Sensors, after, stated
from tests.services import Daemon, Process, free_port, write_config

GROUPS = {"room": stated(timeout=60)}  # so that a group with no readings goes on predicting


def test_after_three_seconds_stopped_it_reads_first_and_sends_no_old_predictions(tmp_path, mosquitto, heard):
    with Daemon(write_config(tmp_path, GROUPS, mosquitto.url)) as daemon, Sensors(heard, GROUPS):
        after(heard, "room", 0, 5, lambda e: set(e["sensors"].values()) == {"ok"})
        daemon.popen.send_signal(signal.SIGSTOP)
        time.sleep(3)
        woken = time.time()
        daemon.popen.send_signal(signal.SIGCONT)
        after(heard, "room", woken, 5)
        later = [
            json.loads(payload) for t, topic, payload in heard.messages if t > woken and "estimate" in topic
        ]
        assert sum(e["t"] < woken - 2 * PERIOD for e in later) <= 1  # it may be stopped with one in hand
        assert later[0]["std"] < 1.2  # 0.55 with every reading, 1.07 with the last one late, 1.4 with none
        used = daemon.metric("fusiond_readings_total", outcome="used")
        assert used > 0.9 * daemon.metric("fusiond_readings_total")
        assert heard.payloads("fusiond/room/availability")[-1] == b"online"
        assert "clock" not in daemon.log


STOPS_INSIDE = """
import os, signal, time
from fusiond.cli import main
from fusiond.daemon.mqtt.inbox import Inbox
original, asked = {function}, []
signal.signal(signal.SIGUSR2, lambda *_: asked.append(True))
def stop_once(*arguments):
    if asked and asked.pop():
        os.kill(os.getpid(), signal.SIGSTOP)
    return original(*arguments)
{function} = stop_once
main()
"""


@pytest.mark.parametrize("function", ["time.thread_time", "Inbox.take"])
def test_a_stop_just_before_a_step_is_noticed_too(tmp_path, mosquitto, heard, function):
    config, program = write_config(tmp_path, GROUPS, mosquitto.url), STOPS_INSIDE.format(function=function)
    command = [sys.executable, "-c", program, "run", config]
    with Process(command, tmp_path, "stops") as daemon, Sensors(heard, GROUPS):
        after(heard, "room", 0, 5)
        daemon.popen.send_signal(signal.SIGUSR2)
        time.sleep(3)
        woken = time.time()
        daemon.popen.send_signal(signal.SIGCONT)
        after(heard, "room", woken, 5)
    later = [json.loads(payload) for t, topic, payload in heard.messages if t > woken and "estimate" in topic]
    assert not [e for e in later if woken - 2 < e["t"] < woken - 2 * PERIOD]


@pytest.mark.parametrize("phase", [0.2, 0.49, 0.51, 0.7, 0.99])
def test_a_regular_sensors_backlog_falls_into_its_own_ticks_whenever_the_process_wakes(phase):
    received = [(topic, b"%d" % tick, False) for tick in range(1, 61) for topic in "ab"]
    batches = backlog.spread(received, span=60, now=60 + phase)
    assert [(round(moment), int(m[1])) for moment, batch in batches for m in batch] == [
        (tick, tick) for tick in range(1, 61) for _ in "ab"
    ]
    assert batches[-1][0] == 60 + phase


FAULTS = {
    "the event loop has hung": "later(lambda: time.sleep(60))",
    "internal errors have left no estimate": "service.Pipeline.process = None",
    "no more files or sockets": "later(lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3)))",
    "the embedded broker does not answer": "embedded.Server.meet = lambda _, client: client.end()",
}
PROGRAM = """
import asyncio, resource, time
from fusiond.cli import main
from fusiond.daemon import service, vitals
from fusiond.daemon.mqtt import embedded
vitals.PATIENCE, vitals.HUNG = 2, {hung}
def later(fault):
    service.Service._greet = lambda _: asyncio.get_running_loop().call_soon(fault)
{fault}
main()
"""


@pytest.mark.parametrize("reason", FAULTS)
def test_a_process_that_cannot_do_its_job_exits_and_says_why(tmp_path, reason):
    config = write_config(tmp_path, GROUPS, embedded={"listen": f"127.0.0.1:{free_port()}"}, http=False)
    program = PROGRAM.format(fault=FAULTS[reason], hung=2 if "hung" in reason else 60)
    with Process([sys.executable, "-c", program, "run", config], tmp_path, "ill") as daemon:
        assert daemon.popen.wait(40) == 1
    assert f"stopping, because {reason}" in daemon.log
    assert "errors" not in reason or not (tmp_path / "state").exists()  # a broken engine's state is not saved


def test_errors_end_nothing_while_estimates_flow_or_a_slow_tick_is_awaited():
    def suffer(signs, seconds, results_every):
        for second in range(1, seconds):
            signs.note_error()
            if second % results_every == 0:
                signs.note_result()
            signs.check(without_own_broker=False)

    suffer(Vitals(), 200, results_every=vitals.PATIENCE - 1)
    slow = Vitals()
    slow.longest_period = 60
    suffer(slow, 300, results_every=60)
    with pytest.raises(BrokenEngineError):
        suffer(slow, 300, results_every=1000)
