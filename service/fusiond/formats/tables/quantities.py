"""What a column's name says: its unit, its quantity, or that it is no measurement at all."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from fusiond.config import units

_WORDS = re.compile(r"[A-Z]+\d*(?![a-z])|[A-Z]?[a-z]+\d*|\d+|[^\W\d_]+|#")

# Each pattern matches whole words, which may end in a number. Of several matches the last counts, since
# Home Assistant and its kin put the device first: `thermo_hygrometer_battery`.
_QUANTITIES = {
    "dew point": r"dew ?(?:point|pt|p)(?: temp\w*)?|dw?pt|taupunkt|tdew",
    "apparent temperature": r"feels ?like|heat ?index|wind ?chill|apparent temp\w*|humidex",
    "wet-bulb temperature": r"wet ?bulb(?: temp\w*)?",
    "absolute humidity": r"abs(?:olute)? hum\w*",
    "temperature": r"temp(?:erat\w*)?|[aw]?tmp[cf]?|temp[cf]|(?:air|water|soil) ?t(?:c|emp)|tair"
    r"|\w+temperature?|温度|気温",
    "humidity": r"hum(?:id\w*|edad)?|r ?h|relh|rel ?hum\w*|(?!boden)\w*feucht\w*|\w+humidity|湿度",
    "pressure": r"pres(?:s|sure|sion)?|baro(?:m\w*)?|\w*druck|mslp|slp|气压",
    "vapour pressure deficit": r"vpd",
    "PM1": r"pm ?0?1(?: 0)?(?!\d)",
    "PM2.5": r"pm ?2 ?5",
    "PM4": r"pm ?4(?: 0)?(?!\d)",
    "PM10": r"pm ?10(?: 0)?|pm ?100",
    "CO2": r"e? ?co ?2|carbon dioxide",
    "CO": r"co(?! ?2)|carbon monoxide",
    "NO2": r"no ?2|nitrogen dioxide",
    "NOx": r"no ?x",
    "SO2": r"so ?2",
    "ozone": r"o ?3|ozone?",
    "oxygen": r"o2|oxygen",
    "VOC": r"t?vocs?",
    "air quality index": r"aqi|iaq",
    "wind speed": r"wind ?(?:speed|spd)|wspd",
    "wind gust": r"(?:wind )?gusts?(?: speed)?|gst",
    "wind direction": r"wind ?dir(?:ection)?|wdir",
    "rain": r"rain(?:fall)?|precip\w*|prcp",
    "illuminance": r"illuminance|lux",
    "irradiance": r"irradiance|radiation|solar ?rad",
    "moisture": r"moisture|vwc|bodenfeucht\w*",
    "conductivity": r"conductivity|sp ?cond",
    "salinity": r"salinity",
    "turbidity": r"turbidity",
    "pH": r"p ?h",
    "heart rate": r"heart ?rate",
    "battery": r"batt?(?:ery|erie)?(?: (?:v|volt\w*|level))?|v ?batt?",
    "signal strength": r"rssi|snr|lqi|link ?quality|signal strength",
    "voltage": r"volt(?:s|age)?",
    "energy": r"energy",
    "frequency": r"freq(?:uency)?",
}
# Words that name rooms and devices as often as quantities count only where none of the above does.
_VAGUE = {
    word: word
    for word in ("power", "current", "light", "speed", "flow", "depth", "distance", "weight", "noise", "uv")
} | {"speed": "speed|spd|velocity", "direction": "direction|dir|heading", "visibility": "visibility|vis"}
# The highest temperature of an hour, or the one wanted, is not the temperature.
_ASPECTS = {
    "highest": r"max(?:imum)?|peak|^hi(?= )",
    "lowest": r"min(?:imum)?|^low(?= temp$)",
    "deviation": r"std(?: ?dev)?|stdev|sd",
    "setpoint": r"set ?point|target",
}
_NO_MEASUREMENT = re.compile(
    r"(?:.* )?(?:id|uid|uuid|serial(?: number| no)?|flags?|qc|qf|status|code|uptime)"
    r"|#|index|idx|row|no|nr|unnamed 0|rec(?:ord)?(?: (?:no|number|num))?|seq(?:uence)?(?: (?:no|number))?"
    r"|(?:sample|scan|reading|packet|line|frame) (?:no|number|num|count|#)|f ?cnt|s n|station|site|location"
    r"|(?:gps )?(?:lat|latitude|lon|lng|long|longitude|elevation|easting|northing)"
    r"|year|month|day|hour|minute|doy(?: utc)?|weekday"
)
# A unit that says which quantity it is of. The others, such as %, only keep unlike columns apart.
_UNITS = {
    units.canonical(unit): quantity
    for quantity, spellings in {
        "temperature": "°C °F K",
        "pressure": "Pa hPa kPa mbar bar inHg mmHg psi",
        "illuminance": "lx",
        "power": "W kW",
        "energy": "Wh kWh",
        "voltage": "V mV",
        "current": "A mA",
        "": "% ° rad ppm ppb m cm mm km ft in m/s km/h mph kn kg g lb L Hz rpm bpm dB dBA dBm NTU PSU",
    }.items()
    for unit in spellings.split()
}
_RATIO = re.compile(r"[^\W\d]{1,4}\d?/[^\W\d]{1,3}\^?[\d²³]?")  # µS/cm, mg/L, W/m²
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # from the full-width forms
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(?:[_ .-]|(?=°))((?:deg(?:rees?)?[_ ]?|° ?)?[^\W\d_]+|%)$", re.IGNORECASE)


def _whole_words(patterns: dict[str, str]) -> list[tuple[str, re.Pattern[str]]]:
    return [(name, re.compile(rf"\b(?:{pattern})\d{{0,2}}\b")) for name, pattern in patterns.items()]


_VOCABULARIES = _whole_words(_QUANTITIES), _whole_words(_VAGUE)
_ASPECT_WORDS = _whole_words(_ASPECTS)


class Meaning(NamedTuple):
    quantity: str  # empty: the name does not say
    unit: str  # as written; empty if none is


def words(name: str) -> str:
    """`AirTemp_2(°C)` as `air temp 2 c`."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(_WORDS.findall(plain)).lower()


def stem(name: str) -> str:
    """What `probe_a` and `Probe 2` share."""
    return " ".join(word for word in re.sub(r"\d+", " ", words(name)).split() if len(word) > 1)


def is_no_measurement(name: str) -> bool:
    """An id, a count of rows, a flag, a coordinate or a part of the date."""
    return _NO_MEASUREMENT.fullmatch(words(_BRACKETED.sub("", name))) is not None


def as_unit(text: str) -> str:
    """The text if it is a unit, else nothing. `(left)` and `(2)` are not, whatever Pint makes of them."""
    text = text.translate(_NARROW).strip(" ()[]").replace("elcius", "elsius")
    if len(text) > 20 or text.lower() in ("s/n", "n/a"):
        return ""
    names = [units.canonical(spelling) for spelling in (text, text.lower(), text.upper())]
    if degrees := [symbol for name, symbol in (("degC", "°C"), ("degF", "°F")) if name in names]:
        return degrees[0]
    return text if names[0] in _UNITS or _RATIO.fullmatch(text) else ""


def _last_match(vocabulary: list[tuple[str, re.Pattern[str]]], text: str) -> str:
    found = [(m.end(), -m.start(), name) for name, pattern in vocabulary for m in pattern.finditer(text)]
    return max(found)[2] if found else ""


def _quantity(name: str) -> str:
    for text in (words(_BRACKETED.sub(" ", name)), words(name)):
        for vocabulary in _VOCABULARIES:
            if quantity := _last_match(vocabulary, text):
                return quantity
    return ""


def _unit_in(name: str, quantity: str, lettered: bool) -> str:
    bare = _BRACKETED.sub("", name).strip()
    places = [*_BRACKETED.findall(name), *bare.split(",")[1:], *bare.split(" / ")[1:]]
    if suffix := _SUFFIX.search(bare):
        # `temp_f` states a unit and `probe_f` does not; `flow_in` is not in inches.
        is_plain = len(suffix[1]) > 2 or not suffix[1].isalpha()
        if is_plain or (quantity and _UNITS.get(units.canonical(as_unit(suffix[1]))) == quantity):
            places.append(suffix[1])
    for place in places:
        if (unit := as_unit(place)) and not (
            lettered and len(place.strip()) == 1 and place.strip().isalpha()
        ):
            return unit
    return ""


def device_and_field(name: str) -> tuple[str, str, bool]:
    """`CH1 Taupunkt(℃)` as `ch1` and `taupunkt`, and whether the name has a word for a known quantity."""
    device, _, field = words(_BRACKETED.sub("", name)).rpartition(" ")
    return device, field, bool(_quantity(name))


def is_lettered(names: Sequence[str]) -> bool:
    """Whether sensors are told apart as A, B, C: then no A is an ampere, and no C a degree."""
    return any(re.search(r"(?:^|[\W_])b\W*$", name, re.IGNORECASE) for name in names)


def meaning(name: str, unit: str = "", lettered: bool = False) -> Meaning:
    """`unit` is one that the file states elsewhere: in a row of units, or after each number."""
    name = name.translate(_NARROW)
    quantity = _quantity(name)
    unit = unit or _unit_in(name, quantity, lettered)
    implied = _UNITS.get(units.canonical(unit), "")
    if implied and (not quantity or quantity in _VAGUE):
        quantity = implied
    if quantity and (aspect := _last_match(_ASPECT_WORDS, words(_BRACKETED.sub(" ", name)))):
        quantity = f"{quantity} ({aspect})"
    return Meaning(quantity, unit)


def convertible(unit: str, other: str) -> bool:
    """A series with no unit fits any."""
    if not unit or not other or units.canonical(unit) == units.canonical(other):
        return True
    try:
        units.conversion(unit, other)
    except units.UnitError:
        return False
    return True
