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
from fusiond.errors import RunError

TIMEOUT = 4.0  # seconds for the broker to accept a connection
SESSION_EXPIRY = 86_400  # seconds for which an MQTT 5 broker keeps a persistent session
MAX_BACKLOG = 20_000  # messages that may wait for the network or for an acknowledgement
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

    def __init__(self, broker: Broker, endpoint: Endpoint, session: Session, inbox: Inbox) -> None:
        self.endpoint = endpoint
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
    def send(self, messages: Sequence[Outgoing]) -> None:
        """Hand messages to the network without waiting. The caller minds `backlog`."""

    @property
    @abstractmethod
    def backlog(self) -> int:
        """How many messages are not yet written, or not yet acknowledged."""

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
        refused = []
        for part in _parts(filters, per_packet):
            request = asyncio.ensure_future(self._subscribe(part, self._broker.qos if qos is None else qos))
            try:
                either: list[asyncio.Future[Any]] = [request, self.lost]
                await asyncio.wait(either, timeout=30, return_when=asyncio.FIRST_COMPLETED)
                if not request.done() or request.exception():
                    self.lose(CLOSED if request.done() else STALLED)
                self._check()
            finally:
                request.cancel()
            refused += [name for name, granted in zip(part, request.result(), strict=False) if not granted]
        return refused

    async def unsubscribe(self, filters: Iterable[str], per_packet: int = FEW_FILTERS) -> None:
        for part in _parts(filters, per_packet):
            await self._unsubscribe(part)

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        """Send one message, waiting only while the backlog is long."""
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
