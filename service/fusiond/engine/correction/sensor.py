"""One sensor's formula: stated in its `calibration`, or learned beside a reference."""

from math import inf
from typing import Any

import numpy as np

from fusiond.config.group import Sensor
from fusiond.config.units import SAME, Conversion
from fusiond.engine.correction.pairs import RARE, Pairs
from fusiond.estimation.colocation import Formula, Term
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.intake.channel import Channel
from fusiond.intake.grid import NEVER, checked_tick
from fusiond.intake.inputs import InputChannel
from fusiond.model.calibration import as_sent, entry_of, formula_of

_LEFT = 10.0  # of its own intervals without a report, after which the reference has left
_UNCALIBRATED = 0.5  # of a reading, by which it may be wrong before it has met the reference


class CorrectedSensor:
    def __init__(
        self, keys: Sensor, channel: Channel, covariates: dict[str, InputChannel], conversion: Conversion
    ) -> None:
        self.channel, self.covariates, stated = channel, covariates, keys.calibration
        self.formula = None if stated is None else formula_of(stated)
        self.pairs = Pairs(1 + len(covariates)) if stated is None else None
        # With no slope it only states an error, of the reading after its unit, `offset` and `scale`.
        self.has_slope = stated is None or stated.slope is not None
        self._conversion = conversion if self.has_slope else SAME
        self.variance = 0.0  # of the error in its newest corrected reading
        self.warnings: list[str] = []  # about that reading
        self._recent: dict[int, list[float]] = {}  # by tick: complete values that may yet meet the reference
        self._newest: tuple[int, list[float]] | None = None  # the last of them to have settled
        self._met = NEVER  # the tick of the reference's last settled report
        self._before: tuple[float, float, Formula | None] = inf, 0.0, None  # a reading, and what it became

    def correct(self, reading: float, covariates: list[float], tick: int) -> float:
        """`covariates` are the newest as of this tick, and NaN where there has been none."""
        values = [as_sent(reading, self._conversion), *covariates]
        known = [
            1.0,
            *(_freshness(c, z, tick) for c, z in zip(self.covariates.values(), covariates, strict=True)),
        ]
        if self.pairs is not None and min(known) == 1:
            self._recent[tick] = values
        if (formula := self.formula) is None:
            self.variance = (_UNCALIBRATED * reading) ** 2
            self.warnings = [f"{self.channel.name} has not met the reference yet, and is not corrected"]
            return reading
        level, self.variance = formula.apply(values, known)
        self.warnings = self._doubts(formula, values, known)
        # A value that is sent again stays the same value, so that a sensor that is stuck shows as one.
        if self._before[0] != reading or self._before[2] != formula:
            self._before = reading, level, formula
        return self._before[1]

    def _doubts(self, formula: Formula, values: list[float], known: list[float]) -> list[str]:
        found, sensor = [], self.channel.name
        for name, term, value, share in zip(
            ["reading", *self.covariates], formula.terms, values, known, strict=True
        ):
            if share < 1:
                found.append(f"{sensor} has no current {name}, so the interval is wider")
            elif term.outside(value) > term.std / 10:
                found.append(
                    f"the {name} of {sensor} is {value:.4g}, outside the {term.low:.4g} to {term.high:.4g} "
                    "that its calibration has seen, so the interval is wider"
                )
        return found

    def learn(self, tick: int, reference: float, interval: float) -> None:
        """Take in a settled tick. `reference` is NaN if there was none, and `interval` is its usual one."""
        if (pairs := self.pairs) is None:
            return
        waited = tick - self._met
        for at in sorted(at for at in self._recent if at <= tick):
            self._newest = at, self._recent.pop(at)
            if self._met != NEVER and (interval >= RARE or waited > 1):
                pairs.note(self._newest[1], at - self._met > interval / 2)
        if reference == reference:
            near = self._newest is not None and (
                self.channel.is_holding or tick - self._newest[0] < self.channel.cadence.mean - 1e-9
            )
            if interval >= RARE and self._met != NEVER and waited > 2 * interval:  # reports have been missed
                pairs.interrupt()
                near = False
            pairs.meet(reference, self._newest[1] if near and self._newest else None, interval >= RARE)
            self._met = tick
        if pairs.is_due or (pairs.has_news and waited > _LEFT * interval):
            self.formula = pairs.fit()

    def line(self) -> tuple[float | None, float | None]:
        """reading = gain · value + offset, in the group's unit, with each covariate at its mean."""
        if self.formula is None or not (slope := self.formula.terms[0].coefficient):
            return None, None
        intercept = self.formula.intercept + sum(
            term.coefficient * term.mean for term in self.formula.terms[1:]
        )
        return self._conversion(-intercept / slope), self._conversion.gain / slope

    def entry(self, shift: float, variance: float) -> dict[str, Any] | None:
        """Its `calibration`, with a spot reference's correction and the variance of that."""
        if (formula := self.formula) is None:
            return None
        error = float(np.hypot(formula.error, variance**0.5))
        entry = entry_of(
            formula._replace(intercept=formula.intercept + shift, error=error), list(self.covariates)
        )
        if not self.has_slope:
            del entry["slope"], entry["intercept"]
        return {key: value for key, value in entry.items() if key != "range" or np.isfinite(value).all()}

    def save(self) -> dict[str, Any]:
        formula, recent = (
            self.formula,
            [self._newest] * (self._newest is not None) + list(self._recent.items()),
        )
        saved = {
            "covariates": list(self.covariates),
            "variance": self.variance,
            "before": list(self._before[:2]),
        }
        if self.pairs is None:
            return saved
        return saved | {
            "pairs": self.pairs.save(),
            "formula": formula and [formula.intercept, formula.error, formula.growth, pack(formula.terms)],
            "recent": [[own[0], pack(own[1])] for own in recent if own],
            "settled": self._newest is not None,
            "met": self._met,
        }

    def load(self, saved: Saved) -> None:
        """What was learned with other covariates is left behind."""
        if saved["covariates"] != list(self.covariates):
            return
        self.variance, width = abs(unpack(pack(saved["variance"]), (1,)).item()), 1 + len(self.covariates)
        if self.pairs is not None and "pairs" in saved:
            self.pairs.load(saved["pairs"])
            if saved["formula"] is not None:
                *figures, terms = saved["formula"]
                intercept, error, growth = unpack(pack(figures), (3,)).tolist()
                table = unpack(terms, (width, len(Term._fields))).tolist()
                self.formula = Formula(intercept, tuple(Term(*term) for term in table), error, growth)
            recent = [(checked_tick(tick), unpack(data, (width,)).tolist()) for tick, data in saved["recent"]]
            self._newest = recent.pop(0) if saved["settled"] else None
            self._recent, self._met = dict(recent), checked_tick(saved["met"])
        self._before = float(saved["before"][0]), unpack(pack(saved["before"][1]), (1,)).item(), self.formula


def _freshness(channel: InputChannel, value: float, tick: int) -> float:
    """1 for a covariate that is on time by its own habit. It falls to 0 by the time that it is silent."""
    cadence = channel.cadence
    if value != value:
        return 0.0
    overdue = tick - channel.newest - cadence.patience - channel.has_status
    return min(max(1 - overdue / max(cadence.timeout - cadence.patience, 1.0), 0.0), 1.0)
