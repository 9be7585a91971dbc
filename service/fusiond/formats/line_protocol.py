"""InfluxDB's line protocol: `measurement,tag=text field=1.5,count=3i 1772366407000000000`."""

import re
from typing import Any

from fusiond.config.values import shown
from fusiond.formats.named import FIELDS, STAMP, Record
from fusiond.formats.payloads import MAX_ENTRIES, Malformed

# Every repetition is possessive, so the time taken grows only with the length.
_KEY = r"(?:\\[^\n]|[^\\,= \n])++"
_TAG_TEXT = r"(?:\\[^\n]|[^\\, \n])++"
_VALUE = r'"(?:\\.|[^"\\])*+"|[^", \r\n]++'
_TAG, _FIELD = re.compile(rf",({_KEY})=({_TAG_TEXT})"), re.compile(rf"({_KEY})=({_VALUE}),?", re.DOTALL)
_LINE = re.compile(
    rf"({_TAG_TEXT})((?:,{_KEY}={_TAG_TEXT})*+) ++((?:{_KEY}=(?:{_VALUE})(?:,(?=\S))?+)++)"
    r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)",
    re.DOTALL,
)
_BETWEEN = re.compile(r"(?:[\s\0]++|#[^\n]*+)*+")
_FLOAT = re.compile(r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_INTEGER = re.compile(r"-?[0-9]{1,19}i|[0-9]{1,20}u")
_BOOLEANS = dict.fromkeys(["t", "T", "true", "True", "TRUE"], True)
_BOOLEANS |= dict.fromkeys(["f", "F", "false", "False", "FALSE"], False)
_NOT_FINITE = ("nan", "inf", "-inf", "+inf", "ovf")  # not in the protocol, but firmware prints them
_IN_MEASUREMENT, _IN_KEY, _IN_TEXT = (re.compile(rf"\\([{some}])") for some in (", ", ",= ", r'"\\'))


def is_lines(message: Any) -> bool:
    """Whether a decoded payload is text that starts with a line of line protocol."""
    return type(message) is str and _LINE.match(message, _skip(message, 0)) is not None


def parse(text: Any) -> tuple[list[Record], str | None]:
    """The records, and what is wrong with the first line that gave none. The stamps' unit is not known."""
    if type(text) is not str:
        raise Malformed(f"the payload is {shown(text)}, not line protocol")
    records: list[Record] = []
    mistake, place = None, 0
    while (place := _skip(text, place)) < len(text):
        if len(records) == MAX_ENTRIES:
            raise Malformed(f"the payload has more than {MAX_ENTRIES:,} lines")
        line = _LINE.match(text, place)
        end = line.end() if line else text.find("\n", place) + 1 or len(text)
        if line and (record := _record(line)):
            records.append(record)
        else:
            mistake = mistake or f"the line {shown(text[place:end].strip())} is not line protocol"
        place = end
    if not records:
        raise Malformed(mistake or "the payload has no line")
    return records, mistake


def _skip(text: str, place: int) -> int:
    """Past blank lines and comments."""
    found = _BETWEEN.match(text, place)
    return found.end() if found else place


def _record(line: re.Match[str]) -> Record | None:
    measurement, tags, written, stamp = line.groups()
    try:
        fields = {_plain(key, _IN_KEY): _value(value) for key, value in _FIELD.findall(written)}
    except ValueError:
        return None
    record = fields | {_plain(key, _IN_KEY): _plain(text, _IN_KEY) for key, text in _TAG.findall(tags)}
    if "\0" in line[0]:
        return None
    record |= {"measurement": _plain(measurement, _IN_MEASUREMENT), FIELDS: fields}
    return record if stamp is None else record | {STAMP: int(stamp)}


def _plain(text: str, escapes: re.Pattern[str]) -> str:
    return escapes.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
    if _FLOAT.fullmatch(text):
        return float(text)
    if text[0] == '"':
        return _plain(text[1:-1], _IN_TEXT)
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text in _BOOLEANS or text.lower() in _NOT_FINITE:
        return _BOOLEANS.get(text)
    raise ValueError
