"""The worker: readings in; for each sensor, a packet with its local estimate out."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.batch import Batch, Member, Parts
from fusiond.engine.packets import REPEATS
from fusiond.engine.role import Role
from fusiond.estimators.linear.filters import Plans
from fusiond.estimators.linear.local import LocalEstimators, Relay
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.model.group import Forms, GroupModel
from fusiond.records import LocalPacket, Parameters


class Worker(Role):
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
        self._name, self._live, self._sensors = name, live, sensors
        self._offline: set[tuple[str, str]] = set()  # group and sensor, as the centre was last told
        super().__init__(groups, REPEATS)

    def _member(self, name: str, model: GroupModel) -> Member | None:
        if model.formula is not None:  # the centre has its operands
            return None
        everyone = model.group.sensors
        kept = {
            sensor: keys
            for sensor, keys in everyone.items()
            if self._sensors is None or sensor in self._sensors
        }
        return Member(name, model.group.model_copy(update={"sensors": kept}), model) if kept else None

    def _forms(self, member: Member) -> Forms | None:
        return member.model.worker_forms(member.sensors) if member.model.estimates_locally else None

    def _parts(self, model: GroupModel, plans: Plans) -> Parts:
        schedule = partial(Schedule, allowance=0.0, live=self._live, sparse=False)
        if model.estimates_locally:
            return Parts(schedule, partial(LocalEstimators, plans=plans), holds=True, relays=True)
        return Parts(schedule, Relay, holds=False, relays=True)

    def adopt(self, parameters: Parameters, now: float) -> None:
        """Run a group's estimators on what the centre has learned."""
        if parameters.group in self._homes:
            batch, group = self._homes[parameters.group]
            if isinstance(batch.estimator, LocalEstimators):
                with np.errstate(all="ignore"):
                    batch.estimator.adopt(group.row, parameters, batch.schedule.tick(now))

    def advance(self, now: float) -> list[LocalPacket]:
        """A packet for each sensor that has news, in each tick that has fallen due."""
        packets: list[LocalPacket] = []
        with np.errstate(all="ignore"):
            for batch, tick, groups in () if self._idle(now) else self._due(now):
                arrivals = [[(c.arrivals or {}).get(tick) for c in group.channels] for group in groups]
                batch.step(tick, groups)
                if not batch.schedule.is_stale(tick, now):
                    for group, held in zip(groups, arrivals, strict=True):
                        packets += self._packets(batch, group, tick, held)
        return packets

    def _packets(
        self, batch: Batch, group: GroupIntake, tick: int, arrivals: list[int | None]
    ) -> Iterator[LocalPacket]:
        window, row, estimator = batch.window, group.row, batch.estimator
        assert isinstance(estimator, Relay)
        ticks = range(max(tick - group.window, group.floor), tick + (group.next is not None))
        settled = (
            tick
            if isinstance(estimator, LocalEstimators) and estimator.filters.offline
            else max(ticks.start, group.began)
        )
        recent = window.stretch(window.raw, np.array([row]), ticks)[:, 0]
        for sensor, (channel, held) in enumerate(zip(group.channels, arrivals, strict=True)):
            if channel.offline != ((group.name, channel.name) in self._offline):
                self._offline ^= {(group.name, channel.name)}
            elif group.next is None or (channel.changed != tick and held is None):
                continue
            stated = None if window.stated is None else window.stated[:, row, channel.span.start]
            readings = [
                (at, values, 0.0 if stated is None else float(stated[at % window.length]))
                for at, values in zip(ticks, recent[:, channel.span].tolist(), strict=True)
                if any(value == value for value in values)
            ]
            mean, covariance, version = estimator.prediction(row, sensor, settled)
            yield LocalPacket(
                group=group.name,
                sensor=channel.name,
                fingerprint=batch.models[row].identity.fingerprint,
                worker=self._name,
                tick=tick,
                start=settled if group.origin is None else group.origin,
                held=held,
                settled=settled,
                mean=mean,
                covariance=covariance,
                readings=readings,
                version=version,
                offline=channel.offline,
            )
