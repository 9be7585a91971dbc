"""The fusion centre: readings or workers' packets in, estimates out."""

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite

import numpy as np

from fusiond.config.group import Group, Source
from fusiond.engine import checkpoint
from fusiond.engine.base import Member, Role, models_of
from fusiond.engine.batches.base import CentreBatch, Options
from fusiond.engine.batches.consensus import ConsensusBatch
from fusiond.engine.batches.filtering import FilterBatch
from fusiond.engine.batches.tracking import TrackingBatch
from fusiond.engine.filter.filters import Plans
from fusiond.engine.split.estimates import WorkersEstimates
from fusiond.engine.split.packets import REPEATS, PacketIntake
from fusiond.intake.channel import Channel
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.model.group import Forms, GroupModel
from fusiond.records import Estimates, LocalPacket, Parameters, Settled

HOP = 0.1  # seconds that a tick waits after its end for the workers' packets; half a tick at most
_SLOW_PACKETS = 3  # ticks that a packet may take and still be used whole


class Centre(Role[CentreBatch]):
    """
    Args:
        remote: Workers elsewhere take the readings, and `receive` takes their packets.
        live: Ticks long past are not published.
        sparse: Only the ticks near a reading are wanted, so a long gap is predicted over in one go.
        local: Estimates carry the local ones too.
        on_settled: Is given each filtered tick of each group, in order, once nothing can change it.
        varying: Gives a single group's forms at each tick.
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
        varying: Callable[[GroupModel, int], Forms] | None = None,
    ) -> None:
        self._groups, self._varying = groups, varying
        self._options = Options(remote, live, sparse, local, on_settled)
        self._packets: dict[str, PacketIntake] = {}
        self._workers: list[WorkersEstimates] = []
        members = (
            Member(
                name,
                model.group,
                model,
                None if model.by_consensus or model.scheme else model.forms(local=local),
            )
            for name, model in models_of(groups, varying is not None)
        )
        super().__init__(members, (REPEATS + _SLOW_PACKETS) * remote)

    def _batch(self, groups: list[GroupIntake], models: list[GroupModel], plans: Plans) -> CentreBatch:
        options, workers = self._options, None
        schedule = Schedule(groups, HOP * options.remote, options.live, options.sparse)
        batch: CentreBatch
        if models[0].by_consensus:
            batch = ConsensusBatch(schedule, models, options)
        elif models[0].scheme is not None:
            batch = TrackingBatch(schedule, models)
        else:
            batch = filtering = FilterBatch(schedule, models, plans, options)
            if self._varying is not None:
                filtering.filters.varying = partial(self._varying, models[0])
            if (workers := filtering.workers) is not None:
                self._workers.append(workers)
        for group, model in zip(groups, models, strict=True) if options.remote else ():
            self._packets[group.name] = PacketIntake(group, model.identity.fingerprint, workers)
        return batch

    def sources(self) -> list[tuple[str, str | None, Source, Channel]]:
        return [source for source in super().sources() if source[1] is None or not self._options.remote]

    def receive(self, packet: LocalPacket, now: float) -> None:
        if (intake := self._packets.get(packet.group)) is not None:
            intake.receive(packet, now)

    def parameters(self) -> list[Parameters]:
        """What should go to the workers now: each new version, and again one that a worker lacks."""
        return [issued for workers in self._workers for issued in workers.parameters()]

    def advance(self, now: float) -> list[Estimates]:
        """The estimates that have fallen due, oldest first."""
        if self._idle(now):
            return []
        with np.errstate(all="ignore"):  # an overflow is found in the result, and dealt with there
            return [
                estimates
                for batch, tick, groups in self._due(now)
                if (estimates := batch.step(tick, groups, not batch.schedule.is_stale(tick, now)))
            ]

    def end_tick(self, now: float) -> list[Estimates]:
        """Publish the open tick, without waiting for the rest of its readings."""
        published = []
        with np.errstate(all="ignore"):
            for batch in self._batches if isfinite(now) else ():
                tick = batch.schedule.tick(now)
                groups = [group for group in batch.groups if group.next == tick]
                if groups and (estimates := batch.step(tick, groups, True)):
                    published.append(estimates)
        return published

    def finish(self) -> list[Estimates]:
        """End the open tick and settle all the others, as at the end of a log."""
        published = self.end_tick(self._latest)
        with np.errstate(all="ignore"):
            for batch in self._batches:
                batch.flush()
        return published

    def second_pass(
        self, *, sparse: bool = False, on_settled: Callable[[Settled], None] | None = None
    ) -> "Centre":
        """A fresh centre that starts with this one's calibration and noises, and no state or verdict."""
        fresh = Centre(self._groups, sparse=sparse, on_settled=on_settled)
        for name, saved in self.states():
            batch, group = fresh._homes[name]
            batch.load_learned(group.row, saved, checkpoint.match(saved, saved))
        return fresh
