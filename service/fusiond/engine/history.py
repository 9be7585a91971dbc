"""The recent readings of many groups of one shape, by tick."""

import struct
from typing import NamedTuple

import numpy as np

from fusiond.engine.ledger import Late
from fusiond.engine.track import Track
from fusiond.estimation.linalg import Array, Rows

REVIEW = 16  # ticks between looks at the settled past


def _doubles(numbers: list[float]) -> Array:
    """In a third of the time that numpy takes over a long list."""
    return np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))


class Intake(NamedTuple):
    tracks: list[Track]  # those still awake
    rows: Rows
    late: list[Late]
    since: dict[int, int]  # by row: the earliest tick before this one that has changed


class History:
    """Arrays are (slot, group, value), with NaN for none; a tick's slot is `tick % length`."""

    def __init__(self, tracks: list[Track]) -> None:
        first = tracks[0]
        self.tracks = tracks
        self.length = first.window + 1 + REVIEW
        shape = self.length, len(tracks), first.channels[-1].span.stop
        self.raw = np.full(shape, np.nan)
        self.used = np.full(shape, np.nan)  # less what the guard refused
        self.scores = np.full(shape, np.nan)  # the guard's; NaN too for a reading it has yet to judge
        self.innovations = np.full(shape, np.nan)
        self.stated = np.zeros(shape) if any(c.variances is not None for c in first.channels) else None
        self._given = self.controls = None
        if first.input is not None:
            self._given = np.full((*shape[:2], first.input.width), np.nan)
            self.controls = np.zeros(self._given.shape)  # each message held until the next

    def rows(self, tracks: list[Track]) -> tuple[list[Track], Rows]:
        """The tracks in the order of their rows in the arrays."""
        if len(tracks) == len(self.tracks):
            return self.tracks, slice(None)
        return tracks, np.array([track.row for track in tracks], np.intp)

    def take(self, tick: int, tracks: list[Track]) -> Intake:
        """Move the groups' pending readings in. A group whose sensors are all silent goes to sleep."""
        current: list[float] = []
        late: list[Late] = []
        awake = []
        for track in self.tracks if len(tracks) == len(self.tracks) else tracks:
            if track.commit(tick, current, late):
                awake.append(track)
            else:
                track.sleep("every sensor is silent")
        awake, rows = self.rows(awake)
        slot = tick % self.length
        self.raw[slot, rows] = self.used[slot, rows] = _doubles(current).reshape(-1, self.raw.shape[2])
        since: dict[int, int] = {}
        if late:
            self._take_late(late, since)
        if self.stated is not None:
            self._take_variances(tick, awake, self.stated)
        if self._given is not None:
            self._given[slot, rows] = np.nan
            self._take_inputs(tick, awake, self._given, since)
        return Intake(awake, rows, late, since)

    def _take_late(self, late: list[Late], since: dict[int, int]) -> None:
        _, groups, width = self.raw.shape
        places: list[int] = []
        values: list[float] = []
        for tick, row, span, reading in late:
            start = (tick % self.length * groups + row) * width
            places += range(start + span.start, start + span.stop)
            values += reading
            if tick < since.get(row, tick + 1):
                since[row] = tick
        at, numbers = np.array(places), _doubles(values)
        self.raw.put(at, numbers)
        self.used.put(at, numbers)
        self.scores.put(at, np.nan)

    def _take_variances(self, tick: int, tracks: list[Track], stated: Array) -> None:
        for track in tracks:
            for channel in track.channels:
                variances = channel.variances or {}
                for stamp in [stamp for stamp in variances if stamp <= tick]:
                    variance = variances.pop(stamp)
                    if stamp >= tick - track.window:
                        stated[stamp % self.length, track.row, channel.span] = variance

    def _take_inputs(self, tick: int, tracks: list[Track], given: Array, since: dict[int, int]) -> None:
        for track in tracks:
            assert track.input is not None
            for stamp in sorted(stamp for stamp in track.input.pending if stamp <= tick):
                at = max(stamp, track.floor, tick - track.window)
                given[at % self.length, track.row] = track.input.pending[stamp]
                track.input.drop(stamp, "used")
                if at < tick:
                    since[track.row] = min(at, since.get(track.row, at))

    def control(self, rows: Rows, tick: int) -> Array | None:
        """The input in force at this tick. Ticks must be asked for in order."""
        if self.controls is None or self._given is None:
            return None
        given = self._given[tick % self.length, rows]
        held = np.where(given == given, given, self.controls[(tick - 1) % self.length, rows])
        self.controls[tick % self.length, rows] = held
        return held

    def held(self, tick: int, tracks: list[Track]) -> Array:
        """For offline_gain: each sensor's newest reading among those that arrived in this tick."""
        readings = np.full((len(tracks), self.raw.shape[2]), np.nan)
        for own, track in zip(readings, tracks, strict=True):
            for channel in track.channels:
                stamp = channel.release(tick)
                if stamp is not None and stamp >= max(track.floor, tick - track.window):
                    own[channel.span] = self.used[stamp % self.length, track.row, channel.span]
        return readings

    def clear(self, row: int, start: int, stop: int) -> None:
        slots = np.arange(max(start, stop - self.length), stop) % self.length
        for array in (self.raw, self.used, self.scores, self.innovations, self._given):
            if array is not None:
                array[slots, row] = np.nan

    def stretch(self, array: Array, rows: Rows, first: int, count: int = REVIEW) -> Array:
        """Consecutive ticks of one of the arrays."""
        slots = np.arange(first, first + count) % self.length
        return array[slots] if isinstance(rows, slice) else array[slots[:, None], rows]
