"""amqtt with bounds. By itself it queues without limit, and leaves an MQTT 5 client waiting for ever."""

import asyncio
import io
from collections.abc import Callable

import amqtt.broker
from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.session import Session

from fusiond.daemon.logs import about, log
from fusiond.formats.packets import MAX_BYTES

MAX_PACKET = MAX_BYTES + (1 << 16)  # room for the topic
MAX_UNREAD = 16 << 20  # bytes that a subscriber may fall behind
GREETING = 10.0  # seconds for a new connection to introduce itself
_RUN = 32  # packets that a client may send between two looks at the backlog
_BACKLOG = 64
_CONNECT, _VERSION_311, _VERSION_5 = 0x10, b"\x00\x04MQTT\x04", b"\x00\x04MQTT\x05"
_UNSUPPORTED, _UNSUPPORTED_5 = b"\x20\x02\x00\x01", b"\x20\x03\x00\x84\x00"


class BoundedBroker(amqtt.broker.Broker):  # type: ignore[misc, unused-ignore]
    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        packets = _Packets(reader, self._backlog)
        try:
            kind, body = await asyncio.wait_for(packets.fetch(), GREETING)
            if kind == _CONNECT and body.startswith(_VERSION_311):
                writer.transport.set_write_buffer_limits(2 * MAX_UNREAD)
                await self.external_connected(packets, _Writer(writer), listener_name)
            elif kind == _CONNECT:
                text = "the embedded broker refused a client: it speaks only MQTT 3.1.1"
                log.warning(text, extra=about("broker"))
                writer.write(_UNSUPPORTED_5 if body.startswith(_VERSION_5) else _UNSUPPORTED)
        except (OSError, EOFError):
            pass  # the client has gone
        finally:
            writer.close()

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt greets a new client with the retained messages of every other client's subscriptions."""
        subscribers = self._subscriptions.get(subscription[0], ())
        if any(subscriber is session for subscriber, _ in subscribers):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    def _backlog(self) -> int:
        waiting = sum(s.delivered_message_queue.qsize() for s, _ in self._sessions.values() if _is_up(s))
        return int(waiting + self._broadcast_queue.qsize())


def _is_up(session: Session) -> bool:
    return bool(session.transitions.state == "connected")


class _Packets(StreamReaderAdapter):  # type: ignore[misc, unused-ignore]
    """Reads whole packets, and no faster than the broker passes them on, so that TCP slows a flood."""

    def __init__(self, reader: asyncio.StreamReader, backlog: Callable[[], int]) -> None:
        super().__init__(reader)
        self._backlog = backlog
        self._packet = io.BytesIO()
        self._run = 0

    async def read(self, n: int = -1) -> bytes:
        if data := self._packet.read(n):
            return data
        if n:
            await self.fetch()
        return self._packet.read(n)

    async def fetch(self) -> tuple[int, bytes]:
        """The next packet's first byte and body. `read` then yields all of it."""
        if self._run >= _RUN:
            self._run = 0
            await asyncio.sleep(0)
            while self._backlog() > _BACKLOG:  # noqa: ASYNC110
                await asyncio.sleep(0.001)
        head = await self._reader.readexactly(2)
        while head[-1] & 0x80 and len(head) < 5:
            head += await self._reader.readexactly(1)
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
        if size > MAX_PACKET:
            text = "the embedded broker dropped a client: it sent a packet of %d bytes, and the limit is %d"
            log.warning(text, size, MAX_PACKET, extra=about("broker"))
            raise asyncio.IncompleteReadError(b"", size)
        body = await self._reader.readexactly(size)
        self._run += 1 + size // 4096
        self._packet = io.BytesIO(head + body)
        return head[0], body


class _Writer(StreamWriterAdapter):  # type: ignore[misc, unused-ignore]
    def write(self, data: bytes) -> None:
        transport = self._writer.transport
        if transport.is_closing():
            return
        if transport.get_write_buffer_size() > MAX_UNREAD:
            log.warning("the embedded broker dropped a client that does not read", extra=about("broker"))
            transport.abort()
        else:
            super().write(data)
