"""A group's entities. Their templates read the estimate message, and run in Home Assistant.

Its recorder writes a row for every change of a state or an attribute. So a template compares the new figure
with the entity's present one, `this`. While the two are close it renders nothing, which changes nothing.
"""

from math import radians
from typing import Any

import orjson

from fusiond.config.group import Group
from fusiond.config.states import coordinate_names, value_names
from fusiond.config.topics import alarm_topic, estimate_topic
from fusiond.config.units import conversion
from fusiond.daemon.assignment import slug
from fusiond.daemon.home_assistant.classes import DISTANCE, classify
from fusiond.position.earth import RADIUS
from fusiond.records import STATUSES

PLATFORMS = ("sensor", "binary_sensor", "device_tracker")
DEADBAND = 0.2  # of the uncertainty: a smaller change of the value, or of the uncertainty, is not recorded
_DEGREE = RADIUS * radians(1)  # m of latitude
_DEGREE_DIGITS = 7  # a centimetre

Entity = dict[str, Any]
Lines = dict[str, tuple[float, float]]  # by unit in which Home Assistant may show a figure: gain and shift


def entities(name: str, group: Group) -> dict[tuple[str, str], Entity]:
    """By platform and key."""
    topic = estimate_topic(name, group)
    found = _of_position(group, topic) if coordinate_names(group) else _of_quantity(name, group, topic)
    # The first state, or a position's coordinates, have their entities already.
    published = (len(coordinate_names(group)) or 1) if group.model.states else 0
    for key in value_names(group)[published:]:
        found["sensor", f"value_{slug(key)}"] = _named_value(key, topic)
    for sensor in group.sensors:
        found["sensor", f"status_{slug(sensor)}"] = {
            "name": f"{sensor} status",
            "value_template": f"{{{{ value_json['sensors'][{_literal(sensor)}] | default('silent') }}}}",
            "device_class": "enum",
            "options": STATUSES,
            "entity_category": "diagnostic",
        }
    found["binary_sensor", "problem"] = _problem(group, topic)
    for alarm in group.alarms:
        found["binary_sensor", f"alarm_{slug(alarm)}"] = {
            "name": f"{alarm} alarm",
            "device_class": "problem",
            "state_topic": alarm_topic(name, alarm),
            "value_template": "{{ {'firing': 'ON', 'pending': 'OFF', 'ok': 'OFF'}.get(value) }}",
        }
    return found


def _of_quantity(name: str, group: Group, topic: str) -> dict[tuple[str, str], Entity]:
    kind, unit = classify(name, group)
    lines: Lines = {unit or "": (1.0, 0.0)}
    if unit and kind.converted:
        lines = {shown: (line.gain, line.shift) for shown in kind.units for line in [conversion(unit, shown)]}
    digits = kind.units.get(unit or "")
    value = {
        "value_template": _value(group, unit, lines),
        "device_class": kind.name,
        "state_class": _state_class(group, unit),
        "unit_of_measurement": unit,
        "suggested_display_precision": digits,
        "json_attributes_topic": topic,
        "json_attributes_template": _shown_uncertainty(lines),
    }
    found = {("sensor", "value"): {"name": None, **_stated(value)}}
    # An error needs a class only to be converted. With that of humidity, it would count as the room's.
    error_class = "temperature_delta" if kind.name == "temperature" else kind.name if kind.converted else None
    for key, title in (("std", "Uncertainty"), ("uncertainty", "95% uncertainty")):
        error = {
            "name": title,
            "value_template": _error(key, {shown: (gain, 0.0) for shown, (gain, _) in lines.items()}),
            "device_class": "volume_storage" if error_class in ("gas", "water") else error_class,
            "state_class": "measurement",
            "unit_of_measurement": unit,
            "suggested_display_precision": None if digits is None else digits + 1,
        }
        found["sensor", key] = _stated(error)
    return found


def _named_value(key: str, topic: str) -> Entity:
    """A state, a parameter or a derived quantity. It is unknown while the estimate has no value for it."""
    own = f"{{% set own = value_json.get('values', {{}}).get({_literal(key)}) %}}"
    plain: Lines = {"": (1.0, 0.0)}
    return {
        "name": key,
        "value_template": (
            f"{own}{{% if own %}}{{% set v = own['value'] %}}{_digits('own')}{_last(plain)}"
            "{% if last is none or (v - last) | abs >= band %}{{ v | round(digits) }}{% endif %}"
            "{% else %}None{% endif %}"
        ),
        "state_class": "measurement",
        "json_attributes_topic": topic,
        "json_attributes_template": (
            f"{own}{{% if own %}}{_shown_uncertainty(plain, 'own')}{{% else %}}{{}}{{% endif %}}"
        ),
    }


def _of_position(group: Group, topic: str) -> dict[tuple[str, str], Entity]:
    """The first coordinate has the key of any group's value, and the radius that of its uncertainty."""
    lines: Lines = {shown: (conversion("m", shown).gain, 0.0) for shown in DISTANCE.units}
    length = {
        "device_class": DISTANCE.name,
        "state_class": "measurement",
        "unit_of_measurement": "m",
        "suggested_display_precision": DISTANCE.units["m"],
    }
    found: dict[tuple[str, str], Entity] = {}
    if group.model.preset == "location":
        # It has no state topic, so Home Assistant finds the zone from the attributes.
        found["device_tracker", "location"] = {
            "name": None,
            "source_type": "gps",
            "json_attributes_topic": topic,
            "json_attributes_template": _location(),
        }
    else:
        for index, (key, title) in enumerate(zip(("value", "y", "z"), coordinate_names(group), strict=False)):
            found["sensor", key] = {
                "name": title,
                "value_template": _value(group, "m", lines, f"['x'][{index}]"),
                **length,
                "json_attributes_topic": topic,
                "json_attributes_template": _shown_uncertainty(lines),
            }
    found["sensor", "uncertainty"] = {
        "name": "95% radius",
        "value_template": _error("uncertainty", lines),
        **length,
    }
    return found


def _location() -> str:
    """The place stays until it has moved by the deadband, and so does the radius."""
    return (
        "{% set lat, lon, r = value_json['latitude'], value_json['longitude'], value_json['uncertainty'] %}"
        "{% set last = this.attributes if this is defined else {} %}"
        "{% set was = last.get('gps_accuracy') if last.get('latitude') is number else none %}"
        f"{{% set r = was if was and (r - was) | abs <= {DEADBAND} * was else '%.2g' | format(r) | float %}}"
        "{% if was and (lat - last['latitude']) ** 2 + (((lon - last['longitude'] + 180) % 360 - 180)"
        f" * cos(lat * {radians(1)})) ** 2 < ({DEADBAND / _DEGREE} * r) ** 2 %}}"
        "{% set lat, lon = last['latitude'], last['longitude'] %}{% endif %}"
        f"{{{{ {{'latitude': lat | round({_DEGREE_DIGITS}), 'longitude': lon | round({_DEGREE_DIGITS}),"
        " 'gps_accuracy': r} | tojson }}"
    )


def _stated(entity: Entity) -> Entity:
    return {key: value for key, value in entity.items() if value is not None}


def _literal(value: object) -> str:
    """JSON's strings, numbers, lists and maps are also literals of the template language."""
    return orjson.dumps(value).decode()


def _state_class(group: Group, unit: str | None) -> str | None:
    if group.model.preset == "angle":  # a plain mean of 359° and 1° would be 180°
        return "measurement_angle" if unit == "°" else None
    return "total_increasing" if group.model.preset == "counter" else "measurement"


def _line(lines: Lines) -> str:
    """Sets `line`, which leads to the unit that the entity is shown in. It is none for any other unit."""
    shown = "this.attributes.get('unit_of_measurement', '')"
    return f"{{% set line = {_literal(lines)}.get({shown}) if this is defined else none %}}"


def _last(lines: Lines) -> str:
    """Sets `last`: the entity's present state in the group's unit, or none."""
    return (
        _line(lines) + "{% set last = this.state | float(none) if line else none %}"
        "{% set last = none if last is none else (last - line[1]) / line[0] %}"
    )


def _digits(holder: str, error: str = "uncertainty") -> str:
    """Sets `band`, the least change of `v` that is recorded, and the `digits` that show such a change."""
    return (
        f"{{% set band = [{DEADBAND} * {holder}['{error}'], 1e-12 * (v | abs), 1e-30] | max %}}"
        "{% set digits = -(('%e' | format(band)).split('e')[1] | int) %}"
    )


def _value(group: Group, unit: str | None, lines: Lines, path: str = "['value']") -> str:
    counter = group.model.preset == "counter"
    # A total's error of calibration may exceed a day's use, and yet its rises are well known.
    error = "std" if counter else "uncertainty"
    change, rounded = "(v - last) | abs", "v | round(digits, 'floor')" if counter else "v | round(digits)"
    if group.model.preset == "angle":
        turn = group.model.turn or conversion("°", unit or "°")(360.0)
        change, rounded = f"((v - last + {turn / 2}) % {turn} - {turn / 2}) | abs", f"({rounded}) % {turn}"
    elif group.range is not None:
        rounded = f"[[{rounded}, {group.range[0]}] | max, {group.range[1]}] | min"
    return (
        f"{{% set v = value_json{path} %}}{_digits('value_json', error)}"
        f"{_last(lines)}{{% if last is none or {change} >= band %}}{{{{ {rounded} }}}}{{% endif %}}"
    )


def _error(key: str, lines: Lines) -> str:
    return (
        f"{{% set v = value_json['{key}'] %}}{_last(lines)}"
        f"{{% if last is none or (v - last) | abs > {DEADBAND} * last %}}"
        "{{ '%.2g' | format(v) | float }}{% endif %}"
    )


def _shown_uncertainty(lines: Lines, holder: str = "value_json") -> str:
    """An attribute in the unit that the value is shown in, which a `temperature_delta` does not follow."""
    return (
        f"{_line(lines)}{{% if line %}}{{% set v = {holder}['uncertainty'] * line[0] %}}"
        "{% set last = this.attributes.get('uncertainty') %}"
        f"{{% set close = last and (v - last) | abs <= {DEADBAND} * last %}}"
        "{% set v = last if close else '%.2g' | format(v) | float %}"
        "{{ {'uncertainty': v} | tojson }}{% else %}{}{% endif %}"
    )


def _problem(group: Group, topic: str) -> Entity:
    enabled = _literal([name for name, sensor in group.sensors.items() if sensor.enabled])
    each = f"{{% for name in {enabled} if value_json['sensors'][name] in ['silent', 'stuck', 'faulty'] %}}"
    why = "{{ value_json.get('reasons', {}).get(name, value_json['sensors'][name]) }}"
    return {
        "name": "Problem",
        "device_class": "problem",
        "value_template": f"{each}{{{{ 'ON' if loop.first else '' }}}}{{% else %}}OFF{{% endfor %}}",
        "json_attributes_topic": topic,
        "json_attributes_template": (
            f"{{% set reason %}}{each}{{{{ name }}}}: {why}{{{{ '' if loop.last else '\\n' }}}}{{% endfor %}}"
            "{% endset %}{{ {'reason': reason} | tojson }}"
        ),
    }
