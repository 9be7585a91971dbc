"""Groups whose estimate is that of their one family of sensors."""

from math import inf, nan, sqrt
from typing import Any

import numpy as np

from fusiond.errors import Key
from fusiond.estimation.linalg import Z95, Array
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import NUMERICAL, OVERFLOW, Estimator, Match, Options, Posterior
from fusiond.estimators.level import stored
from fusiond.estimators.level.counter import Total
from fusiond.estimators.level.family import LevelFamily, pass_verdicts
from fusiond.estimators.level.timeline import Tick
from fusiond.intake.grid import NEVER
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.choice import Family
from fusiond.model.group import GroupModel
from fusiond.records import Figures, Settled


class LevelEstimator(Estimator):
    def __init__(self, window: Window, models: list[GroupModel], options: Options) -> None:
        super().__init__(window, models)
        self._local, self._on_settled = options.local, options.on_settled
        self._spreads, self._all = any(models[0].unknowns.offsets), range(len(models))
        self.families = [self._family(row) for row in self._all]

    def _family(self, row: int) -> LevelFamily:
        everyone = tuple(range(len(self.groups[row].channels)))
        errors = self.window.calibration.error[row]
        family = LevelFamily(self.groups[row], self.models[row], Family(everyone, everyone), errors)
        pass_verdicts(self.groups[row], [family], None)
        return family

    def reset(self, row: int) -> None:
        self.families[row] = self._family(row)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        self.families[row].timeline.ahead += max(tick - target, 0)

    def update(self, intake: Intake, readings: Readings) -> None:
        rows, tick, values, stated, _ = readings
        for place, row in enumerate(self._all if isinstance(rows, slice) else rows.tolist()):
            try:
                self.families[row].take(
                    intake, tick, values[place].tolist(), None if stated is None else stated[place].tolist()
                )
            except NUMERICAL:
                self.failed[row] = OVERFLOW

    def conclude(self, intake: Intake) -> Posterior | None:
        groups, numbers, uncertainty, spread = [], list[float](), [], []
        lasting = []
        for group in intake.groups:
            family = self.families[group.row]
            timeline = family.timeline
            if family.review():
                pass_verdicts(group, [family], intake.tick)
            now = intake.tick + timeline.ahead
            if (state := timeline.ticks[-1].state).filter and state.filter.stepped == now:
                self._tell_of_step(group.row)
            for final in timeline.settle(now - group.window):
                if self._on_settled is not None:
                    self._report(group.row, final)
            if timeline.setup.is_total and not any(
                c.newest > NEVER and not c.interrupted for c in group.channels
            ):
                continue  # a total from before a restart may be less than one that has been published since
            if (estimate := timeline.publish()) is not None:
                groups.append(group)
                numbers += estimate[:2]
                uncertainty.append(estimate.uncertainty)
                lasting.append(sqrt(max(estimate.uncertainty**2 - Z95**2 * family.white_variance, 0.0)))
                spread.append(family.spread)
        if not groups:
            return None
        both = np.array(numbers)
        local = (
            np.array([self._own_values(group.row) for group in groups])[..., None] if self._local else None
        )
        return Posterior(
            groups,
            both[::2, None],
            both[1::2, None, None],
            uncertainty,
            spread if self._spreads else None,
            local,
            lasting=lasting,
        )

    def _tell_of_step(self, row: int) -> None:
        """Unless it only goes on with one that was told of already."""
        ticks = self.families[row].timeline.ticks
        before = ticks[-2].state.filter if len(ticks) > 1 else None
        if before is not None and ticks[-1].row.tick - before.stepped > self.groups[row].window:
            self.groups[row].tell(
                "step", None, "the readings show a sudden change, and the estimate follows it"
            )

    def _own_values(self, row: int) -> list[float]:
        """What each sensor says alone: its newest reading, calibrated."""
        family = self.families[row]
        lines = map(family.calibration, range(len(family.channels)))
        return [
            nan if c.last is None else (c.last[0][0] - offset) / gain
            for c, (offset, gain) in zip(family.channels, lines, strict=True)
        ]

    def _report(self, row: int, final: Tick) -> None:
        """An angle is unwrapped, and a total carried through its resets."""
        state, tick = final.state, final.row.tick
        if state.estimate is None or self._on_settled is None:
            return
        readings, variances = np.full((2, len(state.tracks)), nan)
        if not state.measurements:  # before the filter starts, only the plain estimate can be relied on
            sent = [t is not None and t.tick == tick for t in state.tracks]
            readings[sent], variances[sent] = state.estimate.value, state.estimate.variance * len(sent)
        for m in state.measurements:
            if m.sent or m.weight:
                readings[m.sensor] = m.value
            if m.weight and state.joint:  # in the filter's proportions; together, the joint reading's noise
                variances[m.sensor] = max(state.joint.noise, state.joint.white) / m.weight
        leap = state.filter.step if state.filter and state.filter.tick == tick else 0.0
        tick -= self.families[row].timeline.ahead
        self._on_settled(
            Settled(self.groups[row].name, tick, readings, variances == variances, variances, None, leap)
        )

    def flush(self) -> None:
        for row, family in enumerate(self.families) if self._on_settled else ():
            for final in family.timeline.settle(2**62):
                self._report(row, final)

    def _meter_keys(self, row: int) -> list[str]:
        sensors = self.models[row].identity.sensors.items()
        return [f"{what} {source or name} {gain}" for name, (what, source, (gain, _)) in sensors]

    def total(self, row: int) -> Total | None:
        """None while it rests on first readings, which may be junk."""
        timeline = self.families[row].timeline
        if (totals := timeline.newest.totals) is None or timeline.published == -inf:
            return None
        meters = zip(self._meter_keys(row), totals.meters, strict=True)
        known = {key: meter.moved(-timeline.ahead) for key, meter in meters if meter}
        proven = any(meter.readings > timeline.setup.limits.spike for meter in known.values())
        return Total(timeline.published, known) if proven else None

    def adopt_total(self, row: int, total: Total) -> None:
        """Unless it is of other meters."""
        timeline, meters = self.families[row].timeline, list(map(total.meters.get, self._meter_keys(row)))
        if any(meters):
            timeline.adopt(total.value, [meter and meter.moved(timeline.ahead) for meter in meters])

    def figures(self, row: int) -> Figures:
        return self.families[row].figures()

    def learned(self, row: int) -> dict[Key, Any]:
        family = self.families[row]
        state = family.state.filter
        return family.learned() | (
            {("model", "process_noise"): [[state.mean_process_noise]]} if state else {}
        )

    def save(self, row: int) -> dict[str, Any]:
        return stored.save([self.families[row]], self.models[row])

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        stored.load([self.families[row]], self.models[row], saved, match, resume=True)
        self.families[row].review()
        pass_verdicts(self.groups[row], [self.families[row]], None)
        return True

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        stored.load([self.families[row]], self.models[row], saved, match, resume=False)
