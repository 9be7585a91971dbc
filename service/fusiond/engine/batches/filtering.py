"""Groups with a model: their readings go through banks of Kalman filters."""

from collections.abc import Iterator
from math import inf, isfinite
from typing import Any

import numpy as np

from fusiond.engine.batches.base import CentreBatch, Options
from fusiond.engine.calibrate import Calibration
from fusiond.engine.checkpoint import Match, inherit, summary
from fusiond.engine.filter import waking
from fusiond.engine.filter.filters import Filters, Plans
from fusiond.engine.learn.learning import Learning
from fusiond.engine.publish.interval import Bounds
from fusiond.engine.publish.monitor import Monitor
from fusiond.engine.publish.publisher import Result
from fusiond.engine.select.guard import Guard
from fusiond.engine.select.screen import Screen
from fusiond.engine.split.estimates import WorkersEstimates
from fusiond.errors import Key
from fusiond.estimation.bank import Fused
from fusiond.estimation.linalg import Z95, Array, Indices, pieces
from fusiond.estimation.stored import Saved
from fusiond.intake.grid import NEVER
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.intake.window import STRETCH, Intake, Window
from fusiond.model.group import GroupModel
from fusiond.records import Figures, SensorFigures, Settled
from fusiond.tuning.repeats import Repeats

_REVIEWED_AT_ONCE = 200  # groups: it bounds the temporary arrays
_DISAGREEMENT = 2.0  # times the RMS of the offsets: such an interval holds about 9 in 10 of real errors


class FilterBatch(CentreBatch):
    """A stage that the groups have no use for is None."""

    def __init__(self, schedule: Schedule, models: list[GroupModel], plans: Plans, options: Options) -> None:
        super().__init__(schedule, models)
        first, screened = models[0], models[0].screened
        self.window = window = Window(self.groups, holds=not screened)
        ny = window.raw.shape[2]
        self.calibration = Calibration(
            [(np.zeros(ny), np.ones(ny)) if screened else m.calibration() for m in models]
        )
        self.filters = filters = Filters(models, plans, depth=self.groups[0].window + 1)
        self.screen = Screen(window, filters) if screened else None
        self.repeats = self.guard = self.learning = None
        if (guarded := first.group.guard and not screened) or first.left_to_learn:
            self.repeats = repeats = Repeats(len(models), ny)
            self.guard = Guard(window, filters, repeats) if guarded else None
            self.learning = (
                Learning(window, self.calibration, filters, repeats) if first.left_to_learn else None
            )
        calibrates = self.screen or self.learning
        self._spread = calibrates.spread if calibrates and any(first.unknowns.offsets) else None
        self.workers = None
        if options.remote and first.estimates_locally:
            self.workers = WorkersEstimates(window, self.calibration, self.screen, filters)
        self.bounds, self.monitor = Bounds(window, filters), Monitor(window, filters)
        self._local, self._on_settled = options.local, options.on_settled
        self._all = np.arange(len(models))
        self._unreviewed = np.full(len(models), NEVER)  # each group's first such tick
        self._fresh: set[int] = set()  # the groups that have begun afresh since their last review

    def _tick(self, tick: int, groups: list[GroupIntake]) -> Result | None:
        window, calibration, guard, filters = self.window, self.calibration, self.guard, self.filters
        starts = {group.row: self._catch_up(group, tick) for group in groups if group.waking}
        intake = window.take(tick, groups)  # intake
        if len(intake.groups) < len(groups):
            self.withdraw_sleepers(groups)
        if not intake.groups:
            return None
        if self.screen is not None:  # calibrate and select, by consensus
            self.screen.screen(intake)
        if self.learning is not None:
            self.learning.greet(intake, starts)
        waking.resume(starts, intake, window, calibration, filters)

        fused: dict[str, Fused | None] = {}
        for rows, at in intake.ticks() if self.workers is None else self.workers.ticks(intake):
            readings = calibration.apply(window.readings(rows, at))  # calibrate
            if filters.stamped:
                prediction = filters.predict(readings)
                believed = prediction.present if guard is None else guard.select(prediction)  # select
                fused = filters.update(prediction, believed, final=at == tick)  # filter, fuse
                self.monitor.note(prediction)
        if filters.offline:
            for group in intake.groups:
                filters.trust(group.row, np.array(group.usable))
            fused["main"] = filters.update_offline(calibration.apply(window.arrivals(intake)))

        intact = self._review_settled(intake)  # learn
        return self._result(intake, fused, intact)  # publish

    def _catch_up(self, group: GroupIntake, tick: int) -> int:
        if group.parked is not None:
            self._review_rest(group.row, group.parked)
        if self.workers is not None:
            self.workers.settle(group.row)
        if group.parked is None:
            self._fresh.add(group.row)
        self._unreviewed[group.row] = start = waking.catch_up(group, tick, self.window, self.filters)
        return start

    def _result(self, intake: Intake, fused: dict[str, Fused | None], intact: bool) -> Result:
        main, rows = fused["main"], intake.rows
        assert main is not None
        self.monitor.note_weights(rows, main.weights)
        x, P, spread, local = main.mean, main.covariance, None, None
        if self.workers is not None:
            P = self.workers.widen(intake, main)
        if self.learning is not None:
            x, P = self.learning.publish(rows, x, P)
            if self.workers is not None:
                self.workers.levels[rows] = x[:, 0] - main.mean[:, 0]
        if self._local:
            name = "local" if "local" in fused else "main"
            own, visible = fused[name], self.filters.banks[name].form.visible[rows]
            assert own is not None
            local = np.where(visible, own.local.reshape(visible.shape), np.nan) + (x - main.mean)[:, None]
        if self._spread is not None:
            spread = self._spread[rows].tolist()
        uncertainty = self._uncertainty(intake, x, P)
        result = Result(intake.groups, self.bounds.clamp(intake, x), P, uncertainty.tolist(), spread, local)
        if (
            intact
            and isfinite(np.vdot(x, x) + uncertainty @ uncertainty)
            and (main.cached or isfinite(np.vdot(P, P)))
        ):
            return result
        sound = np.isfinite(x).all(axis=1) & np.isfinite(P).all(axis=(1, 2)) & np.isfinite(uncertainty)
        for place in np.flatnonzero(~sound):
            self.start_again(intake.groups[place], "the estimate has overflowed")
        return result.only(np.array([group.next is not None for group in intake.groups]))

    def _uncertainty(self, intake: Intake, x: Array, P: Array) -> Array:
        """Independent errors add in squares. An explanation that is still open adds its whole distance."""
        rows, width = intake.rows, Z95 * np.sqrt(P[:, 0, 0])
        if (bounds := self.bounds.error(intake, x)) is not None:
            width = np.hypot(width, bounds)
        if self.learning is not None:
            width = np.hypot(width, _DISAGREEMENT * self.learning.disagreement[rows])
        if self.screen is not None:
            width = np.hypot(width, self.screen.calibration_error(rows)) + self.screen.doubt(rows, x[:, 0])
        return width if self.guard is None else width + self.guard.doubt(rows)

    def _review_settled(self, intake: Intake) -> bool:
        """Each group counts its stretches from its own start. False if one has had to start again."""
        stop = intake.tick + 1 - self.groups[0].window  # no late reading can reach back before it
        due = self._unreviewed[intake.rows] == stop - STRETCH
        if not np.count_nonzero(due):
            return True
        rows = self._all[intake.rows][due]
        for piece in pieces(len(rows), _REVIEWED_AT_ONCE):
            self._review(rows[piece], range(stop - STRETCH, stop), intake.tick + 1)
        return all(group.next is not None for group in intake.groups)

    def _review_rest(self, row: int, following: int) -> None:
        """Before a gap, review the ticks up to it."""
        first = int(self._unreviewed[row])
        if following - self.window.length <= first < following:
            self._review(self._all[row, None], range(first, following), following, last=True)

    def _review(self, rows: Indices, ticks: range, following: int, last: bool = False) -> None:
        guard, learning, window = self.guard, self.learning, self.window
        self._unreviewed[rows] = ticks.stop
        leaps, deviations = (
            self.filters.settle_leaps(rows, ticks.stop),
            self.monitor.review(rows, ticks, following),
        )
        self.filters.rein_in(rows, following)
        if self._on_settled is not None:
            for row in rows.tolist():
                for record in self._settled(row, ticks, leaps.get(row, {})):
                    self._on_settled(record)
        if self.workers is not None:
            self.workers.reconsider(rows)
        if self.repeats is None:
            return
        raw = window.stretch(window.raw, rows, ticks)
        if self.screen is not None:  # the repeats of a sensor that it has found stuck are no habit
            raw = np.where(np.isnan(window.stretch(window.used, rows, ticks)), np.nan, raw)
        runs = self.repeats.update(rows, raw)
        if guard is not None:
            for row, finding in guard.review(rows, ticks, following):
                guard.act_on(
                    row, finding if learning is None else learning.remedy(row, finding), following - 1
                )
        if learning is not None:
            learning.review(rows, ticks, following, runs, leaps)
            for row in () if last else learning.refuted(rows, ticks, deviations):
                self.start_again(self.groups[row], "the readings contradict what was learned of them")

    def _settled(self, row: int, ticks: range, leaps: dict[int, float]) -> Iterator[Settled]:
        window, filters, (offsets, gains) = self.window, self.filters, self._published_calibration(row)
        for tick in range(
            max(ticks.start, self.groups[row].origin or 0) if row in self._fresh else ticks.start, ticks.stop
        ):
            at = tick % window.length, row
            used, believed = window.used[at], np.isfinite(window.used[at])
            own = (np.where(believed, used, window.raw[at]) - offsets) / gains
            leap = inf if row in self._fresh else leaps.get(tick, 0.0) * float(filters.signal[row, 0])
            self._fresh.discard(row)
            yield Settled(
                group=self.groups[row].name,
                tick=tick,
                readings=np.where(believed, used, own) if self.screen else own,
                believed=believed,
                variances=filters.noise[row] + (0.0 if window.stated is None else window.stated[at]),
                control=None if window.controls is None else window.controls[at].copy(),
                leap=leap,
            )

    def flush(self) -> None:
        for group in self.groups:
            if (following := group.predicted) is not None:
                self._review_rest(group.row, following)

    def _published_calibration(self, row: int) -> tuple[Array, Array]:
        if self.screen is not None:
            return self.screen.groups[row].calibration()
        if self.learning is not None:
            return self.learning.published_calibration(row)
        return self.calibration.offset[row], self.calibration.gain[row]

    def forget(self, row: int) -> None:
        super().forget(row)
        if self.screen is not None:
            self.screen.groups[row].forget()
        for owner in (self.learning, self.guard, self.workers):
            if owner is not None:
                owner.forget(row)

    def figures(self, row: int) -> Figures:
        group, monitor = self.groups[row], self.monitor
        heard = np.ones(self.window.raw.shape[2], bool) if self.learning is None else self.learning.heard(row)
        known = np.where(heard, [*self._published_calibration(row), np.sqrt(self.filters.noise[row])], np.nan)
        shares, innovations = [np.nan] * len(group.channels), np.full(len(heard), np.nan)
        if group.next is not None and not group.waking:
            shares, innovations = monitor.shares(row), monitor.innovations(row, group.next)
        sensors = [
            SensorFigures(share, float(innovations[c.span.start]), *known[:, c.span.start].tolist())
            for c, share in zip(group.channels, shares, strict=True)
        ]
        warnings = () if self.screen is None else self.screen.groups[row].figures().warnings
        return Figures(monitor.consistency(row), sensors, warnings)

    def learned(self, row: int) -> dict[Key, Any]:
        values = {} if self.learning is None else self.learning.learned(row)
        if self.screen is not None:
            calibration, own = self.screen.groups[row].learned(), ("offset", "scale")
            values = {key: value for key, value in values.items() if key[-1] not in own}
            values |= {key: value for key, value in calibration.items() if key[-1] in own}
        return values

    def save(self, row: int) -> dict[str, Any]:
        saved: dict[str, Any] = {"intake": self.groups[row].save()}
        if self.workers is not None:
            saved["parameters"] = self.workers.save(row)
        if (tick := self.groups[row].predicted) is not None:
            saved |= {"window": self.window.save(row, tick), "filters": self.filters.save(row, tick)}
        if self.screen is not None:
            saved["consensus"] = self.screen.groups[row].save()
        if self.repeats is not None:
            saved["repeats"] = self.repeats.save(row)
        if self.learning is not None:
            saved["learner"] = self.learning.save(row)
        return saved

    def load(self, row: int, saved: Saved, match: Match) -> None:
        self.load_learned(row, saved, match, resume=True)
        # A learner's filters run at a level of their own, which a consensus knows nothing of.
        comparable = self.screen is None or "consensus" in saved or "learner" not in saved
        running = comparable and "filters" in saved
        if running:
            self.window.load(row, saved["window"], match.sensors)
            running = self.filters.load(row, match.tick(saved), saved["filters"], match.unchanged)
        if self.workers is not None and match.unchanged:
            self.workers.load(row, saved.get("parameters"))
        self.groups[row].load(saved["intake"], match.sensors, running, verdicts=self.guard is not None)
        if self.guard is not None:
            self.guard.follow_verdicts(row)

    def load_learned(self, row: int, saved: Saved, match: Match, resume: bool = False) -> None:
        if self.repeats is not None and "repeats" in saved:
            self.repeats.load(row, saved["repeats"], match.values)
        if self.learning is not None and "learner" in saved:
            self.learning.load(row, saved["learner"], match.sensors, match.values)
        if self.screen is not None and "consensus" in saved:
            self.screen.groups[row].load(saved["consensus"], match.names, resume)
        elif self.screen is not None and "learner" in saved:
            self.screen.groups[row].inherit(*inherit(saved, match, self.models[row]))
        if self.learning is not None and "consensus" in saved and not (self.screen and "learner" in saved):
            self.learning.inherit(row, *summary(saved["consensus"], match))
