"""One pass over a file, which finds what each column holds and how the times run. Its memory is bounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fusiond.formats.tables import numbers
from fusiond.formats.tables.numbers import Census
from fusiond.formats.tables.timeline import Timeline
from fusiond.formats.tables.times import DAY

MAX_LABELS = 1000
_CELLS_AT_ONCE = 50_000
_EXTREMES = 64  # of the earliest and of the latest times: so many strays can be found at each end
_MAX_PARTS = 256
# A few rows are strays if they lie this much further from the rest than the rest are long, and a month.
_STRAY_RATIO, _STRAY_GAP = 2.0, 30 * DAY


@dataclass
class Part:
    """The rows between two headers."""

    start: int  # the number of its first row
    line: int
    first: float  # its earliest time
    last: float

    def overlaps(self, other: "Part") -> bool:
        shared = min(self.last, other.last) - max(self.first, other.first)
        return 2 * shared > min(self.last - self.first, other.last - other.first) > 0


class Survey:
    def __init__(self, timeline: Timeline, label_columns: Sequence[int]) -> None:
        self.census = {
            column: Census(numbers.common_unit(cells))
            for column, cells in enumerate(timeline.layout.sample)
            if column not in timeline.columns
        }
        self.labels = {column: dict[str, None]() for column in label_columns}
        self.count = self.repeats = self.rises = self.falls = 0
        self.first_fall = (0, 0.0)  # the line at which the time first goes back, and by how much
        self.parts: list[Part] = []
        self._previous: list[float] = []
        self._extremes: list[tuple[float, int, str]] = []  # seconds, line, the time as written

        headers: list[int] = []
        records = timeline.records(headers.append)
        while chunk := list(islice(records, max(1, _CELLS_AT_ONCE // len(timeline.layout.header)))):
            lines, times, seconds, rows = zip(*chunk, strict=True)
            for column, cells in enumerate(zip(*rows, strict=True)):
                if column in self.census:
                    self.census[column].add(cells, lines)
                if column in self.labels and len(self.labels[column]) <= MAX_LABELS:
                    self.labels[column] |= dict.fromkeys(map(str.strip, cells))
            self._follow(seconds, lines, times)
            self._divide(seconds, lines, headers)
            self.count += len(chunk)

    def _follow(self, seconds: Sequence[float], lines: Sequence[int], times: Sequence[str]) -> None:
        steps = np.diff([*self._previous, *seconds])
        if not self.falls and (falls := np.flatnonzero(steps < 0)).size:
            self.first_fall = lines[falls[0] + 1 - len(self._previous)], -float(steps[falls[0]])
        self.repeats += int((steps == 0).sum())
        self.rises += int((steps > 0).sum())
        self.falls += int((steps < 0).sum())
        self._previous = [seconds[-1]]
        self._extremes += zip(seconds, lines, times, strict=True)
        self._extremes.sort()
        del self._extremes[_EXTREMES:-_EXTREMES]

    def _divide(self, seconds: Sequence[float], lines: Sequence[int], headers: list[int]) -> None:
        """`headers` are the lines at which the header has come again; it removes those that it uses."""
        cuts = {int(cut) for cut in np.searchsorted(lines, headers) if cut < len(lines)}
        headers[:] = [line for line in headers if line > lines[-1]]
        starts = sorted({0, *cuts})
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
            first, last = min(seconds[start:stop]), max(seconds[start:stop])
            if not self.parts or (start in cuts and len(self.parts) < _MAX_PARTS):
                self.parts.append(Part(self.count + start, lines[start], first, last))
            part = self.parts[-1]
            part.first, part.last = min(part.first, first), max(part.last, last)

    def marks(self, columns: Sequence[int]) -> set[numbers.Mark]:
        """The decimal marks that some cell of these columns proves."""
        return {mark for column in columns for mark in self.census[column].marks()}

    def strays(self) -> tuple[tuple[float, float], list[tuple[float, int, str]]]:
        """The span of the times without the few that lie far from all the rest, and those few."""
        times, strays = list(self._extremes), []
        most = min(_EXTREMES - 1, max(self.count // 10, self.count > 4))
        # Strays at one end must not hide those at the other, so the rest are measured without both.
        least = max(_STRAY_GAP, _STRAY_RATIO * (times[-1 - most][0] - times[most][0]))
        for _ in ("earliest", "latest"):
            gaps = [
                count for count in range(1, most + 1) if abs(times[count][0] - times[count - 1][0]) > least
            ]
            if gaps:
                strays += times[: gaps[-1]]
                del times[: gaps[-1]]
                most = min(most, len(times) // 2)
            times.reverse()
        return (times[0][0], times[-1][0]), sorted(strays, key=lambda stray: stray[1])
