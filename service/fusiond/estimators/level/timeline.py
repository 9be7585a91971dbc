"""The last few ticks of one family of sensors, so that a late reading is used at its own."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from fusiond.estimators.level import angle, counter
from fusiond.estimators.level.counter import Meter, Totals
from fusiond.estimators.level.records import Estimate, Row, Setup
from fusiond.estimators.level.step import State, blank, step


class Tick(NamedTuple):
    row: Row  # as it came
    state: State  # after it
    totals: Totals | None
    refused: list[int]  # the sensors whose readings a counter has ruled out


class Timeline:
    """Ticks are numbered by its own count, which rises even where the host's clock has stepped back."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.ahead = 0  # of the engine's count
        self.published = -inf  # a counter's greatest total
        self.ticks: list[Tick] = []
        self.begin(blank(setup), Totals((None,) * len(setup.sensors)) if setup.is_total else None, -(2**62))

    def begin(self, state: State, totals: Totals | None, tick: int) -> None:
        """From the state after this tick."""
        self.ticks = [Tick(Row(tick, (), None, (), ()), state, totals, [])]

    @property
    def newest(self) -> Tick:
        return self.ticks[-1]

    def take(self, row: Row, is_present: bool) -> Tick | None:
        """Take a tick, perhaps again. The later ones must then be taken again too.

        Returns None for an earlier tick that has never had a reading, or that cannot be reached any more.
        """
        ticks, setup = self.ticks, self.setup
        place = len(ticks)
        while place and ticks[place - 1].row.tick >= row.tick:
            place -= 1
        if again := place < len(ticks) and ticks[place].row.tick == row.tick:
            row = row._replace(live=ticks[place].row.live, holding=ticks[place].row.holding)
        if not place or not (is_present or again or any(y == y for y in row.readings)):
            return None
        _, before, totals, _ = ticks[place - 1]
        level, refused = row, list[int]()
        if setup.turn:
            offsets = [p.line.offset if p else 0.0 for p in before.learned.profiles]
            near = before.estimate and before.estimate.value
            level = row._replace(readings=angle.unwrap(row.readings, offsets, near, setup.turn))
        elif totals is not None:
            totals, readings, refused = counter.read(setup, totals, row, self.published)
            if counter.began_with_junk(setup.limits, totals):
                before, self.published = blank(setup), -inf
                totals, readings, refused = counter.read(setup, Totals((None,) * len(readings)), row, -inf)
            level = row._replace(readings=readings)
        ticks[place : place + again] = [taken := Tick(row, step(setup, before, level), totals, refused)]
        return taken

    def settle(self, oldest: int) -> list[Tick]:
        """Forget all but the last of the ticks before this one. Returns those that have become final."""
        ticks, final = self.ticks, []
        while len(ticks) > 1 and ticks[1].row.tick < oldest:
            del ticks[0]
            final.append(ticks[0])
        return final

    def adopt(self, value: float, theirs: Sequence[Meter | None]) -> None:
        """Take over a counter's published total, and its meters' carries."""
        row, state, totals, _ = self.newest
        if totals is None or value < self.published:
            return
        self.published, meters = value, list(map(counter.adopt, totals.meters, theirs))
        if [m and m.carry for m in meters] != [m and m.carry for m in totals.meters]:
            # The totals so far were on another scale, and so is that of a meter that the other did not know.
            state, meters = (
                blank(self.setup),
                [m if other else None for m, other in zip(meters, theirs, strict=True)],
            )
        if tuple(meters) != totals.meters:
            self.begin(state, Totals(tuple(meters)), row.tick)

    def publish(self) -> Estimate | None:
        """The newest estimate: an angle within one turn, and a total that never falls."""
        _, state, totals, _ = self.ticks[-1]
        if state.estimate is None or not (self.setup.turn or totals):
            return state.estimate
        value, variance, uncertainty = state.estimate
        if turn := self.setup.turn:
            return Estimate(angle.wrap(value, turn), variance, min(uncertainty, turn / 2))
        assert totals is not None
        self.published = max(self.published, value)
        return Estimate(
            self.published, variance, uncertainty + self.published - value + counter.doubt(totals)
        )
