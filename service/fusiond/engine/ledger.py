"""One sensor's readings that wait for an estimate, and the count of what became of all the others."""

from collections.abc import Iterable, Sequence
from functools import cache

from fusiond.engine.beat import NEVER
from fusiond.engine.records import OUTCOMES, Outcome

Values = Sequence[float]
Late = tuple[int, int, slice, Values]  # tick, row, span, values
_NO_COUNTS = dict.fromkeys(OUTCOMES, 0)


@cache
def _nothing(width: int) -> Values:
    return (float("nan"),) * width


class Ledger:
    """Nearly always one reading waits at most: that of the tick `lone`. Several are in `backlog` instead."""

    __slots__ = (
        "_others", "_replacing", "absent", "backlog", "changed", "lone", "lone_values", "newest", "span",
        "unjudged", "used", "width",
    )  # fmt: skip

    def __init__(self, span: slice) -> None:
        self.span, self.width = span, span.stop - span.start
        self.absent = _nothing(self.width)
        self.lone: int | None = None
        self.lone_values: Values = self.absent
        self.backlog: dict[int, Values] | None = None
        self.newest = NEVER  # the newest tick that has had a reading used
        self.changed = NEVER  # the newest estimate that has had one
        self.used = 0
        self.unjudged = 0  # readings just counted as used, which the guard may yet refuse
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

    def hand_over(self, tick: int, oldest: int, row: int, late: list[Late]) -> Values:
        """Returns this tick's reading. Earlier ones join `late`, if they are not before `oldest`."""
        waiting: Iterable[tuple[int, Values]] = ()
        if self.lone is not None:
            waiting = ((self.lone, self.lone_values),)
        elif self.backlog is not None:
            waiting = self.backlog.items()
        self.lone = self.backlog = None
        current: Values = self.absent
        for stamp, values in waiting:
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
                late.append((stamp, row, self.span, values))
            if new:
                self.used += 1
                self.unjudged += 1
            self.changed = tick
            if stamp > self.newest:
                self.newest = stamp
        return current
