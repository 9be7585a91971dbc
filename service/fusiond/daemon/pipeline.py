"""One process's engine between the wire formats: messages and the time in, messages out."""

import logging
from collections import Counter, deque
from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

from fusiond.config import topics
from fusiond.config.group import Group
from fusiond.config.group import Output as Manner
from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.inbox import Received
from fusiond.engine.centre import Centre
from fusiond.engine.worker import Worker
from fusiond.fleet.hub import Hub
from fusiond.formats import estimates, packets, totals
from fusiond.formats.filters import Filters
from fusiond.formats.outputs import estimate_messages, summary_message
from fusiond.formats.payloads import Malformed, decode
from fusiond.outputs.summaries import Summary
from fusiond.records import Estimates, GroupReport

_WARNINGS = ("clock", "unavailable", "conflict", "mismatch")
# What one call of `process` spends on old readings and on new groups, so that no tick waits for them. The
# unit is a byte of buffered readings, and the whole is about 50 ms.
_BUDGET, _MESSAGE_COST, _GROUP_COST = 100_000, 100, 4000
_LARGE = 2000  # bytes of a message that holds a buffer
_LARGE_BATCH, _CROWD = 200, 4  # messages at once, and those on one topic among them that are no live stream
_MOST_WAITING = 256 << 20  # in the same unit: about as many bytes of memory
_MOST_NEW = 50_000  # topics that wait for their group to be made
_TURN_TO_ASK = 0.5  # seconds by which each shard, and then each standby, is later in asking for a birth


class Output(NamedTuple):
    messages: list[Outgoing]
    blocks: list[Estimates]  # the estimates among the messages


class Changes(NamedTuple):
    """What templates have done to `work`."""

    groups: dict[str, Group | None]  # None: it has retired
    begun: set[str]
    ended: set[str]
    left: dict[str, list[str]]  # by retired group, the topics of its retained messages


class Pipeline:
    def __init__(self, config: Config, assignment: Assignment, instance: str, local: bool = False) -> None:
        own, remote = assignment.groups(config.groups), assignment.role == "centre"
        self.engine: Centre | Worker
        if assignment.role == "worker":
            self.engine = Worker(own, sensors=assignment.sensors or None, name=instance, live=True)
        else:
            self.engine = Centre(own, remote=remote, live=True, local=local)
        self.hub = hub = Hub(config, self.engine, assignment.owns)
        self.groups = hub.groups  # templates change it
        templates = {name: config.groups[name] for name in hub.roster.templates}
        self.templates = [f"template {name} of {assignment.part}" for name in templates]
        self._configured = (
            own,
            templates,
            config.timezone,
            templates and (set(config.groups), config.max_groups),
        )
        self._assignment, self._qos = assignment, config.broker.qos if config.broker else 0
        self.longest_period = max((group.period for group in (own | templates).values()), default=0)
        qualities = [group.output.qos for group in (own | templates).values() if self.publishes_estimates]
        self.highest_qos = max(qualities, default=0)
        self._makes_counters = any(self._is_counter(group) for group in templates.values())
        self.bad_packets = 0
        # The topics that no other process should publish on, each with its group.
        self.work: dict[str, str] = {}
        self.able: set[str] = set()  # those on which there is something to publish
        self.follows: dict[
            str, str
        ] = {}  # topics that go out only with a group's estimates: the topic of those
        self._entered: dict[str, Group] = {}  # each group as the tables below have it
        self._outputs: dict[str, tuple[str, Manner]] = {}
        self._local_topics: dict[tuple[str, str], str] = {}
        self._from_workers: dict[str, tuple[str, str]] = {}
        self._from_centre: dict[str, str] = {}
        self.total_topics: dict[str, str] = {}  # of the counters, each with its group
        self._totals: dict[str, bytes] = {}  # by counter: the newest message
        self._instance = instance
        self._available: set[str] = set()
        self._news = False
        self._published: dict[str, float] = {}  # the instant of each group's newest estimate
        self._on_trust: dict[str, float] = {}  # until when a group stays available without a new estimate
        self._waiting: deque[tuple[Received, float]] = deque()  # each with the time of its arrival
        self._waiting_cost = 0
        self._first: dict[str, tuple[Received, float]] = {}  # the same of new devices: each topic's newest
        self._unclaimed: dict[str, Group | None] = {}  # the changed groups, each as `work` still has it
        hub.changed |= own
        self.take_changes()

    @property
    def publishes_estimates(self) -> bool:
        return isinstance(self.engine, Centre)

    def _is_counter(self, group: Group) -> bool:
        return group.model.preset == "counter" and self.publishes_estimates

    def is_like(self, other: "Pipeline") -> bool:
        """Whether their configurations give this process the same work."""
        return self._configured == other._configured

    @property
    def subscriptions(self) -> list[str]:
        """The totals come first, so that a broker sends those that it retains before any reading."""
        role, sources = self._assignment.role, self.hub.router.subscriptions
        if self._makes_counters and not Filters(sources).covering(every := "fusiond/+/total"):
            sources = [every, *sources]
        elif not self._makes_counters:
            sources = [*self.total_topics, *sources]
        if not self.templates or role == "all":
            return [*sources, *self._from_workers, *self._from_centre]
        leaves = ["local/+"] if role == "centre" else ["parameters", "members"]
        covered = Filters(sources).covering
        return [*sources, *(name for leaf in leaves if not covered(name := f"fusiond/+/{leaf}"))]

    @property
    def waiting(self) -> bool:
        """Whether some messages have been put off."""
        return bool(self._waiting or self._first)

    @property
    def has_work(self) -> bool:
        """For `work_off`."""
        return self.hub.keepers.deadline <= self.hub.now

    @property
    def deadline(self) -> float:
        """When to call `process` at the latest."""
        if self.waiting:
            return -inf
        return min(self.engine.deadline, inf if self.has_work else self.hub.keepers.deadline)

    def take_news(self) -> bool:
        """Whether `able` has changed since the last call."""
        news, self._news = self._news, False
        return news

    def take_alarmed(self) -> list[str]:
        """The groups whose alarms have changed since the last call."""
        alarmed = list(self.hub.alarmed)
        self.hub.alarmed.clear()
        return alarmed

    def take_changes(self) -> Changes | None:
        """Bring `work` up to date with the groups that templates have made, changed or retired."""
        self._enter_changes()
        if not self._unclaimed:
            return None
        changes = Changes({}, set(), set(), {})
        for name, before in self._unclaimed.items():
            changes.groups[name] = group = self.groups.get(name)
            old, new = (self._work_of(name, each) if each else [] for each in (before, group))
            changes.ended.update(set(old) - set(new))
            changes.begun.update(set(new) - set(old))
            self.work |= dict.fromkeys(new, name)
            if name in self._available or not self.publishes_estimates:
                self.able.update(new)
            if group is None and before is not None:
                changes.left[name] = [topics.alarm_topic(name, alarm) for alarm in before.alarms]
                changes.left[name] += old * (before.output.retain and self.publishes_estimates)
                changes.left[name] += [topics.total_topic(name)] * self._is_counter(before)
                if self._assignment.role == "centre":
                    changes.left[name] += [topics.members_topic(name), topics.parameters_topic(name)]
        for topic in changes.ended:
            del self.work[topic]
            self.able.discard(topic)
        self._unclaimed = {}
        return changes

    def _work_of(self, name: str, group: Group) -> list[str]:
        if self.publishes_estimates:
            return [topics.estimate_topic(name, group)]
        return [topics.local_topic(name, sensor) for sensor in self._assignment.sensors_of(group)]

    def _enter_changes(self) -> None:
        """Bring the tables of topics up to date."""
        for name, group in self.hub.changed.items():
            self._unclaimed.setdefault(name, before := self._entered.pop(name, None))
            if before is not None:
                self._enter(name, before, False)
            if group is not None:
                self._entered[name] = group
                self._enter(name, group, True)
            else:
                self._available.discard(name)
                self._published.pop(name, None)
                self._totals.pop(name, None)
                self._on_trust.pop(name, None)
        self.hub.changed.clear()

    def _enter(self, name: str, group: Group, present: bool) -> None:
        role, estimate = self._assignment.role, topics.estimate_topic(name, group)
        sensors = self._assignment.sensors_of(group) if role != "all" else []
        local = {(name, sensor): topics.local_topic(name, sensor) for sensor in sensors}
        followers = [topics.summary_topic(name, text) for text in group.summaries]
        followers += [topics.revised_topic(name)] * bool(group.backfill)
        followers += [topics.parameters_topic(name)] * (role != "all")
        total = [topics.total_topic(name)] * self._is_counter(group)
        from_centre = [topics.parameters_topic(name)] * (role == "worker")
        for table, entries in (
            (self._outputs, {name: (estimate, group.output)}),
            (self._local_topics, local),
            (self._from_workers, {topic: names for names, topic in local.items() if role == "centre"}),
            (self._from_centre, dict.fromkeys(from_centre, name)),
            (self.total_topics, dict.fromkeys(total, name)),
            (self.follows, dict.fromkeys(followers + total, estimate)),
        ):
            _change(table, entries, present)

    def retained(self, name: str) -> list[Outgoing]:
        """What stands on the broker of a group, besides its availability."""
        alarms, member = self.hub.alarms(name), self.hub.roster.members.get(name)
        found = [
            Outgoing(topics.alarm_topic(name, a), state.encode(), retain=True) for a, state in alarms.items()
        ]
        if member is not None and self._assignment.role == "centre" and member.template.makes_sensors:
            # A worker that starts later never hears of a dead sensor, yet must have the same ones.
            payload = estimates.encode({"group": name, **member.save()}, "json")
            found.append(Outgoing(topics.members_topic(name), payload, retain=True))
        return found

    def requests(self, now: float) -> list[Outgoing]:
        """To Sparkplug's nodes, for their births. One answer serves every process, so they take turns."""
        part = self._assignment
        turn = min(part.shard, 8) + (part.role == "centre") + 2 * part.standby
        return [Outgoing(*each) for each in self.hub.router.requests(now, _TURN_TO_ASK * turn)]

    def succeed(self, old: "Pipeline", now: float) -> None:
        """Go on from where the pipeline of the configuration before a reload has got to."""
        self.hub.succeed(old.hub, now)
        self.take_changes()
        self.bad_packets = old.bad_packets
        self._waiting, self._waiting_cost, self._first = old._waiting, old._waiting_cost, old._first
        self._published = {name: t for name, t in old._published.items() if name in self.groups}
        for name in old._available & self.groups.keys():
            self._set_available(name, True)
        self._on_trust = {name: now + 1 + 2 * self.groups[name].period for name in self._available}

    def report(self, group: str, now: float) -> GroupReport:
        """The engine's report, with counters that go on across reloads."""
        return self.hub.report(group, now)

    def process(
        self, received: list[Received], now: float, output: Output | None = None, catch_up: bool = True
    ) -> Output:
        """Adds to `output`, if one is given. With `catch_up`, it also takes some of what was put off."""
        output = output or Output([], [])
        if (received or self.waiting) and now >= self.engine.deadline:
            self._advance(now, output)  # these messages came too late for the tick that has ended
        deliver, spent = self.hub.router.deliver, 0
        for message in received:
            topic, payload, retained = message
            if topic in self._from_workers:
                if not retained:
                    self._receive(topic, payload, now)
            elif topic in self.total_topics:
                self.adopt_total(topic, payload)
            elif topic in self._from_centre:
                self._adopt(topic, payload, now)
            elif self.templates and self._assignment.role == "worker" and _is_members(topic):
                self._adopt_members(payload, now)
            elif len(payload) < _LARGE and not self.templates:
                deliver(topic, payload, now, retained)
            elif spent < _BUDGET or not self._defer(message, now):
                self._first.pop(topic, None)
                spent += self._deliver(message, now) + len(payload) * (len(payload) >= _LARGE)
        self.hub.router.offer_again(now)
        if catch_up:
            self._catch_up(now, spent)
        self._advance(now, output)
        return output

    def _catch_up(self, now: float, spent: int) -> None:
        while self._first and spent < _BUDGET:
            message, arrival = self._first.pop(next(iter(self._first)))
            spent += self._deliver(message, now, arrival) + _cost(message)
        while self._waiting and spent < _BUDGET:
            message, arrival = self._waiting.popleft()
            self._waiting_cost -= _cost(message)
            spent += self._deliver(message, now, arrival) + _cost(message)

    def without_buffers(self, received: list[Received], now: float) -> list[Received]:
        """Of a large batch, put off what looks like a logger's buffer, sent a reading at a time."""
        if len(received) < _LARGE_BATCH:
            return received
        left = Counter(message[0] for message in received)
        crowded = {topic for topic, count in left.items() if count > _CROWD and self.hub.can_wait(topic)}
        kept = []
        for message in received:
            left[message[0]] -= 1
            if not (message[0] in crowded and left[message[0]] and self.put_off(message, now)):
                kept.append(message)
        return kept

    def _deliver(self, message: Received, now: float, arrival: float | None = None) -> int:
        """Returns what the groups cost that it has made."""
        self.hub.router.deliver(message[0], message[1], now, message[2], arrival)
        if made := len(self.hub.changed):
            self._enter_changes()
        return made * _GROUP_COST

    def _defer(self, message: Received, now: float) -> bool:
        """Keep it for a later call if it is costly: a buffer of readings, or a new device's first."""
        topic, payload, retained = message
        is_new = not retained and self.hub.may_make(topic)
        if (is_new or len(payload) >= _LARGE) and self.put_off(message, now):
            return True
        if is_new and len(payload) < _LARGE and (len(self._first) < _MOST_NEW or topic in self._first):
            self._first[topic] = message, now
            return True
        return False

    def put_off(self, message: Received, now: float) -> bool:
        """Keep a message for later, if `backfill` can still use it then and there is room."""
        if self._waiting_cost >= _MOST_WAITING or message[2] or not self.hub.can_wait(message[0]):
            return False
        self._waiting.append((message, now))
        self._waiting_cost += _cost(message)
        return True

    def work_off(self) -> Iterator[list[Outgoing]]:
        """The revised estimates and the summaries that are due, in small steps. It may be left at any."""
        for results in self.hub.work():
            messages = []
            for result in results:
                if isinstance(result, Summary):
                    how, content = (
                        self.groups[result.group].output,
                        summary_message(result, self.groups[result.group]),
                    )
                    topic, qos = topics.summary_topic(result.group, result.duration), max(how.qos, 1)
                else:
                    how, (content,) = (
                        self.groups[result.groups[0]].output,
                        estimate_messages(result, self.groups),
                    )
                    topic, qos = topics.revised_topic(result.groups[0]), how.qos
                messages.append(Outgoing(topic, estimates.encode(content, how.encoding), qos))
            yield messages

    def count_overload(self, shed: Counter[str]) -> None:
        for topic, count in shed.items():
            for channel in self.hub.router.channels(topic):
                for _ in range(count):
                    channel.count("overload")

    def drain_events(self, now: float) -> None:
        """Log what the engine and the decoder have to say, and note the groups that have fallen silent."""
        for group, sensor, reason in self.hub.problems():
            log.warning("%s", reason, extra=about("reading", group, sensor))
        for name in [name for name, until in self._on_trust.items() if now > until]:
            self._set_available(name, False)
        for event in self.hub.events():
            level = logging.WARNING if event.kind in _WARNINGS else logging.INFO
            log.log(level, "%s", event.text, extra=about(event.kind, event.group, event.sensor))
            if event.kind in ("available", "unavailable") and self.publishes_estimates:
                self._set_available(event.group, event.kind == "available")

    def _set_available(self, group: str, available: bool) -> None:
        if group not in self._outputs or (available and group in self._available and not self._on_trust):
            return
        self._on_trust.pop(group, None)
        change = set.add if available else set.discard
        change(self._available, group)
        if (topic := self._outputs[group][0]) in self.work:  # else `take_changes` will see to it
            change(self.able, topic)
            self._news = True

    def _receive(self, topic: str, payload: bytes, now: float) -> None:
        assert isinstance(self.engine, Centre)
        names = self._from_workers[topic]
        try:
            packet = packets.decode(payload)
            if (packet.group, packet.sensor) != names:
                raise packets.PacketError("names another sensor than its topic does")
        except packets.PacketError as error:
            self.bad_packets += 1
            log.warning("a local packet %s", error, extra=about("packet", *names))
            return
        self.engine.receive(packet, now)

    def _adopt(self, topic: str, payload: bytes, now: float) -> None:
        assert isinstance(self.engine, Worker)
        group = self._from_centre[topic]
        try:
            parameters = packets.decode_parameters(payload)
            if parameters.group != group:
                raise packets.PacketError("names another group than its topic does")
        except packets.PacketError as error:
            self.bad_packets += 1
            log.warning("a message with the centre's parameters %s", error, extra=about("packet", group))
            return
        self.engine.adopt(parameters, now)

    def adopt_total(self, topic: str, payload: bytes) -> None:
        """What an earlier process, or a peer, has published of a counter."""
        if (group := self.total_topics.get(topic)) is None or not payload:
            return
        assert isinstance(self.engine, Centre)
        try:
            total, sender = totals.decode(payload)
        except packets.PacketError as error:
            self.bad_packets += 1
            log.warning("a message with its total %s", error, extra=about("packet", group))
            return
        if sender != self._instance:
            self.engine.adopt_total(group, total)

    def _new_total(self, name: str) -> list[Outgoing]:
        total = self.engine.total(name) if isinstance(self.engine, Centre) else None
        if total is None or (payload := totals.encode(total, self._instance)) == self._totals.get(name):
            return []
        self._totals[name] = payload
        return [Outgoing(topics.total_topic(name), payload, self._qos, retain=True)]

    def _adopt_members(self, payload: bytes, now: float) -> None:
        """The centre's word on which sensors a made group has."""
        try:
            member = decode(payload)
        except Malformed:
            return
        if isinstance(member, dict) and isinstance(member.get("group"), str):
            self.hub.adopt(member["group"], member, now)
            self._enter_changes()

    def _advance(self, now: float, output: Output) -> None:
        self.hub.retire(now)
        if self.hub.changed:
            self._enter_changes()
        if isinstance(self.engine, Worker):
            for packet in self.engine.advance(now):
                topic = self._local_topics[packet.group, packet.sensor]
                output.messages.append(Outgoing(topic, packets.encode(packet), self._qos))
            return
        for block, alarms in self.hub.advance(now):
            output.blocks.append(block)
            for name, message in zip(
                block.groups, estimate_messages(block, self.groups, alarms), strict=True
            ):
                if self._published.get(name) == block.t:
                    continue  # a reload has reset the group within a tick
                self._published[name] = block.t
                self._on_trust.pop(name, None)
                if name not in self._available:
                    self._set_available(name, True)
                topic, how = self._outputs[name]
                if self.total_topics:
                    output.messages.extend(self._new_total(name))
                payload = estimates.encode(message, how.encoding)
                output.messages.append(Outgoing(topic, payload, how.qos, how.retain))
        for issued in self.engine.parameters():
            payload = packets.encode_parameters(issued)
            topic = topics.parameters_topic(issued.group)
            output.messages.append(Outgoing(topic, payload, self._qos, retain=True))


def _is_members(topic: str) -> bool:
    return topic.startswith("fusiond/") and topic.split("/")[2:] == ["members"]


def _cost(message: Received) -> int:
    return len(message[1]) + _MESSAGE_COST


def _change(table: dict[Any, Any], entries: dict[Any, Any], present: bool) -> None:
    if present:
        table |= entries
    else:
        for key in entries:
            del table[key]
