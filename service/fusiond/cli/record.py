"""`fusiond record`: live traffic to a packet log."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fusiond.errors import InputError


def command(
    config: Annotated[Path, Argument(help="The configuration whose topics are recorded.")],
    output: Annotated[Path, Option("--output", "-o", help="The packet log; - is standard output.")],
    seconds: Annotated[float | None, Option(min=0, help="Stop after so long. Default: at Ctrl-C.")] = None,
    append: Annotated[bool, Option("--append", help="Add to an existing log.")] = False,
) -> None:
    """Save the sensors' live traffic as a packet log."""
    from fusiond.config.load import load_config, located
    from fusiond.config.templates import fixed
    from fusiond.daemon.births import asking_for_births
    from fusiond.engine.centre import Centre
    from fusiond.fleet.hub import Hub
    from fusiond.formats.files import appending, refuse_overwriting
    from fusiond.hass import needs
    from fusiond.onboarding.listen import say
    from fusiond.onboarding.recording import record

    settings = load_config(config)
    refuse_overwriting([config], [output])
    if output.is_file() and output.stat().st_size and not append:
        raise InputError(f"{output}: already holds a recording; give --append, or another name")
    with located(config):
        router = Hub(settings, Centre(fixed(settings.groups))).router
        needs.check(settings)
        opened = nullcontext(sys.stdout.buffer) if str(output) == "-" else appending(output)
        with opened as file, asking_for_births(settings):
            count = record(settings, router.subscriptions, router.entities, file, seconds)
    say(f"recorded {count:,} packets")
