"""One file as series of numbers in the order of time. A file that is in order is never held in memory."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, islice
from math import nan
from typing import TextIO

from fusiond.config.values import shown
from fusiond.errors import InputError
from fusiond.formats.tables import coarse_stamps, long_form, numbers, quantities
from fusiond.formats.tables.layout import find_layout, is_time_name
from fusiond.formats.tables.options import Options, chosen, listed
from fusiond.formats.tables.series import NO_MEASUREMENT, Level, Row, Series, distinct, mark_counts
from fusiond.formats.tables.survey import Survey
from fusiond.formats.tables.timeline import find_timeline

MAX_UNSORTED = 5_000_000  # rows; they are sorted in memory
_FEW_FALLS = 10  # more steps back than this are a shuffled file, and not several joined


class Table:
    """Surveys the file once; `rows` then reads it again."""

    def __init__(self, open_file: Callable[[], TextIO], name: str, options: Options) -> None:
        self.name, self._options = name, options
        self.notes: list[str] = []
        self.hint = ""
        self._layout = layout = find_layout(open_file, name)
        self._timeline = find_timeline(layout, options)
        self._survey = survey = Survey(
            self._timeline, long_form.label_candidates(layout, self._timeline, options)
        )
        self.count = survey.count
        self._check_times()
        self.is_dated, self.is_zoned = self._timeline.is_dated, self._timeline.is_zoned
        self.span = self._span()
        self._numeric = [
            c for c, census in survey.census.items() if census.is_numeric and not self._is_time(c)
        ]
        self._marks = survey.marks(self._numeric)
        self._labels: list[int] = []
        self._slips: dict[str, str] = {}
        self._lost: dict[Series, numbers.Lost] = {}
        self._starts = [0]  # the first row of each of several joined files
        self._resolution: float | None = None  # of the stamps, where rows come faster than they show
        self._sorted: tuple[list[Series], list[Row]] | None = None
        self._places: dict[Series, tuple[object, int]]  # what singles out its rows, and its column
        label = long_form.label_column(layout, survey, self._numeric, options)
        self._places = self._wide() if label is None else self._long(label)
        self.series, self.is_joined = list(self._places), len(self._starts) > 1

    def rows(self, series: Sequence[Series]) -> Iterator[Row]:
        rows, survey = self._in_time_order(series), self._survey
        if self._resolution is None:
            return rows
        return coarse_stamps.spread(rows, self._resolution, newest_first=survey.falls > survey.rises)

    def _in_time_order(self, series: Sequence[Series]) -> Iterator[Row]:
        if not self._survey.falls:
            return self._in_file_order(series)
        if self._sorted is None or self._sorted[0] != series:
            self._sorted = list(series), sorted(self._in_file_order(series))
        return iter(self._sorted[1])

    def _in_file_order(self, series: Sequence[Series]) -> Iterator[Row]:
        readers: dict[object, list[tuple[int, int, Callable[[str], float]]]] = {}
        for place, one in enumerate(series):
            key, column = self._places[one]
            readers.setdefault(key, []).append((place, column, self._parser(column)))
        # A logger may still be appending to the file.
        records = enumerate(islice(self._timeline.records(), self.count))
        labels, starts, nothing = self._labels, self._starts, [nan] * len(series)
        if not labels and not starts[1:]:
            parsers = [(column, parse) for _, column, parse in readers.get(0, ())]
            for number, (_, time, t, cells) in records:
                yield Row(t, number, time, [parse(cells[column]) for column, parse in parsers])
            return
        for number, (_, time, t, cells) in records:
            key = bisect_right(starts, number) - 1
            if labels:
                key = tuple([self._slips.get(label := cells[c].strip(), label) for c in labels])
            values = nothing  # shared, since most rows of a large export may be other sensors'
            if key in readers:
                values = nothing.copy()
                for place, column, parse in readers[key]:
                    values[place] = parse(cells[column])
            yield Row(t, number, time, values)

    def check(self, series: Sequence[Series]) -> None:
        for column in dict.fromkeys(self._places[one][1] for one in series):
            census, name = self._survey.census[column], self._layout.header[column]
            if self._mark(column) is None:
                line, cell = census.first.get("comma?") or census.first["point?"]
                raise InputError(
                    f"{self.name}:{line}: {shown(cell)} in `{name}` is ambiguous: it may have decimals or a "
                    "thousands separator; give --decimal comma or --decimal point"
                )
        for one, (line, cell, count) in ((one, self._lost[one]) for one in series if one in self._lost):
            if one.level is None and not self._survey.census[self._places[one][1]].numbers:
                raise InputError(
                    f"{self.name}:{line}: the column `{one.name}` holds text such as {shown(cell)}, "
                    "not numbers"
                )
            more = f", as are {count - 1:,} more" if count > 1 else ""
            self.notes.append(
                f"{self.name}:{line}: {shown(cell)} in `{one.name}` is not a number, so it is missing{more}"
            )
        if self._survey.repeats:
            self._resolution = coarse_stamps.resolution(self._in_time_order(series))
        if self._resolution is not None:
            self.notes.append(
                f"{self.name}: a sensor has several readings under one time, so they are spread evenly over "
                f"the next {self._resolution:g} s; if they are different sensors', give --sensor-column"
            )

    def _mark(self, column: int) -> numbers.Mark | None:
        return self._options.decimal or self._survey.census[column].mark(self._marks, self._layout.delimiter)

    def _parser(self, column: int) -> Callable[[str], float]:
        return numbers.parser(self._mark(column) or "point", self._survey.census[column].unit)

    def _is_time(self, column: int) -> bool:
        # Beside the time column, `T` and `Ts` are temperatures, and `epoch` is the time again.
        name, cells = self._layout.header[column], self._survey.census[column].sample
        if not is_time_name(name) or len(name) > 2:
            return is_time_name(name)
        values = [value for value in map(numbers.parser("point", ""), cells) if value == value]
        return (
            name.islower()
            and len(name) == 2
            and len(set(values)) > 1
            and values
            in (
                sorted(values),
                sorted(values, reverse=True),
            )
        )

    def _check_times(self) -> None:
        survey, header = self._survey, self._layout.header
        if not survey.count:
            raise InputError(f"{self.name}: has a header but no rows")
        is_year = header[0].lower() == "year" and survey.repeats > 0
        if self._timeline.guessed and (is_year or (survey.rises and survey.falls)):
            raise InputError(
                f"{self.name}: no column is named `time`, and the first, `{header[0]}`, does not "
                "look like one; give --time-column NAME, or --time-column none to count the rows"
            )
        if survey.falls and survey.count > MAX_UNSORTED:
            raise InputError(
                f"{self.name}:{survey.first_fall[0]}: the time goes back, and more than {MAX_UNSORTED:,} "
                "rows must be in the order of time; sort the file"
            )

    def _span(self) -> tuple[float, float]:
        span, strays = self._survey.strays()
        if strays:
            (t, line, time), others = strays[0], len(strays) - 1
            days = max(span[0] - t, t - span[1]) / 86400
            distance = f"{days / 365.25:.0f} years" if days > 730 else f"{days:.0f} days"
            self.notes.append(
                f"{self.name}:{line}: the time {time} lies {distance} {'before' if t < span[0] else 'after'} "
                f"the rest{f', and {others} more are far off' if others else ''}; it is taken as written, "
                "so mend it if a clock was wrong"
            )
        return span

    def _wide(self) -> dict[Series, tuple[object, int]]:
        layout, census = self._layout, self._survey.census
        self._starts = self._joined_files()
        columns = [c for c in census if layout.header[c] or census[c].numbers]
        names = distinct([layout.header[c] or f"column {c + 1}" for c in columns])
        lettered = quantities.is_lettered(names)
        described = [self._describe(c, name, lettered) for c, name in zip(columns, names, strict=True)]
        mark_counts(
            {
                one: [*map(self._parser(c), layout.sample[c])]
                for one, c in zip(described, columns, strict=True)
            }
        )
        return {
            replace(series, name=f"{series.name} ({part + 1})") if part else series: (part, column)
            for part in range(len(self._starts))
            for series, column in zip(described, columns, strict=True)
        }

    def _describe(self, column: int, name: str, lettered: bool) -> Series:
        layout, census = self._layout, self._survey.census[column]
        details = layout.details[column]
        stated = next(filter(None, map(quantities.as_unit, [census.unit, *details])), "")
        quantity, unit = quantities.meaning(name, stated, lettered)
        quantity = quantity or quantities.meaning(" ".join(details)).quantity
        series = Series(name, quantity, unit, Level.of([*map(self._parser(column), census.sample)]))
        if census.lost:
            self._lost[series] = census.lost
        if not census.is_numeric:
            series.unfit = "text" if "text" in census.counts else "empty"
        elif column not in self._numeric:
            series.unfit = "a time"
        elif not layout.header[column]:
            series.unfit = "unnamed"
        elif quantities.is_no_measurement(name):
            series.unfit = NO_MEASUREMENT
        return series

    def _joined_files(self) -> list[int]:
        """Where the header comes again and the same times follow, another logger's file begins."""
        survey = self._survey
        parts = survey.parts
        if any(one.overlaps(other) for one, other in combinations(parts, 2)) and not self._repeats_rows():
            self.notes.append(
                f"{self.name}:{parts[1].line}: the header comes again and the times start over, so each of "
                f"the {len(parts)} parts is taken for another logger; give the files apart to name them"
            )
            return [part.start for part in parts]
        line, fall = survey.first_fall
        if (
            0 < survey.falls <= min(_FEW_FALLS, survey.rises / 4)
            and 1 >= fall / (self.span[1] - self.span[0] or 1) > 0.5
        ):
            self.notes.append(
                f"{self.name}:{line}: the times start over, and each column is still taken for one sensor; "
                "if several loggers' files were joined, give them apart"
            )
        return [0]

    def _repeats_rows(self) -> bool:
        """Whether the second part starts as rows of the first do: then one logger was read out twice."""
        start, columns = self._survey.parts[1].start, self._numeric

        def rows(first: int, stop: int) -> Iterator[tuple[object, ...]]:
            return (
                (t, *(cells[c] for c in columns))
                for _, _, t, cells in islice(self._timeline.records(), first, stop)
            )

        again = set(rows(start, start + 5))
        return {row for row in rows(0, start) if row in again} == again

    def _long(self, label: int) -> dict[Series, tuple[object, int]]:
        header, value = self._layout.header, None
        if (wanted := self._options.value_column) is not None:
            value = chosen(self.name, "--value-column", header, wanted)
            if value not in self._survey.census:
                raise InputError(f"{self.name}: --value-column names `{wanted}`, which is the time column")
        self._timeline = replace(
            self._timeline, spelling=replace(self._timeline.spelling, one_row_an_instant=False)
        )
        form = long_form.LongForm(self._timeline, self._survey, label, self._numeric, self._parser, value)
        self._labels, self._lost, self._slips = form.columns, form.lost, form.slips
        if form.slips:
            slips = [f"{shown(slip)} as {shown(usual)}" for slip, usual in form.slips.items()]
            self.notes.append(f"{self.name}: took {listed(slips)}")
        if len({column for _, column in form.places.values()}) > 1:
            self.hint = ", or a column with --value-column"
        if form.unlabelled:
            self.notes.append(f"{self.name}: rows with nothing in the column `{header[label]}` are left out")
        return dict(form.places)
