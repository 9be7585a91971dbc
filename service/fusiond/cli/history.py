"""`fusiond history`: what the groups would have made of Home Assistant's last days."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fusiond.errors import InputError


def command(
    config: Annotated[Path, Argument(help="A configuration whose sensors are entities.")],
    group: Annotated[str | None, Option(help="Only this group.")] = None,
    days: Annotated[float, Option(help="How far back to read.")] = 3,
    report: Annotated[
        Path | None, Option(help="The page that compares the sensors. Default: history.html, unless --learn.")
    ] = None,
    log: Annotated[Path | None, Option(help="Also save the history as a packet log, for `replay`.")] = None,
    learn: Annotated[
        bool, Option("--learn", help="Let groups that have never run start with what the history teaches.")
    ] = False,
) -> None:
    """Compare a group's entities over Home Assistant's history, and learn from it."""
    from fusiond.replay.first_look import look

    if not 0 < days <= 366:
        raise InputError("--days must be above 0, and at most 366")
    for option, path in (("--report", report), ("--log", log)):
        if str(path) == "-":
            raise InputError(f"{option} needs a file's name")
    for line in look(config, group, days, report or (None if learn else Path("history.html")), log, learn):
        print(line, flush=True)
