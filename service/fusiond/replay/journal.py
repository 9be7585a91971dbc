"""What a replay says on standard error. Quiet, it still says whatever was lost or is in doubt."""

import sys
from collections import Counter, defaultdict
from collections.abc import Mapping
from statistics import median

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.fleet.hub import Hub
from fusiond.formats.tables.options import listed
from fusiond.records import GroupReport, Outcome
from fusiond.replay.truth import FITTING, Score

_MAX_EVENTS = 10  # of each kind; the output holds every status
_MAX_GROUPS = 10
_FEWEST = 50  # estimates, before a consistency is more than chance
_LOSSES: dict[Outcome, str] = {
    "superseded": "gave way to a later one in their tick; `within_tick: mean` or a shorter `period` uses all",
    "too_late": "came too late; a larger `max_delay` uses them, or `backfill` for those of a logger's buffer",
    "future": "were stamped in the future",
    "malformed": "could not be read",
    "overload": "came too fast",
}
# In a log, a duplicate is the network's repeat of a reading. In a table it may be another reading.
_TABLE_LOSSES: dict[Outcome, str] = {
    **_LOSSES,
    "duplicate": "had the time of an earlier row, which alone is used",
}


class Journal:
    def __init__(self, quiet: bool, mute: bool = False) -> None:
        """`mute`: warnings are only collected."""
        self._quiet, self._mute = quiet, mute
        self._told: Counter[str] = Counter()
        self._consistencies: defaultdict[str, list[float]] = defaultdict(list)
        self.warnings: list[str] = []

    def say(self, text: str) -> None:
        if not self._quiet:
            print(text, file=sys.stderr)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        if not self._mute:
            print(f"warning: {text}", file=sys.stderr)

    def drain(self, engine: Centre | Hub, when: str | float) -> None:
        """Give the reasons for the first changes of status, and for wrong clocks."""
        for kind, group, sensor, text in engine.events():
            if kind in ("status", "clock", "reset"):
                self._told[kind] += 1
                if self._told[kind] <= _MAX_EVENTS:
                    tell = self.say if kind == "status" else self.warn
                    tell(f"at {when}: {group}{f'/{sensor}' if sensor else ''}: {text}")

    def sample(self, engine: Centre | Hub, group: str, now: float) -> GroupReport:
        """The engine's consistency forgets, so that of a whole recording is the median of many."""
        report = engine.report(group, now)
        if report.consistency is not None:
            self._consistencies[group].append(report.consistency)
        return report

    def summarise(
        self,
        engine: Centre | Hub,
        groups: Mapping[str, Group],
        now: float,
        scores: Mapping[str, Score],
        is_table: bool,
    ) -> None:
        if untold := sum(max(count - _MAX_EVENTS, 0) for count in self._told.values()):
            self.say(f"and {untold:,} more such changes")
        reports = {name: self.sample(engine, name, now) for name in groups}
        for name in list(groups)[:_MAX_GROUPS]:
            figures = self._consistencies[name]
            fit = f"{median(figures):.2f} (1 if the noise fits)" if figures else "unknown (too few readings)"
            self.say(f"{name}: {reports[name].estimates:,} estimates; consistency {fit}")
            for sensor, own in reports[name].sensors.items():
                counts = [f"{count:,} {outcome}" for outcome, count in own.counts.items() if count]
                self.say(f"  {sensor}: {', '.join(counts) or 'no readings'}")
        if len(groups) > _MAX_GROUPS:
            self.say(f"and {len(groups) - _MAX_GROUPS:,} more groups")
        for name, score in scores.items():
            if score.normalised is None:
                self.warn(f"{name}: --truth has no time within half a period of an estimate")
            else:  # it was asked for, so it is printed even when quiet
                print(*(f"{name}: {line}" for line in score.lines()), sep="\n", file=sys.stderr)
        for name, report in reports.items():
            for sentence in report.warnings:
                self.warn(f"{name}: {sentence}")
            self._judge_noise(name, groups[name], report)
        self._tell_losses(groups, reports, _TABLE_LOSSES if is_table else _LOSSES)

    def _judge_noise(self, name: str, group: Group, report: GroupReport) -> None:
        noises = [
            group.model.process_noise,
            *(s.noise or s.accuracy or "learn" for s in group.sensors.values()),
        ]
        if (
            all(noise == "learn" for noise in noises)
            or report.estimates < _FEWEST
            or not self._consistencies[name]
        ):
            return
        figure = median(self._consistencies[name])
        if group.model.preset == "location" and figure < 1:
            return  # a receiver's accuracy counts errors too slow to show from one fix to the next
        if not FITTING[0] <= figure <= FITTING[1]:
            more, size, interval = ("more", "small", "narrow") if figure > 1 else ("less", "large", "wide")
            self.warn(
                f"{name}: the stated noise does not fit the readings: they scatter {more} than the model "
                f"says (consistency {figure:.2g}, where 1 fits), so the interval is too {interval}. `noise` "
                f"or `process_noise` is too {size}, or the model is wrong. Each is a variance; "
                "`learn` finds it"
            )

    def _tell_losses(
        self, groups: Mapping[str, Group], reports: Mapping[str, GroupReport], losses: Mapping[Outcome, str]
    ) -> None:
        sensors = {
            f"{name}/{sensor}" if len(groups) > 1 else sensor: own.counts
            for name, report in reports.items()
            for sensor, own in report.sensors.items()
            if groups[name].sensors[sensor].enabled
        }
        for outcome, why in losses.items():
            if lost := {name: counts[outcome] for name, counts in sensors.items() if counts.get(outcome)}:
                self.warn(f"{sum(lost.values()):,} reading(s) of {listed(list(lost))} {why}")
        if unused := [name for name, counts in sensors.items() if not counts.get("used")]:
            self.warn(f"no reading was used of {listed(unused)}")
