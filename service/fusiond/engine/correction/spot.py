"""A reference that visits now and then. Each of its readings corrects the estimate's offset.

    correction ← correction + K · (reading − estimate − correction)      K = P / (P + R)

R is the variance of the comparison. P is that of the correction so far, which grows with the drift since the
last visit. An error that all the sensors share shows in no interval, so P is also at least what the
comparison itself shows beyond R.
"""

from dataclasses import dataclass
from math import exp

from fusiond.intake.grid import NEVER

_LEAST_SPAN = 1000  # ticks in which, until a second visit says otherwise, an offset may come about again


@dataclass(slots=True)
class Spot:
    correction: float = 0.0
    variance: float = 0.0  # of that, at the visit
    visited: int = NEVER
    span: float = 0.0  # ticks since the visit before, or since the start
    drift: float = 0.0  # the variance that is expected after as long again
    measured: bool = False  # two visits have shown the drift
    explained: float = 0.0  # the variance of the estimator's lasting error at the visit

    def visit(self, tick: int, gap: float, noise: float, lasting: float, age: int) -> float:
        """`gap` is the reading less the estimate, and `noise` its variance. Returns the change."""
        first, surprise = self.visited == NEVER, gap - self.correction
        shown = max(surprise * surprise - noise, 0.0)
        prior = max(lasting if first else self.variance + self._drift(tick), shown)
        gain = prior / (prior + noise) if prior else 0.0
        if first:
            self.span, self.drift = max(age, _LEAST_SPAN), max(shown, noise)
        elif (span := tick - self.visited) > self.span / 10:  # readings of one visit say nothing of a drift
            found = max(shown, noise)
            before = self.drift * (span / self.span) ** 2
            self.span, self.drift = span, max(found, (found + before) / 2) if self.measured else found
            self.measured = True
        self.correction += gain * surprise
        self.variance, self.visited, self.explained = gain * noise, tick, lasting
        return gain * surprise

    def _drift(self, tick: int) -> float:
        share = max(tick - self.visited, 0) / self.span
        return self.drift * (share if self.measured else min(share, 1.0)) ** 2

    def lasting(self, tick: int, estimators: float) -> float:
        """The variance of the lasting error, given the estimator's own. What a visit explained comes back."""
        if self.visited == NEVER:
            return estimators
        explained = min(self.explained, estimators) * exp(-max(tick - self.visited, 0) / self.span)
        return estimators - explained + self.variance + self._drift(tick)
