"""Inputs: streams whose value holds until the next message. They wake no group, and close no tick."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiond.config.inputs import Stream
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.intake.cadence import SHORTEST_TIMEOUT, Cadence
from fusiond.intake.channel import Channel
from fusiond.intake.grid import NEVER
from fusiond.intake.queue import Values
from fusiond.intake.timeline import Timeline
from fusiond.records import Status

_HELD = 4096  # messages that wait while the group sleeps
_UNHEARD = 100  # ticks after which an input that has never spoken is silent, whatever its `timeout`
_HABIT = 10  # messages that show whether an input is sent at a steady rate
_IRREGULAR = 3.0  # its longest gap over its mean gap, from which it is taken to be sent on change
_REMEMBERED = 2000  # messages over which its mean and variance are taken
_PERSISTENCE = 10.0, 200.0  # messages: bounds on its correlation time, which noise or smoothness can mislead


class Variability:
    """How one value of an input has behaved: all that is known of it while it is silent."""

    __slots__ = ("change", "count", "last", "mean", "variance")

    def __init__(self) -> None:
        self.count = self.last = self.mean = self.variance = 0.0
        self.change = 0.0  # the mean square of the difference between two messages in a row

    def note(self, value: float) -> None:
        if value == value:
            if self.count < _REMEMBERED:
                self.count += 1
            share, gap = 1 / self.count, value - self.mean
            self.mean += share * gap
            self.variance = (1 - share) * (self.variance + share * gap * gap)
            if self.count > 1:
                self.change += ((value - self.last) ** 2 - self.change) / (self.count - 1)
            self.last = value

    @property
    def persistence(self) -> float:
        """The correlation time, in messages, of a first-order process with this variance and change."""
        least, most = _PERSISTENCE
        return min(max(2 * self.variance / self.change, least), most) if self.change else most


class InputChannel(Channel):
    """An old message still counts. With no `timeout`, only an input that has kept a steady rate can fall
    silent: any other may be sent on change."""

    __slots__ = ("_messages", "_timed", "kind", "source", "variability")
    takes_old_readings = True

    def __init__(self, stream: Stream, span: slice, column: int, group: Timeline) -> None:
        super().__init__(stream.name, stream.source, span, column, group)
        self.source, self.kind, self._timed = stream.source, stream.kind, stream.timeout is not None
        self.cadence = Cadence(None if stream.timeout is None else stream.timeout / group.config.period)
        self.variability = [Variability() for _ in range(stream.width)]
        self._messages = 0

    @property
    def has_status(self) -> bool:
        return self.kind in ("control", "other")

    @property
    def title(self) -> str:
        return "the input" if self.name == "input" else f"input {self.name}"

    def hear(self, tick: int, due: int) -> None:
        self.offline = False
        if self.backlog is not None and len(self.backlog) > _HELD:
            self.drop(min(self.backlog), "superseded")

    def take(self, tick: int) -> Sequence[tuple[int, Values]]:
        """The messages up to this tick, oldest first, each with its own tick."""
        if self.lone is not None and self.lone <= tick:
            taken = [(self.lone, self.lone_values)]
            self.lone = None
            self.used += 1
        elif self.backlog is not None:
            taken = sorted(item for item in self.backlog.items() if item[0] <= tick)
            for stamp, _ in taken:
                self.drop(stamp, "used")
            self.backlog = self.backlog or None
        else:
            return ()
        for stamp, values in taken:
            if stamp > self.newest:
                gap = stamp - self.newest
                if self._messages and (gap > 1 or not self._steady):
                    self._steady = self.cadence.note(gap)
                self.newest = stamp
                self._messages += 1
                for own, value in zip(self.variability, values, strict=True):
                    own.note(value)
            self.heard = tick
        return taken

    def status_at(self, tick: int) -> Status:
        """A tick may be estimated before its input arrives, so an input is on time for one tick longer."""
        age, cadence = tick - self.heard, self.cadence
        if self.offline:
            return "silent"
        if self.newest == NEVER:
            return "silent" if age > min(cadence.timeout, _UNHEARD) else "late"
        if age <= 1:
            return "ok"
        if self.is_silent_after(age):
            return "silent"
        return "late" if self._is_regular and age > cadence.patience + 1 else "ok"

    def is_silent_after(self, ticks: int) -> bool:
        return self.offline or (ticks > self.cadence.timeout and (self._timed or self._is_regular))

    @property
    def _is_regular(self) -> bool:
        cadence = self.cadence
        if self.source.entity is not None:
            return False  # Home Assistant passes on changes alone
        return self._messages > _HABIT and cadence.longest < _IRREGULAR * cadence.mean + SHORTEST_TIMEOUT

    def why_silent(self, tick: int) -> str:
        return "it has never been heard" if self.newest == NEVER else super().why_silent(tick)

    def save(self) -> dict[str, Any]:
        numbers = [[getattr(own, key) for key in Variability.__slots__] for own in self.variability]
        return super().save() | {"messages": self._messages, "variability": pack(numbers)}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        if "variability" not in saved:  # earlier releases kept no account of an input's messages
            self.newest = NEVER + 1
            return
        self._messages = int(saved["messages"])
        numbers = unpack(saved["variability"], (self.width, len(Variability.__slots__)))
        for own, row in zip(self.variability, numbers.tolist(), strict=True):
            own.change, own.count, own.last, own.mean, own.variance = row
            if min(own.change, own.count, own.variance) < 0 or np.abs(row).max() > 1e100:
                raise ValueError("an input's variability is out of range")

    def _admit(self, tick: int, arrival: int, accuracy: float | None) -> bool:
        return True

    def _out_of_range(self, stamp: float, now: float) -> float | None:
        if stamp > now or (self._values is not None and stamp <= self._stamp):
            return super()._out_of_range(stamp, now)
        return now - self._group.config.max_delay * self._grid.period
