"""Turns a tick's results into estimates, and keeps what reports need of the newest."""

import numpy as np

from fusiond.estimators.interface import Posterior
from fusiond.intake.group import GroupIntake
from fusiond.records import Estimates


class Publisher:
    """Lists are by row. A run of ticks that publish the same groups is entered in them once, when it ends or
    someone asks."""

    def __init__(self, groups: list[GroupIntake]) -> None:
        self._lag, self._period = groups[0].config.lag, groups[0].config.period
        self._counts = [0] * len(groups)
        self._newest: list[Posterior | None] = [None] * len(groups)  # None while the group is unavailable
        self._places = [0] * len(groups)  # in that
        self._last: Posterior | None = None  # of the run that is not entered yet
        self._run = 0  # its ticks
        self._names: list[str] = []  # of its groups

    def publish(self, tick: int, result: Posterior) -> Estimates | None:
        described = tick - self._lag
        if self._lag > 0:  # a smoother has nothing to say at first
            begun = [group.origin is None or described >= group.origin for group in result.groups]
            result = result if all(begun) else result.only(np.array(begun, bool))
        groups, x, P, uncertainty, spread, local, places, lasting = result
        if not groups:
            return None
        if self._last is None or groups != self._last.groups:
            self._end_run()
            self._names = [group.name for group in groups]
            for group in groups:
                if self._newest[group.row] is None:
                    group.tell("available", None, "estimates are being published")
        self._last, self._run = result, self._run + 1
        statuses, reasons = [group.statuses for group in groups], [group.reasons for group in groups]
        inputs = [group.input_statuses for group in groups] if groups[0].input_statuses else None
        t = described * self._period
        return Estimates(
            self._names,
            tick,
            t,
            x,
            P,
            statuses,
            spread,
            local,
            uncertainty,
            reasons,
            places,
            None,
            inputs,
            lasting,
        )

    def _end_run(self) -> None:
        if self._last is not None:
            for place, group in enumerate(self._last.groups):
                self._newest[group.row], self._places[group.row] = self._last, place
                self._counts[group.row] += self._run
            self._last, self._run = None, 0

    def withdraw(self, group: GroupIntake, why: str) -> None:
        self._end_run()
        if self._newest[group.row] is not None:
            self._newest[group.row] = None
            group.tell("unavailable", None, why)

    def vacate(self, row: int) -> None:
        self._end_run()
        self._newest[row], self._counts[row] = None, 0

    def count(self, row: int) -> int:
        """How many estimates a group has had."""
        self._end_run()
        return self._counts[row]

    def newest(self, row: int) -> tuple[float, float, float] | None:
        """The value, its deviation and its uncertainty. None while the group is unavailable."""
        self._end_run()
        result, place = self._newest[row], self._places[row]
        if result is None:
            return None
        return float(result.x[place, 0]), float(result.P[place, 0, 0]) ** 0.5, result.uncertainty[place]
