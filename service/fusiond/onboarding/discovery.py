"""What devices announce of themselves: Home Assistant's discovery messages, and Tasmota's own.

A value template is a program. It is only ever matched as text, for the path that it reads.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from fusiond.formats.paths import Steps

TOPIC = re.compile(r"[^/]+(?:/[^/]+)?/(sensor|number|climate|device)(?:/[^/]+){1,2}/config")
_SHORT = {
    "avty": "availability", "avty_t": "availability_topic", "cmps": "components", "cns": "connections",
    "curr_temp_t": "current_temperature_topic", "curr_temp_tpl": "current_temperature_template",
    "dev": "device", "dev_cla": "device_class", "ent_cat": "entity_category", "ids": "identifiers",
    "cdev": "child_device", "cdevs": "child_devices", "uniq_id": "unique_id",
    "o": "origin", "p": "platform", "pl_not_avail": "payload_not_available", "sa": "suggested_area",
    "stat_t": "state_topic", "t": "topic", "temp_stat_t": "temperature_state_topic",
    "temp_stat_tpl": "temperature_state_template", "temp_unit": "temperature_unit",
    "unit_of_meas": "unit_of_measurement", "val_tpl": "value_template",
}  # fmt: skip
_STEP = re.compile(
    r"""\.get\(\s*(['"])(.*?)\1\s*(?:,[^()]*)?\)|\.(\w+)|\[\s*(['"])(.*?)\4\s*\]|\[\s*(-?\d+)\s*\]"""
)
# Filters that leave the number as it is, near enough.
_HARMLESS = re.compile(r"(?:\s*\|\s*(?:float|int|round|default|is_defined|trim)(?:\([^()]*\))?)*\s*")
_LONGEST = 500  # characters of any text that is kept


@dataclass(frozen=True)
class Device:
    key: str
    name: str
    area: str
    maker: str  # the software that speaks for it, where it says


@dataclass(frozen=True)
class Announcement:
    """One number that a device publishes."""

    topic: str
    steps: Steps
    computed: bool  # its template does more than read the path
    role: Literal["measurement", "thermostat", "setting", "diagnostic"]
    name: str
    device_class: str
    unit: str
    availability: str
    device: Device
    unique_id: str = ""


def template_path(template: str) -> tuple[Steps, bool] | None:
    """The path that a template reads, and whether it does anything more. None if it reads no single one."""
    if not template:
        return (), False
    found = list(re.finditer(r"\bvalue(_json)?\b(?!['\"])", template))
    if not found:
        return None
    steps, end = [], found[0].end()
    while found[0][1] and (step := _STEP.match(template, end)):
        steps.append(next(text for text in step.group(2, 3, 5, 6) if text is not None))
        end = step.end()
    before, after = template[: found[0].start()].strip(), template[end:].strip()
    only_reads = before == "{{" and after.endswith("}}") and _HARMLESS.fullmatch(after[:-2])
    return tuple(steps), not only_reads


def announcements(topic: str, message: Any) -> Iterator[Announcement]:
    if not (found := TOPIC.fullmatch(topic)):
        return
    keys = _spelt_out(message)
    if _text(_spelt_out(keys.get("origin")), "name") == "fusiond":
        return  # an estimate is no sensor
    if found[1] != "device":
        yield from _entity(found[1], keys)
        return
    children = keys.get("child_devices")
    for part in [keys, *map(_spelt_out, children if isinstance(children, list) else [children])]:
        device = _spelt_out(keys.get("device")) | ({} if part is keys else {"child_device": part})
        components = part.get("components")
        for component in map(_spelt_out, components.values() if isinstance(components, dict) else ()):
            yield from _entity(_text(component, "platform"), {**keys, **component, "device": device})


def _spelt_out(keys: Any) -> dict[str, Any]:
    return {_SHORT.get(key, str(key)): value for key, value in keys.items()} if isinstance(keys, dict) else {}


def _text(keys: dict[str, Any], key: str) -> str:
    value = keys.get(key)
    return value if isinstance(value, str) and len(value) <= _LONGEST else ""


def _topic(keys: dict[str, Any], topic: str) -> str:
    """`~` at either end stands for the base topic."""
    base = _text(keys, "~")
    return re.sub("^~|~$", lambda _: base, topic) if base else topic


def _entity(platform: str, keys: dict[str, Any]) -> Iterator[Announcement]:
    role: Any = {"diagnostic": "diagnostic", "config": "setting"}.get(_text(keys, "entity_category"))
    sources = {
        "sensor": [("state_topic", "value_template", role or "measurement")],
        "number": [("state_topic", "value_template", "setting")],
        "climate": [
            ("current_temperature_topic", "current_temperature_template", "thermostat"),
            ("temperature_state_topic", "temperature_state_template", "setting"),
        ],
    }
    for topic_key, template_key, role in sources.get(platform, ()):
        topic, template = _topic(keys, _text(keys, topic_key)), keys.get(template_key) or ""
        if topic and isinstance(template, str) and (path := template_path(template[:_LONGEST])):
            climate = platform == "climate"
            yield Announcement(
                topic,
                *path,
                role,
                _text(keys, "name"),
                "temperature" if climate else _text(keys, "device_class"),
                _text(keys, "temperature_unit" if climate else "unit_of_measurement").strip(),
                _availability(keys),
                _device(keys, topic),
                _text(keys, "unique_id"),
            )


def _availability(keys: dict[str, Any]) -> str:
    """Of several topics the last: Zigbee2MQTT lists the bridge's, and then the device's own."""
    listed = keys.get("availability")
    entry = _spelt_out(listed[-1] if isinstance(listed, list) and listed else listed)
    if (_text(entry or keys, "payload_not_available") or "offline").lower() not in ("offline", "false"):
        return ""
    return _topic(keys, _text(entry, "topic") or _text(keys, "availability_topic"))


def _device(keys: dict[str, Any], topic: str) -> Device:
    device = _spelt_out(keys.get("device"))
    ids = device.get("identifiers") or device.get("connections") or topic
    key = str(ids[0] if isinstance(ids, list) else ids)[:_LONGEST]
    maker = _text(_spelt_out(keys.get("origin")), "name") or key.partition("_")[0]
    name = _text(device, "name")
    if child := _spelt_out(device.get("child_device")):  # it is in its parent's room
        key, name = f"{key} {child.get('identifiers')}"[:_LONGEST], _text(child, "name") or name
    return Device(key, name, _text(device, "suggested_area").strip(), maker.lower())


def tasmota(config: Any) -> tuple[str, Device] | None:
    """The topic of a Tasmota's readings, and the device, from its own discovery message."""
    match config:
        case {
            "ft": str(pattern),
            "t": str(name),
            "tp": [_, _, str(prefix)],
            "mac": str(mac),
            "dn": str(title),
        }:
            parts = {"prefix": prefix, "topic": name, "id": mac[-6:], "hostname": str(config.get("hn"))}
            topic = re.sub(
                r"%(\w+)%", lambda part: parts.get(part[1], part[0])[:_LONGEST], pattern[:_LONGEST]
            )
            title = "" if title == "Tasmota" else title[:_LONGEST]  # the factory's name
            return topic.rstrip("/") + "/SENSOR", Device(mac, title, "", "tasmota")
    return None
