"""The series that a source offers, and which of them are sensors of one quantity."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from fusiond.errors import InputError
from fusiond.formats.tables import quantities
from fusiond.formats.tables.options import listed, matching

# Two columns are on unlike levels if their usual ranges do not meet and one median is this many times the
# other. Near zero any ratio can occur, so the medians must also be a whole unit apart.
_UNLIKE_RATIO, _UNLIKE_GAP = 2.0, 1.0
NO_MEASUREMENT = "an id, a count or a coordinate"
_NAMELESS = "column"  # the stem of the names in a table with no header
_COUNTED_ROWS = 10  # rows that rise by exactly 1, before a column is taken for a count of them


class Row(NamedTuple):
    t: float
    number: int  # its place in the output, from 0
    time: str  # as it was written
    values: list[float]  # NaN where there is none

    @property
    def is_empty(self) -> bool:
        return all(value != value for value in self.values)


class Level(NamedTuple):
    """Where a series usually lies: its 5th, 50th and 95th percentiles."""

    low: float
    middle: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Level | None":
        known = sorted(value for value in values if value == value)
        edge = len(known) // 20
        return cls(known[edge], known[len(known) // 2], known[-1 - edge]) if known else None

    def is_unlike(self, other: "Level") -> bool:
        apart, smaller = abs(self.middle - other.middle), min(abs(self.middle), abs(other.middle))
        disjoint = self.low > other.high or other.low > self.high
        return disjoint and apart > max(_UNLIKE_GAP, (_UNLIKE_RATIO - 1) * smaller)


@dataclass(eq=False)
class Series:
    """One column or, in long form, one sensor's rows of a column."""

    name: str
    quantity: str = ""  # empty: nothing says which
    unit: str = ""
    level: Level | None = None
    unfit: str = ""  # why it is no sensor unless it is asked for by name
    sensor: str = ""  # in long form: the name without its quantity's
    aliases: list[str] = field(default_factory=list)  # other names that select it


class Source(Protocol):
    """A file, or a table in memory."""

    name: str
    series: list[Series]
    count: int  # of rows
    is_dated: bool
    is_zoned: bool  # its times say, or have been told, which zone they are in
    is_joined: bool  # several loggers' files, one after another
    span: tuple[float, float]  # of its times, without strays
    notes: list[str]  # what was left out or guessed, for the user to see
    hint: str  # another way to choose among its quantities

    def rows(self, series: Sequence[Series]) -> Iterator[Row]:
        """In the order of time, with a value for each of `series`."""

    def check(self, series: Sequence[Series]) -> None:
        """Before these are read: raise InputError if one cannot be, and note the cells that will be lost."""


def mark_counts(first_values: Mapping[Series, Sequence[float]]) -> None:
    """A column that counts the rows is no sensor, whatever its name, unless there is nothing else."""
    fit = [series for series in first_values if not series.unfit]
    counts = [series for series in fit if not series.quantity and _counts_rows(first_values[series])]
    for series in counts if len(counts) < len(fit) else ():
        series.unfit = NO_MEASUREMENT


def _counts_rows(values: Sequence[float]) -> bool:
    steps = set(np.diff(values).tolist())
    return len(values) >= _COUNTED_ROWS and steps in ({1.0}, {-1.0}) and values[0].is_integer()


def _are_unlike(one: Series, other: Series) -> bool:
    comparable = one.unit == other.unit or not (one.unit and other.unit)
    return bool(comparable and one.level and other.level and one.level.is_unlike(other.level))


def odd_ones(series: Sequence[Series]) -> list[Series]:
    """Those whose level is unlike that of most of the others."""
    return [s for s in series if 2 * sum(_are_unlike(s, other) for other in series) > len(series) - 1]


def constants(series: Sequence[Series]) -> list[Series]:
    """Unnamed numbers that never change, far from everything that does: ids, heights, settings."""
    moving = [s for s in series if s.level and s.level.low < s.level.high]
    still = [s for s in series if s.level and s.level.low == s.level.high and not s.quantity]
    # `probe_c`, stuck beside `probe_a`, is a sensor, and the guard's business.
    stems = {quantities.stem(s.sensor or s.name) for s in moving}
    return [
        s
        for s in still
        if moving
        and quantities.stem(s.sensor or s.name) not in stems
        and all(_are_unlike(s, m) for m in moving)
    ]


def by_quantity(series: Sequence[Series]) -> dict[str, list[Series]]:
    """The series that may be fused with each other, under a name for what they measure."""
    found: dict[str, list[Series]] = {}
    others = _other_fields(series)
    for one in series:
        if one.quantity:
            _place(found, others.get(one, one.quantity), one)
    unnamed = [one for one in series if not one.quantity]
    # `temp_a, temp_b, reference` are of one quantity, unless the units or the values say otherwise.
    if len(found) <= 1 and _may_be_alike(series, unnamed):
        return {next(iter(found), ""): list(series)}
    for one in unnamed:
        label = quantities.stem(one.name)
        is_apart = label in ("", _NAMELESS) or any(_are_unlike(one, other) for other in found.get(label, ()))
        _place(found, one.name if is_apart else label, one)
    return found


def _other_fields(series: Sequence[Series]) -> dict[Series, str]:
    """A numbered device that has a column named for a quantity gives something else in its other columns of
    that unit: `CH1 Wärmeindex (°C)` beside `CH1 Temperature (°C)`. The result has the word for each."""
    parts = {one: quantities.device_and_field(one.name) for one in series}
    named = {(device, one.quantity) for one, (device, _, is_known) in parts.items() if is_known}
    return {
        one: word
        for one, (device, word, is_known) in parts.items()
        if not is_known and word[1:] and any(map(str.isdigit, device)) and (device, one.quantity) in named
    }


def _place(found: dict[str, list[Series]], label: str, one: Series) -> None:
    if not all(quantities.convertible(one.unit, other.unit) for other in found.get(label, ())):
        label = f"{label} in {one.unit}"
    found.setdefault(label, []).append(one)


def _may_be_alike(series: Sequence[Series], unnamed: Sequence[Series]) -> bool:
    unit = next((one.unit for one in series if one.unit), "")
    if not all(quantities.convertible(one.unit, unit) for one in unnamed):
        return False
    # A failed sensor lies far from its fellows too, but it is named as they are.
    odd = odd_ones(series)
    stems = [quantities.stem(one.name) for one in series]
    strangers = [one for one in odd if stems.count(quantities.stem(one.name)) == 1]
    if len(unnamed) < len(series):
        return not any(one in unnamed for one in strangers)
    if len(set(stems)) == 1 and stems[0] != _NAMELESS:
        return 2 * len(odd) < len(series) or len(series) == 2
    return 3 * len(odd) <= len(series)


def one_quantity(where: str, series: Sequence[Series], wanted: str | None, hint: str) -> list[Series]:
    """Raises InputError unless there is just one quantity, or `wanted` singles one out."""
    found = by_quantity(series)
    if wanted is not None:
        labels = list(found)
        hits = [labels[i] for i in matching(labels, wanted)]
        hits = [label for label in hits if "(" not in label] or hits  # `temp` is not the highest temperature
        if not hits:
            named = [series[i] for i in matching([one.name for one in series], wanted)]
            hits = [label for label in labels if any(one in named for one in found[label])]
            if hits == [""]:  # nothing but the names tells these apart
                return named
        if len(hits) == 1:
            return found[hits[0]]
        trouble = "fits several quantities" if hits else "fits none of the quantities"
        choices = {label: found[label] for label in hits} or found
        raise InputError(f"{where}: --quantity `{wanted}` {trouble}:\n{_listing(choices)}")
    if len(found) > 1:
        raise InputError(
            f"{where}: holds several quantities, which must not be fused into one:\n{_listing(found)}\n"
            f"Choose one with --quantity NAME, or name the sensors with --columns{hint}"
        )
    return list(series)


def _listing(found: dict[str, list[Series]]) -> str:
    lines = [f"  {label or 'unnamed'}: {listed([s.name for s in some])}" for label, some in found.items()]
    return "\n".join(lines[:40] + ["  ..."] * bool(lines[40:]))


def distinct(names: Sequence[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        unique, copy = name.strip() or "unnamed", 1
        while unique in taken:
            copy += 1
            unique = f"{name} ({copy})"
        taken[unique] = None
    return list(taken)
