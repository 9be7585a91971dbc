"""A worker's estimators: one filter for each of its sensors, or none where only the centre can estimate."""

from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array, Indices
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import OVERFLOW, Estimator, Match
from fusiond.estimators.linear.adaptation import SilentInputs
from fusiond.estimators.linear.filters import Filters, Plans
from fusiond.estimators.linear.first_prior import start_from_readings
from fusiond.estimators.linear.split import parameters
from fusiond.intake.window import STRETCH, Intake, Readings, Window
from fusiond.model.group import GroupModel
from fusiond.records import Figures, Parameters, SensorFigures

_PROMPT = 2.0  # seconds, and at least a window: parameters that take longer have been missed for a while


class Relay(Estimator):
    """Estimates nothing, so the packets carry readings alone."""

    def prediction(self, row: int, sensor: int, tick: int) -> tuple[list[float], list[float], int]:
        """For a packet: the mean, the covariance row by row, and the version of the parameters."""
        return [], [], 0

    def reset(self, row: int) -> None:
        pass

    def update(self, intake: Intake, readings: Readings) -> None:
        pass

    def conclude(self, intake: Intake) -> None:
        self.window.arrivals(intake)  # so that they do not pile up

    def figures(self, row: int) -> Figures:
        return Figures(None, [SensorFigures()] * len(self.groups[row].channels))

    def save(self, row: int) -> dict[str, Any]:
        return {}

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        return False


class LocalEstimators(Relay):
    def __init__(self, window: Window, models: list[GroupModel], plans: Plans) -> None:
        super().__init__(window, models)
        depth = self.groups[0].window + 2  # the ticks that a late reading can reach, and the one before them
        self.filters = Filters(models, plans, depth, fuses=models[0].offline)
        self._parameters: dict[int, Parameters] = {}  # by row, where the centre learns any
        self._inputs = SilentInputs(window, self.filters)
        self._outdated: set[int] = set()  # the groups whose estimators have run on the wrong parameters
        self._arrivals = np.full(window.raw.shape[1:], np.nan)  # offline_gain's newest readings

    def _sensors(self, row: int) -> list[int]:
        """The places of this worker's sensors among all the group's."""
        return [
            place
            for place, name in enumerate(self.models[row].group.sensors)
            if name in self.groups[row].statuses
        ]

    def _values(self, row: int) -> Indices:
        spans = self.models[row].plant.spans
        return np.concatenate([np.arange(spans[s].start, spans[s].stop) for s in self._sensors(row)])

    def reset(self, row: int) -> None:
        self.filters.reset(row, self.models[row].worker_forms(self._sensors(row)))
        self._parameters.pop(row, None)
        self._outdated.discard(row)

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        self.filters.start(row, tick, mean, covariance)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        self.filters.coast(row, tick, target, control)
        self._inputs.coast(row, target, target - tick)

    def forgets_within(self, row: int, ticks: int) -> bool:
        return self.filters.forgets_within(row, ticks)

    def begin(self, intake: Intake) -> None:
        # An estimator that has missed its parameters has a covariance that means nothing. It starts again
        # from the readings in its window.
        for group in (
            [group for group in intake.groups if group.row in self._outdated] if self._outdated else ()
        ):
            self._outdated.remove(group.row)
            start = intake.starts.setdefault(group.row, max(intake.tick - group.window, group.began))
            group.caught_up(None, start, start, group.floor)
            intake.reopen(group.row, start)
        start_from_readings(self, self.filters, intake)
        if self.filters.offline:
            self._arrivals[intake.rows] = self.window.arrivals(intake).values

    def update(self, intake: Intake, readings: Readings) -> None:
        if self.filters.stamped:
            prediction = self.filters.predict(self._inputs.expect(readings))
            self.filters.update(prediction, prediction.present, final=readings.tick == intake.tick)
            self._inputs.widen(readings.tick)

    def conclude(self, intake: Intake) -> None:
        filters, tick = self.filters, intake.tick
        if filters.offline:
            filters.update_offline(Readings(intake.rows, tick, self._arrivals[intake.rows], None, None))
        if due := [group.row for group in intake.groups if not (tick - group.began) % STRETCH]:
            filters.rein_in(np.array(due), tick + 1)
        mean = filters.main.mean[(tick + 1) % filters.main.depth, intake.rows]
        for place in np.flatnonzero(~np.isfinite(mean).all(axis=1)):
            self.failed[intake.groups[place].row] = OVERFLOW

    def adopt(self, row: int, new: Parameters, tick: int | None) -> None:
        """`tick` is when they arrived; None, if they are the ones on which a restored estimator has run."""
        group, model, old = self.groups[row], self.models[row], self._parameters.get(row)
        if not model.unknowns or (old is not None and new.version == old.version):
            return
        try:
            plant, offsets, gains = parameters.read(new, model)
            self.filters.retune(row, model.worker_forms(self._sensors(row), plant))
        except (ValueError, ArithmeticError) as error:
            group.tell("mismatch", None, f"the centre's parameters are ignored: {error}")
            return
        self.window.calibration.set(row, offsets[self._values(row)], gains[self._values(row)])
        self._parameters[row] = new
        if tick is not None:
            prompt = abs(tick - new.tick) <= max(group.window, _PROMPT / group.config.period)
            if old is None or old.version != new.previous or not prompt:
                self._outdated.add(row)

    def _is_estimating(self, row: int) -> bool:
        tuned = row in self._parameters or not self.models[row].unknowns
        return tuned and row not in self._outdated and not self.groups[row].waking

    def prediction(self, row: int, sensor: int, tick: int) -> tuple[list[float], list[float], int]:
        bank, version = self.filters.main, self._parameters[row].version if row in self._parameters else 0
        if not self._is_estimating(row):
            return [], [], version
        slot, block = tick % bank.depth, bank.block(sensor)
        covariance = [] if self.filters.offline else bank.carried[slot, row, block, block].ravel().tolist()
        return bank.mean[slot, row, block].tolist(), covariance, version

    def figures(self, row: int) -> Figures:
        group, rows = self.groups[row], np.array([row])
        if group.next is None or not self._is_estimating(row):
            return super().figures(row)
        readings = Readings(rows, group.next - 1, self._arrivals[rows], None, None)
        if not self.filters.offline:
            readings = self.window.readings(rows, group.next - 1)
        level = self._parameters[row].level if row in self._parameters else 0.0
        own = zip(*self.filters.local_estimates(row, readings), strict=True)
        return Figures(
            None, [SensorFigures(local=mean + level, local_std=deviation) for mean, deviation in own]
        )

    def save(self, row: int) -> dict[str, Any]:
        saved: dict[str, Any] = {}
        if (tick := self.groups[row].predicted) is not None and row not in self._outdated:
            saved["filters"] = self.filters.save(row, tick, belief=False)
        if row in self._parameters:
            saved["parameters"] = list(self._parameters[row])
        return saved

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        if not match.unchanged:
            return False
        if saved.get("parameters") is not None:
            self.adopt(row, parameters.load(saved["parameters"]), None)
        return "filters" in saved and self.filters.load(
            row, match.tick(saved), saved["filters"], unchanged=True
        )
