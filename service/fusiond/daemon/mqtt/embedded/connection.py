"""One client's connection to the embedded broker: its packets in, and the answers out."""

import asyncio
import secrets
import socket
import sys
from contextlib import suppress

from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.embedded import wire
from fusiond.daemon.mqtt.embedded.exchange import LONGEST_ABSENCE, MAX_UNREAD, Session
from fusiond.daemon.mqtt.embedded.server import SWEEP, Server
from fusiond.daemon.mqtt.embedded.wire import (
    V5,
    V31,
    V311,
    Fields,
    Kind,
    Message,
    ProtocolError,
    Reason,
    Subscription,
)
from fusiond.formats.packets import MAX_BYTES

MAX_PACKET = MAX_BYTES + (1 << 16)  # room for the topic
GREETING = 10.0  # seconds that a new connection has to send its CONNECT
_MAX_GREETING = 1 << 18  # bytes
_MAX_LEVELS = 200  # of a filter: matching recurses on them
_RUN = 32  # packets that one client gets through before the others have their turn
_GRACE = 1.5  # keep-alives of silence that end a connection, by the standard


class Connection(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, server: Server) -> None:
        self.heard, self.patience = server.clock, GREETING
        self._server, self._exchange = server, server.exchange
        self._unread = bytearray()
        self._level = V311
        self._bridge = False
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

    @property
    def unsent(self) -> int:
        return 0 if self._transport.is_closing() else self._transport.get_write_buffer_size()

    def drop(self, reason: Reason, why: str) -> None:
        """End the connection, and tell the client and the log. `why` completes "it ..."."""
        self._log_drop(why)
        self.end(reason)

    def drop_unread(self) -> None:
        """A client that does not read would not see a reason either."""
        self._log_drop("does not read")
        self._transport.abort()  # `end` follows in its own turn, and not within another's delivery

    def end(self, reason: Reason | None = None) -> None:
        """Close, and send the will. The client is told the reason if its version has a way to."""
        if self._ended:
            return
        self._ended = True
        session = self._session
        if reason is not None:
            self._write((wire.refusal if session is None else wire.disconnection)(self._level, reason))
        if self.unsent:  # `close` waits for the buffer to drain, which a dead client never lets it
            asyncio.get_running_loop().call_later(SWEEP, self._transport.abort)
        self._transport.close()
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
            self.drop(error.reason, str(error))
        return not self._ended

    def _next_packet(self) -> tuple[int, Fields] | None:
        unread, size = self._unread, 0
        for place, byte in enumerate(unread[1:5]):
            size |= (byte & 0x7F) << 7 * place
            limit = MAX_PACKET if self._session else _MAX_GREETING
            if size > limit or (place == 3 and byte & 0x80):
                why = f"sent too large a packet: the limit is {limit} bytes"
                raise ProtocolError(why, Reason.PACKET_TOO_LARGE)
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
                self._disconnect(fields)
            case kind:
                raise ProtocolError(f"sent a packet of type {kind} out of turn", Reason.PROTOCOL_ERROR)
        return None

    def _greet(self, fields: Fields) -> None:
        name, level = fields.text(), fields.number(1)
        self._bridge, level = bool(level & wire.BRIDGE), level & ~wire.BRIDGE
        if (name, level) not in wire.PROTOCOLS:
            raise ProtocolError("speaks none of MQTT 3.1, 3.1.1 and 5", Reason.UNSUPPORTED_VERSION)
        self._level = fields.level = level
        greeting = fields.greeting()
        if not self._server.admits(greeting.username, greeting.password):
            raise ProtocolError("gave a wrong user name or password", Reason.WRONG_PASSWORD)
        # Only MQTT 5 can tell a client the id that it was given, with which it can resume its session.
        if not greeting.client_id and (level == V31 or (level == V311 and not greeting.clean)):
            why = "gave no client id, which MQTT 3.1 and a persistent session need"
            raise ProtocolError(why, Reason.INVALID_CLIENT_ID)
        client_id = greeting.client_id or f"unnamed-{secrets.token_hex(8)}"
        self._server.admit(self, client_id)
        self._session, resumed = self._exchange.open(client_id, greeting.clean)
        self._will = greeting.will
        self.heard, self.patience = self._server.clock, _GRACE * greeting.keepalive or float("inf")
        stays = LONGEST_ABSENCE if level < V5 and not greeting.clean else 0
        self._keep_for = greeting.numbers.get(wire.SESSION_EXPIRY, stays)
        self._largest = greeting.numbers.get(wire.MAXIMUM_PACKET, sys.maxsize)
        offer = bytes([wire.SHARED_SUBSCRIPTIONS, 0, wire.MAXIMUM_PACKET]) + MAX_PACKET.to_bytes(4)
        if not greeting.client_id:
            offer += bytes([wire.ASSIGNED_ID]) + wire.text(client_id)
        if self._keep_for > LONGEST_ABSENCE:
            offer += bytes([wire.SESSION_EXPIRY]) + LONGEST_ABSENCE.to_bytes(4)
        present = resumed and level != V31  # MQTT 3.1 has no flag for it
        self._write(wire.packet(Kind.CONNACK, bytes([present, 0]), wire.properties(level, offer)))
        self._session.attach(self._send, greeting.numbers.get(wire.RECEIVE_MAXIMUM, 0xFFFF))

    def _disconnect(self, fields: Fields) -> None:
        code = fields.number(1) if fields else 0
        keep_for = (fields.properties()[0] if fields else {}).get(wire.SESSION_EXPIRY, self._keep_for)
        if keep_for and not self._keep_for:
            why = "asked to keep its session in DISCONNECT, but not in CONNECT"
            raise ProtocolError(why, Reason.PROTOCOL_ERROR)
        self._keep_for = keep_for
        if not code:  # any reason but "normal" asks for the will
            self._will = None
        self.end()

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
            # A bridge would send its own messages round in a loop, and must pass the retain flag on.
            no_local, keep_flag = self._bridge or bool(options & 4), self._bridge or bool(options & 8)
            subscription = Subscription(min(options & 3, 1), no_local, keep_flag, label)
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
            self.drop_unread()
        else:
            self._transport.write(data)
            self._server.note_unsent(len(data))

    def _log_drop(self, why: str) -> None:
        who = f"the client {self._session.client_id}" if self._session else "a client"
        where = (self._transport.get_extra_info("peername") or ["an unknown address"])[0]
        text = "the embedded broker dropped %s at %s: it %s"
        # The log limits its rate by line of code. With the line of the cause, one cause hides no other.
        log.warning(text, who, where, why, extra=about("broker"), stacklevel=3)
