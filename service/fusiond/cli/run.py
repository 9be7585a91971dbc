"""fusiond run"""

import signal
import sys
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
    assignment = Assignment(role.value, frozenset(sensor or ()), *parse_shard(shard))
    settings = load_config(config)

    from fusiond.daemon import process, shards

    if processes > 1:
        raise typer.Exit(shards.run(config, settings, assignment, http, processes))
    # The parts of one configuration may share a machine, and only one of them can have its port.
    process.run(config, settings, assignment, http or settings.http, exact=bool(http) or assignment.whole)
