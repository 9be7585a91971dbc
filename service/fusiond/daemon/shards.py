"""--processes: several shards on one machine, started and stopped together."""

import multiprocessing
import os
import signal
import sys
from dataclasses import replace
from multiprocessing.connection import wait
from pathlib import Path

from fusiond.config.schema import Config, address
from fusiond.daemon import process
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.mqtt.endpoint import join_address
from fusiond.errors import InputError, RunError


def run(path: Path, config: Config, assignment: Assignment, options: process.Options, count: int) -> int:
    """Split the assignment `count` ways. If one shard ends, so do all; returns the exit status."""
    assignment.groups(config.groups)  # a mistake that all shards would report is reported once
    context = multiprocessing.get_context("spawn")
    children = []
    for index in range(count):
        part = replace(
            assignment, shard=assignment.shard + index * assignment.shards, shards=assignment.shards * count
        )
        own = options._replace(listen=_shifted(options.listen, index))
        children.append(context.Process(target=_shard, args=(path, config, part, own)))

    def forward(number: int, _frame: object) -> None:
        for child in children:
            if child.pid is not None and child.is_alive():
                os.kill(child.pid, number)

    try:
        for child in children:
            child.start()
        for name in ("SIGTERM", "SIGINT", "SIGHUP"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), forward)
        ended = wait([child.sentinel for child in children])
    finally:
        forward(signal.SIGTERM, None)
        for child in children:
            if child.pid is not None:
                child.join()
    for index, child in enumerate(children):
        if child.sentinel in ended and (child.exitcode or 0) < 0 and child.exitcode != -signal.SIGTERM:
            raise RunError(f"process {index} was killed by signal {-(child.exitcode or 0)}; all have stopped")
    return max(0, *(child.exitcode or 0 for child in children))


def _shifted(listen: str | None, index: int) -> str | None:
    if listen is None:
        return None
    host, port = address(listen)
    if port + index > 65535:
        raise InputError(f"--processes needs an HTTP port for each process, upward from {port}; start lower")
    return join_address(host, port and port + index)


def _shard(path: Path, config: Config, assignment: Assignment, options: process.Options) -> None:
    try:
        process.run(path, config, assignment, options)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
