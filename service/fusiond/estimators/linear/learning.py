"""Feeds each group's learner, and puts what it learns into the calibration and the filters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fusiond.errors import Key
from fusiond.estimation.linalg import Array, Indices, Mask, Rows
from fusiond.estimation.stored import Saved
from fusiond.estimators import heritage
from fusiond.estimators.heritage import Heritage
from fusiond.estimators.interface import Estimator, Match
from fusiond.estimators.linear.filters import Filters
from fusiond.estimators.linear.guard.diagnosis import Finding
from fusiond.intake.window import Intake
from fusiond.tuning.blocks import Stretch
from fusiond.tuning.learner import Learner
from fusiond.tuning.repeats import Repeats


class Learning:
    """Arrays are by group. x is published as `x + shift`, and its covariance as `inflation · P + excess`."""

    def __init__(self, estimator: Estimator, filters: Filters, repeats: Repeats) -> None:
        window, calibration, self._isolating = (
            estimator.window,
            estimator.window.calibration,
            estimator.isolating,
        )
        self._window, self._calibration, self._filters, self._repeats = window, calibration, filters, repeats
        self._groups, first = window.groups, filters.models[0]
        self._calibrates = not first.choice.screen_only  # else a screen does
        (groups, ny), n = calibration.offset.shape, first.states
        self._shift, self._excess = np.zeros((groups, n)), np.zeros((groups, n, n))
        self._inflation = np.ones((groups, 1, 1))
        self.disagreement = np.zeros(groups)  # of the offsets that set the first state's level
        self.spread = np.zeros(groups)
        self._cold = np.ones((groups, ny), bool)
        self._any_cold = True
        self._learners = [Learner(model.system, model.left_to_learn) for model in filters.models]
        for row in range(groups):
            self._mark_learning(row, None)

    def greet(self, intake: Intake) -> None:
        """Show the learners their sensors' first readings, before the filters take them."""
        if not self._any_cold:
            return
        window, tick = self._window, intake.tick
        news: dict[tuple[int, int], Mask] = {}
        for at, row, span, _ in intake.late:
            news.setdefault((at, row), np.zeros(self._cold.shape[1], bool))[span] = self._cold[row, span]
        current = window.raw[tick % window.length, intake.rows]
        cold = self._cold[intake.rows] & (current == current)
        if np.count_nonzero(cold):
            news |= {
                (tick, intake.groups[place].row): cold[place] for place in np.flatnonzero(cold.any(axis=1))
            }
        for (at, row), new in sorted(news.items(), key=lambda item: item[0]):
            if new.any():
                predicted = None
                if row not in intake.starts:
                    predicted = self._filters.watch.forecast(np.array([row]), at, None)[0, -len(new) :]
                readings = self._prepared(row, window.used[at % window.length, row])
                with self._isolating(row):
                    self._apply(
                        row, self._learners[row].greet(readings, new & (readings == readings), predicted)
                    )

    def _prepared(self, row: int, readings: Array) -> Array:
        """With the part of their calibration undone that is not the learner's to find."""
        undo = self._calibration.as_stated if self._calibrates else self._calibration.correct
        return undo(row, readings)

    def review(
        self,
        rows: Indices,
        ticks: range,
        following: int,
        runs: Array,
        leaps: Mapping[int, Mapping[int, float]],
    ) -> None:
        """Learn from settled ticks. `runs` counts each reading's repeats; `leaps` is by row, then tick."""
        window, calibration, repeats = self._window, self._calibration, self._repeats
        raw = window.stretch(window.raw, rows, ticks)
        readings = np.where(raw == raw, window.stretch(window.used, rows, ticks), np.nan)  # no stand-ins
        controls = None if window.controls is None else window.stretch(window.controls, rows, ticks)
        variances = None if window.stated is None else window.stretch(window.stated, rows, ticks)
        idle = repeats.idle(rows, runs)
        for place, row in enumerate(rows.tolist()):
            learner, group = self._learners[row], self._groups[row]
            stretch = Stretch(
                first=ticks.start,
                readings=self._prepared(row, readings[:, place]),
                idle=idle[:, place],
                variances=None if variances is None else variances[:, place],
                controls=None if controls is None else controls[:, place],
                jumps=list(leaps.get(row, ())),
                steps=repeats.step(row) / np.abs(calibration.gain[row] / learner.calibration.scale),
                repeats=repeats.mean_run[row],
                moment=self._filters.moment(np.array(row), following) if learner.needs_moment else None,
            )
            healthy = [channel.verdict in (None, "learning") for channel in group.channels]
            with self._isolating(row):
                self._apply(
                    row, learner.absorb(stretch, np.repeat(healthy, [c.width for c in group.channels]))
                )
            self._mark_learning(row, following)

    def refuted(self, rows: Indices, ticks: range, deviations: Array) -> list[int]:
        """The groups that must learn again from the start."""
        raw = self._window.stretch(self._window.raw, rows, ticks)
        return [
            row
            for place, row in enumerate(rows.tolist())
            if self._learners[row].is_refuted(self._prepared(row, raw[:, place]), deviations[place])
        ]

    def remedy(self, row: int, finding: Finding) -> Finding:
        """A sensor whose fault is in a learned parameter is not distrusted: that is learned afresh."""
        learner, span = self._learners[row], self._groups[row].channels[finding.sensor].span
        if finding.noise is not None and learner.relearn_noise(span, finding.noise):
            outcome = "gets less weight"
        elif finding.shift is not None and learner.calibration.move(span, finding.shift):
            outcome = "is calibrated afresh"
        else:
            return finding
        self._apply(row, finding.noise is not None)
        return Finding(finding.sensor, None, f"{finding.reason}, so it {outcome}")

    def publish(self, rows: Rows, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return mean + self._shift[rows], covariance * self._inflation[rows] + self._excess[rows]

    def _apply(self, row: int, plant_changed: bool) -> None:
        learner, filters = self._learners[row], self._filters
        if plant_changed:
            filters.retune(row, filters.models[row].forms(learner.plant(), local="local" in filters.banks))
        self._inflation[row] = learner.inflation
        if (fit := learner.calibration).learns:
            self._calibration.set(row, *self._calibration.composed(row, fit.intercept, fit.scale))
            self._shift[row], self._excess[row] = fit.shift, fit.shift_covariance
            self.spread[row], self.disagreement[row] = fit.spread, fit.disagreement
        if self._cold[row].any():
            self._cold[row] = learner.cold
            self._any_cold = bool(np.count_nonzero(self._cold))

    def _mark_learning(self, row: int, tick: int | None) -> None:
        group, learning = self._groups[row], self._learners[row].learning.tolist()
        screened = self._filters.models[row].choice.screened
        for sensor, channel in enumerate(group.channels):
            if sensor in screened:
                continue
            wanted = any(learning[channel.span])
            if channel.verdict in (None, "learning") and wanted != (channel.verdict == "learning"):
                reason = "its parameters are uncertain again" if wanted else "enough has been learned of it"
                group.judge(sensor, "learning" if wanted else None, None if tick is None else reason, tick)

    def heard(self, row: int) -> Mask:
        return self._learners[row].counts > 0

    def published_calibration(self, row: int) -> tuple[Array, Array]:
        """Each value's offset and gain against the published estimate."""
        fit = self._learners[row].calibration
        return self._calibration.composed(row, fit.published_intercept, fit.scale)

    def learned(self, row: int) -> dict[Key, Any]:
        """The values in use, in the configuration's terms. A sensor that has never reported has none."""
        plant, perturbation = self._filters.system(row).plant, self._groups[row].config.model.perturbation
        A = plant.transition
        if perturbation is not None:
            A = A - perturbation.moments()[0] * np.array(perturbation.matrix)
        values: dict[Key, Any] = {}
        heard, (offsets, gains) = self.heard(row), self.published_calibration(row)
        if heard.any():
            values["model", "transition"] = A.tolist()
            values["model", "process_noise"] = plant.process_noise.tolist()
        for sensor, span in zip(plant.sensors, plant.spans, strict=True):
            if heard[span].any():
                own = {
                    "noise": sensor.noise.tolist(),
                    "fading": {"mean": sensor.fading[0], "variance": sensor.fading[1]},
                    "offset": offsets[span].tolist(),
                    "scale": gains[span].tolist(),
                }
                values |= {("sensors", sensor.name, key): value for key, value in own.items()}
        return values

    def reset(self, row: int) -> None:
        model = self._filters.models[row]
        self._learners[row] = Learner(model.system, model.left_to_learn)
        self._shift[row] = self._excess[row] = self.spread[row] = self.disagreement[row] = 0.0
        self._inflation[row], self._cold[row], self._any_cold = 1.0, True, True
        self._mark_learning(row, None)

    def save(self, row: int) -> dict[str, Any]:
        return self._learners[row].save()

    def load(self, row: int, saved: Saved, match: Match) -> None:
        own = "learner" in saved
        if own:
            self._learners[row].load(saved["learner"], match.sensors, match.values)
            if match.unchanged and "progress" in saved["learner"]:
                self._learners[row].resume(saved["learner"]["progress"])
        if (known := heritage.of_level(saved, match)) is not None and (self._calibrates or not own):
            self._inherit(row, known)
        if own or known is not None:
            self._adopt(row)

    def _inherit(self, row: int, known: Heritage) -> None:
        counts, offsets, gains, noises = np.ones((4, self._cold.shape[1])) * [[0], [0], [1], [1]]
        for sensor, own in known.sensors.items():
            at = self._groups[row].channels[sensor].span.start
            counts[at], offsets[at], gains[at], noises[at] = own.readings, own.offset, own.gain, own.noise
        stated_offsets, stated_gains = self._filters.models[row].calibration()
        offsets, gains = (offsets - stated_offsets) / stated_gains, gains / stated_gains
        self._learners[row].inherit(counts, offsets, gains, noises, known.process_noise)

    def _adopt(self, row: int) -> None:
        self._cold[row] = True
        self._apply(row, True)
        self._mark_learning(row, None)
