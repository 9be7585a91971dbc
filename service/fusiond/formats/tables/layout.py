"""Finding the grid in a text file: its separator, its header, and the rows below."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise
from typing import TextIO

from fusiond.errors import InputError
from fusiond.formats.readings import printable
from fusiond.formats.tables.numbers import common_unit, kind
from fusiond.formats.tables.quantities import as_unit, meaning
from fusiond.formats.tables.times import is_date

MAX_LINE = 2**20
MAX_COLUMNS = 2000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**18
_COMMENTS = ("#", "//", "```")
_SUMMARIES = {"total", "totals", "sum", "average", "avg", "mean", "median", "min", "max", "count", "summe"}
_END_OF_PREAMBLE = re.compile(r"\W*end.of.header\W*|\W*end.header\W*|\*end\*|\[data\]", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(?:(?:local|utc|unix|elapsed|sample|date)[ _/-]?)?"
    r"(?:t|ts|_?time|time[ _]?stamp|date|epoch|seconds|millis|elapsed|tick|when|created_at|received(?:_at)?"
    r"|x_value"
    r"|last_changed|last_updated|zeit|uhrzeit|zeitstempel|datum|fecha|hora|heure|temps|时间|日期|日時)"
    r"(?:[ _](?:s|sec|ms|us|ns|utc|gmt|local)|\s*[(\[].*[)\]])?"
)

Record = tuple[int, list[str]]  # the line on which it ends, and its cells


def is_time_name(name: str) -> bool:
    # `T (°C)` is a temperature.
    return _TIME_NAME.fullmatch(name.strip().lower()) is not None and not meaning(name).quantity


def _names_time(cells: list[str]) -> bool:
    return any(map(is_time_name, cells)) or {"year", "month"} <= {cell.lower() for cell in cells}


@dataclass(frozen=True)
class Layout:
    name: str
    open: Callable[[], TextIO]
    delimiter: str
    header: list[str]  # empty where a column has no name
    has_header: bool
    preamble: list[
        list[str]
    ]  # the filled cells of the header, then of the lines around it; all may come again
    skip: int  # lines above the first row
    sample: list[list[str]]  # the first rows, column by column
    details: list[list[str]]  # by column: what the lines around the header say of it, such as its unit
    splits_numbers: bool  # the rows are too long because decimal commas have no quotes

    def records(self, on_header: Callable[[int], object] | None = None) -> Iterator[Record]:
        """The rows, each as long as the header; no empty rows, comments, repeated headers or totals.

        `on_header` is told each line at which the header comes again.
        """
        width, line = len(self.header), self.skip
        with self.open() as file:
            lines = _lines(file, self.name, self.delimiter)
            reader = csv.reader(
                islice(lines, self.skip, None), delimiter=self.delimiter, skipinitialspace=True, strict=True
            )
            try:
                for cells in reader:
                    line = self.skip + reader.line_num
                    if not (cells and cells[0][:1].isdigit()) and not self._is_row(cells):
                        if on_header and self._is_header(cells):
                            on_header(line)
                        continue
                    if len(cells) != width:
                        self._fit(cells, line)
                    yield line, cells
            except csv.Error as error:
                raise InputError(f"{self.name}:{line + 1}: the quotes do not pair up ({error})") from None

    def _is_header(self, cells: list[str]) -> bool:
        return self.has_header and bool(cells) and _filled(_names(_filled(cells) or [""])) == self.preamble[0]

    def _is_row(self, cells: list[str]) -> bool:
        filled = _filled(cells)
        if not filled or filled in self.preamble:
            return False
        is_comment = filled[0].startswith(_COMMENTS) and not re.fullmatch(r"#[A-Z/0]+[!?]?", filled[0])
        is_summary = filled[0].lower().rstrip(":") in _SUMMARIES and not any(map(is_date, filled))
        return not (is_comment or is_summary)

    def _fit(self, cells: list[str], line: int) -> None:
        width = len(self.header)
        if any(cell.strip() for cell in cells[width:]) or (self.splits_numbers and cells[width:]):
            hint = "; a number with a decimal comma needs quotes" if self.delimiter == "," else ""
            raise InputError(f"{self.name}:{line}: has {len(cells)} cells, but the header has {width}{hint}")
        cells[:] = (cells + [""] * width)[:width]


def _filled(cells: list[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(" \t\xa0\0\x1a\ufeff"))]


def _lines(file: TextIO, name: str, delimiter: str = "") -> Iterator[str]:
    number = 0
    while line := file.readline(MAX_LINE):
        number += 1
        if len(line) == MAX_LINE:
            raise InputError(f"{name}:{number}: the line is longer than {MAX_LINE:,} characters")
        if line[0] == "#" and line[1:2] == " " and '"' in line:
            line = line.replace('"', "")  # a quote in a comment opens nothing
        yield line.strip() + "\n" if delimiter == " " else line


def _split(lines: Iterable[str], delimiter: str) -> list[Record]:
    reader = csv.reader(
        (line.strip() if delimiter == " " else line for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    records = []
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                records.append((reader.line_num, [cell.strip() for cell in cells[: MAX_COLUMNS + 1]]))
    except csv.Error:
        pass  # the pass over the whole file reports it, with its line
    return records


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    return kind(cell, common_unit([cell])) not in ("text", "missing") or is_date(cell)


def _score(records: list[Record]) -> tuple[int, int]:
    """How many rows hold a time and a value, then how few cells are neither."""
    rows = [(sum(map(_is_value, cells)), len(cells)) for _, cells in records[-20:] if len(cells) > 1]
    return sum(min(values, 2) for values, _ in rows), -sum(cells - values for values, cells in rows)


def _delimiter(lines: list[str]) -> str:
    if stated := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0]):
        return stated[1]
    scores = {
        mark: _score(_split(lines, mark)) for mark in "\t;|," if any(mark in line for line in lines[-20:])
    }
    best = max(scores, key=lambda mark: scores[mark], default=",")
    return " " if not scores.get(best, (0, 0))[0] and _score(_split(lines, " "))[0] else best


def _first_row(records: list[Record]) -> int | None:
    """Where the data starts: at the first value in the column that holds times, or else the most values."""
    dates = Counter(i for _, cells in records[-20:] for i, cell in enumerate(cells) if is_date(cell))
    values = Counter(i for _, cells in records[-20:] for i, cell in enumerate(cells) if _is_value(cell))
    if not values:
        return None
    key = max(values, key=lambda i: (values[i] + (dates[i] > 0) * dates[i], -i))
    width = Counter(len(cells) for _, cells in records[-20:] if key < len(cells) and _is_value(cells[key]))
    named = [
        index
        for index, (_, cells) in enumerate(records)
        if len(cells) >= width.most_common(1)[0][0] and _names_time(cells) and not any(map(is_date, cells))
    ]
    # Lines such as `Interval,60` can stand above the header.
    ends = [index + 1 for index, (_, cells) in enumerate(records) if _END_OF_PREAMBLE.fullmatch(cells[0])]
    start = ends[-1] if ends else 0
    named = [index for index in named if index >= start]
    start = named[0] + 1 if named else start
    for index, (_, cells) in enumerate(records[start:], start):
        is_row = len(cells) > max(key, min(1, max(width) - 1)) and not cells[0].startswith("# ")
        # A row whose time is damaged must be reported, and not be taken for part of the header.
        above = records[index - 1][1] if index else []
        below_header = bool(named) or (
            len(above) == len(cells) and all(above) and not any(map(_is_value, above))
        )
        # A line such as `S/N,,111,222` describes the columns: it has a word in place of a row's number.
        is_detail = is_row and kind(cells[0]) == "text" and not is_date(cells[0]) and "" in cells[1 : key + 2]
        is_detail = is_detail and values[0] > 0
        if (
            is_row
            and not is_detail
            and (_is_value(cells[key]) or (below_header and any(map(_is_value, cells))))
        ):
            return index
    return None


def _names(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("#% ") or cells[0]
    return [printable(" ".join(cell.split()))[:100].strip() for cell in [first, *cells[1:]]]


def _header(above: list[list[str]], filled: int) -> int | None:
    """Which line names the columns, among titles, export details, group names and units."""

    def rank(index: int) -> tuple[bool, bool, bool, int]:
        given = [name for name in _names(above[index]) if name]
        full, are_units = (
            len(given) >= filled - 1,
            2 * sum(bool(as_unit(n)) for n in given if n[1:]) >= len(given),
        )
        is_distinct = len(set(given)) == len(given)
        return (
            full and _names_time(given),
            full and not are_units,
            is_distinct,
            min(len(given), filled),
        )

    ends = [index + 1 for index, cells in enumerate(above[:-1]) if _END_OF_PREAMBLE.fullmatch(cells[0])]
    candidates = [i for i in range(max(ends, default=0), len(above)) if len(above[i]) >= min(2, filled)]
    return max(reversed(candidates), key=rank, default=None)


def _details(above: list[list[str]], header: int | None, width: int) -> list[list[str]]:
    """From the lines below the header, and from those above it that call themselves units."""
    lines = [
        _names(cells)
        for index, cells in enumerate(above)
        if header is not None
        and len(cells) > 1
        and (index > header or (index < header and "unit" in cells[0].lower()))
    ]
    return [[cells[column] for cells in lines if cells[column:] and cells[column]] for column in range(width)]


def _under(line: str, header: str) -> list[str]:
    """In a table that is aligned by spaces: the words of `line` that stand over or under each name."""
    names = [found.span() for found in re.finditer(r"\S+", header.expandtabs())]
    cells: list[list[str]] = [[] for _ in names]
    for word in re.finditer(r"\S+", line.expandtabs()):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in names]
        cells[overlaps.index(max(overlaps))].append(word[0])
    return [" ".join(words) for words in cells]


def _whole_names(names: list[str], upper: list[str], lower: list[str]) -> list[str]:
    """A header may take two lines, as `Temp` over `Out` does. The line above or below belongs to it if it
    tells equal names apart; the line above also if it has quantities and leaves out only the time."""

    def repeats(cells: list[str]) -> int:
        return len(filled := _filled(cells)) - len(set(filled))

    for other in (upper, lower):
        given = _filled(other)
        if (
            len(given) < 2
            or any(map(_is_value, given))
            or 2 * sum(map(bool, map(as_unit, given))) > len(given)
        ):
            continue
        parts: list[str] = (_names(other) + [""] * len(names))[: len(names)]
        is_time = [is_time_name(name) for name in names]
        is_full = other is upper and [not part for part in parts] == is_time
        is_full = is_full and any(meaning(part).quantity for part in parts)
        # A merged cell is written once, in its first column.
        spanning = [next(filter(None, parts[place::-1]), "") for place in range(len(parts))]
        joined = [
            [
                name if timed else " ".join(_filled([part, name] if other is upper else [name, part]))
                for name, part, timed in zip(names, own, is_time, strict=True)
            ]
            for own in (parts, spanning)
        ]
        if repeats(best := min(joined, key=repeats)) < repeats(names) or is_full:
            return best
    return names


def _splits_numbers(rows: list[list[str]], width: int) -> bool:
    """Between commas, a row may end in a spare one. But where no number has a decimal point, spare cells are
    the decimals if there are several, if they push only empty cells out, or if a number starts with 0."""
    longer = [cells for cells in rows if cells[width:]]
    if not longer or any(kind(cell).startswith("point") for cells in rows for cell in cells[1:]):
        return False
    split = [
        cells for cells in longer if any(b.isdigit() and a[-1:].isdigit() for a, b in pairwise(cells[1:]))
    ]
    return bool(split) and (
        all(not cells[width - 1] for cells in longer)
        or any(cells[width + 1 :] or any(re.fullmatch(r"0\d", c) for c in cells[2:]) for cells in split)
    )


def find_layout(open_file: Callable[[], TextIO], name: str) -> Layout:
    lines, size = [], 0
    with open_file() as file:
        for line in islice(_lines(file, name), _SAMPLE_LINES):
            lines.append(line)
            size += len(line)
            if size > _SAMPLE_CHARACTERS and len(lines) > 2:
                break
    if not "".join(lines).strip():
        raise InputError(f"{name}: the file is empty")
    delimiter = _delimiter(lines)
    records = _split(lines, delimiter)
    if any(len(cells) > MAX_COLUMNS for _, cells in records):
        raise InputError(f"{name}: has more than {MAX_COLUMNS:,} columns")
    first = _first_row(records)
    if first is None:
        raise InputError(
            f"{name}: has no rows of numbers; a table has a time column, then a column per sensor"
        )
    rows = [cells for _, cells in records[first:] if not cells[0].startswith(("# ", "//", "```"))]
    filled = {i for cells in rows for i, cell in enumerate(cells) if cell}
    above = [cells for _, cells in records[:first]]
    header = _header(above, len(filled))
    if (
        header is not None
        and above[header][0].startswith("#")
        and all(any(r[len(above[header]) :]) for r in rows)
    ):
        header = None  # a comment that is too short to name the columns
    if header is None:
        names = [f"column{i + 1}" for i in range(max(filled, default=0) + 1)]
    else:
        names = _names(above[header])
    preamble = [_filled(cells) for cells in [names, *above]]
    rows = [cells for cells in rows if _filled(cells) not in preamble]
    sample = [[cells[i] for cells in rows if i < len(cells)] for i in range(len(names))]
    skip, details = records[first - 1][0] if first else 0, _details(above, header, len(names))
    if header is not None:
        at = records[header][0]
        around = {number: cells for number, cells in records[:first] if not cells[0].startswith(_COMMENTS)}
        if delimiter == " " and len(lines[at - 1].split()) == len(names):
            around = {number: _under(lines[number - 1], lines[at - 1]) for number in around}
        names = _whole_names(names, around.get(at - 1, []), around.get(at + 1, []))
    splits = delimiter == "," and _splits_numbers(rows, len(names))
    return Layout(
        name, open_file, delimiter, names, header is not None, preamble, skip, sample, details, splits
    )
