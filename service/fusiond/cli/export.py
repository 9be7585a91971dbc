"""`fusiond export`: the configuration with what a daemon has learned, from its checkpoints."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_PATIENCE = 30.0  # seconds, for a broker that holds the checkpoints


def command(
    config: Annotated[Path, Argument(help="The configuration that the daemon runs.")],
    output: Annotated[Path | None, Option("--output", "-o", help="Default: standard output.")] = None,
) -> None:
    """Write a daemon's configuration with what it has learned."""
    import asyncio
    import sys

    from fusiond.config.load import load_config, located, read_document
    from fusiond.config.templates import fixed
    from fusiond.daemon.assignment import Assignment
    from fusiond.daemon.process import store_for
    from fusiond.engine.centre import Centre
    from fusiond.errors import InputError, RunError
    from fusiond.formats.files import refuse_overwriting, replacing
    from fusiond.replay.learned import learned_yaml, moved

    refuse_overwriting([config], [output])
    loaded = load_config(config)
    groups, store = fixed(loaded.groups), store_for(config, loaded, Assignment())
    with located(config):
        engine = Centre(groups)
    try:
        snapshot = asyncio.run(asyncio.wait_for(store.fetch(groups), _PATIENCE))
    except TimeoutError:
        raise RunError(f"the checkpoints cannot be read from {store.place}") from None
    if not snapshot:
        raise InputError(
            f"{config}: there is no checkpoint in {store.place}; one is written each `checkpoint_interval`"
        )
    reasons = dict.fromkeys(groups.keys() - snapshot.keys(), "it has no checkpoint") | engine.restore(
        snapshot
    )
    for name, reason in sorted(reasons.items()):
        print(f"warning: {name} is written as it was: {reason}", file=sys.stderr)
    document = moved(read_document(config, expand=False).data, config, output or Path("-"))
    with replacing(output) as file:
        file.write(learned_yaml(document, groups, engine, "export").encode())
