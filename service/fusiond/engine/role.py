"""What the worker and the centre share: groups in batches, what is due, reports and checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from fusiond.config.formulas import link
from fusiond.config.group import Group, Source
from fusiond.config.inputs import streams
from fusiond.config.positions import is_position
from fusiond.engine import checkpoint
from fusiond.engine.batch import Batch, Member, Parts
from fusiond.errors import ConfigError, Key
from fusiond.estimators.linear.adaptation import is_testable
from fusiond.estimators.linear.filters import Plans
from fusiond.intake.channel import Channel
from fusiond.intake.grid import NEVER, Grid
from fusiond.intake.group import GroupIntake, columns
from fusiond.model.group import Forms, GroupModel
from fusiond.records import Event, GroupReport, SensorReport

_STEP_BACK = 0.5  # seconds by which the time may seem to go back before the clock is taken to have stepped
_MOST_VACANT = 128  # rows of a batch that is made for a single new group: it bounds the time that this takes


def model_of(name: str, group: Group, varying: bool = False) -> GroupModel:
    try:
        return GroupModel(group, varying)
    except ConfigError as error:
        raise error.under("groups", name) from None


def _kind(member: Member, forms: Forms | None) -> Hashable:
    """Equal for groups that can be stepped together."""
    config, model, unknowns = member.config, member.model, member.model.unknowns
    return (
        (config.period, config.max_delay, config.lag, config.guard),
        (model.choice, model.scheme, model.moment_from_estimate),
        tuple((len(s.observation or ()), s.accuracy is None, s.hold) for s in config.sensors.values()),
        tuple((stream.width, stream.kind) for stream in streams(config)),
        (bool(unknowns), bool(unknowns.entries), any(unknowns.offsets)),
        (model.system.size, model.system.core, model.plant.control.shape[1]),
        (model.equations and model.equations.shape, model.quantities and model.quantities.shape),
        (
            model.formula and model.formula.depth,
            model.varying,
            model.choice.kind == "linear" and is_testable(model),
        ),
        forms and tuple(form and form.signature for form in forms[2:]),
    )


class Role(ABC):
    """The caller passes the time. It calls `advance(now)` when `deadline` comes, before it offers anything
    that arrived at or after `deadline`, and after each batch of offers."""

    role = ""

    def __init__(self, groups: Mapping[str, Group], slack: int, varying: bool = False) -> None:
        """`slack` is how many ticks the window reaches past `max_delay`."""
        self.deadline, self._slack = inf, slack
        self._latest = -inf
        self._events: list[Event] = []
        self._touched: dict[str, None] = {}  # the groups that have had news since the last `advance`
        self._batches: list[Batch] = []
        self._resumed: set[Batch] = set()  # with a group that has been restored since the last `advance`
        self._alike: dict[Hashable, list[Batch]] = {}
        self._homes: dict[str, tuple[Batch, GroupIntake]] = {}

        kinds: dict[Hashable, tuple[list[Member], Plans]] = {}
        for name, group in link(groups).items():
            if (member := self._member(name, model_of(name, group, varying))) is not None:
                forms = self._forms(member)  # one group's at a time: a thousand need never exist at once
                alike, plans = kinds.setdefault(_kind(member, forms), ([], Plans()))
                alike.append(member)
                plans.add(member.model, forms)
        batches = [self._new_batch(kind, members, plans) for kind, (members, plans) in kinds.items()]
        homes = {group.name: (batch, group) for batch in batches for group in batch.groups}
        for name in groups:
            if name in homes:
                self._house(*homes[name])

    def _member(self, name: str, model: GroupModel) -> Member | None:
        """None if this process has no part in the group."""
        return Member(name, model.group, model)

    @abstractmethod
    def _forms(self, member: Member) -> Forms | None:
        """None where this process runs no linear filters for the group."""

    @abstractmethod
    def _parts(self, model: GroupModel, plans: Plans) -> Parts: ...

    def _new_batch(self, kind: Hashable, members: list[Member], plans: Plans) -> Batch:
        first = members[0].config
        window = first.max_delay + 1 + self._slack  # a reading may come just after its last tick's estimate
        grid = Grid(first.period, window, len(members) * columns(first), self._events, self._touched)
        self._batches.append(batch := Batch(members, grid, self._parts(members[0].model, plans)))
        self._alike.setdefault(kind, []).append(batch)
        return batch

    def _house(self, batch: Batch, group: GroupIntake) -> None:
        self._homes[group.name] = batch, group

    def __contains__(self, group: str) -> bool:
        return group in self._homes

    def add(self, name: str, model: GroupModel) -> None:
        """Take in one more group, or replace the one of this name. No other is disturbed."""
        self.remove(name)
        if (member := self._member(name, model)) is None:
            return
        forms = self._forms(member)
        alike = self._alike.get(kind := _kind(member, forms), [])
        if (batch := next((batch for batch in alike if batch.vacant), None)) is None:
            # Each new batch has room for as many groups as there are already, so that batches stay few.
            count, plans = min(sum(len(batch.groups) for batch in alike) or 1, _MOST_VACANT), Plans()
            for _ in range(count):
                plans.add(model, forms)
            batch = self._new_batch(kind, [member._replace(name="")] * count, plans)
            batch.vacant = list(reversed(range(count)))
        self._house(batch, batch.add(member))

    def remove(self, name: str) -> None:
        """Drop a group, if it is there."""
        if name not in self._homes:
            return
        batch, group = self._homes.pop(name)
        self._touched.pop(name, None)
        batch.remove(group.row)
        if len(batch.vacant) == len(batch.groups):
            self._batches.remove(batch)
            self._alike = {
                kind: rest
                for kind, alike in self._alike.items()
                if (rest := [b for b in alike if b is not batch])
            }

    def sources(self, only: str | None = None) -> list[tuple[str, str | None, Source, Channel]]:
        """What to listen to: the group, the sensor (None for an input, whose channel has its name), its
        configuration, its channel. A sensor that is not `enabled` is left out. `only` names one group."""
        found: list[tuple[str, str | None, Source, Channel]] = []
        for name in self._homes if only is None else [only]:
            _, group = self._homes[name]
            found += [(name, c.name, group.config.sensors[c.name], c) for c in group.channels if c.enabled]
            found += [(name, None, c.source, c) for c in group.inputs if c.kind != "constant"]
        return found

    def _due(self, now: float) -> Iterator[tuple[Batch, int, list[GroupIntake]]]:
        """Ticks in order, each with its groups. The caller steps them."""
        if (stepped_back := now < self._latest - _STEP_BACK) or self._resumed:
            for batch in self._batches if stepped_back else self._resumed:
                batch.schedule.notice_step_back(now)
            self._resumed = set()
            self.deadline = min(self.deadline, now)
        self._latest, overdue = now, now >= self.deadline
        work: dict[Batch, list[GroupIntake]] = (
            {b: [] for b in self._batches if now >= b.schedule.deadline} if overdue else {}
        )
        if len(self._touched) == len(self._homes):
            work = {batch: batch.groups for batch in self._batches}
        else:
            for name in self._touched:
                batch, group = self._homes[name]
                work.setdefault(batch, []).append(group)
        self._touched.clear()
        # A formula comes after the groups that it names.
        for batch, candidates in (
            sorted(work.items(), key=lambda item: item[0].depth) if len(work) > 1 else work.items()
        ):
            for tick, groups in batch.schedule.due(now, candidates):
                yield batch, tick, groups
        deadline = inf if overdue or len(work) == len(self._batches) else self.deadline
        for batch in self._batches if overdue else work:
            deadline = min(deadline, batch.schedule.deadline)
        self.deadline = deadline

    def _idle(self, now: float) -> bool:
        return not (self._touched or self._resumed) and self._latest - _STEP_BACK <= now < self.deadline

    def interrupt(self) -> None:
        """The process has not been listening. Until a sensor speaks again it is `late`, and holds nothing."""
        for _, group in self._homes.values():
            group.interrupt()

    def events(self) -> list[Event]:
        """What has happened since the last call."""
        events = self._events[:]
        self._events.clear()
        return events

    def report(self, group: str, now: float) -> GroupReport:
        batch, intake = self._homes[group]
        with np.errstate(all="ignore"):
            figures = batch.estimator.figures(intake.row)
        if intake.row in batch.corrections:
            figures = batch.corrections[intake.row].figures(figures)
        awake, sensors = intake.next is not None, {}
        for sensor, (channel, own) in enumerate(zip(intake.channels, figures.sensors, strict=True)):
            # After a restart, only the tick of its newest reading is known.
            heard = nan if channel.newest == NEVER else channel.newest * intake.config.period
            values, stamp, arrival = channel.last or ([nan], nan, heard)
            since = intake.since(sensor)
            sensors[channel.name] = SensorReport(
                intake.statuses[channel.name] if awake or channel.visits else "silent",
                channel.counts,
                reading=_finite(values[0]),
                values=tuple(values),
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
            newest is not None,
            count,
            value,
            std,
            figures.consistency,
            sensors,
            uncertainty,
            (
                *figures.warnings,
                *intake.input_warnings,
                *filter(None, [batch.publisher.undefined.get(intake.row)]),
            ),
            batch.publisher.values(intake.row),
            intake.input_statuses,
            figures.model_fault,
        )

    def learned(self, group: str) -> dict[Key, Any]:
        """The learned values that may be stated, by their keys in the group's configuration.

        A position's noises change with the place and the motion. Stated, they would count as white and
        steady, and the radius would be too small.
        """
        values = self.in_use(group)
        if not is_position(self._homes[group][1].config):
            return values
        return {key: value for key, value in values.items() if key[-1] not in ("noise", "process_noise")}

    def in_use(self, group: str) -> dict[Key, Any]:
        """Every learned value, for those who only watch."""
        batch, intake = self._homes[group]
        values = batch.models[intake.row].as_written(batch.estimator.learned(intake.row))
        keys = batch.models[intake.row].learned if values else []
        for name, sensor in intake.config.sensors.items():  # a gain may be learned unasked, where one shows
            if sensor.scale is None and any(gain != 1 for gain in values.get(("sensors", name, "scale"), ())):
                keys.append(("sensors", name, "scale"))
        keys += [key for key in values if key[-1] == "calibration"]
        values = {key: values[key] for key in keys if key in values}
        return batch.corrections[intake.row].export(values) if intake.row in batch.corrections else values

    def state(self, name: str) -> dict[str, Any]:
        """A group's estimate and learned parameters, as plain data."""
        batch, group = self._homes[name]
        return checkpoint.describe(self.role, batch.models[group.row], group) | batch.save(group.row)

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        return ((name, self.state(name)) for name in list(self._homes) if name in self._homes)

    def snapshot(self) -> dict[str, Any]:
        return dict(self.states())

    def restore(self, snapshot: Mapping[str, Any]) -> dict[str, str]:
        """Resume from a snapshot, before any reading. Returns why each group that starts afresh does so."""
        reasons = {}
        for name in (names := [name for name in snapshot if name in self._homes]):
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
        self._resumed |= {self._homes[name][0] for name in names}  # the clock may have stepped back since
        self._touched |= {name: None for name in names if self._homes[name][1].next is not None}
        if self._touched:
            self.deadline = -inf
        return dict(sorted(reasons.items()))


def _finite(figure: float | None) -> float | None:
    return figure if figure is not None and isfinite(figure) else None
