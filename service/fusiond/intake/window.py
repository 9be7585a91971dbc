"""The recent readings of many groups of one shape, by tick."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, Rows
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.intake.calibration import Calibration
from fusiond.intake.group import GroupIntake
from fusiond.intake.holding import Held
from fusiond.intake.queue import Late

STRETCH = 16  # settled ticks that are kept, to be learned from together
_UNHEARD = {"control": 0.0, "constant": 1.0}


def _doubles(numbers: list[float]) -> Array:
    """In a third of the time that numpy takes over a long list."""
    return np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))


class Intake(NamedTuple):
    """What has come in for the estimates of one tick."""

    tick: int
    groups: list[GroupIntake]  # those still awake
    rows: Rows
    late: list[Late]
    since: dict[int, int]  # by row: the earliest tick before this one that has changed
    starts: dict[int, int]  # by row, for a group that has just woken: the tick that its estimator stands at

    def only(self, group: GroupIntake) -> "Intake":
        row = group.row
        since, starts = ({row: own[row]} if row in own else {} for own in (self.since, self.starts))
        return Intake(
            self.tick, [group], np.array([row]), [late for late in self.late if late[1] == row], since, starts
        )

    def refuse(self, group: GroupIntake, sensor: int, tick: int) -> None:
        """Count a reading as not believed. Its tick may be judged many times, but it counts only when new."""
        channel = group.channels[sensor]
        if tick == self.tick or any(late[:3] == (tick, group.row, channel.span) for late in self.late):
            channel.refuse(self.tick)

    def reopen(self, row: int, tick: int) -> None:
        """Have a group filtered again from this tick on."""
        if tick < self.since.get(row, self.tick):
            self.since[row] = tick

    def ticks(self) -> Iterator[tuple[Rows, int]]:
        """What to filter, in order: the ticks that have changed, and last this one."""
        since = self.since
        for past in range(min(since.values()), self.tick) if since else ():
            some = [row for row, earliest in since.items() if earliest <= past]
            yield self.rows if len(some) == len(self.groups) else np.array(some), past
        yield self.rows, self.tick


class Readings(NamedTuple):
    """One tick of some groups. Arrays are (groups, values)."""

    rows: Rows
    tick: int
    values: Array  # NaN for none
    stated: Array | None  # the variances that they came with
    control: Array | None


class Window:
    """Arrays are (slot, group, value), with NaN for none; a tick's slot is `tick % length`."""

    def __init__(self, groups: list[GroupIntake], calibration: Calibration, holds: bool) -> None:
        """`holds`: repeat the last reading of a sensor with `hold` in the ticks for which it sends none."""
        self.calibration, self._holds = calibration, holds
        first = groups[0]
        self.groups = groups
        self.length = first.window + 1 + STRETCH
        shape = self.length, len(groups), first.channels[-1].span.stop
        self.raw = np.full(shape, np.nan)
        self.used = np.full(shape, np.nan)  # less what was refused, and with the stand-ins
        self.scores = np.full(shape, np.nan)  # of `used`, in standard deviations; NaN until it is judged
        self.held: dict[int, dict[int, Held]] = {}  # by row, then sensor
        for group in groups:
            self._hold(group)
        states_variances = self.held or any(channel.variances is not None for channel in first.channels)
        self.stated = np.zeros(shape) if states_variances else None
        # The values of `GroupIntake.inputs`, at each one's `span`: as they came, and held until the next.
        # Before its first message a control is 0, and any other input is NaN.
        kinds = [channel.kind for channel in first.inputs for _ in range(channel.width)]
        self._unheard = np.array([_UNHEARD.get(kind, np.nan) for kind in kinds])
        self._steering, width = sum(kind in _UNHEARD for kind in kinds), len(kinds)
        self.given = np.full((*shape[:2], width), np.nan)
        self.inputs = np.tile(self._unheard, (*shape[:2], 1))
        self.silent = np.zeros(self.given.shape, bool)

    @property
    def controls(self) -> Array | None:
        """The part of `inputs` that drives the model."""
        return self.inputs[..., : self._steering] if self._steering else None

    def take(self, tick: int, groups: list[GroupIntake], starts: dict[int, int]) -> Intake:
        """Move the groups' pending readings in. A group whose sensors are all silent goes to sleep."""
        current: list[float] = []
        late: list[Late] = []
        everyone = len(groups) == len(self.groups)
        awake = [
            group for group in (self.groups if everyone else groups) if group.commit(tick, current, late)
        ]
        rows = slice(None) if len(awake) == len(self.groups) else np.array([g.row for g in awake], np.intp)
        intake, slot = Intake(tick, awake, rows, late, {}, starts), tick % self.length
        self.raw[slot, rows] = self.used[slot, rows] = _doubles(current).reshape(-1, self.raw.shape[2])
        self.scores[slot, rows] = np.nan
        for row, start in starts.items():
            if self.groups[row].next is not None:
                intake.reopen(row, start)
        if late:
            self._take_late(intake)
        if self.stated is not None:
            self._take_variances(intake, self.stated)
        if self._unheard.size:
            self._take_inputs(intake)
        return intake

    def _take_late(self, intake: Intake) -> None:
        _, groups, width = self.raw.shape
        places: list[int] = []
        values: list[float] = []
        for tick, row, span, reading in intake.late:
            start = (tick % self.length * groups + row) * width
            places += range(start + span.start, start + span.stop)
            values += reading
            intake.reopen(row, max(tick, self.groups[row].began))
        at, numbers = np.array(places), _doubles(values)
        self.raw.put(at, numbers)
        self.used.put(at, numbers)
        self.scores.put(at, np.nan)

    def _take_variances(self, intake: Intake, stated: Array) -> None:
        tick = intake.tick
        for group in intake.groups:
            for channel in group.channels:
                for stamp, variance in channel.take_variances(tick):
                    if stamp >= tick - group.window:
                        stated[stamp % self.length, group.row, channel.span] = variance
            for sensor, held in self.held.get(group.row, {}).items():
                self._stand_in(intake, group, sensor, held, stated)

    def _stand_in(self, intake: Intake, group: GroupIntake, sensor: int, held: Held, stated: Array) -> None:
        """A held value lies anywhere within a step of the truth, which is a variance of step² / 3."""
        channel = group.channels[sensor]
        for tick in range(intake.since.get(group.row, intake.tick), intake.tick + 1):
            at = tick % self.length, group.row, channel.span
            if np.isfinite(self.raw[at]).any():
                if channel.variances is None:
                    stated[at] = 0.0
                if tick == channel.newest:
                    held.note(self.raw[at])
            elif (
                tick > channel.newest
                and channel.status != "silent"
                and channel.is_holding
                and intake.tick in (tick, channel.changed)
            ):
                self.used[at], stated[at], self.scores[at] = held.values, held.step**2 / 3, np.nan

    def _take_inputs(self, intake: Intake) -> None:
        tick, slot = intake.tick, intake.tick % self.length
        current: list[float] = []
        self.silent[slot, intake.rows] = False
        for group in intake.groups:
            for channel in group.inputs:
                newest = channel.absent
                for stamp, values in channel.take(tick):
                    if (at := max(stamp, group.began, tick - group.window)) >= tick:
                        newest = values
                    else:
                        self.given[at % self.length, group.row, channel.span] = values
                        intake.reopen(group.row, at)
                current += newest
                if (status := channel.status_at(tick)) != channel.status:
                    group.restate_input(channel, status, tick)
                if status == "silent":
                    self.silent[slot, group.row, channel.span] = True
        self.given[slot, intake.rows] = _doubles(current).reshape(-1, len(self._unheard))

    def readings(self, rows: Rows, tick: int) -> Readings:
        """Those that have not been refused, calibrated. Ticks must be asked for in order. It brings `inputs`
        up to this tick."""
        slot, control = tick % self.length, None
        if self._unheard.size:
            given = self.given[slot, rows]
            held = np.where(given == given, given, self.inputs[(tick - 1) % self.length, rows])
            self.inputs[slot, rows] = held
            control = held[:, : self._steering] if self._steering else None
        stated = None if self.stated is None else self.stated[slot, rows]
        return Readings(rows, tick, self.calibration.correct(rows, self.used[slot, rows]), stated, control)

    def arrivals(self, intake: Intake) -> Readings:
        """For offline_gain: each sensor's newest reading among those that arrived in this tick."""
        tick, values = intake.tick, np.full((len(intake.groups), self.raw.shape[2]), np.nan)
        for own, group in zip(values, intake.groups, strict=True):
            for channel in group.channels:
                stamp = channel.release(tick)
                if stamp is not None and stamp >= max(group.floor, tick - group.window):
                    own[channel.span] = self.used[stamp % self.length, group.row, channel.span]
        return Readings(intake.rows, tick, self.calibration.correct(intake.rows, values), None, None)

    def refuse(self, rows: Indices, tick: int, refused: Mask) -> None:
        """Keep these values, (groups, values), from the filters and the learner, and count them."""
        for place in np.flatnonzero(refused.any(axis=1)):
            group = self.groups[rows[place]]
            self.used[tick % self.length, group.row, refused[place]] = np.nan
            for channel in group.channels:
                if refused[place, channel.span].any():
                    channel.refuse((group.next or 0) - 1)

    def inputs_before(self, row: int, tick: int) -> Array:
        """Those in force when `tick` begins."""
        held: Array = self.inputs[(tick - 1) % self.length, row].copy()
        return held

    def control_of(self, inputs: Array) -> Array | None:
        return inputs[: self._steering] if self._steering else None

    def control_before(self, row: int, tick: int) -> Array | None:
        return self.control_of(self.inputs_before(row, tick))

    def hold_inputs(self, row: int, tick: int, inputs: Array) -> None:
        """These are in force when `tick` begins."""
        self.inputs[(tick - 1) % self.length, row] = inputs

    def clear(self, row: int, start: int, stop: int) -> None:
        slots = np.arange(max(start, stop - self.length), stop) % self.length
        for array in (self.raw, self.used, self.scores, self.given):
            array[slots, row] = np.nan
        self.silent[slots, row] = False

    def stretch(self, array: Array, rows: Rows, ticks: range) -> Array:
        """Consecutive ticks of one of the arrays."""
        slots = np.arange(ticks.start, ticks.stop) % self.length
        return array[slots] if isinstance(rows, slice) else array[slots[:, None], rows]

    def reset(self, row: int, stated: tuple[Array, Array]) -> None:
        """The row has a new group, or its group starts again."""
        self.calibration.reset(row, stated)
        self.clear(row, 0, self.length)
        self.held.pop(row, None)
        self._hold(self.groups[row])
        if self.stated is not None:
            self.stated[:, row] = 0.0
        # An input may be sent once in days, so it outlasts an estimate that starts again.
        self.inputs[:, row] = self._unheard
        for channel in self.groups[row].inputs:
            if channel.variability[0].count:
                self.inputs[:, row, channel.span] = [own.last for own in channel.variability]

    def _hold(self, group: GroupIntake) -> None:
        if self._holds and any(channel.holds for channel in group.channels):
            self.held[group.row] = {place: Held(c.width) for place, c in enumerate(group.channels) if c.holds}

    def save_ticks(self, row: int, ticks: range) -> list[bytes | None]:
        """Recent ticks that an estimator has yet to learn from."""
        arrays, one = (self.raw, self.used, self.scores, self.stated, self.controls), np.array([row])
        return [None if array is None else pack(self.stretch(array, one, ticks)) for array in arrays]

    def load_ticks(self, row: int, ticks: range, saved: Sequence[bytes | None]) -> None:
        slots = np.arange(ticks.start, ticks.stop) % self.length
        controls = self.controls
        for array, data in zip((self.raw, self.used, self.scores, self.stated, controls), saved, strict=True):
            if array is not None and data is not None:
                finite = array is self.stated or array is controls
                numbers = unpack(data, (len(ticks), array.shape[-1]), finite=finite)
                if (np.abs(numbers) > 1e100).any():
                    raise ValueError("a reading is out of range")
                array[slots, row] = numbers

    def save(self, row: int, tick: int) -> dict[str, Any]:
        """What outlasts the window, for a group whose next tick is `tick`."""
        inputs, held = self.inputs_before(row, tick), self.held.get(row, {})
        return {
            "inputs": {channel.name: pack(inputs[channel.span]) for channel in self.groups[row].inputs},
            "held": [held[s].save() if s in held else None for s in range(len(self.groups[row].channels))],
        }

    def load(self, row: int, saved: Saved, sensors: Sequence[int]) -> None:
        inputs = (
            saved["inputs"] if "inputs" in saved else {"input": saved["control"]}
        )  # as earlier releases do
        for channel in self.groups[row].inputs:
            if (data := inputs.get(channel.name)) is not None:
                self.inputs[:, row, channel.span] = unpack(data, (channel.width,), channel.kind == "control")
        for sensor, held in self.held.get(row, {}).items():
            if sensors[sensor] >= 0 and (own := saved["held"][sensors[sensor]]) is not None:
                held.load(own)
