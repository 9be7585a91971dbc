"""Takes the workers' local estimates into the centre's bank, and issues the parameters that they run on.

The centre carries a copy of each local estimator, because the joint covariance needs its gains and the guard
must be able to leave a reading out of it. A packet gives the worker's estimate at a settled tick, and the
readings since. That estimate replaces the copy whenever both saw the same readings, and when the copy has
missed some that the worker had. An estimate made with any parameters but the present ones is never used.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fusiond.estimation.bank import Fused
from fusiond.estimation.linalg import Array, Indices, Rows, diagonal, invert, is_covariance, outer
from fusiond.estimation.plant import Plant
from fusiond.estimators.linear.filters import Filters
from fusiond.estimators.linear.guard.thresholds import LIMITS
from fusiond.estimators.linear.split import parameters
from fusiond.estimators.linear.split.correlation import Margin
from fusiond.intake.grid import NEVER
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Intake, Window
from fusiond.records import DISTRUSTED, LocalPacket, Parameters

_FORGOTTEN = 200  # ticks after which an estimator no longer shows how it began, or a reading it was given
_REPEAT_AFTER = (
    2.0  # seconds, and at least a window, before parameters are sent again to a worker without them
)
_ROUNDING = 1e-9  # relative, within which two estimators on stated parameters are the same
_UNMOVED = 1e-3  # deviations by which a worker may differ from a copy that the guard has watched over
_IN_STEP = 0.05  # both of these, on learned parameters, which reach a worker a few ticks late
_BETTER = 1.2  # times the worker's variance, from which the copy is worth replacing under a bound
_WILD = 4 * LIMITS.gate  # deviations of the copy, beyond which a worker's estimate is junk


@dataclass(slots=True)
class _Sensor:
    packet: LocalPacket  # the newest
    unread: bool = True
    missed: bool = True  # the copy may lack readings that the worker had
    replaced: int = NEVER  # the settled tick at which the copy was last replaced under a bound
    outliers: int = 0
    last_outlier: int = NEVER


@dataclass(slots=True)
class _Issue:
    parameters: Parameters
    plant: Plant | None  # the one that they were last checked against
    sent: int = NEVER


class WorkersEstimates:
    def __init__(self, window: Window, filters: Filters) -> None:
        self._window, self._calibration, self._filters = window, window.calibration, filters
        self._later: dict[int, list[GroupIntake]] = {}  # by the tick of an estimate that waits to be put in
        self._sensors: list[dict[int, _Sensor]] = [{} for _ in window.groups]
        self._margins: dict[int, Margin] = {}
        self._issues: dict[int, _Issue] = {}
        self._outbox: dict[int, Parameters] = {}
        self.levels = np.zeros(len(window.groups))  # from the filters' first state to the published one

    def receive(self, row: int, sensor: int, packet: LocalPacket) -> None:
        """A packet that is newer than the last."""
        known = self._sensors[row].setdefault(sensor, _Sensor(packet))
        known.missed |= packet.settled > known.packet.tick + 1
        known.packet, known.unread = packet, True

    def begin(self, intake: Intake) -> None:
        """Each worker's estimate is put in just before its tick is filtered."""
        self._later = {}
        for group in intake.groups:
            self._issue(group, intake.tick)
            for settled in sorted({s.packet.settled for s in self._sensors[group.row].values() if s.unread}):
                if settled > intake.since.get(group.row, intake.tick) and not self._filters.offline:
                    self._later.setdefault(settled, []).append(group)
                elif self._take(group, settled, intake.tick):
                    intake.reopen(group.row, settled)

    def before(self, tick: int, current: int) -> None:
        """`tick` is about to be filtered."""
        for group in self._later.pop(tick, ()):
            self._take(group, tick, current)

    def after(self, rows: Rows, tick: int) -> None:
        window = self._window
        for row in (
            self._margins.keys() & np.arange(len(window.groups))[rows].tolist() if self._margins else ()
        ):
            at = tick % window.length, row
            stated = None if window.stated is None else window.stated[at]
            if not self._margins[row].follow(tick, np.isfinite(window.used[at]), stated):
                del self._margins[row]

    def _take(self, group: GroupIntake, settled: int, tick: int) -> bool:
        """Put in the estimates for the tick `settled`. Says whether that has changed anything."""
        row, bank, learns = group.row, self._filters.main, bool(self._filters.models[group.row].unknowns)
        slot, changed, better = settled % bank.depth, False, {}
        again: dict[int, tuple[Array, Array]] = {}
        for sensor, known in self._sensors[row].items():
            packet, block = known.packet, bank.block(sensor)
            if packet.settled != settled:
                continue
            unread, known.unread = known.unread, False
            copy = bank.mean[slot, row, block]
            if not self._applies(group, sensor, known, tick) or len(packet.mean) != copy.size:
                continue
            mean = np.array(packet.mean, float)
            if self._filters.offline:
                self._take_offline(group, sensor, known, mean, tick)
                continue
            if len(packet.covariance) != copy.size**2:
                continue
            own, covariance = (
                bank.carried[slot, row, block, block],
                np.reshape(packet.covariance, (copy.size,) * 2),
            )
            if not unread:  # it goes under one bound with those that have come since
                again |= {sensor: (mean, covariance)} if known.replaced == settled else {}
                continue
            deviations, apart = np.sqrt(np.abs(diagonal(own))), np.abs(mean - copy)
            if not (apart <= _WILD * deviations).all():  # also for anything not finite
                continue
            if (np.abs(covariance - own) <= (_IN_STEP if learns else _ROUNDING) * outer(deviations)).all():
                allowed = _IN_STEP if learns else _UNMOVED if group.config.guard else _WILD
                if (apart <= allowed * deviations).all():
                    copy[:] = mean
                    changed |= bool((apart > (_UNMOVED if learns else _ROUNDING) * deviations).any())
            elif known.missed and self._is_better(group, sensor, packet, mean - copy, covariance, own):
                better[sensor], known.replaced = (mean, covariance), settled
            known.missed = False
        if better:
            self._margins.setdefault(row, Margin(bank, row)).replace(settled, again | better)
            group.seal(settled)
        return changed or bool(better)

    def _take_offline(self, group: GroupIntake, sensor: int, known: _Sensor, mean: Array, tick: int) -> None:
        """Its covariance is an expectation over the link, which holds for the worker's estimate as it is."""
        bank, row = self._filters.main, group.row
        block, slot = bank.block(sensor), tick % bank.depth
        first = bank.form.lift.shape[-1] + block.start  # see estimation/offline.py for the layout
        errors = bank.form.spread[row, block].any(axis=1)  # the rest are remembered predictions
        deviations = np.sqrt(np.abs(diagonal(bank.carried[slot, row])[first : first + len(mean)]))
        sane = (np.abs(mean - bank.mean[slot, row, block]) <= _WILD * deviations)[errors].all()
        if (
            known.packet.settled == tick
            and sane
            and np.isfinite(mean).all()
            and (known.missed or not group.config.guard)
        ):
            bank.mean[slot, row, block], known.missed = mean, False

    def _applies(self, group: GroupIntake, sensor: int, known: _Sensor, tick: int) -> bool:
        """Whether the estimate has the centre's parameters and prior, and no reading that was refused."""
        packet, channel, issue = known.packet, group.channels[sensor], self._issues.get(group.row)
        if (outliers := channel.counts["outlier"]) != known.outliers:
            known.outliers, known.last_outlier = outliers, tick
        if issue is not None and packet.version != issue.parameters.version:
            if abs(tick - issue.sent) > max(group.window, _REPEAT_AFTER / group.config.period):
                self._outbox[group.row], issue.sent = issue.parameters, tick
            return False
        no_prior = group.config.model.initial is None and not self._filters.offline
        return (
            max(group.began, tick - group.window) <= packet.settled <= tick
            and (no_prior or packet.start == group.origin or packet.settled - packet.start > _FORGOTTEN)
            and channel.verdict not in DISTRUSTED
            and tick - known.last_outlier > _FORGOTTEN
        )

    def _is_better(
        self,
        group: GroupIntake,
        sensor: int,
        packet: LocalPacket,
        difference: Array,
        covariance: Array,
        own: Array,
    ) -> bool:
        """A worker has no guard. So its estimate must fit the copy's, and also its own next reading."""
        if not (
            (_BETTER * diagonal(covariance) < diagonal(own)).any()
            and (diagonal(covariance) <= _BETTER * diagonal(own)).all()
            and is_covariance(covariance)
            and difference @ invert(own) @ difference < LIMITS.gate**2 + len(own)
        ):
            return False
        filters, window, row, span = self._filters, self._window, group.row, group.channels[sensor].span
        if not group.config.guard or window.controls is not None:
            return True
        bank, at = filters.main, (packet.settled % window.length, row)
        H = bank.form.theta[row, -window.raw.shape[2] :][span, bank.block(sensor)]
        stated = None if window.stated is None else window.stated[at][None]
        noise = diagonal(bank.innovation_covariance(np.array([row]), packet.settled, stated)[0])[span]
        variances = noise + diagonal(H @ (covariance - own) @ H.T)
        errors = self._calibration.correct(row, window.used[at])[span] - H @ packet.mean
        return not (errors**2 > (LIMITS.gate * filters.models[row].tails[span]) ** 2 * variances).any()

    def widen(self, intake: Intake, fused: Fused) -> Array:
        """The fused covariances, with the margin for correlations that are not known."""
        covariance = fused.covariance
        for place, group in enumerate(intake.groups) if self._margins else ():
            if (margin := self._margins.get(group.row)) is not None and margin.of_estimates.size:
                weights = fused.weights[place]
                covariance[place] += weights @ margin.of_estimates @ weights.T
        return covariance

    def settle(self, row: int) -> None:
        """Before a gap or a checkpoint, which keep only what the bank holds."""
        if (margin := self._margins.pop(row, None)) is not None:
            margin.fold()

    def reset(self, row: int) -> None:
        self._sensors[row], self.levels[row] = {}, 0.0
        for by_row in (self._margins, self._issues, self._outbox):
            by_row.pop(row, None)

    def reconsider(self, rows: Indices) -> None:
        """The calibration of these groups may have moved."""
        for row in self._issues.keys() & rows.tolist():
            self._issues[row].plant = None

    def _issue(self, group: GroupIntake, tick: int) -> None:
        row, model = group.row, self._filters.models[group.row]
        if not model.unknowns:
            return
        plant, issue = self._filters.system(row).plant, self._issues.get(row)
        if issue is not None and issue.plant is plant:
            return
        calibration = self._calibration.offset[row], self._calibration.gain[row]
        new = parameters.write(group.name, model, tick, plant, *calibration, float(self.levels[row]))
        readings = np.concatenate([c.absent if c.last is None else c.last[0] for c in group.channels])
        if issue is not None and parameters.alike(issue.parameters, new, plant, readings):
            issue.plant = plant
            return
        self._outbox[row] = new = new._replace(previous=0 if issue is None else issue.parameters.version)
        self._issues[row] = _Issue(new, plant, tick)

    def parameters(self) -> list[Parameters]:
        """Those that should go to the workers now."""
        outbox, self._outbox = self._outbox, {}
        return list(outbox.values())

    def save(self, row: int) -> list[Any] | None:
        self.settle(row)
        return list(self._issues[row].parameters) if row in self._issues else None

    def load(self, row: int, saved: list[Any] | None) -> None:
        if saved is not None:
            parameters.read(issued := parameters.load(saved), self._filters.models[row])
            self._issues[row] = _Issue(issued, None)
