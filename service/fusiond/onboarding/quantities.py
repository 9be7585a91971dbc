"""Which quantity a field holds, and in which unit, from what is announced of it or else from its name."""

import re
from typing import Literal, NamedTuple

from fusiond.config import units
from fusiond.formats import paths
from fusiond.onboarding.fields import Field
from fusiond.onboarding.words import identifier, plain, words


class Quantity(NamedTuple):
    name: str
    # What its sensors have in common: the air of a room, a spot in it, a load, or nothing that is known.
    scope: Literal["room", "spot", "load", "unknown"] = "unknown"
    pattern: str = ""  # of a word, or of a whole name
    classes: tuple[str, ...] = ()  # Home Assistant's
    units: tuple[str, ...] = ()  # the usual ones, the likeliest first
    usual: tuple[float, float] = (-1e100, 1e100)  # values in the first of those, by which a unit is guessed
    gap: float = 0.0  # sensors of one thing are no further apart, in that unit; 0: a quarter of the value
    keys: tuple[tuple[str, object], ...] = ()  # of its group


_DUST = ("µg/m³",)
POSITION = Quantity("position", keys=(("model", "location"),))
QUANTITIES = (
    Quantity("soil_moisture", "spot", "soil(moisture|humidity)|moisture|bodenfeuchte", ("moisture",), ("%",)),
    Quantity(
        "temperature",
        "room",
        r"t[cf]?|tmp|\w*temp(era?tu+r[ae]?)?\d?[cf]?\d?|lampotila|teplota|homerseklet|температура|\w*[温溫]度",
        ("temperature",),
        ("°C", "°F", "K"),
        (-45, 50),
        5,
    ),
    Quantity(
        "humidity",
        "room",
        r"h|rh|humi?d?|\w*(humidit[ey]|feuchte|feuchtigkeit|vochtigheid|fuktighet|kosteus)\d?|humedad|h?umidade?"
        r"|umidita|wilgotnosc|vlhkost|влажность|\w*湿度",
        ("humidity",),
        ("%",),
        gap=15,
        keys=(("range", [0, 100]),),
    ),
    Quantity(
        "pressure",
        "room",
        r"(air|baro(metric)?)?press(ure|ion|ione)?(hpa)?|luftdruck|luchtdruk|presion",
        ("pressure", "atmospheric_pressure"),
        ("hPa", "Pa", "kPa", "inHg"),
        (600, 1100),
        10,
    ),
    Quantity("eco2", "spot", "eco2(ppm)?|co2eq(uivalent)?"),  # a guess from solvents, and no measure of CO2
    Quantity("co2", "room", "co2(ppm)?|carbondioxide", ("carbon_dioxide",), ("ppm",), gap=300),
    Quantity("pm25", "room", "pm25(ugm3)?", ("pm25",), _DUST, gap=15, keys=(("range", [0, None]),)),
    Quantity("pm10", "room", "pm10(ugm3)?", ("pm10",), _DUST, gap=20, keys=(("range", [0, None]),)),
    Quantity("illuminance", "spot", "lux|illuminance(lux)?", ("illuminance",), ("lx",), gap=100),
    Quantity(
        "wind_direction",
        "spot",
        "winddir(ection)?(deg)?",
        ("wind_direction",),
        gap=360,
        keys=(("model", "angle"),),
    ),
    Quantity("power", "load", "a?power|watts?|leistung|puissance", ("power",)),
    Quantity("energy", "load", "a?energy|kwh", ("energy",), keys=(("model", "counter"),)),
    Quantity("current", "load", "current", ("current",)),
    Quantity("voltage", "load", "voltage", ("voltage",)),
)
_ABOUT_THE_DEVICE = re.compile(
    r"batt|^bat(v|status)?$|linkquality|rssi|snr|signal|uptime|heap|fcnt|fport|^seq|count$|version|metadata|^update"
    r"|settings|(device|cpu|chip|internal|core|mcu|pcb)temp|^(acc|vac|freq\d?|noise|protocol|millis)$|devaddr|eui"
)
_SETTING = re.compile(
    r"set|setpoint|target|desired|soll\w*|consigne|preset|comfort|eco|away|holiday|boost|frost|limit|threshold"
    r"|offset|calibration|alarm|sensitivity|precision|deadzone|hysteresis|brightness|colou?r|input"
)
_DERIVED = re.compile(
    r"min|max|minimum|maximum|avg|average|mean|dew|dewpoint|taupunkt|rosee|feels|apparent|heatindex|chill|bulb"
    r"|abs|absolute|forecast|trend|delta"
)
_PLAIN_NAMES = {"", "y", "v", "val", "value", "reading", "data", "state"}
_SUFFIXES = {
    "c": "°C",
    "f": "°F",
    "celsius": "°C",
    "fahrenheit": "°F",
    "hpa": "hPa",
    "kpa": "kPa",
    "psi": "psi",
}


def labels(field: Field) -> list[str]:
    """The names on the way to a value, which end with the one that says most."""
    steps = [step for step in field.steps if plain(step) not in _PLAIN_NAMES and not paths.is_index(step)]
    levels = [level for level in field.topic.removesuffix("/state").split("/") if not paths.is_index(level)]
    return steps or levels[-1:] or [""]


def why_no_measurement(field: Field) -> str | None:
    announced, names = field.announced, labels(field)
    if announced and announced.role in ("diagnostic", "setting"):
        return announced.role
    if any(_ABOUT_THE_DEVICE.search(plain(name)) for name in names) or (
        announced and announced.device_class in ("battery", "signal_strength", "duration", "timestamp")
    ):
        return "diagnostic"
    # An entity's name may begin with its device's, which may be anything.
    title = announced.name.removeprefix(announced.device.name) if announced and not field.steps else ""
    said = [word for name in (*names, title) for word in words(name)]
    if any(_SETTING.fullmatch(word) for word in said):
        return "setting"
    return "derived" if any(_DERIVED.fullmatch(word) for word in said) else None


def quantity_of(field: Field, shared: bool) -> Quantity:
    """`shared`: other topics end as this one does, so that the ending names a quantity and not a device."""
    if field.steps == ("lat",) and field.has("lon"):
        return POSITION
    names, announced = labels(field), field.announced
    in_payload = names[-1] in field.steps
    name = names[-1] if in_payload or len(names[-1]) > 1 else ""
    named = _named([plain(name)]) or _named([word for word in words(name) if len(word) > 1])
    if not (named or in_payload):
        named = _named([plain(level) for level in reversed(field.topic.split("/")) if len(level) > 1])
    if announced and announced.device_class and not (named and named.name in ("eco2", "soil_moisture")):
        classed = (each for each in QUANTITIES if announced.device_class in each.classes)
        return next(classed, Quantity(identifier(announced.device_class)))
    if not named and announced and units.canonical(announced.unit) in ("degC", "degF"):
        named = _named(["temperature"])
    if not named and names[0] == "ENERGY":  # Tasmota's meter
        return Quantity(identifier(name), "load")
    index = "".join(f"_{step}" for step in field.steps if paths.is_index(step))
    return named or Quantity(identifier((names[-1] if in_payload or shared else "value") + index))


def _named(candidates: list[str]) -> Quantity | None:
    return next(
        (each for each in QUANTITIES for word in candidates if re.fullmatch(each.pattern, word)), None
    )


def stated_unit(field: Field, quantity: Quantity) -> str | None:
    """The unit that the message, the announcement or the field's name gives."""
    beside = {"temperature": "TempUnit", "pressure": "PressureUnit"}.get(quantity.name, "")
    said = paths.find(field.item, (beside,))  # Tasmota's may have changed since it was announced
    unit = said if isinstance(said, str) else field.announced.unit if field.announced else ""
    if not unit and quantity.name in ("temperature", "pressure"):
        said = words(labels(field)[-1])
        unit = next((_SUFFIXES[word] for word in said[1:] if word in _SUFFIXES), "")
        if not unit and (found := re.fullmatch(r"temp(?:erature)?\d?([cf])", "".join(said))):
            unit = _SUFFIXES[found[1]]
    usual = (each for each in quantity.units if units.canonical(each) == units.canonical(unit))
    return next(usual, unit) or None


def guessed_unit(quantity: Quantity, value: float | None) -> str | None:
    """The likeliest unit in which the value is a usual one."""
    low, high = quantity.usual
    for unit in quantity.units:
        if value is None or low <= units.conversion(unit, quantity.units[0])(value) <= high:
            return unit
    return quantity.units[0] if quantity.units else None
