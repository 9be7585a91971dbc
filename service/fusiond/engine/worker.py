"""The worker: readings in; for each sensor, a packet with its local estimate out."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.base import Member, Role, models_of
from fusiond.engine.batches.local import LocalBatch
from fusiond.engine.filter.filters import Plans
from fusiond.engine.split.packets import REPEATS
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.model.group import GroupModel
from fusiond.records import LocalPacket, Parameters


def _members(groups: Mapping[str, Group], sensors: Collection[str] | None) -> Iterator[Member]:
    for name, model in models_of(groups):
        everyone = model.group.sensors
        kept = {sensor: config for sensor, config in everyone.items() if sensors is None or sensor in sensors}
        if own := [place for place, sensor in enumerate(everyone) if sensor in kept]:
            forms = model.worker_forms(own) if model.estimates_locally else None
            yield Member(name, model.group.model_copy(update={"sensors": kept}), model, forms)


class Worker(Role[LocalBatch]):
    """`sensors` limits it to those names. `name` must differ from one process to the next."""

    role = "worker"

    def __init__(
        self,
        groups: Mapping[str, Group],
        *,
        sensors: Collection[str] | None = None,
        name: str,
        live: bool = False,
    ) -> None:
        self._name, self._live = name, live
        super().__init__(_members(groups, sensors), REPEATS)

    def _batch(self, groups: list[GroupIntake], models: list[GroupModel], plans: Plans) -> LocalBatch:
        return LocalBatch(Schedule(groups, 0.0, self._live, sparse=False), models, plans, self._name)

    def adopt(self, parameters: Parameters, now: float) -> None:
        """Run a group's estimators on what the centre has learned."""
        if parameters.group in self._homes:
            batch, group = self._homes[parameters.group]
            with np.errstate(all="ignore"):
                batch.adopt(group.row, parameters, batch.schedule.tick(now))

    def advance(self, now: float) -> list[LocalPacket]:
        """A packet for each sensor that has news, in each tick that has fallen due."""
        if self._idle(now):
            return []
        with np.errstate(all="ignore"):
            return [
                packet
                for batch, tick, groups in self._due(now)
                for packet in batch.step(tick, groups, not batch.schedule.is_stale(tick, now))
            ]
