"""One sensor's readings that wait for an estimate, and the count of what became of all the others."""

from collections.abc import Sequence
from functools import cache

from fusiond.intake.cadence import SHORTEST_TIMEOUT
from fusiond.intake.grid import NEVER
from fusiond.intake.timeline import Timeline
from fusiond.records import OUTCOMES, Outcome

Values = Sequence[float]
Late = tuple[int, int, slice, Values]  # tick, row, span, values
_NO_COUNTS = dict.fromkeys(OUTCOMES, 0)


@cache
def _nothing(width: int) -> Values:
    return (float("nan"),) * width


class Queue:
    """Nearly always one reading waits at most: that of the tick `lone`. Several are in `backlog` instead."""

    __slots__ = (
        "_group", "_others", "_replacing", "_unjudged", "absent", "backlog", "changed", "lone", "lone_values",
        "newest", "span", "used", "width",
    )  # fmt: skip

    def __init__(self, span: slice, group: Timeline) -> None:
        """`span` is where its values lie among the group's."""
        self._group = group
        self.span, self.width = span, span.stop - span.start
        self.absent = _nothing(self.width)
        self.lone: int | None = None
        self.lone_values: Values = self.absent
        self.backlog: dict[int, Values] | None = None
        self.newest = NEVER  # the newest tick that has had a reading used
        self.changed = NEVER  # the newest estimate that has had one
        self.used = 0
        self._unjudged = 0  # readings of the estimate `changed` that are counted as used
        self._others: dict[Outcome, int] = {}
        self._replacing: set[int] | None = None  # waiting ticks that were counted as `superseded` already

    @property
    def counts(self) -> dict[Outcome, int]:
        return {**_NO_COUNTS, "used": self.used, **self._others}

    def count(self, outcome: Outcome) -> None:
        if outcome == "used":
            self.used += 1
        else:
            self._others[outcome] = self._others.get(outcome, 0) + 1

    @property
    def pending(self) -> dict[int, Values]:
        """All that waits, by tick. It may be changed."""
        if self.backlog is None:
            self.backlog = {} if self.lone is None else {self.lone: self.lone_values}
            self.lone = None
        return self.backlog

    def drop(self, tick: int, outcome: Outcome) -> None:
        """Take a reading out of `pending`, and count it."""
        del self.pending[tick]
        if not self._was_counted(tick):
            self.count(outcome)

    def supersede(self, tick: int) -> None:
        """One reading of a tick counts as used, whichever it is, and each further one as superseded."""
        self.count("superseded")
        if tick not in self.pending:
            self._replacing = (self._replacing or set()) | {tick}

    def _was_counted(self, tick: int) -> bool:
        if not self._replacing or tick not in self._replacing:
            return False
        self._replacing.remove(tick)
        return True

    def refuse(self, tick: int) -> None:
        """A reading that was handed over for the estimate of `tick` has not been believed."""
        if self._unjudged and self.changed == tick:
            self._unjudged -= 1
            self.used -= 1
            self.count("outlier")

    def _first_shown(self, waiting: dict[int, Values], tick: int, oldest: int) -> int:
        """A long buffer is filtered whole, but only its end shows in any estimate. Without `backfill`, the
        rest does not count as used."""
        config, stamps = self._group.config, [stamp for stamp in waiting if oldest <= stamp <= tick]
        first = max(stamps, default=oldest) - int(SHORTEST_TIMEOUT) - max(config.lag, 0)
        if config.backfill is not None or min(stamps, default=first) >= first:
            return oldest
        self._group.tell("clock", None, "buffered readings show in no estimate; `backfill` would record them")
        return first

    def hand_over(self, tick: int, late: list[Late]) -> Values:
        """Returns this tick's reading. Earlier ones join `late`, unless they are too late."""
        if self.lone == tick:
            self.used += 1
            self.lone, self._unjudged = None, 1
            self.newest = self.changed = tick
            return self.lone_values
        if self.lone is None and self.backlog is None:
            return self.absent
        group, waiting, current = self._group, self.pending, self.absent
        self.backlog, self._unjudged = None, 0
        oldest = max(tick - group.window, group.floor)
        shown = self._first_shown(waiting, tick, oldest) if group.window > SHORTEST_TIMEOUT else oldest
        for stamp, values in waiting.items():
            if stamp > tick:
                self.pending[stamp] = values
                continue
            new = not (self._replacing and self._was_counted(stamp))
            if stamp < oldest:
                if new:
                    self.count("too_late")
                continue
            if stamp == tick:
                current = values
            else:
                late.append((stamp, group.row, self.span, values))
            if stamp >= shown:
                self.used += new
                self._unjudged += new
            elif new:
                self.count("too_late")
            self.changed = tick
            if stamp > self.newest:
                self.newest = stamp
        return current
