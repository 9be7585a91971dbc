"""`fusiond design`: steady-state accuracy, gains and weights, or the map of a floor."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fusiond.errors import ConfigError, InputError

if TYPE_CHECKING:
    from collections.abc import Mapping

    from rich.table import Table

    from fusiond.config.group import Group
    from fusiond.engine.design import Design
    from fusiond.engine.siting.floor import Corners

_KINDS = {
    "measurement": "measurement fusion",
    "matrix": "matrix weights",
    "diagonal": "diagonal weights",
    "scalar": "scalar weights",
}
_STATES_SHOWN = 4  # more columns do not fit a terminal
_MAPS_DRAWN = 6  # more do not fit a picture
_FAR = 1e8  # m: as far as an anchor may stand
_ROUTING: Any = {"output": True, "sensors": {"__all__": {"topic", "match", "value", "time", "availability"}}}


def command(
    config: Annotated[Path, typer.Argument(help="The configuration: anchors, or every noise stated.")],
    lag: Annotated[
        int | None,
        typer.Option(help="In place of each group's lag: 0 filters, above 0 smooths, below 0 predicts."),
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with the covariances, gains and weights.")
    ] = False,
    only: Annotated[str | None, typer.Option("--group", help="Design only this group.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="With anchors: draw the map, as .png, .svg or .pdf.")
    ] = None,
    floor: Annotated[
        str | None,
        typer.Option(metavar="X0,Y0,X1,Y1", help="With anchors: the rectangle to map. Default: about them."),
    ] = None,
    height: Annotated[
        float | None, typer.Option(help="With anchors in space: the height of the map.")
    ] = None,
) -> None:
    """Show the steady-state accuracy of each sensor and kind of fusion, or map that of anchors."""
    import orjson
    from rich.console import Console

    from fusiond.cli import design_floor
    from fusiond.config.load import load_config, located
    from fusiond.config.templates import sampled
    from fusiond.formats.files import refuse_overwriting, replacing
    from fusiond.replay.canvas import format_of

    kind, corners, groups = format_of(plot), _corners(floor), sampled(load_config(config)).groups
    refuse_overwriting([config], [plot])
    if only is not None:
        if only not in groups:
            raise InputError(f"{config}: has no group `{only}`; it has {', '.join(groups)}")
        groups = {only: groups[only]}
    else:
        groups = {name: group for name, group in groups.items() if group.formula is None}
    _check_options(config, list(groups.values()), plot, floor, height)
    with located(config):
        designs = _designs(config, groups, lag, corners, height)
    first: dict[int, str] = {}  # of the groups that share a design
    maps = {
        name: design_floor.Mapped(name, group, result.floor)
        for name, (group, result) in designs.items()
        if result.floor is not None and first.setdefault(id(result), name) == name
    }
    if plot is not None:
        if len(maps) > _MAPS_DRAWN:
            typer.echo(f"warning: --plot shows the first {_MAPS_DRAWN} maps; --group chooses one", err=True)
        with replacing(plot) as file:
            design_floor.draw(list(maps.values())[:_MAPS_DRAWN], file, kind)
    if json:
        document = {name: _document(*pair) for name, pair in designs.items()}
        typer.echo(orjson.dumps(document, default=lambda array: array.tolist()))
        return
    console = Console(markup=False, highlight=False, emoji=False)
    for name, (group, result) in designs.items():
        if name in maps:
            for part in design_floor.in_terminal(maps[name]):
                console.print(part)
        elif result.floor is not None:
            console.print(f"{name}: the same as {first[id(result)]}", style="bold")
        else:
            console.print(f"{name}: {_heading(group, result)}", style="bold")
            console.print(_table(group, result))
            if result.on_time is not None and _has_links(group) and group.estimator != "offline_gain":
                console.print(f"With every sensor in every tick, trace P would be {result.on_time:.5g}.")
            for line in _reasons(group, result):
                console.print(line)


def _corners(floor: str | None) -> Corners | None:
    import numpy as np

    if floor is None:
        return None
    try:
        corners = np.sort(np.array(floor.split(","), float).reshape(2, 2), axis=0)
        if (np.abs(corners) < _FAR).all() and (corners[0] < corners[1]).all():
            return corners[0], corners[1]
    except ValueError:
        pass
    raise InputError(f"--floor {floor}: give two opposite corners in metres, as in --floor 0,0,30,20")


def _check_options(
    config: Path, groups: list[Group], plot: Path | None, floor: str | None, height: float | None
) -> None:
    from fusiond.config.positions import has_anchors

    for option, value in (("--plot", plot), ("--floor", floor), ("--height", height)):
        if value is not None and not any(has_anchors(group) for group in groups):
            raise InputError(f"{config}: {option} is for the map of a group with anchors, and there is none")
    if height is not None and not abs(height) < _FAR:
        raise InputError(f"--height {height:g}: give a height in metres")


def _designs(
    config: Path, groups: Mapping[str, Group], lag: int | None, corners: Corners | None, height: float | None
) -> dict[str, tuple[Group, Design]]:
    """Tags among the same anchors share one."""
    from fusiond.engine.design import cautions, design, in_use
    from fusiond.model.resolve import resolve

    designs: dict[str, tuple[Group, Design]] = {}
    mapped: dict[str, Design] = {}
    for name, group in groups.items():
        try:
            for caution in cautions(group):
                typer.echo(f"warning: {config}: {name}: {caution}", err=True)
            chosen = in_use(group if lag is None else _with_lag(group, lag))
            key = chosen.model_dump_json(exclude=_ROUTING, warnings=False)
            result = mapped.get(key) or design(chosen, None, corners, height)
            designs[name] = resolve(chosen), result
        except ConfigError as error:
            mistake = error.under("groups", name)
            if lag is not None and (error.key == ("lag",) or "`lag`" in error.reason):
                raise InputError(f"{config}: with --lag {lag}, {mistake}") from None
            raise mistake from None
        if result.floor is not None:
            mapped[key] = result
            if lag and not result.floor.tracked:
                raise InputError(
                    f"{config}: {name}: --lag needs a stated `process_noise`, to say how it moves"
                )
            if height is not None and result.floor.height is None:
                raise InputError(
                    f"{config}: {name}: --height is for three dimensions; here, set `model.height`"
                )
    return designs


def _with_lag(group: Group, lag: int) -> Group:
    from pydantic import ValidationError

    try:
        return type(group).model_validate({**group.model_dump(exclude_unset=True), "lag": lag})
    except ValidationError as error:
        raise InputError(f"--lag {lag} is out of range: {error.errors()[0]['msg'].lower()}") from None


def _document(group: Group, result: Design) -> dict[str, Any]:
    from fusiond.cli.design_floor import document
    from fusiond.config.states import state_names

    return {
        "trace": result.trace,
        "on_time": result.on_time,
        "states": state_names(group),
        "lag": group.lag,
        "fusion": group.fusion,
        "covariance": result.covariance,
        "gains": result.gains,
        "weights": result.weights,
        "without": result.without,
        "reasons": result.reasons,
        **({"simulated": True} if result.simulated else {}),
        **({} if result.floor is None else {"floor": document(result.floor)}),
    }


def _has_links(group: Group) -> bool:
    links = [sensor.link for sensor in group.sensors.values() if sensor.link]
    return any(link.every > 1 or (link.age or link.delay or [1])[0] < 1 for link in links)


def _heading(group: Group, result: Design) -> str:
    from fusiond.engine.trial_runs import RUNS, TICKS

    role = "filter" if group.lag == 0 else "smoother" if group.lag > 0 else "predictor"
    links = "over the stated links" if _has_links(group) else "every sensor in every tick"
    if result.simulated:
        return f"error of the {role} (lag {group.lag}) in ticks {TICKS // 2} to {TICKS} of {RUNS} simulated runs, {links}"
    return f"steady-state error of the {role} (lag {group.lag}), {links}"


def _reasons(group: Group, result: Design) -> list[str]:
    """Each reason once, with the rows that it explains."""
    labels = {f"local.{sensor}": f"{sensor} alone" for sensor in group.sensors} | _KINDS
    if len(group.sensors) > 1:
        labels |= {f"without.{sensor}": f"without {sensor}" for sensor in group.sensors}
    rows: dict[str, list[str]] = {}
    for key, label in labels.items():
        if key in result.reasons:
            rows.setdefault(result.reasons[key], []).append(label)
    return [
        f"No steady state{'' if len(named) == len(labels) else ' for ' + ', '.join(named)}: {reason}."
        for reason, named in rows.items()
    ]


def _table(group: Group, result: Design) -> Table:
    from rich import box
    from rich.table import Table

    from fusiond.config.states import state_names

    states = state_names(group)[:_STATES_SHOWN]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("estimate", overflow="fold")
    for title in ("trace P", "× in use", *(f"std {state}" for state in states)):
        table.add_column(title, justify="right", no_wrap=True)
    in_use = result.trace[group.fusion or "matrix"]

    def add(label: str, trace: float | None, covariance: Any = None) -> None:
        if trace is None:
            table.add_row(label, "none")
            return
        ratio = f"{trace / in_use:.2f}" if in_use else ""
        deviations = [] if covariance is None else abs(covariance.diagonal()[: len(states)]) ** 0.5
        table.add_row(label, f"{trace:.5g}", ratio, *(f"{deviation:.3g}" for deviation in deviations))

    for sensor, trace in result.trace["local"].items():
        add(f"{sensor} alone", trace, result.covariance["local"][sensor])
    table.add_section()
    for kind, label in _KINDS.items():
        add(
            label + (" (in use)" if kind == group.fusion else ""), result.trace[kind], result.covariance[kind]
        )
    if len(group.sensors) > 1:
        table.add_section()
        for sensor, trace in result.without.items():
            add(f"without {sensor}", trace)
    return table
