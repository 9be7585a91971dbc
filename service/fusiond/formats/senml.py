"""SenML's JSON form (RFC 8428): a pack to its resolved records."""

from math import isfinite
from typing import Any

from fusiond.config.values import shown
from fusiond.formats.named import FIELDS, RATIO, STAMP, UNIT, Record
from fusiond.formats.payloads import MAX_ENTRIES, Malformed

_RELATIVE = 2**28  # a time below this counts from now
_VERSIONS = 10, 26  # that of RFC 8428, and the same with the secondary units of RFC 8798
_LONGEST = 1000  # characters of a base name, which is copied into every record
_TEXTS, _NUMBERS = ("bn", "bu", "n", "u"), ("bt", "bv", "bs", "bver", "t")
# The units that mean something else, or nothing, outside SenML.
_UNITS = {
    "%": RATIO, "/": RATIO, "/100": "%", "%EL": "%", "C": "coulomb", "F": "farad", "Ohm": "ohm",
    "beat/min": "bpm", "lat": "°", "lon": "°",
}  # fmt: skip


def is_pack(message: Any) -> bool:
    """Whether decoded JSON looks like SenML."""
    return (
        type(message) is list
        and all(type(entry) is dict for entry in message)
        and any("n" in entry or "bn" in entry for entry in message)
        and any(entry.keys() & {"v", "vb", "vs", "s"} for entry in message)
    )


def resolve(pack: Any, now: float | None) -> list[Record]:
    """Each record has `n` in full, `bn` and `u`. With no `now`, a relative time gives no stamp."""
    if type(pack) is not list or not all(type(entry) is dict for entry in pack):
        raise Malformed(f"the payload is {shown(pack)}, but a SenML pack is a JSON list of maps")
    if len(pack) > MAX_ENTRIES:
        raise Malformed(f"the pack holds {len(pack):,} records; the limit is {MAX_ENTRIES:,}")
    base: dict[str, Any] = {"bn": "", "bu": None, "bt": 0, "bv": 0, "bs": 0}
    records = []
    for entry in pack:
        _check(entry)
        base |= {key: entry[key] for key in base if entry.get(key) is not None}
        if not entry.keys() & {"v", "vb", "vs", "s"}:
            continue  # base fields alone, or binary data
        name, unit = base["bn"] + (entry.get("n") or ""), entry.get("u") or base["bu"]
        value = entry.get("vb", entry.get("vs"))
        for key in ("s", "v"):  # a sum counts only where there is no value
            if key in entry and (key == "v" or value is None):
                value = _with_base(entry[key], base["b" + key])
        record = {"n": name, "bn": base["bn"], "u": unit, FIELDS: {name: value, "v": value}}
        if unit:
            record[UNIT] = _UNITS.get(unit, unit)
        if (time := float(base["bt"] + (entry.get("t") or 0))) >= _RELATIVE:
            record[STAMP] = time
        elif time and now is not None:
            record[STAMP] = now + time
        records.append(record)
    return records


def _with_base(value: Any, base: float) -> Any:
    """Firmware prints `nan`, and numbers in quotes. What is no number spoils only its own record."""
    try:
        return float(value) + base if type(value) in (int, float, str) else value
    except ValueError:
        return value


def _check(entry: dict[Any, Any]) -> None:
    for key, value in entry.items():
        if value is None:
            continue
        if key in _TEXTS and (type(value) is not str or len(value) > _LONGEST):
            raise Malformed(f"SenML's `{key}` must be text of at most {_LONGEST} characters: {shown(value)}")
        if key in _NUMBERS and (type(value) not in (int, float) or not isfinite(value)):
            raise Malformed(f"SenML's `{key}` must be a number, not {shown(value)}")
        if key == "bver" and value > _VERSIONS[0] and value not in _VERSIONS:
            raise Malformed(f"the pack has SenML version {value}; this fusiond reads version {_VERSIONS[0]}")
        if type(key) is str and key.endswith("_"):
            raise Malformed(
                f"the pack has the field {shown(key)}, which its reader is required to understand"
            )
