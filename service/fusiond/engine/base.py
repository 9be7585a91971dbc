"""What the worker and the centre share: groups in batches, their timetables, reports and snapshots."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from fusiond.config.group import Group, Source
from fusiond.engine import snapshots
from fusiond.engine.beat import Beat
from fusiond.engine.blueprint import Blueprint, Forms
from fusiond.engine.channel import Channel
from fusiond.engine.cohort import Cohort
from fusiond.engine.filters import Plans
from fusiond.engine.history import History
from fusiond.engine.records import Z95, Event, GroupReport, SensorReport
from fusiond.engine.timetable import Timetable
from fusiond.engine.track import Track
from fusiond.errors import ConfigError, Key
from fusiond.estimation.linalg import Array


class Member(NamedTuple):
    """A group as one process runs it."""

    name: str
    group: Group  # resolved, with the sensors of this process
    blueprint: Blueprint
    forms: Forms | None  # None where this process runs no estimator for it
    calibration: tuple[Array, Array]


class Batch(NamedTuple):
    timetable: Timetable
    history: History
    cohort: Cohort | None
    blueprints: list[Blueprint]


def blueprints(groups: Mapping[str, Group], varying: bool = False) -> Iterator[tuple[str, Blueprint]]:
    for name, group in groups.items():
        try:
            yield name, Blueprint(group, varying)
        except ConfigError as error:
            raise error.under("groups", name) from None


def _kind(member: Member) -> Hashable:
    """Equal for groups that can be stepped together."""
    group, blueprint = member.group, member.blueprint
    forms = () if member.forms is None else tuple(form and form.signature for form in member.forms[2:])
    sensors = tuple((len(s.observation or ()), s.accuracy is None) for s in group.sensors.values())
    learning = bool(blueprint.unknowns), bool(blueprint.unknowns.entries), any(blueprint.unknowns.offsets)
    sizes = blueprint.system.size, blueprint.system.core, blueprint.plant.control.shape[1]
    return (
        group.period,
        group.max_delay,
        group.lag,
        group.guard,
        blueprint.moment_from_estimate,
        sensors,
        learning,
        sizes,
        forms,
    )


class Engine:
    """The caller passes the time. It calls `advance(now)` when `deadline` comes, before it offers anything
    that arrived at or after `deadline`, and after each batch of offers."""

    role = ""

    def __init__(self, members: Iterable[Member], slack: int, hop: float, plain: bool, live: bool) -> None:
        """`slack` is how many ticks the window reaches past `max_delay`; `hop` bounds the wait for
        packets."""
        self.deadline = inf
        self._latest = -inf
        self._events: list[Event] = []
        self._touched: dict[Track, None] = {}
        self._batches: list[Batch] = []
        self._homes: dict[str, tuple[Batch, Track]] = {}
        kinds: dict[Hashable, tuple[dict[str, Group], Plans]] = {}
        everyone = []
        for member in members:
            groups, plans = kinds.setdefault(_kind(member), ({}, Plans()))
            groups[member.name] = member.group
            plans.add(member.blueprint, member.forms, member.calibration)
            everyone.append(member.name)
        for groups, plans in kinds.values():
            first = next(iter(groups.values()))
            window = first.max_delay + 1 + slack  # a reading may come just after its last tick's estimate
            beat = Beat(first.period, window, len(groups) * (len(first.sensors) + 1))
            tracks = [
                Track(name, row, group, window, beat, self._events)
                for row, (name, group) in enumerate(groups.items())
            ]
            history, period = History(tracks), tracks[0].group.period
            timetable = Timetable(period, tracks, min(hop, period / 2), live, self._touched)
            cohort = Cohort(history, plans, plain) if plans.forms else None
            self._batches.append(batch := Batch(timetable, history, cohort, plans.blueprints))
            self._homes |= {track.name: (batch, track) for track in tracks}
        self._homes = {name: self._homes[name] for name in everyone}

    def sources(self) -> list[tuple[str, str | None, Source, Channel]]:
        """What to listen to: the group, the sensor (None for a control input), its configuration, its
        channel."""
        found: list[tuple[str, str | None, Source, Channel]] = []
        for name, (_, track) in self._homes.items():
            found += [(name, c.name, track.group.sensors[str(c.name)], c) for c in track.channels]
            if track.input is not None and track.group.model.input is not None:
                found.append((name, None, track.group.model.input, track.input))
        return found

    def _due(self, now: float) -> Iterator[tuple[Batch, int, list[Track]]]:
        if now < self._latest - 0.5:
            for batch in self._batches:
                batch.timetable.notice_step_back(now)
            self.deadline = min(self.deadline, now)
        self._latest = now
        touched = list(self._touched)
        self._touched.clear()
        if len(self._batches) == 1:
            work = [(self._batches[0], touched)]
        else:
            by_batch: dict[int, tuple[Batch, list[Track]]] = {}
            if now >= self.deadline:
                by_batch = {id(b): (b, []) for b in self._batches if now >= b.timetable.deadline}
            for track in touched:
                batch = self._homes[track.name][0]
                by_batch.setdefault(id(batch), (batch, []))[1].append(track)
            work = list(by_batch.values())
        for batch, candidates in work:
            for tick, tracks in batch.timetable.due(now, candidates):
                yield batch, tick, tracks
        if len(self._batches) == 1:
            self.deadline = self._batches[0].timetable.deadline
        elif now >= self.deadline:
            self.deadline = min((batch.timetable.deadline for batch in self._batches), default=inf)
        else:
            self.deadline = min([self.deadline, *(batch.timetable.deadline for batch, _ in work)])

    def _idle(self, now: float) -> bool:
        return not self._touched and self._latest - 0.5 <= now < self.deadline

    def events(self) -> list[Event]:
        """What has happened since the last call."""
        events = self._events[:]
        self._events.clear()
        return events

    def report(self, group: str, now: float) -> GroupReport:
        batch, track = self._homes[group]
        cohort, channels = batch.cohort, track.channels
        value = std = consistency = None
        shares: list[float | None] = [None] * len(channels)
        innovations = [float("nan")] * channels[-1].span.stop
        if cohort is not None and track.result is not None and track.next is not None and not track.waking:
            result, place = track.result, track.place
            value, std = float(result.x[place, 0]), float(result.P[place, 0, 0]) ** 0.5
            with np.errstate(all="ignore"):
                shares = [*cohort.monitor.shares(track.row, result.weights[place], track.usable)]
                innovations = cohort.monitor.innovations(track.row, track.next - 1).tolist()
            consistency = cohort.monitor.consistency(track.row)

        sensors = {}
        for channel, share in zip(channels, shares, strict=True):
            values, stamp, arrival = channel.last or ([float("nan")], float("nan"), float("nan"))
            figures = (
                values[0],
                max(now - arrival, 0.0),
                arrival - stamp,
                share,
                innovations[channel.span.start],
            )
            status = channel.status if track.next is not None else "silent"
            finite = [figure if figure is not None and isfinite(figure) else None for figure in figures]
            name, first = str(channel.name), channel.span.start
            learned = self.learned(group)
            offset, gain = (learned.get(("sensors", name, key), [None])[0] for key in ("offset", "scale"))
            noise = (
                None if cohort is None else float(cohort.filters.signal_and_noise[track.row, 1, first]) ** 0.5
            )
            since = channel.since * track.group.period if channel.since else None
            sensors[name] = SensorReport(
                status, channel.counts, finite[0], finite[1], finite[2], finite[3], finite[4]
            )._replace(reason=track.reasons.get(name), since=since, offset=offset, gain=gain, noise=noise)
        uncertainty = None if std is None else Z95 * std
        return GroupReport(track.available, track.estimates, value, std, consistency, sensors, uncertainty)

    def learned(self, group: str) -> dict[Key, Any]:
        """The learned values in use, by their keys in the group's configuration."""
        batch, track = self._homes[group]
        teacher = batch.cohort and batch.cohort.teacher
        return teacher.learned(track.row) if teacher else {}

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each group's filters and learned parameters, as plain data."""
        for name, (batch, track) in self._homes.items():
            yield name, snapshots.save(self.role, batch.blueprints[track.row], track, batch.cohort)

    def snapshot(self) -> dict[str, Any]:
        return dict(self.states())

    def restore(self, snapshot: Mapping[str, Any]) -> dict[str, str]:
        """Resume from a snapshot, before any reading. Returns why each group that starts afresh does so."""
        reasons = {}
        for name, (batch, track) in self._homes.items():
            if name in snapshot:
                reason = snapshots.load(
                    snapshot[name], self.role, batch.blueprints[track.row], track, batch.cohort
                )
                if reason is not None:
                    reasons[name] = reason
        self._latest = inf  # the clock may have stepped back since
        self._touched |= {track: None for _, track in self._homes.values() if track.next is not None}
        if self._touched:
            self.deadline = -inf
        return reasons
