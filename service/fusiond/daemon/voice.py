"""What this process says of its groups: estimates, availability and discovery, unless a peer speaks there."""

import time
from collections.abc import Iterable

from fusiond.config.schema import Config
from fusiond.daemon import home_assistant
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.inbox import Received
from fusiond.daemon.mqtt.spelling import Spelling
from fusiond.daemon.pipeline import Changes, Pipeline
from fusiond.daemon.presence import Presence, group_availability

# Retained messages in one go. A cluster stores each before it reads on, so that a thousand at once would hold
# up the estimates and the beats for seconds, and the peers would take this process for dead.
BATCH = 16
REPEAT = 60  # seconds between announcements on a broker that retains none


class Voice:
    _pipeline: Pipeline

    def __init__(self, presence: Presence, discovers: bool = True, logs_handovers: bool = True) -> None:
        self._discovers, self._logs_handovers = discovers, logs_handovers
        self._home = home_assistant.Announcer()
        self._presence = presence
        self._spoken: set[str] = set()  # the topics on which it is this process's turn
        self._said: dict[str, bool] = {}  # the availability of the groups that it answers for
        self._discovery: dict[str, list[Outgoing]] = {}  # by group
        self._farewells: list[Outgoing] = []
        self._changed: set[str] = set()  # groups whose availability is yet to be announced
        self._due: set[str] = set()  # groups of which everything is
        self._withheld: dict[str, tuple[Outgoing, float]] = {}  # the newest of each topic, with its time
        self._withheld_summaries: dict[str, tuple[Outgoing, float]] = {}
        self._seen = -1, 0  # the presence's changes and upsets
        self._afresh = True

    @property
    def groups(self) -> set[str]:
        """Those that this process publishes."""
        return {self._pipeline.work[topic] for topic in self._spoken}

    @property
    def kept(self) -> set[str]:
        """The groups whose state is this process's to keep: no peer has a fresher one."""
        return set(self._said) if self._pipeline.publishes_estimates else self.groups

    def adopt(self, config: Config, pipeline: Pipeline) -> None:
        own = pipeline.groups if pipeline.publishes_estimates else None
        deletions = self._home.adopt(config, own if self._discovers else None, self._presence.topic)
        if self._spoken:
            self._farewells += deletions
            self._farewells += [group_availability(name, False) for name in self._said.keys() - (own or {})]
            for name in self._said:
                kept = {message.topic for message in pipeline.retained(name)}
                self._farewells += _deletions(
                    m.topic for m in self._pipeline.retained(name) if m.topic not in kept
                )
        self._discovery = self._home.by_group
        self._pipeline = pipeline
        self._spoken &= pipeline.work.keys()
        self._said = {name: state for name, state in self._said.items() if name in pipeline.groups}
        self._withheld.clear()
        self._withheld_summaries.clear()
        self._due.clear()
        self._presence.set_work(pipeline.work, pipeline.able, pipeline.templates)
        self.repeat()

    def follow(self, changes: Changes) -> None:
        """Templates have made, changed or retired groups. No other is announced again."""
        self._spoken -= changes.ended
        for topic in changes.ended:
            self._withheld.pop(topic, None)
        for name, group in changes.groups.items():
            deletions = self._home.follow(name, group)
            if name in self._said:
                self._farewells += deletions
                if group is not None:
                    self._due.add(name)
            if group is None:
                if self._said.pop(name, None) is not None:
                    self._farewells += _deletions(
                        [group_availability(name, False).topic, *changes.left[name]]
                    )
                self._due.discard(name)

    def restate(self, groups: Iterable[str]) -> None:
        """Their alarms have changed."""
        self._changed.update(name for name in groups if name in self._said)

    def repeat(self) -> None:
        """Have everything announced again."""
        self._afresh = True

    def reconnected(self) -> None:
        self.repeat()
        self._home.restart_search()

    def next_search(self) -> list[str]:
        """Filters whose retained messages may hold entities to delete.

        Only a process that publishes all its groups looks, and no standby, whose file may be the older one.
        """
        presence = self._presence
        return (
            self._home.next_search() if presence.settled and not (presence.silent or presence.standby) else []
        )

    @property
    def has_news(self) -> bool:
        return self._afresh or self._seen != (self._presence.changes, self._presence.upsets)

    def review(self) -> list[Outgoing]:
        """Take the news in. Returns the newest tick of each topic whose last speaker may have missed it."""
        presence, pipeline = self._presence, self._pipeline
        afresh = self._afresh or self._seen[1] != presence.upsets
        self._afresh, self._seen = False, (presence.changes, presence.upsets)
        before, self._spoken = self._spoken, pipeline.work.keys() - presence.silent
        taken, yielded = self._spoken - before, before - self._spoken
        if self._logs_handovers:
            self._log_handover(len(taken & self._withheld.keys()), len(yielded))
        self._due -= {pipeline.work[topic] for topic in yielded}
        self._due |= {pipeline.work[topic] for topic in (self._spoken if afresh else taken)}
        said, self._said = self._said, self._availability()
        self._changed |= {name for name, state in self._said.items() if said.get(name) != state}
        held = [self._withheld.pop(topic) for topic in taken & self._withheld.keys()]
        follows = pipeline.follows
        for topic in list(self._withheld_summaries) if taken else ():
            if follows.get(topic) in taken or topic not in follows:
                held.append(self._withheld_summaries.pop(topic))
        return [message for message, made in held if made > presence.vouched]

    @property
    def has_announcements(self) -> bool:
        return bool(self._farewells or self._changed or self._due)

    def announcements(self, spelling: Spelling | None = None) -> list[Outgoing]:
        """The next BATCH or so, changes first. Call it only while they can be sent."""
        messages, self._farewells = self._farewells[:BATCH], self._farewells[BATCH:]
        while len(messages) < BATCH and (self._changed or self._due):
            group = next(iter(self._changed or self._due))
            if group in self._due:
                entities = self._discovery.get(group, [])
                if spelling is not None and spelling.refused:
                    entities = [home_assistant.respelled(entity, spelling.write) for entity in entities]
                messages += entities
            if group in self._said:
                messages.append(group_availability(group, self._said[group]))
                messages += self._pipeline.retained(group)
            self._changed.discard(group)
            self._due.discard(group)
        return messages

    def filter(self, messages: list[Outgoing]) -> list[Outgoing]:
        """Those of the pipeline's messages that are this process's to publish."""
        presence, silent = self._presence, self._presence.silent
        if not silent:
            return messages
        now, follows, own = time.monotonic(), self._pipeline.follows, []
        for message in messages:
            leader = follows.get(message.topic, message.topic)
            if leader not in silent and not presence.is_unclaimed(leader):
                own.append(message)
            elif leader == message.topic:
                self._withheld[leader] = message, now
            elif "/summary/" in message.topic:
                self._withheld_summaries[message.topic] = message, now
        return own

    def hear(self, received: Iterable[Received]) -> list[Outgoing]:
        return [] if self._presence.silent else self._home.hear(received)

    def farewell(self) -> list[Outgoing]:
        """A group stays online where a peer is ready to go on with it."""
        work, covered = self._pipeline.work, self._presence.covered
        ending = self._said.keys() - {work[topic] for topic in covered}
        return [*(group_availability(name, False) for name in ending), self._presence.offline]

    def _availability(self) -> dict[str, bool]:
        pipeline, presence = self._pipeline, self._presence
        states = {}
        for topic in self._spoken if pipeline.publishes_estimates else ():
            group, able = pipeline.work[topic], topic in pipeline.able
            # At the start, a group is called offline only once it is known that no peer has estimates of it.
            if able or (topic not in presence.covered and (presence.settled or group in self._said)):
                states[group] = able
        return states

    def _log_handover(self, taken: int, yielded: int) -> None:
        if taken:
            log.warning("taking over %d topics that no other process serves", taken, extra=about("standby"))
        if yielded:
            log.info("leaving %d topics to another process", yielded, extra=about("standby"))


def _deletions(topics: Iterable[str]) -> list[Outgoing]:
    return [Outgoing(topic, b"", retain=True) for topic in topics]
