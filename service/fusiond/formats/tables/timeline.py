"""Which column holds the time, and how it is spelt."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from fusiond.config.values import shown
from fusiond.errors import InputError
from fusiond.formats import stamps
from fusiond.formats.tables import times
from fusiond.formats.tables.layout import Layout, is_time_name
from fusiond.formats.tables.numbers import kind
from fusiond.formats.tables.options import Options, chosen
from fusiond.formats.tables.times import Clock, Spelling, is_date

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": times.DAY}
_STATED_UNIT = re.compile(r"[ _(\[](ms|us|ns|min|h|days)[)\]]?$")

TimedRecord = tuple[int, str, float, list[str]]  # the line, the time as written, seconds, the cells


@dataclass(frozen=True)
class Timeline:
    layout: Layout
    columns: list[int]  # none: the rows are counted. Two: a date and a time of day
    guessed: bool  # nothing but its place says that this column is the time
    spelling: Spelling

    def records(self) -> Iterator[TimedRecord]:
        clock = Clock(self.spelling)
        column = self.columns[0] if len(self.columns) == 1 else None
        previous, step, ascending = None, 0.0, True
        for count, (line, cells) in enumerate(self.layout.records()):
            text = cells[column].strip() if column is not None else _joined(cells, self.columns) or str(count)
            try:
                t = clock(text)
            except ValueError:
                raise self._unreadable(line, text) from None
            if clock.zoneless and previous is not None and ascending and t != previous:
                if t < previous and times.clocks_went_back(clock.zoneless, previous - t, step):
                    raise InputError(
                        f"{self.layout.name}:{line}: the time goes back an hour to {text}, as when "
                        "daylight saving ends; name the zone, as in --timezone Europe/Berlin "
                        "(UTC takes the times as written)"
                    )
                step, ascending = t - previous, t > previous
            previous = t
            yield line, text, t, cells

    def _unreadable(self, line: int, text: str) -> InputError:
        where = f"{self.layout.name}:{line}"
        name = self.layout.header[self.columns[0]] if self.columns else ""
        if not text:
            return InputError(f"{where}: the row has values but no time in the column `{name}`")
        return InputError(
            f"{where}: cannot read {shown(text)} in the column `{name}` as a time; mend the row, or give "
            "--time-column, --date-order or --time-format"
        )


def _joined(cells: list[str], columns: list[int]) -> str:
    return " ".join(cells[column].strip() for column in columns)


def _mostly(cells: list[str], test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(test, filled)) > len(filled)


def _columns(layout: Layout, options: Options) -> tuple[list[int], bool]:
    if options.time_column is not None:
        if options.time_column.lower() == "none":
            return [], False
        names = (
            [options.time_column] if options.time_column in layout.header else options.time_column.split(",")
        )
        return [chosen(layout.name, "--time-column", layout.header, name) for name in names], False
    dated = [i for i, cells in enumerate(layout.sample) if _mostly(cells, is_date)]
    named = [i for i, name in enumerate(layout.header) if is_time_name(name)]
    of_day = [i for i in dated if _mostly(layout.sample[i], times.is_time_of_day)]
    days = [i for i in dated if not any(":" in cell for cell in layout.sample[i])]
    if days and of_day and len(dated) == len(days) + len(of_day):
        return [days[0], of_day[0]], False
    # A lone `T` may be a temperature, and a column of days may stand beside a finer one.
    ranked = sorted(
        {*dated, *named},
        key=lambda i: (layout.header[i] == "T" and i > 0, i in days, i not in dated, i not in named, i),
    )
    if ranked and (layout.header[ranked[0]] != "T" or ranked[0] in (0, *dated)):
        return ranked[:1], False
    return [0], True


def _unit(name: str, cells: list[str], options: Options) -> float:
    if options.time_unit is not None:
        return _SECONDS.get(options.time_unit, options.tick)
    if stated := _STATED_UNIT.search(name.lower().replace("millis", "_ms")):
        return _SECONDS[stated[1]]
    sizes = []
    for cell in cells:
        try:
            sizes.append(abs(float(cell.replace(",", "."))))
        except ValueError:
            continue
    size = sorted(sizes)[len(sizes) // 2] if sizes else 0.0
    if name.lower().startswith("dat") and 25_569 < size < 73_050:
        return times.DAY  # a spreadsheet's serial date, from 1970 to 2099
    return 1 / stamps.units_per_second(size)


def find_timeline(layout: Layout, options: Options) -> Timeline:
    columns, guessed = _columns(layout, options)
    if not columns:
        return Timeline(layout, [], False, Spelling("number", options.tick))
    cells = [cell for cell in layout.sample[columns[0]] if cell]
    name = layout.header[columns[0]]
    if options.time_format is None and len(columns) == 1:
        if _mostly(cells, times.is_time_of_day):
            return Timeline(layout, columns, guessed, Spelling("time of day"))
        is_number = _mostly(cells, lambda cell: kind(cell) != "text" and not is_date(cell))
        if is_number and (options.time_unit or not all(map(times.is_compact, cells))):
            return Timeline(layout, columns, guessed, Spelling("number", _unit(name, cells, options)))
    order = "dmy" if options.time_format else options.date_order
    order = order or times.date_order(_joined(row, columns) for _, row in layout.records())
    if order is None:
        raise InputError(
            f"{layout.name}:{layout.skip + 1}: dates such as {shown(cells[0] if cells else '')} are "
            "ambiguous: the day or the month may come first; give --date-order dmy, mdy or ymd"
        )
    local = ZoneInfo(zone) if (zone := options.zone()) else None
    return Timeline(
        layout, columns, guessed, Spelling("date", order=order, zone=local, pattern=options.time_format)
    )
