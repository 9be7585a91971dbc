"""The packets of MQTT 3.1, 3.1.1 and 5, as far as a broker reads and writes them."""

import re
from enum import IntEnum
from typing import NamedTuple

V31, V311, V5 = 3, 4, 5  # protocol levels
BRIDGE = 0x80  # added to the level by a Mosquitto bridge that speaks 3.1 or 3.1.1
PROTOCOLS = {("MQIsdp", V31), ("MQTT", V311), ("MQTT", V5)}
_FILTER = re.compile(r"((\+|[^+#/]*)/)*(#|\+|[^+#/]*)")


class Kind(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


class Reason(IntEnum):
    """MQTT 5's codes for a connection that the broker refuses or ends."""

    MALFORMED_PACKET = 0x81
    PROTOCOL_ERROR = 0x82
    UNSUPPORTED_VERSION = 0x84
    INVALID_CLIENT_ID = 0x85
    WRONG_PASSWORD = 0x86
    SHUTTING_DOWN = 0x8B
    KEEP_ALIVE_TIMEOUT = 0x8D
    SESSION_TAKEN_OVER = 0x8E
    INVALID_TOPIC = 0x90
    PACKET_TOO_LARGE = 0x95
    QUOTA_EXCEEDED = 0x97


# The refusals for which the versions before 5 have a code.
_OLDER_CODES = {Reason.UNSUPPORTED_VERSION: 1, Reason.INVALID_CLIENT_ID: 2, Reason.WRONG_PASSWORD: 4}


# MQTT 5's properties. Those of a message that go on to its subscribers: the payload's format and content
# type, the response topic, the correlation data and the user's pairs.
SUBSCRIPTION_ID, SESSION_EXPIRY, ASSIGNED_ID, RECEIVE_MAXIMUM = 0x0B, 0x11, 0x12, 0x21
MAXIMUM_PACKET, SHARED_SUBSCRIPTIONS = 0x27, 0x2A
_PASSED_ON = (0x01, 0x03, 0x08, 0x09, 0x26)
_NUMBER_BYTES = {0x01: 1, 0x17: 1, 0x19: 1, 0x21: 2, 0x22: 2, 0x02: 4, 0x11: 4, 0x18: 4, 0x27: 4}
_STRINGS = {0x03: 1, 0x08: 1, 0x09: 1, 0x15: 1, 0x16: 1, 0x1C: 1, 0x1F: 1, 0x26: 2}


class ProtocolError(Exception):
    """The message completes "it ..."."""

    def __init__(self, message: str, reason: Reason = Reason.MALFORMED_PACKET) -> None:
        super().__init__(message)
        self.reason = reason


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload) + len(self.properties)


class Subscription(NamedTuple):
    qos: int
    no_local: bool  # not the client's own messages
    keep_retain_flag: bool
    identifier: int  # 0 for none


class Greeting(NamedTuple):
    """A CONNECT."""

    client_id: str
    clean: bool
    keepalive: int
    will: Message | None
    username: str | None
    password: bytes
    numbers: dict[int, int]  # its properties


class Fields:
    """Reads the fields of one packet's body, in order."""

    def __init__(self, body: bytes, level: int) -> None:
        self.level = level
        self._body = body
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, count: int) -> bytes:
        start, self._at = self._at, self._at + count
        if self._at > len(self._body):
            raise ProtocolError("sent a packet that ends too soon")
        return self._body[start : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._body) - self._at)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def varying(self) -> int:
        value = 0
        for shift in (0, 7, 14, 21):
            byte = self.number(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise ProtocolError("sent a length of more than four bytes")

    def binary(self) -> bytes:
        return self.take(self.number(2))

    def text(self) -> str:
        try:
            text = self.binary().decode()
        except UnicodeDecodeError:
            raise ProtocolError("sent text that is not UTF-8") from None
        if "\0" in text:
            raise ProtocolError("sent text with a null character")
        return text

    def topic(self) -> str:
        topic = self.text()
        if not topic or "+" in topic or "#" in topic:
            raise ProtocolError("published on a topic that is empty or has a wildcard", Reason.INVALID_TOPIC)
        return topic

    def properties(self) -> tuple[dict[int, int], bytes]:
        """The numbers among the properties, and the bytes of those that a message passes on."""
        if self.level < V5:
            return {}, b""
        block, numbers, passed_on = Fields(self.take(self.varying()), V5), {}, []
        while block:
            start, name = block._at, block.number(1)
            if name == SUBSCRIPTION_ID:
                numbers[name] = block.varying()
            elif name in _NUMBER_BYTES:
                numbers[name] = block.number(_NUMBER_BYTES[name])
            elif name in _STRINGS:
                for _ in range(_STRINGS[name]):
                    block.binary()
            else:
                raise ProtocolError(f"sent the property {name:#04x}, which is not on offer")
            if name in _PASSED_ON:
                passed_on.append(block._body[start : block._at])
        return numbers, b"".join(passed_on)

    def greeting(self) -> Greeting:
        """The part of a CONNECT after its protocol level."""
        flags, keepalive = self.number(1), self.number(2)
        numbers, client_id, will = self.properties()[0], self.text(), None
        if flags & 0x04:
            properties = self.properties()[1]
            will = Message(self.topic(), self.binary(), flags >> 3 & 3, bool(flags & 0x20), properties)
        username = self.text() if flags & 0x80 else None
        password = self.binary() if flags & 0x40 else b""
        return Greeting(client_id, bool(flags & 0x02), keepalive, will, username, password, numbers)

    def message(self, flags: int) -> tuple[Message, int]:
        """A PUBLISH, and its packet identifier."""
        qos, topic = flags >> 1 & 3, self.topic()
        if qos == 3:
            raise ProtocolError("published at QoS 3")
        identifier = self.number(2) if qos else 0
        properties = self.properties()[1]
        return Message(topic, self.rest(), qos, bool(flags & 1), properties), identifier


def is_filter(name: str) -> bool:
    return bool(name and _FILTER.fullmatch(name))


def varying(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + varying(value >> 7)


def text(value: str) -> bytes:
    data = value.encode()
    return len(data).to_bytes(2) + data


def properties(level: int, block: bytes = b"") -> bytes:
    return varying(len(block)) + block if level == V5 else b""


def packet(kind: Kind, *fields: bytes, flags: int = 0) -> bytes:
    body = b"".join(fields)
    return bytes([kind << 4 | flags]) + varying(len(body)) + body


def refusal(level: int, reason: Reason) -> bytes:
    """A CONNACK that refuses, or nothing if this version has no code for the reason."""
    code = reason if level == V5 else _OLDER_CODES.get(reason)
    return b"" if code is None else packet(Kind.CONNACK, bytes([0, code]), properties(level))


def disconnection(level: int, reason: Reason) -> bytes:
    """A DISCONNECT, which a broker may send only in MQTT 5."""
    return packet(Kind.DISCONNECT, bytes([reason]), properties(level)) if level == V5 else b""


def publish(level: int, message: Message, identifier: int, again: bool = False) -> bytes:
    return packet(
        Kind.PUBLISH,
        text(message.topic),
        identifier.to_bytes(2) if message.qos else b"",
        properties(level, message.properties),
        message.payload,
        flags=again << 3 | message.qos << 1 | message.retain,
    )
