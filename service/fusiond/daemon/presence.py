"""What a process says of itself on the broker, and who speaks where processes have the same work.

A claim lists the topics of a process's work. Processes whose claims overlap are peers, and send beats that
say on which of those topics they are able to publish. On each topic the most senior one that is able speaks:
any process ranks before a standby, and then the elder before the younger.

Time is counted in this process's own beats, so that being stopped itself makes nobody else look dead.
"""

import hashlib
import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import msgpack

from fusiond.config.topics import escape
from fusiond.daemon.assignment import slug
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing

PREFIX = "fusiond/process/"
BEAT = 0.25  # seconds
MISSED = 6  # beats without a word, after which a peer is taken for dead
_DEAF = MISSED - 2  # beats without any message: it is this process that is cut off, and it notices first
_REPEAT = 10.0  # seconds between claims
_FORGOTTEN = 100  # beats: two and a half claims
_VERSION = 1
_PEERS = 100
_MARK = 8  # bytes that stand for one topic in a claim

Rank = tuple[bool, float, str]  # standby, start, instance: the lowest is the most senior


def group_availability(group: str, available: bool) -> Outgoing:
    return _availability(f"fusiond/{escape(group)}/availability", available)


def _availability(topic: str, available: bool) -> Outgoing:
    return Outgoing(topic, b"online" if available else b"offline", retain=True)


@dataclass(slots=True)
class _Peer:
    home: str  # its topics start with this
    rank: Rank | None  # None for a release that sends no beats and never yields
    work: bytes
    shared: dict[str, int] = field(default_factory=dict)  # our topics, each with its place in `work`
    bits: bytes = b""  # for each place, whether it is able
    able: set[str] = field(default_factory=set)
    yields: int = 0
    missed: int = 0
    heard: float = 0.0

    @property
    def alive(self) -> bool:
        return self.missed < (_FORGOTTEN if self.rank is None else MISSED)

    def read(self, bits: bytes) -> None:
        self.bits, number = bits, int.from_bytes(bits, "little")
        self.able = {topic for topic, place in self.shared.items() if number >> place & 1}


class Presence:
    """Its methods return the messages to send. `changes` and `upsets` count what the caller must act on."""

    def __init__(self, name: str, instance: str, standby: bool) -> None:
        self._home = f"{PREFIX}{slug(name)}/"
        self.standby = standby
        self.topic = f"{self._home}availability"
        self.online = _availability(self.topic, True)
        # Also the last will. Its acknowledgement tells a stopping process that all before it has arrived.
        self.offline = _availability(self.topic, False)._replace(qos=1)
        self.silent: set[str] = set()  # the topics on which this process must not publish
        self.covered: set[str] = set()  # those on which a peer is able to
        self.vouched = 0.0  # until when, on the monotonic clock, the peer that last gave way surely published
        self.changes = 0  # of `silent`, `covered`, `settled` or `subscriptions`
        self.upsets = 0  # times that a peer may have overwritten this process's announcements
        self._rank: Rank = standby, time.time(), instance
        self._work: dict[bytes, str] = {}
        self._able: set[str] = set()
        self._templates: set[str] = set()
        self._topics: set[str] = set()  # of its work
        self._lead: dict[str, int] = {}  # beats for which this process has been able, and no senior
        self._peers: dict[str, _Peer] = {}
        self._beats = self._unheard = self._yields = 0
        self._echoes = False  # whether its own beats come back, so that silence means something
        self._claimed = 0.0
        self._expects_peers = standby  # or has had one, which a healed network may bring back

    @property
    def settled(self) -> bool:
        """Whether every peer has had the time to answer the first claim."""
        return self._beats >= MISSED

    @property
    def conflicts(self) -> int:
        """How many other processes were started to do some of this one's work. A standby is none."""
        rivals = [p for p in self._peers.values() if p.alive and not (p.rank and p.rank[0])]
        return 0 if self.standby else len(rivals)

    @property
    def subscriptions(self) -> list[str]:
        homes = {self._home, *(peer.home for peer in self._peers.values())}
        leaves = ("availability", "beat") if self._peers else ("availability",)
        return [f"{PREFIX}+/claim", *(home + leaf for home in homes for leaf in leaves)]

    def is_unclaimed(self, topic: str) -> bool:
        """Whether it is the topic of a group just made, which a senior may be about to claim."""
        return topic not in self._topics and (self._mute or self._follows_a_senior)

    @property
    def _follows_a_senior(self) -> bool:
        """One that has the same templates, and so makes the same groups."""
        peers = [p for p in self._peers.values() if p.alive and p.rank and p.rank < self._rank]
        return any(name in peer.shared for peer in peers for name in self._templates)

    def set_work(self, topics: Iterable[str], able: set[str], templates: Iterable[str] = ()) -> None:
        """`templates` stand for work that is yet to come, so that peers find each other before it does."""
        marks = {topic: mark for mark, topic in self._work.items()}
        self._templates, before, self._topics = set(templates), self._topics, set(topics := list(topics))
        self._work = {
            marks.get(topic) or hashlib.sha256(topic.encode()).digest()[:_MARK]: topic
            for topic in (*sorted(self._templates), *topics)
        }
        if self._follows_a_senior:
            self.silent = self.silent | (
                self._topics - before
            )  # it has not spoken there, so it yields nothing
        self._able = able
        for peer in self._peers.values():
            peer.shared = self._shared(peer.work)
            peer.read(peer.bits)
        self._peers = {instance: peer for instance, peer in self._peers.items() if peer.shared}
        self._decide()

    def set_able(self, topics: set[str]) -> list[Outgoing]:
        self._able = topics
        self._decide()
        return self._beat()

    def greet(self) -> list[Outgoing]:
        """On connecting, and after a change of work."""
        self._regain_hearing()
        return [self.online, self._claim(ask=True)]

    def claim(self) -> list[Outgoing]:
        """After templates have made or retired groups."""
        return [self._claim(ask=False)] if self._peers else []

    def tick(self) -> list[Outgoing]:
        """Call every BEAT seconds while connected."""
        self._beats += 1
        self._unheard = self._unheard + 1 if self._peers else 0
        for instance, peer in list(self._peers.items()) if not self._deaf else ():
            was_alive = peer.alive
            peer.missed += 1
            if was_alive and not peer.alive:
                self._bury(instance, "has fallen silent")
            if peer.missed >= _FORGOTTEN:
                del self._peers[instance]
        if self._peers or self._beats <= MISSED:
            self._lead = {topic: beats + 1 for topic, beats in self._lead.items()}
            self._decide()
        repeat = self._expects_peers and time.monotonic() > self._claimed + _REPEAT
        # On a cluster, the first claim or its answer can outrun the subscription that should catch it.
        return [self._claim(ask=True)] if repeat or self._beats == MISSED // 2 else self._beat()

    def notice_traffic(self) -> None:
        """Some message has arrived."""
        if self._deaf:
            self._regain_hearing()
        self._unheard = 0

    def hear(self, topic: str, payload: bytes) -> list[Outgoing]:
        """The answer to a message under PREFIX that is not a retained one."""
        home, _, leaf = topic.rpartition("/")
        if leaf == "availability":
            return self._hear_farewell(f"{home}/") if payload == self.offline.payload else []
        match leaf, content := _unpack(payload):
            case "beat", {"instance": instance} if instance == self._rank[2]:
                self._echoes = True
            case "beat", {"instance": str(instance)} if instance in self._peers:
                if content.get("claim") != zlib.crc32(self._peers[instance].work):
                    return [self._claim(ask=True)]
                self._note(self._peers[instance], content)
            case "claim", {"instance": str(instance), "work": bytes(work)} if instance != self._rank[2]:
                return self._hear_claim(f"{home}/", instance[:200], work, content)
        return []

    @property
    def _deaf(self) -> bool:
        return self._echoes and self._unheard >= _DEAF

    @property
    def _mute(self) -> bool:
        return self._deaf or (self.standby and not self.settled)

    def _regain_hearing(self) -> None:
        self._unheard = 0
        for peer in self._peers.values():
            peer.missed = 0 if peer.alive else peer.missed
        self._decide()

    def _hear_farewell(self, home: str) -> list[Outgoing]:
        for instance, peer in self._peers.items():
            if peer.home == home and peer.alive:
                peer.missed = _FORGOTTEN if peer.rank is None else MISSED
                self._bury(instance, "has gone")
        self._decide()
        # A dead connection's will, or a twin's farewell, may land after this process came online.
        self.upsets += home == self._home
        return [self.online, *self._beat()] if home == self._home else []

    def _hear_claim(self, home: str, instance: str, work: bytes, content: dict[str, Any]) -> list[Outgoing]:
        known, shared = self._peers.get(instance), self._shared(work)
        if not shared or (known is None and len(self._peers) >= _PEERS):
            if self._peers.pop(instance, None) is not None:
                self.upsets += 1
                self._decide()
            return []
        standby, start = content.get("standby") is True, content.get("start")
        rank = (standby, start, instance) if isinstance(start, float) and start == start else None
        peer = self._peers[instance] = known or _Peer(home, rank, work, missed=_FORGOTTEN)
        peer.work, peer.shared, self._expects_peers = work, shared, True
        if known is None and not (standby or self.standby):
            more = f" and {len(shared) - 1} more topics" if len(shared) > 1 else ""
            text = (
                "conflict: another process (%s) claims the same work: %s%s. %s. "
                "Stop one, or give each its own --shard or --sensor, or one --standby"
            )
            outcome = "Both publish" if rank is None else "The elder publishes"
            log.warning(text, instance, next(iter(shared)), more, outcome, extra=about("conflict"))
        self._note(peer, content, anew=True)
        return [self._claim(ask=False)] if known is None or content.get("ask") else []

    def _note(self, peer: _Peer, content: dict[str, Any], anew: bool = False) -> None:
        """A sign of life."""
        bits, yields, back = content.get("able"), content.get("yields", 0), not peer.alive
        bits = bits[: len(peer.work)] if isinstance(bits, bytes) else b""
        upset = yields != peer.yields or (back and peer.rank is None)  # that one starts with `offline`
        before, peer.heard, peer.missed, peer.yields = peer.heard, time.monotonic(), 0, yields
        if anew or back or upset or bits != peer.bits:
            self.upsets += upset
            self.vouched = before
            peer.read(bits)
            self._decide()

    def _bury(self, instance: str, how: str) -> None:
        self.vouched = self._peers[instance].heard
        self.upsets += 1
        log.info("the process %s, which has the same work, %s", instance, how, extra=about("standby"))

    def _decide(self) -> None:
        alive = [(peer.rank, peer) for peer in self._peers.values() if peer.alive and peer.rank]
        seniors = [peer for rank, peer in alive if rank < self._rank]
        theirs = set[str]().union(*(peer.shared for peer in seniors))
        if self._follows_a_senior:
            theirs |= self._topics
        ahead = () if self._mute else self._able.difference(*(peer.able for peer in seniors))
        # A living senior hears the same readings, and gets the time to say so.
        self._lead = {topic: self._lead.get(topic, 0) if topic in theirs else MISSED for topic in ahead}
        silent = {topic for topic in theirs if self._lead.get(topic, 0) < MISSED}
        if self._mute:
            silent = set(self._work.values())
        self._yields += bool(self._claimed) and not silent <= self.silent
        self.silent, self.covered = silent, set[str]().union(*(peer.able for _, peer in alive))
        self.changes += 1

    def _shared(self, work: bytes) -> dict[str, int]:
        marks = (work[start : start + _MARK] for start in range(0, len(work), _MARK))
        return {self._work[mark]: place for place, mark in enumerate(marks) if mark in self._work}

    def _state(self) -> dict[str, Any]:
        able = () if self._mute else self._able
        number = sum(1 << place for place, topic in enumerate(self._work.values()) if topic in able)
        bits = number.to_bytes(-(-len(self._work) // 8), "little")
        return {"version": _VERSION, "instance": self._rank[2], "able": bits, "yields": self._yields}

    def _beat(self) -> list[Outgoing]:
        if not self._peers:
            return []
        content = {**self._state(), "claim": zlib.crc32(b"".join(self._work))}
        return [Outgoing(f"{self._home}beat", msgpack.packb(content))]

    def _claim(self, ask: bool) -> Outgoing:
        self._claimed = time.monotonic()
        standby, start, _ = self._rank
        content = {"work": b"".join(self._work), "standby": standby, "start": start, "ask": ask}
        return Outgoing(f"{self._home}claim", msgpack.packb(self._state() | content))


def _unpack(payload: bytes) -> dict[str, Any]:
    try:
        content = msgpack.unpackb(payload, max_array_len=16, max_map_len=16)
    except (ValueError, msgpack.UnpackException):
        return {}
    return content if isinstance(content, dict) else {}
