"""The narrow interface that the rest of fusiond sees of an MQTT library."""

import asyncio
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.endpoint import Endpoint
from fusiond.daemon.mqtt.inbox import RELEASE, Inbox, Received
from fusiond.daemon.mqtt.spelling import Spelling, is_doubtful
from fusiond.errors import RunError

TIMEOUT = 4.0  # seconds for the broker to accept a connection
SESSION_EXPIRY = 86_400  # seconds for which an MQTT 5 broker keeps a persistent session
MAX_BACKLOG = 20_000  # messages that may wait for the network or for an acknowledgement
ASK_AGAIN, REQUESTS = 3.0, 10  # seconds after which a SUBSCRIBE is repeated, and how often it is sent
STALLED, CLOSED = "it stopped answering", "it closed the connection"
FEW_FILTERS, MANY_FILTERS = 8, 200  # in one packet: what AWS IoT takes, and what suits most brokers


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


class Session(NamedTuple):
    client_id: str
    persistent: bool = False
    will: Outgoing | None = None


class RefusedError(Exception):
    """The broker answered the connection request with this refusal."""


class Client(ABC):
    """One connection. It never reconnects: once `lost` is done, make another."""

    def __init__(
        self, broker: Broker, endpoint: Endpoint, session: Session, inbox: Inbox, spelling: Spelling
    ) -> None:
        self.endpoint = endpoint
        self._spelling = spelling
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()  # gives the reason
        self._broker = broker
        self._session = session
        self._inbox = inbox
        # Both libraries take over two intervals to give up on a stalled connection.
        self._ping_interval = max(1, int(broker.keepalive // 3))

    @abstractmethod
    async def open(self) -> None:
        """Connect, or raise OSError or RefusedError."""

    @abstractmethod
    async def close(self) -> None:
        """Say goodbye if that is possible, and free the socket. Safe after a failed `open`."""

    @abstractmethod
    def _send(self, messages: Sequence[Outgoing]) -> None: ...

    @property
    @abstractmethod
    def backlog(self) -> int:
        """How many messages are not yet written, or not yet acknowledged."""

    @property
    @abstractmethod
    def oldest_unacknowledged(self) -> object:
        """An object that stays the same for as long as that message waits, or None."""

    @abstractmethod
    async def _subscribe(self, filters: list[str], qos: int) -> list[bool]:
        """Whether each filter was granted."""

    @abstractmethod
    async def _unsubscribe(self, filters: list[str]) -> None: ...

    @property
    def stalled(self) -> bool:
        """Whether it ended because the broker stopped answering."""
        return self.lost.done() and self.lost.result() == STALLED

    async def subscribe(
        self, filters: Iterable[str], qos: int | None = None, per_packet: int = FEW_FILTERS
    ) -> list[str]:
        """Subscribe, at the configured QoS unless told. Returns the filters that the broker refused."""
        names, qos = list(filters), self._broker.qos if qos is None else qos
        self._spelling.expect(names)
        refused = []
        for part in _parts(names, per_packet):
            refused += await self._request(part, qos)
        if self._spelling.refused is None and any(map(is_doubtful, refused)):
            await self.learn_spelling()
            return await self.subscribe(refused, qos, per_packet)
        return refused

    async def unsubscribe(self, filters: Iterable[str], per_packet: int = FEW_FILTERS) -> None:
        for part in _parts(map(self._spelling.write, filters), per_packet):
            await self._unsubscribe(part)

    async def learn_spelling(self) -> None:
        """Find out which characters the broker refuses in a topic."""

        async def refusals(probes: list[str]) -> list[str]:
            refused = await self._request(probes, 0)
            if granted := [name for name in probes if name not in refused]:
                await self._unsubscribe(granted)
            return refused

        await self._spelling.learn(refusals)

    def send(self, messages: Sequence[Outgoing]) -> None:
        """Hand messages to the network without waiting. The caller minds `backlog`."""
        if self._spelling.refused:
            messages = [Outgoing(self._spelling.write(message[0]), *message[1:]) for message in messages]
        self._send(messages)

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        """Send one message, waiting only while the backlog is long."""
        if self._spelling.refused is None and is_doubtful(topic):
            await self.learn_spelling()
        while self.backlog >= MAX_BACKLOG // 2 and not self.lost.done():  # noqa: ASYNC110
            await asyncio.sleep(0.002)
        self._check()
        self.send([Outgoing(topic, payload, qos, retain)])

    async def flush(self, seconds: float = 2.0) -> None:
        """Wait, for so long at most, until all is written and acknowledged."""
        end = time.monotonic() + seconds
        while self.backlog and not self.lost.done() and time.monotonic() < end:  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    def take(self) -> list[Received]:
        """What has arrived so far. Raises RunError if the connection is lost."""
        self._check()
        return self._inbox.take(everything=True)

    async def messages(self) -> AsyncIterator[Received]:
        """Each (topic, payload, retained) as it arrives. Raises RunError when the connection is lost."""
        while True:
            for message in self._inbox.take(everything=self.lost.done()):
                yield message
            self._check()
            if self._inbox.holding:
                asyncio.get_running_loop().call_later(RELEASE, self._inbox.wake)
            await self._inbox.wait()

    def lose(self, reason: str) -> None:
        """Give the connection up. Its holder closes it."""
        if not self.lost.done():
            self.lost.set_result(reason)
            self._inbox.wake()

    async def _request(self, filters: list[str], qos: int) -> list[str]:
        """One SUBSCRIBE, repeated while it is unanswered. Returns the filters that the broker refused.

        Once Mosquitto has `max_queued_messages` waiting for a client, as after a subscription that matches
        many retained messages, it drops every further packet, answers included.
        """
        written = [self._spelling.write(name) for name in filters]
        requests: list[asyncio.Future[list[bool]]] = []
        try:
            for _ in range(REQUESTS):
                requests.append(asyncio.ensure_future(self._subscribe(written, qos)))
                either: list[asyncio.Future[Any]] = [*requests, self.lost]
                if (await asyncio.wait(either, timeout=ASK_AGAIN, return_when=asyncio.FIRST_COMPLETED))[0]:
                    break
            answered = [request for request in requests if request.done()]
            if not answered or [request for request in answered if request.exception()]:
                self.lose(CLOSED if answered else STALLED)
            self._check()
        finally:
            for request in requests:
                request.cancel()
        return [name for name, granted in zip(filters, answered[0].result(), strict=False) if not granted]

    def _check(self) -> None:
        if self.lost.done():
            raise RunError(f"lost the broker at {self.endpoint}: {self.lost.result()}")


@contextmanager
def corked(sock: Any, messages: int) -> Iterator[None]:
    """Let Linux pack a long batch into full segments: TCP_NODELAY alone sends one for each message."""
    option = getattr(socket, "TCP_CORK", None)
    if option is None or messages < 8:
        yield
        return
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, option, 1)
    try:
        yield
    finally:
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, option, 0)


def _parts(filters: Iterable[str], size: int) -> Iterator[list[str]]:
    names = list(filters)
    for start in range(0, len(names), size):
        yield names[start : start + size]
