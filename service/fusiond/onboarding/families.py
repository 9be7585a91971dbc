"""What the shape of a topic tells of the device behind it."""

import re
from typing import NamedTuple

from fusiond.formats import paths
from fusiond.onboarding.fields import Field
from fusiond.onboarding.words import plain, words

HOUR = 3600.0
_FILLERS = {"zigbee2mqtt", "tele", "sensor", "sensors", "state", "v3", "devices", "up", "events", "owntracks"}
_UNIT_WORDS = {"c", "f"}


class Origin(NamedTuple):
    name: str  # of the device; empty to name it after its topic
    probe: object  # equal for the copies of one measurement, apart from their quantity
    rank: int = 0  # of copies, the lowest is taken
    quiet: float = 0.0  # if it reports on change: the seconds for which it may say nothing
    internal: bool = False  # it describes the device or its radio
    sleeps: bool = False  # it goes offline between readings
    area: str = ""
    ranges: bool = False  # it is one anchor's view of a target, so other anchors read something else


def origin(field: Field) -> Origin:
    if field.entity:
        return Origin(field.device.name if field.device else "", (field.entity, field.steps), quiet=2 * HOUR)
    for family in (
        _owntracks,
        _anchor,
        _shelly,
        _first_shelly,
        _chirpstack,
        _things_stack,
        _rtl_433,
        _tasmota,
    ):
        if (found := family(field)) is not None:
            return found
    maker = field.device.maker if field.device else ""
    zigbee = "zigbee2mqtt" in (maker, field.topic.partition("/")[0]) or field.has("linkquality")
    # Zigbee2MQTT can also publish each field on a topic of its own, below the device's.
    *path, last = *field.topic.split("/"), *field.steps
    probe = *path, _without_unit(last), *sorted(field.match.items())
    on_change = zigbee or maker.startswith("zwave")
    return Origin("", probe, rank=not field.steps, quiet=2 * HOUR * on_change)


def topic_name(field: Field, quantity: str) -> str:
    identity = [value for key, value in field.match.items() if key != "_type"]
    levels = [
        level
        for level in field.topic.split("/")
        if level.lower() not in _FILLERS and plain(level) != plain(quantity) and "@" not in level
    ]
    return "_".join(identity or levels[-2:])


def _without_unit(name: str) -> tuple[str, ...]:
    return tuple(word for word in words(name) if word not in _UNIT_WORDS)


def _owntracks(field: Field) -> Origin | None:
    """It reports when it has moved, and may say nothing all night. Its waypoints have coordinates too."""
    if "_type" not in field.match or not field.has("tst"):
        return None
    is_fix = field.match["_type"] == "location" and field.steps == ("lat",)
    return Origin("", (field.topic, field.steps), quiet=24 * HOUR, internal=not is_fix)


def _anchor(field: Field) -> Origin | None:
    """ESPresense has a topic for each device and room. UWB tags name the anchor in the message."""
    names_anchor = any(plain(key).startswith("anchor") for key in field.match)
    if not (names_anchor or field.topic.startswith("espresense/devices/")):
        return None
    is_range = bool(re.fullmatch(r"(range|dist(ance)?)[cm]?m?", plain("".join(field.steps))))
    return Origin("", (field.topic, field.steps, *field.match.values()), internal=not is_range, ranges=True)


def _first_shelly(field: Field) -> Origin | None:
    if not (found := re.fullmatch(r"shellies/([^/]+)/(sensor/|ext_)?([^/]+)(/.*)?", field.topic)):
        return None
    name, part, what, rest = found.groups()
    internal = not part and what not in ("relay", "emeter")
    return Origin(name, (name, _without_unit(what), rest), 0, 13 * HOUR * bool(part), internal, sleeps=True)


def _shelly(field: Field) -> Origin | None:
    """From the second generation on, a reading comes both in a component's status and in a notification."""
    if found := re.fullmatch(r"(.+)/status/(\w+:\d+|sys|wifi)", field.topic):
        component, rest, rank = found[2], field.steps, 0
    elif (found := re.fullmatch(r"(.+)/events/rpc", field.topic)) and len(field.steps) > 1:
        component, rest, rank = field.steps[1], field.steps[2:], 1
    else:
        return None
    senses = component.startswith(("temperature:", "humidity:", "illuminance:"))
    internal = not senses and (":" not in component or "temperature" in rest or "devicepower" in component)
    internal = internal or rest == ("id",)
    probe = found[1], component, () if senses else rest
    return Origin(found[1].rpartition("/")[2], probe, rank, 3 * HOUR * senses, internal, sleeps=True)


def _chirpstack(field: Field) -> Origin | None:
    if not (found := re.fullmatch(r"(?:.+/)?application/[^/]+/device/([^/]+)/event/(\w+)", field.topic)):
        return None
    info = paths.find(field.item, ("deviceInfo",))
    info = field.item if info is paths.ABSENT else info  # version 3 has the same keys at the top
    name, *areas = (
        text if isinstance(text := paths.find(info, steps), str) else ""
        for steps in (("deviceName",), ("tags", "area"), ("tags", "room"))
    )
    internal = found[2] != "up" or field.steps[:1] != ("object",)
    return Origin(name or found[1], (found[1], field.steps), internal=internal, area=areas[0] or areas[1])


def _things_stack(field: Field) -> Origin | None:
    """A decoder may give each reading twice: as it likes, and normalised."""
    found = re.fullmatch(r"v3/[^/]+/devices/([^/]+)/up", field.topic)
    if found is None or field.steps[:1] != ("uplink_message",):
        return None
    part = "".join(field.steps[1:2])
    if part == "normalized_payload":
        decoded = paths.find(field.item, ("uplink_message", "decoded_payload"))
        return Origin(found[1], (found[1], field.steps), internal=decoded is not paths.ABSENT)
    return Origin(found[1], (found[1], field.steps), internal=part != "decoded_payload")


def _rtl_433(field: Field) -> Origin | None:
    """It publishes each reading whole under `events`, and field by field under `devices`."""
    if found := re.fullmatch(r"rtl_433/(?:[^/]+/)?devices/(.+)/([^/]+)", field.topic):
        sender, name, rank = found[1].split("/"), found[2], 1
    elif {"model", "id"} <= field.match.keys() and field.steps:
        sender = [field.match[key] for key in ("model", "channel", "id") if key in field.match]
        name, rank = field.steps[-1], 0
    else:
        return None
    # Two receivers may hear one transmitter, so the receiver is no part of its identity.
    return Origin("_".join(sender), (sender[0], sender[-1], _without_unit(name)), rank)


def _tasmota(field: Field) -> Origin | None:
    """It repeats its readings when it is asked for its status."""
    if not (found := re.fullmatch(r"(.+)/(SENSOR|STATUS\d*)", field.topic)):
        return None
    device = tuple(level for level in found[1].split("/") if level not in ("tele", "stat"))
    steps = field.steps[1:] if field.steps[:1] == ("StatusSNS",) else field.steps
    asked = found[2] != "SENSOR"
    internal = steps[:1] == ("ESP32",) or (asked and steps == field.steps)
    zigbee = steps[:1] == ("ZbReceived",)
    name = steps[1] if len(steps) > 2 and zigbee else ""
    return Origin(name, (device, steps), asked, 2 * HOUR * zigbee, internal)
