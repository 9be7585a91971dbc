"""One process's engine between the wire formats: messages and the time in, messages out."""

import logging
from collections import Counter
from typing import NamedTuple

from fusiond.config.schema import Config
from fusiond.config.topics import estimate_topic, local_topic, parameters_topic
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.inbox import Received
from fusiond.engine.centre import Centre
from fusiond.engine.worker import Worker
from fusiond.formats import estimates, packets
from fusiond.formats.router import Router
from fusiond.records import Estimates, GroupReport

_WARNINGS = ("clock", "unavailable", "conflict", "mismatch")


class Output(NamedTuple):
    messages: list[Outgoing]
    blocks: list[Estimates]  # the estimates among the messages


class Pipeline:
    def __init__(self, config: Config, assignment: Assignment, instance: str, local: bool = False) -> None:
        self.groups = groups = assignment.groups(config.groups)
        self.engine: Centre | Worker
        if assignment.role == "worker":
            self.engine = Worker(groups, sensors=assignment.sensors or None, name=instance, live=True)
        else:
            self.engine = Centre(groups, remote=assignment.role == "centre", live=True, local=local)
        self.bad_packets = 0
        self._router = Router(config, self.engine)
        self._outputs = {name: (estimate_topic(name, group), group.output) for name, group in groups.items()}
        self._local_topics = {
            (name, sensor): local_topic(name, sensor)
            for name, group in groups.items()
            for sensor in assignment.sensors_of(group)
            if assignment.role != "all"
        }
        self._from_workers = (
            {topic: names for names, topic in self._local_topics.items()}
            if assignment.role == "centre"
            else {}
        )
        learned = {parameters_topic(name): name for name in groups if assignment.role != "all"}
        self._from_centre = learned if assignment.role == "worker" else {}
        # A centre's parameters go out only with its estimates: by their topic, that of the estimates.
        self.follows = {topic: self._outputs[name][0] for topic, name in learned.items()}
        self._qos = config.broker.qos if config.broker else 0
        # The topics that no other process should publish on, each with its group.
        self.work = {topic: name for (name, _), topic in self._local_topics.items()}
        self.able = set(self.work)  # those on which there is something to publish
        if self.publishes_estimates:
            self.work, self.able = {topic: name for name, (topic, _) in self._outputs.items()}, set()
        self._available: set[str] = set()
        self._news = False
        self._published: dict[str, float] = {}  # the instant of each group's newest estimate
        self._inherited: dict[str, GroupReport] = {}  # the counters at the last reload
        self._on_trust: dict[str, float] = {}  # until when a group stays available without a new estimate

    @property
    def publishes_estimates(self) -> bool:
        return isinstance(self.engine, Centre)

    @property
    def subscriptions(self) -> list[str]:
        return [*self._router.subscriptions, *self._from_workers, *self._from_centre]

    @property
    def highest_qos(self) -> int:
        return max((how.qos for _, how in self._outputs.values() if self.publishes_estimates), default=0)

    def take_news(self) -> bool:
        """Whether `able` has changed since the last call."""
        news, self._news = self._news, False
        return news

    def succeed(self, old: "Pipeline", now: float) -> None:
        """Go on from where the pipeline of the configuration before a reload has got to."""
        self.bad_packets = old.bad_packets
        self._published = {name: t for name, t in old._published.items() if name in self.groups}
        for name in old._available & self.groups.keys():
            self._set_available(name, True)
        self._inherited = {name: old.report(name, now) for name in self.groups if name in old.groups}
        self._on_trust = {name: now + 1 + 2 * self.groups[name].period for name in self._available}

    def report(self, group: str, now: float) -> GroupReport:
        """The engine's report, with counters that go on across reloads."""
        report, before = self.engine.report(group, now), self._inherited.get(group)
        if before is None:
            return report
        for name in report.sensors.keys() & before.sensors.keys():
            counts = report.sensors[name].counts
            for outcome, count in before.sensors[name].counts.items():
                counts[outcome] += count
        return report._replace(estimates=report.estimates + before.estimates)

    def process(self, received: list[Received], now: float, output: Output | None = None) -> Output:
        """Adds to `output`, if one is given."""
        output = output or Output([], [])
        if received and now >= self.engine.deadline:
            self._advance(now, output)  # these messages came too late for the tick that has ended
        deliver = self._router.deliver
        for topic, payload, retained in received:
            if topic in self._from_workers:
                if not retained:
                    self._receive(topic, payload, now)
            elif topic in self._from_centre:
                self._adopt(topic, payload, now)
            else:
                deliver(topic, payload, now, retained)
        self._advance(now, output)
        return output

    def count_overload(self, shed: Counter[str]) -> None:
        for topic, count in shed.items():
            for channel in self._router.channels(topic):
                for _ in range(count):
                    channel.count("overload")

    def drain_events(self, now: float) -> None:
        """Log what the engine and the decoder have to say, and note the groups that have fallen silent."""
        for group, sensor, reason in self._router.problems():
            log.warning("%s", reason, extra=about("reading", group, sensor))
        for name in [name for name, until in self._on_trust.items() if now > until]:
            self._set_available(name, False)
        for event in self.engine.events():
            level = logging.WARNING if event.kind in _WARNINGS else logging.INFO
            log.log(level, "%s", event.text, extra=about(event.kind, event.group, event.sensor))
            if event.kind in ("available", "unavailable") and self.publishes_estimates:
                self._set_available(event.group, event.kind == "available")

    def _set_available(self, group: str, available: bool) -> None:
        self._on_trust.pop(group, None)
        self._news = True
        change = set.add if available else set.discard
        change(self._available, group)
        change(self.able, self._outputs[group][0])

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

    def _advance(self, now: float, output: Output) -> None:
        if isinstance(self.engine, Worker):
            for packet in self.engine.advance(now):
                topic = self._local_topics[packet.group, packet.sensor]
                output.messages.append(Outgoing(topic, packets.encode(packet), self._qos))
            return
        for block in self.engine.advance(now):
            output.blocks.append(block)
            for name, message in zip(block.groups, estimates.messages(block), strict=True):
                if self._published.get(name) == block.t:
                    continue  # a reload has reset the group within a tick
                self._published[name] = block.t
                self._on_trust.pop(name, None)
                if name not in self._available:
                    self._set_available(name, True)
                topic, how = self._outputs[name]
                payload = estimates.encode(message, how.encoding)
                output.messages.append(Outgoing(topic, payload, how.qos, how.retain))
        for issued in self.engine.parameters():
            payload = packets.encode_parameters(issued)
            output.messages.append(Outgoing(parameters_topic(issued.group), payload, self._qos, retain=True))
