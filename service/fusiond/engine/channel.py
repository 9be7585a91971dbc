"""One sensor's intake: which of its readings count, and for which tick."""

from math import floor, hypot, inf, nextafter
from typing import TYPE_CHECKING, Literal

from fusiond.config.group import Source
from fusiond.engine.beat import NEVER
from fusiond.engine.clock import ClockWatch
from fusiond.engine.ledger import Ledger, Values
from fusiond.engine.pace import Pace
from fusiond.engine.records import Status

if TYPE_CHECKING:
    from fusiond.engine.track import Track

LIMIT = 1e30  # no larger reading can be squared and summed safely
_BURST = 2.0  # seconds within which an unstamped repeat is a duplicate; half a tick at most
_REMEMBERED = 64  # stamps of one tick
_FAST_FOR = 8  # ticks
_HELD_INPUTS = 4096


class _Crowd:
    """Several readings of one tick."""

    __slots__ = ("counts", "stamps", "sums", "tick")

    def __init__(self, tick: int, stamp: float, values: Values) -> None:
        self.tick = tick
        self.stamps: list[float] = []
        self.sums, self.counts = [0.0] * len(values), [0] * len(values)
        self.add(stamp, values)

    def add(self, stamp: float, values: Values) -> None:
        self.stamps = [*self.stamps[-_REMEMBERED:], stamp]
        for index, value in enumerate(values):
            if value == value:
                self.sums[index] += value
                self.counts[index] += 1

    def mean(self) -> list[float]:
        return [
            total / count if count else float("nan")
            for total, count in zip(self.sums, self.counts, strict=True)
        ]


class Channel(Ledger):
    """Accepted readings wait, by tick, until their group's next estimate takes them."""

    __slots__ = (
        "_arrival", "_beat", "_clock", "_column", "_crowds", "_group", "_heed", "_kept", "_mode", "_regular",
        "_special", "_stamp", "_stated", "_track", "_values", "fast_until", "heard", "held", "name", "pace",
        "reason", "since", "status", "variances", "verdict",
    )  # fmt: skip

    def __init__(self, name: str | None, source: Source, span: slice, column: int, track: "Track") -> None:
        """`span` is where its values lie in the group's, and `column` its place in the track's `Beat`."""
        super().__init__(span)
        self.name, self._column, self._track, self._beat = name, column, track, track.beat
        self._group = group = track.group
        self._mode: Literal["auto", "trust", "arrival"] = source.clock
        self._clock: ClockWatch | None = None
        self._heed = source.clock == "arrival"  # every stamp needs a closer look
        self._kept: dict[int, Values] = {}  # by slot: a tick's values, where a later reading will need them
        self._crowds: dict[int, _Crowd] = {}
        self._stated = 0.0
        self.variances: dict[int, float] | None = {} if getattr(source, "accuracy", None) else None
        self.held: dict[int, int] | None = {} if group.estimator == "offline_gain" else None
        self._special = (
            group.late == "newest"
            or group.within_tick == "mean"
            or (self.variances, self.held) != (None, None)
        )

        self._values: Values | None = None  # of the newest reading
        self._stamp = self._arrival = 0.0
        self.pace = Pace(None if group.timeout is None else group.timeout / group.period)
        self._regular = False  # as `pace` says
        self.heard = self.fast_until = NEVER
        self.status: Status = "late"
        self.verdict: Status | None = None  # learning, stuck or faulty
        self.reason: str | None = None
        self.since = 0  # the tick at which it took its status

    @property
    def last(self) -> tuple[Values, float, float] | None:
        """The newest reading's values, stamp and arrival."""
        return None if self._values is None else (self._values, self._stamp, self._arrival)

    def offer(self, values: Values, stamp: float | None, now: float, accuracy: float | None = None) -> None:
        """Take one reading, or count why not. NaN marks a missing component."""
        if (len(values) != self.width or not hypot(*values) < LIMIT) and not self._is_partial(values):
            return
        beat, track = self._beat, self._track
        if now <= beat.start or now >= beat.end:
            beat.move(now)
        if stamp is not None and stamp > beat.start and stamp < beat.end and not self._heed:
            tick, slot = beat.tick, beat.slot
        else:
            stamp = self._locate(values, stamp, now)
            if stamp is None:
                return
            tick = floor(stamp / beat.period + 0.5)
            slot = tick % beat.slots
        ticks, column = beat.ticks[slot], self._column
        if ticks[column] == tick:
            self._offer_again(values, stamp, now, accuracy)
        elif tick < track.floor and self.name is not None:
            self.count("too_late")
        else:
            ticks[column] = tick
            beat.stamps[slot][column] = stamp
            if self._special:
                self._kept[slot] = values
                if not self._admit(tick, beat.tick, accuracy):
                    return
            if self.lone is None and self.backlog is None:
                self.lone, self.lone_values = tick, values
            else:
                self.pending[tick] = values
            self._values, self._stamp, self._arrival = values, stamp, now
            if self._regular and tick == beat.tick and self.heard == beat.before and not track.waking:
                self.heard = tick  # all that `hear` would do
                track.touched[track] = None
            else:
                self.hear(tick, beat.tick if beat.tick > tick else tick)

    def hear(self, tick: int, due: int) -> None:
        """A reading of `tick` counts from the estimate for `due` on."""
        gap = due - self.heard
        if gap > 0:
            if (gap > 1 or not self._regular) and self.changed != NEVER:
                self._regular = self.pace.note(gap)
            self.heard = due
        track = self._track
        if track.waking:
            track.wake(tick, due)
        track.touched[track] = None

    def set_available(self, online: bool, now: float) -> None:
        """The device or its bridge has spoken. Offline, it is silent until its next reading."""
        if not online:
            self.heard = min(self.heard, self._beat.nearest(now) - int(self.pace.timeout) - 1)

    def relay(self, tick: int, values: Values, variance: float, due: int, now: float) -> None:
        """Take a reading that a worker has accepted. Its packets repeat each one several times."""
        slot, stamp = tick % self._beat.slots, tick * self._beat.period
        known_tick, known = self._beat.ticks[slot][self._column], self._kept.get(slot)
        again = known_tick == tick
        if known_tick > tick or (again and (known == values or repr(known) == repr(values))):  # NaN ≠ NaN
            return
        self._beat.ticks[slot][self._column], self._kept[slot] = tick, values
        if (len(values) != self.width or not hypot(*values) < LIMIT) and not self._is_partial(values):
            return
        if tick < self._track.floor:
            self.count("too_late")
            return
        if self.variances is not None:
            self.variances[tick] = variance if 0 <= variance < LIMIT**2 else 0.0
        if again:
            self.supersede(tick)
        self.pending[tick] = values
        self._values, self._stamp, self._arrival = values, stamp, now
        self.hear(tick, due)

    def release(self, tick: int) -> int | None:
        """For offline_gain: the tick of the newest reading that arrived in this one."""
        if not self.held:
            return None
        stamp = self.held.get(tick)
        self.held = {due: later for due, later in self.held.items() if due > tick}
        return stamp

    def resume(self, pending: dict[int, Values], heard: int, newest: int) -> None:
        """Take up where a checkpoint left off."""
        self.lone, self.backlog = None, pending
        self.heard, self.newest, self.changed = heard, newest, newest
        for tick, values in pending.items():
            self._beat.remember(self._column, tick, (tick - 0.5) * self._beat.period)
            self._kept[tick % self._beat.slots] = values

    def rewind(self, tick: int) -> None:
        """The host's clock has stepped back to `tick`."""
        for stale in [t for t in self.pending if t > tick + 1]:
            self.drop(stale, "too_late")
        self._beat.forget(self._column)
        self._crowds.clear()
        if self.status != "silent":
            self.heard = tick
        elif self.heard != NEVER:
            self.heard = min(self.heard, tick - int(self.pace.timeout) - 1)
        self.newest, self.fast_until = min(self.newest, tick - 1), NEVER
        if self.changed != NEVER:
            self.changed = min(self.changed, tick - 1)
        if self.held is not None:
            self.held.clear()

    def _is_partial(self, values: Values) -> bool:
        given = [value for value in values if value == value]
        if len(values) != self.width or not hypot(*given) < LIMIT:
            self.count("malformed")
            return False
        if not given:
            self.count("missing")
        return bool(given)

    def _locate(self, values: Values, stamp: float | None, now: float) -> float | None:
        """The time at which to place a reading whose stamp is absent or of another tick, or whose clock is in
        doubt. None if it is refused."""
        period = self._beat.period
        if stamp is not None and self._mode != "arrival":
            if not abs(stamp) < LIMIT:
                self.count("malformed")
                return None
            in_range = -1 <= self._beat.tick - floor(stamp / period + 0.5) <= self._group.max_delay
            if self._mode == "auto" and (self._heed or not in_range):
                self._clock = self._clock or ClockWatch(period)
                if (news := self._clock.note(float(stamp), now, in_range)) is not None:
                    self._track.tell("clock", self.name, news)
                self._heed = not self._clock.idle
            if self._clock is None or self._clock.trusted:
                return stamp if in_range else self._out_of_range(stamp, now)
        if self._values is None:
            return now
        if 0 <= now - self._arrival < min(_BURST, period / 2) and tuple(values) == tuple(self._values):
            self.count("duplicate")
            return None
        together = now == self._arrival and self._stamp - now < 1e-3
        return nextafter(max(self._stamp, now), inf) if together else now

    def _out_of_range(self, stamp: float, now: float) -> float | None:
        tick = self._beat.nearest(stamp)
        repeat = self._beat.recall(self._column, tick) == (tick, stamp)
        self.count("future" if stamp > now else "duplicate" if repeat else "too_late")
        return None

    def _admit(self, tick: int, arrival: int, accuracy: float | None) -> bool:
        if self.held is not None:
            self._hold(tick, arrival)
        elif self._group.late == "newest" and tick <= arrival and not self._outruns_rivals(tick, arrival):
            return False
        if self.variances is not None:
            if accuracy is not None and 0 <= accuracy < LIMIT:
                self._stated = accuracy * accuracy
            self.variances[tick] = self._stated
        return True

    def _hold(self, tick: int, arrival: int) -> bool:
        assert self.held is not None
        due = max(tick, arrival)
        newest = tick > self.held.get(due, NEVER)
        if newest:
            self.held[due] = tick
        return newest

    def _outruns_rivals(self, tick: int, arrival: int) -> bool:
        """The newest-packet rule."""
        rivals = [other for other in self.pending if other <= arrival and other != tick]
        if tick < self.newest or any(other > tick for other in rivals):
            self.count("too_late" if tick < self.newest else "superseded")
            self._track.earliest = min(self._track.earliest, tick)
            return False
        for other in rivals:
            self.drop(other, "superseded")
        return True

    def _offer_again(self, values: Values, stamp: float, now: float, accuracy: float | None) -> None:
        """A reading for a tick that has one already."""
        tick, arrival = self._beat.nearest(stamp), self._beat.tick
        slot, (_, newest_stamp) = tick % self._beat.slots, self._beat.recall(self._column, tick)
        crowd = self._crowds.get(slot)
        if crowd is not None and crowd.tick != tick:
            crowd = None
        if stamp == newest_stamp or (crowd is not None and stamp in crowd.stamps):
            # offline_gain takes the newest reading of a tick even if it has had it before.
            taken = self.held is not None and arrival > self.heard and self._hold(tick, arrival)
            self.count("used" if taken else "duplicate")
            if taken:
                self.hear(tick, arrival)
            return

        self._crowds[slot] = crowd = crowd or _Crowd(tick, newest_stamp, self._kept.get(slot, self.absent))
        crowd.add(stamp, values)
        self.fast_until = max(self.fast_until, tick + _FAST_FOR)
        if stamp > newest_stamp:
            self._beat.remember(self._column, tick, stamp)
            self._values, self._stamp, self._arrival = values, stamp, now
        averaged = self._group.within_tick == "mean"
        if not averaged and stamp < newest_stamp:
            self.count("superseded")
        elif not self._special or self._admit(tick, arrival, accuracy):
            self.supersede(tick)
            self.pending[tick] = crowd.mean() if averaged else values
            self.hear(tick, max(tick, arrival))


class InputChannel(Channel):
    """A control input. It holds until the next message, so an old one still counts, and it wakes no group."""

    __slots__ = ()

    def hear(self, tick: int, due: int) -> None:
        if len(self.pending) > _HELD_INPUTS:
            self.drop(min(self.pending), "superseded")

    def _admit(self, tick: int, arrival: int, accuracy: float | None) -> bool:
        return True

    def _out_of_range(self, stamp: float, now: float) -> float | None:
        if stamp > now or (self._values is not None and stamp <= self._stamp):
            return super()._out_of_range(stamp, now)
        return now - self._group.max_delay * self._beat.period
