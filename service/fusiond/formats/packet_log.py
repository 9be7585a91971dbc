"""The packet log: one JSON object a line, with `received`, `topic` and the decoded `payload`.

`retained` marks a retained message. `raw` holds, in base64, a payload that JSON cannot carry exactly.
Any line may state the log's `version`, and the first the `timezone` of the host that recorded it.
The lines of `mosquitto_sub -F %j` and `-F %J` are read too.
"""

import base64
import re
from collections.abc import Callable, Iterator
from datetime import UTC
from typing import Any, NamedTuple, TextIO

import orjson

from fusiond.config.values import shown
from fusiond.errors import InputError
from fusiond.formats import sparkplug, stamps
from fusiond.formats.payloads import MAX_PAYLOAD, Malformed, decode, loose_json

VERSION = 1
MAX_LINE = 16 * MAX_PAYLOAD  # room for any payload once it is escaped


class Packet(NamedTuple):
    received: float
    topic: str
    payload: Any  # decoded, or the bytes as they arrived
    retained: bool = False
    timezone: str | None = None


def line(
    received: float, topic: str, payload: object, retained: bool = False, timezone: str | None = None
) -> bytes:
    """One line, with its end. The payload is bytes from the wire, or already decoded."""
    entry = {"received": received, "topic": topic, "payload": payload}
    if isinstance(payload, bytes):
        entry.update(_from_wire(payload, binary=topic.startswith(sparkplug.PREFIX)))
    if retained:
        entry["retained"] = True
    if timezone:
        entry["timezone"] = timezone
    return orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY)


def _from_wire(payload: bytes, binary: bool) -> dict[str, Any]:
    """A `binary` payload may happen to be readable as text, and would lose its first or last bytes."""
    try:
        message = decode(payload)
        readable = orjson.loads(orjson.dumps(message))
        if readable == message and not binary:
            return {"payload": readable}
    except (Malformed, orjson.JSONEncodeError):
        readable = None
    # One byte past the limit is enough for a replay to refuse it again.
    return {"payload": readable, "raw": base64.b64encode(payload[: MAX_PAYLOAD + 1]).decode()}


def read(file: TextIO, name: object, warn: Callable[[str], None]) -> Iterator[Packet]:
    """The packets, one at a time. A last line that a crash cut short is left out with a warning."""
    number, started = 0, False
    while text := file.readline(MAX_LINE):
        number += 1
        if len(text) == MAX_LINE and text[-1] != "\n":
            raise InputError(f"{name}:{number}: the line is longer than {MAX_LINE:,} characters")
        try:
            entry = orjson.loads(text)
        except orjson.JSONDecodeError:
            bare = text.strip(" \t\n\0\x1a\ufeff")
            if not bare or bare.startswith(("#", "//", "```")):
                continue
            try:
                entry = loose_json(bare.encode())
            except orjson.JSONDecodeError as error:
                if started and text[-1] != "\n":
                    warn(f"{name}:{number}: the last line is incomplete, and was left out")
                    return
                raise InputError(
                    f"{name}:{number}: not valid JSON ({error.msg}); a packet log has one JSON object a line"
                ) from None
        try:
            packet = _packet(entry)
        except ValueError as error:
            raise InputError(f"{name}:{number}: {error}") from None
        if packet is not None:
            started = True
            yield packet


def _packet(entry: Any) -> Packet | None:
    if type(entry) is not dict:
        raise ValueError(f"the line is {shown(entry)}; a packet log has one JSON object a line")
    if entry.get("version", VERSION) != VERSION:
        raise ValueError(
            f"the log has version {shown(entry['version'])}; this fusiond reads version {VERSION}"
        )
    if "tst" in entry and "received" not in entry:
        return _from_mosquitto(entry)
    try:
        received, topic, payload = entry["received"], entry["topic"], entry["payload"]
    except KeyError as key:
        if entry.keys() == {"version"}:
            return None
        raise ValueError(f"no {key}; each line needs 'received', 'topic' and 'payload'") from None
    if type(received) is not float or not -1e11 < received < 1e11:
        received = _received(received)
    if type(topic) is not str:
        raise ValueError(f"'topic' must be text, not {shown(topic)}")
    if len(entry) == 3:
        return Packet(received, topic, payload)
    if entry.get("raw") is not None:
        try:
            payload = base64.b64decode(entry["raw"], validate=True)
        except (ValueError, TypeError):
            raise ValueError("'raw' must be base64 text") from None
    zone = entry.get("timezone")
    return Packet(
        received, topic, payload, entry.get("retained") is True, zone if type(zone) is str else None
    )


def _from_mosquitto(entry: dict[str, Any]) -> Packet:
    stamp, topic, payload = entry["tst"], entry.get("topic"), entry.get("payload", "")
    if type(topic) is not str:
        raise ValueError(f"'topic' must be text, not {shown(topic)}")
    if type(stamp) is str:  # it writes the local time, a Z, and then the zone
        stamp = re.sub(r"Z(?=[-+]\d)", "", stamp)
    if type(payload) is str:  # %j leaves the payload as it came
        payload = payload.encode()
    return Packet(_received(stamp, "tst"), topic, payload, entry.get("retain") in (1, True))


def _received(value: Any, key: str = "received") -> float:
    try:
        return stamps.seconds(value, None, UTC, 0.0)
    except ValueError:
        raise ValueError(f"'{key}' must be seconds since the epoch, not {shown(value)}") from None
