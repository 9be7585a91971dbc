"""The keys that read Home Assistant's entities. An entity's states travel on a topic that no broker sees."""

import re
from collections.abc import Collection
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator

from fusiond.config.values import shown

PREFIX = "$home-assistant/"  # no wildcard matches a topic that starts with $
TOKEN_VARIABLE = "HOME_ASSISTANT_TOKEN"
# Seconds after which a sensor whose value has not changed is silent, with no `timeout`. Some integrations
# show a dead sensor's last value for ever, and a room's air hardly stays the same for a day and a night.
UNCHANGED_FOR = 86400.0
_ID = re.compile(r"[a-z0-9_]{1,64}\.[a-z0-9_]{1,255}")
_TRACKERS = ("device_tracker.", "person.")
_OF_TOPICS = ("format", "readings", "match", "time", "timezone", "availability")


def entity_topic(entity: str) -> str:
    return PREFIX + entity


def entity_of(topic: str) -> str | None:
    return topic.removeprefix(PREFIX) if topic.startswith(PREFIX) else None


def _entity_id(text: str) -> str:
    if not _ID.fullmatch(text):
        raise ValueError(f"must be an entity's id, such as sensor.kitchen_temperature, not {shown(text)}")
    return text


def written_out(keys: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The keys of a source that has an `entity`, with those that follow from it. `known` are its kind's."""
    entity = str(keys["entity"])
    topic = entity_topic(entity if _ID.fullmatch(entity) else "invalid")  # the key's own validator explains
    if keys.get("topic") not in (None, topic):
        raise ValueError("has both `entity` and `topic`; keep one")
    unfit = [key for key in _OF_TOPICS if keys.get(key) is not None]
    if unfit := unfit + ["clock"] * (keys.get("clock", "trust") != "trust"):
        raise ValueError(f"has `{unfit[0]}`, which goes only with a `topic`, and not with an `entity`")
    usual: dict[str, Any] = {"hold": True}
    if entity.startswith(_TRACKERS) and "accuracy" in known and keys.get("value") is None:
        usual |= {"value": ["latitude", "longitude"], "accuracy": "gps_accuracy"}
    return {key: usual[key] for key in usual if key in known} | keys | {"topic": topic, "clock": "trust"}


def address(text: Any) -> str:
    """Home Assistant's, as it is safe to log."""
    # A token may have been pasted here, so no message quotes any part of it.
    mistake = ValueError("must be an address such as http://homeassistant.local:8123, with no password in it")
    try:
        parts = urlsplit(str(text).strip())
        (parts.hostname or "").encode("idna")
        is_usable = parts.hostname and parts.port != 0 and parts.scheme in ("http", "https", "ws", "wss")
    except ValueError:
        raise mistake from None
    if not is_usable or "@" in parts.netloc or parts.query or parts.fragment or " " in parts.netloc:
        raise mistake
    return parts.geturl().rstrip("/")


EntityId = Annotated[str, AfterValidator(_entity_id)]
Url = Annotated[str, BeforeValidator(address)]
