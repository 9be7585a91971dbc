"""A replay of tables, and one of packet logs: each passes its estimates to a writer and to the onlookers."""

import heapq
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter
from typing import TextIO

from fusiond.config.group import Group, Sensor
from fusiond.config.schema import Config
from fusiond.config.templates import fixed
from fusiond.config.units import SAME, conversions
from fusiond.config.values import shown
from fusiond.engine.centre import Centre
from fusiond.errors import InputError
from fusiond.fleet.hub import Hub, Past, Published
from fusiond.fleet.survey import Survey
from fusiond.formats import packet_log
from fusiond.formats.packet_log import Packet
from fusiond.formats.tables.options import listed
from fusiond.formats.tables.series import Row
from fusiond.model.group import GroupModel
from fusiond.outputs.feeds import feeds
from fusiond.outputs.summaries import Summary
from fusiond.records import Estimates
from fusiond.replay import binding
from fusiond.replay.hindsight import filtering
from fusiond.replay.history import History
from fusiond.replay.inputs import Input
from fusiond.replay.journal import Journal
from fusiond.replay.log import replay_log, with_zone
from fusiond.replay.outputs import RowWriter, Writer
from fusiond.replay.progress import progress
from fusiond.replay.record import Follower, Messages, Record, Summaries
from fusiond.replay.smoothed import Smoothed
from fusiond.replay.table import TableReplay, instants
from fusiond.replay.truth import Score

_SAMPLED = 256  # ticks from one look at a group's consistency to the next


@dataclass
class Onlookers:
    """What follows a replay besides its output, by group."""

    journal: Journal
    hide_progress: bool
    histories: dict[str, History] = field(default_factory=dict)
    scores: dict[str, Score] = field(default_factory=dict)

    def see(self, name: str, t: float, block: Estimates | None, row: int = 0) -> None:
        if name in self.histories:
            self.histories[name].add_estimate(t, block, row)
        if name in self.scores and block is not None:
            self.scores[name].add(t, block, row)


Listener = Callable[[Estimates], None]
Pass = Callable[[Onlookers, Listener], Iterator[object]]  # one replay, through the run's engine


class _Run:
    def __init__(self, groups: Mapping[str, Group], smooth: bool, sparse: bool, timezone: str | None) -> None:
        self.groups = {name: filtering(name, group) if smooth else group for name, group in groups.items()}
        self._smooth, self._sparse, self._timezone = smooth, sparse, timezone
        self.engine, self.now = Centre(self.groups if smooth or sparse else {}, sparse=sparse), 0.0
        self.source: Hub | None = None  # of the reports, where that is not the engine
        self.ended: Mapping[str, Group] = self.groups  # those that have not retired by the end
        self.summaries = Summaries()

    def _follower(self, onlookers: Onlookers) -> Follower:
        follower = Follower(self.groups, self._timezone, self.summaries)
        for name, group in self.groups.items():
            follower.follow(name, () if self._smooth else feeds(self.engine, name, group))
            if muted := [key for key, alarm in group.alarms.items() if alarm.unless]:
                onlookers.journal.warn(f"{name}: a table or --smooth gives no `unless` to {listed(muted)}")
        return follower

    def _hindsights(self, replay: Pass, onlookers: Onlookers) -> dict[str, Smoothed]:
        first = self._smoothed_pass(replay, onlookers)
        if any(GroupModel(group).learned for group in self.groups.values()):
            engine = self.engine  # its counts and what it learned are the ones to report
            unseen = Onlookers(Journal(quiet=True, mute=True), onlookers.hide_progress)
            for name, second in self._smoothed_pass(replay, unseen).items():
                first[name].start_with(second)
            self.engine = engine
        return first

    def _smoothed_pass(self, replay: Pass, onlookers: Onlookers) -> dict[str, Smoothed]:
        """On a fresh engine, which knows what the present one has learned."""
        hindsights = {name: Smoothed(name, group) for name, group in self.groups.items()}

        def publish(block: Estimates) -> None:
            for row, name in enumerate(block.groups):
                hindsights[name].publish(block, row)

        self.engine = self.engine.second_pass(
            sparse=self._sparse, on_settled=lambda tick: hindsights[tick.group].settle(tick)
        )
        deque(replay(onlookers, publish), maxlen=0)
        for name, hindsight in hindsights.items():
            hindsight.smooth(self.engine.learned(name))
        return hindsights


class TableRun(_Run):
    def __init__(self, name: str, bound: binding.Binding, smooth: bool, timezone: str | None = None) -> None:
        # A time with no zone is read as if it were in UTC, and so are the summaries' hours.
        super().__init__({name: bound.group}, smooth, True, timezone if bound.recording.is_zoned else "UTC")
        self._name, self._bound = name, bound

    def play(self, writer: RowWriter, onlookers: Onlookers) -> None:
        group = self.groups[self._name]
        if group.alarms or group.summaries:
            answers = self._followed(writer, onlookers)
        else:
            answers = self._smoothed(onlookers) if self._smooth else self._filtered(onlookers)
        if not (onlookers.histories or onlookers.scores):
            for row, block in answers:
                writer.row(row, block)
            return
        keep_readings, previous = self._readings_to(onlookers.histories.get(self._name)), None
        for row, block in answers:
            writer.row(row, block)
            keep_readings(row)
            if block is None or block.tick != previous:  # rows within a tick repeat an estimate
                onlookers.see(self._name, row.t, block)
            previous = block and block.tick

    def _followed(self, writer: RowWriter, onlookers: Onlookers) -> Iterator[tuple[Row, Estimates | None]]:
        """The same answers, with the alarms and the summaries that follow from them."""
        follower, seen = self._follower(onlookers), deque[Published]()

        def observe(block: Estimates) -> None:
            seen.append(follower.observe(block))

        for row, block in self._smoothed(onlookers) if self._smooth else self._filtered(onlookers, observe):
            if self._smooth and block is not None and not (seen and seen[-1].block.tick == block.tick):
                observe(block)
            while block is not None and len(seen) > 1 and seen[1].block.tick <= block.tick:
                seen.popleft()
            if isinstance(writer, Messages):
                writer.alarms = seen[0].alarms if seen else {}
            yield row, block
        follower.finish()

    def _filtered(
        self, onlookers: Onlookers, on_estimate: Listener | None = None
    ) -> Iterator[tuple[Row, Estimates | None]]:
        (recording, _, keys), journal = self._bound, onlookers.journal
        replay = TableReplay(recording, self._name, self.groups[self._name], keys is not None, self.engine)
        replay.on_estimate = on_estimate
        with progress(recording.name, recording.count, onlookers.hide_progress) as show:
            for count, answer in enumerate(replay, start=1):
                yield answer
                journal.drain(self.engine, replay.time)
                if count % _SAMPLED == 0:
                    journal.sample(self.engine, self._name, replay.now)
                    show(count)
        self.now = replay.now

    def _smoothed(self, onlookers: Onlookers) -> Iterator[tuple[Row, Estimates | None]]:
        recording, group, keys = self._bound
        hindsight = self._hindsights(self._filtered, onlookers)[self._name]
        for instant in instants(recording, group.period, keys is not None):
            block = hindsight.estimate(instant.tick)
            yield from ((row, block) for row in instant.rows)

    def _readings_to(self, history: History | None) -> Callable[[Row], None]:
        if history is None:
            return lambda row: None
        recording, group, _ = self._bound
        history.span, history.zone = recording.span, "UTC" * recording.is_zoned
        lines = conversions(group)
        places = [
            (name, binding.columns_of(recording.names, name, source, width) or [], lines.get(name, SAME))
            for name, source, width in binding.sources(group)
            if isinstance(source, Sensor)
        ]

        def keep(row: Row) -> None:
            for name, columns, line in places:
                history.add_readings(row.t, name, [line(row.values[column]) for column in columns])

        return keep


class LogRun(_Run):
    """Several logs are merged by the time of arrival."""

    def __init__(
        self, inputs: Sequence[Input], config: Config, smooth: bool, only: str | None = None
    ) -> None:
        """`only` is the one group that templates are to make."""
        self._owns: Callable[[str], bool] = lambda name: only in (None, name)
        self._inputs, self._name = inputs, listed([each.name for each in inputs])
        with ExitStack() as stack:
            config = with_zone(config, next(self._packets(stack, _ignore)[0], None), self._name)
        super().__init__(fixed(config.groups) | self._made(config), smooth, False, config.timezone)
        if smooth:  # the passes after the first must have every group and sensor from the start
            config = config.model_copy(update={"groups": self.groups})
        else:
            self.engine = Centre(fixed(config.groups))
        self._config = config
        self._past: list[Past] = []  # for a smoother, the readings that `backfill` puts in their place
        self._arrivals: dict[tuple[str, str], float] = {}  # of each sensor's newest reading in a history

    def _packets(
        self, stack: ExitStack, warn: Callable[[str], None]
    ) -> tuple[Iterator[Packet], list[TextIO]]:
        files = [stack.enter_context(each.open()) for each in self._inputs]
        logs = [packet_log.read(f, each.name, warn) for f, each in zip(files, self._inputs, strict=True)]
        return iter(heapq.merge(*logs, key=attrgetter("received"))) if logs[1:] else logs[0], files

    def _made(self, config: Config) -> dict[str, Group]:
        """A table's columns and a picture's panels are needed before the first estimate."""
        if not (survey := Survey(config, self._owns)).roster.templates:
            return {}
        with ExitStack() as stack:
            for received, topic, payload, retained, _ in self._packets(stack, _ignore)[0]:
                survey.hear(topic, payload, received, retained)
        if not (survey.groups or fixed(config.groups)):
            reasons = [reason for _, reason in survey.roster.problems()]
            why = reasons[0] if reasons else f"no reading on {shown(survey.roster.filters[0])} fits"
            raise InputError(f"{self._name}: no template has made a group: {why}")
        return survey.groups

    def play(self, writer: Writer, onlookers: Onlookers) -> None:
        for block, alarms in self._smoothed(onlookers) if self._smooth else self._filtered(onlookers):
            if isinstance(writer, Messages):
                writer.alarms = alarms
            writer.block(block)
            if onlookers.histories or onlookers.scores:
                for row, name in enumerate(block.groups):
                    onlookers.see(name, block.t, block, row)

    def _filtered(self, onlookers: Onlookers) -> Iterator[Published]:
        self.source = hub = Hub(self._config, self.engine, self._owns)
        record = Record(self.groups)

        def work(ending: bool) -> None:
            for result in chain.from_iterable(hub.work(ending)):
                if isinstance(result, Summary):
                    self.summaries.add([result])
                else:
                    record.revise(result)

        for published in self._replay(hub, onlookers):
            yield from record.add(published)
            if hub.keepers.deadline <= self.now:
                work(False)
            yield from record.release(self.now)
        work(True)
        yield from record.release()
        self.ended = hub.groups

    def _pass(self, onlookers: Onlookers, on_estimate: Listener) -> Iterator[object]:
        for published in self._replay(Hub(self._config, self.engine, divert=_ignore), onlookers):
            for block, _ in published:
                on_estimate(block)
                yield block

    def _replay(self, hub: Hub, onlookers: Onlookers) -> Iterator[list[Published]]:
        journal, size = onlookers.journal, sum(each.path.stat().st_size for each in self._inputs)
        with ExitStack() as stack:
            show = stack.enter_context(progress(self._name, size, onlookers.hide_progress))
            packets, files = self._packets(stack, journal.warn)
            if self._past:
                past = (Packet(reading.stamp, "", reading) for reading in self._past)
                packets = iter(heapq.merge(packets, past, key=attrgetter("received")))
            for count, (now, published) in enumerate(replay_log(packets, self._name, hub, journal.warn)):
                self.now = now
                yield published
                for block, _ in published:
                    if block.tick % _SAMPLED == 0:
                        for group in block.groups:
                            journal.sample(hub, group, self.now)
                    for group in block.groups if onlookers.histories else ():
                        if group in onlookers.histories:
                            self._keep_readings(group, onlookers.histories[group])
                journal.drain(hub, self.now)
                hub.changed.clear()
                if count % 64 == 0:
                    show(sum(file.buffer.tell() for file in files))

    def _smoothed(self, onlookers: Onlookers) -> Iterator[Published]:
        if any(group.backfill for group in self.groups.values()):
            past: list[Past] = []
            unseen = Onlookers(Journal(quiet=True, mute=True), onlookers.hide_progress)
            deque(self._replay(Hub(self._config, Centre(self.groups), divert=past.append), unseen), maxlen=0)
            self._past = sorted(past, key=attrgetter("stamp"))
        hindsights, follower = self._hindsights(self._pass, onlookers), self._follower(onlookers)
        blocks = heapq.merge(*(each.estimates() for each in hindsights.values()), key=attrgetter("t"))
        yield from map(follower.observe, blocks)
        follower.finish()

    def _keep_readings(self, group: str, history: History) -> None:
        for name, sensor in self.engine.report(group, self.now).sensors.items():
            if sensor.reading is not None and sensor.age is not None:
                arrival = self.now - sensor.age
                if abs(arrival - self._arrivals.get((group, name), -1e99)) > 1e-3 * history.group.period:
                    self._arrivals[group, name] = arrival
                    history.add_readings(arrival - (sensor.delay or 0.0), name, list(sensor.values))


def _ignore(_: object) -> None:
    pass
