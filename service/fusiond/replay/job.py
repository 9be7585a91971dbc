"""One run of `fusiond replay`, from its files to its outputs and its summary."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fusiond.config.formulas import with_operands
from fusiond.config.load import load_config, located, read_document
from fusiond.config.schema import Config
from fusiond.config.templates import fixed, is_template, templates, words
from fusiond.engine.design import cautions
from fusiond.errors import ConfigError, InputError
from fusiond.formats.captures import Text
from fusiond.formats.files import refuse_overwriting, replacing
from fusiond.formats.tables.options import Options, listed
from fusiond.formats.tables.recording import Catalogue
from fusiond.formats.tables.table import Table
from fusiond.replay import binding, canvas, inputs, outputs, plot, report, truth
from fusiond.replay.history import History
from fusiond.replay.inputs import Input
from fusiond.replay.journal import Journal
from fusiond.replay.learned import learned_yaml, moved, with_references, without_secrets
from fusiond.replay.record import Messages, Summaries
from fusiond.replay.runs import LogRun, Onlookers, TableRun

_UNNAMED = "table"  # the group of a table that has no configuration


@dataclass
class Job:
    input: Path | Sequence[Path]
    config: Path | None = None
    output: Path | None = None
    learned: Path | None = None
    plot: Path | None = None
    group: str | None = None
    encoding: str | None = None
    full: bool = False
    quiet: bool = False
    options: Options = Options()  # noqa: RUF009 (frozen)
    report: Path | None = None
    truth: Path | None = None
    smooth: bool = False
    summaries: Path | None = None

    def run(self) -> None:
        paths = [self.input] if isinstance(self.input, Path) else list(self.input)
        self._check(paths)
        config = self._load()
        if self.summaries is not None:
            Summaries.check(self.summaries, config.groups if config else {})
        if self.learned and config and (made := templates(config.groups)):
            raise InputError(
                f"--learned cannot write what each group of the template `{next(iter(made))}` has learned; "
                "--group chooses a group that is no template"
            )
        self._journal = journal = Journal(self.quiet)
        self._keys: dict[str, Any] | None = None  # of a group that was made from the tables
        self._title = listed([path.name for path in paths])
        with ExitStack() as stack:
            files = [
                stack.enter_context(inputs.read(p, self.encoding, self.options.sheet, journal.warn))
                for p in paths
            ]
            # Opened before the work, so that a wrong path is not found only after it.
            output = stack.enter_context(outputs.opened(self.output, config.groups if config else {}))
            learned, picture, page = (
                path and stack.enter_context(replacing(path))
                for path in (self.learned, self.plot, self.report)
            )
            summaries = self.summaries and stack.enter_context(outputs.opened(self.summaries, {}))
            with located(self.config) if self.config else nullcontext():
                run = self._start(files, config)
            onlookers = self._onlookers(run)
            kind = outputs.format_of(self.output) or ("csv" if isinstance(run, TableRun) else "jsonl")
            if kind == "jsonl" and any(group.labels or group.alarms for group in run.groups.values()):
                run.play(Messages(output, run.groups), onlookers)
            else:
                run.play(outputs.writer(output, kind, run.groups, self.full), onlookers)
            if summaries and self.summaries:
                run.summaries.write(summaries, self.summaries, run.groups)
            output.flush()
            source = run.source or run.engine
            journal.summarise(source, run.ended, run.now, onlookers.scores, isinstance(run, TableRun))
            histories = list(onlookers.histories.values())
            if learned and self.learned:
                document = self._document(run)
                document = moved(document, self.config, self.learned) if self.config else document
                learned.write(learned_yaml(document, run.groups, run.engine, "--learned").encode())
            if picture:
                plot.draw(histories[: plot.MAX_GROUPS], picture, canvas.format_of(self.plot))
            if page:
                stated = fixed(config.groups) if config else {}
                written = {n: g for n, g in run.ended.items() if config is None or n in stated}
                keys = learned_yaml(without_secrets(self._document(run)), written, run.engine, "--report")
                shown = [
                    n
                    for n in onlookers.histories
                    if n in run.ended and run.ended[n].sensors.keys() == run.groups[n].sensors.keys()
                ]
                ends = [
                    report.Ending(source.report(n, run.now), source.learned(n), run.groups[n]) for n in shown
                ]
                histories = [onlookers.histories[name] for name in shown]
                text = report.page(self._title, histories, ends, keys, journal.warnings, self.smooth)
                page.write(text.encode(errors="replace"))

    def _check(self, paths: list[Path]) -> None:
        refuse_overwriting(
            [*paths, self.config, self.truth],
            [self.output, self.learned, self.plot, self.report, self.summaries],
        )
        places = [path.resolve() for path in paths]
        if twice := [path for path, place in zip(paths, places, strict=True) if places.count(place) > 1]:
            raise InputError(f"{twice[0]}: is named twice, and its sensors would count twice")
        canvas.format_of(self.plot)
        outputs.format_of(self.output)
        if self.config is None and self.group is not None:
            raise InputError("--group chooses among the groups of --config, which is not given")
        if (
            self.config
            and (self.learned or self.report)
            and self.config.exists()
            and not self.config.is_file()
        ):
            raise InputError(
                f"{self.config}: --learned and --report read it a second time, so it cannot be a pipe"
            )

    def _load(self) -> Config | None:
        if self.config is None:
            return None
        config = load_config(self.config)
        groups = config.groups
        if self.group is not None:
            makers = {n: g for n, g in groups.items() if words(n) and Text(n).capture(self.group, {})}
            if self.group not in groups and not makers:
                raise InputError(f"{self.config}: has no group `{self.group}`; it has {listed(list(groups))}")
            groups = with_operands(self.group, groups) if self.group in groups else makers
        if (reference := self.options.reference) is not None:
            if len(groups) > 1:
                raise InputError(
                    f"{self.config}: --reference is for one group; give --group {listed(list(groups))}"
                )
            groups = {
                name: binding.with_reference(g, reference, str(self.config)) for name, g in groups.items()
            }
        zone = self.options.zone() or config.timezone
        return config.model_copy(update={"groups": groups, "timezone": zone})

    def _start(self, files: list[Input], config: Config | None) -> TableRun | LogRun:
        logs = [file.name for file in files if file.is_log]
        if logs and len(logs) < len(files):
            raise InputError(f"{listed(logs)}: a packet log cannot be replayed together with tables")
        for name, group in config.groups.items() if config else ():
            for caution in cautions(group) if not is_template(name, group) else ():
                self._journal.warn(f"{self.config}: {name}: {caution}")
        if not logs:
            return self._tables(files, config)
        if config is None:
            raise InputError(f"{logs[0]}: a packet log needs --config, to say what its topics mean")
        if replace(self.options, timezone=None, reference=None) != Options():
            raise InputError(
                f"{logs[0]}: is a packet log, but options for tables are given, such as --columns"
            )
        return LogRun(files, config, self.smooth, None if self.group in config.groups else self.group)

    def _tables(self, files: list[Input], config: Config | None) -> TableRun:
        def catalogue(options: Options) -> Catalogue:
            return Catalogue([Table(file.open, file.name, options) for file in files])

        if config is None:
            name, bound = _UNNAMED, binding.unconfigured(catalogue(self.options), self.options)
        elif len(config.groups) > 1:
            raise InputError(
                f"{self.config}: a table feeds one group; give --group {listed(list(config.groups))}"
            )
        else:
            ((name, group),) = config.groups.items()
            if self.options.columns is not None:
                group = binding.with_sensors(group, list(self.options.columns), str(self.config))
            self.options = replace(self.options, columns=None, timezone=config.timezone, tick=group.period)
            try:
                bound = binding.configured(catalogue(self.options), group, self.options.quantity)
            except ConfigError as error:
                raise error.under("groups", name) from None
        run, self._keys = TableRun(name, bound, self.smooth, config.timezone if config else None), bound.keys
        for note in bound.recording.notes:
            self._journal.warn(note)
        self._journal.say(bound.describe())
        return run

    def _onlookers(self, run: TableRun | LogRun) -> Onlookers:
        onlookers = Onlookers(self._journal, self.quiet or (self.output is None and sys.stdout.isatty()))
        for option, path, most in (
            ("--plot", self.plot, plot.MAX_GROUPS),
            ("--report", self.report, report.MAX_GROUPS),
        ):
            if path and len(run.groups) > most:
                self._journal.warn(
                    f"{option} shows the first {most} of {len(run.groups):,} groups; --group chooses one"
                )
            for name in list(run.groups)[: most if path else 0]:
                title = name if self.config else self._title
                onlookers.histories[name] = History(title, run.groups[name], whole=self.report is not None)
        if self.truth is not None:
            with inputs.read(self.truth, self.encoding, None, self._journal.warn) as file:
                onlookers.scores = truth.scores(file, run.groups, self.options)
            for name in onlookers.scores.keys() & onlookers.histories.keys():
                onlookers.histories[name].truth = onlookers.scores[name].track
        return onlookers

    def _document(self, run: TableRun | LogRun) -> dict[str, Any]:
        if self.config is None:
            return {"groups": {_UNNAMED: self._keys}}
        return with_references(read_document(self.config, expand=False).data, run.groups)
