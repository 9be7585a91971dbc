"""The kinds of value that a configuration holds, and every way people write them.

Each reader raises a ValueError whose text completes a sentence that starts with the key.
"""

import re
from itertools import islice
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

LARGEST = 1e100  # so that products of a few parameters stay finite
LONGEST_NAME = 200

_UNITS = {
    "us": 1e-6, "µs": 1e-6, "ms": 1e-3,
    "s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0,
    "m": 60.0, "min": 60.0, "minute": 60.0, "minutes": 60.0,
    "h": 3600.0, "hour": 3600.0, "hours": 3600.0,
    "d": 86400.0, "day": 86400.0, "days": 86400.0,
}  # fmt: skip
_DURATION = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*([a-zµ]+)\s*")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _with_few_keys(cls, value: Any) -> Any:
        """Each unknown key costs an error of a kilobyte. Any 64 keys include an unknown one."""
        return dict(islice(value.items(), 64)) if isinstance(value, dict) and len(value) > 64 else value

    @model_validator(mode="after")
    def _with_shared_keys(self, info: ValidationInfo) -> Self:
        """One copy of each set of stated keys among those of a file. A section never changes its own."""
        if (seen := (info.context or {}).get("shared")) is not None:
            stated = seen.setdefault(frozenset(self.model_fields_set), self.model_fields_set)
            object.__setattr__(self, "__pydantic_fields_set__", stated)
        return self


def shown(value: object) -> str:
    """A value as an error message quotes it."""
    if isinstance(value, dict | list | tuple):
        return "a map" if isinstance(value, dict) else "a list"
    if value is None:
        return "nothing"
    text = re.sub(r"(:)(?!//)[^/]*@", r"\1***@", repr(value))  # a URL, or a piece of one, may hold a password
    return text if len(text) <= 50 else text[:47] + "..."


def _plain(value: Any) -> Any:
    """Arrays and tuples from Python callers become lists."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, tuple) else value


def number(value: Any) -> float:
    try:
        result = float("refused" if isinstance(value, bool) else value)
    except (TypeError, ValueError, OverflowError):
        comma = isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value)
        hint = "; write a decimal point, not a comma" if comma else ""
        raise ValueError(f"must be a number, not {shown(value)}{hint}") from None
    if not abs(result) <= LARGEST:
        raise ValueError(f"must be finite and at most {LARGEST:g} in size, not {shown(value)}")
    return result


def whole(value: Any) -> int:
    result = number(value)
    if not result.is_integer():
        raise ValueError(f"must be a whole number, not {shown(value)}")
    return int(result)


def numbers(value: Any) -> list[float]:
    value = _plain(value)
    if value == []:
        raise ValueError("is empty; give at least one number")
    return [number(entry) for entry in (value if isinstance(value, list) else [value])]


def _rows(value: Any) -> list[list[Any]]:
    value = _plain(value)
    if not isinstance(value, list):
        return [[value]]
    rows = [_plain(row) for row in value]
    if not any(isinstance(row, list) for row in rows):
        rows = [rows]
    if not all(isinstance(row, list) and row for row in rows):
        raise ValueError("must be a number or a list of rows, such as [[1, 0], [0, 1]]")
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(f"has {len(row)} entries in row {index + 1}, but {len(rows[0])} in row 1")
    return rows


def matrix(value: Any) -> list[list[float]]:
    return [[number(entry) for entry in row] for row in _rows(value)]


def _shared(rows: Any, info: ValidationInfo) -> Any:
    """One copy of each row and matrix among those of a file. No matrix is changed once it is read."""
    seen = (info.context or {}).get("shared")
    if seen is None or isinstance(rows, str):
        return rows
    rows = [seen.setdefault(repr(row), row) for row in rows]  # as text, since 0.0 == -0.0
    return seen.setdefault(tuple(map(id, rows)), rows)


def is_learn(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "learn"


def _partly_learned(value: Any) -> list[list[float | str]]:
    return [["learn" if is_learn(entry) else number(entry) for entry in row] for row in _rows(value)]


def duration(value: Any) -> float:
    """Seconds, from a number or from text such as `100ms`, `5m` or `1h30m`."""
    try:
        seconds = number(value)
    except ValueError:
        text = value.strip().lower() if isinstance(value, str) and len(value) < 50 else ""
        parts = _DURATION.findall(text)
        if not parts or _DURATION.sub("", text) or any(unit not in _UNITS for _, unit in parts):
            raise ValueError(
                f"must be seconds or a duration such as 100ms, 30s, 5m or 1h, not {shown(value)}"
            ) from None
        # Rounded, so that 700ms is the same number as 0.7.
        seconds = float(f"{sum(float(count) * _UNITS[unit] for count, unit in parts):.15g}")
    if not 1e-6 <= seconds <= 1e9:
        raise ValueError(f"must be positive, from a microsecond to 1e9 seconds, not {shown(value)}")
    return seconds


def name(value: Any) -> str:
    text = str(value)
    if not text.strip() or len(text) > LONGEST_NAME or _CONTROL.search(text):
        raise ValueError(f"is not a usable name: write 1 to {LONGEST_NAME} printable characters")
    return text


def _label(value: Any) -> str:
    if isinstance(value, dict | list | tuple):
        hint = "; put a {word} in quotes" if isinstance(value, dict) else ""
        raise ValueError(f"must be a date or a few words, not {shown(value)}{hint}")
    return name(value)


def _tolerance(value: Any) -> float | str:
    """A number, or a share as text that ends in %."""
    text = value.strip() if isinstance(value, str) else None
    try:
        size = number(value if text is None else text.removeprefix("±").removesuffix("%"))
    except ValueError:
        size = -1.0
    if size < 0:
        raise ValueError(f"must be a number such as 0.5 or a share such as 3%, from 0 up, not {shown(value)}")
    return f"{size!r}%" if text and text.endswith("%") else size


def topic_filter(topic: str) -> str:
    if not topic or _CONTROL.search(topic) or len(topic.encode()) > 65535:
        raise ValueError("must be an MQTT topic: printable text, not empty")
    levels = topic.split("/")
    if any(len(level) > 1 and ("+" in level or "#" in level) for level in levels) or "#" in levels[:-1]:
        raise ValueError(
            f"has a misplaced wildcard in {shown(topic)}: + stands for one whole level, # for all the last"
        )
    return topic


def _topic_name(topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise ValueError("is published to, so it cannot hold the wildcards + and #")
    return topic_filter(topic)


def zone(key: str) -> str:
    try:
        ZoneInfo(key)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"must be a time zone such as Europe/Berlin or UTC, not {shown(key)}") from None
    return key


def _either(*schemas: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": list(schemas)})


def _array(items: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": items, "minItems": 1}


def _matrices(entry: dict[str, Any]) -> list[dict[str, Any]]:
    return [entry, _array(entry), _array(_array(entry))]


# YAML 1.1 editors take 1e-3 for text, and any value may come from the environment.
_NUMBER = {"type": ["number", "string"], "pattern": r"^[-+]?[0-9._]+([eE][-+]?[0-9]+)?$|\$\{"}
_LEARN = {"const": "learn"}

Learn = Literal["learn"]
Number = Annotated[float, BeforeValidator(number), WithJsonSchema(_NUMBER)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Whole = Annotated[int, BeforeValidator(whole)]
Numbers = Annotated[list[float], BeforeValidator(numbers), _either(_NUMBER, _array(_NUMBER))]
Matrix = Annotated[
    list[list[float]], BeforeValidator(matrix), AfterValidator(_shared), _either(*_matrices(_NUMBER))
]
NumbersOrLearn = Annotated[
    list[float] | Learn,
    BeforeValidator(lambda value: "learn" if is_learn(value) else numbers(value)),
    _either(_LEARN, _NUMBER, _array(_NUMBER)),
]
MatrixOrLearn = Annotated[
    list[list[float]] | Learn,
    BeforeValidator(lambda value: "learn" if is_learn(value) else matrix(value)),
    AfterValidator(_shared),
    _either(_LEARN, *_matrices(_NUMBER)),
]
PartlyLearned = Annotated[
    list[list[float | Learn]],
    BeforeValidator(_partly_learned),
    AfterValidator(_shared),
    _either(*_matrices({"anyOf": [_NUMBER, _LEARN]})),
]
Duration = Annotated[
    float, BeforeValidator(duration), _either({"type": "number", "exclusiveMinimum": 0}, {"type": "string"})
]
Name = Annotated[str, BeforeValidator(name)]
Label = Annotated[str, BeforeValidator(_label), WithJsonSchema({"type": ["string", "number"]})]
Tolerance = Annotated[
    float | str, BeforeValidator(_tolerance), _either({"type": "number", "minimum": 0}, {"type": "string"})
]
TopicFilter = Annotated[str, AfterValidator(topic_filter)]
TopicName = Annotated[str, AfterValidator(_topic_name)]
Zone = Annotated[str, AfterValidator(zone)]
