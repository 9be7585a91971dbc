"""Which of the fields found may be sensors of one quantity. It is a guess, for the user to check."""

import re
from collections import Counter
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple
from urllib.parse import unquote

from pydantic import ValidationError

from fusiond.config.group import Sensor
from fusiond.formats import paths
from fusiond.onboarding.fields import Field, number, plain

MAX_SENSORS = 25
DEFAULT_PERIOD = 30.0
_PERIODS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_DEGREES_PER_METRE = 9e-6  # of latitude


class _Quantity(NamedTuple):
    name: str
    pattern: str
    gap: float = 0.0  # sensors of one thing are no further apart than this; 0: a quarter of the value


_QUANTITIES = (
    _Quantity("temperature_f", r"temp(erature)?\d?f", 9),
    _Quantity("temperature", r"t|.*temp(erature?)?\d?c?\d?", 5),
    _Quantity("humidity", r"h|rh|hum|.*humidity\d?", 15),
    _Quantity("pressure", r"(air|baro(metric)?)?press(ure)?(hpa)?"),
    _Quantity("co2", r"e?co2(ppm)?|carbondioxide", 200),
    _Quantity("pm25", r"pm25(ugm3)?", 15),
    _Quantity("pm10", r"pm10(ugm3)?", 20),
    _Quantity("illuminance", r"lux|illuminance(lux)?", 100),
)
_ABOUT_THE_DEVICE = re.compile(
    r"batt|linkquality|rssi|snr|signal|uptime|heap|fcnt|fport|^seq|count$|version|metadata|^update|settings|"
    r"colortemp|devicetemp|cputemp|chiptemp|calibration|^(acc|vac|freq\d?|noise|protocol|millis)$|devaddr|eui"
)
_PLAIN_NAMES = {"", "y", "v", "val", "value", "reading", "data", "state"}
_FILLERS = {"zigbee2mqtt", "tele", "sensor", "sensors", "state", "v3", "devices", "up", "events", "owntracks"}
_OWN_TOPIC = re.compile(r"fusiond/([^/]+)/sensor/([^/]+)")


@dataclass
class Candidate:
    name: str
    keys: dict[str, Any]
    field: Field
    level: float
    remark: str = ""


@dataclass
class Proposal:
    name: str
    sensors: list[Candidate]
    model: dict[str, Any] | None = None

    @property
    def period(self) -> float:
        intervals = [interval for sensor in self.sensors if (interval := sensor.field.interval)]
        usual = median(intervals) if intervals else DEFAULT_PERIOD
        return min(_PERIODS, key=lambda period: max(period / usual, usual / period))


def propose(fields: list[Field]) -> list[Proposal]:
    """Groups, those with several sensors first."""
    shared = Counter(level for _, level in {(f.topic, _last_level(f.topic)) for f in fields})
    kinds: dict[_Quantity, list[Candidate]] = {}
    for field in fields:
        if (quantity := _quantity(field, shared)) and (candidate := _candidate(field, quantity)):
            kinds.setdefault(quantity, []).append(candidate)
    proposals = [
        Proposal(
            quantity.name, cluster, {"preset": "constant_velocity", "dimensions": 2} if is_position else None
        )
        for quantity, candidates in kinds.items()
        for is_position in [quantity.name == "position"]
        for cluster in _clusters(candidates, quantity)
    ]
    proposals.sort(key=lambda proposal: -len(proposal.sensors))
    _number_repeats(proposals)
    for proposal in proposals:
        _number_repeats(proposal.sensors)
    return proposals


def _last_level(topic: str) -> str:
    return topic.removesuffix("/state").rpartition("/")[2]


def _quantity(field: Field, shared: Counter[str]) -> _Quantity | None:
    if own := _OWN_TOPIC.fullmatch(field.topic):
        return (
            _Quantity(_identifier(unquote(own[1])), "", float("inf")) if field.steps in ((), ("y",)) else None
        )
    words = [step for step in field.steps if plain(step) not in _PLAIN_NAMES and not paths.is_index(step)]
    name = words[-1] if words else _last_level(field.topic)
    if any(_ABOUT_THE_DEVICE.search(plain(word)) for word in [*words, name]):
        return None
    if field.steps in (("lat",), ("lon",)) and {"lat", "lon"} <= field.item.keys():
        return _Quantity("position", "") if field.steps == ("lat",) else None
    in_fahrenheit = isinstance(field.item, dict) and field.item.get("TempUnit") == "F"
    for word in [name] if words else reversed(field.topic.split("/")):
        for quantity in _QUANTITIES:
            if re.fullmatch(quantity.pattern, plain(word)) and (words or len(word) > 1):
                return _QUANTITIES[0] if in_fahrenheit and quantity.name == "temperature" else quantity
    index = "".join(f"_{step}" for step in field.steps if paths.is_index(step))
    return _Quantity(_identifier((name if words or shared[name] > 1 else "value") + index), "")


def _candidate(field: Field, quantity: _Quantity) -> Candidate | None:
    keys: dict[str, Any] = {"topic": field.topic}
    if field.match:
        keys["match"] = {paths.spell((key,)): value for key, value in field.match.items()}
    if field.readings:
        keys["readings"] = paths.spell(field.readings)
    if quantity.name == "position":
        keys["value"] = ["lat", "lon"]
        if number(field.item.get("acc")):
            keys |= {"accuracy": "acc", "accuracy_scale": _DEGREES_PER_METRE}
    elif field.steps:
        keys["value"] = paths.spell(field.steps)
    remark = ""
    if stamp := field.stamp():
        keys["time"] = paths.spell(stamp[0])
        if abs(stamp[1]) > 300 and field.arrivals and field.readings is None:
            keys["clock"] = "arrival"
            remark = (
                f"its clock is {abs(stamp[1]) / 3600:,.1f} h off: set it or `timezone`, then drop `clock`"
            )
    try:
        Sensor.model_validate(keys)
    except ValidationError:
        return None
    texts = [field.topic, *field.steps, *field.match, *field.match.values(), *(field.readings or ())]
    if not all(text.isprintable() for text in texts):
        return None
    return Candidate(_device(field, quantity), keys, field, median(field.values), remark)


def _device(field: Field, quantity: _Quantity) -> str:
    if own := _OWN_TOPIC.fullmatch(field.topic):
        return _identifier(unquote(own[2]))
    levels = [
        level
        for level in field.topic.split("/")
        if level.lower() not in _FILLERS and plain(level) != plain(quantity.name) and "@" not in level
    ]
    identity = [value for key, value in field.match.items() if key != "_type"]
    return _identifier("_".join(identity or levels[-2:]))


def _identifier(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower())[:60].strip("_") or "sensor"


def _clusters(candidates: list[Candidate], quantity: _Quantity) -> list[list[Candidate]]:
    """A freezer and a living room both report a temperature; their values tell them apart."""
    clusters: list[list[Candidate]] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.level):
        near = False
        if clusters and len(clusters[-1]) < MAX_SENSORS and quantity.name != "position":
            last = clusters[-1][-1]
            spread = sum(max(each.field.values) - min(each.field.values) for each in (last, candidate))
            allowed = quantity.gap or max(0.25 * abs(candidate.level), spread)
            near = candidate.level - last.level <= allowed
        if near:
            clusters[-1].append(candidate)
        else:
            clusters.append([candidate])
    return [sorted(cluster, key=lambda candidate: candidate.name) for cluster in clusters]


def _number_repeats(named: list[Proposal] | list[Candidate]) -> None:
    taken: set[str] = set()
    copies: Counter[str] = Counter()
    for each in named:
        base = each.name
        while each.name in taken:
            copies[base] += 1
            each.name = f"{base}_{copies[base] + 1}"
        taken.add(each.name)
