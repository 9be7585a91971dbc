"""From an entity's state, as the API gives it, to the message that `formats/entities.py` reads."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import orjson

from fusiond.hass.client import Client

UNAVAILABLE = b'{"state":"unavailable"}'
_THERMOSTATS = ("climate.", "water_heater.")  # their temperatures are in the unit of the whole installation
_SECRETS = ("token", "entity_picture", "password")  # a camera's attributes grant access to its pictures
_LONGEST = 500  # bytes of one attribute: a forecast or a playlist is no reading


async def temperature_unit(client: Client) -> str:
    return str((await client.call("get_config"))["unit_system"]["temperature"])


def with_unit(entity: str, attributes: dict[str, Any], temperature: str) -> dict[str, Any]:
    return {"temperature_unit": temperature, **attributes} if entity.startswith(_THERMOSTATS) else attributes


def message(state: str, attributes: dict[str, Any], **details: object) -> bytes:
    kept = {
        name: value
        for name, value in attributes.items()
        if not any(word in name for word in _SECRETS) and len(orjson.dumps(value)) <= _LONGEST
    }
    return orjson.dumps(
        {"state": state, "attributes": kept} | {k: v for k, v in details.items() if v is not None}
    )


def unknown(entity: str, others: Iterable[str]) -> str:
    """A sentence on an entity that has no state."""
    if entity in (others := list(others)):
        return f"{entity} has no state in Home Assistant; it may be disabled"
    alike = get_close_matches(entity, others, 3, 0.75)
    return f"Home Assistant has no entity {entity}" + (f"; it has {', '.join(alike)}" if alike else "")
