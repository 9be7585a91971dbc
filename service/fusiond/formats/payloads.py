"""A payload's bytes to plain data. The encoding is detected: JSON, msgpack or bare text."""

import codecs
import re
from typing import Any

import msgpack
import orjson

MAX_PAYLOAD = 256 * 1024
MAX_NESTING = 64
MAX_ENTRIES = 10_000  # of one list of buffered readings, or of one msgpack list or map

_CONTAINERS = bytes([*range(0x80, 0xA0), *range(0xDC, 0xE0)])  # msgpack's maps and lists
_MSGPACK = frozenset([*_CONTAINERS, 0xC0, *range(0xCA, 0xD4)])  # and its nil and numbers
_NOT_OPENERS = bytes(set(range(256)) - set(_CONTAINERS + b"{["))
# printf and Python write these, though JSON has no such words. Strings are matched only to be skipped.
_NOT_FINITE = re.compile(rb'"(?:[^"\\]|\\.)*+"?|([-+]?\b(?:nan|inf|infinity)\b)', re.IGNORECASE)


class Malformed(ValueError):
    """The payload cannot be decoded."""


def decode(payload: bytes) -> Any:
    """A map, a list, a number, text or None."""
    size = len(payload)
    if size > MAX_PAYLOAD:
        raise Malformed(f"the payload has {size:,} bytes; the limit is {MAX_PAYLOAD:,}")
    if size and payload[0] in _MSGPACK:
        message = _from_msgpack(payload)
    else:
        try:
            message = orjson.loads(payload)
        except orjson.JSONDecodeError:
            message = _from_loose_text(payload)
    # Each level needs a byte that opens it, so nearly every payload is cleared without a walk.
    if size > MAX_NESTING and len(payload.translate(None, _NOT_OPENERS)) > MAX_NESTING:
        _check_nesting(message)
    return message


def loose_json(text: bytes) -> Any:
    """JSON in which NaN and Infinity may stand bare. They are read as if they were quoted."""
    return orjson.loads(_NOT_FINITE.sub(lambda word: b'"%s"' % word[1] if word[1] else word[0], text))


def _from_msgpack(payload: bytes) -> Any:
    try:
        return msgpack.unpackb(payload, timestamp=1, max_array_len=MAX_ENTRIES, max_map_len=MAX_ENTRIES)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise Malformed("the payload is not text, and not valid msgpack") from None


def _from_loose_text(payload: bytes) -> Any:
    # Firmware in C often sends the string's closing zero too.
    text = payload.removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n\0")
    if text.startswith((b"{", b"[", b'"')):
        try:
            return loose_json(text)
        except orjson.JSONDecodeError as error:
            raise Malformed(f"the payload is not valid JSON: {error.msg}") from None
    try:
        return text.decode()
    except UnicodeDecodeError:
        raise Malformed("the payload is not text, and not valid msgpack") from None


def _check_nesting(message: Any) -> None:
    level = [message]
    for _ in range(MAX_NESTING + 1):
        containers = [node for node in level if isinstance(node, dict | list)]
        if not containers:
            return
        level = [
            child for node in containers for child in (node.values() if isinstance(node, dict) else node)
        ]
    raise Malformed(f"the payload is nested more than {MAX_NESTING} levels deep")
