"""What the broker remembers: sessions, their subscriptions, and retained messages. No sockets."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from paho.mqtt.matcher import MQTTMatcher

from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.embedded import wire
from fusiond.daemon.mqtt.embedded.wire import Message, Subscription

MAX_UNREAD = 16 << 20  # bytes that a subscriber may fall behind
MAX_RETAINED = 64 << 20  # bytes
MAX_ABSENT = 1_000  # sessions kept for clients that are away
LONGEST_ABSENCE = 3_600  # seconds for which a session is kept
_OVERHEAD = 200  # bytes that Python spends on a message beside its content
_IN_FLIGHT = 100  # unacknowledged messages to one client
_matcher: Any = MQTTMatcher  # a tree of filters; paho gives it no types

Send = Callable[[Message, int, bool], bool]  # message, packet identifier, a repeat: whether it was sent


class Session:
    """One client's subscriptions and undelivered messages, which may outlast its connection."""

    def __init__(self, client_id: str) -> None:
        self.client_id = client_id
        self.filters: set[str] = set()
        self.unreleased: set[int] = set()  # identifiers of QoS 2 messages that have been passed on
        self._send: Send | None = None
        self._window = _IN_FLIGHT
        self._waiting: deque[Message] = deque()
        self._in_flight: dict[int, Message] = {}
        self._bytes = 0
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
        elif self._bytes > MAX_UNREAD:
            text = "the embedded broker drops messages for the client %s, which does not take them"
            log.warning(text, self.client_id, extra=about("broker"))
        else:
            self._bytes += message.size + _OVERHEAD
            self._waiting.append(message)
            self._send_waiting()

    def acknowledge(self, identifier: int) -> None:
        if (message := self._in_flight.pop(identifier, None)) is not None:
            self._bytes -= message.size + _OVERHEAD
            self._send_waiting()

    def _send_waiting(self) -> None:
        while self._waiting and self._send is not None and len(self._in_flight) < self._window:
            self._identifier = self._identifier % 0xFFFF + 1
            if self._identifier in self._in_flight:
                continue
            message = self._waiting.popleft()
            if self._send(message, self._identifier, False):
                self._in_flight[self._identifier] = message
            else:
                self._bytes -= message.size + _OVERHEAD


class Exchange:
    def __init__(self) -> None:
        self._absent: dict[str, tuple[Session, float]] = {}  # with its expiry; the longest absent first
        self._subscribers: dict[str, dict[Session, Subscription]] = {}
        self._tree = _matcher()
        self._retained: dict[str, Message] = {}
        self._retained_bytes = 0

    def resume(self, client_id: str, clean: bool) -> Session | None:
        """The session that this client left, unless it has expired or the client wants a clean one."""
        session, expiry = self._absent.pop(client_id, (None, 0.0))
        if session is not None and (clean or expiry < time.monotonic()):
            self._forget(session)
            return None
        return session

    def leave(self, session: Session, keep_for: float) -> None:
        session.detach()
        now = time.monotonic()
        if keep_for and (session.filters or session.unreleased):
            self._absent[session.client_id] = session, now + min(keep_for, LONGEST_ABSENCE)
        else:
            self._forget(session)
        while self._absent:
            oldest, expiry = next(iter(self._absent.values()))
            if expiry > now and len(self._absent) <= MAX_ABSENT:
                break
            self._forget(self._absent.pop(oldest.client_id)[0])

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
        for name in list(session.filters):
            self.unsubscribe(session, name)


def _for(message: Message, subscriptions: list[Subscription], retain: bool) -> Message:
    """A message as the holder of these subscriptions receives it."""
    qos = min(message.qos, max(subscription.qos for subscription in subscriptions))
    labels = [
        bytes([wire.SUBSCRIPTION_ID]) + wire.varying(s.identifier) for s in subscriptions if s.identifier
    ]
    return Message(message.topic, message.payload, qos, retain, b"".join([message.properties, *labels]))
