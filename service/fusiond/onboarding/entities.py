"""Home Assistant's entities as fields, beside those that were heard on MQTT. No device is counted twice.

Where a device comes both ways, its entity is kept: that has a value from the start, a room and a history.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from math import isclose

from fusiond.config import units
from fusiond.config.entities import entity_topic
from fusiond.formats.entities import unit_of
from fusiond.hass.registry import Entity
from fusiond.onboarding.discovery import Announcement, Device
from fusiond.onboarding.families import origin
from fusiond.onboarding.fields import Field, number
from fusiond.onboarding.mirrors import mirrored
from fusiond.onboarding.quantities import POSITION, quantity_of
from fusiond.onboarding.words import plain

_HARDWARE = re.compile(r"[0-9a-f]{12,16}")  # a MAC or a Zigbee address, without its punctuation
_ITS_END = re.compile(r"(?<![0-9a-z])(?:0x)?((?=[a-f]*\d)[0-9a-f]{6,16})(?![0-9a-z])")  # as topics have it
_ROUNDING = 0.051  # by which an entity may differ from the message that it was read from


def combined(heard: list[Field], entities: list[Entity]) -> list[Field]:
    classes: dict[str, dict[str, None]] = {}  # by device: a plug that measures power warms its thermometer
    for entity in entities:
        classes.setdefault(entity.device or entity.id, {})[str(entity.attributes.get("device_class"))] = None
    found: list[tuple[Entity, Field]] = []
    taken: dict[tuple[str, str], str] = {}  # by hardware address and quantity, the integration that has it
    for entity in entities:
        for field in _fields(entity, classes[entity.device or entity.id]):
            quantity = quantity_of(field, False)
            if quantity.scope == "unknown" and quantity != POSITION:
                continue  # disks, prices and tasks have numbers too
            marks = [(address, quantity.name) for address in _hardware(entity)]
            if all(taken.setdefault(mark, entity.integration) == entity.integration for mark in marks):
                found.append((entity, field))
    return [*_not_in_home_assistant(heard, entities, found), *(field for _, field in found)]


def tally(entities: list[Entity]) -> str:
    sensors = [entity for entity in entities if entity.id.startswith("sensor.")]
    own = sum(entity.is_own for entity in sensors)
    computed = sum(entity.is_computed and not entity.is_own for entity in sensors)
    return (
        f"Home Assistant has {len(sensors):,} sensor entities; left out are {own:,} of fusiond's own, "
        f"and {computed:,} from helpers, templates and services"
    )


def _fields(entity: Entity, siblings: dict[str, None]) -> Iterator[Field]:
    if entity.is_own or entity.is_computed:
        return
    attributes, domain = entity.attributes, entity.id.partition(".")[0]
    name = str(attributes.get("friendly_name") or entity.id.partition(".")[2])
    device = Device(entity.device or entity.id, entity.device_name or name, entity.area, entity.integration)

    def field(step: str, value: object, role: str, kind: object) -> Field:
        steps, topic = (step,) * (step != "state"), entity_topic(entity.id)
        role = {"diagnostic": "diagnostic", "config": "setting"}.get(entity.category, role)
        unit = unit_of(attributes, step) or ""
        announced = Announcement(topic, steps, False, role, name, str(kind or ""), unit, "", device)  # type: ignore[arg-type]
        values = [found] if (found := number(value)) is not None else []
        return Field(topic, {}, None, steps, siblings, 0.0, values, [], announced, device, entity=entity.id)

    if domain == "sensor" and unit_of(attributes, "state"):
        yield field("state", entity.state, "measurement", attributes.get("device_class"))
    elif domain == "climate" and number(value := attributes.get("current_temperature")) is not None:
        yield field("current_temperature", value, "thermostat", "temperature")
    elif domain == "device_tracker" and number(attributes.get("gps_accuracy")):
        topic, latitude = entity_topic(entity.id), number(attributes.get("latitude")) or 0.0
        yield Field(
            topic, {}, None, ("lat",), {"lon": None}, 0.0, [latitude], device=device, entity=entity.id
        )


def _hardware(entity: Entity) -> list[str]:
    return [text for text in map(plain, entity.addresses) if _HARDWARE.fullmatch(text)]


def _not_in_home_assistant(
    heard: list[Field], entities: list[Entity], found: list[tuple[Entity, Field]]
) -> list[Field]:
    ids = {entity.id for entity in entities}
    unique_ids = {entity.unique_id for entity in entities if entity.integration == "mqtt"} - {""}
    announced = {field.announced.unique_id for field in heard if field.announced}
    by_quantity: dict[str, list[tuple[Entity, Field]]] = {}
    for entity, field in found:
        by_quantity.setdefault(quantity_of(field, False).name, []).append((entity, field))

    def is_twin(field: Field, quantity: str) -> bool:
        if mirrored(field) in ids or (field.announced and field.announced.unique_id in unique_ids):
            return True
        key = field.device.key if field.device else ""
        ends = tuple(_ITS_END.findall(f"{field.topic} {key.replace(':', '')}".lower()))
        for entity, own in by_quantity.get(quantity, ()):
            if key in entity.addresses or any(address.endswith(ends) for address in _hardware(entity)):
                return True
            # The API does not tell the topic of an entity that was set up in YAML, so its value must.
            is_unplaced = entity.integration in ("mqtt", "owntracks") and entity.unique_id not in announced
            if is_unplaced and not field.announced and _reads_the_same(field, own):
                return True
        return False

    # A device may send one reading on several topics, of which only one is announced.
    probes = [(quantity_of(field, False).name, origin(field).probe) for field in heard]
    twins = {probe for field, probe in zip(heard, probes, strict=True) if is_twin(field, probe[0])}
    return [field for field, probe in zip(heard, probes, strict=True) if probe not in twins]


def _reads_the_same(field: Field, own: Field) -> bool:
    """In any of the quantity's usual units, since Home Assistant may have converted it."""
    shown = own.values[:]
    for unit in quantity_of(own, False).units if own.announced and own.values else ():
        with suppress(units.UnitError):
            shown.append(units.conversion(own.announced.unit if own.announced else unit, unit)(own.values[0]))
    return any(isclose(a, b, abs_tol=_ROUNDING) for a in shown for b in field.values)
