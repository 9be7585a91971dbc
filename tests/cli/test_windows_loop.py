"""Windows' default event loop cannot watch a socket. No command may depend on the default."""

import subprocess
import sys

import pytest

from tests.daemon.rigs import Sensors, stated
from tests.services import PATIENCE, Listener, Mosquitto, write_config

AS_ON_WINDOWS = """
import asyncio, sys
class Proactor(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError
    add_writer = add_reader
asyncio.events.new_event_loop = Proactor
sys.modules["uvloop"] = None
from fusiond.cli import main
main()
"""


@pytest.mark.parametrize(
    "command",
    [
        "init --broker {url} --seconds 1 -o new.yaml",
        "check {config} --listen --seconds 1",
        "record {config} -o log.jsonl --seconds 1",
        "simulate {config} --ticks 3",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_command_that_talks_to_a_broker_brings_its_own_loop(tmp_path, command):
    groups = {"room": stated()}
    with Mosquitto(tmp_path) as broker, Listener(broker.port) as heard, Sensors(heard, groups):
        arguments = command.format(url=broker.url, config=write_config(tmp_path, groups, broker.url)).split()
        program = [sys.executable, "-c", AS_ON_WINDOWS, *arguments]
        result = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stderr
    assert "NotImplementedError" not in result.stderr
