"""The broker's connections. Each ends when its client falls silent or comes back anew, with its will sent."""

import asyncio
import secrets
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.embedded import wire
from fusiond.daemon.mqtt.embedded.exchange import LONGEST_ABSENCE, MAX_UNREAD, Exchange, Session
from fusiond.daemon.mqtt.embedded.wire import V5, V311, Fields, Kind, Message, ProtocolError, Subscription
from fusiond.formats.packets import MAX_BYTES

MAX_PACKET = MAX_BYTES + (1 << 16)  # room for the topic
MAX_CLIENTS = 10_000
MAX_STRANGERS = 128  # connections that have not yet introduced themselves
GREETING = 10.0  # seconds that they have for it
_MAX_GREETING = 1 << 18  # bytes
_MAX_LEVELS = 200  # of a filter: matching recurses on them
_SPARE_FILES = 384  # descriptors left to strangers, HTTP and checkpoints
_RUN = 32  # packets that one client gets through before the others have their turn
_GRACE = 1.5  # keep-alives of silence that end a connection, by the standard
_SWEEP = 0.5  # seconds between looks for silent clients

Admits = Callable[[str | None, bytes], bool]  # user name, password


class Server:
    def __init__(self, admits: Admits) -> None:
        self.admits = admits
        self.exchange = Exchange()
        # Seconds for which the broker has been listening. While the process is stopped, no client is silent.
        self.clock = 0.0
        self._capacity = _capacity()
        self._strangers: dict[Connection, None] = {}  # oldest first
        self._clients: dict[str, Connection] = {}

    def accept(self) -> "Connection":
        return Connection(self)

    def meet(self, connection: "Connection") -> None:
        self._strangers[connection] = None
        if len(self._strangers) > MAX_STRANGERS:
            next(iter(self._strangers)).end()

    def admit(self, connection: "Connection", client_id: str) -> None:
        del self._strangers[connection]
        if client_id in self._clients:
            self._clients[client_id].end()
        elif len(self._clients) >= self._capacity:
            text = "the embedded broker has %d clients, its limit; dropping the longest silent"
            log.warning(text, self._capacity, extra=about("broker"))
            min(self._clients.values(), key=lambda client: client.heard).end()
        self._clients[client_id] = connection

    def forget(self, connection: "Connection", client_id: str | None) -> None:
        if client_id is None:
            self._strangers.pop(connection, None)
        else:
            del self._clients[client_id]

    async def sweep(self) -> None:
        """Until cancelled, and then it ends every connection."""
        try:
            while True:
                await asyncio.sleep(_SWEEP)
                self.clock += _SWEEP
                for connection in (*self._strangers, *self._clients.values()):
                    if self.clock - connection.heard > connection.patience + _SWEEP / 2:
                        connection.end()
        finally:
            for connection in (*self._strangers, *self._clients.values()):
                connection.end()


class Connection(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, server: Server) -> None:
        self.heard, self.patience = server.clock, GREETING
        self._server, self._exchange = server, server.exchange
        self._unread = bytearray()
        self._level = V311
        self._session: Session | None = None
        self._will: Message | None = None
        self._keep_for = 0
        self._largest = sys.maxsize  # packet that the client takes
        self._ended = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]
        with suppress(OSError):  # for a client that asks for no keep-alive
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._server.meet(self)

    def data_received(self, data: bytes) -> None:
        self.heard = self._server.clock if self._session else self.heard
        self._unread += data
        self._read()

    def connection_lost(self, exc: Exception | None) -> None:
        while not self._ended and self._handle_some():  # what it sent before it went still counts
            pass
        self.end()

    def end(self) -> None:
        if self._ended:
            return
        self._ended = True
        self._transport.abort()
        session = self._session
        self._server.forget(self, None if session is None else session.client_id)
        if session is not None:
            self._exchange.leave(session, self._keep_for)
            if self._will is not None:
                self._exchange.publish(self._will, session)

    def _read(self) -> None:
        """A run of packets in each turn of the event loop. Until all are done, TCP holds the client back."""
        if self._handle_some():
            self.heard = self._server.clock
            self._transport.pause_reading()
            asyncio.get_running_loop().call_soon(self._read)
        elif not self._transport.is_closing():
            self._transport.resume_reading()

    def _handle_some(self) -> bool:
        """Whether more may be waiting."""
        try:
            for _ in range(_RUN):
                if self._ended or (packet := self._next_packet()) is None:
                    return False
                self._handle(*packet)
        except ProtocolError as error:
            log.warning("the embedded broker dropped %s: it %s", self._who(), error, extra=about("broker"))
            self.end()
        return not self._ended

    def _next_packet(self) -> tuple[int, Fields] | None:
        unread, size = self._unread, 0
        for place, byte in enumerate(unread[1:5]):
            size |= (byte & 0x7F) << 7 * place
            if size > (limit := MAX_PACKET if self._session else _MAX_GREETING) or (place, byte >> 7) == (
                3,
                1,
            ):
                raise ProtocolError(f"sent too large a packet: the limit is {limit} bytes")
            if byte < 0x80:
                if len(unread) < (end := place + 2 + size):
                    return None
                first, body = unread[0], bytes(unread[place + 2 : end])
                del unread[:end]
                return first, Fields(body, self._level)
        return None

    def _handle(self, first: int, fields: Fields) -> None:
        session = self._session
        if session is None:
            if first >> 4 != Kind.CONNECT:
                raise ProtocolError("does not speak MQTT, or expects TLS or WebSockets")
            return self._greet(fields)
        match first >> 4:
            case Kind.PUBLISH:
                self._publish(session, *fields.message(first))
            case Kind.PUBACK:
                session.acknowledge(fields.number(2))
            case Kind.PUBREL:
                session.unreleased.discard(identifier := fields.number(2))
                self._write(wire.packet(Kind.PUBCOMP, identifier.to_bytes(2)))
            case Kind.SUBSCRIBE:
                self._subscribe(session, fields)
            case Kind.UNSUBSCRIBE:
                self._unsubscribe(session, fields)
            case Kind.PINGREQ:
                self._write(wire.packet(Kind.PINGRESP))
            case Kind.DISCONNECT:
                if not (fields and fields.number(1)):  # any reason but "normal" asks for the will
                    self._will = None
                self.end()
            case kind:
                raise ProtocolError(f"sent a packet of type {kind} out of turn")
        return None

    def _greet(self, fields: Fields) -> None:
        name, level = fields.text(), fields.number(1)
        if name != "MQTT" or level not in (V311, V5):
            self._answer(0x01)
            raise ProtocolError("speaks neither MQTT 3.1.1 nor 5")
        self._level = fields.level = level
        greeting = fields.greeting()
        if not self._server.admits(greeting.username, greeting.password):
            self._answer(0x86 if level == V5 else 0x04)
            raise ProtocolError("gave a wrong user name or password")
        client_id = greeting.client_id or f"unnamed-{secrets.token_hex(8)}"
        self._server.admit(self, client_id)
        resumed = self._exchange.resume(client_id, greeting.clean)
        self._session, self._will = resumed or Session(client_id), greeting.will
        self.heard, self.patience = self._server.clock, _GRACE * greeting.keepalive or float("inf")
        stays = LONGEST_ABSENCE if level == V311 and not greeting.clean else 0
        self._keep_for = greeting.numbers.get(wire.SESSION_EXPIRY, stays) if greeting.client_id else 0
        self._largest = greeting.numbers.get(wire.MAXIMUM_PACKET, sys.maxsize)
        offer = bytes([wire.SHARED_SUBSCRIPTIONS, 0, wire.MAXIMUM_PACKET]) + MAX_PACKET.to_bytes(4)
        if not greeting.client_id:
            offer += bytes([wire.ASSIGNED_ID]) + wire.text(client_id)
        if self._keep_for > LONGEST_ABSENCE:
            offer += bytes([wire.SESSION_EXPIRY]) + LONGEST_ABSENCE.to_bytes(4)
        self._answer(0, resumed is not None, offer)
        self._session.attach(self._send, greeting.numbers.get(wire.RECEIVE_MAXIMUM, 0xFFFF))

    def _answer(self, code: int, resumed: bool = False, offer: bytes = b"") -> None:
        self._write(wire.packet(Kind.CONNACK, bytes([resumed, code]), wire.properties(self._level, offer)))

    def _publish(self, session: Session, message: Message, identifier: int) -> None:
        if not (message.qos == 2 and identifier in session.unreleased):
            self._exchange.publish(message, session)
        if message.qos == 2:
            session.unreleased.add(identifier)
        if message.qos:
            self._write(wire.packet(Kind.PUBREC if message.qos == 2 else Kind.PUBACK, identifier.to_bytes(2)))

    def _subscribe(self, session: Session, fields: Fields) -> None:
        identifier, label = fields.take(2), fields.properties()[0].get(wire.SUBSCRIPTION_ID, 0)
        codes, greeted = bytearray(), []
        while fields:
            name, options = fields.text(), fields.number(1)
            if name.count("/") > _MAX_LEVELS or name.startswith("$share/") or not wire.is_filter(name):
                codes.append(0x80)
                continue
            # MQTT 5's retain handling: 0 always, 1 for a new subscription, 2 never.
            if options >> 4 == 0 or (options >> 4 == 1 and name not in session.filters):
                greeted.append(name)
            subscription = Subscription(min(options & 3, 1), bool(options & 4), bool(options & 8), label)
            self._exchange.subscribe(session, name, subscription)
            codes.append(subscription.qos)
        self._write(wire.packet(Kind.SUBACK, identifier, wire.properties(self._level), bytes(codes)))
        for name in greeted:
            self._exchange.send_retained(session, name)

    def _unsubscribe(self, session: Session, fields: Fields) -> None:
        identifier, count = fields.take(2), 0
        fields.properties()
        while fields:
            self._exchange.unsubscribe(session, fields.text())
            count += self._level == V5  # which has a code for each
        self._write(wire.packet(Kind.UNSUBACK, identifier, wire.properties(self._level), bytes(count)))

    def _send(self, message: Message, identifier: int, again: bool) -> bool:
        data = wire.publish(self._level, message, identifier, again)
        if fits := len(data) <= self._largest:
            self._write(data)
        return fits

    def _write(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > MAX_UNREAD:
            log.warning(
                "the embedded broker dropped %s: it does not read", self._who(), extra=about("broker")
            )
            self._transport.abort()  # `end` follows in its own turn, and not within another's delivery
        else:
            self._transport.write(data)

    def _who(self) -> str:
        return f"a client at {(self._transport.get_extra_info('peername') or ['an unknown address'])[0]}"


def _capacity() -> int:
    """How many clients fit without leaving the daemon short of descriptors."""
    if sys.platform == "win32":
        return 512 - _SPARE_FILES  # what select() can watch
    import resource

    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return MAX_CLIENTS if files < 0 else min(MAX_CLIENTS, max(files - _SPARE_FILES, files // 4))
