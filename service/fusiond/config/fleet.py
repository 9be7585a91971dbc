"""The keys of a group that say how it is kept and watched. They do not change its estimate."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from fusiond.config.mistakes import explain
from fusiond.config.source import Source
from fusiond.config.values import Duration, Label, Name, Number, Section, duration, shown

DAY = 86400
MOST_KEPT_TICKS = 100_000  # within `backfill`: about 3 MB for each sensor
_MOST = 32  # labels, summaries or alarms of one group
# The labels that fusiond's metrics or Prometheus have already.
_TAKEN = frozenset(
    {"group", "sensor", "status", "outcome", "axis", "parameter", "entry", "alarm", "name", "input"}
    | {"job", "instance", "le", "quantile", "alertname", "severity"}
)


def _wait(value: Any) -> float:
    """A duration that may be 0."""
    return 0.0 if re.fullmatch(r"0+(\.0*)?\s*[smhd]?", str(value)) else duration(value)


def _label_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise ValueError("is not a label's name: write a letter, then letters, digits and _")
    if name in _TAKEN:
        raise ValueError("is a label that the metrics have already; choose another name")
    return name


def _summaries(value: Any) -> list[str]:
    """As they are written, since each is a level of a topic."""
    texts: dict[float, str] = {}
    for entry in value if isinstance(value, list | tuple) else [value]:
        seconds = duration(entry)
        if not seconds.is_integer() or (DAY % seconds and seconds % DAY) or seconds > 366 * DAY:
            raise ValueError(
                f"has {shown(entry)}, which does not fit the clock; write whole seconds that divide a day, "
                "such as 15m or 1h, or whole days up to a year"
            )
        if seconds in texts:
            raise ValueError(f"has {shown(entry)} twice")
        texts[seconds] = re.sub(r"[\s+]", "", str(entry))
    return list(texts.values())


Wait = Annotated[float, BeforeValidator(_wait, json_schema_input_type=float | str)]


class Switch(Source):
    """A source that says 1, `true` or `on` while an alarm is to keep quiet."""

    timeout: Duration | None = Field(
        default=None, description="How long one `on` lasts at most. Default: until the next message."
    )

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        if self.topic is None:
            raise ValueError("needs a `topic` or an `entity`")
        return self


def _switch(value: Any) -> Any:
    return {"topic": value} if isinstance(value, str) else value


class Alarm(Section):
    """A limit on the estimate."""

    above: Number | None = Field(default=None, description="It fires above this.")
    below: Number | None = Field(default=None, description="It fires below this.")
    lasting: Wait = Field(default=0.0, alias="for", description="How long the limit must be passed first.")
    when: Literal["surely", "likely", "possibly"] = Field(
        default="likely",
        description="What is past the limit: all of the interval, the value, or any of it or any reading.",
    )
    of: Name | None = Field(default=None, description="A name in `values`. Default: the group's value.")
    unless: Annotated[Switch | None, BeforeValidator(_switch, json_schema_input_type=str | Switch | None)] = (
        Field(default=None, description="A source. While it says 1, true or on, the alarm does not begin.")
    )
    grace: Wait = Field(default=0.0, description="How long `unless` still holds after it has ended.")

    @model_validator(mode="before")
    @classmethod
    def _with_grace_in_either_place(cls, value: Any) -> Any:
        unless = value.get("unless") if isinstance(value, dict) and "grace" not in value else None
        if not isinstance(unless, dict) or "grace" not in unless:
            return value
        rest = {key: entry for key, entry in unless.items() if key != "grace"}
        return {**value, "unless": rest, "grace": unless["grace"]}

    @model_validator(mode="after")
    def _can_fire_and_clear(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("needs `above` or `below`")
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise ValueError("would always fire: its `below` must be less than its `above`")
        if self.grace and self.unless is None:
            raise ValueError("has a `grace` but no `unless`")
        return self


def _alarm(value: Any) -> Alarm:
    try:
        return Alarm.model_validate(value)
    except ValidationError as error:
        mistake = explain(error, Alarm)
        raise ValueError(f"has a mistake: {mistake}" if mistake.key else mistake.reason) from None


_NO_LABELS: dict[str, str] = {}
_NO_SUMMARIES: list[str] = []
_NO_ALARMS: dict[str, Alarm] = {}


class FleetKeys(Section):
    # The empty defaults are shared by all groups. A section never changes its own.
    labels: dict[Annotated[str, AfterValidator(_label_name)], Label] = Field(
        default_factory=lambda: _NO_LABELS,
        max_length=_MOST,
        description="Text for its metrics, its messages and the page's search.",
    )
    retire_after: Duration = Field(
        default=30.0 * DAY, description="A template's group or sensor that is silent for so long is dropped."
    )
    backfill: Duration | None = Field(
        default=None, description="Readings older than `max_delay`, but within this, revise the record."
    )
    summaries: Annotated[
        list[str], BeforeValidator(_summaries, json_schema_input_type=str | int | list[str | int])
    ] = Field(
        default_factory=lambda: _NO_SUMMARIES,
        max_length=_MOST,
        description="Durations, such as [1h, 1d], over which the estimates are summarised.",
    )
    alarms: dict[Name, Annotated[Alarm, BeforeValidator(_alarm)]] = Field(
        default_factory=lambda: _NO_ALARMS, max_length=_MOST, description="Limits on the estimate, by name."
    )
