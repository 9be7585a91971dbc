"""One daemon process from start to stop: its event loop, servers and signals."""

import asyncio
import multiprocessing
import sys
from contextlib import AsyncExitStack
from pathlib import Path

from fusiond.config.load import located
from fusiond.config.schema import Config
from fusiond.daemon import logs, memory
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.logs import log
from fusiond.daemon.loop import on_signal, run_loop
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.service import Service
from fusiond.daemon.store import Store
from fusiond.daemon.web import http
from fusiond.daemon.web.live import Live

SPARE_PORTS = 100


def run(path: Path, config: Config, assignment: Assignment, listen: str | None, exact: bool) -> None:
    """Run until SIGTERM or SIGINT. HTTP is at `listen`; unless `exact`, at the first free port from there."""
    logs.configure(config.log_format)
    sys.setswitchinterval(0.0005)  # while a thread reloads, the loop waits this long after each system call
    run_loop(_serve(path, config, assignment, listen, exact))


async def _serve(path: Path, config: Config, assignment: Assignment, listen: str | None, exact: bool) -> None:
    service = Service(path, config, assignment, Store(path, config, assignment))
    on_signal("SIGTERM", service.stop)
    on_signal("SIGINT", service.stop)
    on_signal("SIGHUP", service.reload)
    _stop_with_parent(service)
    async with AsyncExitStack() as servers:
        if config.broker is None and assignment.hosts_broker:
            with located(path):
                await servers.enter_async_context(embedded.serve(config.embedded))
        if listen is not None:
            spare = 0 if exact else SPARE_PORTS
            await servers.enter_async_context(http.serve(listen, service, Live(service), spare))
        log.info("%s runs %d of %d groups", service.name, len(service.pipeline.groups), len(config.groups))
        memory.settle()
        await service.run()
    log.info("stopped")


def _stop_with_parent(service: Service) -> None:
    """A shard of --processes must not outlive a parent that was killed."""
    parent, loop = multiprocessing.parent_process(), asyncio.get_running_loop()
    if parent is None or sys.platform == "win32":
        return

    def orphaned() -> None:
        loop.remove_reader(parent.sentinel)
        service.stop()

    loop.add_reader(parent.sentinel, orphaned)
