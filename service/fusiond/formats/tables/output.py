"""The output table: the time as it was written, the value, its deviation, each status, the uncertainty."""

import re
from collections.abc import Callable, Mapping, Sequence
from math import sqrt

import orjson

from fusiond.formats.estimates import coordinates
from fusiond.records import Estimates

_SIGNED_NUMBER = re.compile(r"[-+][0-9.,]+(?:[eE][-+]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_FORMULA = ("=", "+", "-", "@")
_TAKEN = ("time", "group", "value", "std", "spread", "uncertainty")


def cell(text: str) -> str:
    """Text as a CSV cell that no spreadsheet takes for a formula."""
    if text.lstrip().startswith(_FORMULA) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def state_columns(names: Sequence[str]) -> list[str]:
    """What `--full` adds."""
    columns = ["spread"]
    for index, name in enumerate(names):
        is_bare = name == f"x{index}" or name in _TAKEN
        columns += [f"x{index}", f"std{index}"] if is_bare else [name, f"{name}_std"]
    return columns


def value_columns(names: Sequence[str], taken: Sequence[str] = ()) -> dict[str, tuple[str, int]]:
    """What `values` add: each column with its name there, and 0 for the value or 1 for the uncertainty."""
    columns: dict[str, tuple[str, int]] = {}
    for name in names:
        column = f"values.{name}" if name in _TAKEN else name
        columns |= {column: (name, 0), f"{column}_uncertainty": (name, 1)}
    return {column: own for column, own in columns.items() if column not in taken}


def coordinate_columns(names: Sequence[str], taken: Sequence[str] = ()) -> dict[str, int]:
    """What a position adds, each with the index of its coordinate. `taken` are those that `--full` adds."""
    columns = {f"x{index}" if name in _TAKEN else name: index for index, name in enumerate(names)}
    return {column: index for column, index in columns.items() if column not in taken}


def estimate_columns(
    sensors: Sequence[str], extra: Sequence[str] = (), lead: Sequence[str] = ("time",)
) -> list[str]:
    taken = {name.lower() for name in (*lead, "value", "std", *extra, "uncertainty")}
    statuses = [f"{name} status" if name.lower() in taken else name for name in sensors]
    return ["value", "std", *statuses, *extra, "uncertainty"]


class InOrder:
    """Takes numbered lines in any order, and writes them in that of their numbers."""

    def __init__(self, write: Callable[[bytes], object]) -> None:
        self._write = write
        self._waiting: dict[int, bytes] = {}
        self._next = 0

    def add(self, number: int, line: bytes) -> None:
        if number != self._next:
            self._waiting[number] = line
            return
        self._write(line)
        self._next += 1
        while self._next in self._waiting:
            self._write(self._waiting.pop(self._next))
            self._next += 1


class TableWriter:
    """`axes` names the coordinates of each group that is a position, and they follow the statuses.

    Each of the `values` comes next, with its uncertainty.

    With `states`, the spread and every state with its deviation come next.

    With `grouped`, a column names each row's group, and a group leaves empty what it does not have.
    """

    def __init__(
        self,
        write: Callable[[bytes], object],
        sensors: Sequence[str],
        states: Sequence[str] | None,
        *,
        axes: Mapping[str, Sequence[str]] | None = None,
        values: Sequence[str] = (),
        grouped: bool = False,
        separator: str = ",",
    ) -> None:
        self._sensors, self._states, self._grouped, self._separator = sensors, states, grouped, separator
        lead, extra = ["time", "group"][: 1 + grouped], [] if states is None else state_columns(states)
        self._axes = {group: coordinate_columns(names, extra) for group, names in (axes or {}).items()}
        self._places = list(dict.fromkeys(column for own in self._axes.values() for column in own))
        self._values = value_columns(values, self._places + extra)
        extra = [*self._places, *self._values, *extra]
        write(separator.join(map(cell, [*lead, *estimate_columns(sensors, extra, lead)])).encode() + b"\n")
        self._absent = separator.join(["", "", *["silent"] * len(sensors), *[""] * len(extra), ""])
        self._lines = InOrder(write)
        self._statuses: object = None
        self._status_cells = ""

    def add(self, number: int, time: str, block: Estimates | None, row: int = 0) -> None:
        cells = self._absent if block is None else self._cells(block, row)
        self._lines.add(number, f"{cell(time)}{self._separator}{cells}\n".encode())

    def _cells(self, block: Estimates, row: int) -> str:
        mark = self._separator
        if (statuses := block.sensors[row]) is not self._statuses:  # one map serves until a status changes
            self._statuses = statuses
            self._status_cells = mark.join([statuses.get(name, "") for name in self._sensors])
        # orjson writes the shortest exact form of a number several times faster than repr.
        figures = block.x.item(row, 0), sqrt(max(block.P.item(row, 0, 0), 0.0)), float(block.uncertainty[row])
        value, std, uncertainty = orjson.dumps(figures)[1:-1].decode().split(",")
        cells = [cell(block.groups[row])] if self._grouped else []
        cells += value, std, self._status_cells
        if self._places:
            axes = self._axes.get(block.groups[row], {})
            place = coordinates(block, row, 1 + max(axes.values(), default=0))
            cells += [repr(place[axes[column]]) if column in axes else "" for column in self._places]
        if self._values:
            named = {} if block.values is None else block.values[row]
            cells += [
                repr(named[name][part]) if name in named else "" for name, part in self._values.values()
            ]
        if self._states is not None:
            cells.append("" if block.spread is None else repr(float(block.spread[row])))
            for i in range(own := block.x.shape[1]):
                cells += repr(block.x.item(row, i)), repr(sqrt(max(block.P.item(row, i, i), 0.0)))
            cells += ["", ""] * (len(self._states) - own)
        return f"{mark.join(cells)}{mark}{uncertainty}"
