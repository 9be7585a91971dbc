"""One daemon process from start to stop: its event loop, servers and signals."""

import asyncio
import multiprocessing
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple

from fusiond.config.load import located
from fusiond.config.schema import Config
from fusiond.daemon import logs, memory
from fusiond.daemon.assignment import Assignment, process_name
from fusiond.daemon.logs import log
from fusiond.daemon.loop import on_signal, run_loop
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.service import Service
from fusiond.daemon.state import Store
from fusiond.daemon.state.disk import DiskStore
from fusiond.daemon.state.retained import BrokerStore
from fusiond.daemon.web import http
from fusiond.daemon.web.live import Live

SPARE_PORTS = 100
WATCH = 1.0  # seconds between looks at the configuration file


class Options(NamedTuple):
    listen: str | None  # HTTP's address
    exact: bool  # or the first free port from there
    watch_from: float | None  # reload when the file changes after this time, at which it was read


def run(path: Path, config: Config, assignment: Assignment, options: Options) -> None:
    """Run until SIGTERM or SIGINT."""
    logs.configure(config.log_format)
    sys.setswitchinterval(0.0005)  # while a thread reloads, the loop waits this long after each system call
    run_loop(_serve(path, config, assignment, options))


async def _serve(path: Path, config: Config, assignment: Assignment, options: Options) -> None:
    service = Service(path, config, assignment, store_for(path, config, assignment))
    obey_signals(service)
    async with AsyncExitStack() as stack:
        if config.broker is None and assignment.hosts_broker:
            with located(path):
                await stack.enter_async_context(embedded.serve(config.embedded))
        if options.listen is not None:
            spare = 0 if options.exact else SPARE_PORTS
            await stack.enter_async_context(http.serve(options.listen, service, Live(service), spare))
        if options.watch_from is not None:
            stack.callback(asyncio.create_task(_watch(path, options.watch_from, service)).cancel)
        own, templates = len(service.pipeline.groups), len(service.pipeline.templates)
        more = f", and {templates} template{'s' * (templates > 1)}" if templates else ""
        log.info("%s runs %d of %d groups%s", service.name, own, len(config.groups) - templates, more)
        memory.settle()
        with service.vitals.watchdog():
            await service.run()
    log.info("stopped")


def obey_signals(service: Service) -> None:
    on_signal("SIGTERM", service.stop)
    on_signal("SIGINT", service.stop)
    on_signal("SIGHUP", service.reload)
    _stop_with_parent(service)


def store_for(path: Path, config: Config, assignment: Assignment) -> Store:
    if config.state == "disk" or config.broker is None:
        return DiskStore(path, config, assignment)
    return BrokerStore(config.broker, assignment.kind, process_name(path, config, assignment))


async def _watch(path: Path, read: float, service: Service) -> None:
    """Reload once a change has held still for one look, so that a half-written file is not taken."""
    taken = before = _stamp(path)
    if taken is not None and taken[0] >= read:
        taken = None  # it changed while this process was starting
    while True:
        await asyncio.sleep(WATCH)
        if (stamp := _stamp(path)) == before != taken and stamp is not None:
            taken = stamp
            service.reload()
        before = stamp


def _stamp(path: Path) -> tuple[float, int, int] | None:
    """Of the file behind any links: Kubernetes replaces a link."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime, status.st_size, status.st_ino


def _stop_with_parent(service: Service) -> None:
    """A child must not outlive a parent that was killed."""
    parent, loop = multiprocessing.parent_process(), asyncio.get_running_loop()
    if parent is None or sys.platform == "win32":
        return

    def orphaned() -> None:
        loop.remove_reader(parent.sentinel)
        service.stop()

    loop.add_reader(parent.sentinel, orphaned)
