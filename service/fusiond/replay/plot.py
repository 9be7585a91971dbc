"""A picture of a replay: the readings, each state with its 95% interval, and when a sensor was distrusted.

A position has its plan first, and its radius last.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.formats.tables.timeline import EARLIEST_EPOCH
from fusiond.replay import plan
from fusiond.replay.canvas import Drawn, broken, colour, figure, thinned
from fusiond.replay.history import History

MAX_GROUPS = 6
_LATEST_EPOCH = 20 * EARLIEST_EPOCH
_HEADROOM = 5.0  # times a series' 95th percentile, past which a peak leaves the frame and flattens nothing


class _Panel(NamedTuple):
    draw: Callable[[Any], Drawn]
    height: float  # inches
    label: str | None  # of its y axis, unless it sets that itself
    title: str = ""
    marker_scale: float = 3  # in the legend: readings are small dots


def draw(histories: Sequence[History], file: BinaryIO, kind: str) -> None:
    panels = [each for history in histories for each in _panels(history)]
    heights = [each.height for each in panels]
    with figure(11, 1 + sum(heights)) as picture:
        grid = picture.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
        for axes, each in zip(grid, panels, strict=True):
            axes.set_title(each.title, loc="left")
            if drawn := each.draw(axes):
                legend(axes, drawn, each.marker_scale)
            if each.label is not None:
                axes.set_ylabel(each.label)
        # A plan keeps its shape, so the layout cannot always make room for its legend.
        crop = "tight" if any(history.dimensions for history in histories) else None
        picture.savefig(file, format=kind, dpi=120, bbox_inches=crop)


def legend(axes: Any, drawn: Drawn, marker_scale: float) -> None:
    axes.legend(
        *zip(*drawn, strict=True),
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=marker_scale,
        ncols=1 + len(drawn) // 20,
    )  # fmt: skip


def _panels(history: History) -> list[_Panel]:
    def of_state(state: int, height: float, title: str = "") -> _Panel:
        return _Panel(
            partial(panel, history=history, state=state), height, state_label(history, state), title
        )

    if not history.dimensions:
        return [of_state(0, 3.4, history.title), *(of_state(i, 2.0) for i in range(1, len(history.states)))]
    return [
        _Panel(partial(plan.draw, history=history), 6.0, None, history.title, marker_scale=1),
        *([of_state(2, 1.6)] if history.dimensions == 3 else []),
        _Panel(partial(radius_panel, history=history), 1.6, "95% radius (m)"),
    ]


def state_label(history: History, state: int) -> str:
    unit = "m" if state < history.dimensions else None if state else history.group.output.unit
    if not history.group.model.states and not history.states[1:]:
        return unit or "value"
    return f"{history.states[state]} ({unit})" if unit else history.states[state]


def is_dated(t: Array) -> bool:
    return bool(t.size and EARLIEST_EPOCH < t.min() <= t.max() < _LATEST_EPOCH)


def panel(axes: Any, history: History, state: int) -> Drawn:
    times, x, widths = history.estimates()
    if not times.size:
        return []
    at, drawn = _time_axis(axes, is_dated(times), history.zone), Drawn()
    readings = [np.zeros(0)]
    for gauge in history.gauges.values():
        if gauge.state != state:
            continue
        (t, y), own = thinned(gauge.points.rows).T, colour(history.group, gauge.sensor)
        y = y % turn if (turn := history.group.model.turn) else y
        size = 4 if len(t) < 1000 else 2
        drawn.append((axes.plot(at(t), y, ".", color=own, markersize=size, alpha=0.5, mew=0)[0], gauge.label))
        readings.append(y)
        drawn += _faults(axes, history, gauge.sensor, at)
    t, value, width = broken(thinned(np.c_[times, x[:, state], widths[:, state]]), history.group.model.turn).T
    drawn.append((axes.plot(at(t), value, color="black", linewidth=1)[0], "estimate"))
    band = axes.fill_between(at(t), value - width, value + width, color="black", alpha=0.2, lw=0)
    axes.margins(x=0)
    _frame(axes, value, width, np.concatenate(readings))
    return [*drawn, (band, "95% interval")]


def radius_panel(axes: Any, history: History) -> Drawn:
    times, _, _, radii = history.track()
    if not np.isfinite(radii).any():
        return []
    at = _time_axis(axes, is_dated(times), history.zone)
    t, radius = broken(thinned(np.c_[times, radii]), None).T
    axes.plot(at(t), radius, color="black", linewidth=1)
    axes.margins(x=0)
    axes.set_ylim(0, min(1.05 * np.nanmax(radii), _HEADROOM * np.nanquantile(radii, 0.95)) or 1)
    return [shade for sensor in history.group.sensors for shade in _faults(axes, history, sensor, at)]


def residual_panel(axes: Any, history: History, sensor: str, residuals: Array) -> None:
    """`residuals` has rows of a time and an error."""
    at, (t, errors) = _time_axis(axes, is_dated(residuals[:, 0]), history.zone), thinned(residuals).T
    axes.axhline(0, color="#999", linewidth=0.8)
    axes.plot(at(t), errors, ".", color=colour(history.group, sensor), markersize=3, alpha=0.5, mew=0)
    _faults(axes, history, sensor, at)
    reach = min(1.05 * np.abs(errors).max(), _HEADROOM * np.quantile(np.abs(errors), 0.95)) or 1
    axes.set(ylim=(-reach, reach), xlabel="")
    axes.margins(x=0)


def _faults(axes: Any, history: History, sensor: str, at: Callable[[Any], Any]) -> Drawn:
    if not (faults := history.distrusted(sensor)):
        return []
    spans = [(at(fault.start), at(fault.end - fault.start)) for fault in faults]
    style = {"color": colour(history.group, sensor), "alpha": 0.12, "lw": 0}
    shade = axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
    return [(shade, f"{sensor} stuck or faulty")]


def _time_axis(axes: Any, dated: bool, zone: str) -> Callable[[Any], Any]:
    """Returns what places a time on it."""
    from matplotlib.dates import ConciseDateFormatter

    axes.set_xlabel(f"time ({zone})" if dated and zone else "time")
    if dated:
        axes.xaxis_date()
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    return lambda t: np.asarray(t) / 86400 if dated else t  # matplotlib counts days from 1970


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
