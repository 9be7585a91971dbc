"""One self-contained page that compares the sensors of a replay.

Its pictures hold no text of the user's: names stand in the page, where any script can be shown and searched.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from math import floor, log10
from typing import Any, NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.units import SAME, conversions
from fusiond.daemon.web import explain
from fusiond.errors import Key
from fusiond.estimation.linalg import Array
from fusiond.formats.tables.recording import iso
from fusiond.records import GroupReport
from fusiond.replay import plan, plot
from fusiond.replay.canvas import colour, figure, thinned
from fusiond.replay.comparison import Comparison, compare
from fusiond.replay.history import History
from fusiond.replay.residuals import residuals

MAX_GROUPS = 20
_MAX_SCATTERS = 48
_MAX_FAULTS = 100  # listed, the longest; the timeline shows up to ten times as many
_WEAK = 0.5  # an R² below which the quantity moved too little to tell a gain from an offset


class Ending(NamedTuple):
    """What the engine knew of a group at the end."""

    report: GroupReport
    learned: Mapping[Key, Any]
    stated: Group


def page(
    title: str,
    histories: Sequence[History],
    endings: Sequence[Ending],
    configuration: str,
    notes: Sequence[str],
    smoothed: bool,
) -> str:
    sections = [_section(*pair) for pair in zip(histories, endings, strict=True)]
    return render(
        "report.html",
        title=title,
        sections=sections,
        configuration=configuration,
        notes=notes,
        smoothed=smoothed,
    )


def render(template: str, **values: Any) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("fusiond", "replay"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": _figure, "share": _share}
    return environment.get_template(template).render(**values)


def _figure(value: float | None, digits: int = 3) -> str:
    """To so many significant digits, with no exponent unless it is tiny or huge."""
    if value is None or not np.isfinite(value):
        return "–"
    if not 1e-4 < abs(value) < 1e7:
        return f"{value:.{digits}g}".replace("-", "−")
    return f"{value:,.{max(0, digits - 1 - floor(log10(abs(value))))}f}".replace("-", "−")


def _share(value: float | None) -> str:
    return "–" if value is None else f"{value:.1%}"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return (
                f"{seconds / size:.3g} {unit}" if seconds < 1000 * size else f"{seconds / size:,.0f} {unit}"
            )
    return f"{seconds:.3g} s"


def _section(history: History, ending: Ending) -> dict[str, Any]:
    t, _, widths = history.estimates()
    dated, known = plot.is_dated(t), widths[np.isfinite(widths[:, 0]), 0]
    first, last = (float(t[0]), float(t[-1])) if t.size else (0.0, 0.0)

    def when(seconds: float) -> str:
        return iso(round(seconds), zoned=False).replace("T", " ") if dated else f"{seconds:g}"

    longest = sorted(history.faults, key=lambda fault: fault.start - fault.end)
    return {
        "history": history,
        "unit": "m" if history.dimensions else history.group.output.unit or "",
        "span": f"{when(first)} to {when(last)} {history.zone * dated}".strip(),
        "ends": (when(first), when(last)),
        "duration": _duration(last - first),
        "period": _duration(history.group.period),
        "typical": float(np.median(known)) if known.size else None,
        "colours": {sensor: colour(history.group, sensor) for sensor in history.group.sensors},
        **(_of_position(history, ending) if history.dimensions else _of_states(history, ending.report)),
        "bars": [
            (fault, 100 * (fault.start - first) / length, 100 * (fault.end - fault.start) / length)
            for length in [last - first or 1.0]
            for fault in longest[: 10 * _MAX_FAULTS]
        ],
        "faults": [
            (fault, when(fault.start), _duration(fault.end - fault.start))
            for fault in sorted(longest[:_MAX_FAULTS], key=lambda fault: fault.start)
        ],
    }


def _of_states(history: History, report: GroupReport) -> dict[str, Any]:
    comparisons = compare(history, report)
    return {
        "series": [(plot.state_label(history, i), _series(history, i)) for i in range(len(history.states))],
        "comparisons": comparisons,
        "reference": next((c.against for c in comparisons if c.against), None),
        "is_weak": any(c.gain is not None and c.r2 is not None and c.r2 < _WEAK for c in comparisons),
        "scatters": [(c, _scatter(history, c)) for c in comparisons[:_MAX_SCATTERS] if c.rmse is not None],
    }


def _of_position(history: History, ending: Ending) -> dict[str, Any]:
    """An anchor reads no state, so there is nothing to draw a line through."""
    report, learned, group = ending
    with figure(10, 6) as picture:
        axes = picture.subplots()
        if drawn := plan.draw(axes, history, named=False):
            plot.legend(axes, drawn, 1)
        series = [("From above", embedded(picture, "tight"))]
    if history.dimensions == 3:
        series.append((plot.state_label(history, 2), _series(history, 2)))
    with figure(10, 1.8) as picture:
        plot.radius_panel(picture.subplots(), history)
        series.append(("95% radius (m)", embedded(picture)))
    lines, errors = conversions(group), residuals(history, report, learned)
    return {
        "series": series,
        "learned": [
            (name, explain.calibration(group, sensor, own, None, lines.get(name, SAME)), own.counts)
            for name, sensor in group.sensors.items()
            for own in [report.sensors[name]]
        ],
        "residuals": [
            (name, unit, _residuals(history, name, errors[name]))
            for name in list(errors)[:_MAX_SCATTERS]
            for sensor in [group.sensors[name]]
            for unit in ["dB" if sensor.signal_at else "°" if sensor.bearing_from else "m"]
        ],
    }


def _residuals(history: History, sensor: str, errors: Array) -> str:
    with figure(5, 1.5) as picture:
        plot.residual_panel(picture.subplots(), history, sensor, errors)
        return embedded(picture)


def embedded(picture: Any, crop: str | None = None) -> str:
    picture.savefig(data := io.BytesIO(), format="png", dpi=170, bbox_inches=crop)
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()


def _series(history: History, state: int) -> str:
    with figure(10, 2.0 if state else 3.2) as picture:
        plot.panel(picture.subplots(), history, state)
        return embedded(picture)


def _scatter(history: History, comparison: Comparison) -> str:
    pairs, counted = comparison.pairs, comparison.counted
    low, high = pairs[counted].min(), pairs[counted].max()
    ends = np.array([low, high]) + np.array([-1, 1]) * (0.05 * (high - low) or 0.05 * abs(low) or 1)
    with figure(2.4, 2.3) as picture:
        axes = picture.subplots()
        axes.plot(ends, ends, color="#999", linewidth=0.8, linestyle="--")
        for points, shade in (
            (pairs[~counted], "#bbb"),
            (pairs[counted], colour(history.group, comparison.gauge.sensor)),
        ):
            axes.plot(*thinned(points).T, ".", color=shade, markersize=3, alpha=0.4, mew=0)
        gain, offset = comparison.adopted or (comparison.gain or 1.0, comparison.offset)
        axes.plot(ends, gain * ends + offset, color="black", linewidth=0.8)
        axes.set(
            xlim=ends, ylim=ends, xlabel="reference" if comparison.against else "estimate", ylabel="reading"
        )
        axes.locator_params(nbins=4)
        return embedded(picture)
