"""One sensor's intake: which of its readings count, and for which tick."""

from collections.abc import Sequence
from math import floor, hypot, inf, nextafter
from typing import TYPE_CHECKING, Literal

from fusiond.config.group import Group, Source
from fusiond.engine.clock import ClockWatch
from fusiond.engine.pace import Pace
from fusiond.engine.records import OUTCOMES, Outcome, Status

if TYPE_CHECKING:
    from fusiond.engine.track import Track

LIMIT = 1e30  # no larger reading can be squared and summed safely
NEVER = -(2**62)
_BURST = 2.0  # seconds within which an unstamped repeat is a duplicate; half a tick at most
_REMEMBERED = 64  # stamps of one tick
_FAST_FOR = 8  # ticks
_HELD_INPUTS = 4096
_NO_COUNTS = dict.fromkeys(OUTCOMES, 0)

Values = Sequence[float]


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


class Channel:
    """Accepted readings wait in `pending`, by tick, until their group's next estimate takes them."""

    __slots__ = (
        "_beat", "_clock", "_crowds", "_group", "_heed", "_kept", "_mode", "_others", "_regular", "_special",
        "_stamps", "_stated", "_ticks", "_track", "absent", "changed", "fast_until", "heard", "held", "last",
        "name", "newest", "pace", "pending", "replacing", "span", "status", "unjudged", "used", "variances",
        "verdict", "width",
    )  # fmt: skip

    def __init__(self, name: str | None, source: Source, span: slice, group: Group, track: "Track") -> None:
        self.name, self.span, self.width = name, span, span.stop - span.start
        self._group, self._track, self._beat = group, track, track.beat
        self._mode: Literal["auto", "trust", "arrival"] = source.clock
        self._clock: ClockWatch | None = None
        self._heed = source.clock == "arrival"  # every stamp needs a closer look
        # By slot: a recent tick, and its newest stamp,
        self._ticks, self._stamps = [NEVER] * track.beat.slots, [0.0] * track.beat.slots
        self._kept: dict[int, Values] = {}  # and its values, where a later reading will need them
        self._crowds: dict[int, _Crowd] = {}
        self._stated = 0.0
        self.variances: dict[int, float] | None = {} if getattr(source, "accuracy", None) else None
        self.held: dict[int, int] | None = {} if group.estimator == "offline_gain" else None
        self._special = (
            group.late == "newest"
            or group.within_tick == "mean"
            or (self.variances, self.held) != (None, None)
        )

        self.used = 0  # readings
        self._others: dict[Outcome, int] = {}
        self.pending: dict[int, Values] = {}
        self.replacing: set[int] | None = None  # pending ticks that were counted as `superseded` already
        self.absent = (float("nan"),) * self.width
        self.last: tuple[Values, float, float] | None = None  # values, stamp and arrival
        self.pace = Pace(None if group.timeout is None else group.timeout / group.period)
        self._regular = False  # as `pace` says
        self.heard = self.newest = self.changed = self.fast_until = NEVER
        self.unjudged = 0  # readings just counted as used, which the guard may yet refuse
        self.status: Status = "late"
        self.verdict: Status | None = None  # learning, stuck or faulty

    @property
    def counts(self) -> dict[Outcome, int]:
        return _NO_COUNTS | {"used": self.used} | self._others

    def count(self, outcome: Outcome) -> None:
        if outcome == "used":
            self.used += 1
        else:
            self._others[outcome] = self._others.get(outcome, 0) + 1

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
        if self._ticks[slot] == tick:
            self._offer_again(values, stamp, now, accuracy)
        elif tick < track.floor and self.name is not None:
            self.count("too_late")
        else:
            self._ticks[slot] = tick
            self._stamps[slot] = stamp
            if self._special:
                self._kept[slot] = values
                if not self._admit(tick, beat.tick, accuracy):
                    return
            self.pending[tick] = values
            self.last = values, stamp, now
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

    def relay(self, tick: int, values: Values, variance: float, due: int, now: float) -> None:
        """Take a reading that a worker has accepted. Its packets repeat each one several times."""
        slot = tick % len(self._ticks)
        known_tick, known = self._ticks[slot], self._kept.get(slot)
        again = known_tick == tick
        if known_tick > tick or (again and (known == values or repr(known) == repr(values))):  # NaN ≠ NaN
            return
        self._ticks[slot], self._kept[slot] = tick, values
        if (len(values) != self.width or not hypot(*values) < LIMIT) and not self._is_partial(values):
            return
        if tick < self._track.floor:
            self.count("too_late")
            return
        if self.variances is not None:
            self.variances[tick] = variance if 0 <= variance < LIMIT**2 else 0.0
        if again:
            self._supersede(tick)
        self.pending[tick] = values
        self.last = values, tick * self._beat.period, now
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
        self.pending, self.heard, self.newest, self.changed = pending, heard, newest, newest
        for tick, values in pending.items():
            slot = tick % len(self._ticks)
            self._ticks[slot], self._stamps[slot], self._kept[slot] = (
                tick,
                (tick - 0.5) * self._beat.period,
                values,
            )

    def rewind(self, tick: int) -> None:
        """The host's clock has stepped back to `tick`."""
        for stale in [t for t in self.pending if t > tick + 1]:
            self.drop(stale, "too_late")
        self._ticks = [NEVER] * len(self._ticks)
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

    def drop(self, tick: int, outcome: Outcome) -> bool:
        """Take a reading out of `pending`, and count it unless that was done already. Says whether it did."""
        del self.pending[tick]
        if self.replacing and tick in self.replacing:
            self.replacing.remove(tick)
            return False
        self.count(outcome)
        return True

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
        if self.last is None:
            return now
        last_values, last_stamp, last_arrival = self.last
        if 0 <= now - last_arrival < min(_BURST, period / 2) and tuple(values) == tuple(last_values):
            self.count("duplicate")
            return None
        return (
            nextafter(max(last_stamp, now), inf) if now == last_arrival and last_stamp - now < 1e-3 else now
        )

    def _out_of_range(self, stamp: float, now: float) -> float | None:
        tick = self._beat.nearest(stamp)
        repeat = self._stamps[tick % len(self._ticks)] == stamp and tick in self._ticks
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
        slot = tick % len(self._ticks)
        newest_stamp = self._stamps[slot]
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
            self._stamps[slot] = stamp
            self.last = values, stamp, now
        averaged = self._group.within_tick == "mean"
        if not averaged and stamp < newest_stamp:
            self.count("superseded")
        elif not self._special or self._admit(tick, arrival, accuracy):
            self._supersede(tick)
            self.pending[tick] = crowd.mean() if averaged else values
            self.hear(tick, max(tick, arrival))

    def _supersede(self, tick: int) -> None:
        """One reading of a tick counts as used, whichever it is, and each further one as superseded."""
        self.count("superseded")
        if tick not in self.pending:
            self.replacing = (self.replacing or set()) | {tick}


class InputChannel(Channel):
    """A control input. It holds until the next message, so an old one still counts, and it wakes no group."""

    __slots__ = ()

    def hear(self, tick: int, due: int) -> None:
        if len(self.pending) > _HELD_INPUTS:
            self.drop(min(self.pending), "superseded")

    def _admit(self, tick: int, arrival: int, accuracy: float | None) -> bool:
        return True

    def _out_of_range(self, stamp: float, now: float) -> float | None:
        if stamp > now or (self.last is not None and stamp <= self.last[1]):
            return super()._out_of_range(stamp, now)
        return now - self._group.max_delay * self._beat.period
