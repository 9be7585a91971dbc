"""From the fields found to the sensors that they may be, each once, with its room, unit and keys."""

import re
from collections import Counter
from dataclasses import dataclass
from statistics import median
from typing import Any
from urllib.parse import unquote

from pydantic import ValidationError

from fusiond.config import units
from fusiond.config.group import Sensor
from fusiond.formats import paths
from fusiond.onboarding import quantities
from fusiond.onboarding.families import Origin, origin, topic_name
from fusiond.onboarding.fields import WRONG_CLOCK, Field, number
from fusiond.onboarding.quantities import POSITION, Quantity
from fusiond.onboarding.rooms import Rooms, apparatus, is_outdoors
from fusiond.onboarding.words import identifier

_OWN_TOPIC = re.compile(r"fusiond/([^/]+)/sensor/([^/]+)")


@dataclass
class Candidate:
    name: str
    keys: dict[str, Any]
    field: Field
    quantity: Quantity
    origin: Origin
    unit: str | None = None
    guessed: bool = False  # the unit follows from the value alone
    room: str = ""
    placed: bool = False  # the device announces its room
    group: str = ""  # the one that its topic names
    remark: str = ""
    doubt: str = ""  # why it is not entered

    @property
    def level(self) -> float | None:
        """Its usual value, in the quantity's first unit. None if it has not spoken."""
        if not self.field.values:
            return None
        value, usual = median(self.field.values), self.quantity.units
        return float(units.conversion(self.unit, usual[0])(value)) if self.unit and usual else value


def left_out(field: Field) -> str | None:
    """Why a field is no sensor's reading, in a word."""
    if _OWN_TOPIC.fullmatch(field.topic):
        return None if field.steps in ((), ("y",)) else "diagnostic"
    return "diagnostic" if origin(field).internal else quantities.why_no_measurement(field)


def candidates(fields: list[Field]) -> list[Candidate]:
    endings = Counter(_ending(topic) for topic in {field.topic for field in fields})
    found = [
        candidate
        for field in fields
        if left_out(field) is None and not (field.steps == ("lon",) and field.has("lat"))
        if (candidate := _candidate(field, endings[_ending(field.topic)] > 1))
    ]
    found = _each_once(found)
    _place(found)
    return found


def _ending(topic: str) -> str:
    return topic.removesuffix("/state").rpartition("/")[2]


def _candidate(field: Field, shared: bool) -> Candidate | None:
    source = origin(field)
    if own := _OWN_TOPIC.fullmatch(field.topic):
        group, name = (identifier(unquote(part)) for part in own.groups())
        candidate = Candidate(name, {}, field, Quantity(group, gap=float("inf")), source, group=group)
    else:
        quantity = quantities.quantity_of(field, shared)
        title = field.device.name if field.device else ""
        name = (title or source.name) if field.announced else (source.name or title)
        candidate = Candidate(
            identifier(name or topic_name(field, quantity.name)), {}, field, quantity, source
        )
        if quantity != POSITION:  # which is always in degrees
            _find_unit(candidate)
        if source.ranges:
            candidate.doubt = "it is the distance to one anchor; a position needs each one's `distance_from`"
    _find_keys(candidate)
    try:
        Sensor.model_validate(candidate.keys)
    except ValidationError:
        return None
    texts = [field.topic, *field.steps, *field.match, *field.match.values(), *(field.readings or ())]
    return candidate if all(text.isprintable() for text in (*texts, field.availability)) else None


def _find_unit(candidate: Candidate) -> None:
    field, quantity = candidate.field, candidate.quantity
    unit = quantities.stated_unit(field, quantity)
    if field.announced and field.announced.computed:
        candidate.doubt = "its value template does more than read this field, so the unit may be another"
    elif unit is not None:
        try:
            units.conversion(unit, quantity.units[0] if quantity.units else unit)
            candidate.unit = unit
        except units.UnitError:
            if quantity.units:
                candidate.doubt = f"its unit, {unit[:20]}, is not one of {quantity.name}"
    else:
        candidate.unit = quantities.guessed_unit(quantity, median(field.values) if field.values else None)
        candidate.guessed = len(quantity.units) > 1


def _find_keys(candidate: Candidate) -> None:
    field, keys = candidate.field, candidate.keys
    if field.entity:
        keys["entity"] = field.entity
        if field.steps and candidate.quantity != POSITION:
            keys["value"] = paths.spell(field.steps)
        return
    keys["topic"] = field.topic
    if field.match and not candidate.origin.sleeps:  # a Shelly's `id` numbers a component, as its topic does
        keys["match"] = {paths.spell((key,)): value for key, value in field.match.items()}
    if field.readings:
        keys["readings"] = paths.spell(field.readings)
    if candidate.quantity == POSITION:
        keys["value"] = ["lat", "lon"]
        if number(field.item.get("acc")):
            keys["accuracy"] = "acc"
    elif field.steps:
        keys["value"] = paths.spell(field.steps)
    if stamp := field.stamp():
        keys["time"] = paths.spell(stamp[0])
        may_be_old = field.readings is not None or stamp[0] == ("tst",)
        if abs(stamp[1]) > WRONG_CLOCK and field.arrivals and not may_be_old:
            keys["clock"] = "arrival"
            hours = abs(stamp[1]) / 3600
            candidate.remark = f"its clock is {hours:,.1f} h off: set it or `timezone`, then drop `clock`"
    if candidate.origin.quiet:
        keys["hold"] = True
    if field.availability and not candidate.origin.sleeps:
        keys["availability"] = field.availability


def _each_once(found: list[Candidate]) -> list[Candidate]:
    """Two copies of one device would agree perfectly, and outvote a third."""

    def preference(candidate: Candidate) -> tuple[object, ...]:
        usual = candidate.unit in candidate.quantity.units[:1]
        return not candidate.field.announced, not candidate.field.values, candidate.origin.rank, not usual

    taken: set[object] = set()
    kept = set()
    for candidate in sorted(found, key=preference):
        marks: list[object] = [(candidate.quantity.name, candidate.origin.probe)]
        if candidate.field.announced:  # its topic may be a wildcard, over several gateways
            marks.append(candidate.field.announced)
        if taken.isdisjoint(marks):
            kept.add(id(candidate))
        taken.update(marks)
    return [candidate for candidate in found if id(candidate) in kept]


def _place(found: list[Candidate]) -> None:
    def title(candidate: Candidate) -> str:
        # Where a topic is more than a device's name, as in home/kitchen/node7, the room may be in the rest.
        field = candidate.field
        named = candidate.origin.name or (field.device and field.device.name)
        return candidate.name if named else " ".join([field.topic, *field.match.values()])

    def area(candidate: Candidate) -> str:
        return (candidate.field.device.area if candidate.field.device else "") or candidate.origin.area

    aired = [each for each in found if each.quantity.scope == "room"]
    rooms = Rooms(map(area, found), {each.name: title(each) for each in aired}.values())
    for candidate in found:
        if candidate.group:
            continue
        field, name = candidate.field, title(candidate)
        candidate.room = rooms.area(area(candidate))
        candidate.placed = bool(candidate.room)
        candidate.room = candidate.room or rooms.of(name) or rooms.of(" ".join([field.topic, *field.steps]))
        if candidate.quantity.scope == "room":
            candidate.doubt = candidate.doubt or _not_the_air(candidate, name)


def _not_the_air(candidate: Candidate, name: str) -> str:
    field, announced = candidate.field, candidate.field.announced
    names = " ".join([name, *quantities.labels(field), announced.name if announced else ""])
    if (announced and announced.role == "thermostat") or field.steps[-1:] == ("local_temperature",):
        return "it is a thermostat's own sensor, which reads warm if it sits on a radiator"
    if field.has("power") and candidate.quantity.name == "temperature":
        return "it is inside a plug or a relay, which warms it"
    if (word := apparatus(names)) and word != apparatus(candidate.room if candidate.placed else ""):
        return f"its name has `{word}` in it, so it may not measure the air"
    if candidate.room and is_outdoors(names) and not is_outdoors(candidate.room):
        return "its name says that it is outdoors"
    return ""
