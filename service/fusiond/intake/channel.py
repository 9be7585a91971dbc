"""One sensor's intake: which of its readings count, and for which tick."""

from math import hypot, inf, nextafter
from typing import Any, Literal

from fusiond.config.group import Sensor, Source
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.intake.cadence import SHORTEST_TIMEOUT, Cadence
from fusiond.intake.clock import ClockWatch
from fusiond.intake.grid import NEVER, checked_tick
from fusiond.intake.queue import Queue, Values
from fusiond.intake.timeline import Timeline
from fusiond.records import Status

LIMIT = 1e30  # no larger reading can be squared and summed safely
_BURST = 2.0  # seconds within which an unstamped repeat is a duplicate; half a tick at most
_REMEMBERED = 64  # stamps of one tick
_FAST_FOR = 8  # ticks
_HOLD_FOR = 7500.0  # seconds, with no `timeout`: such devices speak about once an hour, and one may be lost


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


class Channel(Queue):
    """Accepted readings wait, by tick, until their group's next estimate takes them. `status`, `verdict` and
    `reason` belong to the group, which keeps them here because every tick reads them."""

    __slots__ = (
        "_arrival", "_clock", "_column", "_crowds", "_grid", "_heed", "_kept", "_mode", "_special", "_stamp",
        "_stated", "_steady", "_values", "arrivals", "cadence", "enabled", "fast_until", "heard", "holds",
        "interrupted", "name", "newest_only", "offline", "reason", "status", "variances", "verdict", "visits",
    )  # fmt: skip
    takes_old_readings = False  # those from before the group's first tick

    def __init__(self, name: str, source: Source, span: slice, column: int, group: Timeline) -> None:
        """`column` is its place in the group's `Grid`."""
        super().__init__(span, group)
        self.name, self._column, self._grid, config = name, column, group.grid, group.config
        sensor = source if isinstance(source, Sensor) else None
        self.enabled, self.holds = (sensor.enabled, sensor.hold) if sensor else (True, False)
        self._mode: Literal["auto", "trust", "arrival"] = source.clock
        self._clock: ClockWatch | None = None
        self._heed = source.clock == "arrival"  # every stamp needs a closer look
        self._kept: dict[int, Values] = {}  # by slot: a tick's values, where a later reading will need them
        self._crowds: dict[int, _Crowd] = {}
        self._stated = 0.0
        self.variances: dict[int, float] | None = {} if sensor and sensor.accuracy else None  # by tick
        # For offline_gain: by the tick of arrival, the tick of the newest reading.
        self.arrivals: dict[int, int] | None = {} if config.estimator == "offline_gain" else None
        self.newest_only = config.late == "newest" or bool(sensor and sensor.covariance)
        self._special = (
            self.newest_only
            or config.within_tick == "mean"
            or (self.variances, self.arrivals) != (None, None)
        )

        self._values: Values | None = None  # of the newest reading
        self._stamp = self._arrival = 0.0
        timeout = None if config.timeout is None else config.timeout / config.period
        self.cadence = Cadence(timeout, self.holds * _HOLD_FOR / config.period)
        self._steady = False  # as `Cadence.note` last said
        self.heard = self.fast_until = NEVER
        self.offline = not self.enabled
        self.visits = False  # it is a spot reference, whose absence is no fault
        self.interrupted = False  # fusiond has not been listening at some time since its newest reading
        self.status: Status = "late" if self.enabled else "silent"
        self.verdict: Status | None = None  # learning, stuck or faulty
        self.reason: str | None = None

    @property
    def last(self) -> tuple[Values, float, float] | None:
        """The newest reading's values, stamp and arrival."""
        return None if self._values is None else (self._values, self._stamp, self._arrival)

    def offer(self, values: Values, stamp: float | None, now: float, accuracy: float | None = None) -> None:
        """Take one reading, or count why not. NaN marks a missing component."""
        if (len(values) != self.width or not hypot(*values) < LIMIT) and not self._is_partial(values):
            return
        grid = self._grid
        if now <= grid.start or now >= grid.end:
            grid.move(now)
        if stamp is not None and stamp > grid.start and stamp < grid.end and not self._heed:
            tick = due = grid.tick
            slot = grid.slot
        else:
            stamp = self._locate(values, stamp, now)
            if stamp is None:
                return
            tick = grid.nearest(stamp)
            slot, due = tick % grid.slots, max(tick, grid.tick)
        ticks, column = grid.ticks[slot], self._column
        if ticks[column] == tick:
            self._offer_again(values, stamp, now, accuracy)
        elif tick < self._group.floor and not self.takes_old_readings:
            self.count("too_late")
        else:
            ticks[column] = tick
            grid.stamps[slot][column] = stamp
            if self._special:
                self._kept[slot] = values
                if not self._admit(tick, grid.tick, accuracy):
                    return
            if self.lone is None and self.backlog is None:
                self.lone, self.lone_values = tick, values
            else:
                self.pending[tick] = values
            self._values, self._stamp, self._arrival = values, stamp, now
            self.hear(tick, due)

    def hear(self, tick: int, due: int) -> None:
        """A reading of `tick` counts from the estimate for `due` on."""
        gap, group = due - self.heard, self._group
        if gap > 0:
            if (gap > 1 or not self._steady) and self.changed != NEVER and not self.offline:
                self._steady = self.cadence.note(gap)
            self.heard = due
        self.offline = self.interrupted = False
        if group.waking:
            group.wake(tick, due)
        self._grid.touched[group.name] = None

    def expect(self, tick: int) -> None:
        """Give a sensor that has never been heard the usual time from this tick on."""
        if self.heard == NEVER:
            self.heard = tick

    def set_available(self, online: bool, now: float) -> None:
        """The device or its bridge has spoken. A reading shows that it is online too. What a sensor with
        `hold` said before it went offline holds no longer, so only a reading brings that one back."""
        if self.enabled and not (online and self.holds):
            if online and self.offline and self.heard != NEVER:
                self.heard = max(self.heard, self._grid.nearest(now) - 1)
            self.offline = not online
            self._grid.touched[self._group.name] = None

    def is_silent(self, tick: int) -> bool:
        return self.offline or tick - self.heard > self.cadence.timeout

    def why_silent(self, tick: int) -> str:
        if self.offline:
            return "it is offline"
        return f"no usable reading for {(tick - self.heard) * self._grid.period:.6g} s"

    @property
    def is_holding(self) -> bool:
        """Whether its silence means that its value has not changed."""
        return self.holds and not self.interrupted

    def status_when_quiet(self, tick: int) -> Status:
        """Of a sensor that is not silent, in a tick for which it has sent nothing."""
        overdue = tick - self.newest - self.cadence.patience
        if self.interrupted:
            overdue = -NEVER
        elif self.holds and self.newest != NEVER:
            overdue = 0
        if self.verdict == "learning" and self.newest != NEVER and overdue > SHORTEST_TIMEOUT:
            return "late"
        return self.verdict or ("late" if overdue > 0 else "ok")

    def relay(self, tick: int, values: Values, variance: float, due: int, now: float) -> None:
        """Take a reading that a worker has accepted. Its packets repeat each one several times."""
        slot, stamp = tick % self._grid.slots, tick * self._grid.period
        known_tick, known = self._grid.ticks[slot][self._column], self._kept.get(slot)
        again = known_tick == tick
        if known_tick > tick or (again and (known == values or repr(known) == repr(values))):  # NaN ≠ NaN
            return
        self._grid.ticks[slot][self._column], self._kept[slot] = tick, values
        if (len(values) != self.width or not hypot(*values) < LIMIT) and not self._is_partial(values):
            return
        if tick < self._group.floor:
            self.count("too_late")
            return
        if self.variances is not None:
            self.variances[tick] = variance if 0 <= variance < LIMIT**2 else 0.0
        if again:
            self.supersede(tick)
        self.pending[tick] = values
        self._values, self._stamp, self._arrival = values, stamp, now
        self.hear(tick, due)

    def take_variances(self, tick: int) -> list[tuple[int, float]]:
        """Those that its readings up to `tick` have stated, each with its tick."""
        variances = self.variances or {}
        return [(stamp, variances.pop(stamp)) for stamp in list(variances) if stamp <= tick]

    def relay_arrival(self, tick: int, arrival: int, due: int) -> None:
        """For offline_gain: a worker's newest reading of those that arrived in one tick."""
        if self.arrivals is not None:
            self.arrivals[arrival] = tick
            self.hear(tick, due)

    def release(self, tick: int) -> int | None:
        """For offline_gain: the tick of the newest reading that arrived in this one."""
        if not self.arrivals:
            return None
        stamp = self.arrivals.get(tick)
        self.arrivals = {due: later for due, later in self.arrivals.items() if due > tick}
        return stamp

    def save(self) -> dict[str, Any]:
        variances = self.variances or {}
        return {
            "pace": [self.cadence.mean, self.cadence.longest],
            "heard": self.heard,
            "newest": self.newest,
            "pending": [[tick, pack(y), variances.get(tick, 0.0)] for tick, y in self.pending.items()],
            "interrupted": self.interrupted,
            "wrong_clock": self._clock is not None and self._clock.wrong,
        }

    def load(self, saved: Saved) -> None:
        mean, longest = map(float, saved["pace"])
        if not (0 < mean < 1e15 and 0 < longest < 1e15):
            raise ValueError("an interval is out of range")
        self.cadence.restore(mean, longest)
        self.heard = checked_tick(saved["heard"])
        self.newest = self.changed = checked_tick(saved["newest"])
        self.interrupted = bool(saved.get("interrupted"))
        if saved["wrong_clock"] and self._mode == "auto":
            self._clock, self._heed = ClockWatch(self._grid.period, wrong=True), True
        for tick, data, variance in saved["pending"] if self.enabled else ():
            values = unpack(data, (self.width,), finite=False).tolist()
            if any(abs(value) >= LIMIT for value in values) or not 0 <= variance < LIMIT**2:
                raise ValueError("a reading is out of range")
            self.pending[checked_tick(tick)] = self._kept[tick % self._grid.slots] = values
            self._grid.remember(self._column, tick, (tick - 0.5) * self._grid.period)
            if self.variances is not None:
                self.variances[tick] = float(variance)

    def rewind(self, tick: int) -> None:
        """The host's clock has stepped back to `tick`."""
        for stale in [t for t in self.pending if t > tick + 1]:
            self.drop(stale, "too_late")
        self._grid.forget(self._column)
        self._crowds.clear()
        if self.status != "silent":
            self.heard = tick
        elif self.heard != NEVER:
            self.heard = min(self.heard, tick - int(self.cadence.timeout) - 1)
        self.newest, self.fast_until = min(self.newest, tick - 1), NEVER
        if self.changed != NEVER:
            self.changed = min(self.changed, tick - 1)
        if self.arrivals is not None:
            self.arrivals.clear()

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
        period = self._grid.period
        if stamp is not None and self._mode != "arrival":
            if not abs(stamp) < LIMIT:
                self.count("malformed")
                return None
            in_range = -1 <= self._grid.tick - self._grid.nearest(stamp) <= self._group.config.max_delay
            if self._mode == "auto" and (self._heed or not in_range):
                self._clock = self._clock or ClockWatch(period, proven=self._values is not None)
                newest = inf if self.newest == NEVER else self.newest * period
                if (news := self._clock.note(float(stamp), now, in_range, newest)) is not None:
                    self._group.tell("clock", self.name or None, news)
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
        tick = self._grid.nearest(stamp)
        repeat = self._grid.recall(self._column, tick) == (tick, stamp)
        self.count("future" if stamp > now else "duplicate" if repeat else "too_late")
        return None

    def _admit(self, tick: int, arrival: int, accuracy: float | None) -> bool:
        if self.arrivals is not None:
            self._note_arrival(tick, arrival)
        elif self.newest_only and tick <= arrival and not self._outruns_rivals(tick, arrival):
            return False
        if self.variances is not None:
            if accuracy is not None and 0 <= accuracy < LIMIT:
                self._stated = accuracy * accuracy
            self.variances[tick] = self._stated
        return True

    def _note_arrival(self, tick: int, arrival: int) -> bool:
        assert self.arrivals is not None
        due = max(tick, arrival)
        newest = tick > self.arrivals.get(due, NEVER)
        if newest:
            self.arrivals[due] = tick
        return newest

    def _outruns_rivals(self, tick: int, arrival: int) -> bool:
        """The newest-packet rule."""
        rivals = [other for other in self.pending if other <= arrival and other != tick]
        if tick < self.newest or any(other > tick for other in rivals):
            self.count("too_late" if tick < self.newest else "superseded")
            self._group.reach_back(tick)
            return False
        for other in rivals:
            self.drop(other, "superseded")
        return True

    def _offer_again(self, values: Values, stamp: float, now: float, accuracy: float | None) -> None:
        """A reading for a tick that has one already."""
        tick, arrival = self._grid.nearest(stamp), self._grid.tick
        slot, (_, newest_stamp) = tick % self._grid.slots, self._grid.recall(self._column, tick)
        crowd = self._crowds.get(slot)
        if crowd is not None and crowd.tick != tick:
            crowd = None
        if stamp == newest_stamp or (crowd is not None and stamp in crowd.stamps):
            # offline_gain takes the newest reading of a tick even if it has had it before.
            taken = self.arrivals is not None and arrival > self.heard and self._note_arrival(tick, arrival)
            self.count("used" if taken else "duplicate")
            if taken:
                self.hear(tick, arrival)
            return

        self._crowds[slot] = crowd = crowd or _Crowd(tick, newest_stamp, self._kept.get(slot, self.absent))
        crowd.add(stamp, values)
        self.fast_until = max(self.fast_until, tick + _FAST_FOR)
        if stamp > newest_stamp:
            self._grid.remember(self._column, tick, stamp)
            self._values, self._stamp, self._arrival = values, stamp, now
        averaged = self._group.config.within_tick == "mean"
        if not averaged and stamp < newest_stamp:
            self.count("superseded")
        elif not self._special or self._admit(tick, arrival, accuracy):
            self.supersede(tick)
            self.pending[tick] = crowd.mean() if averaged else values
            self.hear(tick, max(tick, arrival))
