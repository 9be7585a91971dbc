"""The fusion centre: readings or workers' packets in, estimates out."""

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite

import numpy as np

from fusiond.config.group import Group, Source
from fusiond.engine import checkpoint
from fusiond.engine.batch import Batch, Member, Parts
from fusiond.engine.formula import FormulaEstimator, Operands
from fusiond.engine.packets import REPEATS, PacketIntake
from fusiond.engine.role import Role
from fusiond.estimators.build import build
from fusiond.estimators.interface import Options
from fusiond.estimators.level.counter import Total
from fusiond.estimators.level.estimator import LevelEstimator
from fusiond.estimators.linear.estimator import LinearEstimator
from fusiond.estimators.linear.filters import Plans
from fusiond.estimators.linear.split.estimates import WorkersEstimates
from fusiond.estimators.screen import Screen
from fusiond.intake.channel import Channel
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.model.group import Forms, GroupModel
from fusiond.records import Estimates, LocalPacket, Parameters, Settled

HOP = 0.1  # seconds that a tick waits after its end for the workers' packets; half a tick at most
_SLOW_PACKETS = 3  # ticks that a packet may take and still be used whole


class Centre(Role):
    """
    Args:
        remote: Workers elsewhere take the readings, and `receive` takes their packets.
        live: Ticks long past are not published.
        sparse: Only the ticks near a reading are wanted, so a long gap is predicted over in one go.
        local: Estimates carry the local ones too.
        on_settled: Is given each filtered tick of each group, in order, once nothing can change it.
        varying: Gives a single group's forms at each tick, and so many ticks after its first.
    """

    role = "centre"

    def __init__(
        self,
        groups: Mapping[str, Group],
        *,
        remote: bool = False,
        live: bool = False,
        sparse: bool = False,
        local: bool = False,
        on_settled: Callable[[Settled], None] | None = None,
        varying: Callable[[GroupModel, int, int], Forms] | None = None,
    ) -> None:
        self._options, self._live, self._sparse = Options(remote, local, on_settled), live, sparse
        self._packets: dict[str, PacketIntake] = {}
        self._operands = Operands()
        super().__init__(groups, (REPEATS + _SLOW_PACKETS) * remote, varying is not None)
        if varying is not None and (linear := _linear(self._batches[0])) is not None:
            linear.filters.varying = partial(_forms_of, varying, linear)

    def _forms(self, member: Member) -> Forms | None:
        return member.model.forms(local=self._options.local) if member.model.choice.kind == "linear" else None

    def _parts(self, model: GroupModel, plans: Plans) -> Parts:
        return Parts(
            partial(Schedule, allowance=HOP * self._options.remote, live=self._live, sparse=self._sparse),
            FormulaEstimator if model.formula else partial(build, plans=plans, options=self._options),
            holds=model.choice.kind == "linear",
            relays=False,
        )

    def _house(self, batch: Batch, group: GroupIntake) -> None:
        super()._house(batch, group)
        if (formula := batch.models[group.row].formula) is not None:
            self._operands.add(group, formula)
        elif self._options.remote:
            fingerprint = batch.models[group.row].identity.fingerprint
            self._packets[group.name] = PacketIntake(group, fingerprint, _workers(batch))

    def remove(self, name: str) -> None:
        super().remove(name)
        self._packets.pop(name, None)
        self._operands.remove(name)

    def sources(self, only: str | None = None) -> list[tuple[str, str | None, Source, Channel]]:
        """A formula listens only for those of its operands that another process estimates."""
        return [source for source in super().sources(only) if self._listens(*source[:2])]

    def _listens(self, name: str, sensor: str | None) -> bool:
        batch, group = self._homes[name]
        if sensor is not None and (formula := batch.models[group.row].formula) is not None:
            return formula.operands[sensor][0] not in self._homes
        return sensor is None or not self._options.remote

    def receive(self, packet: LocalPacket, now: float) -> None:
        if (intake := self._packets.get(packet.group)) is not None:
            intake.receive(packet, now)

    def parameters(self) -> list[Parameters]:
        """What should go to the workers now: each new version, and again one that a worker lacks."""
        batches = self._batches if self._options.remote else ()
        return [
            issued for batch in batches if (workers := _workers(batch)) for issued in workers.parameters()
        ]

    def total(self, name: str) -> Total | None:
        """Of a counter, once it can be relied on; None for any other group."""
        batch, group = self._homes[name]
        return batch.estimator.total(group.row) if isinstance(batch.estimator, LevelEstimator) else None

    def adopt_total(self, name: str, total: Total) -> None:
        """Go on from where another process, or an earlier one, has brought a counter."""
        batch, group = self._homes[name]
        if isinstance(batch.estimator, LevelEstimator):
            batch.estimator.adopt_total(group.row, total)

    def advance(self, now: float) -> list[Estimates]:
        """The estimates that have fallen due, oldest first."""
        if self._idle(now):
            return []
        published: list[Estimates] = []
        with np.errstate(all="ignore"):  # an overflow is found in the result, and dealt with there
            while True:
                for batch, tick, groups in self._due(now):
                    published += self._step(batch, tick, groups, batch.schedule.is_stale(tick, now))
                if not (self._operands and self._touched):  # else a formula has news of its operands
                    return published

    def _step(self, batch: Batch, tick: int, groups: list[GroupIntake], stale: bool) -> list[Estimates]:
        posterior = batch.step(tick, groups)
        estimates = batch.publisher.publish(tick, posterior) if posterior and not stale else None
        if self._operands and not stale:
            self._operands.hand_on(groups, estimates, tick * batch.schedule.period)
        return [] if estimates is None else [estimates]

    def end_tick(self, now: float) -> list[Estimates]:
        """Publish the open tick, without waiting for the rest of its readings."""
        published = []
        with np.errstate(all="ignore"):
            for batch in sorted(self._batches, key=lambda batch: batch.depth) if isfinite(now) else ():
                tick = batch.schedule.tick(now)
                if groups := [group for group in batch.groups if group.next == tick]:
                    published += self._step(batch, tick, groups, stale=False)
        return published

    def finish(self) -> list[Estimates]:
        """End the open tick and settle all the others, as at the end of a log."""
        published = self.end_tick(self._latest)
        with np.errstate(all="ignore"):
            for batch in self._batches:
                batch.estimator.flush()
        return published

    def second_pass(
        self, *, sparse: bool = False, on_settled: Callable[[Settled], None] | None = None
    ) -> "Centre":
        """A fresh centre that starts with this one's calibration and noises, and no state or verdict."""
        groups = {name: batch.models[group.row].written for name, (batch, group) in self._homes.items()}
        fresh = Centre(groups, sparse=sparse, on_settled=on_settled)
        for name, saved in self.states():
            batch, group = fresh._homes[name]
            batch.estimator.load_learned(group.row, saved, match := checkpoint.match(saved, saved))
            if group.row in batch.corrections:
                batch.corrections[group.row].keep_formulas(saved["corrections"], match)
        return fresh


def _forms_of(
    varying: Callable[[GroupModel, int, int], Forms], linear: LinearEstimator, row: int, tick: int
) -> Forms:
    return varying(linear.models[row], tick, max(tick - (linear.groups[row].origin or 0), 0))


def _linear(batch: Batch) -> LinearEstimator | None:
    estimator = batch.estimator.inner if isinstance(batch.estimator, Screen) else batch.estimator
    return estimator if isinstance(estimator, LinearEstimator) else None


def _workers(batch: Batch) -> WorkersEstimates | None:
    """None where the workers only pass readings on."""
    return None if (linear := _linear(batch)) is None else linear.workers
