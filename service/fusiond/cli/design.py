"""`fusiond design`: steady-state accuracy, gains and weights."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fusiond.errors import ConfigError, InputError

if TYPE_CHECKING:
    from rich.table import Table

    from fusiond.config.group import Group
    from fusiond.engine.design import Design

_KINDS = {
    "measurement": "measurement fusion",
    "matrix": "matrix weights",
    "diagonal": "diagonal weights",
    "scalar": "scalar weights",
}
_STATES_SHOWN = 4  # more columns do not fit a terminal


def command(
    config: Annotated[Path, typer.Argument(help="The configuration, with every noise stated.")],
    lag: Annotated[
        int | None,
        typer.Option(help="In place of each group's lag: 0 filters, above 0 smooths, below 0 predicts."),
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with the covariances, gains and weights.")
    ] = False,
) -> None:
    """Show the steady-state accuracy of each sensor, each kind of fusion, and the loss of each sensor."""
    import orjson
    from rich.console import Console

    from fusiond.config.load import load_config, located
    from fusiond.config.plant import resolve
    from fusiond.engine.design import cautions, design, in_use

    designs: dict[str, tuple[Group, Design]] = {}
    for name, group in load_config(config).groups.items():
        with located(config):
            try:
                for caution in cautions(group):
                    typer.echo(f"warning: {config}: {name}: {caution}", err=True)
                chosen = in_use(group if lag is None else _with_lag(group, lag))
                designs[name] = resolve(chosen), design(chosen)
            except ConfigError as error:
                mistake = error.under("groups", name)
                if lag is not None and (error.key == ("lag",) or "`lag`" in error.reason):
                    raise InputError(f"{config}: with --lag {lag}, {mistake}") from None
                raise mistake from None
    if json:
        document = {name: _document(*pair) for name, pair in designs.items()}
        typer.echo(orjson.dumps(document, default=lambda array: array.tolist()))
        return
    console = Console(markup=False, highlight=False, emoji=False)
    for name, (group, result) in designs.items():
        console.print(f"{name}: {_heading(group)}", style="bold")
        console.print(_table(group, result))
        if result.on_time is not None and _has_links(group) and group.estimator != "offline_gain":
            console.print(f"With every sensor in every tick, trace P would be {result.on_time:.5g}.")
        for line in _reasons(group, result):
            console.print(line)


def _with_lag(group: Group, lag: int) -> Group:
    from pydantic import ValidationError

    try:
        return type(group).model_validate({**group.model_dump(exclude_unset=True), "lag": lag})
    except ValidationError as error:
        raise InputError(f"--lag {lag} is out of range: {error.errors()[0]['msg'].lower()}") from None


def _document(group: Group, result: Design) -> dict[str, Any]:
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
    }


def _has_links(group: Group) -> bool:
    links = [sensor.link for sensor in group.sensors.values() if sensor.link]
    return any(link.every > 1 or (link.age or link.delay or [1])[0] < 1 for link in links)


def _heading(group: Group) -> str:
    role = "filter" if group.lag == 0 else "smoother" if group.lag > 0 else "predictor"
    links = "over the stated links" if _has_links(group) else "every sensor in every tick"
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
