"""`fusiond simulate`: simulated sensors, to a broker or to a packet log."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from fusiond.errors import InputError

if TYPE_CHECKING:
    from fusiond.config.schema import Config
    from sensors_sim import Simulation

_LOG_TICKS = 1000


def command(
    config: Annotated[Path, typer.Argument(help="The configuration of the plants, sensors and links.")],
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 0,
    ticks: Annotated[
        int | None,
        typer.Option(min=1, help=f"Ticks of each group. Default: {_LOG_TICKS} to a log, no end to a broker."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write a packet log at full speed, and use no broker."),
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="Write the true states here, one a line.")] = None,
) -> None:
    """Simulate the sensors: to the broker in real time, or to a packet log."""
    import asyncio

    from fusiond.config.load import load_config, located
    from fusiond.config.templates import sampled
    from fusiond.daemon.loop import run_loop
    from sensors_sim import Simulation

    settings = sampled(load_config(config))
    paths = [path.resolve() for path in (config, output, truth) if path is not None]
    if len(set(paths)) < len(paths):
        raise InputError(f"{config}, --output and --truth must be different files")
    with located(config):
        # Also for a broker: a mistake is reported before any file is emptied or connection made.
        simulation = Simulation(settings.groups, seed, ticks=ticks or _LOG_TICKS)
    with ExitStack() as files:
        log, truths = (None if path is None else files.enter_context(_open(path)) for path in (output, truth))
        for file in (log, truths):  # only now that both are open
            if file is not None and Path(file.name).is_file():
                file.truncate(0)
        if log is not None:
            _write(simulation, log, truths)
            return
        with suppress(KeyboardInterrupt, asyncio.CancelledError):
            run_loop(_publish(settings, seed, ticks, simulation, truths))


def _open(path: Path) -> BinaryIO:
    try:
        return path.open("ab")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _truth_line(simulation: Simulation, group: str, t: float, x: list[float]) -> bytes:
    import orjson

    line = {"group": group, "t": t, "x": x}
    if place := simulation.place(group, x):
        line["latitude"], line["longitude"] = place
    return orjson.dumps(line) + b"\n"


def _write(simulation: Simulation, log: BinaryIO, truths: BinaryIO | None) -> None:
    from fusiond.formats.packet_log import line

    for step in simulation:
        log.writelines(line(*packet) for packet in step.packets)
        if truths is not None:
            truths.writelines(_truth_line(simulation, *row) for row in step.truth)


async def _publish(
    settings: Config, seed: int, ticks: int | None, simulation: Simulation, truths: BinaryIO | None
) -> None:
    """`simulation` only turns true states into places: the one that is published starts now."""
    import asyncio

    from fusiond.daemon.loop import on_signal
    from fusiond.daemon.mqtt.endpoint import broker_of
    from sensors_sim import node
    from sensors_sim.uplink import uplink

    def on_truth(group: str, t: float, x: list[float]) -> None:
        if truths is not None:
            truths.write(_truth_line(simulation, group, t, x))
            truths.flush()

    if (task := asyncio.current_task()) is not None:
        on_signal("SIGTERM", task.cancel)
    async with uplink(broker_of(settings), lambda text: typer.echo(text, err=True)) as client:
        await node.publish(settings.groups, client, seed, ticks, on_truth=on_truth)
