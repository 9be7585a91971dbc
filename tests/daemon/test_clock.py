"""The host's clock steps under a running service."""

import asyncio
import time

import orjson
import pytest

from fusiond.config.load import load_config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.service import Service
from tests.daemon.rigs import PERIOD, stated
from tests.services import write_config


@pytest.mark.parametrize("step", [-3600, 3600, 10 * 365 * 86400])
def test_a_step_causes_no_freeze_and_no_flood(tmp_path, mosquitto, heard, step):
    path = write_config(tmp_path, {"room": stated("ab", timeout=60)}, mosquitto.url)
    offset, instants = 0, []

    def clock():
        return time.time() + offset

    async def feed(count):
        """Only one of the two sensors reports, so the timer must end each tick."""
        while sum(abs(t - clock()) < 600 for t in instants) < count:
            heard.publish("fusiond/room/sensor/a", orjson.dumps({"t": clock(), "y": clock() % 1}))
            await asyncio.sleep(PERIOD)

    async def scenario():
        nonlocal offset
        service = Service(path, load_config(path), Assignment(), clock=clock)
        service.observers.append(lambda block: instants.append(block.t))
        running = asyncio.create_task(service.run())
        await feed(5)
        offset = step
        await feed(10)
        service.stop()
        await running
        return service.errors

    began = time.time()
    assert asyncio.run(asyncio.wait_for(scenario(), 30)) == 0
    assert len(set(instants)) == len(instants) < (time.time() - began) / PERIOD + 10
