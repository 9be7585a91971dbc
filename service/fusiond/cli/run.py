"""fusiond run"""

import signal
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fusiond.errors import InputError


class Role(StrEnum):
    all = "all"
    worker = "worker"
    centre = "centre"


def command(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")],
    role: Annotated[Role, typer.Option(help="Both halves, the local estimators, or the fusion.")] = Role.all,
    sensor: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Limit a worker to this sensor. Repeatable.")
    ] = None,
    shard: Annotated[str, typer.Option(metavar="I/N", help="Run part I of N of the groups, from 0.")] = "0/1",
    processes: Annotated[
        int, typer.Option(min=1, max=256, metavar="N", help="Run N shards on this machine.")
    ] = 1,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve metrics and the live page here.")
    ] = None,
    standby: Annotated[
        bool, typer.Option("--standby", help="Keep up, and publish only while no other process does.")
    ] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Reload whenever CONFIG changes.")] = False,
) -> None:
    """Run the daemon. SIGHUP reloads the configuration; SIGTERM stops it cleanly."""
    # Until the service takes these over, there is nothing to save and nothing to reload.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    from fusiond.config.load import load_config
    from fusiond.config.schema import address
    from fusiond.daemon.assignment import Assignment, parse_shard

    if sensor and role is not Role.worker:
        raise InputError("--sensor limits a worker; add --role worker")
    try:
        if http is not None:
            address(http)
    except ValueError as error:
        raise InputError(f"--http {error}") from None
    assignment = Assignment(role.value, frozenset(sensor or ()), *parse_shard(shard), standby)
    read = time.time()
    settings = load_config(config)
    if standby and settings.broker is None:
        raise InputError(
            "--standby needs `broker` in the configuration: an embedded one ends with its process"
        )

    from fusiond.daemon import process, shards

    # The parts of one configuration may share a machine, and only one of them can have its port.
    alone = assignment.whole and processes == 1 and not standby
    options = process.Options(http or settings.http, bool(http) or alone, read if watch else None)
    if processes > 1:
        raise typer.Exit(shards.run(config, settings, assignment, options, processes))
    process.run(config, settings, assignment, options)
