"""A replay of Home Assistant's history: what fusiond would have made of the last days."""

import tempfile
import time
from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np

from fusiond.config.group import Group
from fusiond.config.load import load_config, located
from fusiond.config.schema import Config
from fusiond.config.templates import fixed
from fusiond.daemon.assignment import Assignment, slug
from fusiond.daemon.loop import run_loop
from fusiond.daemon.state.disk import DiskStore
from fusiond.errors import InputError, RunError
from fusiond.formats import checkpoints, packet_log
from fusiond.formats.files import refuse_overwriting, replacing
from fusiond.formats.packet_log import Packet
from fusiond.formats.tables.options import listed
from fusiond.hass import history
from fusiond.hass.needs import entities_of
from fusiond.records import GroupReport
from fusiond.replay.comparison import compare
from fusiond.replay.history import History
from fusiond.replay.job import Job
from fusiond.replay.journal import Journal
from fusiond.replay.runs import LogRun, Onlookers, TableRun

_MOST_TICKS = 50_000  # of the quickest group: about a minute's work for a small computer
_FEWEST = 20  # readings, before a sensor is described
_NOISY = 2.0  # times the scatter of the others, from which a sensor is called noisy
_LONG_AGO = 1.0  # the time of a checkpoint from history, so that any of a running daemon goes before it


class _Replay(Job):
    """Of some groups of a configuration. It keeps the engine, for what that has learned."""

    chosen: Config
    title: str

    def _load(self) -> Config:
        return self.chosen

    def _onlookers(self, run: TableRun | LogRun) -> Onlookers:
        self._title, self.played = self.title, run
        self.onlookers = super()._onlookers(run)
        return self.onlookers


def look(
    path: Path, group: str | None, days: float, report: Path | None, log: Path | None, learn: bool
) -> Iterator[str]:
    """Yields what there is to tell."""
    refuse_overwriting([path], [report, log])
    config = load_config(path)
    with located(path):
        groups = _with_history(config, group)
    store, new = DiskStore(path, config, Assignment()), []
    if learn:
        if config.state != "disk":
            raise InputError("--learn writes to `state_dir`, so it cannot go with `state: broker`")
        old = store.load(groups)
        new = [name for name in groups if name not in old]
        if old:
            yield f"these groups have a checkpoint already, and keep it: {listed(list(old))}"
        if not (groups := groups if report or log else {name: groups[name] for name in new}):
            return
    packets, warnings = _fetch(config, groups, days)
    with tempfile.TemporaryDirectory() as folder:
        log, page = log or Path(folder, "history.jsonl"), report and Path(folder, "report.html")
        with replacing(log) as file:
            file.writelines(packet_log.line(*packet) for packet in packets)
        job = _Replay(log, path, Path(folder, "estimates.jsonl"), quiet=True, report=page)
        job.chosen, job.title = config.model_copy(update={"groups": groups}), listed(list(groups))
        job.run()
        hub, now = job.played.source, job.played.now
        assert hub is not None
        findings = [
            sentence
            for name, kept in job.onlookers.histories.items()
            for sentence in _findings(name, kept, hub.report(name, now))
        ]
        yield from findings
        if report and page:
            summary = "".join(f"<li>{escape(text)}</li>" for text in findings + warnings)
            with replacing(report) as file:
                file.write(page.read_bytes().replace(b"</h1>", f"</h1>\n<ul>{summary}</ul>".encode(), 1))
            yield f"wrote {report}"
    if learned := [name for name in new if hub.report(name, now).estimates]:
        # Alarms and summaries are of the time for which fusiond has run.
        states = {name: {k: v for k, v in hub.state(name).items() if k != "outputs"} for name in learned}
        store.folder.mkdir(parents=True, exist_ok=True)
        for name, state in states.items():
            with replacing(store.folder / f"history-{slug(name)}.all.checkpoint") as file:
                file.writelines(checkpoints.encode(_LONG_AGO, [(name, state)]))
        yield f"these groups will start with what the history has taught: {listed(learned)}"


def _with_history(config: Config, only: str | None) -> dict[str, Group]:
    groups = fixed(config.groups)
    found = {name: group for name, group in groups.items() if any(s.entity for s in group.sensors.values())}
    if not found:
        raise InputError("no sensor of the configuration has an `entity`, and only entities have a history")
    if only is not None and only not in found:
        raise InputError(f"--group {only}: the groups whose sensors are entities are {listed(list(found))}")
    return found if only is None else {only: found[only]}


def _fetch(config: Config, groups: dict[str, Group], days: float) -> tuple[list[Packet], list[str]]:
    journal, end = Journal(quiet=True), time.time()
    period = min(group.period for group in groups.values())
    if (span := min(days * 86400, _MOST_TICKS * period)) < days * 86400:
        journal.warn(f"with a `period` of {period:g} s, only the last {span / 3600:.3g} hours are read")
    entities = list(dict.fromkeys(entity for group in groups.values() for entity in entities_of(group)))
    packets = run_loop(history.packets(config.home_assistant, entities, end - span, end, journal.warn))
    if not packets:
        raise RunError(f"Home Assistant has no history of {listed(entities)} in that time")
    return packets, journal.warnings


def _findings(name: str, kept: History, report: GroupReport) -> Iterator[str]:
    """In words, how each sensor has read beside the fused value or the reference."""
    unit = f" {kept.group.output.unit}" if kept.group.output.unit else ""
    found = [] if kept.dimensions else compare(kept, report)
    errors = {c.gauge.label: np.diff(c.pairs[c.counted]) for c in found if c.counted.sum() >= _FEWEST}
    if len(found) == 1:
        yield f"{name}: it has one sensor, so there is nothing to compare it with"
    for each in found if len(found) > 1 else ():
        label, sensor = each.gauge.label, each.gauge.sensor
        if (own := errors.get(label)) is None:
            yield f"{name}: {label} has too few readings to be judged"
            continue
        side, standard = "above" if own.mean() > 0 else "below", each.against or "the fused value"
        text = f"{name}: {label} reads {_short(abs(own.mean()))}{unit} {side} {standard}"
        text += f", and scatters by {_short(own.std())}{unit}"
        others = [other.std() for key, other in errors.items() if key != label]
        if len(others) > 1 and own.std() > _NOISY * np.median(others):  # of two, either may be the noisy one
            text += ", which is noisy beside the others"
        faults = sorted({fault.status for fault in kept.faults if fault.sensor == sensor})
        yield text + (f"; at times it was {' or '.join(faults)}" if faults else "")


def _short(value: float) -> str:
    return np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")
