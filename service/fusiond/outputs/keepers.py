"""The keepers of all groups, and what is due of them. The caller passes the time."""

import heapq
from collections.abc import Iterator, Sequence
from math import inf

from fusiond.outputs.keeper import Keeper
from fusiond.outputs.summaries import Summary
from fusiond.records import Estimates

Result = Estimates | Summary  # an estimate here is a revised one


class Keepers:
    def __init__(self) -> None:
        self.by_group: dict[str, Keeper] = {}
        self._closing: list[tuple[float, str]] = []  # a heap; an entry counts only if `_closes` has it too
        self._closes: dict[str, float] = {}
        self._behind: dict[str, None] = {}  # the groups that have had old readings
        self._begins = inf  # no revision is due before this
        self._revision: tuple[str, Iterator[Sequence[Result]]] | None = None

    def add(self, name: str, keeper: Keeper) -> None:
        self.remove(name)
        self.by_group[name] = keeper
        self.schedule(name)
        if keeper.backfill is not None:
            keeper.backfill.on_news = lambda: self._note(name)
            self._note(name)

    def remove(self, name: str) -> None:
        for each in (self.by_group, self._closes, self._behind):
            each.pop(name, None)
        if self._revision is not None and self._revision[0] == name:
            self._revision = None  # its state says what was left to do

    def schedule(self, name: str) -> None:
        """Call when a keeper's summaries may have begun or closed."""
        if (closes := self.by_group[name].closes) != self._closes.get(name, inf):
            self._closes[name] = closes
            heapq.heappush(self._closing, (closes, name))

    def _note(self, name: str) -> None:
        backfill = self.by_group[name].backfill
        if backfill is not None and backfill.due < inf:
            self._behind[name], self._begins = None, min(self._begins, backfill.due)

    @property
    def deadline(self) -> float:
        """When there is next something for `work` to do."""
        if self._revision is not None:
            return -inf
        return min(self._begins if self._behind else inf, self._closing[0][0] if self._closing else inf)

    @property
    def behind(self) -> int:
        """How many groups' records wait to be revised."""
        return len(self._behind) + (self._revision is not None and self._revision[0] not in self._behind)

    def work(self, now: float, ending: bool = False) -> Iterator[Sequence[Result]]:
        """All that is due, in small steps. The caller may stop after any, and call again later."""
        while True:
            if self._closing and self._closing[0][0] <= now:
                closes, name = heapq.heappop(self._closing)
                if self._closes.get(name) == closes:
                    del self._closes[name]
                    found = self.by_group[name].summaries(now)
                    self.schedule(name)
                    yield found
            elif self._revision is not None:
                name, steps = self._revision
                self._revision = None  # so that a revision that raises is not tried for ever
                if (results := next(steps, None)) is None:
                    self.schedule(name)
                else:
                    self._revision = name, steps
                    yield results
            elif not (self._behind and (ending or now >= self._begins) and self._begin(now, ending)):
                break
        for keeper in self.by_group.values() if ending else ():
            yield keeper.summaries(now, ending=True)

    def _begin(self, now: float, ending: bool) -> bool:
        self._begins = inf
        for name in self._behind:
            keeper = self.by_group[name]
            assert keeper.backfill is not None
            if ending or keeper.backfill.due <= now:
                del self._behind[name]
                self._revision, self._begins = (name, keeper.revision(now)), now if self._behind else inf
                return True
            self._begins = min(self._begins, keeper.backfill.due)
        return False
