"""One run of `fusiond replay`, from its files to its outputs and its summary."""

import sys
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from fusiond.config.group import Group
from fusiond.config.load import load_config, located, read_document
from fusiond.config.plant import resolve
from fusiond.config.schema import Config
from fusiond.config.text import decoded, guessed_line, open_binary
from fusiond.engine.centre import Centre
from fusiond.engine.records import Estimates
from fusiond.errors import ConfigError, InputError
from fusiond.formats import packet_log
from fusiond.formats.estimates import encode, messages
from fusiond.formats.files import refuse_overwriting, replacing, rereadable
from fusiond.formats.tables.options import Options, listed
from fusiond.formats.tables.output import TableWriter
from fusiond.formats.tables.table import Table
from fusiond.replay import binding, plot
from fusiond.replay.journal import Journal
from fusiond.replay.learned import learned_yaml, moved
from fusiond.replay.log import replay_log
from fusiond.replay.progress import progress
from fusiond.replay.table import TableReplay

_UNNAMED = "table"  # the group of a table that has no configuration


@dataclass
class Job:
    input: Path
    config: Path | None = None
    output: Path | None = None
    learned: Path | None = None
    plot: Path | None = None
    group: str | None = None
    encoding: str | None = None
    full: bool = False
    quiet: bool = False
    options: Options = Options()  # noqa: RUF009 (frozen)

    def run(self) -> None:
        refuse_overwriting([self.input, self.config], [self.output, self.learned, self.plot])
        picture_kind = (self.plot.suffix[1:].lower() or "png") if self.plot else "png"
        if picture_kind not in plot.FORMATS:
            raise InputError(f"{self.plot}: --plot writes {', '.join(plot.FORMATS)}")
        config = self._load()
        self._journal = Journal(self.quiet)
        self._traces: dict[str, plot.Trace] = {}
        with ExitStack() as files:
            self._source = files.enter_context(rereadable(self.input))
            is_log = self._is_log()
            if self.encoding is None and (line := guessed_line(self._source)):
                self._journal.warn(
                    f"{self.input}:{line}: is not UTF-8, and was read as Windows-1252; "
                    "if names look wrong, give --encoding"
                )
            # Opened before the work, so that a wrong path is not found only after it.
            output = files.enter_context(replacing(self.output))
            learned = self.learned and files.enter_context(replacing(self.learned))
            picture = self.plot and files.enter_context(replacing(self.plot))
            with located(self.config) if self.config else nullcontext():
                engine, groups, now = self._log(config, output) if is_log else self._table(config, output)
            if learned:
                values = {name: engine.learned(name) for name in groups}
                learned.write(learned_yaml(self._document(groups), values).encode())
            if picture:
                plot.draw(self._traces, picture, picture_kind)
        self._journal.summarise(engine, list(groups), now)

    def _load(self) -> Config | None:
        if self.config is None:
            if self.group is not None:
                raise InputError("--group chooses among the groups of --config, which is not given")
            return None
        config = load_config(self.config)
        if self.group is None:
            return config
        if self.group not in config.groups:
            raise InputError(
                f"{self.config}: has no group `{self.group}`; it has {listed(list(config.groups))}"
            )
        return config.model_copy(update={"groups": {self.group: config.groups[self.group]}})

    def _open(self) -> TextIO:
        file = open_binary(self._source)
        try:
            return decoded(file, self.input, self.encoding)
        except InputError:
            file.close()
            raise

    def _is_log(self) -> bool:
        with self._open() as file:
            start = file.read(4096).lstrip()
        return self.input.suffix.lower() in (".jsonl", ".ndjson", ".json") or start.startswith("{")

    def _bar_is_hidden(self) -> bool:
        return self.quiet or (self.output is None and sys.stdout.isatty())

    def _log(self, config: Config | None, output: BinaryIO) -> tuple[Centre, dict[str, Group], float]:
        if config is None:
            raise InputError(f"{self.input}: a packet log needs --config, to say what its topics mean")
        if replace(self.options, timezone=None) != Options() or self.full:
            raise InputError(
                f"{self.input}: is a packet log, but options for tables are given, such as --columns"
            )
        if self.options.timezone:
            config = config.model_copy(update={"timezone": self.options.zone()})
        engine = Centre(config.groups)
        if self.plot:
            self._traces = {
                name: plot.Trace(config.groups[name]) for name in list(config.groups)[: plot.MAX_GROUPS]
            }
        size, now = self._source.stat().st_size, 0.0
        with self._open() as file, progress(self.input.name, size, self._bar_is_hidden()) as show:
            name, warn = str(self.input), self._journal.warn
            batches = replay_log(packet_log.read(file, name, warn), name, config, engine, warn)
            for count, (now, blocks) in enumerate(batches):
                for block in blocks:
                    output.writelines([encode(message, "json") + b"\n" for message in messages(block)])
                    if self._traces:
                        self._trace(block, engine, config, now)
                self._journal.drain(engine, now)
                if count % 64 == 0:
                    show(file.buffer.tell())
        return engine, config.groups, now

    def _trace(self, block: Estimates, engine: Centre, config: Config, now: float) -> None:
        for estimate in block.each():
            if (trace := self._traces.get(estimate.group)) and trace.due():
                oldest = 2 * config.groups[estimate.group].period
                sensors = engine.report(estimate.group, now).sensors
                fresh = {name: s.reading for name, s in sensors.items() if (s.age or 0.0) < oldest}
                trace.add(estimate.t, estimate, fresh)

    def _table(self, config: Config | None, output: BinaryIO) -> tuple[Centre, dict[str, Group], float]:
        table, name, group = self._unconfigured() if config is None else self._configured(config)
        try:
            replay = TableReplay(table, name, group, inferred=config is None)
        except ConfigError as error:
            if config is not None:
                raise
            raise InputError(
                f"{self.input}: its sensors {error.reason}; choose fewer sensors with --columns"
            ) from None
        for note in table.notes:
            self._journal.warn(note)
        self._journal.say(
            f"{self.input}: {table.count:,} rows of {listed(list(group.sensors))}; period {group.period:g} s"
        )
        states = len(resolve(group).model.transition or ()) if self.full else None
        writer = TableWriter(output.write, list(group.sensors), states)
        trace = (
            self._traces.setdefault(name if config else self.input.name, plot.Trace(group))
            if self.plot
            else None
        )
        drawn = {
            sensor: columns[0]
            for _, sensor, source, channel in replay.engine.sources()
            if sensor and (columns := binding.columns_of(table, sensor, source, channel.width))
        }
        with progress(self.input.name, table.count, self._bar_is_hidden()) as show:
            for count, (row, estimates) in enumerate(replay):
                writer.add(row.number, row.time, estimates)
                if trace and trace.due():
                    estimate = None if estimates is None else next(estimates.each())
                    trace.add(row.t, estimate, {sensor: row.values[i] for sensor, i in drawn.items()})
                self._journal.drain(replay.engine, replay.time)
                if count % 256 == 0:
                    show(count)
        return replay.engine, {name: group}, replay.now

    def _unconfigured(self) -> tuple[Table, str, Group]:
        table = Table(self._open, str(self.input), self.options)
        keys = {"period": binding.inferred_period(table), "sensors": {name: {} for name in table.names}}
        return table, _UNNAMED, Group.model_validate(keys)

    def _configured(self, config: Config) -> tuple[Table, str, Group]:
        if len(config.groups) > 1:
            raise InputError(
                f"{self.config}: a table feeds one group; give --group {listed(list(config.groups))}"
            )
        ((name, group),) = config.groups.items()
        if self.options.columns is not None:
            group = binding.with_sensors(group, list(self.options.columns), str(self.config))
        zone = self.options.timezone or config.timezone
        options = replace(self.options, columns=None, timezone=zone, tick=group.period)
        table = Table(self._open, str(self.input), options, sensors=list(group.sensors))
        step = binding.inferred_period(table)
        if table.count > 1 and not 0.5 <= step / group.period <= 10:
            hint = "" if table.is_dated else "; if the times are not seconds, give --time-unit"
            self._journal.warn(
                f"{self.input}: rows are {step:g} s apart, but the period is {group.period:g} s{hint}"
            )
        return table, name, group

    def _document(self, groups: dict[str, Group]) -> dict[str, Any]:
        if self.config is None or self.learned is None:
            group = groups[_UNNAMED]
            return {
                "groups": {
                    _UNNAMED: {"period": group.period, "sensors": {name: {} for name in group.sensors}}
                }
            }
        document = read_document(self.config, expand=False).data
        if not isinstance(document, dict):
            raise InputError(f"{self.config}: --learned reads it a second time, so it cannot be a pipe")
        return moved(document, self.config, self.learned)
