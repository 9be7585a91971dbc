"""Finding the numeric fields in whatever a broker carries."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from math import isfinite
from statistics import median
from typing import Any

from fusiond.formats import paths, stamps
from fusiond.formats.paths import Steps
from fusiond.formats.payloads import Malformed, decode
from fusiond.formats.router import unwrapped
from fusiond.onboarding.listen import Heard

MAX_TOPICS, MAX_MESSAGES, MAX_BYTES, MAX_FIELDS = 5000, 200, 32 << 20, 20_000
_HOUSEKEEPING = re.compile(
    r"^(homeassistant/.*/config$|tasmota/discovery/|esphome/discover|cmnd/)|/bridge/|/(set|get|STATE|LWT|INFO\d)$"
    r"|^fusiond/(?![^/]+/sensor/)"
)
_IDENTIFIERS = {
    "_type",
    "id",
    "channel",
    "model",
    "device",
    "deviceid",
    "sensor",
    "sensorid",
    "node",
    "mac",
    "deveui",
}
_STAMP = re.compile(r"t|ts|tst|time|timestamp|date|datetime|epoch|receivedat|lastseen|measuredat|createdat")
_BURST = 1.0  # seconds within which a repeated payload is one reading


@dataclass
class Field:
    """One stream of numbers, with the keys that a sensor needs to read it."""

    topic: str
    match: dict[str, str]
    readings: Steps | None
    steps: Steps
    item: Any  # the newest reading's whole map
    received: float
    values: list[float] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)  # of live messages

    @property
    def interval(self) -> float | None:
        return median(b - a for a, b in pairwise(self.arrivals)) if len(self.arrivals) > 1 else None

    def stamp(self) -> tuple[Steps, float] | None:
        """The path of the likeliest stamp, and its age on arrival."""
        found = []
        for steps, value in islice(paths.leaves(self.item), 200):
            if steps and steps != self.steps and _STAMP.fullmatch(plain(steps[-1])):
                try:
                    found.append((steps, self.received - stamps.seconds(value, None, None, self.received)))
                except ValueError:
                    continue
        return min(found, key=lambda stamp: (abs(stamp[1]) > 300, len(stamp[0])), default=None)


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def number(value: Any) -> float | None:
    try:
        result = float(value) if type(value) in (int, float, str) else None
    except ValueError:
        return None
    return result if result is not None and isfinite(result) and "_" not in str(value) else None


class Survey:
    """Keeps the first messages of each topic, within limits."""

    def __init__(self) -> None:
        self._topics: dict[str, list[Heard]] = {}
        self._bytes = 0
        self.messages = 0

    def hear(self, heard: Heard) -> None:
        self.messages += 1
        if _HOUSEKEEPING.search(heard.topic[:500]) or self._bytes > MAX_BYTES or len(heard.payload) > 1 << 16:
            return
        if heard.topic in self._topics or len(self._topics) < MAX_TOPICS:
            kept = self._topics.setdefault(heard.topic, [])
            if len(kept) < MAX_MESSAGES:
                kept.append(heard)
                self._bytes += len(heard.payload) + len(heard.topic)

    def fields(self) -> list[Field]:
        found = (each for topic in sorted(self._topics) for each in _fields(topic, self._topics[topic]))
        return list(islice(found, MAX_FIELDS))


def _items(kept: list[Heard]) -> Iterator[tuple[Heard, Steps | None, Any, dict[str, str]]]:
    """Each reading's message, its list if it was buffered, its map, and what identifies its sender."""
    last_seen: dict[bytes, float] = {}
    for heard in kept:
        if heard.received - last_seen.get(heard.payload, 0.0) < _BURST:
            continue
        last_seen[heard.payload] = heard.received
        try:
            message = unwrapped(decode(heard.payload))
        except Malformed:
            continue
        lists = (
            [((key,), value) for key, value in message.items()]
            if isinstance(message, dict)
            else [((), message)]
        )
        buffers = [
            (steps, value) for steps, value in lists if _is_buffer(value) and bytes not in map(type, steps)
        ]
        if buffers:
            steps, items = buffers[0]
            for item in sorted(items[-50:], key=lambda item: _stamp_of(item, heard.received)):
                yield heard, steps, item, _identity(message) | _identity(item)
        else:
            yield heard, None, message, _identity(message)


def _is_buffer(value: Any) -> bool:
    if not (isinstance(value, list) and value and all(isinstance(item, dict) for item in value)):
        return False
    return any(_STAMP.fullmatch(plain(str(key))) for key in value[0])


def _stamp_of(item: dict[Any, Any], near: float) -> float:
    for key, value in item.items():
        if _STAMP.fullmatch(plain(str(key))):
            try:
                return stamps.seconds(value, None, None, near)
            except ValueError:
                continue
    return near


def _identity(item: Any) -> dict[str, str]:
    if not isinstance(item, dict):
        return {}
    return {
        key: str(value)
        for key, value in item.items()
        if type(key) is str and type(value) in (int, str) and (key == "_type" or plain(key) in _IDENTIFIERS)
    }


def _fields(topic: str, kept: list[Heard]) -> list[Field]:
    items = list(_items(kept))
    # An `id` that counts up by one numbers the messages, and does not tell devices apart.
    ids = [number(identity.get("id")) for *_, identity in items]
    counts = len(ids) > 3 and all(a is not None and b == a + 1 for a, b in pairwise(ids))
    fields: dict[object, Field] = {}
    for heard, readings, item, identity in items:
        match = {key: value for key, value in identity.items() if not (counts and key == "id")}
        for steps, value in islice(paths.leaves(item), 200):
            if (value := number(value)) is None or (len(steps) == 1 and steps[0] in identity):
                continue
            # Home-made nodes call a temperature `t`, beside no `y`.
            if (
                steps
                and _STAMP.fullmatch(plain(steps[-1]))
                and (steps != ("t",) or value > 200 or "y" in item)
            ):
                continue
            key = (tuple(sorted(match.items())), readings, steps)
            found = fields.setdefault(key, Field(topic, match, readings, steps, item, heard.received))
            found.item, found.received = item, heard.received
            found.values.append(value)
            if not heard.retained and heard.received not in found.arrivals[-1:]:
                found.arrivals.append(heard.received)
    return list(fields.values())
