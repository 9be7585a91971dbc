"""What every picture shares: its formats, its style, the sensors' colours, and how a line is drawn."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fusiond.config.group import Group
from fusiond.errors import InputError
from fusiond.estimation.linalg import Array

FORMATS = ("png", "svg", "pdf")
LABEL = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}  # behind a name on a plan
_COLOURS = (
    "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd",
    "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf",
)  # fmt: skip
MAX_POINTS = 8000  # of one series in a picture
_GAP = 20  # usual steps, past which the line is broken

Drawn = list[tuple[Any, str]]  # what goes into a legend, with the labels


def format_of(path: Path | None) -> str:
    kind = (path.suffix[1:].lower() if path else "") or "png"
    if kind not in FORMATS:
        raise InputError(f"{path}: --plot writes {', '.join(FORMATS)}")
    return kind


def colour(group: Group, sensor: str) -> str:
    return _COLOURS[list(group.sensors).index(sensor) % len(_COLOURS)]


def thinned(points: Array) -> Array:
    return points[:: 1 + len(points) // MAX_POINTS]


def broken(points: Array, turn: float | None) -> Array:
    """With a row of NaN wherever a line would cross a long gap, or the seam of a circle."""
    if len(points) < 3:
        return points
    steps = np.diff(points, axis=0)
    apart = (steps[:, 0] > _GAP * np.median(steps[:, 0])) | (np.abs(steps[:, 1]) > (turn or np.inf) / 2)
    return np.insert(points, np.flatnonzero(apart) + 1, np.nan, axis=0)


@contextmanager
def figure(width: float, height: float) -> Iterator[Any]:
    """In which names stay text, whatever they hold."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    style: Any = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield Figure(figsize=(width, height), layout="constrained")
