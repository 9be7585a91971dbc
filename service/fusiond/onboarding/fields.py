"""Finding the numeric fields in whatever a broker carries, and those that devices announce."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from math import isfinite
from statistics import median
from typing import Any
from urllib.parse import unquote

from fusiond.formats import paths, stamps
from fusiond.formats.filters import Filters
from fusiond.formats.paths import Steps
from fusiond.formats.payloads import Malformed, decode
from fusiond.formats.readings import availability
from fusiond.formats.router import unwrapped
from fusiond.onboarding import discovery
from fusiond.onboarding.discovery import Announcement, Device
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.mirrors import is_copy
from fusiond.onboarding.words import plain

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
    "anchor",
    "anchorid",
}
_STAMP = re.compile(r"t|ts|tst|time|timestamp|date|datetime|epoch|receivedat|lastseen|measuredat|createdat")
_OF_THE_MESSAGE = re.compile(r"receivedat|createdat")  # stamps that may be later than the measurement
WRONG_CLOCK = 300.0  # seconds between a stamp and its arrival
BURST = 1.0  # seconds within which a repeated payload is one reading
_GATEWAYS = ("rxInfo", "rx_metadata", "gateways")  # lists with stamps that are not readings
_STATUS = re.compile(r"(.+?)/(LWT|status|availability|online|bridge/state)")
_OWN_GROUP = re.compile(r"fusiond/([^/]+)/(?:estimate|availability)")
_TASMOTA = re.compile(r"tasmota/discovery/([^/]+)/(config|sensors)")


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
    live: list[tuple[float, float]] = field(default_factory=list)  # arrival and value, of each live message
    announced: Announcement | None = None
    device: Device | None = None
    availability: str = ""
    entity: str = ""  # Home Assistant's, where it is not read from the broker

    @property
    def arrivals(self) -> list[float]:
        return [time for time, _ in self.live]

    @property
    def interval(self) -> float | None:
        return median(b - a for a, b in pairwise(self.arrivals)) if len(self.arrivals) > 1 else None

    @property
    def interval_between_bursts(self) -> float | None:
        """Zigbee2MQTT sends a message for each field that has changed, moments apart."""
        gaps = [b - a for a, b in pairwise(self.arrivals) if b - a > BURST]
        return median(gaps) if len(gaps) > 1 else None

    def has(self, key: str) -> bool:
        return isinstance(self.item, dict) and key in self.item

    def stamp(self) -> tuple[Steps, float] | None:
        """The path of the likeliest stamp, and its age on arrival."""
        found = []
        for steps, value in islice(paths.leaves(self.item), 200):
            if (
                steps
                and steps != self.steps
                and steps[0] not in _GATEWAYS
                and _STAMP.fullmatch(plain(steps[-1]))
            ):
                try:
                    found.append((steps, self.received - stamps.seconds(value, None, None, self.received)))
                except ValueError:
                    continue

        def rank(stamp: tuple[Steps, float]) -> tuple[bool, bool, int, bool]:
            steps, age = stamp
            is_of_fix = steps == ("tst",)  # a tracker may send an old fix, and its clock is right
            return (
                not is_of_fix,
                abs(age) > WRONG_CLOCK,
                len(steps),
                bool(_OF_THE_MESSAGE.fullmatch(plain(steps[-1]))),
            )

        return min(found, key=rank, default=None)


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
        self._descriptions: dict[str, bytes] = {}  # the newest discovery message of each topic
        self._online: dict[str, bool] = {}
        self._groups: set[str] = set()  # of a fusiond on this broker
        self._bytes = 0
        self.messages = 0

    @property
    def is_full(self) -> bool:
        return self._bytes > MAX_BYTES or len(self._topics) >= MAX_TOPICS

    def hear(self, heard: Heard) -> None:
        self.messages += 1
        if self._bytes > MAX_BYTES or len(heard.payload) > 1 << 16 or len(heard.topic) > 500:
            return
        if discovery.TOPIC.fullmatch(heard.topic) or _TASMOTA.fullmatch(heard.topic):
            self._bytes += len(heard.payload) + len(heard.topic)
            self._descriptions[heard.topic] = heard.payload
            return
        online = availability(_decoded(heard.payload)) if len(heard.payload) < 100 else None
        if online is not None and (heard.topic in self._online or len(self._online) < MAX_TOPICS):
            self._online[heard.topic] = online and self._online.get(heard.topic, True)
        if (own := _OWN_GROUP.fullmatch(heard.topic)) and len(self._groups) < MAX_TOPICS:
            self._groups.add(plain(unquote(own[1])))
        if _HOUSEKEEPING.search(heard.topic):
            return
        if heard.topic in self._topics or len(self._topics) < MAX_TOPICS:
            kept = self._topics.setdefault(heard.topic, [])
            if len(kept) < MAX_MESSAGES:
                kept.append(heard)
                self._bytes += len(heard.payload) + len(heard.topic)

    def fields(self) -> list[Field]:
        topics, devices = dict(self._topics), {}
        for topic, device, sample in self._tasmotas():
            devices[topic] = device
            topics.setdefault(topic, [Heard(0.0, topic, sample, True)])
        heard = (each for topic in sorted(topics) for each in _fields(topic, topics[topic]))
        found = _with_announcements(list(islice(heard, MAX_FIELDS)), self._announcements())
        for each in found:
            each.device = each.device or devices.get(each.topic)
        self._find_availability(found)
        found = [each for each in found if not is_copy(each, topics, self._groups)]
        return sorted(found, key=lambda each: each.topic)

    def _tasmotas(self) -> Iterator[tuple[str, Device, bytes]]:
        """Each one's topic of readings, with the sample of them that it announces."""
        for topic, payload in self._descriptions.items():
            if _TASMOTA.fullmatch(topic) and (found := discovery.tasmota(_decoded(payload))):
                sensors = _decoded(self._descriptions.get(topic.removesuffix("config") + "sensors", b""))
                sample = paths.find(sensors, ("sn",))
                yield *found, json.dumps(sample, skipkeys=True, default=str).encode()

    def _announcements(self) -> list[Announcement]:
        each = (
            a
            for topic, payload in self._descriptions.items()
            for a in discovery.announcements(topic, _decoded(payload))
        )
        found = list(islice(each, MAX_FIELDS))
        # Some describe the device in full with one of its entities only.
        fullest = sorted((a.device for a in found), key=lambda device: (bool(device.area), bool(device.name)))
        devices = {device.key: device for device in fullest}
        return [replace(a, device=devices[a.device.key]) for a in found]

    def _find_availability(self, found: list[Field]) -> None:
        """As announced, or else the nearest topic beside the readings that says `online`."""
        beside = {status[1]: topic for topic in self._online if (status := _STATUS.fullmatch(topic))}
        for each in found:
            levels = each.topic.split("/")
            parents = ("/".join(levels[:depth]) for depth in range(len(levels), 0, -1))
            topic = each.announced.availability if each.announced else ""
            topic = topic or next((beside[parent] for parent in parents if parent in beside), "")
            # One that is offline may sleep between readings, and would then count as silent after each.
            each.availability = topic if self._online.get(topic, True) else ""


def _decoded(payload: bytes) -> Any:
    with suppress(Malformed):
        return unwrapped(decode(payload))
    return None


def _with_announcements(heard: list[Field], announcements: list[Announcement]) -> list[Field]:
    """The fields that were heard, with what is announced of each, and those that have not spoken yet."""
    by_filter: dict[str, dict[Steps, Announcement]] = {}
    # A thermostat's temperature may be announced as a plain sensor too.
    for announcement in sorted(announcements, key=lambda each: each.role != "measurement"):
        by_filter.setdefault(announcement.topic, {})[announcement.steps] = announcement
    filters, spoken = Filters(by_filter), set()
    for each in heard:
        for name in filters.covering(each.topic):
            each.announced = by_filter[name].get(each.steps, each.announced)
            devices = {announcement.device for announcement in by_filter[name].values()}
            each.device = (
                each.announced.device if each.announced else devices.pop() if len(devices) == 1 else None
            )
        spoken.add(each.announced)
    return heard + [
        Field(each.topic, {}, None, each.steps, None, 0.0, announced=each, device=each.device)
        for by_steps in by_filter.values()
        for each in by_steps.values()
        if each not in spoken and (each.unit or each.device_class not in ("", "enum", "timestamp", "date"))
    ]


def _items(kept: list[Heard]) -> Iterator[tuple[Heard, Steps | None, Any, dict[str, str]]]:
    """Each reading's message, its list if it was buffered, its map, and what identifies its sender."""
    last_seen: dict[bytes, float] = {}
    for heard in kept:
        if heard.received - last_seen.get(heard.payload, -BURST) < BURST:
            continue
        last_seen[heard.payload] = heard.received
        try:
            message = unwrapped(decode(heard.payload))
        except Malformed:
            continue
        lists = (
            [((key,), value) for key, value in message.items() if key not in _GATEWAYS]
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


def senders(topic: str, item: Any) -> dict[str, str]:
    """The keys of a message that say which of several devices on its topic has sent it."""
    found = _identity(item)
    found.pop("_id", None)  # OwnTracks and document stores give each message a random one
    if topic.startswith("espresense/") or not {*topic.split("/")}.isdisjoint(found.values()):
        found.pop("mac", None)  # the topic names the device, and a phone changes its address
    return found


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
        match = {
            key: value for key, value in senders(topic, identity).items() if not (counts and key == "id")
        }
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
            if not heard.retained and not (found.live and found.live[-1][0] == heard.received):
                found.live.append((heard.received, value))
    return list(fields.values())
