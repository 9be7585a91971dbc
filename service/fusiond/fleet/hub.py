"""Messages and the time in; estimates and what is made of them out. It has no socket and no clock."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import inf
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.config.templates import Template, fixed
from fusiond.config.topics import sensor_topic
from fusiond.engine.centre import Centre
from fusiond.engine.checkpoint import DAMAGE
from fusiond.engine.role import model_of
from fusiond.engine.worker import Worker
from fusiond.errors import Key
from fusiond.fleet.roster import Roster
from fusiond.formats import sparkplug
from fusiond.formats.audience import Sink
from fusiond.formats.captures import wildcards
from fusiond.formats.filters import Filters
from fusiond.formats.router import Connection, Router
from fusiond.model.group import GroupModel
from fusiond.outputs import feeds
from fusiond.outputs.alarms import State
from fusiond.outputs.backfill import Tap
from fusiond.outputs.feeds import Feed
from fusiond.outputs.keeper import Keeper, keeps_anything
from fusiond.outputs.keepers import Keepers, Result
from fusiond.records import Estimates, Event, GroupReport

_REPRIEVE = 3600.0  # seconds after a start in which nothing retires: it was fusiond that was away
_FIRST_ESTIMATE = 2.0  # seconds, and two ticks, for which a restored alarm stands without an estimate

Alarms = Mapping[str, State]


class Published(NamedTuple):
    block: Estimates
    alarms: Mapping[str, Alarms]  # as they stood at that tick, by group


class Past(NamedTuple):
    """A reading that came too late for the engine, but within `backfill`."""

    group: str
    key: str  # of its feed
    values: list[float]
    stamp: float
    accuracy: float | None

    def offer(self, hub: "Hub") -> None:
        """As if it came in time."""
        for feed in hub.feeds[self.group]:
            if feed.key == self.key:
                feed.channel.offer(self.values, self.stamp, self.stamp, self.accuracy)


class Hub:
    """`engine` has this process's fixed groups. Of those that templates make, it gets the ones it `owns`.

    Where workers take the readings, their centre still hears those of templates and of `backfill`.
    With `divert`, it keeps no record, summary or alarm, and hands the readings for `backfill` to that.
    """

    def __init__(
        self,
        config: Config,
        engine: Centre | Worker,
        owns: Callable[[str], bool] = lambda name: True,
        divert: Callable[[Past], None] | None = None,
    ) -> None:
        self.engine, self._divert = engine, divert
        self.groups: dict[str, Group] = {}
        self.router, self.keepers = Router(config), Keepers()
        self.roster = Roster(config, owns, self._build)
        self.changed: dict[
            str, Group | None
        ] = {}  # the groups made, changed or retired; the caller empties it
        self.alarmed: dict[str, None] = {}  # the same, of the groups whose alarms have changed
        self.now = -inf  # of the last `advance`
        self._zone = ZoneInfo(config.timezone) if config.timezone else None
        self.feeds: dict[str, list[Feed]] = {}
        self._inherited: dict[str, GroupReport] = {}  # the counters from before a group was last rebuilt
        self._on_trust: dict[str, float] = {}  # until when a group's alarms stand without a new estimate
        self._events: list[Event] = []
        self._trusted_until = inf
        for name, group in fixed(config.groups).items():
            if name in engine:
                self._connect(name, group, None, subscribe=True)
        self._revisable = Filters(
            wildcards(sensor_topic(name, key, sensor))
            for name, group in config.groups.items()
            for key, sensor in (group.sensors if group.backfill else {}).items()
            # Their messages mean what they should only in their order.
            if sensor.format != "sparkplug" and sensor.entity is None
        )
        self._makes = Filters(name for name in self.roster.filters if not name.startswith(sparkplug.PREFIX))
        self.roster.listen_through(self.router)

    def can_wait(self, topic: str) -> bool:
        """Whether a message that is taken late still reaches the record."""
        return bool(self._revisable.covering(topic))

    def may_make(self, topic: str) -> bool:
        """Whether a message may be the first of a group or a sensor."""
        return bool(self.roster.templates and self._makes.covering(topic)) and not self.router.is_routed(
            topic
        )

    def _connect(
        self, name: str, group: Group, model: GroupModel | None, subscribe: bool, saved: Any = None
    ) -> None:
        """Join a group that is in the engine to the router, and to a keeper that goes on from `saved`."""
        self.groups[name] = group
        sources = self.feeds[name] = feeds.feeds(self.engine, name, group)
        keeper = None
        if isinstance(self.engine, Centre) and keeps_anything(group) and self._divert is None:
            keeper = Keeper(name, model or model_of(name, group), sources, self._zone)
        connections: list[Connection] = []
        # A centre leaves sensors to its workers, and hands a formula the estimates that it makes itself.
        heard = [channel for *_, channel in self.engine.sources(name)]
        for feed in sources:
            live = feed.channel in heard
            sink: Sink | None = feed.channel if live else None
            if keeper is not None and keeper.backfill is not None:
                sink = keeper.backfill.tap(feed, live)
            elif group.backfill is not None:
                sink = Tap(feed, group, None, live, partial(self._put_aside, name, feed.key))
            if sink is not None:
                connections.append((name, feed.sensor, feed.source, sink))
        if keeper is not None:
            if saved is not None:
                try:
                    keeper.load(saved)
                except DAMAGE:
                    text = "its alarms, summaries and record start afresh: they do not fit its configuration"
                    self._events.append(Event("conflict", name, None, text))
                    self._connect(name, group, model, subscribe)
                    return
            watches = keeper.watches.values()
            connections += [(name, None, w.alarm.unless, w.switch) for w in watches if w.alarm.unless]
            self.keepers.add(name, keeper)
        self.router.add(name, group, connections, subscribe)

    def _put_aside(
        self, name: str, key: str, values: list[float], stamp: float, accuracy: float | None
    ) -> None:
        """A worker has nothing to do with it: its centre hears it too."""
        if self._divert is not None:
            self._divert(Past(name, key, values, stamp, accuracy))

    def _build(self, name: str, group: Group) -> None:
        """A template has made a group, or changed its sensors."""
        model, before = model_of(name, group), self.state(name) if name in self.groups else None
        if before is not None:
            self._inherited[name] = self.report(name, self.now)
        self.engine.add(name, model)
        if name in self.engine:
            self._connect(name, group, model, subscribe=False, saved=before and before.get("outputs"))
            if before is not None:
                feeds.resume(self.engine, name, before, self.feeds[name], self.now)
            self.changed[name] = group
        elif before is not None:  # a worker's last sensor of the group has retired
            self._drop(name)

    def _drop(self, name: str) -> None:
        self.engine.remove(name)
        self.router.remove(name)
        self.keepers.remove(name)
        for each in (self.groups, self.feeds, self._inherited, self._on_trust, self.alarmed):
            each.pop(name, None)
        self.changed[name] = None

    def adopt(self, name: str, saved: Any, earliest: float = -inf) -> None:
        """Make a group as another hub has it. Nothing of it counts as last heard before `earliest`."""
        self.roster.load(name, saved, lambda template: earliest)

    def advance(self, now: float) -> list[Published]:
        """A centre's estimates that have fallen due."""
        assert isinstance(self.engine, Centre)
        self.retire(now)
        return self._observe(self.engine.advance(now), now)

    def finish(self) -> list[Published]:
        """End the open tick, as at the end of a log."""
        assert isinstance(self.engine, Centre)
        return self._observe(self.engine.finish(), self.now)

    def _observe(self, blocks: list[Estimates], now: float) -> list[Published]:
        """Take in what the engine has just published."""
        keepers, published, seen = self.keepers.by_group, [], {}
        for block in blocks:
            alarms = {}
            for row, name in enumerate(block.groups) if keepers else ():
                if (keeper := keepers.get(name)) is not None:
                    before, seen[name] = keeper.alarms, keeper
                    keeper.observe(block, row)
                    if before:
                        alarms[name] = self._note_alarms(name, before)
            published.append(Published(block, alarms))
        for name, keeper in seen.items():
            self._on_trust.pop(name, None)
            self.keepers.schedule(name)
            if keeper.backfill is not None and keeper.backfill.wants_copy(keeper.newest):
                keeper.backfill.copy(keeper.newest, feeds.state(self.engine, name, self.feeds[name]))
                keeper.tidy(now)
        events = self.engine.events()
        self._events += events
        available = {e.group: e.kind == "available" for e in events if e.kind in ("available", "unavailable")}
        for name in [name for name, state in available.items() if not state]:
            self._lose(name)
        if now >= self._trusted_until:
            for name in [name for name, until in self._on_trust.items() if now >= until]:
                self._lose(name)
            self._trusted_until = min(self._on_trust.values(), default=inf)
        self.now = now
        return published

    def retire(self, now: float) -> None:
        """Now and then, drop the groups and sensors that have been silent for too long."""
        if self.roster.is_sweep_due(now):
            for name, sensor in list(self.roster.retire(now)):
                self._events.append(
                    Event("status", name, sensor, "has been silent for `retire_after`, and is dropped")
                )
                if sensor is None and name in self.groups:
                    self._drop(name)

    def _lose(self, name: str) -> None:
        self._on_trust.pop(name, None)
        if (keeper := self.keepers.by_group.get(name)) is not None:
            before = keeper.alarms
            keeper.lose()
            self._note_alarms(name, before)

    def _note_alarms(self, name: str, before: Alarms) -> Alarms:
        if (alarms := self.alarms(name)) != before:
            self.alarmed[name] = None
            for alarm, state in alarms.items():
                if state != before[alarm] and "firing" in (state, before[alarm]):
                    self._events.append(Event("status", name, None, f"the alarm {alarm} is {state}"))
        return alarms

    def alarms(self, name: str) -> Alarms:
        keeper = self.keepers.by_group.get(name)
        return {} if keeper is None else keeper.alarms

    def work(self, ending: bool = False) -> Iterator[Sequence[Result]]:
        """The revised estimates and the summaries that were due at the last `advance`, in small steps."""
        return self.keepers.work(self.now, ending)

    def events(self) -> list[Event]:
        """What has happened since the last call."""
        events, self._events = self._events + self.engine.events(), []
        return events

    def learned(self, name: str) -> dict[Key, Any]:
        return self.engine.learned(name)

    def problems(self) -> list[tuple[str, str | None, str]]:
        """Group or template, sensor and reason, for what was unusable or refused since the last call."""
        return [*self.router.problems(), *((name, None, text) for name, text in self.roster.problems())]

    def report(self, name: str, now: float) -> GroupReport:
        """The engine's, with counters that go on across reloads and new sensors."""
        report, before = self.engine.report(name, now), self._inherited.get(name)
        if before is None:
            return report
        for sensor in report.sensors.keys() & before.sensors.keys():
            counts = report.sensors[sensor].counts
            for outcome, count in before.sensors[sensor].counts.items():
                counts[outcome] += count
        return report._replace(estimates=report.estimates + before.estimates)

    def succeed(self, old: "Hub", now: float) -> None:
        """Go on from the hub before a reload, once its states are restored."""
        self._inherited = {name: old.report(name, now) for name in self.groups if name in old.groups}
        self.roster.refused = old.roster.refused
        self.router.succeed(old.router, now)

    def state(self, name: str) -> dict[str, Any]:
        state = feeds.state(self.engine, name, self.feeds[name])
        if (member := self.roster.members.get(name)) is not None:
            state["made"] = member.save()
        if (keeper := self.keepers.by_group.get(name)) is not None:
            state["outputs"] = keeper.save()
        if (known := self.router.known.get(name)) is not None:
            state["entities"] = known.save()
        return state

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        return ((name, self.state(name)) for name in list(self.groups) if name in self.groups)

    def restore(
        self, snapshot: Mapping[str, Any], now: float, restarted: bool = True
    ) -> dict[str, str | None]:
        """Before any reading. Returns each group that had a state, with why it starts afresh if it does."""

        def earliest(template: Template) -> float:
            wait = template.group.retire_after
            return now - wait + min(wait, _REPRIEVE) if restarted else -inf

        outcomes, self.now = {}, now
        for name, saved in snapshot.items():
            parts = saved if isinstance(saved, dict) else {}
            if "made" in parts:
                self.roster.load(name, parts["made"], earliest)
            if (group := self.groups.get(name)) is None:
                continue
            if name in self.keepers.by_group and "outputs" in parts:
                model = self.keepers.by_group[name].model
                self._connect(name, group, model, subscribe=False, saved=parts["outputs"])
                self._on_trust[name] = until = now + _FIRST_ESTIMATE + 2 * group.period
                self._trusted_until = min(self._trusted_until, until)
            outcomes[name] = feeds.resume(self.engine, name, saved, self.feeds[name], now)
            if outcomes[name] is None and name in self.router.known:
                self.router.known[name].load(parts.get("entities"))
        return outcomes
