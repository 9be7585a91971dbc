"""Sparkplug B's sessions: births give aliases, types and units, and deaths end what the values said."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from fusiond.formats import sparkplug_wire as wire
from fusiond.formats.named import ASKED, FIELDS, HISTORICAL, STAMP, UNIT, Record
from fusiond.formats.payloads import Malformed

PREFIX = "spBv1.0/"
_GOOD = 192  # the `Quality` of a value that can be used
# Every consumer gets the births again, so the seconds between two requests to one node double up to a limit.
_FIRST_WAIT, _LONGEST_WAIT = 10.0, 3600.0
_MOST_TOPICS = 100_000  # nodes and devices whose births are kept
_LEVELS = {"NBIRTH": 4, "NDATA": 4, "NDEATH": 4, "DBIRTH": 5, "DDATA": 5, "DDEATH": 5}


class News(NamedTuple):
    topic: str  # the DATA topic of the node or the device
    records: list[Record] | Malformed | None  # None: it is dead
    unborn: bool = False  # some of its metrics cannot be read before a birth


class _Metric(NamedTuple):
    name: str
    datatype: int
    unit: str | None


@dataclass(slots=True)
class _Node:
    # By DATA topic, then by name and by alias. None for one that has spoken, but has had no birth.
    births: dict[str, dict[str | int, _Metric] | None] = field(default_factory=dict)
    session: Any = None  # the bdSeq of its birth
    seq: int | None = None
    asked: float = -inf
    wait: float = _FIRST_WAIT


def is_sparkplug(topic: str) -> bool:
    """Whether it is the topic of a birth, a death or data."""
    levels = topic.split("/")
    return topic.startswith(PREFIX) and len(levels) > 3 and _LEVELS.get(levels[2]) == len(levels)


def command_topic(topic: str) -> str:
    """The NCMD topic of the node that a topic or a filter belongs to."""
    _, group, _, node, *_ = topic.split("/")
    return f"{PREFIX}{group}/NCMD/{node}"


def node_filter(topic: str) -> str:
    """All that the node and its devices send: `seq` counts it together."""
    _, group, _, node, *_ = topic.split("/")
    return f"{PREFIX}{group}/+/{node}/#"


class Nodes:
    """What the edge nodes have said, each known by its NCMD topic."""

    def __init__(self) -> None:
        self._nodes: dict[str, _Node] = {}
        self._wanted: dict[str, float] = {}  # since when each node's birth is needed
        self._topics = 0

    def hear(self, topic: str, payload: object, now: float) -> list[News]:
        """No payload makes this raise."""
        if not is_sparkplug(topic):
            return []
        if self._topics > _MOST_TOPICS:
            self._nodes, self._wanted, self._topics = {}, {}, 0
        levels, key = topic.split("/"), command_topic(topic)
        kind, levels[2] = levels[2], levels[2][0] + "DATA"
        data, node = "/".join(levels), self._nodes.setdefault(key, _Node())
        self._topics += data not in node.births
        node.births.setdefault(data, None)
        try:
            content = wire.parse(payload)
        except Malformed as error:
            if kind.endswith("BIRTH"):
                node.births[data] = None  # its aliases may mean something else now
            if not kind.endswith("DEATH"):
                return [News(data, error)]
            content = wire.parse(b"")
        if kind == "NDEATH":
            session = _session(content)
            if None not in (session, node.session) and session != node.session:
                return []  # the will of an earlier connection
            self._wanted.pop(key, None)
            return self._end(node)
        if kind == "NBIRTH":
            node.births, node.session, node.seq = dict.fromkeys(node.births), _session(content), None
            self._wanted.pop(key, None)
        if content.HasField("seq"):
            if node.seq is not None and content.seq not in (node.seq, (node.seq + 1) % 256):
                self.want(key, now)  # a change or a death has been lost
            node.seq = content.seq
        if kind == "DDEATH":
            node.births[data] = None
            return [News(data, None)]
        if kind.endswith("BIRTH"):
            node.births[data] = dict(_born(content))
        return [_news(data, content, node.births[data], kind.endswith("BIRTH"))]

    def is_born(self, topic: str) -> bool:
        node = self._nodes.get(command_topic(topic))
        return node is not None and node.births.get(topic) is not None

    def forget(self) -> None:
        """After a time in which births and deaths may have been missed."""
        for node in self._nodes.values():
            self._end(node)
            node.wait = _FIRST_WAIT

    def want(self, node: str, now: float) -> None:
        self._wanted.setdefault(node, now)

    def requests(self, now: float, delay: float = 0.0) -> list[tuple[str, bytes]]:
        """The rebirth commands to send now. Each waits for `delay`, in case another process asks first."""
        commands = []
        for key, since in list(self._wanted.items()):
            node = self._nodes.setdefault(key, _Node())
            if now - since >= delay and not 0 <= now - node.asked < node.wait:
                again = now - node.asked < 2 * _LONGEST_WAIT
                node.asked, node.wait = now, min(2 * node.wait, _LONGEST_WAIT) if again else _FIRST_WAIT
                del self._wanted[key]
                commands.append((key, wire.rebirth(now)))
        return commands

    def _end(self, node: _Node) -> list[News]:
        node.births, node.session, node.seq = dict.fromkeys(node.births), None, None
        return [News(topic, None) for topic in node.births]


def _session(content: Any) -> Any:
    return next((wire.value(metric) for metric in content.metrics if metric.name == b"bdSeq"), None)


def _born(content: Any) -> Iterator[tuple[str | int, _Metric]]:
    for metric in content.metrics:
        unit = wire.properties(metric).get("engUnit")
        known = _Metric(wire.text(metric.name), metric.datatype, unit if type(unit) is str and unit else None)
        yield known.name, known
        if metric.HasField("alias"):
            yield metric.alias, known


def _news(topic: str, content: Any, birth: dict[str | int, _Metric] | None, is_birth: bool) -> News:
    records, unborn = [], birth is None
    for metric in content.metrics:
        name = wire.text(metric.name)
        known = (birth or {}).get(name or (metric.alias if metric.HasField("alias") else ""))
        if known is None:
            unborn = True
            if not name or (wire.is_integer(metric) and not metric.datatype):
                continue  # there is no telling what it is, or whether it has a sign
            known = _Metric(name, metric.datatype, None)
        said = wire.properties(metric) if metric.HasField("properties") else {}
        usable = not metric.is_null and said.get("Quality", _GOOD) == _GOOD
        value = wire.value(metric, metric.datatype or known.datatype) if usable else None
        record: Record = {"name": known.name, FIELDS: {known.name: value}}
        if known.unit is not None:
            record[UNIT] = known.unit
        # A birth gives the present value, which may have last changed long ago.
        if (stamp := metric.timestamp or content.timestamp) and (metric.is_historical or not is_birth):
            record[STAMP] = stamp / 1000
        if metric.is_historical:
            record[HISTORICAL] = True
        if is_birth:
            record[ASKED] = True
        records.append(record)
    return News(topic, records, unborn)
