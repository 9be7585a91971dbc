"""The demo in the terminal: the live view and the summary."""

import asyncio
import logging
import os
import sys
import time
from collections import deque
from collections.abc import Iterator

import orjson
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from fusiond.cli.demo_site import Site
from fusiond.daemon import logs
from fusiond.daemon.loop import on_signal
from fusiond.daemon.web import explain

_STYLES = {
    "ok": "green",
    "learning": "blue",
    "late": "yellow",
    "silent": "dim",
    "stuck": "red",
    "faulty": "red",
}
_BAR = 16


class _Recent(logging.Handler):
    """Keeps the newest lines about sensors, and any warning."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[str] = deque(maxlen=4)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or getattr(record, "sensor", None):
            self.lines.append(self.format(record))


async def watch(site: Site, seconds: float | None, in_terminal: bool, quiet: bool) -> None:
    recent = _Recent()
    handler = recent if in_terminal else logging.StreamHandler()
    handler.setLevel(logging.INFO if in_terminal else logging.WARNING)
    logs.configure("text", handler)
    interrupted = asyncio.Event()
    on_signal("SIGINT", interrupted.set)
    on_signal("SIGTERM", interrupted.set)
    async with site.running() as sensors:
        if not in_terminal and not quiet:
            print(f"Fusing for {seconds:g} s over {site.broker}. Live page: {site.page}", file=sys.stderr)
            for remark in _remarks(site):
                print(remark, file=sys.stderr)
        end = time.monotonic() + (seconds or float("inf"))
        with Live(auto_refresh=False, transient=True, console=Console(quiet=not in_terminal)) as screen:
            while (left := end - time.monotonic()) > 0 and not interrupted.is_set():
                if sensors.done():
                    sensors.result()
                if in_terminal:
                    screen.update(_screen(site, recent), refresh=True)
                await asyncio.sleep(min(left, 0.2))


def summarise(site: Site, as_json: bool) -> None:
    score = site.score
    if as_json:
        rmse = {"fused": score.fused, "local": score.local}
        summary: dict[str, object] = {"estimates": score.estimates, "rmse": rmse, "nees": score.nees}
        if site.axes:
            summary |= {"held": score.held, "blocked": site.blocked, "reasons": score.reasons}
        print(orjson.dumps(summary).decode())
        return
    if score.fused is None:
        print(f"No estimate to score yet: a tick lasts {site.group.period:g} s. Run the demo for longer.")
        return
    if site.axes:
        print(*_of_position(site), sep="\n")
        return
    table = Table("Estimate", box=None, pad_edge=False)
    table.add_column("RMSE", justify="right")
    table.add_column()
    table.add_row("fused", _number(score.fused), style="bold")
    for name, error in score.local.items():
        remark = (
            "cannot see the whole state" if error is None else f"{error / score.fused:.1f} times the fused"
        )
        table.add_row(Text(f"{name} alone"), _number(error), remark)
    console = Console(highlight=False)
    console.print(
        f"{score.estimates} estimates of {site.name}, against the simulator's truth\n", markup=False
    )
    console.print(table)
    console.print(f"\nNormalised squared error per state: {score.nees:.2f} (near 1: the error bar is honest)")


def _of_position(site: Site) -> Iterator[str]:
    score = site.score
    yield f"{score.estimates} estimates of {site.name}, against the simulator's truth\n"
    yield f"Distance from the true position, RMS: {score.fused:.2g} m"
    yield f"The 95% radius held it in {score.held:.1%} of the estimates"
    yield f"Normalised squared error per coordinate: {score.nees:.2f} (near 1: the ellipse is honest)\n"
    report = site.centre.pipeline.engine.report(site.name, time.time())
    for name, sensor in site.group.sensors.items():
        yield f"{name}: {explain.calibration(site.group, sensor, report.sensors[name], None)}"
    for name in dict.fromkeys([*site.blocked, *score.reasons]):
        verdict = f"named it: {score.reasons[name]}" if name in score.reasons else "had not named it yet"
        yield f"\n{name} was {'blocked' if name in site.blocked else 'distrusted'}, and fusiond {verdict}"


def _remarks(site: Site) -> Iterator[str]:
    if site.axes:
        yield "Now and then the path to an anchor is blocked, until you choose a fault on the page."
    if site.speed != 1:
        yield f"The example runs at {site.speed:g} times its real pace."
    if site.pids:
        workers = ", ".join(f"{sensor} {pid}" for sensor, pid in site.pids.items())
        yield f"Processes: centre {os.getpid()}; workers {workers}. Kill a worker, and the rest go on."


def _screen(site: Site, recent: _Recent) -> RenderableType:
    now, score = time.time(), site.score
    report = site.centre.pipeline.engine.report(site.name, now)
    table = Table("Sensor", box=None, pad_edge=False)
    table.add_column("Status", width=8)
    table.add_column("Reading", justify="right", width=9)
    table.add_column("Weight", width=_BAR + 5)
    table.add_column("Used", justify="right")
    for title in ("Offset", "Path") if site.axes else ("RMSE alone",):
        table.add_column(title, justify="right")
    for name, sensor in report.sensors.items():
        weight, path = sensor.weight or 0.0, site.broken.get((site.name, name)) or "clear"
        own_unit = explain.unit_of(site.group, site.group.sensors[name])
        offset = "-" if sensor.offset is None else f"{sensor.offset:+.2f} {own_unit}"
        table.add_row(
            Text(name),
            Text(sensor.status, _STYLES[sensor.status]),
            _number(sensor.reading),
            Text.assemble(f"{weight:4.0%} ", ("█" * round(_BAR * min(max(weight, 0), 1)), "cyan")),
            str(site.counts(name).get("used", 0)),
            *((offset, path) if site.axes else (_number(score.local[name]),)),
        )
    unit = site.group.output.unit or ""
    estimate = f"{_number(report.value):>9} ± {_number(report.uncertainty)} {unit}"
    if score.newest and report.uncertainty is not None:
        place = ", ".join(f"{axis} {value:6.2f}" for axis, value in zip(site.axes, score.newest, strict=True))
        estimate = f"{place}, within {report.uncertainty:.2f} m"
    return Group(
        Text(f"Sensors → workers → centre, over {site.broker}. Ctrl-C ends with a summary.", "dim"),
        *(Text(remark, "dim") for remark in _remarks(site)),
        Text.assemble(
            "Open ",
            (site.page, "bold underline"),
            f" for the {'plan' if site.axes else 'chart'}, and to break a sensor.\n",
        ),
        Text(f"{site.name}: {estimate}", "bold"),
        Text(f"{score.estimates} estimates, RMSE {_number(score.fused)}{' m' * bool(site.axes)}\n"),
        table,
        Text("\n" + "\n".join(recent.lines), "dim", no_wrap=True, overflow="ellipsis"),
    )


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:#.4g}".rstrip(".")
