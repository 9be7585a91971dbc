"""Which column holds the time, and how it is spelt."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta, timezone, tzinfo
from functools import partial
from math import isfinite, remainder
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

_STATED_ZONE = re.compile(r"\b(?:utc|gmt)(?:\s*([-+])(\d\d?)(?::?(\d\d))?)?\b")
# In this order, so that the first `mm` is the month and the second the minute.
_PARTS = {
    "year": r"y{2,4}|yr|year|jahr",
    "month": r"mm|mo|mon|month|monat",
    "day": r"dd|dy|da|day|tag",
    "day of the year": r"doy|jday|day of (?:the )?year|julian day",
    "hour": r"hh|hr|hour|stunde|hhmm|hrmn|hour ?minute|utc|gmt|[cehlmp]st",
    "minute": r"mm|mn|mi|min|minute",
    "second": r"ss|sec|second|sekunde",
}
EARLIEST_EPOCH = 10 * 365 * times.DAY  # smaller numbers are counts or seconds from a start

TimedRecord = tuple[int, str, float, list[str]]  # the line, the time as written, seconds, the cells


@dataclass(frozen=True)
class Timeline:
    layout: Layout
    columns: list[int]  # none: the rows are counted. Several: the parts of a date and a time of day
    guessed: bool  # nothing but its place says that this column is the time
    spelling: Spelling
    join: Callable[[list[str]], str] = " ".join  # from the cells of several columns to one time

    @property
    def is_dated(self) -> bool:
        """Whether the times are instants, and not counted from some start."""
        kind = self.spelling.kind
        return kind == "date" or (kind == "number" and next(self.records())[2] > EARLIEST_EPOCH)

    @property
    def is_zoned(self) -> bool:
        if self.spelling.kind != "date":
            return self.is_dated and self.spelling.seconds_per_unit != times.DAY
        clock = Clock(self.spelling)
        clock(next(self.records())[1])
        return clock.zoneless is None

    def records(self, on_header: Callable[[int], object] | None = None) -> Iterator[TimedRecord]:
        clock = Clock(self.spelling)
        column = self.columns[0] if len(self.columns) == 1 else None
        previous, step, ascending = None, 0.0, True
        for count, (line, cells) in enumerate(self.layout.records(on_header)):
            text = cells[column].strip() if column is not None else self.text(cells) or str(count)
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

    def text(self, cells: list[str]) -> str:
        return self.join([cells[column].strip() for column in self.columns])

    def _unreadable(self, line: int, text: str) -> InputError:
        where = f"{self.layout.name}:{line}"
        name = self.layout.header[self.columns[0]] if self.columns else ""
        if not text:
            return InputError(f"{where}: the row has values but no time in the column `{name}`")
        if is_time_name(text):
            return InputError(
                f"{where}: a second header, with other columns; give each table as a file of its own"
            )
        return InputError(
            f"{where}: cannot read {shown(text)} in the column `{name}` as a time; mend the row, or give "
            "--time-column, --date-order or --time-format"
        )


def _parts(layout: Layout, among: Sequence[int]) -> dict[str, int]:
    """The columns that hold the year, the month and so on; none unless together they give a date."""
    found: dict[str, int] = {}
    for part, pattern in _PARTS.items():
        for column in among:
            name = re.sub(r"\s*\(.*", "", layout.header[column].lower().replace("_", " "))
            if column not in found.values() and re.fullmatch(pattern, name):
                found[part] = column
                break
    if "day" in found and "month" in found:
        found.pop("day of the year", None)
    if "hour" not in found:  # `min` may be a minimum
        found = {part: column for part, column in found.items() if part not in ("minute", "second")}
    if "year" not in found:  # a column of dates may stand for the first three
        days = [c for c in among if _mostly(layout.sample[c], _is_day)]
        of_day = {part: column for part, column in found.items() if part in ("hour", "minute", "second")}
        return {"date": days[0], **of_day} if days and of_day else {}
    if "hour" not in found and (
        clocks := [c for c in among if _mostly(layout.sample[c], times.is_time_of_day)]
    ):
        found["hour"] = clocks[0]
    return found if "month" in found or "day of the year" in found else {}


def _is_day(cell: str) -> bool:
    return (is_date(cell) and ":" not in cell) or (len(cell) == 8 and times.is_compact(cell))


def _from_parts(names: Sequence[str], hhmm: bool, cells: list[str]) -> str:
    """One time that `Clock` reads. What makes none is returned as it stands, to be reported with its line."""
    part = dict(zip(names, cells, strict=True))
    try:
        if "date" in part:
            day = str(date.fromisoformat(part["date"])) if part["date"].isdigit() else part["date"]
        else:
            year = int(float(part["year"]))
            year += 0 if year > 99 else 2000 if year < 69 else 1900
            start = date(year, times.month(part.get("month", "1")), int(float(part.get("day", "1"))))
            day = str(start + timedelta(int(float(part.get("day of the year", "1"))) - 1))
        if "hour" not in part or ":" in part["hour"]:
            return f"{day} {part.get('hour', '')}".strip()
        hour, minute = int(float(part["hour"])), int(float(part.get("minute", "0")))
        if hhmm:
            hour, minute = divmod(hour, 100)
        seconds = f":{float(part['second']):09.6f}".rstrip("0").rstrip(".") if "second" in part else ""
    except (ValueError, OverflowError, KeyError):
        return " ".join(cells).strip()
    return f"{day} {hour:02}:{minute:02}{seconds}"


def _zone(name: str, options: Options) -> tzinfo | None:
    """A zone in the column's name, as in `Date Time, GMT-05:00`, is the file's own word, and comes first."""
    if stated := _STATED_ZONE.search(name.lower().replace("_", " ")):
        offset = timedelta(hours=int(stated[2] or 0) % 24, minutes=int(stated[3] or 0) % 60)
        return timezone(-offset if stated[1] == "-" else offset)
    return ZoneInfo(zone) if (zone := options.zone()) else None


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
    # Fractions that never end, yet are whole seconds of a day, give a spreadsheet's serial date away.
    in_days = any(round(s, 6) != s for s in sizes) and all(
        abs(remainder(s * times.DAY, 1)) < 0.01 for s in sizes if isfinite(s * times.DAY)
    )
    if (in_days or name.lower().startswith("dat")) and 25_569 < size < 73_050:  # from 1970 to 2099
        return times.DAY
    return 1 / stamps.units_per_second(size)


def find_timeline(layout: Layout, options: Options) -> Timeline:
    columns, guessed = _columns(layout, options)
    if not columns:
        return Timeline(layout, [], False, Spelling("number", options.tick))
    join: Callable[[list[str]], str] = " ".join
    if options.time_column is not None:
        parts = _parts(layout, columns)
        parts = parts if len(parts) == len(columns) else {}
    else:
        first = layout.sample[columns[0]]
        is_partial = guessed or _mostly(first, _is_day) or _mostly(first, times.is_time_of_day)
        parts = _parts(layout, range(len(layout.header))) if is_partial and not columns[1:] else {}
    if parts and options.time_format is None:
        hours = layout.sample[parts["hour"]] if "hour" in parts else []
        hhmm = "minute" not in parts and any(cell.isdigit() and int(cell[:9]) > 24 for cell in hours)
        columns, guessed, join = list(parts.values()), False, partial(_from_parts, list(parts), hhmm)
    cells = [cell for cell in layout.sample[columns[0]] if cell]
    name = layout.header[columns[0]]
    if options.time_format is None and len(columns) == 1:
        if _mostly(cells, times.is_time_of_day):
            return Timeline(layout, columns, guessed, Spelling("time of day"))
        is_number = _mostly(cells, lambda cell: kind(cell) != "text" and not is_date(cell))
        if is_number and (options.time_unit or not all(map(times.is_compact, cells))):
            return Timeline(layout, columns, guessed, Spelling("number", _unit(name, cells, options)))
    order = "dmy" if options.time_format else options.date_order
    order = order or times.date_order(join([row[c].strip() for c in columns]) for _, row in layout.records())
    if order is None:
        raise InputError(
            f"{layout.name}:{layout.skip + 1}: dates such as {shown(cells[0] if cells else '')} are "
            "ambiguous: the day, the month or the year may come first; give --date-order dmy, mdy or ymd"
        )
    spelling = Spelling("date", order=order, zone=_zone(name, options), pattern=options.time_format)
    return Timeline(layout, columns, guessed, spelling, join)
