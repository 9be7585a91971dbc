"""Fields that repeat an estimate or an average. Fused as a sensor, one would confirm itself."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

from fusiond.onboarding.words import plain

if TYPE_CHECKING:
    from fusiond.onboarding.fields import Field

_STREAMED = re.compile(r".+/(sensor|climate|device_tracker|person|weather|number)/([a-z0-9_]+)/[^/]+")
# The attributes that fusiond's entities have, and those of helpers such as `min_max` and `group`.
_TELLING = ("uncertainty", "entity_id", "min_entity_id", "max_entity_id", "last_entity_id", "sources")
_OWN_ENDING = r"(95)?(uncertainty|radius|[xyz])?\d?"


def mirrored(field: "Field") -> str | None:
    """The entity whose state or attribute it is, if its topic is like those of `mqtt_statestream`."""
    return f"{found[1]}.{found[2]}" if (found := _STREAMED.fullmatch(field.topic)) else None


def is_copy(field: "Field", topics: Collection[str], groups: Collection[str]) -> bool:
    """`topics` were heard on the broker, and `groups` are the plain names of those of a fusiond there."""
    if field.has("event_data") or (field.has("uncertainty") and field.has("sensors")):
        return True  # from `mqtt_eventstream`, or an estimate on an `output.topic`
    if (entity := mirrored(field)) is None or field.announced:
        return False
    if any(f"{field.topic.rpartition('/')[0]}/{name}" in topics for name in _TELLING):
        return True
    is_device = field.availability and not field.availability.startswith("homeassistant/")  # such as ESPHome
    name = plain(entity.partition(".")[2])
    return not is_device and any(
        name.startswith(group) and re.fullmatch(_OWN_ENDING, name.removeprefix(group)) for group in groups
    )
