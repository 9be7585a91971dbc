"""A table as rows of numbers in the order of time. A file that is in order is never held in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf, nan
from typing import NamedTuple, TextIO

from fusiond.config.values import shown
from fusiond.errors import InputError
from fusiond.formats.readings import printable
from fusiond.formats.tables import numbers
from fusiond.formats.tables.layout import find_layout, is_time_name
from fusiond.formats.tables.numbers import Census
from fusiond.formats.tables.options import Options, chosen, listed, position
from fusiond.formats.tables.timeline import find_timeline

MAX_LABELS = 1000
_SENSOR_NAMES = (
    "sensor", "sensor_id", "sensor_name", "sensorid", "entity_id", "device", "device_id", "device_name",
    "name", "id", "channel", "variable", "series", "source", "topic", "node", "node_id", "mote", "station",
)  # fmt: skip
_VALUE_NAMES = ("value", "_value", "state", "reading", "measurement", "val", "y")
_COUNTER_NAMES = ("index", "row", "#", "id", "entry_id", "no", "no.", "unnamed: 0")


class Row(NamedTuple):
    t: float
    number: int  # its place in the file, from 0
    time: str  # as it was written
    values: list[float]  # one for each of the table's `names`; NaN where there is none


class Table:
    """Surveys the file once; `rows` then reads it again."""

    def __init__(
        self, open_file: Callable[[], TextIO], name: str, options: Options, sensors: Sequence[str] = ()
    ) -> None:
        """`sensors` are a configuration's: a column with such a name is read even if it is empty."""
        self.name, self._options = name, options
        self.notes: list[str] = []  # what was left out, for the user to see
        self._layout = find_layout(open_file, name)
        self._timeline = find_timeline(self._layout, options)
        self._header = self._layout.header
        self._census = {
            column: Census(numbers.common_unit(cells))
            for column, cells in enumerate(self._layout.sample)
            if column not in self._timeline.columns
        }
        self._labels = {column: dict[str, None]() for column in self._label_candidates()}
        self.count, self.ordered, self._repeats = 0, True, 0
        self._survey()

        self._numeric = [
            column
            for column, census in self._census.items()
            if (census.is_numeric and _may_be_a_sensor(self._header[column]))
            or position(sensors, self._header[column]) is not None
        ]
        self._label = self._label_column()
        self._keys: list[int] | list[str]
        if self._label is None:
            self._columns = self._keys = self._wide_columns()
            self.names = _distinct([self._header[column] for column in self._columns])
        else:
            self._columns = [self._value_column(self._label)]
            self._keys = self._long_labels(self._label)
            self.names = _distinct([printable(label)[:100] for label in self._keys])
            spelling = replace(self._timeline.spelling, one_row_an_instant=False)
            self._timeline = replace(self._timeline, spelling=spelling)
        self._parsers = [(column, self._parser(column)) for column in self._columns]
        self._sorted: list[Row] | None = None

    @property
    def is_dated(self) -> bool:
        return self._timeline.spelling.kind == "date"

    def rows(self) -> Iterator[Row]:
        if self.ordered:
            return self._in_file_order()
        if self._sorted is None:
            self._sorted = sorted(self._in_file_order())
        return iter(self._sorted)

    def _in_file_order(self) -> Iterator[Row]:
        parsers = self._parsers
        places = {key: place for place, key in enumerate(self._keys)}
        # A logger may still be appending to the file.
        for number, (_, time, t, cells) in zip(range(self.count), self._timeline.records(), strict=False):
            values = [parse(cells[column]) for column, parse in parsers]
            if self._label is not None:
                value, values = values[0], [nan] * len(places)
                if (place := places.get(cells[self._label].strip())) is not None:
                    values[place] = value
            yield Row(t, number, time, values)

    def _survey(self) -> None:
        census, previous, descending = list(self._census.items()), -inf, True
        for line, _, t, cells in self._timeline.records():
            for column, tally in census:
                tally.add(cells[column], line)
            for column, labels in self._labels.items():
                if len(labels) <= MAX_LABELS:
                    labels[cells[column].strip()] = None
            self.ordered &= t >= previous
            descending &= t <= previous or not self.count
            self._repeats += t == previous
            self.count += 1
            previous = t
        if not self.count:
            raise InputError(f"{self.name}: has a header but no rows")
        is_year = self._header[0].lower() == "year" and self._repeats > 0
        if self._timeline.guessed and (is_year or not (self.ordered or descending)):
            raise InputError(
                f"{self.name}: no column is named `time`, and the first, `{self._header[0]}`, does not "
                "look like one; give --time-column NAME, or --time-column none to count the rows"
            )

    def _label_candidates(self) -> list[int]:
        if self._options.sensor_column is not None:
            return [chosen(self.name, "--sensor-column", self._header, self._options.sensor_column)]
        named = [column for column in self._census if self._is_named_as_label(column)]
        texts = [
            c for c in self._census if all(numbers.kind(cell) == "text" for cell in self._layout.sample[c])
        ]
        return list(dict.fromkeys(named + texts))

    def _is_named_as_label(self, column: int) -> bool:
        return self._header[column].lower().replace(" ", "_") in _SENSOR_NAMES

    def _label_column(self) -> int | None:
        """The column that says whose value each row holds, if the table is in long form."""
        options = self._options
        if options.sensor_column is not None:
            return next(iter(self._labels))
        if options.columns and all(position(self._header, name) is not None for name in options.columns):
            return None
        for column, labels in self._labels.items():
            census = self._census[column]
            others = [other for other in self._numeric if other != column]
            has_value = any(self._header[other].lower() in _VALUE_NAMES for other in others)
            named = self._is_named_as_label(column)
            recurs = len(labels) < self.count or not census.is_numeric
            if not others or len(labels) > MAX_LABELS or census.marks() or "point?" in census.counts:
                continue
            if named and has_value and (recurs or self._repeats):
                return column
            shares_times = self._repeats > 0 or not self.ordered
            if (
                1 < len(labels) < self.count
                and not census.is_numeric
                and (named or (shares_times and not others[1:]))
            ):
                return column
            if named and len(labels) > 1 and recurs and shares_times:
                return column
        if options.value_column is not None:
            raise InputError(
                f"{self.name}: --value-column needs --sensor-column, the column that names the sensor"
            )
        return None

    def _value_column(self, label: int) -> int:
        if self._options.value_column is not None:
            return self._numeric_column("--value-column", self._options.value_column)
        others = [column for column in self._numeric if column != label]
        named = [column for column in others if self._header[column].lower() in _VALUE_NAMES]
        if len(named or others) != 1:
            raise InputError(
                f"{self.name}: the column `{self._header[label]}` names each row's sensor, but the numeric "
                f"columns are {listed([self._header[i] for i in others]) or 'none'}; choose one with "
                "--value-column, or name the columns to fuse with --columns"
            )
        return (named or others)[0]

    def _long_labels(self, column: int) -> list[str]:
        labels = [label for label in self._labels[column] if label]
        if not labels or len(self._labels[column]) > MAX_LABELS:
            raise InputError(
                f"{self.name}: the column `{self._header[column]}` must name 1 to {MAX_LABELS:,} sensors"
            )
        if self._options.columns is None:
            return labels
        return list(
            dict.fromkeys(labels[chosen(self.name, "--columns", labels, n)] for n in self._options.columns)
        )

    def _numeric_column(self, option: str, name: str) -> int:
        column = chosen(self.name, option, self._header, name)
        if column not in self._census:
            raise InputError(f"{self.name}: {option} names `{name}`, which is the time column")
        census = self._census[column]
        if not census.numbers and "text" in census.first:
            line, cell = census.first["text"]
            raise InputError(
                f"{self.name}:{line}: the column `{name}` holds text such as {shown(cell)}, not numbers"
            )
        return column

    def _wide_columns(self) -> list[int]:
        if self._options.columns is not None:
            return list(
                dict.fromkeys(self._numeric_column("--columns", name) for name in self._options.columns)
            )
        if not self._numeric:
            raise InputError(
                f"{self.name}: has no column of numbers beside the time, among {listed(self._header)}"
            )
        left_out = [
            self._header[column] or f"column {column + 1}"
            for column in self._census
            if column not in self._numeric and (self._header[column] or self._census[column].numbers)
        ]
        if left_out:
            self.notes.append(
                f"{self.name}: left out as text, empty, unnamed, a time or a count: {listed(left_out)}"
            )
        return self._numeric

    def _parser(self, column: int) -> Callable[[str], float]:
        census, name = self._census[column], self._header[column]
        if "text" in census.first:
            line, cell = census.first["text"]
            more = f", as are {count} more" if (count := census.counts["text"] - 1) else ""
            self.notes.append(
                f"{self.name}:{line}: {shown(cell)} in `{name}` is not a number, so it is missing{more}"
            )
        elsewhere = {mark for other in self._numeric for mark in self._census[other].marks()}
        mark = self._options.decimal or census.mark(elsewhere, self._layout.delimiter)
        if mark is None:
            line, cell = census.first.get("comma?") or census.first["point?"]
            raise InputError(
                f"{self.name}:{line}: {shown(cell)} in `{name}` is ambiguous: it may have decimals or a "
                "thousands separator; give --decimal comma or --decimal point"
            )
        return numbers.parser(mark, census.unit)


def _may_be_a_sensor(name: str) -> bool:
    # Beside the time column, `T` is a temperature and `epoch` the time again.
    return name.lower() not in ("", *_COUNTER_NAMES) and (len(name) == 1 or not is_time_name(name))


def _distinct(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        unique, copy = name.strip() or "unnamed", 1
        while unique in taken:
            copy += 1
            unique = f"{name} ({copy})"
        taken[unique] = None
    return list(taken)
