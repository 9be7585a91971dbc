"""What the broker remembers: sessions, their subscriptions, and retained messages. No sockets."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from paho.mqtt.matcher import MQTTMatcher

from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.embedded import wire
from fusiond.daemon.mqtt.embedded.wire import Message, Subscription

MAX_UNREAD = 16 << 20  # bytes that a subscriber may fall behind
MAX_QUEUED = 64 << 20  # bytes of unacknowledged messages in all sessions together
MAX_RETAINED = 64 << 20  # bytes
MAX_ABSENT = 1_000  # sessions kept for clients that are away
LONGEST_ABSENCE = 3_600  # seconds for which a session is kept
_OVERHEAD = 200  # bytes that Python spends on a message beside its content
_IN_FLIGHT = 100  # unacknowledged messages to one client
_matcher: Any = MQTTMatcher  # a tree of filters; paho gives it no types

Send = Callable[[Message, int, bool], bool]  # message, packet identifier, a repeat: whether it was sent


@dataclass(slots=True)
class _Total:
    """What all sessions have queued. A message counts once for each session that holds it."""

    queued: int = 0


class Session:
    """One client's subscriptions and undelivered messages, which may outlast its connection."""

    def __init__(self, client_id: str, total: _Total) -> None:
        self.client_id = client_id
        self.queued = 0  # bytes
        self.filters: set[str] = set()
        self.unreleased: set[int] = set()  # identifiers of QoS 2 messages that have been passed on
        self._send: Send | None = None
        self._window = _IN_FLIGHT
        self._waiting: deque[Message] = deque()
        self._in_flight: dict[int, Message] = {}
        self._total = total
        self._identifier = 0

    def attach(self, send: Send, window: int) -> None:
        self._send, self._window = send, min(window, _IN_FLIGHT)
        for identifier, message in list(self._in_flight.items()):
            if not send(message, identifier, True):
                self.acknowledge(identifier)
        self._send_waiting()

    def detach(self) -> None:
        self._send = None

    def deliver(self, message: Message) -> None:
        if not message.qos:
            if self._send is not None:
                self._send(message, 0, False)
        elif self.queued > MAX_UNREAD:
            text = "the embedded broker drops messages for the client %s, which does not take them"
            log.warning(text, self.client_id, extra=about("broker"))
        else:
            self._count(message.size + _OVERHEAD)
            self._waiting.append(message)
            self._send_waiting()

    def acknowledge(self, identifier: int) -> None:
        if (message := self._in_flight.pop(identifier, None)) is not None:
            self._count(-message.size - _OVERHEAD)
            self._send_waiting()

    def drop_messages(self) -> None:
        self._waiting.clear()
        self._in_flight.clear()
        self._count(-self.queued)

    def _count(self, size: int) -> None:
        self.queued += size
        self._total.queued += size

    def _send_waiting(self) -> None:
        while self._waiting and self._send is not None and len(self._in_flight) < self._window:
            self._identifier = self._identifier % 0xFFFF + 1
            if self._identifier in self._in_flight:
                continue
            message = self._waiting.popleft()
            if self._send(message, self._identifier, False):
                self._in_flight[self._identifier] = message
            else:
                self._count(-message.size - _OVERHEAD)


class Exchange:
    def __init__(self) -> None:
        self._absent: dict[str, tuple[Session, float]] = {}  # with its expiry; the longest absent first
        self._sessions: set[Session] = set()
        self._total = _Total()
        self._subscribers: dict[str, dict[Session, Subscription]] = {}
        self._tree = _matcher()
        self._retained: dict[str, Message] = {}
        self._retained_bytes = 0

    def open(self, client_id: str, clean: bool) -> tuple[Session, bool]:
        """The client's session, and whether it is the one that the client left."""
        session, expiry = self._absent.get(client_id, (None, 0.0))
        if session is not None:
            if not clean and expiry > time.monotonic():
                del self._absent[client_id]
                return session, True
            self._forget(session)
        self._sessions.add(session := Session(client_id, self._total))
        return session, False

    def leave(self, session: Session, keep_for: float) -> None:
        session.detach()
        if keep_for and (session.filters or session.unreleased):
            self._absent[session.client_id] = session, time.monotonic() + min(keep_for, LONGEST_ABSENCE)
        else:
            self._forget(session)
        if len(self._absent) > MAX_ABSENT:
            self._forget(next(iter(self._absent.values()))[0])

    def expire(self) -> None:
        now = time.monotonic()
        for session in [session for session, expiry in self._absent.values() if expiry <= now]:
            self._forget(session)

    def subscribe(self, session: Session, name: str, subscription: Subscription) -> None:
        if name not in self._subscribers:
            self._tree[name] = self._subscribers[name] = {}
        self._subscribers[name][session] = subscription
        session.filters.add(name)

    def unsubscribe(self, session: Session, name: str) -> None:
        if name in session.filters:
            session.filters.remove(name)
            del self._subscribers[name][session]
            if not self._subscribers[name]:
                del self._subscribers[name], self._tree[name]

    def send_retained(self, session: Session, name: str) -> None:
        if "+" in name or "#" in name:
            tree = _matcher()
            tree[name] = True
            found = [kept for topic, kept in self._retained.items() if any(tree.iter_match(topic))]
        else:
            found = [self._retained[name]] if name in self._retained else []
        for message in found:
            session.deliver(_for(message, [self._subscribers[name][session]], retain=True))
        self._limit_queues()

    def publish(self, message: Message, sender: Session) -> None:
        """Each subscriber gets it once, however many of its filters match."""
        if message.retain:
            self._retain(message)
        matches: dict[Session, list[Subscription]] = {}
        for subscribers in self._tree.iter_match(message.topic):
            for session, subscription in subscribers.items():
                if not (subscription.no_local and session is sender):
                    matches.setdefault(session, []).append(subscription)
        for session, found in matches.items():
            session.deliver(_for(message, found, message.retain and any(s.keep_retain_flag for s in found)))
        self._limit_queues()

    def _limit_queues(self) -> None:
        """Give up the longest queues. An absent client loses its session, and so learns of the loss."""
        while self._total.queued > MAX_QUEUED:
            longest = max(self._sessions, key=lambda session: session.queued)
            text = "the embedded broker's queues are full, so it drops the longest: that of the client %s"
            log.warning(text, longest.client_id, extra=about("broker"))
            if longest.client_id in self._absent:
                self._forget(longest)
            else:
                longest.drop_messages()

    def _retain(self, message: Message) -> None:
        if (old := self._retained.pop(message.topic, None)) is not None:
            self._retained_bytes -= old.size + _OVERHEAD
        if self._retained_bytes + message.size > MAX_RETAINED:
            text = "the embedded broker has no room to retain a message on %s"
            log.warning(text, message.topic, extra=about("broker"))
        elif message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += message.size + _OVERHEAD

    def _forget(self, session: Session) -> None:
        self._absent.pop(session.client_id, None)
        self._sessions.remove(session)
        session.drop_messages()
        for name in list(session.filters):
            self.unsubscribe(session, name)


def _for(message: Message, subscriptions: list[Subscription], retain: bool) -> Message:
    """A message as the holder of these subscriptions receives it."""
    qos = min(message.qos, max(subscription.qos for subscription in subscriptions))
    labels = [
        bytes([wire.SUBSCRIPTION_ID]) + wire.varying(s.identifier) for s in subscriptions if s.identifier
    ]
    return Message(message.topic, message.payload, qos, retain, b"".join([message.properties, *labels]))
