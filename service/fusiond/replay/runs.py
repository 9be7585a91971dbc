"""A replay of tables, and one of packet logs: each passes its estimates to a writer and to the onlookers."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from operator import attrgetter

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.config.units import SAME, conversions
from fusiond.engine.centre import Centre
from fusiond.engine.records import Estimates
from fusiond.formats import packet_log
from fusiond.formats.tables.options import listed
from fusiond.formats.tables.series import Row
from fusiond.replay import binding
from fusiond.replay.history import History
from fusiond.replay.inputs import Input
from fusiond.replay.journal import Journal
from fusiond.replay.log import replay_log
from fusiond.replay.outputs import Writer
from fusiond.replay.progress import progress
from fusiond.replay.table import TableReplay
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


class TableRun:
    def __init__(self, name: str, bound: binding.Binding) -> None:
        self._name, self._bound = name, bound
        self.groups = {name: bound.group}
        self.engine, self.now = Centre(self.groups), 0.0

    def play(self, writer: Writer, onlookers: Onlookers) -> None:
        answers = self._filtered(onlookers)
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

    def _filtered(self, onlookers: Onlookers) -> Iterator[tuple[Row, Estimates | None]]:
        (recording, group, keys), journal = self._bound, onlookers.journal
        replay = TableReplay(recording, self._name, group, keys is not None, self.engine)
        with progress(recording.name, recording.count, onlookers.hide_progress) as show:
            for count, answer in enumerate(replay, start=1):
                yield answer
                journal.drain(self.engine, replay.time)
                if count % _SAMPLED == 0:
                    journal.sample(self.engine, self._name, replay.now)
                    show(count)
        self.now = replay.now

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


class LogRun:
    """Several logs are merged by the time of arrival."""

    def __init__(self, inputs: Sequence[Input], config: Config) -> None:
        self._inputs, self._config = inputs, config
        self.groups: dict[str, Group] = config.groups
        self.engine, self.now = Centre(self.groups), 0.0
        self._arrivals: dict[tuple[str, str], float] = {}  # of each sensor's newest reading in a history

    def play(self, writer: Writer, onlookers: Onlookers) -> None:
        for block in self._filtered(onlookers):
            writer.block(block)
            if onlookers.histories or onlookers.scores:
                for row, name in enumerate(block.groups):
                    onlookers.see(name, block.t, block, row)

    def _filtered(self, onlookers: Onlookers) -> Iterator[Estimates]:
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
                    if block.tick % _SAMPLED == 0:
                        for group in block.groups:
                            journal.sample(engine, group, self.now)
                    for group in block.groups if onlookers.histories else ():
                        if group in onlookers.histories:
                            self._keep_readings(group, onlookers.histories[group])
                journal.drain(engine, self.now)
                if count % 64 == 0:
                    show(sum(file.buffer.tell() for file in files))

    def _keep_readings(self, group: str, history: History) -> None:
        for name, sensor in self.engine.report(group, self.now).sensors.items():
            if sensor.reading is not None and sensor.age is not None:
                arrival = self.now - sensor.age
                if abs(arrival - self._arrivals.get((group, name), -1e99)) > 1e-3 * history.group.period:
                    self._arrivals[group, name] = arrival
                    history.add_readings(arrival - (sensor.delay or 0.0), name, [sensor.reading])
