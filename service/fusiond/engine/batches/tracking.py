"""Groups that are linearised about their own estimate: anchors, locations and functions of the state."""

from typing import Any

import numpy as np

from fusiond.engine.batches.base import CentreBatch
from fusiond.engine.calibrate import Calibration
from fusiond.engine.checkpoint import Match
from fusiond.engine.filter import waking
from fusiond.engine.filter.tracks import Tracks
from fusiond.engine.publish.places import Places
from fusiond.engine.publish.publisher import Result
from fusiond.errors import Key
from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, reciprocal
from fusiond.estimation.stored import Saved
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.intake.window import Intake, Window
from fusiond.model.group import GroupModel
from fusiond.position import verdicts
from fusiond.position.belief import Belief, slow_variances
from fusiond.position.select import possible
from fusiond.position.tick import Outcome
from fusiond.records import Figures, SensorFigures

_UNFIT = "the distances fit no position well: check the anchors' places, topics and units"


class TrackingBatch(CentreBatch):
    def __init__(self, schedule: Schedule, models: list[GroupModel]) -> None:
        super().__init__(schedule, models)
        self.window = Window(self.groups)
        self.calibration = Calibration([model.calibration() for model in models])
        self.tracks = Tracks(models, depth=self.groups[0].window + 2)
        self._scheme, self._all = self.tracks.site.scheme, np.arange(len(models))
        self._places = Places(len(models)) if self._scheme.on_earth else None
        self._weights = np.zeros(self.window.raw.shape[1:])
        self._verdicts = np.full(self._weights.shape, verdicts.SOUND)
        self._unfit, self._warned = np.zeros((2, len(models)), bool)

    def _tick(self, tick: int, groups: list[GroupIntake]) -> Result | None:
        starts = {group.row: self._catch_up(group, tick) for group in groups if group.waking}
        intake = self.window.take(tick, groups)  # intake
        if len(intake.groups) < len(groups):
            self.withdraw_sleepers(groups)
        if not intake.groups:
            return None
        for row, start in starts.items():
            if self.groups[row].next is not None:
                intake.reopen(row, start)
        for rows, at in intake.ticks():
            given = self.window.readings(rows, at)
            readings = self.calibration.apply(given._replace(values=possible(self._scheme, given.values)))
            outcome, belief = self.tracks.step(readings)  # select, filter and learn
            self._count_refused(self._all[rows], at, np.isfinite(given.values) & ~outcome.believed, tick)
        self._judge(intake, belief)
        return self._result(intake, outcome, belief)  # publish

    def _catch_up(self, group: GroupIntake, tick: int) -> int:
        start = waking.catch_up(group, tick, self.window, self.tracks)
        if group.parked is None:
            self.tracks.clear(group.row, start)
            group.caught_up(start, group.origin, group.began, group.floor)
        return start

    def _count_refused(self, rows: Indices, at: int, refused: Mask, tick: int) -> None:
        """A tick is judged again with each late reading, but a reading is counted once."""
        judged = self.window.scores[at % self.window.length]
        new = refused & np.isnan(judged[rows])
        judged[rows] = 0.0
        for place in np.flatnonzero(new.any(axis=1)):
            for channel in self.groups[rows[place]].channels:
                if new[place, channel.span].any():
                    channel.refuse(tick)

    def _judge(self, intake: Intake, belief: Belief) -> None:
        site, before = self.tracks.site.take(intake.rows), self._verdicts[intake.rows]
        found = verdicts.verdicts(site, belief, before)
        for place in np.flatnonzero((found != before).any(axis=1)).tolist():
            group = intake.groups[place]
            for sensor, channel in enumerate(group.channels):
                value = channel.span.start + int(found[place, channel.span].argmax())
                new, old = found[place, value], before[place, channel.span].max()
                if new >= verdicts.NOISY and new != old:
                    reason = verdicts.reason(self._scheme, belief, place, value, new)
                    group.judge(sensor, "stuck" if new == verdicts.STUCK else "faulty", reason, intake.tick)
                elif new != old:
                    why = "it agrees with the others again" if old >= verdicts.NOISY else None
                    group.judge(sensor, "learning" if new else None, why, intake.tick)
        self._verdicts[intake.rows] = found
        told = self._unfit[intake.rows]  # it stays so until the misfit has halved
        unfit = verdicts.misfit(site, belief) > 1 / (1 + told)
        for place in np.flatnonzero(unfit & ~self._warned[intake.rows]).tolist():
            intake.groups[place].tell("mismatch", None, _UNFIT)
        self._unfit[intake.rows] = unfit
        self._warned[intake.rows] |= unfit

    def _result(self, intake: Intake, outcome: Outcome, belief: Belief) -> Result:
        x, P, places = outcome.x, outcome.P, None
        self._weights[intake.rows] = outcome.weights
        fixed = belief.basis > 0
        sound = np.isfinite(np.c_[outcome.uncertainty, x, diagonal(P), belief.mean].sum(axis=1))
        if self._places is not None:
            x, P, places = self._places.locate(self._all[intake.rows], outcome, fixed & sound)
        for place in np.flatnonzero(fixed & ~sound):
            self.start_again(intake.groups[place], "the estimate has overflowed")
        result = Result(intake.groups, x, P, outcome.uncertainty.tolist(), None, None, places)
        return result if (kept := fixed & sound).all() else result.only(kept)

    def flush(self) -> None:
        """Nothing waits for a tick to settle."""

    def forget(self, row: int) -> None:
        super().forget(row)
        self._verdicts[row] = verdicts.SOUND

    def _known(self, row: int) -> tuple[Belief, Array, Array, Array] | None:
        """The group's newest belief, and by value its offset, its gain, and its variance, white and slow."""
        if (tick := self.groups[row].predicted) is None:
            return None
        scheme, rows = self._scheme, self._all[row, None]
        site, belief = self.tracks.site.take(rows), self.tracks.before(tick).take(rows)
        offsets, noise = np.zeros(len(scheme.values)), belief.noise[0].copy()
        offsets[scheme.with_offset] = belief.mean[0, scheme.offsets]
        noise[scheme.with_slow] += slow_variances(site, belief)[0]
        noise += site.stated_noise[0]
        return belief, *self.calibration.composed(row, offsets, np.ones(len(offsets))), noise

    def figures(self, row: int) -> Figures:
        channels = self.groups[row].channels
        if (known := self._known(row)) is None:
            return Figures(None, [SensorFigures()] * len(channels))
        belief, offsets, gains, noise = known
        shares = self._weights[row] * reciprocal(self._weights[row].sum())
        deviations = np.sqrt(noise + belief.stated[0])
        own = np.where(belief.readings[0] > 0, [belief.score[0], offsets, gains, deviations], np.nan)
        sensors = [
            SensorFigures(float(shares[c.span].sum()), *own[:, c.span.start].tolist()) for c in channels
        ]
        return Figures(float(belief.consistency[0]), sensors, (_UNFIT,) * bool(self._unfit[row]))

    def learned(self, row: int) -> dict[Key, Any]:
        if (known := self._known(row)) is None:
            return {}
        (belief, offsets, _, noise), scheme = known, self._scheme
        values: dict[Key, Any] = {}
        if scheme.learns_pace:
            guess = self.tracks.site.form.noise[row, : -len(noise), : -len(noise)]
            values["model", "process_noise"] = (guess * belief.scales[0, 0]).tolist()
        if scheme.path_loss is not None:
            values["model", "path_loss"] = float(belief.mean[0, scheme.path_loss])
        for channel in self.groups[row].channels:
            if belief.readings[0, channel.span].any():
                values["sensors", channel.name, "noise"] = np.diag(noise[channel.span]).tolist()
                values["sensors", channel.name, "offset"] = offsets[channel.span].tolist()
        return values

    def save(self, row: int) -> dict[str, Any]:
        saved: dict[str, Any] = {"intake": self.groups[row].save()}
        if (tick := self.groups[row].predicted) is not None:
            saved |= {"window": self.window.save(row, tick), "track": self.tracks.save(row, tick)}
        if self._places is not None:
            saved["home"] = self._places.save(row)
        return saved

    def load(self, row: int, saved: Saved, match: Match) -> None:
        if running := "track" in saved:
            self.window.load(row, saved["window"], match.sensors)
            self.tracks.load(row, match.tick(saved), saved["track"], match.values, match.unchanged)
        if self._places is not None:
            self._places.load(row, saved["home"])
        self.groups[row].load(saved["intake"], match.sensors, running, verdicts=False)

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        """Nothing: only smoothing makes a second pass, and it refuses these groups."""
