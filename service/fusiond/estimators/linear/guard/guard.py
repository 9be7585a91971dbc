"""Runs the guard over many groups: a quick test of every reading, and a closer look where one fails."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, Rows, diagonal, reciprocal
from fusiond.estimation.recursion import innovation_tests
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import Match
from fusiond.estimators.linear.adaptation import ModelTest
from fusiond.estimators.linear.filters import Filters, Prediction
from fusiond.estimators.linear.guard.diagnosis import Diagnosis, Finding, Scene
from fusiond.estimators.linear.guard.disputes import Disputes, Evidence
from fusiond.estimators.linear.guard.thresholds import LIMITS, related
from fusiond.estimators.wording import OwnUnit
from fusiond.intake.window import Window
from fusiond.records import DISTRUSTED
from fusiond.tuning.repeats import Repeats


def _follow_each_other(scores: Array) -> bool:
    """Wide scores that do so come from a model that lags. A sensor's own noise is white."""
    scores = scores[np.isfinite(scores).all(axis=1)].clip(-2 * LIMITS.gate, 2 * LIMITS.gate)
    return bool(np.vdot(scores[1:], scores[:-1]) > LIMITS.lagging * np.vdot(scores, scores))


class Guard:
    def __init__(self, window: Window, filters: Filters, repeats: Repeats, test: ModelTest | None) -> None:
        self._window, self._filters, self._groups = window, filters, window.groups
        self._spans = [channel.span for channel in self._groups[0].channels]
        self._widths = [channel.width for channel in self._groups[0].channels]
        shape = window.raw.shape[1:]
        self._tails, self._diagnosis = np.ones(shape), Diagnosis(self._spans, shape, repeats)
        self._test = test
        self._disputes: dict[int, Disputes] = {}
        # The quick test's gates: shut while a dispute is open, and wide open for a distrusted sensor.
        self._alarms = np.zeros((shape[0], 1, shape[1]))
        self._trusted = np.ones(shape, bool)
        self._distrusts = False
        self._screened = filters.models[0].choice.screened  # it passes no verdict on these
        self._all = np.arange(len(self._groups))
        self._doubt = np.zeros(len(self._groups))
        for row in range(len(self._groups)):
            self.reset(row)

    def reset(self, row: int) -> None:
        model = self._filters.models[row]
        bias = np.full(len(model.tails), LIMITS.bias)
        for entry in model.unknowns.entries:
            if entry.kind == "noise":
                bias[self._spans[entry.sensor]] = LIMITS.learned_bias
        self._tails[row], self._trusted[row] = model.tails, True
        self._disputes.pop(row, None)
        self._diagnosis.reset(row, bias * np.sqrt(model.tails))
        self._steer(row)

    def _units(self, row: int) -> list[OwnUnit]:
        """By value."""
        model, calibration = self._filters.models[row], self._window.calibration
        return [
            OwnUnit(
                *model.unit_of(channel.name), calibration.offset[row, value], calibration.gain[row, value]
            )
            for channel in self._groups[row].channels
            for value in range(channel.span.start, channel.span.stop)
        ]

    def select(self, prediction: Prediction) -> Mask:
        """Which readings to use. Each is judged once, when it is new."""
        (rows, tick, _, stated, _), _, innovations, there = prediction
        slot = tick % self._window.length
        before = self._window.scores[slot, rows]
        fresh = there & (before != before)  # a reading has no score until it is judged
        if not np.count_nonzero(fresh):
            return there
        present = there & (self._trusted[rows] | ~fresh) if self._distrusts else there
        scores = self._filters.watch.scores(rows, tick, innovations, present, stated)
        scores = scores.reshape(len(there), 2, -1)  # against all else, and against the prediction alone
        alarms = (np.abs(scores) > self._alarms[rows]) & fresh[:, None]
        if np.count_nonzero(alarms):
            present = present.copy()
            for place in np.flatnonzero(alarms.any(axis=(1, 2))):
                own = None if stated is None else stated[place, None]
                row = int(self._all[rows][place])
                scores[place, 0] = self._hear(
                    row, tick, innovations[place], present[place], fresh[place], own
                )
        self._window.scores[slot, rows] = np.where(fresh, scores[:, 0], before)
        if present is not there:
            self._window.refuse(self._all[rows], tick, there & ~present)
        return present

    def _hear(
        self, row: int, tick: int, innovations: Array, present: Mask, fresh: Mask, stated: Array | None
    ) -> Array:
        """Takes the refused readings out of `present`, and returns every reading's score against the rest."""
        filters, group = self._filters, self._groups[row]
        S = filters.watch.innovation_covariance(self._all[row, None], tick, stated)[0]
        jumps = filters.jumps[row]
        readings = self._window.used[tick % self._window.length, row]
        ruling = self._disputes_of(row).rule(
            Evidence(
                tick,
                readings,
                innovations,
                S,
                present,
                fresh,
                self._tails[row],
                jumps,
                filters.reach[row],
                group.usable,
                self._units(row),
                self._test is not None and self._test.has_failed(row, tick),
            )
        )
        for sensor in ruling.refused:
            present[self._spans[sensor]] = False
        if ruling.leap:
            S = S + ruling.leap * jumps
            filters.leap(row, tick, ruling.leap, (group.next or 0) - 1)
            group.tell("step", None, "the readings agree on a sudden change, and the estimate follows it")
        for sensor, reason in ruling.convicted.items():
            self.act_on(row, Finding(sensor, "faulty", reason), tick)
        self._steer(row)
        scores: Array = innovation_tests(S, present)[: len(present)] @ innovations
        return scores

    def _steer(self, row: int) -> None:
        disputes = self._disputes.get(row)
        gates = -1.0 if disputes is not None and disputes.open else LIMITS.gate * self._tails[row]
        self._alarms[row, 0] = np.where(self._trusted[row], gates, np.inf)
        self._doubt[row] = max(0.0 if disputes is None else disputes.doubt, self._diagnosis.disagreement[row])

    def doubt(self, rows: Rows) -> Array:
        """How far the first state is off, if a sensor that is not believed is right after all."""
        return self._doubt[rows]

    def review(self, rows: Indices, ticks: range, following: int) -> Iterator[tuple[int, Finding]]:
        """What these settled ticks show, by row. `following` is the tick that the filters now predict."""
        scores, filters = self._window.stretch(self._window.scores, rows, ticks), self._filters
        places = {row: place for place, row in enumerate(rows.tolist())}
        for row in self._diagnosis.count(rows, scores).tolist():
            group, one = self._groups[row], self._all[row, None]
            stated = None if self._window.stated is None else self._window.stated[:, one].mean(axis=0)
            S = filters.watch.innovation_covariance(one, following, stated)[0]
            tests = innovation_tests(S, np.repeat(group.usable, self._widths))
            scene = Scene(
                statuses=[channel.status for channel in group.channels],
                holds=[channel.holds for channel in group.channels],
                references=filters.models[row].unknowns.references,
                scores=scores[:, places[row]],
                deviations=reciprocal(diagonal(tests[: len(S)])),
                related=related(filters.jumps[row]),
                reach=filters.reach[row],
                screened=self._screened,
                units=self._units(row),
            )
            for finding in self._diagnosis.judge(row, scene):
                own = scene.scores[:, self._spans[finding.sensor]]
                if finding.noise is None or self._test is None or not _follow_each_other(own):
                    yield row, finding
            self._steer(row)

    def act_on(self, row: int, finding: Finding, tick: int) -> None:
        group, (sensor, verdict, reason, *_) = self._groups[row], finding
        if sensor in self._screened:
            return
        changed = verdict is None or verdict != group.channels[sensor].verdict
        group.judge(sensor, verdict, reason, tick)
        if verdict is None:  # its scores may be in terms of a noise or an offset that it no longer has
            scores = self._window.scores[:, row, self._spans[sensor]]
            scores[scores == scores] = 0.0
        if changed:
            self.follow_verdicts(row)

    def follow_verdicts(self, row: int) -> None:
        healthy = np.array([channel.verdict not in DISTRUSTED for channel in self._groups[row].channels])
        self._trusted[row] = np.repeat(
            [fit or s in self._screened for s, fit in enumerate(healthy)], self._widths
        )
        self._distrusts = not self._trusted.all()
        self._diagnosis.note_verdicts(row, ~self._trusted[row])
        self._filters.trust(row, healthy)
        self._steer(row)

    def save(self, row: int) -> dict[str, Any]:
        disputes = self._disputes.get(row)
        return {"diagnosis": self._diagnosis.save(row), "disputes": disputes and disputes.save()}

    def load(self, row: int, saved: Saved, match: Match) -> None:
        for sensor, place in enumerate(match.sensors):
            if place >= 0 and sensor not in self._screened:
                self._groups[row].load_verdict(sensor, saved["intake"]["sensors"][place])
        self.follow_verdicts(row)
        if match.unchanged and "guard" in saved:
            self._diagnosis.load(row, saved["guard"]["diagnosis"])
            if saved["guard"]["disputes"] is not None:
                self._disputes_of(row).load(saved["guard"]["disputes"])
            self._steer(row)

    def _disputes_of(self, row: int) -> Disputes:
        if row not in self._disputes:
            self._disputes[row] = Disputes(self._spans, self._filters.models[row].unknowns.references)
        return self._disputes[row]
