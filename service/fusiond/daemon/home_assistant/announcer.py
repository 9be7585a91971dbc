"""The retained discovery messages, and the deletion of those that no longer hold."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version

import orjson

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.config.topics import estimate_topic
from fusiond.daemon.assignment import digest, slug
from fusiond.daemon.home_assistant.entities import PLATFORMS, entities
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.inbox import Received
from fusiond.daemon.presence import group_availability


class Announcer:
    """The broker remembers what was announced before a stop, so this process need not."""

    def __init__(self) -> None:
        self.discovery: list[Outgoing] = []
        self.by_group: dict[str, list[Outgoing]] = {}  # the same messages
        self.subscriptions: list[str] = []
        self._prefix = self._process_topic = ""
        self._topics: set[str] = set()
        self._own: set[str] = set()  # the nodes of this process's groups
        self._configured: set[str] = set()  # and those of every shard's

    def adopt(self, config: Config, groups: Mapping[str, Group] | None, process_topic: str) -> list[Outgoing]:
        """Announce `groups` from now on; None for a worker. Returns the deletions that follow."""
        before, wanted = self.discovery, config.home_assistant
        self.discovery, self.by_group, self.subscriptions = [], {}, []
        if wanted is not None and groups is not None:
            for name, group in groups.items():
                self.by_group[name] = discovery(wanted.prefix, {name: group}, process_topic)
                self.discovery += self.by_group[name]
            self.subscriptions = [f"{wanted.prefix}/{platform}/+/+/config" for platform in PLATFORMS]
            self._prefix, self._process_topic = f"{wanted.prefix}/", process_topic
            self._own, self._configured = set(map(_node, groups)), set(map(_node, config.groups))
        self._topics = {message.topic for message in self.discovery}
        return removals(before, self.discovery)

    def hear(self, received: Iterable[Received]) -> list[Outgoing]:
        """Deletions for the entities of what was removed while this process was stopped."""
        if not self.subscriptions:
            return []
        # Only what was retained: a live message is another process at work, perhaps with a newer file.
        return [
            Outgoing(topic, b"", retain=True)
            for topic, payload, retained in received
            if retained and self._is_stale(topic, payload)
        ]

    def _is_stale(self, topic: str, payload: bytes) -> bool:
        if topic in self._topics or not topic.startswith(self._prefix):
            return False
        try:
            found = topic.removeprefix(self._prefix).split("/"), orjson.loads(payload)
        except orjson.JSONDecodeError:
            return False
        match found:
            case [_, node, _, "config"], {"origin": {"name": "fusiond"}, "availability": [process, *_]}:
                announced_here = process == {"topic": self._process_topic}
                return node in self._own or (announced_here and node not in self._configured)
        return False


def _node(group: str) -> str:
    return f"fusiond_{slug(group)}"


def discovery(prefix: str, groups: Mapping[str, Group], process_topic: str) -> list[Outgoing]:
    origin = {"name": "fusiond", "sw_version": version("fusiond")}
    messages = []
    for name, group in groups.items():
        if group.output.encoding != "json":
            text = "is not announced to Home Assistant, which reads only `encoding: json`"
            log.warning(text, extra=about("home_assistant", name))
            continue
        node = _node(name)
        common = {
            "availability": [{"topic": process_topic}, {"topic": group_availability(name, True).topic}],
            "availability_mode": "all",
            "device": {
                "identifiers": [node],
                "name": name,
                "manufacturer": "fusiond",
                "model": "Fused sensor",
            },
            "origin": origin,
        }
        for (platform, key), entity in entities(name, group).items():
            content = {**entity, "unique_id": f"fusiond_{digest(name)}_{slug(name)}_{key}", **common}
            if "value_template" in entity:
                content["state_topic"] = estimate_topic(name, group)
            topic = f"{prefix}/{platform}/{node}/{key}/config"
            messages.append(Outgoing(topic, orjson.dumps(content), retain=True))
    return messages


def removals(before: list[Outgoing], after: list[Outgoing]) -> list[Outgoing]:
    """An empty retained message deletes an entity."""
    kept = {message.topic for message in after}
    return [message._replace(payload=b"") for message in before if message.topic not in kept]
