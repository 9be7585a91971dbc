"""The keys that say where a stream of numbers is found on the broker."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints

from fusiond.config.values import LARGEST, Section, TopicFilter, Zone, number, shown

Path = Annotated[str, StringConstraints(min_length=1, max_length=1000)]
Scalar = str | float | bool


def _text(value: Any) -> str:
    if not isinstance(value, Scalar | int):
        raise ValueError(f"must be text or a number, not {shown(value)}")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _texts(value: Any) -> list[str]:
    return [_text(entry) for entry in (value if isinstance(value, list | tuple) else [value])]


def _paths(value: Any) -> str | list[str]:
    paths = _texts(value)
    if not paths or not all(0 < len(path) <= 1000 for path in paths):
        raise ValueError("must be a path such as BME280.Temperature, or a list of paths")
    return paths if isinstance(value, list | tuple) else paths[0]


def _bounds(value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be [lowest, highest]; null leaves an end open")
    low = -LARGEST if value[0] is None else number(value[0])
    high = LARGEST if value[1] is None else number(value[1])
    if low >= high:
        raise ValueError(f"must be [lowest, highest], but {low:g} is not below {high:g}")
    return low, high


def _few(value: Any) -> Any:
    if isinstance(value, dict) and len(value) > 16:
        raise ValueError(f"has {len(value)} paths; the limit is 16")
    return value


Texts = Annotated[list[str], BeforeValidator(_texts, json_schema_input_type=Scalar | list[Scalar])]
Paths = Annotated[
    str | list[str], BeforeValidator(_paths, json_schema_input_type=str | int | list[str | int])
]
Bounds = Annotated[
    tuple[float, float], BeforeValidator(_bounds, json_schema_input_type=tuple[float | None, float | None])
]


class Source(Section):
    """Where a stream of numbers is found on the broker."""

    topic: TopicFilter | None = Field(default=None, description="Where to listen; + and # are wildcards.")
    value: Paths | None = Field(
        default=None, description="Dotted path to the value, or a list of paths. Default: y."
    )
    time: Path | None = Field(
        default=None, description="Dotted path to the stamp. Default: t, if it is there."
    )
    clock: Literal["auto", "trust", "arrival"] = Field(
        default="auto",
        description="Trust the stamps, use arrival times, or trust until the clock proves wrong.",
    )
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = Field(
        default="auto", description="The unit of a numeric stamp; auto tells it from the stamp's size."
    )
    timezone: Zone | None = Field(
        default=None, description="The zone of this device's stamps that name none."
    )
    match: Annotated[dict[Path, Texts], BeforeValidator(_few)] | None = Field(
        default=None,
        description="Take only messages in which each path holds the value given, or one of a list.",
    )
    readings: Path | None = Field(default=None, description="Dotted path to a list of buffered readings.")
    range: Bounds | None = Field(default=None, description="[lowest, highest]: a value outside is missing.")
    missing: Texts | None = Field(
        default=None, description="Sentinels, such as -127, that stand for no value."
    )
