"""Runs the guard over many groups: a quick test of every reading, and a closer look where one fails."""

import numpy as np

from fusiond.engine.filters import Filters
from fusiond.engine.history import History
from fusiond.engine.teacher import Teacher
from fusiond.engine.track import Track
from fusiond.estimation.linalg import Array, Indices, Mask, Rows, diagonal, outer
from fusiond.estimation.recursion import innovation_tests
from fusiond.tuning.health import BIAS, Fault, Finding, Health, Scene
from fusiond.tuning.referee import GATE, Evidence, Referee
from fusiond.tuning.repeats import Repeats

_FAULTS: dict[str | None, Fault] = {"stuck": "stuck", "faulty": "faulty"}


class Guard:
    def __init__(self, history: History, filters: Filters, repeats: Repeats, teacher: Teacher | None) -> None:
        self._history, self._filters, self._teacher = history, filters, teacher
        self._tracks = history.tracks
        self._spans = [channel.span for channel in self._tracks[0].channels]
        self._widths = [channel.width for channel in self._tracks[0].channels]
        self._health = Health(len(self._tracks), self._spans, repeats)
        self._referees: dict[int, Referee] = {}
        self._usual_gates = GATE * np.array([b.tails for b in filters.blueprints])
        self._alarms = self._usual_gates[
            :, None
        ].copy()  # the gates, but open or shut to steer the quick test
        self._trusted = np.ones(self._usual_gates.shape, bool)
        self._distrusts = False
        self._all = np.arange(len(self._tracks))
        self.jolts: dict[int, dict[int, float]] = {}  # by tick, then row

    def _wandering(self, row: int) -> Array | float:
        return 0.0 if self._teacher is None else self._teacher.wandering[row]

    def _gates(self, row: int) -> Array:
        result: Array = self._usual_gates[row] * (1 + 0.3 * self._wandering(row))
        return result

    def refresh(self, row: int) -> None:
        referee = self._referees.get(row)
        gates = -1.0 if referee is not None and referee.open else self._gates(row)
        self._alarms[row, 0] = np.where(self._trusted[row], gates, np.inf)
        self._health.bias[row] = (BIAS + (GATE - BIAS) * self._wandering(row) ** 0.5) * np.sqrt(
            self._usual_gates[row] / GATE
        )

    def vet(
        self, rows: Rows, tick: int, innovations: Array, there: Mask, stated: Array | None, new: bool
    ) -> Mask:
        """Which readings to use. `innovations` is 0 where there is none; `new` says that none is judged
        yet."""
        history, slot = self._history, tick % self._history.length
        before = None if new else history.scores[slot, rows]
        fresh = there if before is None else there & (before != before)
        if before is not None and not np.count_nonzero(fresh):
            return there
        present = there & (self._trusted[rows] | ~fresh) if self._distrusts else there
        tests = self._filters.watch.tests(rows, tick, present, stated)
        scores = np.matvec(tests, innovations).reshape(len(there), 2, -1) * fresh[:, None]
        alarms = np.abs(scores) > self._alarms[rows]
        if np.count_nonzero(alarms):
            present = present.copy()
            for place in np.flatnonzero((alarms & fresh[:, None]).any(axis=(1, 2))):
                own = None if stated is None else stated[place, None]
                row = int(self._all[rows][place])
                scores[place, 0] = self._hear(
                    row, tick, innovations[place], present[place], fresh[place], own
                )
        history.scores[slot, rows] = np.where(fresh, scores[:, 0], np.nan if before is None else before)
        if present is not there:
            self._refuse(self._all[rows], slot, there & ~present)
        return present

    def _hear(
        self, row: int, tick: int, innovations: Array, present: Mask, fresh: Mask, stated: Array | None
    ) -> Array:
        """Takes the rejected readings out of `present`, and returns every reading's score against the
        rest."""
        filters, track = self._filters, self._tracks[row]
        S = filters.watch.innovation_covariance(self._all[row, None], tick, stated)[0]
        jumps = filters.jumps(row)
        readings = self._history.raw[tick % self._history.length, row]
        referee = self._referees.setdefault(row, Referee(self._spans))
        ruling = referee.rule(
            Evidence(tick, readings, innovations, S, present, fresh, self._gates(row), jumps, track.usable)
        )
        for sensor in ruling.rejected:
            present[self._spans[sensor]] = False
        if ruling.jump:
            S = S + ruling.jump * jumps
            jolts = self.jolts.setdefault(tick, {})
            jolts[row] = jolts.get(row, 0.0) + ruling.jump
            filters.jolt(row, tick, ruling.jump, filters.stamped.values())
            if filters.main.form.shape.offline and track.next is not None:
                filters.jolt(row, track.next, ruling.jump, [filters.main])
            if self._teacher is not None:
                self._teacher.note_jump(row, tick)
            track.tell("step", None, "the readings agree on a sudden change, and the estimate follows it")
        for sensor in ruling.convicted:
            self._apply(track, Finding(sensor, "faulty", "the other sensors keep contradicting it"), tick)
        self.refresh(row)
        scores: Array = innovation_tests(S, present)[: len(present)] @ innovations
        return scores

    def _refuse(self, rows: Indices, slot: int, refused: Mask) -> None:
        for place in np.flatnonzero(refused.any(axis=1)):
            self._history.used[slot, rows[place], refused[place]] = np.nan
            for channel in self._tracks[rows[place]].channels:
                if channel.unjudged and refused[place, channel.span].any():
                    channel.unjudged -= 1
                    channel.used -= 1
                    channel.count("outlier")

    def review(self, rows: Indices, first: int, tick: int) -> None:
        """Judge the sensors by the settled ticks from `first` on."""
        self.jolts = {at: jolts for at, jolts in self.jolts.items() if at >= first}
        watch = self._filters.watch
        for row in self._health.count(
            rows, self._history.stretch(self._history.scores, rows, first)
        ).tolist():
            track, one = self._tracks[row], self._all[row, None]
            jumps = self._filters.jumps(row)
            deviations = np.sqrt(np.abs(diagonal(watch.innovation_covariance(one, tick + 1, None)[0])))
            scene = Scene(
                faults=self.faults(track),
                silent=[channel.status == "silent" for channel in track.channels],
                learning=[channel.verdict == "learning" for channel in track.channels],
                references=self._filters.blueprints[row].unknowns.references,
                predicted=watch.forecast(one, tick + 1, None)[0, -len(jumps) :],
                deviations=deviations,
                related=jumps**2 > 0.5 * outer(diagonal(jumps)),
            )
            for finding in self._health.judge(row, scene):
                if finding.noise_ratio is not None and self._teacher is not None:
                    span = self._spans[finding.sensor]
                    if self._teacher.relearn_noise(row, span, (finding.noise_ratio * deviations[span]) ** 2):
                        self._history.scores[:, row, span] = np.nan  # they were in the old noise's units
                        finding = finding._replace(
                            fault=None, reason=f"{finding.reason}, so it gets less weight"
                        )
                self._apply(track, finding, tick)
            self.refresh(row)

    @staticmethod
    def faults(track: Track) -> list[Fault | None]:
        return [_FAULTS.get(channel.verdict) for channel in track.channels]

    def _apply(self, track: Track, finding: Finding, tick: int) -> None:
        channel = track.channels[finding.sensor]
        if finding.fault is None or finding.fault != channel.verdict:
            track.judge(channel, finding.fault, finding.reason, tick)
            self.adopt(track)

    def forget(self, track: Track) -> None:
        self._referees.pop(track.row, None)
        self.adopt(track)

    def adopt(self, track: Track) -> None:
        """Act on the verdicts of a group's sensors."""
        row, healthy = track.row, np.array([fault is None for fault in self.faults(track)])
        self._trusted[row] = np.repeat(healthy, self._widths)
        self._distrusts = not self._trusted.all()
        self._health.watched[row] = not healthy.all()
        self._health.forget(row)
        self._filters.trust(row, healthy)
        if self._teacher is not None:
            self._teacher.trust(row, self._trusted[row].copy())
        self.refresh(row)
