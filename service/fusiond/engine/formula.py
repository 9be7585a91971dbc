"""A group that is an expression in other groups' newest values. It filters nothing.

An operand's error has a part that its own filter accounts for, 1.96 `std`, and a part that lasts, such as a
calibration: the rest of its `uncertainty`. The first parts add in squares, unless two operands rest on one
sensor. The lasting parts may be shared, as by six thermometers of one make, so they add as they are.
"""

from itertools import chain
from typing import Any

import numpy as np

from fusiond.estimation.linalg import Z95
from fusiond.estimation.stored import Saved, carry_over, pack, unpack
from fusiond.estimators.interface import Estimator, Match, Posterior
from fusiond.intake.channel import Channel
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.formula import Formula
from fusiond.model.group import GroupModel
from fusiond.records import Estimates, Figures, SensorFigures

_UNDEFINED = "the formula has no value for its operands' present values"


class Operands:
    """Hands the estimates of one process to its own formulas, as the broker does between processes."""

    def __init__(self) -> None:
        # By the group that is named, then by formula: each channel, and the name among the group's `values`.
        self._readers: dict[str, dict[str, list[tuple[Channel, str | None]]]] = {}
        self._named: dict[str, set[str]] = {}  # by formula

    def __bool__(self) -> bool:
        return bool(self._named)

    def add(self, group: GroupIntake, formula: Formula) -> None:
        self._named[group.name] = {other for other, _ in formula.operands.values()}
        for channel in group.channels:
            other, value = formula.operands[channel.name]
            self._readers.setdefault(other, {}).setdefault(group.name, []).append((channel, value))

    def remove(self, formula: str) -> None:
        for other in self._named.pop(formula, ()):
            del self._readers[other][formula]

    def hand_on(self, stepped: list[GroupIntake], estimates: Estimates | None, now: float) -> None:
        """A group that has taken its tick and has no estimate is unavailable."""
        places = {} if estimates is None else {name: place for place, name in enumerate(estimates.groups)}
        for group in stepped:
            for channel, value in chain.from_iterable(self._readers.get(group.name, {}).values()):
                if estimates is None or (place := places.get(group.name)) is None:
                    channel.set_available(False, now)
                elif value is None:
                    std = abs(estimates.P.item(place, 0, 0)) ** 0.5
                    channel.offer(
                        [estimates.x.item(place, 0), std, estimates.uncertainty[place]], estimates.t, now
                    )
                elif (own := (estimates.values or [])[place].get(value)) is not None:
                    channel.offer([own.value, np.nan, own.uncertainty], estimates.t, now)


class FormulaEstimator(Estimator):
    def __init__(self, window: Window, models: list[GroupModel]) -> None:
        super().__init__(window, models)
        self._all = np.arange(len(models))
        self._newest = np.full(
            window.raw.shape[1:], np.nan
        )  # each operand's value, deviation and uncertainty
        self._undefined: set[int] = set()

    def reset(self, row: int) -> None:
        self._newest[row] = np.nan
        self._undefined.discard(row)

    def update(self, intake: Intake, readings: Readings) -> None:
        for row, values in zip(self._all[readings.rows].tolist(), readings.values, strict=True):
            for channel in self.groups[row].channels:
                if channel.newest == readings.tick:
                    self._newest[row, channel.span] = values[channel.span]

    def conclude(self, intake: Intake) -> Posterior | None:
        found = {}
        for group in intake.groups:
            newest = self._newest[group.row].reshape(-1, 3)
            lacking = [
                c.name
                for c, own in zip(group.channels, newest, strict=True)
                if c.status == "silent" or np.isnan(own[::2]).any()
            ]
            result = None if lacking else self._work_out(group.row)
            if result is None or not np.isfinite(result).all():
                self.withheld[group.row] = f"it lacks {', '.join(lacking)}" if lacking else _UNDEFINED
                if not lacking and group.row not in self._undefined:
                    group.tell("mismatch", None, _UNDEFINED)
                    self._undefined.add(group.row)
            else:
                found[group] = result
                self._undefined.discard(group.row)
        if not found:
            return None
        value, passing, lasting = np.array(list(found.values())).T
        variance = (passing / Z95)[:, None, None] ** 2
        return Posterior(list(found), value[:, None], variance, np.hypot(passing, lasting).tolist())

    def _work_out(self, row: int) -> tuple[float, float, float]:
        """The value, and the two parts of its uncertainty."""
        formula, bounds = self.models[row].formula, self.groups[row].config.range
        assert formula is not None
        values, deviations, widths = self._newest[row].reshape(-1, 3).T
        widths = np.abs(widths)
        passing = np.minimum(Z95 * np.abs(np.nan_to_num(deviations)), widths) / (widths + 1e-300)
        # Each operand goes to both ends of its interval, which a derivative would miss at a kink or a peak.
        # All go together too, which is what moves the greatest of several that are equal.
        moves = np.hstack([np.diag(widths), widths[:, None]])
        results = formula.program(values[:, None] + np.hstack([0 * moves[:, :1], moves, -moves]))[0]
        effects = np.fmax(*np.abs(results[1:] - results[0]).reshape(2, -1))
        effects, together = effects[:-1], np.nan_to_num(effects[-1])
        if together > effects.sum():
            effects += (together - effects.sum()) / len(effects)
        short = effects @ passing if formula.shared else np.linalg.norm(effects * passing)
        return (
            float(np.clip(results[0], *bounds or (None, None))),
            float(short),
            float(effects @ np.sqrt(1 - passing**2)),
        )

    def figures(self, row: int) -> Figures:
        return Figures(
            None, [SensorFigures()] * len(self.groups[row].channels), (_UNDEFINED,) * (row in self._undefined)
        )

    def save(self, row: int) -> dict[str, Any]:
        return {} if self.groups[row].predicted is None else {"operands": pack(self._newest[row])}

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        if "operands" in saved:
            self._newest[row] = carry_over(unpack(saved["operands"], finite=False), match.values, np.nan)
        return "operands" in saved
