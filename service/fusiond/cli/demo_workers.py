"""The demo's workers: tasks in the demo's own process, or with --split a process each."""

import asyncio
import logging
import multiprocessing
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from multiprocessing.synchronize import Event
from pathlib import Path

from fusiond.config.schema import Config
from fusiond.daemon import logs, memory, process
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.loop import run_loop
from fusiond.daemon.service import Service
from fusiond.errors import RunError

_START = 60.0  # seconds for every part to connect
_STOP = 3.0  # seconds for a worker to end, before it is killed: the viewer may have frozen it


def worker(path: Path, config: Config, sensor: str) -> Service:
    return Service(path, config, Assignment("worker", frozenset([sensor])))


@asynccontextmanager
async def as_task(service: Service) -> AsyncIterator[Callable[[], bool]]:
    """Yields a test of whether it is connected."""
    task = asyncio.create_task(service.run())
    try:
        yield lambda: service.client.ready
    finally:
        service.stop()
        await task


@asynccontextmanager
async def as_process(
    path: Path, config: Config, sensor: str, pids: dict[str, int]
) -> AsyncIterator[Callable[[], bool]]:
    """As `as_task`. It enters its process id in `pids`."""
    context = multiprocessing.get_context("spawn")
    connected = context.Event()
    child = context.Process(target=_work, args=(path, config, sensor, connected))
    child.start()
    pids[sensor] = child.pid or 0

    def is_connected() -> bool:
        if not child.is_alive():
            raise RunError(f"the worker of {sensor} ended with status {child.exitcode}")
        return connected.is_set()

    try:
        yield is_connected
    finally:
        child.terminate()
        await asyncio.to_thread(child.join, _STOP)
        child.kill()
        child.join()


async def until_connected(parts: list[Callable[[], bool]]) -> None:
    try:
        async with asyncio.timeout(_START):
            while not all(connected() for connected in parts):  # noqa: ASYNC110
                await asyncio.sleep(0.01)
    except TimeoutError:
        raise RunError("the demo cannot reach its own broker on 127.0.0.1; check the firewall") from None


def _work(path: Path, config: Config, sensor: str, connected: Event) -> None:
    async def serve() -> None:
        service = worker(path, config, sensor)
        process.obey_signals(service)
        memory.settle()
        running = asyncio.create_task(service.run())
        await until_connected([lambda: service.client.ready or running.done()])
        connected.set()
        await running

    errors = logging.StreamHandler()
    errors.setLevel(logging.ERROR)  # the terminal is the live view's
    logs.configure("text", errors)
    run_loop(serve())
