"""Whether series that are about to be fused read the same thing, judged by their values alone."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from fusiond.config import units
from fusiond.estimation.linalg import Array
from fusiond.formats.tables.series import Row, Series, Source

_ROWS = 2000  # of each table that are compared
_FEWEST = 10  # shared times, below which the noise is not known
_MAD = 1.4826  # from a median absolute deviation to a standard one
# Like sensors differ by their offsets, which may be ten times their noise. Two quantities differ by more
# than that, or else by a good share of their value.
_FAR = 25.0  # times the noise
_CLEAR, _LARGE_SHARE = 4.0, 0.2  # times the noise, and share of the value


def steadily_apart(homes: Mapping[Series, Source]) -> dict[Series, float]:
    """Those that usually lie far further from the median of all than their noise explains, each with
    its own median in the first one's unit."""
    series = list(homes)
    if len(series) < 2 or (table := _on_shared_times(homes)) is None:
        return {}
    middle = table[:, ::-1] if len(series) == 2 else np.median(table, axis=1, keepdims=True)
    differences = table - middle
    gap = np.median(np.abs(differences), axis=0)
    changes = np.abs(np.diff(table, axis=0))
    rounding = np.where(changes > 0, changes, np.inf).min(axis=0)
    scatter = _MAD * np.median(np.abs(np.diff(differences, axis=0)), axis=0) / np.sqrt(2)
    noise = np.maximum(scatter, np.where(np.isfinite(rounding), rounding / 2, 0.0).max())
    is_large = gap > _LARGE_SHARE * np.median(np.maximum(np.abs(table), np.abs(middle)), axis=0)
    apart = (noise > 0) & (gap > np.where(is_large, _CLEAR, _FAR) * noise)
    return {series[place]: float(np.median(table[:, place])) for place in np.flatnonzero(apart)}


def _on_shared_times(homes: Mapping[Series, Source]) -> Array | None:
    """(times, series) in the first one's unit, at the times of the one that reports least often."""
    unit = next((one.unit for one in homes if one.unit), "")
    points: dict[Series, Array] = {}
    for source in dict.fromkeys(homes.values()):
        own = [one for one, home in homes.items() if home is source]
        points |= zip(own, _first_points(source.rows(own), own), strict=True)
    if min(map(len, points.values())) < _FEWEST:
        return None
    start, end = max(p[0, 0] for p in points.values()), min(p[-1, 0] for p in points.values())
    times = min((p[(p[:, 0] >= start) & (p[:, 0] <= end), 0] for p in points.values()), key=len)
    columns = []
    for one in homes:
        differs = one.unit and units.canonical(one.unit) != units.canonical(unit)
        gain, shift = units.conversion(one.unit, unit) if differs else units.SAME
        columns.append(gain * np.interp(times, *points[one].T) + shift)
    return np.column_stack(columns) if len(times) >= _FEWEST else None


def _first_points(rows: Iterator[Row], series: Sequence[Series]) -> list[Array]:
    """By series, rows of a time and a value."""
    first = [[row.t, *row.values] for row in islice((row for row in rows if not row.is_empty), _ROWS)]
    table = np.array(first).reshape(-1, 1 + len(series))
    return [table[np.abs(table[:, c]) < 1e100][:, [0, c]] for c in range(1, 1 + len(series))]
