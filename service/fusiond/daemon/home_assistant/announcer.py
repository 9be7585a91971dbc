"""The retained discovery messages, and the deletion of those that no longer hold."""

from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from urllib.parse import unquote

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

# Every group that was ever announced has left a message here, and they are small enough to read at once.
_ALL_GROUPS = "fusiond/+/availability"
_NODES = 8  # groups whose discovery messages are read in one go


class Announcer:
    """The broker remembers what was announced before a stop, so this process need not.

    It reads those messages back a few groups at a time. One wildcard for all of them would bring megabytes at
    once on a large site, and a broker drops what exceeds its queue.
    """

    def __init__(self) -> None:
        self.by_group: dict[str, list[Outgoing]] = {}
        self._prefix = self._process_topic = ""  # no prefix while nothing is announced
        self._topics: set[str] = set()
        self._own: set[str] = set()  # the nodes of this process's groups
        self._configured: set[str] = set()  # and those of every shard's
        self._unread: set[str] | None = None  # the nodes that the search has left; None before it starts

    @property
    def discovery(self) -> list[Outgoing]:
        return [message for messages in self.by_group.values() for message in messages]

    def adopt(self, config: Config, groups: Mapping[str, Group] | None, process_topic: str) -> list[Outgoing]:
        """Announce `groups` from now on, or with None nothing. Returns the deletions that follow."""
        before, prefix, wanted = self.discovery, self._prefix, config.home_assistant
        self.by_group, self._prefix = {}, ""
        if wanted is not None and groups is not None:
            for name, group in groups.items():
                self.by_group[name] = discovery(wanted.prefix, {name: group}, process_topic)
            self._prefix, self._process_topic = f"{wanted.prefix}/", process_topic
            self._own, self._configured = set(map(_node, groups)), set(map(_node, config.groups))
        self._topics = {message.topic for message in self.discovery}
        if self._prefix != prefix:
            self.restart_search()
        return removals(before, self.discovery)

    def follow(self, name: str, group: Group | None) -> list[Outgoing]:
        """A template has made or changed a group, or with None retired it. Returns the deletions."""
        if not self._prefix:
            return []
        before = self.by_group.pop(name, [])
        after = [] if group is None else discovery(self._prefix[:-1], {name: group}, self._process_topic)
        self._topics.difference_update(message.topic for message in before)
        self._topics.update(message.topic for message in after)
        (set.discard if group is None else set.add)(self._own, _node(name))
        if group is not None:
            self.by_group[name] = after
        return removals(before, after)

    def restart_search(self) -> None:
        self._unread = None

    def next_search(self) -> list[str]:
        """The filters whose retained messages `hear` should get next. None are left at the end."""
        if not self._prefix:
            return []
        if self._unread is None:
            self._unread = set(self._own)
            return [_ALL_GROUPS]
        nodes = [self._unread.pop() for _ in range(min(_NODES, len(self._unread)))]
        return [f"{self._prefix}{platform}/{node}/+/config" for node in nodes for platform in PLATFORMS]

    def hear(self, received: Iterable[Received]) -> list[Outgoing]:
        """Deletions for the entities of what was removed while this process was stopped."""
        deletions = []
        # Only what was retained: a live message is another process at work, perhaps with a newer file.
        for topic, payload, _ in [message for message in received if message[2]] if self._prefix else ():
            match topic.split("/"):
                case ["fusiond", group, "availability"] if self._unread is not None:
                    self._unread |= {_node(unquote(group))} - self._configured - self._own
                case _ if self._is_stale(topic, payload):
                    deletions.append(Outgoing(topic, b"", retain=True))
        return deletions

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
                content.setdefault("state_topic", estimate_topic(name, group))
            topic = f"{prefix}/{platform}/{node}/{key}/config"
            messages.append(Outgoing(topic, orjson.dumps(content), retain=True))
    return messages


def respelled(message: Outgoing, write: Callable[[str], str]) -> Outgoing:
    """A discovery message that names its topics as they are written on this broker."""
    content = orjson.loads(message.payload)
    for entry in (content, *content["availability"]):
        entry |= {key: write(topic) for key, topic in entry.items() if key.endswith("topic")}
    return message._replace(payload=orjson.dumps(content))


def removals(before: list[Outgoing], after: list[Outgoing]) -> list[Outgoing]:
    """An empty retained message deletes an entity."""
    kept = {message.topic for message in after}
    return [message._replace(payload=b"") for message in before if message.topic not in kept]
