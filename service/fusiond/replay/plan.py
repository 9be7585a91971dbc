"""A position's replay from above: its anchors, its track, and its error at some moments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fusiond.config.positions import anchors
from fusiond.estimation.linalg import Array
from fusiond.model.tracking import layout
from fusiond.position import earth
from fusiond.position.radius import radius
from fusiond.replay.canvas import LABEL, Drawn, broken, colour, thinned
from fusiond.replay.history import History

_ELLIPSE = 2.448  # deviations that hold 95% of an error in two dimensions
_MOMENTS = 24  # at which the error is drawn: more would hide the track
_WIDER = 1.25  # a radius that exceeds the ellipse's own by this factor is drawn too
_STRAY = 0.005  # of the track may leave the frame on each side, as a wild first fix does
_PAD = 0.08  # of the frame's size
_SHAPE = 1.4  # the frame's width over its height
_BLUE, _RED = "#1f4fd8", "#c02626"


def draw(axes: Any, history: History, named: bool = True) -> Drawn:
    """Without `named`, it holds no text of the user's."""
    t, places, covariances, radii = history.track()
    known, drawn = np.isfinite(radii), Drawn()
    is_location = history.group.model.preset == "location"
    origin = places[known][0] if is_location and known.any() else None

    def flat(points: Array) -> Array:
        return (
            points[:, :2]
            if origin is None
            else earth.to_plane(earth.frame_at(origin), earth.pointing(points))
        )

    places = flat(places)
    if origin is not None:
        fixes = _fixes(axes, history, flat)
        drawn += fixes if named else []
        axes.set(xlabel=f"m east of {origin[0]:.6f}°, {origin[1]:.6f}°", ylabel="m north")
    else:
        labels = history.states if named else "xy"
        axes.set(xlabel=f"{labels[0]} (m)", ylabel=f"{labels[1]} (m)")
    if known.any():
        line = broken(thinned(np.c_[t, places]), None)[:, 1:]
        drawn.append((axes.plot(*line.T, color=_BLUE, linewidth=1)[0], "track"))
        if history.truth is not None and t.size:
            truth = history.truth[(history.truth[:, 0] >= t.min()) & (history.truth[:, 0] <= t.max())]
            line = flat(thinned(truth[:, 1:]))
            drawn.append((axes.plot(*line.T, color="black", linewidth=0.7, dashes=(4, 3))[0], "truth"))
        drawn += _errors(axes, places[known], covariances[known], radii[known])
        drawn.append((axes.plot(*places[known][-1], "o", color=_BLUE, markersize=5)[0], "last position"))
    drawn += _anchors(axes, history, named)
    _frame(axes, places[known], radii[known], layout(history.group).places[:, :2])
    return drawn


def _fixes(axes: Any, history: History, flat: Callable[[Array], Array]) -> Drawn:
    """Only a table's replay keeps both values of a reading."""
    drawn = Drawn()
    for sensor in history.group.sensors:
        latitudes, longitudes = (history.gauges[sensor, index].points.rows for index in (0, 1))
        _, first, second = np.intersect1d(latitudes[:, 0], longitudes[:, 0], return_indices=True)
        if first.size:
            fixes = flat(thinned(np.c_[latitudes[first, 1], longitudes[second, 1]]))
            style = {"color": colour(history.group, sensor), "markersize": 4, "alpha": 0.5, "mew": 0}
            drawn.append((axes.plot(*fixes.T, ".", **style)[0], sensor))
    return drawn


def _errors(axes: Any, places: Array, covariances: Array, radii: Array) -> Drawn:
    from matplotlib.patches import Circle, Ellipse

    shapes, shown = {}, list[int]()
    for index in np.linspace(len(places) - 1, 0, _MOMENTS, endpoint=False).round().astype(int).tolist():
        if (np.linalg.norm(places[shown] - places[index], axis=1) <= radius(covariances[index])).any():
            continue  # a heap of ellipses would hide the track
        shown.append(index)
        variances, directions = np.linalg.eigh(covariances[index])
        width, height = 2 * _ELLIPSE * np.sqrt(variances.clip(0))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        ellipse = Ellipse(places[index], width, height, angle=angle, fc=(_BLUE, 0.15), ec=_BLUE, lw=0.6)
        shapes["95% ellipse"] = axes.add_patch(ellipse)
        if radii[index] > _WIDER * radius(covariances[index]):
            circle = Circle(places[index], radii[index], fill=False, ec=(_BLUE, 0.6), lw=0.6, ls="--")
            shapes["95% radius, where wider"] = axes.add_patch(circle)
    return [(shape, label) for label, shape in shapes.items()]


def _anchors(axes: Any, history: History, named: bool) -> Drawn:
    rings = {}
    for name, place in zip(anchors(history.group), layout(history.group).places[:, :2], strict=True):
        axes.plot(*place, "^", color=colour(history.group, name), markersize=9)
        if history.distrusted(name):
            (rings["distrusted for a time"],) = axes.plot(*place, "o", mfc="none", mec=_RED, ms=16, mew=1.5)
        if named:
            axes.annotate(name, place, xytext=(0, 12), textcoords="offset points", ha="center", bbox=LABEL)
    return [(ring, label) for label, ring in rings.items()]


def _frame(axes: Any, places: Array, radii: Array, fixed: Array) -> None:
    if len(places):
        low, high = np.quantile(places, [_STRAY, 1 - _STRAY], axis=0)
        fixed = np.vstack([fixed, low - np.median(radii), high + np.median(radii)])
    if len(fixed):
        low, high = fixed.min(axis=0), fixed.max(axis=0)
        middle, size = (low + high) / 2, high - low + (2 * _PAD * (high - low).max() or 1.0)
        half = max(size[0] / _SHAPE, size[1]) * np.array([_SHAPE, 1]) / 2
        axes.set(
            xlim=(middle[0] - half[0], middle[0] + half[0]), ylim=(middle[1] - half[1], middle[1] + half[1])
        )
    axes.set_aspect("equal", anchor="W")
    axes.grid(color="#e3e7ee", linewidth=0.6)
    axes.set_axisbelow(True)
