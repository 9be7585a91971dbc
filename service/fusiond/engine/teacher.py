"""Feeds each group's tuner, and puts what it learns into the filters and the published estimate."""

from typing import Any

import numpy as np

from fusiond.engine.filters import Filters
from fusiond.engine.history import REVIEW, History, Intake
from fusiond.errors import Key
from fusiond.estimation.linalg import Array, Indices, Mask, Rows
from fusiond.tuning.gatherer import Stretch
from fusiond.tuning.repeats import Repeats
from fusiond.tuning.tuner import Tuner


class Teacher:
    """Arrays are by group. A reading is `scale · y + offset`; x is published as `x + shift`, and its
    covariance as `inflation · P + excess`."""

    def __init__(self, history: History, filters: Filters, repeats: Repeats) -> None:
        self._history, self._filters, self._repeats = history, filters, repeats
        self._tracks, blueprints = history.tracks, filters.blueprints
        self._stated = filters.calibration
        groups, _, ny = self._stated.shape
        n = blueprints[0].states
        self.offset, self.scale = self._stated[:, 0].copy(), self._stated[:, 1].copy()
        self.shift, self.excess = np.zeros((groups, n)), np.zeros((groups, n, n))
        self.inflation = np.ones((groups, 1, 1))
        self.wandering = np.zeros((groups, ny))
        self.spreads = [0.0] * groups if any(blueprints[0].unknowns.offsets) else None
        self.retuned: set[int] = set()  # for the guard, which empties it
        self._cold = np.ones((groups, ny), bool)
        self._any_cold = True
        self._jumps: dict[int, list[int]] = {}
        self._usable: list[list[bool]] = [[] for _ in blueprints]
        self.tuners = [Tuner(blueprint.system, blueprint.unknowns) for blueprint in blueprints]
        for row in range(groups):
            self._mark_learning(row, None)

    def forget(self, row: int) -> None:
        blueprint = self._filters.blueprints[row]
        self.tuners[row] = Tuner(blueprint.system, blueprint.unknowns)
        self.adopt(row)

    def adopt(self, row: int) -> None:
        """Act on a tuner that was changed from outside."""
        self._apply(row, True)
        self._mark_learning(row, None)
        self._note_cold(row)

    def _note_cold(self, row: int) -> None:
        self._cold[row] = self.tuners[row].cold
        self._any_cold = bool(np.count_nonzero(self._cold))

    def _as_stated(self, row: int, readings: Array) -> Array:
        result: Array = (readings - self._stated[row, 0]) / self._stated[row, 1]
        return result

    def greet(self, tick: int, intake: Intake) -> None:
        """Show the tuners their sensors' first readings, before the filters take them."""
        if not self._any_cold:
            return
        history, watch = self._history, self._filters.watch
        news: dict[tuple[int, int], Mask] = {}
        for at, row, span, _ in intake.late:
            news.setdefault((at, row), np.zeros(self._cold.shape[1], bool))[span] = self._cold[row, span]
        current = history.raw[tick % history.length, intake.rows]
        cold = self._cold[intake.rows] & (current == current)
        if np.count_nonzero(cold):
            news |= {
                (tick, intake.tracks[place].row): cold[place] for place in np.flatnonzero(cold.any(axis=1))
            }
        for (at, row), new in sorted(news.items(), key=lambda item: item[0]):
            if not new.any():
                continue
            predicted = None
            if not self._tracks[row].waking:
                predicted = watch.forecast(np.array([row]), at, None)[0, -len(new) :]
            readings = self._as_stated(row, history.used[at % history.length, row])
            self._apply(row, self.tuners[row].greet(readings, new, predicted))
            self._note_cold(row)

    def note_jump(self, row: int, tick: int) -> None:
        self._jumps.setdefault(row, []).append(tick)

    def relearn_noise(self, row: int, span: slice, variances: Array) -> bool:
        learned = self.tuners[row].relearn_noise(span, variances)
        self._apply(row, learned)
        return learned

    def trust(self, row: int, healthy: Mask) -> None:
        self.tuners[row].trust(healthy)
        self._apply(row, False)

    def review(self, rows: Indices, first: int, tick: int, runs: Array) -> None:
        """Teach the settled ticks from `first` on. `runs` counts each reading's repeats."""
        history = self._history
        readings = history.stretch(history.used, rows, first)
        controls = None if history.controls is None else history.stretch(history.controls, rows, first)
        variances = None if history.stated is None else history.stretch(history.stated, rows, first)
        idle = self._repeats.idle(rows, runs)
        for place, row in enumerate(rows.tolist()):
            tuner, jumps = self.tuners[row], self._jumps.pop(row, [])
            if later := [at for at in jumps if at >= first + REVIEW]:
                self._jumps[row] = later
            stretch = Stretch(
                first=first,
                readings=self._as_stated(row, readings[:, place]),
                idle=idle[:, place],
                variances=None if variances is None else variances[:, place],
                controls=None if controls is None else controls[:, place],
                jumps=sorted(set(jumps) - set(later)),
                steps=self._repeats.step(row) / np.abs(self._stated[row, 1]),
                repeats=self._repeats.mean_run[row],
                moment=self._moment(row, tick + 1) if tuner.needs_moment else None,
            )
            fits = tuner.fits
            changed = tuner.absorb(stretch)
            if changed or tuner.fits != fits or self._usable[row] != self._usable_now(row):
                self._apply(row, changed)
            if self._any_cold and self._cold[row].any():
                self._note_cold(row)
            self._mark_learning(row, tick)

    def refuted(self, rows: Indices, first: int, deviations: Array) -> list[int]:
        """The groups that must learn again from the start."""
        raw = self._history.stretch(self._history.raw, rows, first)
        return [
            row
            for place, row in enumerate(rows.tolist())
            if self.tuners[row].is_refuted(self._as_stated(row, raw[:, place]), deviations[place])
        ]

    def _moment(self, row: int, tick: int) -> Array:
        if self._filters.blueprints[row].moment_from_estimate:
            return self._filters.moment(np.array(row), tick)
        size = self._filters.watch.form.shape.carried
        return self._filters.watch.get(row, tick)[1][size:, size:]

    def _usable_now(self, row: int) -> list[bool]:
        track = self._tracks[row]
        return [fit for c, fit in zip(track.channels, track.usable, strict=True) for _ in range(c.width)]

    def _apply(self, row: int, plant_changed: bool) -> None:
        tuner, filters = self.tuners[row], self._filters
        if plant_changed:
            tuning = tuner.tuning()
            filters.retune(row, filters.blueprints[row].forms(tuning.plant, local="local" in filters.banks))
            filters.watch.slack[row], self.wandering[row] = tuning.slack, tuning.wandering
            self.retuned.add(row)
        calibration, (offset, scale) = tuner.calibration, self._stated[row]
        self.offset[row], self.scale[row] = offset + scale * calibration.intercept, scale * calibration.scale
        self.shift[row], self.inflation[row] = calibration.shift, tuner.inflation
        self._usable[row] = self._usable_now(row)
        self.excess[row] = tuner.excess(self._usable[row])
        if self.spreads is not None:
            self.spreads[row] = calibration.spread

    def _mark_learning(self, row: int, tick: int | None) -> None:
        track, learning = self._tracks[row], self.tuners[row].learning.tolist()
        for channel in track.channels:
            wanted = any(learning[channel.span])
            if channel.verdict in (None, "learning") and wanted != (channel.verdict == "learning"):
                reason = "its parameters are uncertain again" if wanted else "enough has been learned of it"
                track.judge(
                    channel, "learning" if wanted else None, None if tick is None else reason, tick or 0
                )

    def publish(self, rows: Rows, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return mean + self.shift[rows], covariance * self.inflation[rows] + self.excess[rows]

    def learned(self, row: int) -> dict[Key, Any]:
        """The values in use, in the configuration's terms. A sensor that has never reported has none."""
        blueprint, tuner = self._filters.blueprints[row], self.tuners[row]
        plant, (offset, scale) = self._filters.system(row).plant, self._stated[row]
        A, perturbation = plant.transition, blueprint.group.model.perturbation
        if perturbation is not None:
            A = A - perturbation.moments()[0] * np.array(perturbation.matrix)
        values: dict[Key, Any] = {}
        heard = tuner.heard
        if heard.any():
            values["model", "transition"] = A.tolist()
            values["model", "process_noise"] = plant.process_noise.tolist()
        offsets = offset + scale * tuner.calibration.published_intercept
        for sensor, span in zip(plant.sensors, plant.spans, strict=True):
            if heard[span].any():
                values["sensors", sensor.name, "noise"] = sensor.noise.tolist()
                values["sensors", sensor.name, "fading"] = dict(
                    zip(("mean", "variance"), sensor.fading, strict=True)
                )
                values["sensors", sensor.name, "offset"] = offsets[span].tolist()
                values["sensors", sensor.name, "scale"] = self.scale[row, span].tolist()
        return {key: values[key] for key in blueprint.learned if key in values}
