"""Groups with a linear model: their readings go through banks of Kalman filters.

    predict → guard → filter and fuse → interval

Ticks that no late reading can change any more are reviewed `STRETCH` at a time. The guard then looks for
lasting faults, and the learner retunes the calibration and the filters.
"""

from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np

from fusiond.errors import ConfigError, Key
from fusiond.estimation.bank import Fused
from fusiond.estimation.intervals import state_widths
from fusiond.estimation.linalg import Z95, Array, Indices, pieces
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import Estimator, Match, Options, Posterior
from fusiond.estimators.linear.adaptation import ModelTest, SilentInputs, is_testable
from fusiond.estimators.linear.bounds import Bounds
from fusiond.estimators.linear.filters import Filters, Plans
from fusiond.estimators.linear.first_prior import start_from_readings
from fusiond.estimators.linear.guard.guard import Guard
from fusiond.estimators.linear.learning import Learning
from fusiond.estimators.linear.monitor import Monitor
from fusiond.estimators.linear.split.estimates import WorkersEstimates
from fusiond.intake.grid import NEVER, checked_tick
from fusiond.intake.window import STRETCH, Intake, Readings, Window
from fusiond.model.group import Forms, GroupModel
from fusiond.records import DISTRUSTED, Figures, SensorFigures, Settled
from fusiond.tuning.repeats import Repeats

_REVIEWED_AT_ONCE = 200  # groups: it bounds the temporary arrays


class LinearEstimator(Estimator):
    """A stage that the groups have no use for is None."""

    def __init__(self, window: Window, models: list[GroupModel], plans: Plans, options: Options) -> None:
        super().__init__(window, models)
        first, shape = models[0], window.raw.shape[1:]
        self.filters = filters = Filters(models, plans, depth=self.groups[0].window + 1)
        splits = options.remote and first.estimates_locally
        self.test = ModelTest(window, filters, acts=not splits) if is_testable(first) else None
        self.repeats = self.guard = self.learning = self.workers = None
        if (guarded := first.group.guard and not first.choice.screen_only) or first.left_to_learn:
            self.repeats = repeats = Repeats(*shape)
            self.guard = Guard(window, filters, repeats, self.test) if guarded else None
            self.learning = Learning(self, filters, repeats) if first.left_to_learn else None
        if splits:
            self.workers = WorkersEstimates(window, filters)
        self.inputs = None if window.controls is None else SilentInputs(window, filters)
        self._unfit: dict[int, str] = {}  # by row: why its matrices have no valid value just now
        if first.in_time:
            filters.varying = self._forms_at
        self.bounds, self.monitor = Bounds(window, filters), Monitor(window, filters)
        self._local, self._on_settled = options.local, options.on_settled
        self._spreads = any(first.left_to_learn.offsets)

        self._all = np.arange(len(models))
        self._unreviewed = np.full(len(models), NEVER)  # each group's first such tick
        self._fresh: set[int] = set()  # the groups that have begun afresh since their last review
        self._fused: dict[str, Fused | None] = {}  # by bank, at the newest tick
        self._arrivals = np.full(
            shape if filters.offline else 0, np.nan
        )  # offline_gain's readings of that tick

    def reset(self, row: int) -> None:
        self.filters.reset(row, self.models[row].forms(local=self._local))
        self._unreviewed[row] = NEVER
        self._unfit.pop(row, None)
        for stage in (
            self.repeats,
            self.learning,
            self.guard,
            self.workers,
            self.test,
            self.bounds,
            self.monitor,
        ):
            if stage is not None:
                stage.reset(row)

    def _forms_at(self, row: int, tick: int) -> Forms | None:
        group = self.groups[row]
        try:
            forms = self.models[row].forms_at(tick, max(tick - (group.origin or 0), 0), self._local)
        except ConfigError as error:
            text = f"at t = {tick * group.config.period:.15g}, {error}: the last valid matrices stay in use"
            if self._unfit.setdefault(row, text) is text:
                group.tell("mismatch", None, text)
            return None
        self._unfit.pop(row, None)
        return forms

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        self.filters.start(row, tick, mean, covariance)

    def wake(self, row: int) -> None:
        """Before a gap, review the ticks up to it. After a restart with no gap, they wait their turn."""
        group = self.groups[row]
        if group.parked is None:
            self._fresh.add(row)
        elif group.rewound or (group.next or 0) > group.parked + group.window:
            self._review_rest(row, group.parked)
        if self.workers is not None:
            self.workers.settle(row)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        self.filters.coast(row, tick, target, control)
        if self.test is not None:
            self.test.carry(row, tick, target)
        if self.inputs is not None:
            self.inputs.coast(row, target, target - tick)

    def forgets_within(self, row: int, ticks: int) -> bool:
        return self.filters.forgets_within(row, ticks)

    def note_step(self, row: int, tick: int, variance: float, current: int) -> None:
        if self.guard is None:  # a guard finds steps by itself
            self.filters.leap_by(row, tick, variance, current)

    def note_verdicts(self, row: int) -> None:
        self.filters.trust(row, np.array([c.verdict not in DISTRUSTED for c in self.groups[row].channels]))

    def begin(self, intake: Intake) -> None:
        for row, start in intake.starts.items():
            if (
                row in self._fresh
                or not intake.tick + 1 - self.window.length <= self._unreviewed[row] <= start
            ):
                self._unreviewed[row] = start
        if self.learning is not None:
            self.learning.greet(intake)
        if intake.starts:
            start_from_readings(self, self.filters, intake)
        if self.workers is not None:
            self.workers.begin(intake)
        if self.filters.offline:
            self._arrivals[intake.rows] = self.window.arrivals(intake).values

    def update(self, intake: Intake, readings: Readings) -> None:
        filters, workers = self.filters, self.workers
        if workers is not None:
            workers.before(readings.tick, intake.tick)
        if filters.stamped:
            prediction = filters.predict(readings if self.inputs is None else self.inputs.expect(readings))
            believed = prediction.present if self.guard is None else self.guard.select(prediction)
            self._fused = filters.update(prediction, believed, final=readings.tick == intake.tick)
            self.monitor.note(prediction)
            if self.test is not None:
                self.test.note(prediction, filters.leaps_at(readings.tick))
            if self.inputs is not None:
                self.inputs.widen(readings.tick)
            if readings.tick != intake.tick:
                filters.leap_again(readings.rows, readings.tick)
        if workers is not None:
            workers.after(readings.rows, readings.tick)

    def conclude(self, intake: Intake) -> Posterior:
        filters, fused, rows = self.filters, self._fused, intake.rows
        if filters.offline:
            for group in intake.groups:
                filters.trust(group.row, np.array(group.usable))
            fused["main"] = filters.update_offline(
                Readings(rows, intake.tick, self._arrivals[rows], None, None)
            )
        self._review_settled(intake)
        if self.test is not None:
            self.test.tell(intake)
        main = fused["main"]
        assert main is not None
        self.monitor.note_weights(rows, main.weights)
        x, P, spread, local = main.mean, main.covariance, None, None
        if self.workers is not None:
            P = self.workers.widen(intake, main)
        if self.learning is not None:
            x, P = self.learning.publish(rows, x, P)
            spread = self.learning.spread[rows].tolist() if self._spreads else None
            if self.workers is not None:
                self.workers.levels[rows] = x[:, 0] - main.mean[:, 0]
        if self._local:
            name = "local" if "local" in fused else "main"
            own, visible = fused[name], filters.banks[name].form.visible[rows]
            assert own is not None
            local = np.where(visible, own.local.reshape(visible.shape), np.nan) + (x - main.mean)[:, None]
        uncertainty, widths = self._uncertainty(intake, x, P), None
        if self.test is not None and (doubt := self.test.doubt(intake)) is not None:
            uncertainty, widths = uncertainty + doubt[:, 0], state_widths(P, uncertainty) + doubt
        return Posterior(
            intake.groups, self.bounds.clamp(intake, x), P, uncertainty.tolist(), spread, local, widths=widths
        )

    def _uncertainty(self, intake: Intake, x: Array, P: Array) -> Array:
        """Independent errors add in squares. An explanation that is still open adds its whole distance."""
        width = Z95 * np.sqrt(P[:, 0, 0])
        if (bounds := self.bounds.error(intake, x)) is not None:
            width = np.hypot(width, bounds)
        if self.learning is not None:
            # Twice the RMS of the offsets holds about 9 in 10 of real errors.
            width = np.hypot(width, 2 * self.learning.disagreement[intake.rows])
        return width if self.guard is None else width + self.guard.doubt(intake.rows)

    def _review_settled(self, intake: Intake) -> None:
        """Each group counts its stretches from its own start."""
        stop = intake.tick + 1 - self.groups[0].window  # no late reading can reach back before it
        due = self._unreviewed[intake.rows] == stop - STRETCH
        if np.count_nonzero(due):
            rows = self._all[intake.rows][due]
            for piece in pieces(len(rows), _REVIEWED_AT_ONCE):
                self._review(rows[piece], range(stop - STRETCH, stop), intake.tick + 1)

    def _review_rest(self, row: int, following: int) -> None:
        first = int(self._unreviewed[row])
        if following - self.window.length <= first < following:
            self._review(self._all[row, None], range(first, following), following, last=True)

    def _review(self, rows: Indices, ticks: range, following: int, last: bool = False) -> None:
        guard, learning, window = self.guard, self.learning, self.window
        self._unreviewed[rows] = ticks.stop
        leaps = self.filters.settle_leaps(rows, ticks.stop)
        deviations = self.monitor.review(rows, ticks, following)
        self.filters.rein_in(rows, following)
        for row in rows.tolist() if self._on_settled or self._fresh else ():
            for record in self._settled(row, ticks, leaps.get(row, {})) if self._on_settled else ():
                assert self._on_settled is not None
                self._on_settled(record)
            self._fresh.discard(row)
        if self.workers is not None:
            self.workers.reconsider(rows)
        if self.repeats is None:
            return
        raw = window.stretch(window.raw, rows, ticks)
        if guard is None and self.models[0].choice.families:  # the repeats of a stuck sensor are no habit
            raw = np.where(np.isnan(window.stretch(window.used, rows, ticks)), np.nan, raw)
        runs = self.repeats.update(rows, raw)
        if guard is not None:
            for row, finding in guard.review(rows, ticks, following):
                with self.isolating(row):
                    guard.act_on(
                        row, finding if learning is None else learning.remedy(row, finding), following - 1
                    )
        if learning is not None:
            learning.review(rows, ticks, following, runs, leaps)
            for row in () if last else learning.refuted(rows, ticks, deviations):
                self.failed[row] = "the readings contradict what was learned of them"

    def _settled(self, row: int, ticks: range, leaps: dict[int, float]) -> Iterator[Settled]:
        window, filters, (offsets, gains) = self.window, self.filters, self._published_calibration(row)
        first = max(ticks.start, self.groups[row].origin or 0) if row in self._fresh else ticks.start
        for tick in range(first, ticks.stop):
            at = tick % window.length, row
            believed = np.isfinite(window.used[at])
            begins = tick == first and row in self._fresh
            yield Settled(
                group=self.groups[row].name,
                tick=tick,
                readings=(np.where(believed, window.used[at], window.raw[at]) - offsets) / gains,
                believed=believed,
                variances=filters.noise[row] + (0.0 if window.stated is None else window.stated[at]),
                control=None if window.controls is None else window.controls[at].copy(),
                leap=inf if begins else leaps.get(tick, 0.0) * float(filters.signal[row, 0]),
            )

    def flush(self) -> None:
        for group in self.groups:
            if (following := group.predicted) is not None:
                self._review_rest(group.row, following)

    def _published_calibration(self, row: int) -> tuple[Array, Array]:
        if self.learning is not None and not self.models[row].choice.screen_only:
            return self.learning.published_calibration(row)
        return self.window.calibration.offset[row], self.window.calibration.gain[row]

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
        faults = () if self.test is None else self.test.warnings(row)
        unfit = (self._unfit[row],) if row in self._unfit else ()
        return Figures(monitor.consistency(row), sensors, faults + unfit, bool(faults))

    def reach(self, row: int) -> Array:
        reach: Array = self.filters.reach[row]
        return reach

    def learned(self, row: int) -> dict[Key, Any]:
        return {} if self.learning is None else self.learning.learned(row)

    def save(self, row: int) -> dict[str, Any]:
        saved: dict[str, Any] = {}
        if self.workers is not None:
            saved["parameters"] = self.workers.save(row)
        if (tick := self.groups[row].predicted) is not None:
            saved["filters"] = self.filters.save(row, tick)
            first = int(self._unreviewed[row])
            if self.repeats is not None and tick - self.window.length <= first < tick:
                saved["unreviewed"] = [first, self.window.save_ticks(row, range(first, tick))]
        for name, stage in (
            ("repeats", self.repeats),
            ("guard", self.guard),
            ("learner", self.learning),
            ("model", self.test),
        ):
            if stage is not None:
                saved[name] = stage.save(row)
        return saved

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        self.load_learned(row, saved, match)
        running = "filters" in saved and self.filters.load(
            row, match.tick(saved), saved["filters"], match.unchanged
        )
        if running and match.unchanged and "unreviewed" in saved:
            first, stop = checked_tick(saved["unreviewed"][0]), match.tick(saved)
            if stop - self.window.length <= first < stop:  # a smaller `max_delay` has no room for them
                self.window.load_ticks(row, range(first, stop), saved["unreviewed"][1])
                self._unreviewed[row] = first
        if self.workers is not None and match.unchanged:
            self.workers.load(row, saved.get("parameters"))
        if self.test is not None and running and "model" in saved:
            self.test.load(row, saved["model"])
        if self.guard is not None:
            self.guard.load(row, saved, match)
        return running

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        if self.repeats is not None and "repeats" in saved:
            self.repeats.load(row, saved["repeats"], match.values)
        if self.learning is not None:
            self.learning.load(row, saved, match)
