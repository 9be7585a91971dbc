"""All that is kept of one group besides its estimate."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from math import inf
from typing import Any

from fusiond.config.group import Group
from fusiond.intake.grid import NEVER, checked_tick
from fusiond.model.group import GroupModel
from fusiond.outputs import feeds
from fusiond.outputs.alarms import State, Watch
from fusiond.outputs.backfill import Backfill
from fusiond.outputs.feeds import Feed
from fusiond.outputs.series import Series
from fusiond.outputs.summaries import Point, Summaries, Summary
from fusiond.records import Estimates

VERSION = 1
_HOP = 0.2  # seconds after its end by which a tick has been published, even through workers


def keeps_anything(group: Group) -> bool:
    return bool(group.alarms or group.summaries or group.backfill)


class Keeper:
    def __init__(self, name: str, model: GroupModel, sources: Sequence[Feed], zone: tzinfo | None) -> None:
        self.model, group = model, model.written
        self._sources, self._period, self._lag = sources, group.period, group.lag
        self._witnesses = feeds.witnesses(group, sources)
        self._meaning = [group.period, group.lag, model.group.output.unit]  # of the numbers that it keeps
        self.watches = {key: Watch(alarm, group.period) for key, alarm in group.alarms.items()}
        self._summaries = [Summaries(name, text, group.period, zone) for text in group.summaries]
        self._record = Series(len(Point._fields))  # by tick, those that may be revised
        self.backfill = Backfill(name, model, self._record) if group.backfill else None
        self.newest = NEVER  # the tick of the newest live estimate

    @property
    def alarms(self) -> dict[str, State]:
        return {name: watch.state for name, watch in self.watches.items()}

    @property
    def closes(self) -> float:
        """When the next summary is due."""
        return min((each.closes for each in self._summaries), default=inf) + self._delay

    @property
    def _delay(self) -> float:
        return (max(self._lag, 0) + 0.5) * self._period + _HOP

    def observe(self, block: Estimates, row: int) -> None:
        """A live estimate."""
        point = feeds.point(block, row, self._sources)
        for watch in self.watches.values():
            if (of := watch.alarm.of) is None:
                reads = watch.alarm.when == "possibly"
                readings = feeds.readings(block.sensors[row], self._witnesses) if reads else ()
                watch.judge(block.t, point.value, point.uncertainty, readings)
            elif block.values is not None and of in block.values[row]:
                watch.judge(block.t, *block.values[row][of])
            else:
                watch.lose()
        for each in self._summaries:
            each.begin(block.t)
        if self.backfill is not None:
            self._record.put(block.tick, point)
        elif block.tick != self.newest:
            for each in self._summaries:
                each.settle(block.t, point)
        self.newest = block.tick

    def lose(self) -> None:
        """The group has no estimate."""
        for watch in self.watches.values():
            watch.lose()

    def tidy(self, now: float) -> None:
        """Settle the ticks that `backfill` can no longer reach."""
        self._settle(inf if self.backfill is None else self.backfill.forget(now))

    def _settle(self, first: float) -> None:
        for tick, row in self._record.between(-inf, first):
            for each in self._summaries:
                each.settle((tick - self._lag) * self._period, Point(*row))
        self._record.delete(-inf, first)
        for each in self._summaries:
            each.forget((first - self._lag) * self._period)

    def summaries(self, now: float, ending: bool = False) -> list[Summary]:
        """Those that are due, or have been revised. When a log is `ending`, the unfinished ones too."""
        found: list[Summary] = []
        for each in self._summaries:
            found += each.due(now - self._delay, self._recent)
            while ending and each.opened <= (self.newest - self._lag) * self._period:
                found += each.due(each.closes, self._recent)
        if found:
            self.tidy(now)
        return found

    def _recent(self, start: int, end: int) -> Iterator[Point]:
        first, following = ((t - 1e-4) / self._period + self._lag for t in (start, end))
        return (Point(*row) for _, row in self._record.between(first, following))

    def revision(self, now: float) -> Iterator[Sequence[Estimates | Summary]]:
        """The results of each small step."""
        assert self.backfill is not None
        for block in self.backfill.run(now, self.newest):
            if block is not None:
                for each in self._summaries:
                    each.revise(block.t)
            yield () if block is None else (block,)
        self.tidy(now)
        yield self.summaries(now)

    def save(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "meaning": self._meaning,
            "newest": self.newest,
            "alarms": {name: watch.save() for name, watch in self.watches.items()},
            "summaries": {each.text: each.save() for each in self._summaries},
            "record": self._record.save(),
            "backfill": self.backfill and self.backfill.save(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Raises one of `checkpoint.DAMAGE`, and must then be thrown away."""
        if saved["version"] != VERSION or list(saved["meaning"]) != self._meaning:
            raise ValueError("it has another version, period, lag or unit")
        self.newest = checked_tick(saved["newest"])
        for name in self.watches.keys() & saved["alarms"].keys():
            self.watches[name].load(saved["alarms"][name])
        for each in self._summaries:
            if each.text in saved["summaries"]:
                each.load(saved["summaries"][each.text])
        self._record.load(saved["record"])
        if self.backfill is None:
            self._settle(inf)
        elif saved["backfill"] is not None:
            self.backfill.load(saved["backfill"])
