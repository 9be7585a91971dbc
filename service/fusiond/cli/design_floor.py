"""The map of a floor, for `fusiond design`: in the terminal, as JSON and as a picture."""

from collections.abc import Iterator, Sequence
from string import ascii_letters
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from fusiond.config.group import Group
from fusiond.config.positions import anchors
from fusiond.engine.siting.floor import FloorMap
from fusiond.estimation.linalg import Array
from fusiond.model.tracking import layout

_SHADES = ("·", "green"), ("░", "green"), ("▒", "yellow"), ("▓", "red"), ("█", "red")  # from best to worst
_MIRRORED, _UNFIXED = ("?", "magenta"), ("×", "dim")
_BULK = 0.98  # of the floor sets the scale, so that a few cells beside a line of anchors do not
_SPAN = 1.25  # the least ratio of the scale's ends, or differences of no account would look large


class Mapped(NamedTuple):
    name: str
    group: Group  # resolved, with the sensors in use
    floor: FloorMap


def document(floor: FloorMap) -> dict[str, Any]:
    """JSON writes an infinite radius as null."""
    keys = "typical", "worst", "x", "y", "radius", "mirrored", "height", "tracked", "assumed", "without"
    return {key: getattr(floor, key) for key in keys}


def in_terminal(mapped: Mapped) -> Iterator[RenderableType]:
    name, group, floor = mapped
    yield Text(f"{name}: {_heading(mapped)}\n", "bold")
    bounds = _bounds(floor)
    yield from _rows(mapped, bounds)
    marks = [
        (shade, f"to {bound:g} m" if bound < np.inf else "more")
        for shade, bound in zip(_SHADES, [*bounds, np.inf] if bounds else [], strict=False)
    ]
    failures = [(_MIRRORED, "a mirror position fits too")] * bool(floor.mirrored.any())
    failures += [(_UNFIXED, "no position")] * bool(np.isinf(floor.radius).any())
    yield Text()
    for line in filter(None, (marks, failures)):
        yield Text("   ").join(Text.assemble(mark, f" {meaning}") for mark, meaning in line)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("anchors", overflow="fold")
    table.add_column("typical", justify="right")
    table.add_column("worst", justify="right")
    table.add_row("all", _metres(floor.typical), _metres(floor.worst), end_section=True)
    for index, anchor in enumerate(anchors(group)):
        figures = floor.without.get(anchor, ())
        table.add_row(Text(f"{'without ' * bool(figures)}{_letter(index)}: {anchor}"), *map(_metres, figures))
    yield table
    yield from map(Text, _remarks(floor))


def _heading(mapped: Mapped) -> str:
    floor, lag = mapped.floor, mapped.group.lag
    source = f"in the steady state (lag {lag})" if floor.tracked else "from one reading of each sensor"
    return f"95% radius {source}" + ("" if floor.height is None else f", at a height of {floor.height:g} m")


def _remarks(floor: FloorMap) -> Iterator[str]:
    if floor.mirrored.any():
        yield f"A mirror position fits on {floor.mirrored.mean():.1%} of the floor; the radius reaches it."
    if floor.assumed:
        yield f"Not stated, so assumed: {'; '.join(floor.assumed)}."
    yield "This holds with the offsets learned, every path clear and no reading lost."
    if not floor.tracked:
        yield "Following the target over time does better. State `process_noise` to map that."


def _letter(index: int) -> str:
    return ascii_letters.swapcase()[index : index + 1] or "+"


def _metres(radius: float) -> str:
    return f"{float(f'{radius:.2g}'):g} m" if radius < np.inf else "none"


def _plain(floor: FloorMap) -> Array:
    return floor.radius[np.isfinite(floor.radius) & ~floor.mirrored]


def _bounds(floor: FloorMap) -> list[float]:
    """The round radii at which the shade changes."""
    if not (plain := _plain(floor)).size:
        return []
    best = max(plain.min(), np.finfo(float).eps)
    steps = np.geomspace(best, max(np.quantile(plain, _BULK), _SPAN * best), len(_SHADES) + 1)[1:-1]
    return sorted({float(f"{step:.2g}") for step in steps})


def _rows(mapped: Mapped, bounds: list[float]) -> Iterator[Text]:
    """A character is twice as high as wide, so it shows the worse of two cells."""
    floor = mapped.floor
    low, high = floor.corners
    radii = floor.radius.reshape(-1, 2, len(floor.x)).max(axis=1)
    mirrored = floor.mirrored.reshape(-1, 2, len(floor.x)).any(axis=1)
    cells = [
        [
            _UNFIXED if radius == np.inf else _MIRRORED if twice else _SHADES[np.searchsorted(bounds, radius)]
            for radius, twice in zip(*row, strict=True)
        ]
        for row in zip(radii, np.asarray(mirrored), strict=True)
    ]
    counts = np.array(radii.shape[::-1])
    for index, place in enumerate(layout(mapped.group).places):
        cell = (place[:2] - low) / (high - low) * counts
        if ((cell > -1) & (cell < counts + 1)).all():
            column, line = np.clip(cell, 0, counts - 1).astype(int)
            cells[line][column] = _letter(index), "bold reverse"
    left, bottom, right, top = (f"{round(value, 2) + 0:.10g}" for value in (*low, *high))
    labels = [f"y {top}", *[""] * (len(cells) - 2), bottom]
    margin = max(map(len, labels))
    for label, row in zip(labels, reversed(cells), strict=True):
        yield Text.assemble(f"{label:>{margin}} ", *row, no_wrap=True)
    yield Text(f"{'x':>{margin}} {left} {right:>{max(len(floor.x) - len(left) - 1, 0)}} m")


def draw(maps: Sequence[Mapped], file: BinaryIO, kind: str) -> None:
    from fusiond.replay.canvas import figure

    heights = [1.6 + 6.5 * min(len(each.floor.y) / len(each.floor.x), 1.0) for each in maps]
    with figure(9, sum(heights)) as picture:
        grid = picture.subplots(len(maps), squeeze=False, height_ratios=heights)[:, 0]
        for axes, mapped in zip(grid, maps, strict=True):
            _panel(axes, mapped)
        picture.savefig(file, format=kind, dpi=120)


def _panel(axes: Any, mapped: Mapped) -> None:
    from matplotlib.colors import ListedColormap

    from fusiond.replay.canvas import LABEL

    name, group, floor = mapped
    (left, bottom), (right, top) = floor.corners
    placed = {"extent": (left, right, bottom, top), "origin": "lower", "interpolation": "nearest"}
    notes = [f"typical {_metres(floor.typical)}, worst {_metres(floor.worst)}"]
    if (plain := _plain(floor)).size:
        most = max(np.quantile(plain, _BULK), _SPAN * plain.min())
        shades = axes.imshow(floor.radius, cmap="YlOrRd", vmin=plain.min(), vmax=most, **placed)
        axes.figure.colorbar(shades, ax=axes, label="95% radius (m)", extend="max", shrink=0.8)
    for cells, colour, meaning in (
        (floor.mirrored, "#8e6bbf", "purple: a mirror position fits too"),
        (np.isinf(floor.radius), "#bbbbbb", "grey: no position"),
    ):
        if cells.any():
            axes.imshow(np.ma.masked_equal(cells, False), cmap=ListedColormap([colour]), **placed)
            notes.append(meaning)
    for anchor, place in zip(anchors(group), layout(group).places, strict=True):
        axes.plot(*place[:2], "^", color="black", markeredgecolor="white", markersize=9)
        axes.annotate(anchor, place[:2], xytext=(0, 7), textcoords="offset points", ha="center", bbox=LABEL)
    axes.use_sticky_edges = False
    axes.margins(0.07)
    axes.autoscale()
    assumed = f"\nassumed: {'; '.join(floor.assumed)}" if floor.assumed else ""
    axes.set_title(
        f"{name}: {_heading(mapped)}\n{'; '.join(notes)}{assumed}", loc="left", fontsize=9, wrap=True
    )
    axes.set(xlabel="x (m)", ylabel="y (m)")
