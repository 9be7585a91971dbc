"""Replaying a table: one estimate for each row, made from no later row than `lag` allows."""

from collections import deque
from collections.abc import Callable, Iterator
from math import floor
from typing import NamedTuple

from fusiond.config.group import Group
from fusiond.config.units import SAME, conversions
from fusiond.engine.centre import Centre
from fusiond.formats.tables.recording import Recording
from fusiond.formats.tables.series import Row
from fusiond.records import Estimates
from fusiond.replay.binding import Feed, feed

_JITTER = 0.25  # periods by which a row may be early
_LONGEST_GAP = 1_000_000  # ticks; whatever was known is long forgotten by then


class Instant(NamedTuple):
    """The rows that share one time."""

    tick: int
    t: float  # the time that the engine is told
    rows: list[Row]
    ends_tick: bool


def _same_times(rows: Iterator[Row]) -> Iterator[list[Row]]:
    together = [next(rows)]
    for row in rows:
        if row.t == together[0].t:
            together.append(row)
        else:
            yield together
            together = [row]
    yield together


def _on_the_clock(rows: Iterator[Row], period: float) -> Iterator[tuple[int, float, list[Row]]]:
    for together in _same_times(rows):
        yield floor(together[0].t / period + 0.5), together[0].t, together


def _by_intervals(rows: Iterator[Row], period: float, reach: float) -> Iterator[tuple[int, float, list[Row]]]:
    """Ticks counted from row to row: on a fixed grid, jitter would put two rows in one tick.

    Other sensors' rows join a tick for `reach` periods after its first row.
    """
    tick, began = 0, None
    earlier: list[Row] = []  # in this tick
    for together in _same_times(rows):
        t = together[0].t
        if began is None:
            began, earlier = t, together
        elif all(row.is_empty for row in together):
            # Such rows, as of other quantities, let the time pass but do not set the ticks' phase.
            if passed := max(floor((t - began) / period + _JITTER), 0):
                tick, began, earlier = tick + min(passed, _LONGEST_GAP), began + passed * period, []
        elif t - began >= reach * period or _share_a_sensor(earlier, together):
            tick += min(max(1, round((t - began) / period)), _LONGEST_GAP)
            began, earlier = t, together
        else:
            earlier = earlier + [row for row in together if not row.is_empty]
        yield tick, tick * period, together


def _share_a_sensor(earlier: list[Row], later: list[Row]) -> bool:
    return any(
        a == a and b == b for x in earlier for y in later for a, b in zip(x.values, y.values, strict=True)
    )


def instants(table: Recording, period: float, inferred: bool) -> Iterator[Instant]:
    # Loggers that were started by hand may write at any phase of each other.
    reach = 1.0 if table.is_staggered else 0.5
    placed = _by_intervals(table.rows(), period, reach) if inferred else _on_the_clock(table.rows(), period)
    held = next(placed)
    for following in placed:
        yield Instant(*held, following[0] != held[0])
        held = following
    yield Instant(*held, True)


class TableReplay:
    def __init__(
        self, table: Recording, name: str, group: Group, inferred: bool, engine: Centre | None = None
    ) -> None:
        self._table, self._groups, self._inferred = table, {name: group}, inferred
        self._period, self._lag = group.period, group.lag
        self._lines = conversions(group)
        self.engine = engine or Centre(self._groups, sparse=True)
        self._feeds = self._feeds_of(self.engine)
        self._known: dict[int, Estimates] = {}  # by the tick that each describes
        self.on_estimate: Callable[[Estimates], None] | None = None  # also of ticks that no row asks for
        self.now, self.time = 0.0, ""  # of the newest rows that the engine has had; `time` as written

    def _feeds_of(self, engine: Centre) -> list[Feed]:
        return [
            feed(self._table.names, channel.name, source, channel, self._lines.get(name or "", SAME))
            for _, name, source, channel in engine.sources()
        ]

    def __iter__(self) -> Iterator[tuple[Row, Estimates | None]]:
        """Each row in the order of time, with None where every sensor is silent."""
        engine, known, lag = self.engine, self._known, self._lag
        waiting: deque[tuple[int, list[Row]]] = deque()  # the tick whose estimate the rows get
        tick = 0
        for instant in instants(self._table, self._period, self._inferred):
            tick, t, rows, ends_tick = instant
            if engine.deadline <= t:
                self._keep(engine.advance(t))
            while waiting and waiting[0][0] + lag < tick:
                yield from self._answer(*waiting.popleft())
            self.now, self.time = t, rows[0].time
            for row in rows:
                for offer in self._feeds:
                    offer(row.values, t)
            self._keep(engine.advance(t))
            if ends_tick and not waiting and tick in known:
                yield from self._answer(tick, rows)
                continue
            if ends_tick or lag < 0 or tick in known:
                waiting.append((tick, rows))
                continue
            # This tick's estimate will hold later rows, so these get what was known before it.
            if lag == 0 and tick - 1 not in known:
                self._preview(instant)
            waiting.append((tick - 1, rows))
        if lag > 0:
            self._keep(engine.advance((tick + lag) * self._period))
        self._keep(engine.finish())
        while waiting:
            yield from self._answer(*waiting.popleft())

    def _keep(self, published: list[Estimates]) -> None:
        for estimate in published:
            self._known[estimate.tick - self._lag] = estimate
            if self.on_estimate is not None:
                self.on_estimate(estimate)

    def _answer(self, tick: int, rows: list[Row]) -> list[tuple[Row, Estimates | None]]:
        known = self._known
        if len(known) > 2 * abs(self._lag) + 64:
            for old in [key for key in known if key < tick]:
                del known[old]
        return [(row, known.get(tick)) for row in rows]

    def _preview(self, instant: Instant) -> None:
        """At the start and after a gap nothing is known yet: a copy of the engine ends the tick early."""
        trial = Centre(self._groups, sparse=True)
        trial.restore(self.engine.snapshot())
        published = trial.advance(instant.t)
        for offer in self._feeds_of(trial):
            for row in instant.rows:
                offer(row.values, instant.t)
        for estimate in published + trial.advance(instant.t) + trial.finish():
            if estimate.tick == instant.tick:
                self._known[instant.tick - 1] = estimate
