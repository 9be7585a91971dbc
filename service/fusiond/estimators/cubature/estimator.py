"""Keeps the beliefs of many groups by tick, and serves the engine from them."""

from math import ceil
from typing import Any

import numpy as np

from fusiond.config.inputs import covariance_name
from fusiond.errors import Key
from fusiond.estimation import mismatch
from fusiond.estimation.linalg import (
    Z95,
    Array,
    Indices,
    Mask,
    Rows,
    diagonal,
    outer,
    propagate,
    reciprocal,
    symmetrise,
)
from fusiond.estimation.stored import Saved
from fusiond.estimators.cubature import belief as beliefs
from fusiond.estimators.cubature import filter as steps
from fusiond.estimators.cubature import guard, noise, start, step, wording
from fusiond.estimators.cubature.belief import FAULTY, SOUND, STUCK, Belief
from fusiond.estimators.cubature.plant import Plants
from fusiond.estimators.cubature.thresholds import LIMITS
from fusiond.estimators.interface import Estimator, Match, Options, Posterior
from fusiond.estimators.wording import OwnUnit
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.equations import Equations
from fusiond.model.group import GroupModel
from fusiond.records import Figures, FilterStep, SensorFigures, Settled, Status

_COASTING_STEPS = 32  # in which a nonlinear model crosses a gap, however long
_LEARNING = -1  # beside the verdicts


def _equations(model: GroupModel) -> Equations:
    assert model.equations is not None
    return model.equations


class CubatureEstimator(Estimator):
    """Slot `tick % depth` holds each group's prediction for that tick."""

    def __init__(self, window: Window, models: list[GroupModel], options: Options) -> None:
        super().__init__(window, models)
        self._plants, first = Plants([_equations(model) for model in models]), self.groups[0]
        self._kind = beliefs.layout(self._plants.form)
        self._ring = np.tile(beliefs.blank(self._kind), (first.window + 2, len(models)))
        self._all, self._on_settled = np.arange(len(models)), options.on_settled
        self._widths = [channel.width for channel in first.channels]
        self._holds = np.repeat([channel.holds for channel in first.channels], self._widths)
        self._has_tracks, self._learns = self._plants.form.tracked.any(), self._plants.form.learns_noise.any()
        self._live = np.ones(window.raw.shape[1:], bool)
        self._statuses: list[object] = [None] * len(models)  # from which `_live` was taken
        self._verdicts = np.zeros(self._live.shape)  # as the intake has them
        self._told: dict[int, set[str]] = {}  # by row: the keys of the warnings that are in the log
        self._troubles = np.zeros((len(models), self._ring["troubles"].shape[-1] + self._plants.states), bool)
        self._newest = self._ring[0].copy()  # the estimates of the last `update`, for its rows
        self._unsettled: dict[int, dict[int, Settled]] = {}  # by row, then tick

    def _slot(self, row: int, tick: int) -> Belief:
        return self._ring[tick % len(self._ring), row : row + 1]

    def reset(self, row: int) -> None:
        self._plants.put(row, _equations(self.models[row]))
        self._ring[:, row] = beliefs.blank(self._kind)
        self._verdicts[row], self._troubles[row] = SOUND, False
        self._told.pop(row, None)
        self._unsettled.pop(row, None)

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        start.begin(
            self._plants.each[row], self._slot(row, tick), mean, covariance, np.sqrt(covariance.diagonal())
        )

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        belief, plants = self._slot(row, tick).copy(), self._plants.take(self._all[row, None])
        held, left = None if control is None else control[None], target - tick
        if belief["running"][0] and left > 0:
            if held is not None:
                steps.renew_inputs(plants, belief, np.ones(held.shape, bool))
                belief["unheard"] = left
                self._forget_inputs(row, belief, held[0], np.ones(held.shape[1], bool), left)
            if plants.form.rates is None:
                self._coast_linearly(plants, belief, held, left)
            stride = ceil(left / _COASTING_STEPS)
            for done in range(0, left, stride) if plants.form.rates is not None else ():
                belief["steps"] = 0.0
                steps.predict(plants, belief, held, 0, min(stride, left - done))
            belief["steps"] = 0.0
            if belief["lost"][0] or not np.isfinite(belief["covariance"].sum()):
                belief["running"], belief["heard"] = 0.0, -1e18  # it starts again from the next readings
        elif left < 0:
            for name in ("heard", "disputed", "troubles"):
                belief[name] += left
        self._slot(row, target)[:] = belief

    @staticmethod
    def _coast_linearly(plants: Plants, belief: Belief, control: Array | None, ticks: int) -> None:
        steps.predict(plants, belief, control, 0)
        n, size, step_ = plants.states, belief["mean"].shape[1], plants.numbers.step[0]
        transition, added, drive = np.eye(size), np.zeros((size, size)), np.zeros(size)
        transition[:n], added[:n, :n] = step_[:, :-1], belief["process_noise"][0]
        drive[:n] = step_[:, -1] + (0.0 if control is None else step_[:, n:-1] @ control[0])
        transition, added, drive = propagate(transition, added, drive, ticks - 1)
        belief["mean"] = transition @ belief["mean"][0] + drive
        belief["covariance"] = symmetrise(transition @ belief["covariance"][0] @ transition.T + added)
        steps.confine(plants, belief["mean"])

    def begin(self, intake: Intake) -> None:
        for row, first in intake.starts.items():
            if self.groups[row].parked is None:  # what `load_learned` brought is in every slot
                self._slot(row, first)["running"] = 0.0
        for group in intake.groups:
            if group.statuses is not self._statuses[group.row]:
                self._statuses[group.row] = group.statuses
                self._live[group.row] = np.repeat(
                    [c.status != "silent" for c in group.channels], self._widths
                )

    def update(self, intake: Intake, readings: Readings) -> None:
        rows, number, values, stated, control = readings
        belief, plants = beliefs.copied(self._ring[number % len(self._ring), rows]), self._plants.take(rows)
        covariances = self._covariances(rows, number) if self._has_tracks else []
        tick = step.Tick(
            number,
            values,
            stated,
            control,
            self._live[rows],
            self._holds,
            covariances,
            self.groups[0].config.guard,
        )
        if np.count_nonzero(belief["running"]) == len(belief):
            self._newest = self._step(intake, rows, plants, belief, tick)
        else:
            self._start(self._all[rows], belief, tick)
            self._newest, running = belief.copy(), np.flatnonzero(belief["running"])
            if len(running):
                some = belief[running]
                own = self._all[rows][running], plants.take(running), some, step.only(tick, running)
                self._newest[running] = self._step(intake, *own)
                belief[running] = some
        bytes_ = self._ring[(number + 1) % len(self._ring)].view(np.uint8).reshape(len(self._all), -1)
        bytes_[rows] = belief.view(np.uint8).reshape(len(belief), -1)

    def _start(self, rows: Indices, belief: Belief, tick: step.Tick) -> None:
        for place in np.flatnonzero((belief["running"] == 0) & np.isfinite(tick.values).any(axis=1)):
            one, row = np.array([place]), int(rows[place])
            own, plants, case = belief[place : place + 1], self._plants.take(rows[one]), step.only(tick, one)
            present, extra = np.isfinite(case.values), np.zeros(case.values.shape)
            for span, covariance in case.covariances:
                extra[:, span] = np.abs(np.nan_to_num(diagonal(covariance)))
            noise.note_readings(plants, own, case.values, present, tick.number)
            variances = (
                diagonal(noise.covariance(plants, own, case.stated))[0] * ~plants.form.tracked + extra[0]
            )
            variances = np.where((variances > 0) | present[0], variances, variances.max())
            enabled = np.repeat([channel.enabled for channel in self.groups[row].channels], self._widths)
            control = np.zeros(0) if case.control is None else case.control[0]
            start.start(plants.form, own, variances, control, enabled)
            own["covariance"][0, plants.states :, plants.states :] = np.diag(plants.numbers.input_variance[0])

    def _step(self, intake: Intake, rows: Rows, plants: Plants, belief: Belief, tick: step.Tick) -> Belief:
        """Returns the estimates, and leaves the predictions in `belief`."""
        window, slot, kept = self.window, tick.number % self.window.length, None
        if tick.control is not None:
            given = window.given[slot, rows, : plants.inputs]
            kept = steps.renew_inputs(plants, belief, fresh := given == given)
            if np.count_nonzero(silent := window.silent[slot, rows, : plants.inputs]):
                silent = silent & ~fresh
                for place in np.flatnonzero(silent.any(axis=1)).tolist():
                    own = belief[place : place + 1], tick.control[place], silent[place]
                    kept[place, plants.states :] *= self._forget_inputs(int(self._all[rows][place]), *own)
        prior = belief.copy() if self._on_settled else belief
        believed, jumps = step.take(plants, belief, tick)
        if np.count_nonzero(believed) < np.count_nonzero(present := tick.values == tick.values):
            for place, value in zip(*np.nonzero(present & ~believed), strict=True):
                group = self.groups[self._all[rows][place]]
                sensor = next(i for i, channel in enumerate(group.channels) if value < channel.span.stop)
                intake.refuse(group, sensor, tick.number)
        for place in jumps if tick.number == intake.tick else ():
            self.groups[self._all[rows][place]].tell(
                "step", None, "the readings show a sudden change, and the estimate follows it"
            )
        estimates = beliefs.copied(belief)
        before, after = steps.predict(plants, belief, tick.control, tick.number)
        if np.count_nonzero(belief["lost"]):
            beliefs.troubles(belief)[-1][belief["lost"] > 0] = tick.number + guard.REPORTED
        for place, row in enumerate(self._all[rows].tolist()) if self._on_settled else ():
            covariance, own = prior["covariance"][place], estimates[place]
            covariance[: plants.states, : plants.states] += jumps.get(place, 0.0)
            record = FilterStep(
                (prior["mean"][place], covariance),
                (own["mean"], own["covariance"]),
                np.ones(len(covariance)) if kept is None else kept[place],
                np.nan_to_num(before[place] @ after[place].T),
                np.hypot(own["doubt"], own["tolerance"]),
            )
            control = None if tick.control is None else tick.control[place].copy()
            self._unsettled.setdefault(row, {})[tick.number] = Settled(
                self.groups[row].name,
                tick.number,
                tick.values[place].copy(),
                believed[place],
                own["factor"],
                control,
                0.0,
                record,
            )
        return estimates

    def _forget_inputs(
        self, row: int, belief: Belief, held: Array, silent: Mask, quiet: int | None = None
    ) -> Array:
        """Returns the share of each input's error that is kept. `quiet`: only those that are silent by then."""
        kept = np.ones(len(held))
        for channel in self.groups[row].inputs:
            if channel.kind == "control" and (quiet is None or channel.is_silent_after(quiet)):
                for index, own in enumerate(channel.variability, channel.span.start):
                    if silent[index]:
                        usual, memory = own.mean - held[index], own.persistence * channel.cadence.mean
                        variance = max(own.variance, self._plants.numbers.input_variance[row, index])
                        kept[index] = steps.forget_input(belief, index - len(held), usual, variance, memory)
        return kept

    def _covariances(self, rows: Rows, tick: int) -> list[tuple[slice, Array]]:
        """Of each track, on the scale of its calibrated values."""
        first, window, found = self.groups[0], self.window, []
        streams = {channel.name: channel for channel in first.inputs}
        for place, channel in enumerate(first.channels):
            if (stream := streams.get(covariance_name(channel.name))) is not None:
                entries = window.inputs[tick % window.length, rows, stream.span]
                units = [
                    self.models[row].unit_of(self.groups[row].channels[place].name)[1].gain
                    for row in self._all[rows]
                ]
                gains = np.array(units)[:, None] / window.calibration.gain[rows, channel.span]
                found.append((channel.span, entries.reshape(-1, channel.width, channel.width) * outer(gains)))
        return found

    def conclude(self, intake: Intake) -> Posterior | None:
        belief, n = self._newest, self._plants.states
        self._pass_verdicts(intake, belief)
        self._tell_troubles(intake, belief)
        for row in list(self._unsettled):
            if self.groups[row].next == intake.tick + 1:
                self._settle(row, intake.tick + 1 - self.groups[0].window)
        running = belief["running"] > 0
        if (ahead := -self.groups[0].config.lag) and np.count_nonzero(running):
            belief = self._ahead(intake, belief, running, ahead)
        x, P = belief["mean"][:, :n].copy(), symmetrise(belief["covariance"][:, :n, :n])
        if np.count_nonzero(faulty := belief["test"][:, mismatch.REPORTED]):
            for place in np.flatnonzero(faulty.any(axis=1)).tolist():
                belief["doubt"][place] += self._doubt_of_sensors(
                    intake.groups[place].row, belief[place], intake.tick
                )
        deviations, lasting = Z95 * np.sqrt(diagonal(P)), belief["doubt"] + belief["tolerance"]
        widths = np.hypot(deviations, belief["tolerance"]) + belief["doubt"]
        posterior = Posterior(
            intake.groups, x, P, widths[:, 0].tolist(), lasting=lasting[:, 0].tolist(), widths=widths
        )
        return posterior if np.count_nonzero(running) == len(running) else posterior.only(running)

    def _doubt_of_sensors(self, row: int, own: Belief, tick: int) -> Array:
        equations, test = self._plants.each[row], own["test"]
        if not (test[mismatch.ADDED] * ~equations.suspects[0]).any():
            return np.zeros(len(equations.names))
        control = self.window.control_before(row, tick + 1)
        at = steps.with_inputs(own["mean"][None], None if control is None else control[None])[0]
        return mismatch.doubt(test, equations.transition(at), equations.suspects)

    def _ahead(self, intake: Intake, belief: Belief, running: Mask, ticks: int) -> Belief:
        """The inputs are taken to hold their values."""
        rows, some, controls = self._all[intake.rows][running], belief[running], self.window.controls
        control = None if controls is None else controls[intake.tick % self.window.length, rows]
        for _ in range(ticks):
            steps.predict(self._plants.take(rows), some, control, intake.tick)
        belief = belief.copy()
        belief[running] = some
        return belief

    def _pass_verdicts(self, intake: Intake, belief: Belief) -> None:
        found = belief["verdict"]
        if self._learns:
            learns = self._plants.form.learns_noise
            found = np.where(
                learns & (belief["count"] < 2 * LIMITS.enough) & (found == SOUND), _LEARNING, found
            )
        if not np.count_nonzero(changed := found != self._verdicts[intake.rows]):
            return
        for place in np.flatnonzero(changed.any(axis=1)).tolist():
            self._judge(intake.groups[place].row, belief[place], found[place], intake.tick)

    def _judge(self, row: int, own: Belief, found: Array, tick: int | None) -> None:
        group, calibration = self.groups[row], self.window.calibration
        self._verdicts[row] = found
        for sensor, channel in enumerate(group.channels):
            value = channel.span.start + int(found[channel.span].argmax())
            unit = OwnUnit(
                *self.models[row].unit_of(channel.name),
                calibration.offset[row, value],
                calibration.gain[row, value],
            )
            verdict: Status | None = "learning" if found[channel.span].min() == _LEARNING else None
            reason = "it agrees with the others again" if channel.verdict in ("stuck", "faulty") else None
            if found[value] == STUCK:
                verdict, reason = (
                    "stuck",
                    f"it keeps sending the same value, {unit.value(own['last'][value])}",
                )
            elif found[value] == FAULTY:
                verdict, reason = (
                    "faulty",
                    f"it reads {unit.gap(own['innovation'][value])} than the other sensors imply",
                )
            if verdict != channel.verdict:
                group.judge(sensor, verdict, reason, tick)

    def _tell_troubles(self, intake: Intake, belief: Belief) -> None:
        now = np.concatenate(
            [belief["troubles"] > intake.tick, belief["test"][:, mismatch.REPORTED] > 0], axis=1
        )
        if not np.count_nonzero(changed := now != self._troubles[intake.rows]):
            return
        self._troubles[intake.rows] = now
        for place in np.flatnonzero(changed.any(axis=1)).tolist():
            group = intake.groups[place]
            warnings = wording.warnings(self.models[group.row], belief[place : place + 1], intake.tick)
            for key in sorted(warnings.keys() - self._told.get(group.row, set())):
                group.tell("mismatch", None, warnings[key])
            self._told[group.row] = set(warnings)

    def _settle(self, row: int, stop: float) -> None:
        waiting = self._unsettled.get(row, {})
        for tick in sorted(tick for tick in waiting if tick < stop):
            assert self._on_settled is not None
            self._on_settled(waiting.pop(tick))

    def flush(self) -> None:
        for row in self._unsettled:
            self._settle(row, np.inf)

    def _current(self, row: int) -> Belief:
        return self._slot(row, self.groups[row].predicted or 0)

    def figures(self, row: int) -> Figures:
        group, belief, calibration = self.groups[row], self._current(row), self.window.calibration
        own, plants = belief[0], self._plants.take(self._all[row, None])
        variances = np.where(
            plants.form.tracked, own["factor"], diagonal(noise.covariance(plants, belief, None))[0]
        )
        information = own["information"].clip(0) * np.repeat(group.usable, self._widths)
        known = np.where(
            own["count"] > 0,
            [own["score"], calibration.offset[row], calibration.gain[row], np.sqrt(variances)],
            np.nan,
        )
        sensors = [
            SensorFigures(
                float(information[c.span].sum() / (information.sum() or np.nan)),
                *known[:, c.span.start].tolist(),
            )
            for c in group.channels
        ]
        total, count = own["consistency"]
        warnings = wording.warnings(self.models[row], belief, group.predicted or 0)
        fault = bool(own["test"][mismatch.REPORTED].any())
        return Figures(float(total / count) if count > 1 else None, sensors, tuple(warnings.values()), fault)

    def reach(self, row: int) -> Array:
        own, equations = self._current(row)[0], self._plants.each[row]
        control, n = self.window.control_before(row, self.groups[row].predicted or 0), self._plants.states
        at = steps.with_inputs(own["mean"][None], None if control is None else control[None])[0]
        H, P = (
            np.nan_to_num(equations.readings.slopes(at, 1e-6 * np.abs(at) + 1e-7)[:, :n]),
            own["covariance"][:n, :n],
        )
        result: Array = np.abs(H @ P[0]) * reciprocal(np.vecdot(H @ P, H))
        return result

    def learned(self, row: int) -> dict[Key, Any]:
        own, equations = self._current(row)[0], self._plants.each[row]
        if not own["running"]:
            return {}
        added, found = own["test"][mismatch.ADDED], dict[Key, Any]()
        for state, name in enumerate(equations.names):
            found["model", "states", name, "drift"] = float(added[state] / equations.period) ** 0.5
            std = float(own["covariance"][state, state]) ** 0.5
            found["model", "parameters", name] = {"mean": float(own["mean"][state]), "std": std}
        for channel in self.groups[row].channels:
            if own["count"][channel.span].min() >= LIMITS.enough:
                found["sensors", channel.name, "noise"] = np.diag(own["factor"][channel.span]).tolist()
        return found

    def save(self, row: int) -> dict[str, Any]:
        return {} if self.groups[row].predicted is None else {"cubature": beliefs.save(self._current(row))}

    def load(self, row: int, saved: Saved, match: Match) -> bool:
        if "cubature" not in saved:
            return False
        self._ring[:, row] = belief = beliefs.load(
            self._kind, saved["cubature"], match.values, match.unchanged
        )
        self._judge(row, belief[0], belief["verdict"][0], None)
        return True

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        if "cubature" in saved:
            self._ring[:, row] = beliefs.load(
                self._kind, saved["cubature"], match.values, False, noise_only=True
            )
