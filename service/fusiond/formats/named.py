"""What SenML, line protocol and Sparkplug B share: a message is a list of records with named values."""

from difflib import get_close_matches
from itertools import islice
from typing import Any

from fusiond.config.group import Source
from fusiond.config.units import SAME, Conversion, UnitError, conversion, is_known
from fusiond.formats.readings import Reader, Unusable, printable

# A record is a map of what `match` can read, and of these. No path in a configuration can name them.
FIELDS = "\0fields"  # by name, its values
STAMP = "\0stamp"
UNIT = "\0unit"
HISTORICAL = "\0historical"  # its device says that it is not the present value
ASKED = "\0asked"  # its message holds every name, so a name that is not there does not exist

Record = dict[str, Any]
RATIO = "a ratio from 0 to 1"  # the unit
_UNNAMED = {"senml": "v", "influx": "value"}  # what is read where `value` is left out


def to_unit(sent: str, wanted: str) -> Conversion:
    """Raises UnitError."""
    (sent, gain), (wanted, loss) = (("%", 100.0) if unit == RATIO else (unit, 1.0) for unit in (sent, wanted))
    line = conversion(sent, wanted)
    return Conversion(line.gain * gain / loss, line.shift / loss)


class NamedReader(Reader):
    """`unit` is the one that the source's values are taken to be in. A record in another is converted."""

    def __init__(
        self, source: Source, width: int, conversion: Conversion = SAME, unit: str | None = None
    ) -> None:
        super().__init__(source, width, None, conversion)
        assert source.format is not None
        value = source.value or _UNNAMED[source.format]
        self._names = [value] if isinstance(value, str) else value
        self._values = [(name,) for name in self._names]
        self._value = self._values[0] if isinstance(value, str) else None
        self._time, self._needs_stamp = (STAMP,), source.clock != "arrival"
        self._per_second = self._per_second if source.format == "influx" else 1.0
        self.unit, self.selects = unit, True

    def entries(self, message: Any) -> list[Any]:
        return message  # type: ignore[no-any-return]

    def items(self, message: Any, among: list[Any] | None = None) -> list[Any]:
        """One for each instant. A line of line protocol is whole; other records of one instant are joined."""
        records = [record for record in among or message if self._matches(record, record)]
        joined: dict[object, Record] = {}
        for place, record in enumerate(records):
            key = place if self.format == "influx" else (record.get(STAMP), HISTORICAL in record)
            item, fields = joined.setdefault(key, {}), record[FIELDS]
            if wanted := [name for name in self._names if name in fields]:
                line = self._to_own_unit(record.get(UNIT))
                item |= record
                fields = fields | {n: line(fields[n]) for n in wanted if type(fields[n]) in (int, float)}
            item |= fields if wanted else {name: v for name, v in fields.items() if name not in item}
        items = [item for item in joined.values() if FIELDS in item]
        if records and not items and (self.format != "sparkplug" or ASKED in records[0]):
            raise _NoName(self._names[0], records)
        if self._bare and self.format == "senml" and len({r["n"] for r in records if "v" in r[FIELDS]}) > 1:
            names = _listed([record["n"] for record in records], "")
            raise Unusable("malformed", f"the pack has several names; set `value` to one of {names}")
        return items

    def _to_own_unit(self, sent: str | None) -> Conversion:
        if sent is None or self.unit is None or sent == self.unit:
            return SAME
        if not ((sent == RATIO or is_known(sent)) and is_known(self.unit)):
            return SAME  # free text says nothing against the configuration
        try:
            return to_unit(sent, self.unit)
        except UnitError as error:
            raise Unusable("malformed", f"its unit {printable(str(error))}") from None


class _NoName(Unusable):
    """Its text is costly and seldom read, so it is made on demand."""

    def __init__(self, name: str, records: list[Record]) -> None:
        super().__init__("missing", "")
        self._name, self._records = name, records

    def __str__(self) -> str:
        names = (name for record in self._records for name in record[FIELDS] if name != "v")
        return f"no value named `{self._name}`; this message has {_listed([*islice(names, 500)], self._name)}"


def _listed(names: list[str], like: str) -> str:
    distinct = list(dict.fromkeys(name[:100] for name in names))
    shown = get_close_matches(like, distinct, 6, 0) if like else distinct[:6]
    return ", ".join(f"`{printable(name)}`" for name in shown) + ", ..." * bool(distinct[6:]) or "none"


def reader_for(
    source: Source, width: int, timezone: str | None, line: Conversion = SAME, unit: str | None = None
) -> Reader:
    return NamedReader(source, width, line, unit) if source.format else Reader(source, width, timezone, line)
