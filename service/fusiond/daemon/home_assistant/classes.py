"""What Home Assistant calls a group's quantity: its device class, its spelling of the unit, its digits."""

import re
from typing import NamedTuple

from fusiond.config.group import Group
from fusiond.config.units import canonical, group_unit


class DeviceClass(NamedTuple):
    name: str | None
    units: dict[str, int]  # in the spelling that Home Assistant demands, each with the decimals to show
    hint: str = ""  # where the unit does not tell: what the group's name, a topic or a path must hold
    total: bool | None = False  # whether it is that of a counter; None for either
    converted: bool = False  # Home Assistant shows it in the unit of the user's system


_PRESSURES = {"Pa": 0, "hPa": 1, "mbar": 1, "kPa": 2, "bar": 3, "mmHg": 1, "inHg": 2, "psi": 2}
_SPEEDS = {"m/s": 1, "km/h": 1, "mph": 1, "kn": 1, "ft/s": 1}
_ENERGIES = {"Wh": 0, "kWh": 2, "MWh": 3, "MJ": 1, "GJ": 3}
_VOLUMES = {"L": 0, "m³": 3, "ft³": 1, "CCF": 2}
_DUST = {"μg/m³": 1}
DISTANCE = DeviceClass(
    "distance", {"mm": 0, "cm": 1, "m": 2, "km": 2, "in": 1, "ft": 1, "mi": 2}, total=None, converted=True
)
# The first that fits is taken.
_CLASSES = (
    DeviceClass("temperature", {"°C": 1, "°F": 1, "K": 1}, converted=True),
    DeviceClass("moisture", {"%": 0}, "moist|soil"),
    DeviceClass("humidity", {"%": 0}, r"humid|feucht|humed|umid|vocht|fukt|(?<![a-z])(rh|hum)(?![a-z])"),
    DeviceClass("battery", {"%": 0}, r"batter|(?<![a-z])soc(?![a-z])"),
    DeviceClass("atmospheric_pressure", {"hPa": 1, "mbar": 1, "inHg": 2}, converted=True),
    DeviceClass("pressure", _PRESSURES, converted=True),
    DeviceClass("carbon_dioxide", {"ppm": 0}, "co2|co₂|dioxide"),
    DeviceClass("volatile_organic_compounds_parts", {"ppm": 2, "ppb": 0}, "voc"),
    DeviceClass("pm25", _DUST, r"pm.?2.?5"),
    DeviceClass("pm10", _DUST, r"pm.?10"),
    DeviceClass("pm1", _DUST, r"pm.?1"),
    DeviceClass("illuminance", {"lx": 0}),
    DeviceClass("irradiance", {"W/m²": 0}),
    DeviceClass("power", {"W": 0, "kW": 2, "MW": 3}),
    DeviceClass("voltage", {"V": 2, "mV": 0}),
    DeviceClass("current", {"A": 2, "mA": 0}),
    DeviceClass("frequency", {"Hz": 2, "kHz": 3}),
    DeviceClass("sound_pressure", {"dBA": 0}),
    DeviceClass("signal_strength", {"dBm": 0}),
    DeviceClass("energy", _ENERGIES, total=True),
    DeviceClass("energy_storage", _ENERGIES),
    DeviceClass("gas", _VOLUMES, "gas|gaz", total=True, converted=True),
    DeviceClass("water", {**_VOLUMES, "gal": 0}, total=True, converted=True),
    DeviceClass("volume_storage", {**_VOLUMES, "gal": 0}, converted=True),
    DeviceClass("volume_flow_rate", {"L/min": 1, "m³/h": 2, "gal/min": 1, "ft³/min": 1}, converted=True),
    DeviceClass("wind_speed", _SPEEDS, "wind|gust", converted=True),
    DeviceClass("speed", _SPEEDS, converted=True),
    DeviceClass("precipitation", {"mm": 1, "in": 2}, "rain|precip", total=None, converted=True),
    DISTANCE,
    DeviceClass("weight", {"g": 0, "kg": 2, "lb": 1, "oz": 1}, total=None),
    DeviceClass(None, {"%": 0, "°": 0, "ppm": 0, "ppb": 0, "dB": 0, "pH": 2, **_DUST}, total=None),
)
_WIND_DIRECTION = DeviceClass("wind_direction", {"°": 0}, "wind|vane")


def classify(name: str, group: Group) -> tuple[DeviceClass, str | None]:
    """The class, which has no name where none is sure, and the unit as Home Assistant spells it."""
    unit, preset = group_unit(group), group.model.preset
    if unit is None and preset == "angle" and group.model.turn in (None, 360):
        unit = "°"
    if unit is not None:
        # Topics last: a topic such as `garden/soil` may carry any quantity.
        paths = [str(sensor.value) for sensor in group.sensors.values()]
        topics = [str(sensor.topic) for sensor in group.sensors.values()]
        wanted = canonical(unit)
        fitting = [
            (kind, spelling)
            for kind in ((_WIND_DIRECTION, _CLASSES[-1]) if preset == "angle" else _CLASSES)
            for spelling in kind.units
            if canonical(spelling) == wanted and kind.total in (None, preset == "counter")
        ]
        for words in ([name, unit], paths, topics):
            for kind, spelling in fitting:
                if kind.hint and re.search(kind.hint, " ".join(words).lower()):
                    return kind, spelling
        for kind, spelling in fitting:
            if not kind.hint:
                return kind, spelling
    return DeviceClass(None, {}), unit
