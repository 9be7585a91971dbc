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
) -> None:
    """Watch simulated sensors on bad links being fused over a real broker."""
    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--seconds {seconds:g}: give a time above 0")
    path = examples.path(example)

    from fusiond.cli import demo_view
    from fusiond.cli.demo_site import Site
    from fusiond.daemon.loop import run_loop

    watched = sys.stdout.isatty() and not json
    site = Site(path, seed, split)
    run_loop(demo_view.watch(site, seconds or (None if watched else UNATTENDED_SECONDS), watched, json))
    demo_view.summarise(site, json)
