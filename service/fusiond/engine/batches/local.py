"""A worker's groups: each sensor's own estimator, and the packets that tell the centre of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fusiond.engine.batches.base import Batch
from fusiond.engine.calibrate import Calibration
from fusiond.engine.checkpoint import Match
from fusiond.engine.filter import waking
from fusiond.engine.filter.filters import Filters, Plans
from fusiond.engine.split import parameters
from fusiond.estimation.linalg import Indices
from fusiond.estimation.stored import Saved
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.intake.window import STRETCH, Readings, Window
from fusiond.model.group import GroupModel
from fusiond.records import Figures, LocalPacket, Parameters, SensorFigures

_PROMPT = 2.0  # seconds, and at least a window: parameters that take longer have been missed for a while


class LocalBatch(Batch):
    """`filters` is None where only the centre can estimate, and the packets carry readings alone."""

    def __init__(self, schedule: Schedule, models: list[GroupModel], plans: Plans, worker: str) -> None:
        super().__init__(schedule, models)
        self._worker, self.window = worker, Window(self.groups, holds=bool(plans.forms))
        stated = [model.calibration() for model in models]
        self.calibration = Calibration(
            [(o[self._values(r)], g[self._values(r)]) for r, (o, g) in enumerate(stated)]
        )
        depth = self.groups[0].window + 2  # the ticks that a late reading can reach, and the one before them
        self.filters = Filters(models, plans, depth, fuses=models[0].offline) if plans.forms else None
        self._parameters: dict[int, Parameters] = {}  # by row, where the centre learns any
        self._outdated: set[int] = set()  # the groups whose estimators have run on the wrong parameters
        self._offline: set[tuple[int, int]] = set()  # row and sensor, as the centre was last told
        self._arrivals = np.full(self.window.raw.shape[1:], np.nan)  # offline_gain's newest readings

    def _sensors(self, row: int) -> list[int]:
        """The places of this worker's sensors among all the group's."""
        return [
            place
            for place, name in enumerate(self.models[row].group.sensors)
            if name in self.groups[row].statuses
        ]

    def _values(self, row: int) -> Indices:
        spans = self.models[row].plant.spans
        return np.concatenate([np.arange(spans[s].start, spans[s].stop) for s in self._sensors(row)])

    def step(self, tick: int, groups: list[GroupIntake], wanted: bool) -> list[LocalPacket]:
        arrivals = {g.row: [(c.arrivals or {}).get(tick) for c in g.channels] for g in groups}
        try:
            self._tick(tick, groups)
        except (np.linalg.LinAlgError, ArithmeticError):
            for group in groups:
                self.start_again(group, "the estimate has overflowed")
            return []
        return [packet for g in groups if wanted for packet in self._packets(g, tick, arrivals[g.row])]

    def _tick(self, tick: int, groups: list[GroupIntake]) -> None:
        window, calibration, filters = self.window, self.calibration, self.filters
        if filters is None:
            for group in groups:
                if group.waking:
                    window.clear(group.row, tick - window.length, tick)
                    group.start_at(tick)
            window.arrivals(window.take(tick, groups))
            return
        starts = {g.row: self._start(g, tick, filters) for g in groups if g.waking or g.row in self._outdated}
        intake = window.take(tick, groups)
        if not intake.groups:
            return
        waking.resume(starts, intake, window, calibration, filters)
        for rows, at in intake.ticks() if filters.stamped else ():
            prediction = filters.predict(calibration.apply(window.readings(rows, at)))
            filters.update(prediction, prediction.present, final=at == tick)
        if filters.offline:
            filters.update_offline(readings := calibration.apply(window.arrivals(intake)))
            self._arrivals[intake.rows] = readings.values
        if due := [group.row for group in intake.groups if not (tick - group.began) % STRETCH]:
            filters.rein_in(np.array(due), tick + 1)
        mean = filters.main.mean[(tick + 1) % filters.main.depth, intake.rows]
        for place in np.flatnonzero(~np.isfinite(mean).all(axis=1)):
            self.start_again(intake.groups[place], "the estimate has overflowed")

    def _start(self, group: GroupIntake, tick: int, filters: Filters) -> int:
        """An estimator that has missed its parameters has a covariance that means nothing. It starts again
        from the readings in its window."""
        start = max(tick - group.window, group.began)
        if group.waking:
            start = waking.catch_up(group, tick, self.window, filters, relays=True)
        if group.row in self._outdated:
            self._outdated.remove(group.row)
            group.caught_up(None, start, start, group.floor)
        return start

    def adopt(self, row: int, new: Parameters, tick: int | None) -> None:
        """`tick` is when they arrived; None, if they are the ones on which a restored estimator has run."""
        group, model, old = self.groups[row], self.models[row], self._parameters.get(row)
        if self.filters is None or not model.unknowns or (old is not None and new.version == old.version):
            return
        try:
            plant, offsets, gains = parameters.read(new, model)
            self.filters.retune(row, model.worker_forms(self._sensors(row), plant))
        except (ValueError, ArithmeticError) as error:
            group.tell("mismatch", None, f"the centre's parameters are ignored: {error}")
            return
        self.calibration.set(row, offsets[self._values(row)], gains[self._values(row)])
        self._parameters[row] = new
        if tick is not None:
            prompt = abs(tick - new.tick) <= max(group.window, _PROMPT / group.config.period)
            if old is None or old.version != new.previous or not prompt:
                self._outdated.add(row)

    def _is_estimating(self, row: int) -> bool:
        tuned = row in self._parameters or not self.models[row].unknowns
        return (
            self.filters is not None and tuned and row not in self._outdated and not self.groups[row].waking
        )

    def _packets(self, group: GroupIntake, tick: int, arrivals: list[int | None]) -> Iterator[LocalPacket]:
        """One for each sensor that has news."""
        window, row, filters = self.window, group.row, self.filters
        ticks = range(max(tick - group.window, group.floor), tick + (group.next is not None))
        settled = tick if filters and filters.offline else max(ticks.start, group.began)
        recent = window.stretch(window.raw, np.array([row]), ticks)[:, 0]
        for sensor, (channel, held) in enumerate(zip(group.channels, arrivals, strict=True)):
            if channel.offline != ((row, sensor) in self._offline):
                self._offline ^= {(row, sensor)}
            elif group.next is None or (channel.changed != tick and held is None):
                continue
            mean: list[float] = []
            covariance: list[float] = []
            if filters is not None and self._is_estimating(row):
                bank = filters.main
                slot, block = settled % bank.depth, bank.block(sensor)
                mean = bank.mean[slot, row, block].tolist()
                covariance = [] if filters.offline else bank.carried[slot, row, block, block].ravel().tolist()
            readings = [
                (
                    at,
                    values,
                    0.0
                    if window.stated is None
                    else float(window.stated[at % window.length, row, channel.span.start]),
                )
                for at, values in zip(ticks, recent[:, channel.span].tolist(), strict=True)
                if any(value == value for value in values)
            ]
            yield LocalPacket(
                group=group.name,
                sensor=channel.name,
                fingerprint=self.models[row].identity.fingerprint,
                worker=self._worker,
                tick=tick,
                start=settled if group.origin is None else group.origin,
                held=held,
                settled=settled,
                mean=mean,
                covariance=covariance,
                readings=readings,
                version=self._parameters[row].version if row in self._parameters else 0,
                offline=channel.offline,
            )

    def figures(self, row: int) -> Figures:
        group, filters, rows = self.groups[row], self.filters, np.array([row])
        if filters is None or group.next is None or not self._is_estimating(row):
            return Figures(None, [SensorFigures()] * len(group.channels))
        readings = Readings(rows, group.next - 1, self._arrivals[rows], None, None)
        if not filters.offline:
            readings = self.calibration.apply(self.window.readings(rows, group.next - 1))
        level = self._parameters[row].level if row in self._parameters else 0.0
        means, deviations = filters.local_estimates(row, readings)
        return Figures(
            None,
            [SensorFigures(local=m + level, local_std=d) for m, d in zip(means, deviations, strict=True)],
        )

    def save(self, row: int) -> dict[str, Any]:
        saved: dict[str, Any] = {"intake": self.groups[row].save()}
        if (
            self.filters is not None
            and (tick := self.groups[row].predicted) is not None
            and row not in self._outdated
        ):
            saved |= {
                "window": self.window.save(row, tick),
                "filters": self.filters.save(row, tick, belief=False),
            }
        if row in self._parameters:
            saved["parameters"] = list(self._parameters[row])
        return saved

    def load(self, row: int, saved: Saved, match: Match) -> None:
        running = False
        if self.filters is not None and match.unchanged:
            if saved.get("parameters") is not None:
                self.adopt(row, parameters.load(saved["parameters"]), None)
            if "filters" in saved:
                self.window.load(row, saved["window"], match.sensors)
                running = self.filters.load(row, match.tick(saved), saved["filters"], unchanged=True)
        self.groups[row].load(saved["intake"], match.sensors, running, verdicts=False)
