"""What a replay keeps besides its estimates: each tick as last revised, alarms, and the summaries."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf
from pathlib import Path
from typing import Any, BinaryIO
from zoneinfo import ZoneInfo

import numpy as np

from fusiond.config.group import Group
from fusiond.errors import InputError
from fusiond.fleet.hub import Published
from fusiond.formats.estimates import encode
from fusiond.formats.outputs import estimate_messages, summary_message
from fusiond.formats.tables.output import InOrder, cell
from fusiond.formats.tables.series import Row
from fusiond.model.group import GroupModel
from fusiond.outputs.alarms import State
from fusiond.outputs.backfill import LONGEST_WAIT
from fusiond.outputs.feeds import Feed
from fusiond.outputs.keeper import Keeper
from fusiond.outputs.summaries import Summary
from fusiond.records import Estimates
from fusiond.replay.outputs import format_of


class Record:
    """Holds estimates back for as long as `backfill` may revise them."""

    def __init__(self, groups: Mapping[str, Group]) -> None:
        waits = [
            g.backfill + (g.max_delay + abs(g.lag) + 2) * g.period for g in groups.values() if g.backfill
        ]
        self._wait = max(waits) + LONGEST_WAIT if waits else None
        self._held: dict[float, dict[str, tuple[Published, int]]] = {}  # by instant and group, with its row
        self._instants: list[float] = []  # a heap

    def add(self, published: Iterable[Published]) -> Iterator[Published]:
        """Yields those that nothing can revise."""
        for each in published:
            if self._wait is None:
                yield each
            else:
                self._at(each.block.t).update(
                    (name, (each, row)) for row, name in enumerate(each.block.groups)
                )

    def revise(self, block: Estimates) -> None:
        """An alarm stays as it stood at the time."""
        held, (name,) = self._at(block.t), block.groups
        held[name] = Published(block, held[name][0].alarms if name in held else {}), 0

    def release(self, now: float = inf) -> Iterator[Published]:
        while self._instants and self._instants[0] < now - (self._wait or 0.0):
            for (block, alarms), row in self._held.pop(heapq.heappop(self._instants)).values():
                yield Published(block if len(block.groups) == 1 else _one(block, row), alarms)

    def _at(self, t: float) -> dict[str, tuple[Published, int]]:
        if t not in self._held:
            heapq.heappush(self._instants, t)
        return self._held.setdefault(t, {})


def _one(block: Estimates, row: int) -> Estimates:
    return Estimates._make(f[row : row + 1] if isinstance(f, list | np.ndarray) else f for f in block)


class Summaries:
    """The last revision of each."""

    def __init__(self) -> None:
        self._last: dict[tuple[int, int, str], Summary] = {}

    def add(self, summaries: Iterable[Summary]) -> None:
        self._last.update(((each.end, each.start, each.group), each) for each in summaries)

    @staticmethod
    def check(path: Path, groups: Mapping[str, Group]) -> None:
        if not any(group.summaries for group in groups.values()):
            raise InputError("--summaries needs a --config in which a group has `summaries`, such as [1h]")
        if format_of(path) == "parquet":
            raise InputError(f"{path}: --summaries writes .csv, .tsv or .jsonl")

    def write(self, file: BinaryIO, path: Path, groups: Mapping[str, Group]) -> None:
        summaries = [self._last[key] for key in sorted(self._last)]
        if (kind := format_of(path) or "jsonl") == "jsonl":
            file.writelines(encode(summary_message(s, groups[s.group]), "json") + b"\n" for s in summaries)
            return
        labels = list(dict.fromkeys(label for group in groups.values() for label in group.labels))
        rows: list[Sequence[Any]] = [[*Summary._fields, *(f"labels.{label}" for label in labels)]]
        rows += ([*each, *map(groups[each.group].labels.get, labels)] for each in summaries)
        for row in rows:
            cells = (
                cell(entry) if type(entry) is str else "" if entry is None else repr(entry) for entry in row
            )
            file.write(("\t" if kind == "tsv" else ",").join(cells).encode() + b"\n")


class Follower:
    """Alarms and summaries of estimates that come from no hub: a table's, or smoothed ones."""

    def __init__(self, groups: Mapping[str, Group], timezone: str | None, summaries: Summaries) -> None:
        self._groups, self._summaries = groups, summaries
        self._zone = ZoneInfo(timezone) if timezone else None
        self._keepers: dict[str, Keeper] = {}

    def follow(self, name: str, sources: Sequence[Feed] = ()) -> None:
        if (group := self._groups[name]).alarms or group.summaries:
            model = GroupModel(group.model_copy(update={"backfill": None}))
            self._keepers[name] = Keeper(name, model, sources, self._zone)

    def observe(self, block: Estimates) -> Published:
        alarms: dict[str, Mapping[str, State]] = {}
        for row, name in enumerate(block.groups) if self._keepers else ():
            if (keeper := self._keepers.get(name)) is not None:
                if keeper.closes <= block.t:
                    self._summaries.add(keeper.summaries(block.t))
                keeper.observe(block, row)
                if keeper.watches:
                    alarms[name] = keeper.alarms
        return Published(block, alarms)

    def finish(self) -> None:
        for keeper in self._keepers.values():
            self._summaries.add(keeper.summaries(-inf, ending=True))


class Messages:
    """One estimate message a line, with its labels and alarms. A row that has no estimate has no line."""

    def __init__(self, file: BinaryIO, groups: Mapping[str, Group]) -> None:
        self._file, self._lines, self._groups = file, InOrder(file.write), groups
        self.alarms: Mapping[str, Mapping[str, State]] = {}  # of the estimates that are written next

    def row(self, row: Row, block: Estimates | None) -> None:
        found = [] if block is None else estimate_messages(block, self._groups, self.alarms)
        lines = (encode(message | {"t": row.t, "time": row.time}, "json") + b"\n" for message in found)
        self._lines.add(row.number, b"".join(lines))

    def block(self, block: Estimates) -> None:
        found = estimate_messages(block, self._groups, self.alarms)
        self._file.writelines([encode(message, "json") + b"\n" for message in found])
