"""Judges sensors that read the same thing against each other, before a linear model's filters see them.

Their differences do not depend on the model, so a drift shows in them however well the model can explain it.
Each family has a level estimator of its own. The filters get the readings that it believes, and how far the
family disagrees goes into the interval.
"""

from math import sqrt
from typing import Any

import numpy as np

from fusiond.errors import Key
from fusiond.estimation.linalg import Z95, Array
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import Estimator, Match, Posterior
from fusiond.estimators.level import stored
from fusiond.estimators.level.family import LevelFamily, pass_verdicts
from fusiond.estimators.level.timeline import Tick
from fusiond.estimators.linear.estimator import LinearEstimator
from fusiond.intake.window import Intake, Readings
from fusiond.records import Figures


class Screen(Estimator):
    def __init__(self, inner: LinearEstimator) -> None:
        super().__init__(inner.window, inner.models)
        self.inner, self.failed = inner, inner.failed
        self._calibrates = self.models[0].choice.screen_only
        self._families: list[list[LevelFamily]] = [[] for _ in self.models]
        for row in range(len(self.models)):
            self._make_families(row)

    def _make_families(self, row: int) -> None:
        group, model, errors = self.groups[row], self.models[row], self.window.calibration.error[row]
        self._families[row] = [LevelFamily(group, model, family, errors) for family in model.choice.families]
        pass_verdicts(group, self._families[row], None)

    def reset(self, row: int) -> None:
        self.inner.reset(row)
        self._make_families(row)

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        self.inner.start(row, tick, mean, covariance)

    def wake(self, row: int) -> None:
        self.inner.wake(row)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        self.inner.coast(row, tick, target, control)
        for family in self._families[row]:
            family.timeline.ahead += max(tick - target, 0)

    def forgets_within(self, row: int, ticks: int) -> bool:
        return self.inner.forgets_within(row, ticks)

    def begin(self, intake: Intake) -> None:
        for group in intake.groups:
            with self.isolating(row := group.row):
                for tick in range(intake.since.get(row, intake.tick), intake.tick + 1):
                    self._screen(intake, row, tick)
                self._review(row, intake.tick)
        self.inner.begin(intake)

    def _screen(self, intake: Intake, row: int, tick: int) -> None:
        window, at = self.window, (tick % self.window.length, row)
        readings = window.calibration.as_stated(row, window.raw[at]).tolist()
        for family in self._families[row]:
            variances = None
            if window.stated is not None:
                variances = [float(window.stated[at][value]) for value in family.values]
            if (
                taken := family.take(intake, tick, [readings[value] for value in family.values], variances)
            ) is None:
                continue
            for value, believed in zip(family.values, _believed(taken), strict=True):
                if not believed:
                    window.used[at][value] = np.nan
                elif readings[value] == readings[value] and self.inner.guard is None:
                    window.used[at][value] = window.raw[at][value]
            if (state := taken.state.filter) and state.step and state.tick == taken.row.tick:
                self.inner.note_step(row, tick, state.step, intake.tick)

    def _review(self, row: int, tick: int | None) -> None:
        families = self._families[row]
        if any([family.review() for family in families]):  # noqa: C419
            pass_verdicts(self.groups[row], families, tick)
            self.inner.note_verdicts(row)
        if self._calibrates:
            lines = [families[0].calibration(sensor, here=True) for sensor in families[0].sensors]
            self.window.calibration.set(row, *np.array(lines).T)
        for family in families if tick is not None else ():
            family.timeline.settle((tick or 0) + family.timeline.ahead - self.groups[row].window)

    def update(self, intake: Intake, readings: Readings) -> None:
        self.inner.update(intake, readings)

    def conclude(self, intake: Intake) -> Posterior:
        posterior = self.inner.conclude(intake)
        own = zip(
            posterior.groups,
            posterior.x[:, 0].tolist(),
            posterior.P[:, 0, 0].tolist(),
            posterior.uncertainty,
            strict=True,
        )
        posterior = posterior._replace(
            uncertainty=[self._widened(group.row, *figures) for group, *figures in own]
        )
        if self._calibrates and any(self.models[0].unknowns.offsets):
            return posterior._replace(
                spread=[self._families[group.row][0].spread for group in posterior.groups]
            )
        return posterior

    def _widened(self, row: int, value: float, variance: float, uncertainty: float) -> float:
        """By the part of each family's interval that no filter knows of, as it bears on the first state."""
        more = 0.0
        for family in self._families[row]:
            if (estimate := family.state.estimate) is not None:
                reach = float(self.inner.filters.reach[row, family.values[0]])
                more += max(estimate.uncertainty**2 - Z95**2 * estimate.variance, 0.0) * reach * reach
        widened = max(uncertainty, sqrt(Z95**2 * variance + more)) if variance >= 0 else uncertainty
        if self._calibrates and estimate is not None and not self.groups[row].config.lag:
            strayed = abs(value - estimate.value)  # the filters, from where the sensors say that the value is
            widened += strayed * (strayed > estimate.uncertainty)
        return widened

    def flush(self) -> None:
        self.inner.flush()

    def figures(self, row: int) -> Figures:
        own = [warning for family in self._families[row] for warning in family.figures().warnings]
        figures = self.inner.figures(row)
        return figures._replace(warnings=(*figures.warnings, *own))

    def reach(self, row: int) -> Array:
        return self.inner.reach(row)

    def learned(self, row: int) -> dict[Key, Any]:
        values = self.inner.learned(row)
        if self._calibrates:
            values = {key: value for key, value in values.items() if key[-1] not in ("offset", "scale")}
            values |= {
                key: value for key, value in self._families[row][0].learned().items() if key[-1] != "noise"
            }
        return values

    def save(self, row: int) -> dict[str, Any]:
        return self.inner.save(row) | stored.save(self._families[row], self.models[row])

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        stored.load(self._families[row], self.models[row], saved, match, resume=True)
        running = self.inner.load(row, saved, match)
        self._review(row, None)
        # Filters that did their own calibration ran at a level of their own.
        return running and not (self._calibrates and stored.calibrated_itself(saved))

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        stored.load(self._families[row], self.models[row], saved, match, resume=False)
        self.inner.load_learned(row, saved, match)
        self._review(row, None)


def _believed(taken: Tick) -> list[bool]:
    """By sensor of the family. One that it knows nothing of yet must lie within the interval."""
    state = taken.state
    believed = {m.sensor: m.believed and (m.current or not m.sent) for m in state.measurements}
    value, _, width = state.estimate or (0.0, 0.0, np.inf)
    plain = state.filter is None or not state.measurements
    return [
        believed.get(
            sensor,
            t is None
            or (
                plain
                and abs(t.reading - value)
                <= min(width, 5 * Z95 * sqrt(state.estimate.variance) if state.estimate else width)
            ),
        )
        for sensor, t in enumerate(state.tracks)
    ]
