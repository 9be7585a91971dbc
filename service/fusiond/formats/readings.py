"""Finding one sensor's readings in a decoded message."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import islice
from math import inf, nan
from typing import Any
from zoneinfo import ZoneInfo

from fusiond.config.fleet import Switch
from fusiond.config.group import Sensor, Source
from fusiond.config.units import SAME, Conversion
from fusiond.config.values import shown
from fusiond.formats import paths, stamps
from fusiond.formats.paths import ABSENT, Steps, find
from fusiond.formats.payloads import MAX_ENTRIES
from fusiond.records import Outcome

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "?", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "nil", "none"}
    | {"missing", "unavailable", "unknown", "undefined", "offline"}
)
_AVAILABILITY = {"online": True, "offline": False, "true": True, "false": False}

_ON = frozenset({"1", "1.0", "true", "on"})
# A path in `match` that ends in one of these says how good a reading is, and not whose it is.
_QUALITY = re.compile(
    r"q|qc|qos|status|state|health|error|ok|good|.*(qual|valid|flag|status).*", re.IGNORECASE
)

Reading = tuple[list[float], float | None, float | None]  # values (NaN: missing), stamp, accuracy


class Unusable(Exception):
    """Why a message gives no reading. `routine` cases, such as a device's own `null`, are not logged."""

    def __init__(self, outcome: Outcome, reason: str, routine: bool = False) -> None:
        self.outcome, self.reason, self.routine = outcome, reason, routine

    def __str__(self) -> str:
        return self.reason


class NoField(Unusable):
    """Its text is costly and seldom read, so it is made on demand."""

    def __init__(self, steps: Steps, message: Any) -> None:
        super().__init__("missing", "")
        self._steps, self._message = steps, message

    def __str__(self) -> str:
        wanted = paths.spell(self._steps)
        fields = [paths.spell(steps)[:60] for steps, _ in islice(paths.leaves(self._message), 100) if steps]
        fields.sort(key=lambda field: -SequenceMatcher(None, wanted.lower(), field.lower()).ratio())
        has = ", ".join(f"`{printable(field)}`" for field in fields[:6]) + (", ..." if fields[6:] else "")
        return f"no field `{wanted}`; this message has {has or 'none'}"


def printable(text: str) -> str:
    """Text from outside, made safe for a terminal or one line of a log."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def is_missing(value: Any) -> bool:
    return value is None or value != value or (type(value) is str and value.strip().lower() in MISSING_WORDS)


def availability(message: Any) -> bool | None:
    """True for `online`, False for `offline`, None for anything else. Shelly says `true` and `false`."""
    state = message.get("state") if type(message) is dict else message
    return _AVAILABILITY.get(str(state).strip().lower()) if type(state) in (str, bool) else None


def matched(item: Any, message: Any, steps: Steps) -> Any:
    """What `match` finds at a path: in the reading, else in the message around it."""
    if (value := find(item, steps)) is ABSENT:
        value = find(message, steps)
    return str(value).lower() if type(value) is bool else value


def _numbers_in(texts: Sequence[str]) -> set[float]:
    found = set()
    for text in texts:
        with suppress(ValueError):
            found.add(float(text))
    return found


def manner(source: Source) -> str:
    """Equal for sources that one `Reader` can serve."""
    keys = [getattr(source, key) for key in Source.model_fields if key != "topic"]
    if isinstance(source, Sensor):
        keys += [source.accuracy, source.accuracy_scale, source.noise is None]
    return repr([*keys, isinstance(source, Switch)])


class Reader:
    """One source's keys, compiled. It keeps nothing of what it reads. `conversion` gives the group's unit."""

    def __init__(
        self, source: Source, width: int, timezone: str | None, conversion: Conversion = SAME
    ) -> None:
        self._width = width
        self._conversion = conversion
        self._bare = source.value is None
        stated = [source.value] if isinstance(source.value, str) else source.value or ["y"]
        self._values = [paths.parse(path) for path in stated]
        self._value = self._values[0] if len(stated) == 1 else None
        # A device's `t` may be its temperature.
        self._time = (
            None if source.time is None and ("t",) in self._values else paths.parse(source.time or "t")
        )
        self._per_second = stamps.PER_SECOND[source.time_unit]
        zone = source.timezone or timezone
        self._zone = ZoneInfo(zone) if zone else None
        # Nor need it be a stamp at all: OwnTracks writes a letter there.
        self._needs_stamp = source.clock != "arrival" and (source.time is not None or stated == ["y"])
        self._match = [
            (paths.parse(path), {*texts, *_numbers_in(texts)}) for path, texts in (source.match or {}).items()
        ]
        self._of_device = [each for each in self._match if not _QUALITY.fullmatch("".join(each[0][-1:]))]
        # By path, the one value that all of this device's messages have there.
        self.identity = {
            steps: texts[0]
            for path, texts in (source.match or {}).items()
            if len(texts) == 1 and (steps := paths.parse(path)) in dict(self._of_device)
        }
        self.format, self._is_switch = source.format, isinstance(source, Switch)
        self._list = None if source.readings is None else paths.parse(source.readings)
        self._indexed = any(steps and paths.is_index(steps[0]) for steps in self._values)
        self.layout = self.format, self._list, self._indexed  # equal where `entries` is
        words = {text.strip().lower() for text in source.missing or ()}
        self._words = MISSING_WORDS | words if words else MISSING_WORDS
        self._sentinels = _numbers_in(source.missing or ())
        self._low, self._high = source.range or (-inf, inf)
        self._screens = bool(self._sentinels or source.range) or conversion != SAME
        self._accuracy = None
        if isinstance(source, Sensor) and source.accuracy is not None:
            self._accuracy = paths.parse(source.accuracy)
            self._accuracy_scale = source.accuracy_scale * conversion.gain
            self._needs_accuracy = source.noise is None
        # With neither key, a map is one reading: the router then skips `items`.
        self.selects = bool(self._match) or self._list is not None

    def entries(self, message: Any) -> list[Any]:
        """The parts of a message that are each some device's reading."""
        if self._list is not None:
            found = find(message, self._list)
            return found if type(found) is list else [found if type(found) is dict else message]
        is_list = type(message) is list and message and type(message[0]) is dict and not self._indexed
        return message if is_list else [message]

    def doubted(self, message: Any, among: list[Any] | None = None) -> list[Any]:
        """The entries that are this device's, and that `match` passes over for their quality alone."""
        if len(self._of_device) == len(self._match):
            return []
        return [
            entry
            for entry in among or self.entries(message)
            if self._matches(entry, message, self._of_device) and not self._matches(entry, message)
        ]

    def items(self, message: Any, among: list[Any] | None = None) -> list[Any]:
        """The parts of a message that are this source's readings: none if it is another device's.

        `among` are those of its `entries` that can be, if that is known.
        """
        if self._list is not None:
            items = find(message, self._list)
            if type(items) is not list:
                if not self._matches(message, message):
                    return []
                if items is ABSENT:
                    raise NoField(self._list, message)
                if type(items) is not dict:
                    outcome: Outcome = "missing" if is_missing(items) else "malformed"
                    raise Unusable(outcome, f"`{paths.spell(self._list)}` is {shown(items)}, not a list")
        items = self.entries(message)
        if len(items) > MAX_ENTRIES:
            raise Unusable("malformed", f"it holds {len(items):,} readings; the limit is {MAX_ENTRIES:,}")
        return [item for item in among or items if self._matches(item, message)] if self._match else items

    def read(self, item: Any, message: Any, now: float) -> Reading:
        """One reading. A stamp or an accuracy that the item lacks may stand in the message around it."""
        found: Any
        if self._value is None:
            found = [find(item, steps) for steps in self._values]
            if all(value is ABSENT for value in found):
                self._without_field(item)
        elif (found := find(item, self._value)) is ABSENT:
            found = self._without_field(item)

        if type(found) is not list:
            values = [found if type(found) is float else self._number(found)]
        else:
            values = [value if type(value) is float else self._number(value) for value in found]
        if self._screens:
            values = self._screened(values)
        if len(values) != self._width or values[0] != values[0]:
            self._check(values)

        stamp = None
        if self._time is not None:
            stamp = find(item, self._time)
            if not (type(stamp) is float and 0 <= stamp < 1e11 and self._per_second is None):
                stamp = self._stamp(find(message, self._time) if stamp is ABSENT else stamp, now)
        if self._accuracy is None:
            return values, stamp, None
        return values, stamp, self._deviation(self._accuracy, item, message)

    def _matches(self, item: Any, message: Any, tests: list[tuple[Steps, Any]] | None = None) -> bool:
        for steps, wanted in self._match if tests is None else tests:
            value = matched(item, message, steps)
            if type(value) not in (str, int, float) or (value not in wanted and str(value) not in wanted):
                return False
        return True

    def _without_field(self, item: Any) -> Any:
        if type(item) is not dict and self._bare:
            return item
        if type(item) in (dict, list):
            raise NoField(self._values[0], item)
        if is_missing(item):
            raise Unusable("missing", f"the message is {shown(item)}", routine=True)
        path = paths.spell(self._values[0])
        raise Unusable(
            "malformed", f"no field `{path}`; the message is just {shown(item)}, so leave `value` out"
        )

    def _number(self, value: Any) -> float:
        if self._is_switch and type(value) in (str, bool, type(None)):
            return float(str(value).strip().lower() in _ON)  # a device that does not know mutes no alarm
        if type(value) is str:
            if value.strip().lower() in self._words:
                return nan
            if "_" not in value:
                with suppress(ValueError):
                    return float(value)
        elif type(value) in (int, float):
            return float(value)
        elif value is None or value is ABSENT:
            return nan
        raise Unusable("malformed", f"the value is {shown(value)}, not a number")

    def _screened(self, values: list[float]) -> list[float]:
        """Sentinels and the range are those of the values as sent, so they come before the conversion."""
        kept = [v if self._low <= v <= self._high and v not in self._sentinels else nan for v in values]
        if all(v != v for v in kept) and (refused := [v for v in values if v == v]):
            key = "listed under `missing`" if refused[0] in self._sentinels else "outside `range`"
            raise Unusable("missing", f"the value {refused[0]:g} is {key}", routine=True)
        return [self._conversion(value) for value in kept]

    def _check(self, values: list[float]) -> None:
        if all(value != value for value in values) and len(values) in (1, self._width):
            raise Unusable("missing", "the device says that it has no value", routine=True)
        if len(values) != self._width:
            raise Unusable("malformed", f"the reading has {len(values)} values, not {self._width}")

    def _stamp(self, stamp: Any, now: float) -> float | None:
        if stamp is ABSENT or stamp is None:
            return None
        try:
            return stamps.seconds(stamp, self._per_second, self._zone, now)
        except ValueError:
            if not self._needs_stamp or (type(stamp) is str and is_missing(stamp)):
                return None
            raise Unusable(
                "malformed",
                f"the stamp is {shown(stamp)}, not an epoch or ISO 8601; `clock: arrival` would ignore it",
            ) from None

    def _deviation(self, steps: Steps, item: Any, message: Any) -> float | None:
        if (stated := find(item, steps)) is ABSENT:
            stated = find(message, steps)
        try:
            deviation = self._number(stated) * self._accuracy_scale
        except Unusable:
            deviation = inf
        if 0 < deviation < inf:
            return deviation
        # Receivers write 0 or -1 when they do not know their accuracy; neither means a perfect reading.
        if deviation != inf and not self._needs_accuracy:
            return None
        if stated is ABSENT:
            raise NoField(steps, item)
        outcome: Outcome = "malformed" if deviation == inf else "missing"
        raise Unusable(outcome, f"the accuracy is {shown(stated)}, not a positive number")
