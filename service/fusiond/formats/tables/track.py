"""Tables of latitudes and longitudes, which are read as a location."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from fusiond.errors import InputError
from fusiond.formats.tables.options import Options, listed, matching
from fusiond.formats.tables.quantities import words
from fusiond.formats.tables.recording import Catalogue
from fusiond.formats.tables.series import Series

_PARTS = {
    "latitude": re.compile(r"\blat(?:itude)?\b"),
    "longitude": re.compile(r"\b(?:lon|lng|long|longitude)\b"),
    "accuracy": re.compile(r"(?<!vertical )(?<!speed )(?<!bearing )(?<!\bv )\b(?:h?acc|accuracy)(?: m)?$"),
}
_LIMITS = {"latitude": 90, "longitude": 360}  # degrees
# What a receiver reports beside its fix. Any other column of numbers is a sensor that was carried along.
_OF_A_RECEIVER = re.compile(
    r"\b(?:[hv]?acc|vac|accuracy|[hvpg]?dop|alt(?:itude)?|ele(?:vation)?|height|sats?|satellites|fix|speed|vel"
    r"|course|cog|bearing|heading|distance|batt?(?:ery)?)\b"
)


class Track(NamedTuple):
    columns: dict[str, Series]  # by the names that `sensors` uses
    sensors: dict[str, dict[str, Any]]  # as a configuration has them


def find(catalogue: Catalogue, options: Options) -> Track | None:
    """The receivers, if the user asks for the location, or if the tables hold nothing else to fuse."""
    receivers = _receivers(catalogue)
    asked = options.quantity is not None and bool(matching(["location", "position"], options.quantity))
    if options.columns is not None:
        receivers = {name: own for name, own in receivers.items() if _is_named(name, own, options.columns)}
    elif options.quantity is not None and not asked:
        return None
    elif not asked and _has_sensors(catalogue):
        if any(_moves(own) for own in receivers.values()):
            catalogue.notes.append(f"{catalogue.name}: --quantity location follows its coordinates instead")
        return None
    elif len({own["latitude"].sensor for own in receivers.values()}) > 1:
        raise InputError(
            f"{catalogue.name}: holds the tracks of several devices: {listed(list(receivers))}. "
            "Choose those that travel together with --columns"
        )
    if not receivers:
        return None
    if options.reference is not None:
        raise InputError(f"{catalogue.name}: is read as a location, which takes no --reference")
    columns: dict[str, Series] = {}
    sensors: dict[str, dict[str, Any]] = {}
    for name, own in receivers.items():
        _check_degrees(catalogue, own)
        names = {part: catalogue.full_name(series) for part, series in own.items()}
        columns |= {names[part]: series for part, series in own.items()}
        sensors[name] = {"value": [names["latitude"], names["longitude"]]}
        if "accuracy" in own:
            sensors[name]["accuracy"] = names["accuracy"]
    return Track(columns, sensors)


def _column(series: Series) -> str:
    """The words of its column's name, without those of the device in a long form."""
    return words(series.aliases[0] if series.aliases else series.name)


def _receivers(catalogue: Catalogue) -> dict[str, dict[str, Series]]:
    """One for each file, or in long form for each device, that has both coordinates."""
    found: dict[str, dict[str, Series]] = {}
    for series in catalogue.series:
        file = catalogue.file_of(series) if catalogue.sources[1:] else ""
        name = ".".join(filter(None, [file, series.sensor])) or "gps"
        for part, pattern in _PARTS.items():
            if series.level and pattern.search(_column(series)) and (part in _LIMITS or series.level.low > 0):
                found.setdefault(name, {}).setdefault(part, series)
    return {name: own for name, own in found.items() if own.keys() >= _LIMITS.keys()}


def _is_named(name: str, own: dict[str, Series], wanted: Sequence[str]) -> bool:
    """By both its coordinates, or by its own name."""
    names = [[own[part].name, *own[part].aliases] for part in _LIMITS]
    return name in wanted or all(any(matching(spellings, each) for each in wanted) for spellings in names)


def _has_sensors(catalogue: Catalogue) -> bool:
    known = [_OF_A_RECEIVER, *_PARTS.values()]
    return any(
        not series.unfit and not any(pattern.search(_column(series)) for pattern in known)
        for series in catalogue.series
    ) or not any(map(_moves, _receivers(catalogue).values()))


def _moves(own: dict[str, Series]) -> bool:
    return any(level.low < level.high for part in _LIMITS if (level := own[part].level))


def _check_degrees(catalogue: Catalogue, own: dict[str, Series]) -> None:
    for part, limit in _LIMITS.items():
        if (level := own[part].level) and abs(level.middle) > limit:
            raise InputError(
                f"{catalogue.name}: `{own[part].name}` is near {level.middle:.10g}, which is no {part} in "
                "degrees; convert the coordinates to decimal degrees"
            )
