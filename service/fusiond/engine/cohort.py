"""Steps groups of one shape together: takes their readings, refilters where one came late, and fuses."""

from collections.abc import Callable
from itertools import compress
from math import isfinite
from typing import NamedTuple

import numpy as np

from fusiond.engine.beat import NEVER
from fusiond.engine.blueprint import Forms
from fusiond.engine.filters import Filters, Plans
from fusiond.engine.guard import Guard
from fusiond.engine.history import REVIEW, History, Intake
from fusiond.engine.monitor import Monitor
from fusiond.engine.teacher import Teacher
from fusiond.engine.track import Track
from fusiond.engine.waking import wake
from fusiond.estimation.bank import Fused
from fusiond.estimation.linalg import Array, Indices, Mask, Rows, pieces
from fusiond.tuning.repeats import Repeats

_REVIEWED_AT_ONCE = 200  # groups: it bounds the temporary arrays


class Result(NamedTuple):
    tracks: list[Track]
    x: Array
    P: Array
    weights: Array
    spread: list[float] | None
    local: Array | None

    def only(self, kept: Mask) -> "Result":
        return Result(
            list(compress(self.tracks, kept)),
            self.x[kept],
            self.P[kept],
            self.weights[kept],
            None if self.spread is None else list(compress(self.spread, kept)),
            None if self.local is None else self.local[kept],
        )


class Cohort:
    """`plain` leaves out the guard and the learner, as a worker does."""

    def __init__(self, history: History, plans: Plans, plain: bool) -> None:
        first = plans.blueprints[0]
        self.history, self.tracks = history, history.tracks
        # The ticks that a late reading can reach; and for a worker's packets, the one before them.
        depth = self.tracks[0].window + 1 + plain
        self.filters = filters = Filters(plans, depth)
        self.monitor = Monitor(history, filters)
        self._all = np.arange(len(self.tracks))
        self._follows_estimate, self._offline = first.moment_from_estimate, first.offline
        self.repeats = self.teacher = self.guard = None
        if first.supervised and not plain:
            self.repeats = repeats = Repeats(*history.raw.shape[1:])
            self.teacher = Teacher(history, filters, repeats) if first.unknowns else None
            self.guard = Guard(history, filters, repeats, self.teacher) if first.group.guard else None
        self._offset, self._scale = filters.calibration[:, 0], filters.calibration[:, 1]
        self._calibrates = bool(self.teacher or self._offset.any() or (self._scale != 1).any())
        if self.teacher is not None:
            self._offset, self._scale = self.teacher.offset, self.teacher.scale
        self.varying: Callable[[int], Forms] | None = None  # the forms of a tick, for a single group
        self.wants_local = False
        self._plain = plain
        self.began: dict[int, int] = {}  # by row: where a worker's filter began, if readings may be older
        self.redo: dict[int, int] = {}  # by row: a tick whose prediction was changed from outside

    def step(self, tick: int, tracks: list[Track]) -> Result | None:
        """Groups whose arithmetic has overflowed start again, and have no estimate in this tick."""
        try:
            return self._step(tick, tracks)
        except (np.linalg.LinAlgError, ArithmeticError):
            for track in tracks:
                self.reset(track)
            return None

    def _step(self, tick: int, tracks: list[Track]) -> Result | None:
        waking = [(track, wake(track, tick, self.history, self.filters)) for track in tracks if track.waking]
        intake = self.history.take(tick, tracks)
        tracks, rows, _, since = intake
        if not tracks:
            return None
        if self.teacher is not None:
            self.teacher.greet(tick, intake)
        if waking or self.redo:
            self._resume(tick, intake, waking)
        if self.teacher is not None and self.teacher.retuned:
            self._tell_guard(self.teacher.retuned)

        if self.began:  # a worker passes on readings from before its own start, but cannot use them
            since = {row: max(at, self.began.get(row, at)) for row, at in since.items()}
        if since:
            changed, earliest = np.array(list(since)), np.array(list(since.values()))
            for past in range(min(since.values()), tick):
                some = changed[earliest <= past]
                self._filter(slice(None) if len(some) == len(self._all) else some, past, False)
        fused = self._filter(rows, tick, True)
        if self._offline:
            fused["main"] = self._filter_offline(tick, intake)
        for track in tracks:
            track.next = tick + 1
        if not tick % REVIEW:
            for piece in pieces(len(tracks), _REVIEWED_AT_ONCE):
                self._review(self._all[rows][piece], tick)
            if any(track.next is None for track in tracks):
                return self._salvage(self._result(tracks, rows, fused))
        return self._result(tracks, rows, fused)

    def _result(self, tracks: list[Track], rows: Rows, fused: dict[str, Fused | None]) -> Result:
        main, teacher = fused["main"], self.teacher
        assert main is not None
        x, P, spread, local = main.mean, main.covariance, None, None
        if teacher is not None:
            x, P = teacher.publish(rows, x, P)
            if teacher.spreads is not None:
                spread = [teacher.spreads[track.row] for track in tracks]
        if self.wants_local:
            name = "local" if "local" in fused else "main"
            own, visible = fused[name], self.filters.banks[name].form.visible[rows]
            assert own is not None
            local = np.where(visible, own.local.reshape(visible.shape), np.nan) + (x - main.mean)[:, None]
        result = Result(tracks, x, P, main.weights, spread, local)
        if isfinite(np.vdot(x, x)) and (main.cached or isfinite(np.vdot(P, P))):
            return result
        return self._salvage(result)

    def _salvage(self, result: Result) -> Result:
        """Less the groups that have overflowed, or have just been reset."""
        P = result.P
        sound = np.asarray(np.isfinite(result.x).all(axis=1) & np.isfinite(P).all(axis=(1, 2)))
        for place in np.flatnonzero(~sound):
            self.reset(result.tracks[place])
        sound &= np.array([track.next is not None for track in result.tracks], bool)
        return result.only(sound)

    def reset(self, track: Track, reason: str = "the estimate has overflowed") -> None:
        track.tell("reset", None, f"{reason}: it starts again from the next readings")
        track.sleep("it starts again")
        track.parked, track.forgotten = None, True
        for channel in track.channels:
            for tick in list(channel.pending):
                channel.drop(tick, "too_late")
            channel.verdict = None
        if self.teacher is not None:
            self.teacher.forget(track.row)
        if self.guard is not None:
            self.guard.forget(track)

    def _resume(self, tick: int, intake: Intake, waking: list[tuple[Track, int]]) -> None:
        for track, start in waking:
            if track.next is None:  # it went back to sleep
                continue
            if track.parked is None:
                rows = np.array([track.row])
                readings = self.history.stretch(self.history.used, rows, start, tick + 1 - start)[:, 0]
                first = readings[None, np.isfinite(readings).any(axis=1).argmax()]
                self.filters.start(
                    track.row, start, *self.filters.prior_from(track.row, self._correct(rows, first)[0])
                )
            track.waking, track.earliest = False, -NEVER
            self.redo[track.row] = start
            initial = track.group.model.initial
            self.began.pop(track.row, None)
            if self._plain and initial is not None and initial.time is None and track.floor == track.origin:
                self.began[track.row], track.floor = start, NEVER
        for track in intake.tracks:
            start = min(self.redo.pop(track.row, tick), intake.since.get(track.row, tick))
            if start < tick:
                intake.since[track.row] = start
        if self._offline:
            for track, start in waking:
                self._catch_up_offline(track, start, tick)

    def _correct(self, rows: Rows, readings: Array) -> Array:
        return (readings - self._offset[rows]) / self._scale[rows] if self._calibrates else readings

    def _filter(self, rows: Rows, tick: int, final: bool) -> dict[str, Fused | None]:
        history, filters, guard = self.history, self.filters, self.guard
        slot = tick % history.length
        if self.varying is not None:
            filters.retune(0, self.varying(tick))
        if self._follows_estimate:
            filters.follow_estimate(rows, tick)
        readings = self._correct(rows, history.used[slot, rows])
        control = history.control(rows, tick)
        stated = None if history.stated is None else history.stated[slot, rows]
        present = readings == readings
        ny = readings.shape[1]
        results = {}
        for name, bank in filters.stamped.items():
            forecast = bank.forecast(rows, tick, control)
            innovations = readings - forecast[:, -ny:]
            if bank is filters.watch:
                history.innovations[slot, rows] = innovations
            innovations = np.where(present, innovations, 0.0)
            if guard is not None and bank is filters.watch:
                present = guard.vet(rows, tick, innovations, present, stated, final)
            results[name] = bank.update(rows, tick, forecast, innovations, present, stated, final)
        if guard is not None and not final and tick + 1 in guard.jolts:
            for row in self._all[rows].tolist():
                if size := guard.jolts[tick + 1].get(row):
                    filters.jolt(row, tick + 1, size, filters.stamped.values())
        return results

    def _filter_offline(self, tick: int, intake: Intake) -> Fused | None:
        """Each estimator takes the newest reading that arrived in this tick, whatever its stamp."""
        for track in intake.tracks:
            self.filters.trust(track.row, np.array(track.usable))
        readings = self.history.held(tick, intake.tracks)
        return self._update_offline(intake.rows, tick, self._correct(intake.rows, readings))

    def _catch_up_offline(self, track: Track, start: int, tick: int) -> None:
        for past in range(start, tick):
            self._update_offline(np.array([track.row]), past, np.full((1, self.history.raw.shape[2]), np.nan))

    def _update_offline(self, rows: Rows, tick: int, readings: Array) -> Fused | None:
        if self.varying is not None:
            self.filters.retune(0, self.varying(tick))
        bank, present = self.filters.main, readings == readings
        forecast = bank.forecast(rows, tick, None)
        innovations = np.where(present, readings - forecast[:, -readings.shape[1] :], 0.0)
        return bank.update(rows, tick, forecast, innovations, present, None, True)

    def _review(self, rows: Indices, tick: int) -> None:
        first = tick + 1 - self.tracks[0].window - REVIEW  # no late reading can reach these ticks any more
        deviations = self.monitor.review(rows, first, tick)
        self.filters.rein_in(rows, tick + 1)
        if self.repeats is None:
            return
        runs = self.repeats.update(rows, self.history.stretch(self.history.raw, rows, first))
        if self.guard is not None:
            self.guard.review(rows, first, tick)
        if self.teacher is not None:
            self.teacher.review(rows, first, tick, runs)
            for row in () if deviations is None else self.teacher.refuted(rows, first, deviations):
                self.reset(self.tracks[row], "the readings contradict what was learned of them")

    def _tell_guard(self, retuned: set[int]) -> None:
        while retuned:
            row = retuned.pop()
            if self.guard is not None:
                self.guard.refresh(row)
