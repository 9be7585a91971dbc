"""fusiond demo"""

import sys
from typing import Annotated

import typer

from fusiond import examples
from fusiond.errors import InputError

UNATTENDED_SECONDS = 20.0


def command(
    example: Annotated[
        str, typer.Argument(metavar="[EXAMPLE]", help=f"One of: {', '.join(examples.names())}.")
    ] = examples.DEFAULT,
    seconds: Annotated[
        float | None,
        typer.Option(
            metavar="N", help="Stop after N seconds. Default: at Ctrl-C in a terminal, else after 20."
        ),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")] = False,
    seed: Annotated[int, typer.Option(metavar="S", help="Seed of the simulation.")] = 0,
    split: Annotated[
        bool, typer.Option("--split", help="Run each worker as a process of its own, apart from the centre.")
    ] = False,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Serve the page here. Default: 127.0.0.1:9464, or a free port."
        ),
    ] = None,
    mqtt_port: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=65535,
            metavar="PORT",
            help="The broker's port on 127.0.0.1. Default: 1883, or a free one.",
        ),
    ] = None,
) -> None:
    """Watch simulated sensors on bad links being fused over a real broker."""
    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--seconds {seconds:g}: give a time above 0")
    path = examples.path(example)

    from fusiond.cli import demo_view
    from fusiond.cli.demo_site import Site
    from fusiond.config.schema import address
    from fusiond.daemon.loop import run_loop

    try:
        if http is not None:
            address(http)
    except ValueError as error:
        raise InputError(f"--http {error}") from None
    watched = sys.stdout.isatty() and not json
    site = Site(path, seed, split, http, mqtt_port)
    run_loop(demo_view.watch(site, seconds or (None if watched else UNATTENDED_SECONDS), watched, json))
    demo_view.summarise(site, json)
