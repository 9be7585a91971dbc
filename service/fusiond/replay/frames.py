"""Fusing a table that is in memory: an array, or a pandas DataFrame. pandas is never imported here."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from math import sqrt
from typing import Any

import numpy as np

from fusiond.api import validate
from fusiond.config.group import Group
from fusiond.config.states import coordinate_names, state_names, tabled_names
from fusiond.engine.design import cautions
from fusiond.errors import ConfigError, InputError
from fusiond.estimation.linalg import Array
from fusiond.formats.estimates import coordinates
from fusiond.formats.tables import quantities
from fusiond.formats.tables.layout import is_time_name
from fusiond.formats.tables.options import Options, chosen, listed
from fusiond.formats.tables.output import coordinate_columns, estimate_columns, state_columns, value_columns
from fusiond.formats.tables.recording import Catalogue
from fusiond.formats.tables.series import NO_MEASUREMENT, Level, Row, Series, distinct, mark_counts
from fusiond.model.resolve import resolve
from fusiond.records import Estimates
from fusiond.replay import binding
from fusiond.replay.journal import Journal
from fusiond.replay.runs import Onlookers, TableRun

_NAME = "data"


def fuse(
    data: Any,
    group: Mapping[str, Any] | None = None,
    *,
    time: Any = None,
    columns: Sequence[str] | None = None,
    quantity: str | None = None,
    reference: str | int | None = None,
    smooth: bool = False,
    full: bool = False,
) -> Any:
    """Fuse a whole table, as `fusiond replay` does. What replay would warn of becomes a `UserWarning`.

    Args:
        data: A DataFrame or an array, with a row for each time and a column for each sensor. NaN is missing.
        group: The keys of one group of a configuration. Without `sensors`, every column is one. With them, a
            DataFrame's columns are found by name, and an array's in the sensors' order.
        time: The name of a DataFrame's column of times, or a time for each row: dates, or seconds. By default
            it is the index or a column of dates; without any, the rows are one period apart.
        columns: The columns to fuse, by name or by a part of it. An array's are named "0", "1" and so on.
        quantity: Which of several quantities to fuse, by a part of its name.
        reference: The column to calibrate the others against.
        smooth: Whether each estimate uses the whole recording, the future too.
        full: Whether to add the spread, and every state with its deviation.

    Returns:
        For a DataFrame, one with the same index: `value`, `std`, each sensor's status, and `uncertainty`.
        A position's coordinates, or `latitude` and `longitude`, come before `uncertainty`.
        For an array, one with a row for each of its own, and those columns without the statuses.

    Raises:
        InputError: The data or the group is not valid, or the columns are of several quantities.
    """
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(data, pandas.Series):
        data = data.to_frame()
    is_frame = pandas is not None and isinstance(data, pandas.DataFrame)
    keys = dict(group or {})
    table = table_of(data, time)
    options = Options(
        columns=None
        if columns is None
        else [str(c) for c in ([columns] if isinstance(columns, str) else columns)],
        quantity=quantity,
        reference=None if reference is None else str(reference),
    )
    bound = _bind(table, keys, options, by_place=not is_frame)
    journal, result = Journal(quiet=True, mute=True), _Result(table.count, bound.group, full)
    for note in [*cautions(bound.group), *bound.recording.notes]:
        journal.warn(note)
    try:
        run = TableRun(_NAME, bound, smooth)
    except ConfigError as error:
        raise ConfigError(error.key[2:], error.reason) from None
    run.play(result, Onlookers(journal, hide_progress=True))
    journal.summarise(run.engine, run.groups, run.now, {}, is_table=True)
    for text in journal.warnings:
        warnings.warn(text.replace("--", ""), stacklevel=2)
    return pandas.DataFrame(result.columns(), index=data.index) if pandas and is_frame else result.figures


def table_of(data: Any, time: Any) -> "_Table":
    pandas = sys.modules.get("pandas")
    return (
        _from_frame(data, time) if pandas and isinstance(data, pandas.DataFrame) else _from_array(data, time)
    )


class _Table:
    """A source of series. `times` is None where the rows are counted."""

    def __init__(
        self, names: Sequence[str], columns: Sequence[Array | None], times: Array | None, dated: bool
    ) -> None:
        self.name, self.hint, self.notes = _NAME, "", list[str]()
        self.is_dated, self.is_zoned, self.is_joined = dated, True, False
        self.times, self.tick = times, 1.0
        lettered = quantities.is_lettered(names)
        self._columns: dict[Series, Array] = {}
        self.series = []
        for name, column in zip(distinct(names), columns, strict=True):
            series = Series(name, *quantities.meaning(name, "", lettered))
            if column is not None:
                self._columns[series] = column = np.where(np.isfinite(column), column, np.nan)
                known = column[column == column]
                series.level = Level.of(known[:: 1 + len(known) // 400].tolist())
            if series.level is None:
                series.unfit = "text" if column is None else "empty"
            elif quantities.is_no_measurement(name):
                series.unfit = NO_MEASUREMENT
            self.series.append(series)
        mark_counts({series: column[:200].tolist() for series, column in self._columns.items()})
        self.count = max(map(len, self._columns.values()), default=0)
        if not self.count:
            raise InputError(f"{_NAME}: has no rows of numbers")
        if times is not None and (times.shape != (self.count,) or not (np.abs(times) < 1e12).all()):
            raise InputError(f"{_NAME}: needs a time for each of its {self.count:,} rows: a date, or seconds")
        self.span = (0.0, np.inf) if times is None else (float(times.min()), float(times.max()))

    def check(self, series: Sequence[Series]) -> None:
        for one in series:
            if one not in self._columns:
                raise InputError(f"{_NAME}: the column `{one.name}` does not hold numbers")

    def rows(self, series: Sequence[Series]) -> Iterator[Row]:
        times = self.tick * np.arange(self.count) if self.times is None else self.times
        values = np.column_stack([self._columns[one] for one in series])
        for number in np.argsort(times, kind="stable").tolist():
            yield Row(times.item(number), number, f"row {number}", values[number].tolist())


def _seconds(times: Any) -> tuple[Array, bool]:
    """Also whether they are dates."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = times.array.tz_convert(None)
    times = np.asarray(times)
    try:
        if times.dtype.kind in "OUS":
            times = times.astype("datetime64[us]")
        if is_dated := times.dtype.kind == "M":
            times = times - np.datetime64(0, "s")
        return (times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times.astype(float)), is_dated
    except (ValueError, TypeError):
        raise InputError(
            f"{_NAME}: the times are not dates or seconds; convert them with pandas.to_datetime"
        ) from None


def _from_array(data: Any, time: Any) -> _Table:
    try:
        values: Array = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (ValueError, TypeError):
        raise InputError(f"{_NAME}: must be a DataFrame, or an array of numbers") from None
    if values.ndim not in (1, 2):
        raise InputError(
            f"{_NAME}: has {values.ndim} dimensions; it needs a row for each time, "
            "and a column for each sensor"
        )
    columns = list(np.atleast_2d(values.T))
    return _Table(
        [str(i) for i in range(len(columns))], columns, *((None, False) if time is None else _seconds(time))
    )


def _from_frame(frame: Any, time: Any) -> _Table:
    names = [".".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, place] for place in range(len(names))]
    place = None
    if isinstance(time, str):
        place = chosen(_NAME, "`time`", names, time)
    elif time is None and frame.index.dtype.kind not in "Mm":
        dated = [i for i, column in enumerate(columns) if column.dtype.kind in "Mm"]
        named = [i for i, name in enumerate(names) if is_time_name(name) and (name[2:] or name == "t")]
        place = next(iter(dated + named), None)
    if place is not None:
        time, _ = columns.pop(place), names.pop(place)
    elif time is None and (frame.index.dtype.kind in "Mmf" or is_time_name(str(frame.index.name))):
        time = frame.index
    return _Table(
        names, [_numbers(column) for column in columns], *((None, False) if time is None else _seconds(time))
    )


def _numbers(column: Any) -> Array | None:
    try:
        return None if column.dtype.kind in "Mmb" else np.asarray(column.to_numpy(float, na_value=np.nan))
    except (ValueError, TypeError):
        return None


def _bind(table: _Table, keys: dict[str, Any], options: Options, by_place: bool) -> binding.Binding:
    if "sensors" not in keys:
        if validate({**keys, "period": 1, "sensors": {"any": {}}}).model.preset == "location":
            raise InputError(
                f"{_NAME}: `model: location` needs `sensors`, to say which columns go together, as in "
                "{'gps': {'value': ['lat', 'lon']}}"
            )
        if "period" in keys:
            table.tick = validate({"period": keys["period"], "sensors": {"any": {}}}).period
        bound = binding.unconfigured(Catalogue([table]), options)
        assert bound.keys is not None
        return binding.Binding(
            bound.recording, validate(bound.keys | keys), None if "period" in keys else bound.keys
        )
    group = validate(keys)
    table.tick = group.period
    if by_place:
        names = [
            f"{name}.{i}" if width > 1 else name
            for name, _, width in binding.sources(group)
            for i in range(width)
        ]
        if len(names) != len(table.series):
            raise InputError(f"{_NAME}: has {len(table.series)} columns, but the group reads {listed(names)}")
        for series, name in zip(table.series, names, strict=True):
            series.name = name
    if options.columns is not None:
        group = binding.with_sensors(group, list(options.columns), _NAME)
    if options.reference is not None:
        group = binding.with_reference(group, options.reference, _NAME)
    return binding.configured(Catalogue([table]), group, options.quantity)


class _Result:
    """A writer of rows, into arrays."""

    def __init__(self, count: int, group: Group, full: bool) -> None:
        self._sensors = list(group.sensors)
        self._states = state_columns(state_names(resolve(group))) if full else []
        self._axes = coordinate_columns(coordinate_names(group), self._states)
        self._values = value_columns(tabled_names(group), [*self._axes, *self._states])
        self._extra = [*self._axes, *self._values, *self._states]
        self.figures = np.full((count, 3 + len(self._extra)), np.nan)
        self._statuses: list[Mapping[str, str]] = [dict.fromkeys(self._sensors, "silent")] * count

    def row(self, row: Row, block: Estimates | None) -> None:
        if block is None:
            return
        extra = [coordinates(block, 0, index + 1)[index] for index in self._axes.values()]
        named = {} if block.values is None else block.values[0]
        extra += [named[name][part] if name in named else np.nan for name, part in self._values.values()]
        if self._states:
            states = np.column_stack([block.x[0], np.sqrt(block.P[0].diagonal().clip(0))])
            extra += [np.nan if block.spread is None else block.spread[0], *states.ravel()]
        std = sqrt(max(block.P.item(0), 0.0))
        self.figures[row.number] = block.x.item(0), std, *extra, block.uncertainty[0]
        self._statuses[row.number] = block.sensors[0]

    def columns(self) -> dict[str, Any]:
        value, std, *rest = self.figures.T
        statuses = [[each[name] for each in self._statuses] for name in self._sensors]
        return dict(
            zip(estimate_columns(self._sensors, self._extra), [value, std, *statuses, *rest], strict=True)
        )
