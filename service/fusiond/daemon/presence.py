"""What a process says of itself on the broker: that it is there, and which work it claims."""

import hashlib
import time
from collections.abc import Iterable
from typing import NamedTuple

import msgpack

from fusiond.config.topics import escape
from fusiond.daemon.assignment import slug
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing

CLAIMS = "fusiond/process/+/claim"
REPEAT = 10.0  # seconds between claims while there is a conflict
_VERSION = 1
_RIVALS = 100
_MARK = 8  # bytes that stand for one topic in a claim


def group_availability(group: str, available: bool) -> Outgoing:
    return _availability(f"fusiond/{escape(group)}/availability", available)


def _availability(topic: str, available: bool) -> Outgoing:
    return Outgoing(topic, b"online" if available else b"offline", retain=True)


class _Rival(NamedTuple):
    heard: float
    answered: float


class Presence:
    """A claim lists the topics that a process publishes its work on.

    It is sent on connecting. Whoever shares one of those topics answers with its own claim, and both
    repeat theirs for as long as they hear the other.
    """

    def __init__(self, name: str, instance: str) -> None:
        self.topic = f"fusiond/process/{slug(name)}/availability"
        self.online = _availability(self.topic, True)
        # Also the last will. Its acknowledgement tells a stopping process that all before it has arrived.
        self.offline = _availability(self.topic, False)._replace(qos=1)
        self._claim_topic = f"fusiond/process/{slug(name)}/claim"
        self._instance = instance
        self._work: dict[bytes, str] = {}
        self._rivals: dict[str, _Rival] = {}

    def set_work(self, topics: Iterable[str]) -> None:
        self._work = {hashlib.sha256(topic.encode()).digest()[:_MARK]: topic for topic in topics}

    def claim(self) -> Outgoing:
        content = {"version": _VERSION, "instance": self._instance, "work": b"".join(self._work)}
        return Outgoing(self._claim_topic, msgpack.packb(content))

    @property
    def conflicts(self) -> int:
        """How many other processes are doing some of this one's work."""
        oldest = time.monotonic() - 2.5 * REPEAT
        self._rivals = {name: rival for name, rival in self._rivals.items() if rival.heard > oldest}
        return len(self._rivals)

    def hear(self, topic: str, payload: bytes, retained: bool) -> list[Outgoing]:
        """The answer to a message under fusiond/process/."""
        if topic == self.topic:
            # A dead connection's will, or a twin's farewell, may land after this process came online.
            return [self.online] if payload == self.offline.payload and not retained else []
        instance, work = _read_claim(payload)
        if retained or instance == self._instance:
            return []
        marks = (work[start : start + _MARK] for start in range(0, len(work), _MARK))
        shared = [self._work[mark] for mark in marks if mark in self._work]
        if not shared or (self.conflicts >= _RIVALS and instance not in self._rivals):
            return []
        now, known = time.monotonic(), self._rivals.get(instance)
        if known is None:
            more = f" and {len(shared) - 1} more topics" if len(shared) > 1 else ""
            log.warning(
                "conflict: another process (%s) claims the same work: %s%s. "
                "Stop one, or give each its own --shard or --sensor",
                *(instance, shared[0], more),
                extra=about("conflict"),
            )
        answer = known is None or now - known.answered > REPEAT
        self._rivals[instance] = _Rival(now, now if answer or known is None else known.answered)
        return [self.claim()] if answer else []


def _read_claim(payload: bytes) -> tuple[str, bytes]:
    try:
        content = msgpack.unpackb(payload, max_array_len=16, max_map_len=16)
    except (ValueError, msgpack.UnpackException):
        return "", b""
    match content:
        case {"instance": str(instance), "work": bytes(work)}:
            return instance[:200], work
    return "", b""
