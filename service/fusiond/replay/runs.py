"""A replay of tables, and one of packet logs: each passes its estimates to a writer and to the onlookers."""

import heapq
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from operator import attrgetter

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.config.units import SAME, conversions
from fusiond.engine.centre import Centre
from fusiond.formats import packet_log
from fusiond.formats.tables.options import listed
from fusiond.formats.tables.series import Row
from fusiond.model.group import GroupModel
from fusiond.records import Estimates
from fusiond.replay import binding
from fusiond.replay.hindsight import Hindsight, filtering
from fusiond.replay.history import History
from fusiond.replay.inputs import Input
from fusiond.replay.journal import Journal
from fusiond.replay.log import replay_log
from fusiond.replay.outputs import RowWriter, Writer
from fusiond.replay.progress import progress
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
    def __init__(self, groups: Mapping[str, Group], smooth: bool, sparse: bool) -> None:
        self.groups = {name: filtering(name, group) if smooth else group for name, group in groups.items()}
        self._smooth, self._sparse = smooth, sparse
        self.engine, self.now = Centre(self.groups, sparse=sparse), 0.0

    def _hindsights(self, replay: Pass, onlookers: Onlookers) -> dict[str, Hindsight]:
        first = self._smoothed_pass(replay, onlookers)
        if any(GroupModel(group).learned for group in self.groups.values()):
            engine = self.engine  # its counts and what it learned are the ones to report
            unseen = Onlookers(Journal(quiet=True, mute=True), onlookers.hide_progress)
            for name, second in self._smoothed_pass(replay, unseen).items():
                first[name].start_with(second)
            self.engine = engine
        return first

    def _smoothed_pass(self, replay: Pass, onlookers: Onlookers) -> dict[str, Hindsight]:
        """On a fresh engine, which knows what the present one has learned."""
        hindsights = {name: Hindsight(name, group) for name, group in self.groups.items()}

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
    def __init__(self, name: str, bound: binding.Binding, smooth: bool) -> None:
        super().__init__({name: bound.group}, smooth, sparse=True)
        self._name, self._bound = name, bound

    def play(self, writer: RowWriter, onlookers: Onlookers) -> None:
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
            if source is not group.model.input
        ]

        def keep(row: Row) -> None:
            for name, columns, line in places:
                history.add_readings(row.t, name, [line(row.values[column]) for column in columns])

        return keep


class LogRun(_Run):
    """Several logs are merged by the time of arrival."""

    def __init__(self, inputs: Sequence[Input], config: Config, smooth: bool) -> None:
        super().__init__(config.groups, smooth, sparse=False)
        self._inputs, self._config = inputs, config
        self._arrivals: dict[tuple[str, str], float] = {}  # of each sensor's newest reading in a history

    def play(self, writer: Writer, onlookers: Onlookers) -> None:
        for block in self._smoothed(onlookers) if self._smooth else self._filtered(onlookers):
            writer.block(block)
            if onlookers.histories or onlookers.scores:
                for row, name in enumerate(block.groups):
                    onlookers.see(name, block.t, block, row)

    def _filtered(self, onlookers: Onlookers, on_estimate: Listener | None = None) -> Iterator[Estimates]:
        journal, engine = onlookers.journal, self.engine
        name, size = (
            listed([each.name for each in self._inputs]),
            sum(e.path.stat().st_size for e in self._inputs),
        )
        with ExitStack() as stack:
            show = stack.enter_context(progress(name, size, onlookers.hide_progress))
            files = [stack.enter_context(each.open()) for each in self._inputs]
            logs = [
                packet_log.read(f, each.name, journal.warn)
                for f, each in zip(files, self._inputs, strict=True)
            ]
            packets = iter(heapq.merge(*logs, key=attrgetter("received"))) if logs[1:] else logs[0]
            batches = replay_log(packets, name, self._config, engine, journal.warn)
            for count, (now, blocks) in enumerate(batches):
                self.now = now
                for block in blocks:
                    yield block
                    if on_estimate is not None:
                        on_estimate(block)
                    if block.tick % _SAMPLED == 0:
                        for group in block.groups:
                            journal.sample(engine, group, self.now)
                    for group in block.groups if onlookers.histories else ():
                        if group in onlookers.histories:
                            self._keep_readings(group, onlookers.histories[group])
                journal.drain(engine, self.now)
                if count % 64 == 0:
                    show(sum(file.buffer.tell() for file in files))

    def _smoothed(self, onlookers: Onlookers) -> Iterator[Estimates]:
        hindsights = self._hindsights(self._filtered, onlookers)
        yield from heapq.merge(*(each.estimates() for each in hindsights.values()), key=attrgetter("t"))

    def _keep_readings(self, group: str, history: History) -> None:
        for name, sensor in self.engine.report(group, self.now).sensors.items():
            if sensor.reading is not None and sensor.age is not None:
                arrival = self.now - sensor.age
                if abs(arrival - self._arrivals.get((group, name), -1e99)) > 1e-3 * history.group.period:
                    self._arrivals[group, name] = arrival
                    history.add_readings(arrival - (sensor.delay or 0.0), name, [sensor.reading])
