"""Groups whose sensors read one quantity, and whose estimate is their consensus. They need no matrices."""

from math import isfinite, nan
from typing import Any

import numpy as np

from fusiond.engine.batches.base import CentreBatch, Options
from fusiond.engine.checkpoint import Match, inherit
from fusiond.engine.publish.publisher import Result
from fusiond.engine.select.consensus import GroupConsensus
from fusiond.errors import Key
from fusiond.estimation.linalg import Array
from fusiond.estimation.stored import Saved
from fusiond.intake.group import GroupIntake
from fusiond.intake.queue import Late
from fusiond.intake.schedule import Schedule
from fusiond.model.group import GroupModel
from fusiond.records import Figures, Settled


class ConsensusBatch(CentreBatch):
    def __init__(self, schedule: Schedule, models: list[GroupModel], options: Options) -> None:
        super().__init__(schedule, models)
        self._consensus = [GroupConsensus(*pair) for pair in zip(self.groups, models, strict=True)]
        self._local, self._on_settled = options.local, options.on_settled
        self._spreads = any(models[0].unknowns.offsets)
        # By row, then tick: the readings as they came and as they were believed, for `on_settled`.
        self._unsettled: dict[int, dict[int, tuple[list[float], Settled | None]]] = {}

    def _tick(self, tick: int, groups: list[GroupIntake]) -> Result | None:
        stepped, uncertainty, spread = [], [], []
        numbers: list[float] = []
        for group in groups:
            readings: list[float] = []
            late: list[Late] = []
            if group.waking:
                group.start_at(tick)
            if not group.commit(tick, readings, late):  # intake
                self.withdraw_sleepers([group])
                continue
            consensus, earlier = self._consensus[group.row], [(at, s.start, y[0]) for at, _, s, y in late]
            try:  # calibrate, select, filter, fuse and learn
                outcome = consensus.step(tick, readings, earlier, consensus.take_variances(tick))
                if outcome is not None and not isfinite(
                    outcome.value + outcome.variance + outcome.uncertainty
                ):
                    raise OverflowError
            except (ArithmeticError, ValueError):
                self.start_again(group, "the estimate has overflowed")
                continue
            if outcome is not None:
                if self._on_settled is not None:
                    self._note(group, tick, readings, earlier)
                stepped.append(group)
                numbers += outcome.value, outcome.variance
                uncertainty.append(outcome.uncertainty)
                spread.append(outcome.spread)
        if not stepped:
            return None
        both = np.array(numbers)
        x, P = both[::2, None], both[1::2, None, None]
        local = self._own_estimates(stepped) if self._local else None
        return Result(stepped, x, P, uncertainty, spread if self._spreads else None, local)

    def _own_estimates(self, groups: list[GroupIntake]) -> Array:
        """What each sensor says alone: its newest reading, calibrated."""
        own = []
        for group in groups:
            offsets, gains = self._consensus[group.row].calibration()
            own.append(([nan if c.last is None else c.last[0][0] for c in group.channels] - offsets) / gains)
        return np.array(own)[..., None]

    def _note(
        self, group: GroupIntake, tick: int, readings: list[float], late: list[tuple[int, int, float]]
    ) -> None:
        consensus, ticks = self._consensus[group.row], self._unsettled.setdefault(group.row, {})
        ticks[tick] = readings, None
        for at, sensor, value in late:
            ticks.setdefault(at, ([nan] * len(readings), None))[0][sensor] = value
        for believed in consensus.believed():
            raw = ticks.get(believed.tick, ([nan] * len(readings),))[0]
            ticks[believed.tick] = raw, consensus.settled(believed, raw)
        self._settle(ticks, [at for at in ticks if not tick - group.window < at <= tick])

    def _settle(self, ticks: dict[int, tuple[list[float], Settled | None]], settled: list[int]) -> None:
        for tick in sorted(settled):
            if (record := ticks.pop(tick)[1]) is not None and self._on_settled is not None:
                self._on_settled(record)

    def flush(self) -> None:
        for ticks in self._unsettled.values():
            self._settle(ticks, list(ticks))

    def forget(self, row: int) -> None:
        super().forget(row)
        self._consensus[row].forget()

    def figures(self, row: int) -> Figures:
        return self._consensus[row].figures()

    def learned(self, row: int) -> dict[Key, Any]:
        return self._consensus[row].learned()

    def save(self, row: int) -> dict[str, Any]:
        return {"intake": self.groups[row].save(), "consensus": self._consensus[row].save()}

    def load(self, row: int, saved: Saved, match: Match) -> None:
        if "consensus" in saved:
            self._consensus[row].load(saved["consensus"], match.names, resume=True)
        elif "learner" in saved:
            self._consensus[row].inherit(*inherit(saved, match, self.models[row]))
        self.groups[row].load(saved["intake"], match.sensors, running=True, verdicts=False)

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        self._consensus[row].load(saved["consensus"], match.names, resume=False)
