"""A picture of a replay: the readings, the estimate and its band, and when a sensor was distrusted."""

import warnings
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.plant import resolve
from fusiond.engine.records import Estimate

FORMATS = ("png", "svg", "pdf")
MAX_GROUPS = 6
_MAX_POINTS = 8000
_YEAR = 365.25 * 86400


class _Point(NamedTuple):
    t: float
    value: float
    std: float
    readings: list[float | None]
    distrusted: list[bool]


class Trace:
    """One group's history, thinned evenly so that its size is bounded."""

    def __init__(self, group: Group) -> None:
        self.unit = group.output.unit
        # Another sensor's readings are not in the first state's units.
        self.sensors = [
            name
            for name, sensor in resolve(group).sensors.items()
            if sensor.observation and sensor.observation[0][0] == 1 and not any(sensor.observation[0][1:])
        ]
        self.points: list[_Point] = []
        self._seen, self._stride = -1, 1

    def due(self) -> bool:
        """Whether the next estimate is one to keep. Ask once for each."""
        self._seen += 1
        return self._seen % self._stride == 0

    def add(self, t: float, estimate: Estimate | None, readings: Mapping[str, float | None]) -> None:
        distrusted = [
            bool(estimate and estimate.sensors[name] in ("stuck", "faulty")) for name in self.sensors
        ]
        value, std = (np.nan, np.nan) if estimate is None else (estimate.value, estimate.std)
        self.points.append(_Point(t, value, std, [readings.get(name) for name in self.sensors], distrusted))
        if len(self.points) > _MAX_POINTS:
            self.points, self._stride = self.points[::2], 2 * self._stride


def draw(traces: Mapping[str, Trace], file: BinaryIO, kind: str) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(11, 1 + 3.4 * len(traces)), layout="constrained")
        for axes, (title, trace) in zip(
            figure.subplots(len(traces), squeeze=False)[:, 0], traces.items(), strict=True
        ):
            axes.set_title(title, loc="left")
            axes.spines[["top", "right"]].set_visible(False)
            if trace.points:
                _panel(axes, trace)
        figure.savefig(file, format=kind, dpi=120)


def _time_axis(axes: Any, t: Any) -> Any:
    from matplotlib.dates import ConciseDateFormatter

    if not 10 * _YEAR < t.min() <= t.max() < 200 * _YEAR:
        axes.set_xlabel("time")
        return t
    axes.xaxis_date()
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    axes.set_xlabel("time (UTC)")
    return (t * 1e3).astype("datetime64[ms]")


def _panel(axes: Any, trace: Trace) -> None:
    t, value, std, readings, distrusted = (
        np.array(part, dtype=float) for part in zip(*trace.points, strict=True)
    )
    readings[~(np.abs(readings) < 1e150)] = np.nan
    t = _time_axis(axes, t)
    handles, labels = [], []
    for index, name in enumerate(trace.sensors):
        colour, size = f"C{index % 10}", 4 if len(t) < 1000 else 2
        handles += axes.plot(t, readings[:, index], ".", color=colour, markersize=size, alpha=0.5, mew=0)
        labels.append(name)
        if distrusted[:, index].any():
            where, across = distrusted[:, index] > 0, axes.get_xaxis_transform()
            handles.append(
                axes.fill_between(t, 0, 1, where=where, transform=across, color=colour, alpha=0.12, lw=0)
            )
            labels.append(f"{name} stuck or faulty")
    handles += axes.plot(t, value, color="black", linewidth=1)
    handles.append(
        axes.fill_between(t, value - 1.96 * std, value + 1.96 * std, color="black", alpha=0.2, lw=0)
    )
    axes.legend(
        handles, [*labels, "estimate", "95% band"],
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=3, ncols=1 + len(handles) // 20,
    )  # fmt: skip
    axes.set_ylabel(trace.unit or "value")
    axes.margins(x=0)
    if np.isfinite(value).any():
        # A failed sensor's 3,300 must not flatten the rest.
        low, high = np.nanmin(value), np.nanmax(value)
        margin = max(0.5 * (high - low), 12 * np.nanmedian(std))
        near = readings[(readings > low - margin) & (readings < high + margin)]
        band = 2 * np.nanmedian(std)
        low, high = near.min(initial=low - band), near.max(initial=high + band)
        if high > low:
            axes.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))
