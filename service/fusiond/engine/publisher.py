"""Turns a tick's results into estimates, and keeps what reports need of the newest."""

import numpy as np

from fusiond.engine.values import named_values
from fusiond.estimation.intervals import state_widths
from fusiond.estimators.interface import Posterior
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Window
from fusiond.model.group import GroupModel
from fusiond.records import Estimates, Value


class Publisher:
    """Lists are by row. A run of ticks that publish the same groups is entered in them once, when it ends or
    someone asks."""

    def __init__(self, window: Window, models: list[GroupModel]) -> None:
        self._window, self._models, groups = window, models, window.groups
        self._lag, self._period = groups[0].config.lag, groups[0].config.period
        self._counts = [0] * len(groups)
        self._newest: list[Estimates | None] = [None] * len(groups)  # None while the group is unavailable
        self._places = [0] * len(groups)  # in that
        self._last: Estimates | None = None  # of the run that is not entered yet
        self._groups: list[GroupIntake] = []  # of that
        self.undefined: dict[int, str] = {}  # by row: a warning of derived quantities that have no value
        self._run = 0  # its ticks
        self._names: list[str] = []  # of its groups

    def publish(self, tick: int, result: Posterior) -> Estimates | None:
        described = tick - self._lag
        if self._lag > 0:  # a smoother has nothing to say at first
            begun = [group.origin is None or described >= group.origin for group in result.groups]
            result = result if all(begun) else result.only(np.array(begun, bool))
        groups, x, P, uncertainty, spread, local, places, lasting, _ = result
        if not groups:
            return None
        if self._last is None or groups != self._groups:
            self._end_run()
            self._groups, self._names = list(groups), [group.name for group in groups]
            for group in groups:
                if self._newest[group.row] is None:
                    group.tell("available", None, "estimates are being published")
        statuses, reasons = [group.statuses for group in groups], [group.reasons for group in groups]
        inputs = [group.input_statuses for group in groups] if groups[0].input_statuses else None
        t = described * self._period
        values = None if self._models[0].quantities is None else self._values(tick, result)
        self._last = Estimates(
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
            values,
            inputs,
            lasting,
        )
        self._run += 1
        return self._last

    def _values(self, tick: int, result: Posterior) -> list[dict[str, Value]]:
        rows, widths, control = [group.row for group in result.groups], result.widths, self._window.controls
        each = [quantities for row in rows if (quantities := self._models[row].quantities)]
        if widths is None:
            widths = state_widths(result.P, None if each[0].radial else np.array(result.uncertainty))
        if not each[0].radial:
            widths[:, 0] = result.uncertainty
        if control is not None and len(each[0].derived):
            control = control[
                (tick - min(max(self._lag, 0), self._window.length - 1)) % self._window.length, rows
            ]
            control = control[:, : len(each[0].input_variance)]
        values = named_values(each, result.x, result.P, widths, control)
        for group, quantities, own in (
            zip(result.groups, each, values, strict=True) if len(each[0].derived) else ()
        ):
            lacking = (
                [name for name in quantities.names if name not in own]
                if len(own) < len(quantities.names)
                else None
            )
            if lacking and group.row not in self.undefined:
                self.undefined[group.row] = text = (
                    f"`derived` has no value for {', '.join(lacking)} at the present estimate"
                )
                group.tell("mismatch", None, text)
            elif not lacking:
                self.undefined.pop(group.row, None)
        return values

    def _end_run(self) -> None:
        if self._last is not None:
            for place, group in enumerate(self._groups):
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
        self.undefined.pop(row, None)

    def count(self, row: int) -> int:
        """How many estimates a group has had."""
        self._end_run()
        return self._counts[row]

    def values(self, row: int) -> dict[str, Value]:
        self._end_run()
        newest = self._newest[row]
        return {} if newest is None or newest.values is None else newest.values[self._places[row]]

    def newest(self, row: int) -> tuple[float, float, float] | None:
        """The value, its deviation and its uncertainty. None while the group is unavailable."""
        self._end_run()
        result, place = self._newest[row], self._places[row]
        if result is None:
            return None
        return float(result.x[place, 0]), float(result.P[place, 0, 0]) ** 0.5, result.uncertainty[place]
