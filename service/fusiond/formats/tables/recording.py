"""The sensors that are taken from one or several tables, and their rows merged in the order of time."""

import heapq
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby
from math import nan
from pathlib import PurePath

from fusiond.errors import InputError
from fusiond.formats.tables import quantities
from fusiond.formats.tables.agreement import steadily_apart
from fusiond.formats.tables.options import Options, chosen, listed, matching, position, squeezed
from fusiond.formats.tables.series import (
    Row,
    Series,
    Source,
    by_quantity,
    constants,
    distinct,
    odd_ones,
    one_quantity,
)

_PACKED = (".gz", ".bz2", ".xz", ".zip")


def _file_names(paths: Sequence[str]) -> list[str]:
    """Each file's name without its endings, and with its folder's if two are alike."""
    files = [PurePath(path) for path in paths]
    stems = [(file.with_suffix("") if file.suffix.lower() in _PACKED else file).stem for file in files]
    return distinct([
        f"{file.parent.name}.{stem}".lstrip(".") if stems.count(stem) > 1 else stem
        for file, stem in zip(files, stems, strict=True)
    ])  # fmt: skip


def iso(t: float, zoned: bool = True) -> str:
    try:
        text = datetime.fromtimestamp(t, UTC).isoformat()
    except (OverflowError, ValueError, OSError):
        return repr(t)
    return text.replace("+00:00", "Z" if zoned else "")


class Catalogue:
    """Every series of some sources, under names that tell them apart."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self.name = listed([source.name for source in sources])
        self.notes: list[str] = []
        self.home = {series: source for source in sources for series in source.series}
        self._files = dict(zip(sources, _file_names([source.name for source in sources]), strict=True))
        self.series = list(self.home)

    def file_of(self, series: Series) -> str:
        return self._files[self.home[series]]

    def full_name(self, series: Series) -> str:
        return f"{self.file_of(series)}.{series.name}" if self.sources[1:] else series.name

    def names(self, taken: Sequence[Series]) -> list[str]:
        """The shortest that tell these apart: in long form the sensors', and with several files theirs."""
        names = []
        for series in taken:
            fellows = [other for other in taken if self.home[other] is self.home[series]]
            sensors = [other.sensor for other in fellows]
            name = series.sensor if series.sensor and sensors.count(series.sensor) == 1 else series.name
            file = self.file_of(series)
            names.append(name if not self.sources[1:] else f"{file}.{name}" if fellows[1:] else file)
        return distinct(names)

    def spellings(self, quantity: str | None) -> dict[str, Series]:
        """Every name by which a configuration can ask for a series."""
        pool = self._of_quantity(self._fit(), quantity) if quantity else self.series
        fit = [series for series in pool if not series.unfit]
        found = dict(zip(self.names(fit), fit, strict=True))
        own = [series.name for series in pool]
        found |= {
            series.name: series for series in pool if own.count(series.name) == 1 and series.name not in found
        }
        return found | {name: series for series in pool if (name := self.full_name(series)) not in found}

    def choose(self, options: Options) -> tuple[list[Series], Series | None]:
        """With no configuration: the sensors, and which of them is the reference."""
        fit = self._fit()
        if options.columns is not None:
            taken = self._named(options.columns, options.quantity)
            if options.quantity is not None:
                taken = self._of_quantity(taken, options.quantity)
        else:
            self._note_unfit()
            if not fit:
                names = listed([series.name for series in self.series])
                raise InputError(f"{self.name}: has no column of numbers beside the time, among {names}")
            taken = self._of_quantity(fit, options.quantity)
        reference = None if options.reference is None else self._reference(options.reference, taken)
        if reference is not None and reference not in taken:
            taken.append(reference)
        self._note_doubts(taken, fit if options.columns is None else taken, reference)
        return taken, reference

    def _fit(self) -> list[Series]:
        for series in constants([series for series in self.series if not series.unfit]):
            series.unfit = "a constant"
        return [series for series in self.series if not series.unfit]

    def _of_quantity(self, among: Sequence[Series], wanted: str | None) -> list[Series]:
        try:
            return one_quantity(self.name, among, wanted, max(source.hint for source in self.sources))
        except InputError as error:
            raise InputError("\n".join([str(error), *self.notes])) from None

    def _fitting(self, wanted: str, quantity: str | None = None) -> list[Series]:
        """What a name selects: a series, a column of every file or sensor, or a whole file."""
        key = squeezed(wanted)
        for names in (
            lambda s: [self.full_name(s)] * (not s.sensor or not s.unfit),
            lambda s: [s.name, *s.aliases, s.sensor] * (not s.unfit),
            lambda s: [s.name, *s.aliases],
        ):
            if whole := [
                series for series in self.series if key in map(squeezed, filter(None, names(series)))
            ]:
                exact = [series for series in whole if self.full_name(series) == wanted]
                return exact or whole
        files = [
            source for source, name in self._files.items() if key in (squeezed(name), squeezed(source.name))
        ]
        return [
            series
            for series in self.series
            if self.home[series] in files and self.sources[1:] and not series.unfit
        ]

    def _named(self, parts: Sequence[str], quantity: str | None) -> list[Series]:
        """`parts` were split at commas, which a name may hold: the longest run that fits is one name."""
        taken: list[Series] = []
        names = [self.full_name(series) for series in self.series]
        start = 0
        while start < len(parts):
            for stop in range(min(len(parts), start + 8), start, -1):
                wanted = ",".join(parts[start:stop])
                found = self._fitting(wanted)
                if found or stop == start + 1 or matching(names, wanted):
                    break
            if found and len(by_quantity(found)) > 1:  # a file or a device that has several
                found = self._of_quantity(found, quantity)
            taken += found or self._by_part("--columns", wanted, self.series)
            start = stop
        return list(dict.fromkeys(taken))

    def _by_part(self, option: str, wanted: str, among: Sequence[Series]) -> list[Series]:
        names = [self.full_name(series) for series in among]
        found = [among[index] for index in matching(names, wanted)]
        found = [series for series in found if not series.unfit] or found
        if len({series.name for series in found}) == 1:  # one column, of one file or of each
            return found
        return [among[chosen(self.name, option, names, wanted)]]

    def _reference(self, wanted: str, taken: Sequence[Series]) -> Series:
        if (index := position(self.names(taken), wanted)) is not None:
            return taken[index]
        found = self._fitting(wanted)
        if not found:
            is_taken = matching([self.full_name(series) for series in taken], wanted)
            found = self._by_part("--reference", wanted, taken if is_taken else self.series)
        found = [series for series in found if series in taken] or found
        if found[1:]:
            fitting = listed([self.full_name(series) for series in found])
            raise InputError(f"{self.name}: --reference names `{wanted}`, which fits several: {fitting}")
        return found[0]

    def _note_unfit(self) -> None:
        for source in self.sources:
            reasons: dict[str, list[str]] = {}
            for series in source.series:
                if series.unfit:
                    reasons.setdefault(series.unfit, []).append(series.name)
            if reasons:
                parts = [f"{listed(names)} ({reason})" for reason, names in reasons.items()]
                self.notes.append(f"{source.name}: left out: {'; '.join(parts)}")

    def _note_doubts(
        self, taken: Sequence[Series], offered: Sequence[Series], reference: Series | None
    ) -> None:
        if unsure := [self.full_name(s) for s in offered if s not in taken and not s.quantity]:
            self.notes.append(
                f"{self.name}: left out, since nothing says which quantity it is: {listed(unsure)}; "
                "--columns takes any series by name"
            )
        for source in self.sources:
            if offered is not taken and not any(self.home[series] is source for series in taken):
                self.notes.append(f"{source.name}: has no series of that quantity, and is left out")
        names = dict(zip(taken, self.names(taken), strict=True))
        first = next((series for series in taken if series.unit), taken[0])
        for series in taken:
            if not quantities.convertible(series.unit, first.unit):
                raise InputError(
                    f"{self.name}: `{names[series]}` is in {series.unit} and `{names[first]}` in "
                    f"{first.unit}, which cannot be converted to each other; choose others with --columns"
                )
        if len(kinds := list(dict.fromkeys(series.quantity for series in taken if series.quantity))) > 1:
            self.notes.append(f"{self.name}: fused as asked, though the names speak of {listed(kinds)}")
            return
        # Beside a reference, a steady difference is what the user has come to measure. Angles wrap.
        compared = [] if reference or "direction" in first.quantity else taken
        apart = steadily_apart({series: self.home[series] for series in compared})
        if odd := apart or {series: series.level.middle for series in odd_ones(taken) if series.level}:
            levels = [f"{names[series]} near {level:.4g}" for series, level in odd.items()]
            steadily = ". They differ steadily, by far more than their noise" * bool(apart)
            self.notes.append(
                f"{self.name}: far from the other sensors: {listed(levels)}{steadily}; if that is another "
                "place, quantity or unit, choose the sensors with --columns"
            )


class Recording:
    """Some series of a catalogue. One table keeps its rows; several give a row for each instant."""

    def __init__(self, catalogue: Catalogue, series: Sequence[Series], names: Sequence[str] = ()) -> None:
        self.name, self.series = catalogue.name, list(series)
        self.names = list(names) or catalogue.names(series)
        parts = {source: [s for s in series if catalogue.home[s] is source] for source in catalogue.sources}
        self._parts = {source: own for source, own in parts.items() if own}
        for source, own in self._parts.items():
            source.check(own)
        sources = list(self._parts)
        self.is_merged = len(catalogue.sources) > 1
        self.is_staggered = self.is_merged or sources[0].is_joined  # each logger writes rows of its own
        self.count = sum(source.count for source in sources)  # of the tables' rows
        self.is_dated = any(source.is_dated for source in sources)
        self.is_zoned = any(source.is_zoned for source in sources)
        self.span = min(source.span[0] for source in sources), max(source.span[1] for source in sources)
        self.notes = [*catalogue.notes, *(note for source in catalogue.sources for note in source.notes)]
        if sources[1:]:
            self._compare_clocks(sources)

    def _compare_clocks(self, sources: Sequence[Source]) -> None:
        dated, counted = ([s.name for s in sources if s.is_dated == kind] for kind in (True, False))
        if dated and counted:
            raise InputError(
                f"{self.name}: {listed(dated)} has dates and {listed(counted)} has none, "
                "so they cannot be put on one clock"
            )
        if self.is_zoned and (zoneless := [source.name for source in sources if not source.is_zoned]):
            self.notes.append(
                f"{listed(zoneless)}: the times name no zone, while other files' do, and are taken as UTC; "
                "if they are local, give --timezone"
            )
        for source in sources:
            first, last = source.span
            if not any(
                other.span[0] <= last and first <= other.span[1] for other in sources if other is not source
            ):
                self.notes.append(
                    f"{source.name}: shares no time with another file, so nothing checks its sensors"
                )

    def each_source(self) -> list[Iterator[Row]]:
        """Each table's own rows."""
        return [source.rows(own) for source, own in self._parts.items()]

    def rows(self) -> Iterator[Row]:
        return self._merged() if self.is_merged else self.each_source()[0]

    def _merged(self) -> Iterator[Row]:
        def tagged(rows: Iterator[Row], own: list[Series]) -> Iterator[tuple[Row, list[int]]]:
            places = [place for place, series in enumerate(self.series) if series in own]
            return ((row, places) for row in rows)

        shapes = {re.sub(r"\d+", "0", next(rows).time) for rows in self.each_source()}
        as_written = not self.is_dated or (len(shapes) == 1 and not self.is_zoned)
        streams = map(tagged, self.each_source(), self._parts.values())
        number = 0
        for t, together in groupby(heapq.merge(*streams, key=lambda pair: pair[0].t), lambda pair: pair[0].t):
            merged: list[list[float]] = [[nan] * len(self.series)]
            for row, places in together:
                for place, value in zip(places, row.values, strict=True):
                    if value == value:
                        if merged[-1][place] == merged[-1][place]:  # a second value at one time: another row
                            merged.append([nan] * len(self.series))
                        merged[-1][place] = value
            time = iso(t, self.is_zoned) if not as_written else row.time if len(shapes) == 1 else repr(t)
            for values in merged:
                yield Row(t, number, time, values)
                number += 1
