"""Home Assistant's MQTT discovery: one device a group, with its value, uncertainty and statuses."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import orjson

from fusiond.config.group import Group
from fusiond.config.topics import estimate_topic
from fusiond.daemon.assignment import digest, slug
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.presence import group_availability
from fusiond.engine.records import STATUSES


def discovery(prefix: str, groups: Mapping[str, Group], process_topic: str) -> list[Outgoing]:
    origin = {"name": "fusiond", "sw_version": version("fusiond")}
    messages = []
    for name, group in groups.items():
        if group.output.encoding != "json":
            text = "is not announced to Home Assistant, which reads only `encoding: json`"
            log.warning(text, extra=about("home_assistant", name))
            continue
        node = f"fusiond_{slug(name)}"
        common = {
            "state_topic": estimate_topic(name, group),
            "availability": [{"topic": process_topic}, {"topic": group_availability(name, True).topic}],
            "availability_mode": "all",
            "device": {
                "identifiers": [node],
                "name": name,
                "manufacturer": "fusiond",
                "model": "Fused sensor",
            },
            "origin": origin,
        }
        for key, entity in _entities(group).items():
            content = {**entity, "unique_id": f"fusiond_{digest(name)}_{slug(name)}_{key}", **common}
            messages.append(
                Outgoing(f"{prefix}/sensor/{node}/{key}/config", orjson.dumps(content), retain=True)
            )
    return messages


def removals(before: list[Outgoing], after: list[Outgoing]) -> list[Outgoing]:
    """An empty retained message deletes an entity."""
    kept = {message.topic for message in after}
    return [message._replace(payload=b"") for message in before if message.topic not in kept]


def _entities(group: Group) -> dict[str, dict[str, Any]]:
    unit = group.output.unit
    number = {"state_class": "measurement", **({"unit_of_measurement": unit} if unit else {})}
    # Not for the uncertainty: converting it from °C to °F as a temperature would add 32.
    kind = {"device_class": "temperature"} if unit in ("°C", "°F", "K") else {}
    entities: dict[str, dict[str, Any]] = {
        "value": {"name": None, "value_template": "{{ value_json['value'] }}", **number, **kind},
        "std": {"name": "Uncertainty", "value_template": "{{ value_json['std'] }}", **number},
    }
    for sensor in group.sensors:
        entities[f"status_{slug(sensor)}"] = {
            "name": f"{sensor} status",
            # A JSON string is also a string literal of the template language.
            "value_template": f"{{{{ value_json['sensors'][{orjson.dumps(sensor).decode()}] }}}}",
            "device_class": "enum",
            "options": STATUSES,
            "entity_category": "diagnostic",
        }
    return entities
