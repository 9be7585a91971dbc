"""The keys that say where a stream of numbers is found on the broker."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from fusiond.config.entities import EntityId, written_out
from fusiond.config.values import LARGEST, Section, TopicFilter, Zone, number, shown

Path = Annotated[str, StringConstraints(min_length=1, max_length=1000)]
Scalar = str | float | bool
_SPARKPLUG_DATA = re.compile(r"spBv1\.0/[^/#]+/(NDATA/[^/#]+|DDATA/[^/#]+/[^/#]+)")


def _text(value: Any) -> str:
    if not isinstance(value, Scalar | int):
        hint = "; put a {word} in quotes" if isinstance(value, dict) else ""
        raise ValueError(f"must be text or a number, not {shown(value)}{hint}")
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
    entity: EntityId | None = Field(
        default=None, description="An entity of Home Assistant, in place of a `topic`."
    )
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
    format: Literal["senml", "influx", "sparkplug"] | None = Field(
        default=None, description="The payload's format. Default: JSON, msgpack or a bare number."
    )
    rebirth: bool = Field(
        default=True, description="With `format: sparkplug`: whether the node may be asked for its birth."
    )

    @model_validator(mode="before")
    @classmethod
    def _sparkplug_reports_on_change(cls, value: Any) -> Any:
        is_sparkplug = isinstance(value, dict) and value.get("format") == "sparkplug"
        return {"hold": True, **value} if is_sparkplug and "hold" in cls.model_fields else value

    @model_validator(mode="before")
    @classmethod
    def _entity_has_a_topic(cls, value: Any) -> Any:
        is_entity = isinstance(value, dict) and value.get("entity") is not None
        return written_out(value, cls.model_fields) if is_entity else value

    @model_validator(mode="after")
    def _suits_its_format(self) -> Self:
        if self.format != "sparkplug" and not self.rebirth:
            raise ValueError("has `rebirth`, which goes only with `format: sparkplug`")
        if self.format is None:
            return self
        unfit = {"readings": self.readings, "time": self.time}
        unfit["time_unit"] = None if self.format == "influx" or self.time_unit == "auto" else self.time_unit
        for key in (key for key, stated in unfit.items() if stated is not None):
            raise ValueError(f"has `{key}`, but `format: {self.format}` settles that; leave it out")
        if self.format == "sparkplug":
            if not _SPARKPLUG_DATA.fullmatch(self.topic or ""):
                raise ValueError(
                    "needs a `topic` such as spBv1.0/GROUP/NDATA/NODE or spBv1.0/GROUP/DDATA/NODE/DEVICE"
                )
            if self.value is None:
                raise ValueError("needs a `value`: the name of the metric")
        return self
