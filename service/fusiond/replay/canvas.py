"""What every picture shares: its formats, its style and the sensors' colours."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fusiond.config.group import Group
from fusiond.errors import InputError

FORMATS = ("png", "svg", "pdf")
LABEL = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}  # behind a name on a plan
_COLOURS = (
    "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd",
    "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf",
)  # fmt: skip


def format_of(path: Path | None) -> str:
    kind = (path.suffix[1:].lower() if path else "") or "png"
    if kind not in FORMATS:
        raise InputError(f"{path}: --plot writes {', '.join(FORMATS)}")
    return kind


def colour(group: Group, sensor: str) -> str:
    return _COLOURS[list(group.sensors).index(sensor) % len(_COLOURS)]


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
