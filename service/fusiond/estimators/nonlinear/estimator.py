"""Groups that are linearised about their own estimate: anchors, locations and functions of the state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fusiond.errors import Key
from fusiond.estimation.linalg import Array, reciprocal
from fusiond.estimation.stored import Saved
from fusiond.estimators.interface import Estimator, Match, Options, Posterior
from fusiond.estimators.nonlinear.places import Places
from fusiond.estimators.nonlinear.tracks import Tracks
from fusiond.estimators.wording import OwnUnit
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.group import GroupModel
from fusiond.position import verdicts
from fusiond.position.belief import Belief, slow_variances
from fusiond.position.select import possible
from fusiond.position.tick import Outcome
from fusiond.records import Figures, SensorFigures, Settled

_UNFIT = "the distances fit no position well: check the anchors' places, topics and units"


class NonlinearEstimator(Estimator):
    def __init__(self, window: Window, models: list[GroupModel], options: Options | None = None) -> None:
        super().__init__(window, models)
        self._on_settled = options and options.on_settled
        self._unsettled: list[dict[int, Settled]] = [{} for _ in models]  # by row, then tick
        self.tracks = Tracks(models, depth=self.groups[0].window + 2)
        self._scheme, self._all = self.tracks.site.scheme, np.arange(len(models))
        self._places = Places(len(models)) if self._scheme.on_earth else None
        self._weights = np.zeros(window.raw.shape[1:])
        self._verdicts = np.full(self._weights.shape, verdicts.SOUND)
        self._unfit, self._warned = np.zeros((2, len(models)), bool)
        self._newest: tuple[Outcome, Belief] | None = None  # of the last `update`

    def reset(self, row: int) -> None:
        self.tracks.reset(row)
        self._weights[row], self._verdicts[row] = 0.0, verdicts.SOUND
        self._unfit[row] = self._warned[row] = False
        if self._places is not None and self.groups[row].origin is None:  # a restart keeps its origin
            self._places.forget(row)

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        self.tracks.start(row, tick, mean, covariance)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        self.tracks.coast(row, tick, target, control)

    def begin(self, intake: Intake) -> None:
        for row, start in intake.starts.items():
            if self.groups[row].parked is None:  # with no prior, a group waits for its first readings
                self.tracks.clear(row, start)

    def update(self, intake: Intake, readings: Readings) -> None:
        sent = self.window.raw[readings.tick % self.window.length, readings.rows]
        values = np.where(np.isnan(possible(self._scheme, sent)), np.nan, readings.values)
        self._newest = outcome, _ = self.tracks.step(readings._replace(values=values))
        refused = (sent == sent) & ~outcome.believed
        for place in np.flatnonzero(refused.any(axis=1)):
            group = self.groups[self._all[readings.rows][place]]
            for sensor, channel in enumerate(group.channels):
                if refused[place, channel.span].any():
                    intake.refuse(group, sensor, readings.tick)
        if self._on_settled is not None:
            self._keep(readings._replace(values=values), outcome)

    def _keep(self, readings: Readings, outcome: Outcome) -> None:
        """A tick is settled once no late reading can reach it."""
        rows, tick, values, stated, control = readings
        for place, row in enumerate(self._all[rows].tolist()):
            variances = np.zeros(values.shape[1]) if stated is None else stated[place].copy()
            own = None if control is None else control[place].copy()
            name, believed = self.groups[row].name, outcome.believed[place]
            self._unsettled[row][tick] = Settled(name, tick, values[place], believed, variances, own, 0.0)
            self._settle(row, tick - self.groups[row].window)

    def _settle(self, row: int, before: float) -> None:
        ticks = self._unsettled[row]
        for tick in sorted(tick for tick in ticks if tick < before):
            assert self._on_settled is not None
            self._on_settled(ticks.pop(tick))

    def flush(self) -> None:
        for row in range(len(self.models)):
            self._settle(row, np.inf)

    def conclude(self, intake: Intake) -> Posterior:
        assert self._newest is not None
        outcome, belief = self._newest
        self._judge(intake, belief)
        self._weights[intake.rows] = outcome.weights * outcome.believed
        x, P, places, fixed = outcome.x, outcome.P, None, belief.fix_values > 0
        uncertainty = outcome.uncertainty + 0 * belief.mean.sum(axis=1)  # not finite if any state is not
        if self._places is not None:
            x, P, places = self._places.locate(
                self._all[intake.rows], outcome, fixed & np.isfinite(uncertainty)
            )
        posterior = Posterior(intake.groups, x, P, uncertainty.tolist(), places=places)
        return posterior if fixed.all() else posterior.only(fixed)

    def _judge(self, intake: Intake, belief: Belief) -> None:
        site, before = self.tracks.site.take(intake.rows), self._verdicts[intake.rows]
        found = verdicts.verdicts(site, belief, before)
        for place in np.flatnonzero((found != before).any(axis=1)).tolist():
            group = intake.groups[place]
            for sensor, channel in enumerate(group.channels):
                value = channel.span.start + int(found[place, channel.span].argmax())
                new, old = found[place, value], before[place, channel.span].max()
                if new >= verdicts.NOISY and new != old:
                    reason = verdicts.reason(
                        self._scheme, belief, place, value, new, self._size(group.row, value)
                    )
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

    def _size(self, row: int, value: int) -> Callable[[float], str] | None:
        """Writes a difference in the sensor's own unit. None where the kind of sensor says the unit."""
        name = list(self.models[row].group.sensors)[self._scheme.values[value].sensor]
        if self.models[row].written.sensors[name].unit is None:
            return None
        return OwnUnit(*self.models[row].unit_of(name), gain=self.window.calibration.gain[row, value]).size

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
        return belief, *self.window.calibration.composed(row, offsets, np.ones(len(offsets))), noise

    def figures(self, row: int) -> Figures:
        channels = self.groups[row].channels
        if (known := self._known(row)) is None:
            return Figures(None, [SensorFigures()] * len(channels))
        belief, offsets, gains, noise = known
        weights = self._weights[row] * (self._verdicts[row] < verdicts.NOISY)
        shares = weights * reciprocal(weights.sum())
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
        if scheme.learns_process_noise:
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
        saved: dict[str, Any] = {}
        if (tick := self.groups[row].predicted) is not None:
            saved["track"] = self.tracks.save(row, tick)
        if self._places is not None:
            saved["home"] = self._places.save(row)
        return saved

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        if "track" in saved:
            self.tracks.load(row, match.tick(saved), saved["track"], match.values, match.unchanged)
        if self._places is not None:
            self._places.load(row, saved["home"])
        return "track" in saved
