"""What the worker and the centre share: groups in batches, what is due, reports and checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from math import inf, isfinite, nan
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from fusiond.config.group import Group, Source
from fusiond.engine import checkpoint
from fusiond.engine.batches.base import Batch
from fusiond.engine.filter.filters import Plans
from fusiond.errors import ConfigError, Key
from fusiond.intake.channel import Channel
from fusiond.intake.grid import Grid
from fusiond.intake.group import GroupIntake
from fusiond.model.group import Forms, GroupModel
from fusiond.records import Event, GroupReport, SensorReport

_STEP_BACK = 0.5  # seconds by which the time may seem to go back before the clock is taken to have stepped
B = TypeVar("B", bound=Batch)


class Member(NamedTuple):
    """A group as one process runs it."""

    name: str
    config: Group  # resolved, with the sensors of this process
    model: GroupModel
    forms: Forms | None  # None where this process runs no filters for it


def models_of(groups: Mapping[str, Group], varying: bool = False) -> Iterator[tuple[str, GroupModel]]:
    for name, group in groups.items():
        try:
            yield name, GroupModel(group, varying)
        except ConfigError as error:
            raise error.under("groups", name) from None


def _kind(member: Member) -> Hashable:
    """Equal for groups that can be stepped together."""
    config, model, unknowns = member.config, member.model, member.model.unknowns
    return (
        (config.period, config.max_delay, config.lag, config.guard),
        (model.scheme, model.by_consensus, model.screened, model.moment_from_estimate),
        tuple((len(s.observation or ()), s.accuracy is None, s.hold) for s in config.sensors.values()),
        (bool(unknowns), bool(unknowns.entries), any(unknowns.offsets)),
        (model.system.size, model.system.core, model.plant.control.shape[1]),
        member.forms and tuple(form and form.signature for form in member.forms[2:]),
    )


class Role(ABC, Generic[B]):
    """The caller passes the time. It calls `advance(now)` when `deadline` comes, before it offers anything
    that arrived at or after `deadline`, and after each batch of offers."""

    role = ""

    def __init__(self, members: Iterable[Member], slack: int) -> None:
        """`slack` is how many ticks the window reaches past `max_delay`."""
        self.deadline = inf
        self._latest = -inf
        self._events: list[Event] = []
        self._touched: dict[str, None] = {}  # the groups that have had news since the last `advance`
        self._batches: list[B] = []
        kinds: dict[Hashable, tuple[list[Member], Plans]] = {}
        order = []
        for member in members:
            alike, plans = kinds.setdefault(_kind(member), ([], Plans()))
            if member.forms is not None:
                plans.add(member.model, member.forms)
            alike.append(member._replace(forms=None))  # a thousand need never exist at once
            order.append(member.name)
        homes: dict[str, tuple[B, GroupIntake]] = {}
        for alike, plans in kinds.values():
            first = alike[0].config
            window = first.max_delay + 1 + slack  # a reading may come just after its last tick's estimate
            grid = Grid(
                first.period, window, len(alike) * (len(first.sensors) + 1), self._events, self._touched
            )
            groups = [GroupIntake(member.name, row, member.config, grid) for row, member in enumerate(alike)]
            self._batches.append(batch := self._batch(groups, [member.model for member in alike], plans))
            homes |= {group.name: (batch, group) for group in groups}
        self._homes: dict[str, tuple[B, GroupIntake]] = {name: homes[name] for name in order}

    @abstractmethod
    def _batch(self, groups: list[GroupIntake], models: list[GroupModel], plans: Plans) -> B: ...

    def sources(self) -> list[tuple[str, str | None, Source, Channel]]:
        """What to listen to: the group, the sensor (None for a control input), its configuration, its
        channel. A sensor that is not `enabled` is left out."""
        found: list[tuple[str, str | None, Source, Channel]] = []
        for name, (_, group) in self._homes.items():
            found += [(name, c.name, group.config.sensors[c.name], c) for c in group.channels if c.enabled]
            if group.input is not None and group.config.model.input is not None:
                found.append((name, None, group.config.model.input, group.input))
        return found

    def _due(self, now: float) -> Iterator[tuple[B, int, list[GroupIntake]]]:
        """Ticks in order, each with its groups. The caller steps them."""
        if now < self._latest - _STEP_BACK:
            for batch in self._batches:
                batch.schedule.notice_step_back(now)
            self.deadline = min(self.deadline, now)
        self._latest, overdue = now, now >= self.deadline
        work: dict[B, list[GroupIntake]] = (
            {b: [] for b in self._batches if now >= b.schedule.deadline} if overdue else {}
        )
        if len(self._touched) == len(self._homes):
            work = {batch: batch.groups for batch in self._batches}
        else:
            for name in self._touched:
                batch, group = self._homes[name]
                work.setdefault(batch, []).append(group)
        self._touched.clear()
        for batch, candidates in work.items():
            for tick, groups in batch.schedule.due(now, candidates):
                yield batch, tick, groups
        deadline = inf if overdue or len(work) == len(self._batches) else self.deadline
        for batch in self._batches if overdue else work:
            deadline = min(deadline, batch.schedule.deadline)
        self.deadline = deadline

    def _idle(self, now: float) -> bool:
        return not self._touched and self._latest - _STEP_BACK <= now < self.deadline

    def events(self) -> list[Event]:
        """What has happened since the last call."""
        events = self._events[:]
        self._events.clear()
        return events

    def report(self, group: str, now: float) -> GroupReport:
        batch, intake = self._homes[group]
        with np.errstate(all="ignore"):
            figures = batch.figures(intake.row)
        awake, sensors = intake.next is not None, {}
        for sensor, (channel, own) in enumerate(zip(intake.channels, figures.sensors, strict=True)):
            values, stamp, arrival = channel.last or ([nan], nan, nan)
            since = intake.since(sensor)
            sensors[channel.name] = SensorReport(
                channel.status if awake else "silent",
                channel.counts,
                reading=_finite(values[0]),
                age=_finite(max(now - arrival, 0.0)),
                delay=_finite(arrival - stamp),
                reason=intake.reasons.get(channel.name) if awake else None,
                since=None if since is None else since * intake.config.period,
                **{name: _finite(figure) for name, figure in own._asdict().items()},
            )
        newest = batch.publisher.newest(intake.row)
        value, std, uncertainty = newest or (None, None, None)
        count = batch.publisher.count(intake.row)
        return GroupReport(
            newest is not None, count, value, std, figures.consistency, sensors, uncertainty, figures.warnings
        )

    def learned(self, group: str) -> dict[Key, Any]:
        """The learned values in use, by their keys in the group's configuration."""
        batch, intake = self._homes[group]
        values = batch.learned(intake.row)
        keys = batch.models[intake.row].learned if values else []
        for (
            name,
            sensor,
        ) in intake.config.sensors.items():  # a consensus learns a gain unasked, where one shows
            if sensor.scale is None and any(gain != 1 for gain in values.get(("sensors", name, "scale"), ())):
                keys.append(("sensors", name, "scale"))
        return {key: values[key] for key in keys if key in values}

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each group's filters and learned parameters, as plain data."""
        for name, (batch, group) in self._homes.items():
            yield name, checkpoint.describe(self.role, batch.models[group.row], group) | batch.save(group.row)

    def snapshot(self) -> dict[str, Any]:
        return dict(self.states())

    def restore(self, snapshot: Mapping[str, Any]) -> dict[str, str]:
        """Resume from a snapshot, before any reading. Returns why each group that starts afresh does so."""
        reasons = {}
        for name in self._homes.keys() & snapshot.keys():
            batch, group = self._homes[name]
            present = checkpoint.describe(self.role, batch.models[group.row], group)
            try:
                with np.errstate(all="ignore"):
                    saved = checkpoint.upgrade(snapshot[name], present, batch.models[group.row])
                    batch.load(group.row, saved, checkpoint.match(saved, present))
            except checkpoint.UnfitError as error:
                reasons[name] = str(error)
            except checkpoint.DAMAGE:
                batch.forget(group.row)
                reasons[name] = "its checkpoint is damaged"
        self._latest = inf  # the clock may have stepped back since
        self._touched |= {name: None for name, (_, group) in self._homes.items() if group.next is not None}
        if self._touched:
            self.deadline = -inf
        return dict(sorted(reasons.items()))


Engine = Role[Any]  # a worker or a centre


def _finite(figure: float | None) -> float | None:
    return figure if figure is not None and isfinite(figure) else None
