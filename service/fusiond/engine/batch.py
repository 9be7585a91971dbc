"""Groups of one shape and period, stepped together. This is the shell that every estimator runs in."""

from collections.abc import Callable
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.engine import waking
from fusiond.engine.correction.group import Corrections
from fusiond.engine.publisher import Publisher
from fusiond.estimation.linalg import Z95, Array, Mask
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import NUMERICAL, OVERFLOW, Estimator, Match, Posterior
from fusiond.intake.calibration import Calibration
from fusiond.intake.grid import Grid
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.intake.window import Intake, Window
from fusiond.model.group import GroupModel


class Member(NamedTuple):
    """A group as one process runs it."""

    name: str
    config: Group  # resolved, with the sensors of this process
    model: GroupModel

    @property
    def sensors(self) -> list[int]:
        """The places of this process's sensors among all the group's."""
        return [place for place, name in enumerate(self.model.group.sensors) if name in self.config.sensors]

    def calibration(self) -> tuple[Array, Array]:
        return self.model.calibration(self.config.sensors)


class Parts(NamedTuple):
    """What a role decides of its batches."""

    schedule: Callable[[list[GroupIntake]], Schedule]
    estimator: Callable[[Window, list[GroupModel]], Estimator]
    holds: bool  # as `Window` has it
    relays: bool  # as `waking.catch_up` has it


class Batch:
    """A group is known by its row. A row with no group holds one that never wakes."""

    def __init__(self, members: list[Member], grid: Grid, parts: Parts) -> None:
        self._members, self._relays = members, parts.relays
        self.groups = [
            GroupIntake(member.name, row, member.config, grid) for row, member in enumerate(members)
        ]
        self.models = [member.model for member in members]
        self.schedule = parts.schedule(self.groups)
        self.window = Window(
            self.groups, Calibration([member.calibration() for member in members]), parts.holds
        )
        self.publisher = Publisher(self.window, self.models)
        self.depth = 0 if self.models[0].formula is None else self.models[0].formula.depth
        self.estimator = parts.estimator(self.window, self.models)
        self.vacant: list[int] = []
        self.corrections: dict[int, Corrections] = {}  # by row, for the groups that have any
        for row in range(len(members)):
            self._start_corrections(row)

    def _start_corrections(self, row: int) -> None:
        """A worker passes the readings on as they came."""
        self.corrections.pop(row, None)
        if self.models[row].is_corrected and not self._relays:
            self.corrections[row] = Corrections(self.window, self.groups[row], self.models[row])

    def add(self, member: Member) -> GroupIntake:
        """Into a vacant row."""
        return self._place(self.vacant.pop(), member)

    def remove(self, row: int) -> None:
        self.publisher.vacate(row)
        self._place(row, self._members[row]._replace(name=""))
        self.vacant.append(row)

    def _place(self, row: int, member: Member) -> GroupIntake:
        self.groups[row] = GroupIntake(member.name, row, member.config, self.groups[row].grid)
        self._members[row], self.models[row] = member, member.model
        self.forget(row)
        return self.groups[row]

    def forget(self, row: int) -> None:
        """Drop a group's estimate, and all that was learned of it."""
        self.groups[row].start_again()
        self.window.reset(row, self._members[row].calibration())
        self.estimator.reset(row)
        self._start_corrections(row)

    def step(self, tick: int, groups: list[GroupIntake]) -> Posterior | None:
        """One tick of some groups. None if none of them has an estimate."""
        estimator, starts = self.estimator, {}
        for group in groups:
            if group.waking:
                with estimator.isolating(group.row):
                    starts[group.row] = waking.catch_up(group, tick, estimator, self._relays)
        intake = self.window.take(tick, groups, starts)
        if len(intake.groups) < len(groups):
            for group in groups:
                if group.next is None:
                    self.publisher.withdraw(group, "every sensor is silent")
        posterior = None
        if intake.groups:
            for group in intake.groups if self.corrections else ():
                if group.row in self.corrections:
                    with estimator.isolating(group.row):
                        self.corrections[group.row].before(intake)
            estimator.begin(intake)
            posterior = self._estimate(intake)
        if posterior is not None and self.corrections:
            posterior = self._corrected(tick, posterior)
        if posterior is not None and not _is_finite(posterior):
            for place in np.flatnonzero(~_each_is_finite(posterior)):
                estimator.failed[posterior.groups[place].row] = OVERFLOW
        while estimator.withheld:
            row, why = estimator.withheld.popitem()
            self.publisher.withdraw(self.groups[row], why)
        return self._without_failures(posterior) if estimator.failed else posterior

    def _estimate(self, intake: Intake) -> Posterior | None:
        try:
            for rows, tick in intake.ticks():
                self.estimator.update(intake, self.window.readings(rows, tick))
            return self.estimator.conclude(intake)
        except NUMERICAL:
            if len(intake.groups) == 1:
                self.estimator.failed[intake.groups[0].row] = OVERFLOW
                return None
        # The arrays do not say which group it was, so each takes the tick again by itself.
        some = [own for group in intake.groups if (own := self._estimate(intake.only(group))) is not None]
        return Posterior.join(some) if some else None

    def _corrected(self, tick: int, posterior: Posterior) -> Posterior:
        x, uncertainty = posterior.x.copy(), list(posterior.uncertainty)
        lasting = list(posterior.lasting or uncertainty)
        for place, group in enumerate(posterior.groups):
            if (corrections := self.corrections.get(group.row)) is None:
                continue
            with self.estimator.isolating(group.row):
                whole, reach = (uncertainty[place] / Z95) ** 2, self.estimator.reach(group.row)
                white = min(float(posterior.P[place, 0, 0]), whole)
                if posterior.lasting is not None:
                    white = whole - (lasting[place] / Z95) ** 2
                x[place, 0], rest = corrections.after(tick, float(x[place, 0]), white, whole - white, reach)
                uncertainty[place], lasting[place] = Z95 * abs(white + rest) ** 0.5, Z95 * abs(rest) ** 0.5
        return posterior._replace(x=x, uncertainty=uncertainty, lasting=posterior.lasting and lasting)

    def _without_failures(self, posterior: Posterior | None) -> Posterior | None:
        failed = self.estimator.failed
        for row, why in failed.items():
            self.groups[row].tell("reset", None, f"{why}: it starts again from the next readings")
            self.publisher.withdraw(self.groups[row], "it starts again")
            self.forget(row)
        if posterior is not None:
            posterior = posterior.only(
                np.array([group.row not in failed for group in posterior.groups], bool)
            )
        failed.clear()
        return posterior

    def save(self, row: int) -> dict[str, Any]:
        group = self.groups[row]
        saved = {"intake": group.save(), **self.estimator.save(row)}
        if row in self.corrections:
            saved["corrections"] = self.corrections[row].save()
        return (
            saved if group.predicted is None else saved | {"window": self.window.save(row, group.predicted)}
        )

    def load(self, row: int, saved: Saved, match: Match) -> None:
        """Raises one of `checkpoint.DAMAGE`, and must then be told to `forget`."""
        if "window" in saved:
            self.window.load(row, saved["window"], match.sensors)
        if row in self.corrections and "corrections" in saved:
            self.corrections[row].load(saved["corrections"], match)
        running = self.estimator.load(row, saved, match)
        self.groups[row].load(saved["intake"], match.sensors, running)


def _is_finite(posterior: Posterior) -> bool:
    """A quick test. Large numbers may fail it too."""
    return isfinite(
        np.vdot(posterior.x, posterior.x) + np.vdot(posterior.P, posterior.P) + sum(posterior.uncertainty)
    )


def _each_is_finite(posterior: Posterior) -> Mask:
    finite = np.isfinite(posterior.x).all(axis=1) & np.isfinite(posterior.P).all(axis=(1, 2))
    result: Mask = finite & np.isfinite(posterior.uncertainty)
    return result
