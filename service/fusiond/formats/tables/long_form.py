"""Tables with a row for each reading: the columns that say whose it is, and the series that they make."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from fusiond.errors import InputError
from fusiond.formats.readings import printable
from fusiond.formats.tables import numbers, quantities
from fusiond.formats.tables.layout import MAX_COLUMNS, Layout
from fusiond.formats.tables.numbers import Lost
from fusiond.formats.tables.options import Options, chosen, listed, position
from fusiond.formats.tables.series import NO_MEASUREMENT, Level, Series, distinct
from fusiond.formats.tables.survey import MAX_LABELS, Survey
from fusiond.formats.tables.timeline import Timeline

_SENSOR_NAMES = {
    "sensor", "sensor id", "sensor name", "sensorid", "entity id", "device", "device id", "device name",
    "name", "id", "channel", "variable", "series", "source", "topic", "node", "node id", "mote", "station",
    "station id", "site", "site id", "location", "location id",
}  # fmt: skip
_FIELD_NAMES = {"field", "parameter", "parameter name", "quantity", "metric", "value type", "characteristic"}
_UNIT_NAMES = {"unit", "units", "unit of measurement", "units of measure", "uom"}
_VALUE_NAMES = {"value", "state", "reading", "measurement", "val", "y", "sample measurement"}
_MAX_KEYS = 20 * MAX_LABELS
_KEPT = 64  # times and values of each series, to compare it with the others

Parser = Callable[[int], Callable[[str], float]]  # gives what reads a column
Key = tuple[str, ...]  # a row's cells in the label columns


@dataclass
class _Found:
    times: set[float] = field(default_factory=set)
    cells: dict[int, list[float]] = field(default_factory=dict)  # by column: its first numbers
    texts: dict[int, Lost] = field(default_factory=dict)  # by column

    def take(self, other: "_Found") -> None:
        self.times |= other.times
        for column, cells in other.cells.items():
            self.cells.setdefault(column, []).extend(cells)
        for column, lost in other.texts.items():
            own = self.texts.get(column, lost._replace(cells=0))
            self.texts[column] = min(lost, own)._replace(cells=lost.cells + own.cells)


def _respelt(found: dict[Key, _Found]) -> tuple[dict[str, str], dict[Key, _Found]]:
    """`Shelf` and `shelf.` are one sensor, unless they report together. Gives each slip's usual spelling."""
    times: dict[str, set[float]] = {}
    for key, seen in found.items():
        for label in key:
            times.setdefault(label, set()).update(seen.times)
    usual: dict[str, str] = {}
    slips = {}
    for label in sorted(times, key=lambda label: -len(times[label])):
        first = usual.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label and not _report_together(found, first, label):
            slips[label] = first
    merged: dict[Key, _Found] = {}
    for key, seen in found.items():
        merged.setdefault(tuple(slips.get(label, label) for label in key), _Found()).take(seen)
    return slips, merged


def _report_together(found: dict[Key, _Found], one: str, other: str) -> bool:
    twins = (
        (seen, found.get(tuple(one if label == other else label for label in key)))
        for key, seen in found.items()
        if other in key
    )
    return any(twin and not twin.times.isdisjoint(seen.times) for seen, twin in twins)


def _role(layout: Layout, column: int) -> str:
    name = quantities.words(layout.header[column])
    roles = {"sensor": _SENSOR_NAMES, "field": _FIELD_NAMES, "unit": _UNIT_NAMES, "value": _VALUE_NAMES}
    return next((role for role, names in roles.items() if name in names), "")


def _is_bookkeeping(layout: Layout, column: int) -> bool:
    """InfluxDB numbers its tables, and names its results."""
    return "_field" in layout.header and layout.header[column] in ("result", "table")


def label_candidates(layout: Layout, timeline: Timeline, options: Options) -> list[int]:
    """The likeliest first."""
    columns = [column for column in range(len(layout.header)) if column not in timeline.columns]
    stated = options.sensor_column
    return list(
        dict.fromkeys([
            *([] if stated is None else [chosen(layout.name, "--sensor-column", layout.header, stated)]),
            *(c for role in ("sensor", "field") for c in columns if _role(layout, c) == role),
            *(c for c in columns if "_field" in layout.header and not _is_bookkeeping(layout, c)
              and _role(layout, c) != "value"),
            *(c for c in columns if all(numbers.kind(cell) == "text" for cell in layout.sample[c])),
            *(c for c in columns if _role(layout, c) == "unit"),
        ])
    )  # fmt: skip


def label_column(layout: Layout, survey: Survey, numeric: Sequence[int], options: Options) -> int | None:
    """The column that says whose value each row holds, if the table is in long form."""
    if options.sensor_column is not None:
        return next(iter(survey.labels))
    shares_times = survey.repeats > 0 or bool(survey.falls and survey.rises)
    asks_for_columns = options.columns and all(
        position(layout.header, n) is not None for n in options.columns
    )
    if asks_for_columns and not shares_times:
        return None
    for column, labels in survey.labels.items():
        census, role = survey.census[column], _role(layout, column)
        others = [other for other in numeric if other != column]
        if not others or census.marks() or "point?" in census.counts:
            continue
        if len(labels) > MAX_LABELS:  # too many, which `LongForm` says, unless they are notes or rows' ids
            is_named = role == "sensor" and quantities.words(layout.header[column]) != "id"
            if is_named or (survey.repeats > survey.rises and not (census.is_numeric and others[1:])):
                return column
            continue
        named, recurs = role in ("sensor", "field"), len(labels) < survey.count or not census.is_numeric
        if named and any(_role(layout, other) == "value" for other in others) and (recurs or survey.repeats):
            return column
        is_text = 1 < len(labels) < survey.count and not census.is_numeric
        if is_text and (
            role == "sensor" or (shares_times and (not others[1:] or survey.repeats > survey.rises / 2))
        ):
            return column
        if named and len(labels) > 1 and recurs and shares_times:
            return column
    if options.value_column is not None:
        raise InputError(
            f"{layout.name}: --value-column needs --sensor-column, the column that names the sensor"
        )
    return None


class LongForm:
    """`places` gives each series' key and column, and `slips` the usual spelling of a label."""

    def __init__(
        self,
        timeline: Timeline,
        survey: Survey,
        label: int,
        numeric: Sequence[int],
        parser: Parser,
        value_column: int | None,
    ) -> None:
        self._layout = layout = timeline.layout
        if not any(survey.labels[label]) or len(survey.labels[label]) > MAX_LABELS:
            has = "too many names" if any(survey.labels[label]) else "no name"
            raise InputError(
                f"{layout.name}: the column `{layout.header[label]}` must name 1 to {MAX_LABELS:,} sensors, "
                f"which is the limit, and it has {has}"
            )
        tags = [c for c, labels in survey.labels.items() if c != label and len(labels) <= MAX_LABELS]
        measured = [c for c in numeric if c != label and c not in tags and not _is_bookkeeping(layout, c)]
        named = [c for c in measured if _role(layout, c) == "value"]
        self._main = named[:1] if value_column is None else [value_column]
        self._values = measured if value_column is None else self._main
        if not self._values:
            raise InputError(
                f"{layout.name}: the column `{layout.header[label]}` names each row's sensor, but no other "
                f"holds numbers, among {listed(layout.header)}; name one with --value-column"
            )
        self.slips, found = _respelt(self._gather(timeline, [label, *tags], parser))
        self.columns, found = self._identify([label, *tags], found)
        self._varying = [len({key[i] for key in found}) > 1 for i in range(len(self.columns))]
        self.lost: dict[Series, Lost] = {}
        self.places: dict[Series, tuple[Key, int]] = {}
        for key, seen in found.items():
            for column in self._values:
                if any(key) and (column in seen.cells or column in self._main or not self._values[1:]):
                    series = self._describe(key, column, seen, survey.census[column].unit)
                    series.level = Level.of(seen.cells.get(column, ()))
                    self.places[series] = key, column
                    if column in seen.texts:
                        self.lost[series] = seen.texts[column]
            if len(self.places) > MAX_COLUMNS:
                raise InputError(f"{layout.name}: holds more than {MAX_COLUMNS:,} series; export fewer")
        fit = {key for series, (key, _) in self.places.items() if not series.unfit}
        self.places = {
            s: place for s, place in self.places.items() if s.unfit != "text" or place[0] not in fit
        }
        for series, name in zip(self.places, distinct([s.name for s in self.places]), strict=True):
            series.name = name
        self.unlabelled = any(not any(key) and seen.cells for key, seen in found.items())

    def _gather(self, timeline: Timeline, columns: list[int], parser: Parser) -> dict[Key, _Found]:
        parsers = [(column, parser(column)) for column in self._values]
        found: dict[Key, _Found] = {}
        for line, _, t, cells in timeline.records():
            key = tuple([cells[column].strip() for column in columns])
            if (seen := found.get(key)) is None:
                if len(found) == _MAX_KEYS:
                    names = listed([self._layout.header[column] for column in columns])
                    raise InputError(
                        f"{self._layout.name}:{line}: the columns {names} make more than {_MAX_KEYS:,} series"
                    )
                seen = found[key] = _Found()
            if len(seen.times) < _KEPT:
                seen.times.add(t)
            for column, parse in parsers:
                if (value := parse(cell := cells[column])) == value:
                    if len(kept := seen.cells.setdefault(column, [])) < _KEPT:
                        kept.append(value)
                elif numbers.kind(cell) == "text":
                    lost = seen.texts.get(column, Lost(line, cell.strip(), 0))
                    seen.texts[column] = lost._replace(cells=lost.cells + 1)
        return found

    def _identify(self, columns: list[int], found: dict[Key, _Found]) -> tuple[list[int], dict[Key, _Found]]:
        """Drops each tag that only describes a reading, as a status does, and does not tell series apart."""
        is_influx = "_field" in self._layout.header
        for column in reversed(columns[1:]):
            at = columns.index(column)
            merged: dict[Key, _Found] = {}
            shared = total = 0
            for key, seen in found.items():
                into = merged.setdefault(key[:at] + key[at + 1 :], _Found())
                shared += len(into.times & seen.times)
                total += len(seen.times) * bool(into.times)
                into.take(seen)
            role, labels = _role(self._layout, column), {key[at] for key in found}
            says_what = role in ("field", "unit") or (
                len(labels) > 1 and all(quantities.meaning(label).quantity for label in labels)
            )
            says_who = len(merged) < len(found) and (role == "sensor" or is_influx or 2 * shared > total)
            if not (says_what or says_who):
                columns, found = [c for c in columns if c != column], merged
        return columns, found

    def _describe(self, key: Key, column: int, seen: _Found, unit: str) -> Series:
        layout = self._layout
        roles = [_role(layout, c) for c in self.columns]
        labels = [printable(label)[:100] for label in key]
        shown = [i for i, role in enumerate(roles) if self._varying[i] and role != "unit" and labels[i]]
        sensor = ".".join(labels[i] for i in shown if roles[i] != "field")
        name = ".".join(labels[i] for i in shown) or labels[0]
        stated = next((label for label, role in zip(labels, roles, strict=True) if role == "field"), "")
        unit = next(
            (quantities.as_unit(u) or u for u, r in zip(labels, roles, strict=True) if r == "unit"), unit
        )
        header = layout.header[column]
        # Home Assistant keeps a thermostat's mode as its state, and its reading as an attribute.
        is_attribute = bool(self._main) and column not in self._main
        stands_in = (
            is_attribute
            and quantities.words(header).startswith("current ")
            and self._main[0] not in seen.cells
        )
        if stands_in or (not self._main and self._values[1:]):
            stated = header
        quantity, unit = quantities.meaning(stated or f"{header} {' '.join(labels)}", unit)
        if not stated and (own := quantities.meaning(header, unit)).quantity:
            quantity, unit = own
        series = Series(name, quantity or quantities.stem(stated), unit, sensor=sensor or name)
        if is_attribute or stated == header:
            series.name, series.aliases = f"{name}.{header}", [header]
        if is_attribute and not stands_in:
            series.unfit = "an attribute"
        elif column not in seen.cells and column in seen.texts:
            series.unfit = "text"
        elif not self._main and quantities.is_no_measurement(header):
            series.unfit = NO_MEASUREMENT
        return series
