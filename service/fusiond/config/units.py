"""Units as devices and loggers write them, and the straight line that turns one into another.

Pint knows the units. It is slow to load and large, so it is imported only to look up a rare unit, or to
convert something other than a temperature.
"""

import math
import re
import unicodedata
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from fusiond.config.positions import is_position
from fusiond.errors import ConfigError, Key

if TYPE_CHECKING:
    from fusiond.config.group import Group, Sensor

# Pint's name, and what people write. A bare C or F on a sensor is never a coulomb or a farad.
_SPELLINGS = {
    "degC": "°C C °c degc degreeC degreesC celsius Celsius Cel oC *C",
    "degF": "°F F °f degf degreeF degreesF fahrenheit Fahrenheit oF *F",
    "kelvin": "K °K Kelvin",
    "percent": "% %RH %rh %rH %rF RH% pct",
    "degree": "° deg Deg degrees Degrees",
    "radian": "rad",
    "hPa": "hpa HPa",
    "kPa": "kpa KPa",
    "mbar": "mb mBar",
    "inHg": "inhg InHg \"Hg",
    "psi": "PSI",
    "km/hour": "km/h kph kmh km/hr",
    "knot": "kn kt kts knots",
    "lux": "lx Lux",
    "kWh": "kwh KWh kW-h",
    "ppm": "PPM ppmv",
    "ppb": "PPB ppbv",
    "liter": "L l",
    "liter/minute": "L/min l/min lpm",
    "gallon/minute": "gal/min gpm",
    "ft**3/minute": "ft3/min cfm CFM",
    "1/minute": "bpm",
}  # fmt: skip
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
# Scales of their own: each converts to nothing but itself.
_LABELS = frozenset(["pH", "AQI", "IAQ", "UVI", "NTU", "FNU", "PSU", "dB", "dBA", "dBm", "lqi", "var", "VA"])
_COMMON = frozenset(
    [*_SPELLINGS, *_LABELS, "Pa", "bar", "mmHg", "W", "kW", "Wh", "V", "mV", "A", "mA", "Hz", "m", "cm", "mm"]
) | {"m/s", "mph", "kg", "g", "m**3", "μg/m**3", "mg/m**3", "W/m**2"}
# Pint evaluates arithmetic, so it is given nothing but a product of words with small powers.
_FACTOR = r"(?:[^\W\d]|[°%‰]|(?<=H)2(?=O))+(?:\*\*-?\d)?"
_PRODUCT = re.compile(rf"(?:1|{_FACTOR})(?:[*/]{_FACTOR}){{0,5}}")
_LONGEST = 40  # characters


class UnitError(ValueError):
    """Its text completes a sentence that starts with whatever has the unit."""


class Conversion(NamedTuple):
    """converted = gain · value + shift. A difference or a deviation takes the gain alone."""

    gain: float = 1.0
    shift: float = 0.0

    def __call__(self, value: Any) -> Any:
        """A number, or an array of them."""
        return value * self.gain + self.shift

    def inverse(self) -> "Conversion":
        return Conversion(1 / self.gain, -self.shift / self.gain)


SAME = Conversion()
_TO_CELSIUS = {"degC": SAME, "degF": Conversion(5 / 9, -160 / 9), "kelvin": Conversion(1.0, -273.15)}


def canonical(unit: str) -> str:
    """One spelling for the many: `℃`, `deg C` and `°C` give the same text."""
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", unit)).replace("−", "-").strip()
    if name := _NAMES.get(joined := re.sub(r"[\s_.]", "", text)) or (joined in _COMMON and joined):
        return name
    text = re.sub(r"(?<=[a-zA-Z])\^?(-?\d)(?![\dO])", r"**\1", re.sub(r"\s*([/*·])\s*", r"\1", text))
    return re.sub(r"[\s·]+", "*", text).replace("ug/", "μg/")


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in ("ppb = 1e-9", "CCF = 100 * ft**3", "MCF = 1000 * ft**3"):
        registry.define(definition)
    return registry


@lru_cache(maxsize=256)
def _parsed(name: str) -> Any:
    """Pint's unit, or None."""
    if len(name) > _LONGEST or not _PRODUCT.fullmatch(name):
        return None
    try:
        return _registry().parse_units(name)
    except Exception:  # Pint's parser raises errors of many unrelated classes
        return None


def is_known(unit: str) -> bool:
    name = canonical(unit)
    return name in _COMMON or _parsed(name) is not None


def _require(unit: str) -> None:
    if not is_known(unit):
        raise UnitError(f"is {unit!r}, which is not a known unit; write one such as °F, hPa, inHg or µg/m³")


@lru_cache(maxsize=256)
def conversion(source: str, target: str) -> Conversion:
    """Raises UnitError for a unit that is unknown, or for units of two different quantities."""
    _require(source)
    names = canonical(source), canonical(target)
    if names[0] == names[1]:
        return SAME
    _require(target)
    if _TO_CELSIUS.keys() >= set(names):
        there, back = _TO_CELSIUS[names[0]], _TO_CELSIUS[names[1]].inverse()
        return Conversion(there.gain * back.gain, back(there.shift))
    unlike = UnitError(f"is {source}, which cannot be converted to {target}")
    if _LABELS.intersection(names):
        raise unlike
    registry, (old, new) = _registry(), map(_parsed, names)
    try:
        # To Pint an angle, a count and a share all have no dimension. Their root units tell them apart.
        if registry.get_root_units(old)[1] != registry.get_root_units(new)[1]:
            raise unlike
        zero, one, far = (float(registry.convert(value, old, new)) for value in (0.0, 1.0, 100.0))
    except (TypeError, ValueError, ArithmeticError):
        raise unlike from None
    gain = (far - zero) / 100
    if not (math.isfinite(gain) and gain > 0 and math.isclose(one - zero, gain, rel_tol=1e-6)):
        raise unlike  # a logarithmic scale
    return Conversion(float(f"{gain:.14g}"), float(f"{zero:.14g}"))


def group_unit(group: "Group") -> str | None:
    """The unit of a group's estimate, if it is stated anywhere."""
    if is_position(group):
        return "m"
    if isinstance(states := group.model.states, dict):
        return group.output.unit or next(iter(states.values())).unit
    units = [sensor.unit for sensor in group.sensors.values()]
    if group.output.unit is None and any(units) and group.model.preset == "angle" and not group.model.turn:
        return "°"
    return group.output.unit or units[0]


def wanted_of(group: "Group", sensor: "Sensor") -> str | None:
    """The unit in which the engine takes a sensor's readings. One that `reads` an expression is converted
    only if that is a single state with a unit."""
    if isinstance(states := group.model.states, dict):
        read = [text.strip() for text in sensor.reads or (list(states) if len(states) == 1 else ())]
        unit = states[read[0]].unit if len(read) == 1 and read[0] in states else None
        unit = unit or (group.output.unit if read == list(states)[:1] else None)
        return unit if unit and is_known(unit) else sensor.unit
    if sensor.reads is not None:
        return sensor.unit
    return "dBm" if sensor.signal_at else "°" if sensor.bearing_from else group_unit(group)


def conversions(group: "Group") -> dict[str, Conversion]:
    """By sensor, what brings its readings to the group's unit; a sensor that needs nothing is left out.

    Give it the group as stated: in a resolved one, every sensor has the group's unit. Raises ConfigError.
    """
    found = {}
    for name, sensor in group.sensors.items():
        if sensor.unit is None:
            continue
        key: Key = "sensors", name, "unit"
        target = wanted_of(group, sensor)
        try:
            _require(sensor.unit)
            if target is None:
                first = next(iter(group.sensors))
                raise UnitError(f"is {sensor.unit}, but {first} has no unit to convert to; set `output.unit`")
            if group.output.unit is not None and not is_known(target):
                key = "output", "unit"
            if (line := conversion(sensor.unit, target)) != SAME:
                found[name] = line
        except UnitError as error:
            raise ConfigError(key, str(error)) from None
    return found
