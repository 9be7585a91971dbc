"""Rows that come faster than their stamps can show, such as five a second stamped in whole seconds."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby, islice, pairwise
from operator import attrgetter

from fusiond.formats.tables.series import Row

_ROWS = 2000  # that are looked at
_SHARED = 0.1  # of the rows: more than a logger repeats by accident
_FEWEST_STAMPS = 3  # with several readings
_RESOLUTIONS = 1.0, 60.0, 3600.0, 86400.0  # seconds


def resolution(rows: Iterator[Row]) -> float | None:
    """That of the stamps in seconds, if a sensor often has several different readings under one."""
    first = list(islice((row for row in rows if not row.is_empty), _ROWS))
    stamps = sorted({row.t for row in first})
    if any(stamp % 1 for stamp in stamps):
        return None
    different = {(row.t, _sensors(row), repr(row.values)) for row in first}
    counts = Counter(key[:2] for key in different)
    crowded = {t for (t, _), count in counts.items() if count > 1}
    if len(crowded) < _FEWEST_STAMPS or len(different) - len(counts) < _SHARED * len(first):
        return None
    step = min(later - earlier for earlier, later in pairwise(stamps))
    return step if step in _RESOLUTIONS else 1.0


def spread(rows: Iterator[Row], seconds: float, newest_first: bool) -> Iterator[Row]:
    """A sensor's rows under one stamp, evenly over the `seconds` that it stands for."""
    for t, group in groupby(rows, attrgetter("t")):
        together = list(group)[:: -1 if newest_first else 1]
        counts, seen, placed = Counter(map(_sensors, together)), Counter[tuple[bool, ...]](), []
        for row in together:
            key = _sensors(row)
            placed.append(row._replace(t=t + seconds * seen[key] / counts[key]))
            seen[key] += 1
        yield from sorted(placed, key=attrgetter("t"))


def _sensors(row: Row) -> tuple[bool, ...]:
    return tuple(value == value for value in row.values)
