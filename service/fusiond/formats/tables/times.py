"""The time column: counts, epochs, dates and times of day."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from statistics import median
from typing import Literal, get_args

from fusiond.formats import stamps

Order = Literal["dmy", "mdy", "ymd"]
DAY = 86400.0
_DAYS_COMPARED = 10_000
_EPOCH = datetime(1970, 1, 1)

_MONTHS = {name: index for index, name in enumerate(
    ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"), start=1
)}  # fmt: skip
_CLOCK = (
    r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:\s*utc)?"
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<separator>[-/. 年])\s?"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., 月]\s?(?P<c>\d{1,4})[.日]?"
    rf"(?:(?:[t_:]|,?\s+(?:at\s)?){_CLOCK})?"
)
_TIME_OF_DAY = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*(?:([ap])\.?m\.?)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[ _t]?([0-2]\d)([0-5]\d)([0-5]\d)?z?)?")


def is_date(cell: str) -> bool:
    """Whether a cell is a date or a time of day, rather than a number or a word."""
    text = cell.strip().lower()
    if len(text) > 60:
        return False
    if parts := _DATE.fullmatch(text):
        words = [part for part in parts.group("a", "b") if not part.isdigit()]
        return all(word[:3] in _MONTHS for word in words) and len(parts["c"]) != 3
    return bool(_TIME_OF_DAY.fullmatch(text) or (not text.isdigit() and _COMPACT.fullmatch(text)))


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.fullmatch(cell.strip().lower()) is not None


def is_compact(cell: str) -> bool:
    """As 20260301 or 20260301120007."""
    return _COMPACT.fullmatch(cell.strip().lower()) is not None


def _needs_order(parts: re.Match[str]) -> bool:
    a, b = parts.group("a", "b")
    return a.isdigit() and b.isdigit() and len(a) <= 2


def date_order(cells: Iterable[str]) -> Order | None:
    """Which of day, month and year comes first, or None if the dates could be read in two ways."""
    days: list[tuple[int, int, int]] = []  # as written, each time that the date changes
    first, rows = None, 0
    for cell in cells:
        parts = _DATE.fullmatch(cell.strip().lower())
        if parts and _needs_order(parts):
            first, rows = first or parts, rows + 1
            a, b, c = map(int, parts.group("a", "b", "c"))
            if len(parts["c"]) > 2 and (a > 12 or b > 12 or parts["separator"] == "."):
                return "mdy" if b > 12 else "dmy"
            if days[-1:] != [(a, b, c)]:
                days.append((a, b, c))
            if len(days) > _DAYS_COMPARED:
                break
        elif parts and first is None:
            return "dmy"  # no date here depends on it
    if first is None:
        return "dmy"
    return None if len(first["c"]) > 2 else _order_of_short_dates(days, first["separator"], rows > len(days))


def _order_of_short_dates(days: list[tuple[int, int, int]], separator: str, timed: bool) -> Order | None:
    """25/06/14 may start with its year. `timed`: a day has several rows, so one day leads to the next."""
    steps: dict[Order, float] = {}  # the usual step from one date to the next, in days
    for order in get_args(Order):
        with suppress(ValueError):
            dates = [date(2000 + d[order.index("y")], d[order.index("m")], d[order.index("d")]) for d in days]
            steps[order] = median([abs((later - earlier).days) for earlier, later in pairwise(dates)] or [0])
    daily = [order for order, step in steps.items() if 0 < step < 28]
    usual = [order for order in steps if order != "ymd"]
    if timed and (daily == ["ymd"] or (len(daily) == 1 and daily == usual)):
        return daily[0]
    if separator == "." and "dmy" in usual:
        usual = ["dmy"]
    if not usual:
        return "ymd" if steps else "dmy"  # a date that fits no order is reported with its line
    # 19-08-02 is as often year first.
    is_doubtful = "ymd" in steps and (separator == "-" or steps["ymd"] < steps[usual[0]])
    return None if usual[1:] or is_doubtful else usual[0]


@dataclass(frozen=True)
class Spelling:
    """How one file writes its times."""

    kind: Literal["number", "date", "time of day"]
    seconds_per_unit: float = 1.0
    order: Order = "dmy"
    zone: tzinfo | None = None  # None: as written, with no daylight saving
    pattern: str | None = None  # for strptime
    one_row_an_instant: bool = True


class Clock:
    """Reads the times of one pass over a file, in the file's order. Raises ValueError."""

    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling
        self._previous: float | None = None
        self._step = 0.0
        self.zoneless: datetime | None = None  # the newest time, if nothing says which zone it is in

    def __call__(self, cell: str) -> float:
        spelling = self._spelling
        if spelling.kind == "number":
            t = float(cell.replace(",", ".")) * spelling.seconds_per_unit
            if not abs(t) < 1e12:
                raise ValueError
            return t
        t = self._date(cell) if spelling.kind == "date" else self._time_of_day(cell)
        if self._previous is not None and spelling.one_row_an_instant:
            self._step = t - self._previous
        self._previous = t
        return t

    def _time_of_day(self, cell: str) -> float:
        parts = _TIME_OF_DAY.fullmatch(cell.lower())
        if not parts:
            raise ValueError
        first, second, third, fraction, half = parts.groups()
        if fraction and third is None:  # minutes and seconds, as Excel shows a time with a fraction
            t, cycle = int(first) * 60.0 + int(second), 3600.0
        else:
            t, cycle = _hour(first, half) * 3600.0 + int(second) * 60 + int(third or 0), DAY
        t += float("0." + fraction[1:]) if fraction else 0.0
        if self._previous is None or t >= cycle:
            return t
        return t + cycle * round((self._previous + self._step - t) / cycle)

    def _date(self, cell: str) -> float:
        try:
            moment = self._moment(cell)
            self.zoneless = None if moment.tzinfo or self._spelling.zone else moment
            if moment.tzinfo:
                return moment.timestamp()
            if self._spelling.zone is None:
                return (moment - _EPOCH).total_seconds()
            first, second = stamps.instants(moment, self._spelling.zone)
        except (OverflowError, KeyError, re.error):
            raise ValueError from None
        # When the clocks go back an hour repeats, and only the rows' order says which one is meant.
        expected = first if self._previous is None else self._previous + self._step
        return second if first < second and abs(second - expected) <= abs(first - expected) else first

    def _moment(self, cell: str) -> datetime:
        if self._spelling.pattern:
            return datetime.strptime(cell, self._spelling.pattern)
        if cell[4:5] == "-" and cell[13:14] != ".":
            try:
                return datetime.fromisoformat(cell)
            except ValueError:
                pass
        if compact := _COMPACT.fullmatch(cell.lower()):
            year, number, day, hour, minute, second = (int(part or 0) for part in compact.groups())
            return datetime(year, number, day, hour, minute, second, tzinfo=UTC if cell[-1] in "zZ" else None)
        parts = _DATE.fullmatch(cell.lower())
        if not parts:
            return datetime.fromisoformat(cell)
        offset = timedelta(hours=int(parts["hours"] or 0), minutes=int(parts["minutes"] or 0))
        zone = (
            timezone(-offset if parts["sign"] == "-" else offset) if parts["utc"] or parts["sign"] else None
        )
        hour, minute = _hour(parts["hour"] or "0", parts["half"]), int(parts["minute"] or 0)
        seconds = float((parts["second"] or "0").replace(",", "."))
        if hour > 24 or minute > 59 or seconds >= 61:
            raise ValueError
        midnight = datetime(*self._day(parts), tzinfo=zone)
        return midnight + timedelta(hours=hour, minutes=minute, seconds=seconds)

    def _day(self, parts: re.Match[str]) -> tuple[int, int, int]:
        a, b, c = parts.group("a", "b", "c")
        order = self._spelling.order
        if not _needs_order(parts):
            order = "mdy" if not a.isdigit() else "ymd" if len(a) > 2 else "dmy"
        year, name, day = {"ymd": (a, b, c), "dmy": (c, b, a), "mdy": (c, a, b)}[order]
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        return century + int(year), month(name), int(day)


def month(text: str) -> int:
    """By its number or its English name. Raises KeyError or ValueError."""
    return int(float(text)) if text[:1].isdigit() else _MONTHS[text[:3].lower()]


def _hour(text: str, half: str | None) -> int:
    return int(text) if half is None else int(text) % 12 + (12 if half == "p" else 0)


def clocks_went_back(moment: datetime, step_back: float, step: float) -> bool:
    """Whether a step back in zoneless times looks like the end of daylight saving, in either hemisphere."""
    in_season = moment.month in (2, 3, 4, 9, 10, 11) and (moment.hour <= 3 or moment.hour == 23)
    return in_season and 0 < step < 3600 and abs(step_back + step - 3600) <= max(step / 2, 60)
