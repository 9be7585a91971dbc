"""The output table: the time as it was written, the value, its deviation, and each sensor's status."""

import re
from collections.abc import Callable, Sequence
from math import sqrt

import orjson

from fusiond.engine.records import Estimates

_SIGNED_NUMBER = re.compile(r"[-+][0-9.,]+(?:[eE][-+]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def cell(text: str) -> str:
    """Text as a CSV cell that no spreadsheet takes for a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


class TableWriter:
    """Takes rows in the order of time, and writes them in the order of the input."""

    def __init__(self, write: Callable[[bytes], object], sensors: Sequence[str], states: int | None) -> None:
        """With `states`, the spread and every state with its deviation follow the statuses."""
        self._write, self._sensors, self._states = write, sensors, states
        extra = (
            [] if states is None else ["spread", *(f"{c}{i}" for i in range(states) for c in ("x", "std"))]
        )
        taken = {"time", "value", "std", *extra}
        statuses = [f"{name} status" if name.lower() in taken else name for name in sensors]
        write(",".join(map(cell, ["time", "value", "std", *statuses, *extra])).encode() + b"\n")
        self._absent = ",," + ",".join(["silent"] * len(sensors)) + "," * len(extra)
        self._waiting: dict[int, bytes] = {}
        self._next = 0
        self._statuses: object = None
        self._status_cells = ""

    def add(self, number: int, time: str, estimate: Estimates | None) -> None:
        line = f"{cell(time)},{self._absent if estimate is None else self._cells(estimate)}\n".encode()
        if number != self._next:
            self._waiting[number] = line
            return
        self._write(line)
        self._next += 1
        while self._next in self._waiting:
            self._write(self._waiting.pop(self._next))
            self._next += 1

    def _cells(self, estimate: Estimates) -> str:
        if (statuses := estimate.sensors[0]) is not self._statuses:  # one map serves until a status changes
            self._statuses, self._status_cells = statuses, ",".join(statuses[name] for name in self._sensors)
        # orjson writes the shortest exact form of a number several times faster than repr.
        numbers = orjson.dumps((estimate.x.item(0), sqrt(max(estimate.P.item(0), 0.0))))[1:-1].decode()
        text = f"{numbers},{self._status_cells}"
        if self._states is not None:
            text += "," if estimate.spread is None else f",{float(estimate.spread[0])!r}"
            for i in range(self._states):
                text += f",{estimate.x.item(i)!r},{sqrt(max(estimate.P.item(0, i, i), 0.0))!r}"
        return text
