"""Tests the stated model of motion, and adds process noise while it is at fault or an input is silent."""

from typing import Any

import numpy as np

from fusiond.estimation import mismatch
from fusiond.estimation.linalg import Array, diagonal, identity, propagate
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.estimators.linear.filters import Filters, Prediction
from fusiond.estimators.wording import model_fault
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.equations import sources_of_noise
from fusiond.model.group import GroupModel

_FAR = 3.0  # deviations: a reading beyond them has seen the leap
_STEP = 100.0  # deviations: a manoeuvre is noticed long before, so this is a step or junk, and tests no model


def is_testable(model: GroupModel) -> bool:
    """A learned process noise follows the readings already, and products of random variables are not
    normal."""
    learns_motion = any(entry.kind in ("process_noise", "transition") for entry in model.unknowns.entries)
    return model.group.guard and not (
        learns_motion or model.offline or model.varying or len(model.system.loadings)
    )


class ModelTest:
    """`estimation.mismatch` for the watch. Slot `tick % depth` holds the test before that tick's readings."""

    def __init__(self, window: Window, filters: Filters, acts: bool) -> None:
        """`acts`: it may change the filters. Workers' estimators are out of reach, so it only warns of
        them."""
        self._groups, self._filters, self._acts = window.groups, filters, acts
        groups, self._core = len(window.groups), filters.system(0).core
        self._tests = np.zeros((filters.watch.depth, groups, mismatch.FIELDS, self._core))
        self._noise, self._suspects = np.zeros((groups, self._core)), np.zeros((groups, 2, self._core), bool)
        self._all, self._told = np.arange(groups), np.zeros(groups, bool)
        for row in range(groups):
            self.reset(row)

    def reset(self, row: int) -> None:
        system, core = self._filters.system(row), self._core
        self._noise[row], self._tests[:, row], self._told[row] = system.core_noise.diagonal(), 0.0, False
        noisy = sources_of_noise(system.step[:core, :core], system.core_noise)
        self._suspects[row] = mismatch.suspects(noisy, np.abs(system.sense[:, :core]).sum(axis=0) > 0)

    def _test(self, row: int, tick: int | None = None) -> Array:
        tick = self._groups[row].predicted or 0 if tick is None else tick
        test: Array = self._tests[tick % len(self._tests), row]
        return test

    def carry(self, row: int, tick: int, target: int) -> None:
        self._test(row, target)[:] = self._test(row, tick)

    def note(self, prediction: Prediction, leaps: dict[int, Array]) -> None:
        """After the filters' update. `leaps` has, by row, the variances that the guard has added in this
        tick."""
        (rows, tick, *_), watch, core = prediction.readings, self._filters.watch, self._core
        before, after = tick % watch.depth, (tick + 1) % watch.depth
        test, A = self._tests[before, rows].copy(), watch.form.theta[rows, :core, :core]
        prior = np.vecdot(A @ watch.carried[before, rows, :core, :core], A) + self._noise[rows]
        correction = watch.mean[after, rows, :core] - prediction.forecast[:, :core]
        variance = prior - diagonal(watch.carried[after, rows])[:, :core]
        for row, sizes in leaps.items():
            for place in np.flatnonzero(self._all[rows] == row):
                H, P = self._filters.system(row).sense[:, :core], watch.carried[before, row, :core, :core]
                usual = np.vecdot(H @ (P - np.diag(sizes)), H) + self._filters.noise[row]
                squares = prediction.innovations[place] ** 2
                if (squares > _STEP**2 * usual).any():
                    correction[place] = variance[place] = prior[place] = 0.0
                else:
                    seen = H[squares > _FAR**2 * usual].any(axis=0)
                    mismatch.note_jump(test[place], seen, self._suspects[row])
        sudden = mismatch.advance(test, correction, variance, prior, self._suspects[rows])
        if not self._acts:  # nothing steers the added noise, so only the report is kept
            test[:, mismatch.ADDED : mismatch.REPORTED] = 0.0
        self._tests[after, rows] = test
        if np.count_nonzero(added := test[:, mismatch.ADDED]):
            added = added if sudden is None else added + sudden
            for place in np.flatnonzero(added.any(axis=1)):
                halfway = (A[place] + identity(core)) / 2  # it enters during the tick, and so reaches others
                self._filters.widen(
                    int(self._all[rows][place]), tick + 1, (halfway * added[place]) @ halfway.T
                )

    def has_failed(self, row: int, tick: int) -> bool:
        """Whether the model has been at fault shortly before this tick."""
        return bool(self._test(row, tick)[mismatch.REPORTED].any())

    def tell(self, intake: Intake) -> None:
        faulty = self._tests[(intake.tick + 1) % len(self._tests), intake.rows, mismatch.REPORTED].any(axis=1)
        if np.count_nonzero(changed := faulty != self._told[intake.rows]):
            self._told[intake.rows] = faulty
            for place in np.flatnonzero(changed & faulty):
                for text in self.warnings(intake.groups[place].row):
                    intake.groups[place].tell("mismatch", None, text)

    def doubt(self, intake: Intake) -> Array | None:
        """(groups, states): how far each may be off beyond its covariance. None if no model is at fault."""
        if not np.count_nonzero(faulty := self._told[intake.rows]):
            return None
        core, found = self._core, np.zeros((len(faulty), self._filters.models[0].states))
        for place in np.flatnonzero(faulty):
            row = intake.groups[place].row
            system, test = self._filters.system(row), self._test(row, intake.tick + 1)
            own = mismatch.doubt(test, system.step[:core, :core], self._suspects[row])
            if not self._acts:  # the corrections that the filters have been too slow to make
                own += 2 * np.abs(test[mismatch.SUM])
            found[place] = np.abs(system.target[:, :core]) @ own
        return found

    def warnings(self, row: int) -> tuple[str, ...]:
        model = self._filters.models[row]
        return tuple(
            model_fault(model, *fault, followed=self._acts) for fault in mismatch.faults(self._test(row))
        )

    def save(self, row: int) -> dict[str, Any]:
        return {"version": 1, "test": pack(self._test(row))}

    def load(self, row: int, saved: Saved) -> None:
        test = unpack(saved["test"], self._tests.shape[2:])
        if saved["version"] != 1 or (test[1:] < 0).any():
            raise ValueError("the test of the model is damaged")
        self._tests[:, row] = test


class SilentInputs:
    """A silent input goes from its last value toward its mean. What is unknown of it becomes process noise,
    as much as its own variance and correlation time would give."""

    def __init__(self, window: Window, filters: Filters) -> None:
        self._window, self._filters, self._all = window, filters, np.arange(len(window.groups))
        self._noises: dict[int, Array] = {}  # by row: each control's variance in the tick being filtered

    def expect(self, readings: Readings) -> Readings:
        window, slot, control = self._window, readings.tick % self._window.length, readings.control
        self._noises.clear()
        if control is None or not np.count_nonzero(silent := window.silent[slot, readings.rows]):
            return readings
        control, rows = control.copy(), self._all[readings.rows]
        silent = silent & np.isnan(window.given[slot, readings.rows])
        for place in np.flatnonzero(silent.any(axis=1)).tolist():
            variances = np.zeros(control.shape[1])
            for channel in window.groups[rows[place]].inputs:
                for index, own in enumerate(channel.variability, channel.span.start):
                    if channel.kind == "control" and silent[place, index] and own.count:
                        age = max(readings.tick - channel.newest, channel.cadence.timeout)
                        kept = np.exp(-age / (memory := own.persistence * channel.cadence.mean))
                        control[place, index] = own.mean + kept * (control[place, index] - own.mean)
                        variances[index] = 2 * own.variance * memory * (1 - kept)
            self._noises[int(rows[place])] = variances
        return readings._replace(control=control)

    def widen(self, tick: int) -> None:
        """After the update of this tick."""
        for row, variances in self._noises.items():
            system = self._filters.system(row)
            drive = system.step[: system.core, system.noises.stop :]
            self._filters.widen(row, tick + 1, (drive * variances) @ drive.T)

    def coast(self, row: int, target: int, ticks: int) -> None:
        """After a gap of so many ticks in which no input was heard."""
        system, group = self._filters.system(row), self._window.groups[row]
        variances = np.zeros(system.step.shape[1] - system.noises.stop)
        for channel in group.inputs:
            if channel.kind == "control" and channel.is_silent_after(ticks):
                variances[channel.span] = [
                    own.variance * min(2 * own.persistence * channel.cadence.mean, ticks)
                    for own in channel.variability
                ]
        if variances.any():
            A, drive = (
                system.step[: system.core, : system.core],
                system.step[: system.core, system.noises.stop :],
            )
            noise = propagate(A, (drive * variances) @ drive.T, np.zeros(len(A)), ticks)[1]
            self._filters.widen(row, target, noise)
