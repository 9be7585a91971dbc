"""Steps groups of one shape together: takes their readings, refilters where one came late, and fuses."""

from collections.abc import Callable
from math import isfinite
from typing import NamedTuple

import numpy as np

from fusiond.engine.blueprint import Blueprint, Forms
from fusiond.engine.channel import NEVER
from fusiond.engine.filters import Filters
from fusiond.engine.guard import Guard
from fusiond.engine.history import REVIEW, History, Intake
from fusiond.engine.monitor import Monitor
from fusiond.engine.teacher import Teacher
from fusiond.engine.track import Track
from fusiond.estimation.bank import Fused
from fusiond.estimation.linalg import Array, Indices, Rows, diagonal
from fusiond.tuning.repeats import Repeats


class Result(NamedTuple):
    tracks: list[Track]
    x: Array
    P: Array
    weights: Array
    spread: list[float] | None
    local: Array | None


class Cohort:
    """`plain` leaves out the guard and the learner, as a worker does."""

    def __init__(
        self, history: History, blueprints: list[Blueprint], forms: list[Forms], plain: bool
    ) -> None:
        first = blueprints[0]
        self.history, self.tracks = history, history.tracks
        self.filters = filters = Filters(blueprints, forms, self.tracks[0].window + 2)
        self.monitor = Monitor(history, filters)
        self._all = np.arange(len(blueprints))
        self._follows_estimate, self._offline = first.moment_from_estimate, first.offline
        self._banks = [bank for bank in filters.banks.values() if not bank.form.shape.offline]
        self._repeats = self.teacher = self.guard = None
        if first.supervised and not plain:
            self._repeats = repeats = Repeats(*history.raw.shape[1:])
            self.teacher = Teacher(history, filters, repeats) if first.unknowns else None
            self.guard = Guard(history, filters, repeats, self.teacher) if first.group.guard else None
        self._offset = self._scale = None
        if self.teacher is not None:
            self._offset, self._scale = self.teacher.offset, self.teacher.scale
        self.varying: Callable[[int], Forms] | None = None  # the forms of a tick, for a single group
        self.wants_local = False
        self.redo: dict[int, int] = {}  # by row: a tick whose prediction was changed from outside

    @property
    def repeats(self) -> Repeats | None:
        return self._repeats

    def calibrate(self, offset: Array, scale: Array) -> None:
        """Give the stated calibration, (groups, values). A teacher has it already."""
        if self.teacher is None and (offset.any() or (scale != 1).any()):
            self._offset, self._scale = offset, scale

    def step(self, tick: int, tracks: list[Track]) -> Result | None:
        """Groups whose arithmetic has overflowed start again, and have no estimate in this tick."""
        try:
            return self._step(tick, tracks)
        except (np.linalg.LinAlgError, ArithmeticError):
            for track in tracks:
                self.reset(track)
            return None

    def _step(self, tick: int, tracks: list[Track]) -> Result | None:
        waking = [(track, self._wake(track, tick)) for track in tracks if track.waking]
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
            self._review(self._all[rows], tick)
        return self._result(tracks, rows, fused)

    def _result(self, tracks: list[Track], rows: Rows, fused: dict[str, Fused | None]) -> Result | None:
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
        if isfinite(float(np.vdot(x, x))) and isfinite(float(np.vdot(P, P))) and diagonal(P).min() >= 0:
            return result
        return self._salvage(result)

    def _salvage(self, result: Result) -> Result | None:
        P = result.P
        sound = np.isfinite(result.x).all(axis=1) & np.isfinite(P).all(axis=(1, 2))
        at = np.arange(P.shape[-1])
        P[:, at, at] = np.abs(P[:, at, at])  # a variance of zero, rounded
        for place in np.flatnonzero(~sound):
            self.reset(result.tracks[place])
        kept = np.flatnonzero(sound).tolist()
        return Result(
            [result.tracks[place] for place in kept],
            result.x[sound],
            P[sound],
            result.weights[sound],
            None if result.spread is None else [result.spread[place] for place in kept],
            None if result.local is None else result.local[sound],
        )

    def reset(self, track: Track) -> None:
        track.tell("reset", None, "the estimate has overflowed, and starts again from the next readings")
        track.sleep("it starts again")
        track.parked, track.forgotten = None, True
        for channel in track.channels:
            for tick in list(channel.pending):
                channel.drop(tick, "too_late")
        if self.teacher is not None:
            self.teacher.forget(track.row)

    def _wake(self, track: Track, tick: int) -> int:
        """Bring a sleeping group's filters up to where late readings can still reach. Returns that tick."""
        row, history, filters = track.row, self.history, self.filters
        blueprint = filters.blueprints[row]
        initial, start = blueprint.group.model.initial, tick - track.window
        fresh = track.parked is None
        if track.parked is None and initial is not None and not track.forgotten:
            track.parked = track.origin = min(track.earliest, tick) if track.origin is None else track.origin
            project = blueprint.system.dynamics.project
            prior = project @ initial.mean, project @ initial.covariance @ project.T
            filters.start(row, track.parked, *prior)
            if self._offline and track.parked < start:
                filters.restart_offline(row, track.parked)
        elif self._offline and track.parked is not None:
            filters.restart_offline(row, track.parked)

        held = None
        if history.controls is not None:
            held = history.controls[((track.parked or 0) - 1) % history.length, row].copy()
        if track.parked is not None and start <= track.parked <= tick and not track.rewound:
            start = track.parked
            history.clear(row, start - history.length * fresh, tick)
            track.floor = max(track.floor, start) if fresh else track.floor
        else:
            if track.parked is None:
                track.origin = min(track.earliest, tick)
            else:
                start = tick if track.rewound else start
                held = self._coast(track, track.parked, start, held)
                track.origin = min(
                    start if track.origin is None else track.origin,
                    start - blueprint.group.lag * track.rewound,
                )
            history.clear(row, tick - history.length, tick)
            track.floor = start
        if history.controls is not None and held is not None:
            history.controls[(start - 1) % history.length, row] = held
        track.rewound = False
        if track.parked is not None:
            track.parked = start
        return start

    def _coast(self, track: Track, tick: int, target: int, held: Array | None) -> Array | None:
        """Predict through the inputs that came while the group slept. Returns the one in force at the end."""
        if track.input is not None and held is not None:
            for stamp in sorted(stamp for stamp in track.input.pending if stamp < target):
                if tick < stamp:
                    self.filters.coast(track.row, tick, stamp, held)
                    tick = stamp
                given = np.array(track.input.pending[stamp])
                held = np.where(given == given, given, held)
                track.input.drop(stamp, "used")
        self.filters.coast(track.row, tick, target, held)
        return held

    def _resume(self, tick: int, intake: Intake, waking: list[tuple[Track, int]]) -> None:
        for track, start in waking:
            if track.next is None:  # it went back to sleep
                continue
            if track.parked is None:
                rows = np.array([track.row])
                readings = self.history.stretch(self.history.used, rows, start, tick + 1 - start)[:, 0]
                first = readings[np.isfinite(readings).any(axis=1).argmax()]
                self.filters.start(
                    track.row, start, *self.filters.prior_from(track.row, self._correct(rows, first)[0])
                )
            track.waking, track.earliest = False, -NEVER
            self.redo[track.row] = start
        for track in intake.tracks:
            start = min(self.redo.pop(track.row, tick), intake.since.get(track.row, tick))
            if start < tick:
                intake.since[track.row] = start
        if self._offline:
            for track, start in waking:
                self._catch_up_offline(track, start, tick)

    def _correct(self, rows: Rows, readings: Array) -> Array:
        if self._offset is None or self._scale is None:
            return np.atleast_2d(readings)
        return (readings - self._offset[rows]) / self._scale[rows]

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
        for name, bank in filters.banks.items():  # the watch comes first
            if bank.form.shape.offline:
                continue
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
                    filters.jolt(row, tick + 1, size, self._banks)
        return results

    def _filter_offline(self, tick: int, intake: Intake) -> Fused | None:
        """Each estimator takes the newest reading that arrived in this tick, whatever its stamp."""
        history = self.history
        readings = np.full((len(intake.tracks), history.raw.shape[2]), np.nan)
        for place, track in enumerate(intake.tracks):
            for channel in track.channels:
                assert channel.held is not None
                stamp = channel.held.get(tick, NEVER)
                if stamp >= max(track.floor, tick - track.window):
                    readings[place, channel.span] = history.used[
                        stamp % history.length, track.row, channel.span
                    ]
                channel.held = {due: stamp for due, stamp in channel.held.items() if due > tick}
            usable = [channel.status not in ("silent", "stuck", "faulty") for channel in track.channels]
            self.filters.trust(track.row, np.array(usable))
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
        self.monitor.review(rows, first, tick)
        self.filters.rein_in(rows, tick + 1)
        if self._repeats is None:
            return
        runs = self._repeats.update(rows, self.history.stretch(self.history.raw, rows, first))
        if self.guard is not None:
            self.guard.review(rows, first, tick)
        if self.teacher is not None:
            self.teacher.review(rows, first, tick, runs)

    def _tell_guard(self, retuned: set[int]) -> None:
        while retuned:
            row = retuned.pop()
            if self.guard is not None:
                self.guard.refresh(row)
