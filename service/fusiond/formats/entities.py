"""Reading the states of Home Assistant's entities.

A message is an entity's whole state: `state`, `attributes`, and where they are known its `id` in the
registry and when it was `updated`. So it may be repeated, and any but the newest may be lost. Only
a change of a source's own value is a reading.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from math import inf, nextafter
from typing import Any, Protocol, runtime_checkable

from fusiond.config.group import Source
from fusiond.config.units import SAME, Conversion, UnitError, canonical, conversion, is_known
from fusiond.formats.audience import Sink
from fusiond.formats.paths import Steps, find
from fusiond.formats.readings import Reader, Unusable, printable
from fusiond.intake.channel import LIMIT

_WITHOUT_VALUE = ("unavailable", "unknown")
_SWITCHED = {"on": 1.0, "off": 0.0}
_TOGETHER = 1e-3  # seconds by which a stamp may be ahead so that states that arrive together keep their order


@runtime_checkable
class _Remembering(Protocol):
    @property
    def last(self) -> tuple[Any, float, float] | None:
        """The values, the stamp and the arrival of the newest reading that it has taken."""


@dataclass
class Known:
    """What a group has found out about its entities. It is kept in the group's checkpoint."""

    units: dict[str, str] = field(default_factory=dict)  # where none is configured: the first that was shown
    ids: dict[str, str] = field(default_factory=dict)  # by entity, its id in the registry

    def save(self) -> dict[str, Any]:
        return {"version": 1, "units": dict(self.units), "ids": dict(self.ids)}

    def load(self, saved: Any) -> None:
        for key, table in (("units", self.units), ("ids", self.ids)):
            if isinstance(entries := find(saved, (key,)), dict):
                table.update({name: text for name, text in entries.items() if isinstance(text, str)})


def unit_of(attributes: dict[str, Any], name: str) -> str | None:
    """Of the state, or of the attribute with this name."""
    keys = ["unit_of_measurement"] if name == "state" else [f"{name}_unit"]
    keys += ["temperature_unit"] * ("temp" in name or name == "dew_point")
    return next((unit for key in keys if isinstance(unit := attributes.get(key), str) and unit), None)


class EntityReader(Reader):
    """For one source, whose last reading it remembers.

    Values are converted to `unit`. With None, they are converted to the first that was shown to any source of
    the group with the same `quantity`. A state that is older than `longest` seconds is missing.
    """

    def __init__(
        self,
        source: Source,
        width: int,
        line: Conversion,
        unit: str | None,
        known: Known,
        quantity: str,
        longest: float,
    ) -> None:
        super().__init__(source.model_copy(update={"value": source.value or "state"}), width, None, line)
        self._values = [_within_attributes(steps) for steps in self._values]
        self._value = self._values[0] if len(self._values) == 1 else None
        self._accuracy = self._accuracy and _within_attributes(self._accuracy)
        self._time, self.selects = None, True
        self._entity, self._unit, self._known, self._quantity = str(source.entity), unit, known, quantity
        self._longest = longest
        self._last: str | None = None
        self._newest = -inf

    def forget(self) -> None:
        """Take the next state as a reading, even if it has not changed."""
        self._last = None

    def offer(self, message: Any, sink: Sink, now: float) -> bool:
        """Returns False if the sink has refused the reading, as one does in a tick that had ended before a
        restart. Raises Unusable: the value before an unusable state holds no longer."""
        try:
            (item,) = self.items(message)
            if type(updated := message.get("updated")) is float and now - updated > self._longest:
                raise Unusable(
                    "missing", f"{self._entity} has not changed for {(now - updated) / 3600:,.0f} h"
                )
            values, _, accuracy = reading = self.read(item, item, now)
            if any(abs(value) >= LIMIT for value in values):
                raise Unusable("malformed", f"the value of {self._entity} is too large")
        except Unusable:
            self.forget()
            sink.set_available(False, now)
            raise
        if (text := repr(reading)) != self._last:  # as text, since NaN ≠ NaN
            self._last = text
            self._newest = nextafter(self._newest, inf) if 0 <= self._newest - now < _TOGETHER else now
            sink.offer(values, self._newest, now, accuracy)
            if isinstance(sink, _Remembering) and (sink.last is None or sink.last[1] != self._newest):
                self.forget()
                return False
        return True

    def items(self, message: Any, among: list[Any] | None = None) -> list[Any]:
        """One: the attributes and the `state`, in the source's unit."""
        state = message.get("state") if type(message) is dict else None
        if (
            type(state) not in (str, int, float)
            or type(attributes := message.get("attributes", {})) is not dict
        ):
            raise Unusable("malformed", "the message is not the state of an entity")
        if type(registered := message.get("id")) is str:
            self._known.ids[self._entity] = registered
        if state in _WITHOUT_VALUE:
            raise Unusable("missing", f"{self._entity} is {state}", routine=True)
        item = {**attributes, "state": _SWITCHED.get(str(state), state)}
        for name in {steps[0] for steps in self._values if len(steps) == 1} & item.keys():
            if (line := self._to_own_unit(unit_of(attributes, name), name)) != SAME:
                with suppress(Unusable):  # `read` explains it
                    if (value := self._number(item[name])) not in self._sentinels:
                        item[name] = line(value)
        return [item]

    def _to_own_unit(self, shown: str | None, name: str) -> Conversion:
        if shown is None:
            return SAME
        quantity = self._quantity if self._value else f"{self._quantity} {name}"
        wanted = self._unit or self._known.units.setdefault(quantity, shown)
        if canonical(shown) == canonical(wanted) or (self._unit and not is_known(self._unit)):
            return SAME  # free text in the configuration is only a label
        try:
            return conversion(shown, wanted)
        except UnitError as error:
            raise Unusable("malformed", f"the unit of {self._entity} {printable(str(error))}") from None


def _within_attributes(steps: Steps) -> Steps:
    return steps[1:] if steps[1:] and steps[0] == "attributes" else steps
