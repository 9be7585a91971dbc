"""A picture of a replay: the readings, each state with its 95% interval, and when a sensor was distrusted."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.formats.tables.timeline import EARLIEST_EPOCH
from fusiond.replay.canvas import colour, figure
from fusiond.replay.history import MAX_POINTS, History

MAX_GROUPS = 6
_LATEST_EPOCH = 20 * EARLIEST_EPOCH
_GAP = 20  # usual steps, past which the line is broken


def draw(histories: Sequence[History], file: BinaryIO, kind: str) -> None:
    panels = [(history, state) for history in histories for state in range(len(history.states))]
    heights = [2.0 if state else 3.4 for _, state in panels]
    with figure(11, 1 + sum(heights)) as picture:
        grid = picture.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
        for axes, (history, state) in zip(grid, panels, strict=True):
            if not state:
                axes.set_title(history.title, loc="left")
            if drawn := panel(axes, history, state):
                axes.legend(
                    *zip(*drawn, strict=True),
                    loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=3,
                    ncols=1 + len(drawn) // 20,
                )  # fmt: skip
            axes.set_ylabel(state_label(history, state))
        picture.savefig(file, format=kind, dpi=120)


def state_label(history: History, state: int) -> str:
    unit = None if state else history.group.output.unit
    if not history.group.model.states and not history.states[1:]:
        return unit or "value"
    return f"{history.states[state]} ({unit})" if unit else history.states[state]


def is_dated(t: Array) -> bool:
    return bool(t.size and EARLIEST_EPOCH < t.min() <= t.max() < _LATEST_EPOCH)


def thinned(points: Array) -> Array:
    return points[:: 1 + len(points) // MAX_POINTS]


def panel(axes: Any, history: History, state: int) -> list[tuple[Any, str]]:
    """Returns what it has drawn, with the labels."""
    times, x, widths = history.estimates()
    if not times.size:
        return []
    dated = is_dated(times)

    def at(t: Any) -> Any:
        return np.asarray(t) / 86400 if dated else t  # matplotlib counts days from 1970

    _time_axis(axes, dated, history.zone)
    drawn: list[tuple[Any, str]] = []
    readings = [np.zeros(0)]
    for gauge in history.gauges.values():
        if gauge.state != state:
            continue
        (t, y), own = thinned(gauge.points.rows).T, colour(history.group, gauge.sensor)
        y = y % turn if (turn := history.group.model.turn) else y
        size = 4 if len(t) < 1000 else 2
        drawn.append((axes.plot(at(t), y, ".", color=own, markersize=size, alpha=0.5, mew=0)[0], gauge.label))
        readings.append(y)
        if faults := history.distrusted(gauge.sensor):
            spans = [(at(fault.start), at(fault.end - fault.start)) for fault in faults]
            shade = axes.broken_barh(
                spans, (0, 1), transform=axes.get_xaxis_transform(), color=own, alpha=0.12, lw=0
            )
            drawn.append((shade, f"{gauge.sensor} stuck or faulty"))
    t, value, width = _broken(
        thinned(np.c_[times, x[:, state], widths[:, state]]), history.group.model.turn
    ).T
    drawn.append((axes.plot(at(t), value, color="black", linewidth=1)[0], "estimate"))
    band = axes.fill_between(at(t), value - width, value + width, color="black", alpha=0.2, lw=0)
    axes.margins(x=0)
    _frame(axes, value, width, np.concatenate(readings))
    return [*drawn, (band, "95% interval")]


def _broken(points: Array, turn: float | None) -> Array:
    """With a row of NaN wherever a line would cross a long gap, or the seam of a circle."""
    if len(points) < 3:
        return points
    steps = np.diff(points, axis=0)
    apart = (steps[:, 0] > _GAP * np.median(steps[:, 0])) | (np.abs(steps[:, 1]) > (turn or np.inf) / 2)
    return np.insert(points, np.flatnonzero(apart) + 1, np.nan, axis=0)


def _time_axis(axes: Any, dated: bool, zone: str) -> None:
    from matplotlib.dates import ConciseDateFormatter

    axes.set_xlabel(f"time ({zone})" if dated and zone else "time")
    if dated:
        axes.xaxis_date()
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]


def _frame(axes: Any, value: Array, width: Array, readings: Array) -> None:
    """A failed sensor's 3,300 must not flatten the rest."""
    if not np.isfinite(value).any():
        return
    low, high, band = np.nanmin(value), np.nanmax(value), np.nanmedian(width)
    margin = max(0.5 * (high - low), 6 * band)
    near = readings[(readings > low - margin) & (readings < high + margin)]
    low, high = near.min(initial=low - band), near.max(initial=high + band)
    if high > low:
        axes.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))
