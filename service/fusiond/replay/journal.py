"""What a replay says on standard error."""

import sys
from collections import Counter
from collections.abc import Sequence

from fusiond.engine.base import Engine

_MAX_EVENTS = 10  # of each kind; the output holds every status
_MAX_GROUPS = 10


class Journal:
    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._told: Counter[str] = Counter()

    def say(self, text: str) -> None:
        if not self._quiet:
            print(text, file=sys.stderr)

    def warn(self, text: str) -> None:
        print(f"warning: {text}", file=sys.stderr)

    def drain(self, engine: Engine, when: str | float) -> None:
        """Give the reasons for the first changes of status, and for wrong clocks."""
        for kind, group, sensor, text in engine.events():
            if kind in ("status", "clock", "reset"):
                self._told[kind] += 1
                if self._told[kind] <= _MAX_EVENTS:
                    tell = self.say if kind == "status" else self.warn
                    tell(f"at {when}: {group}{f'/{sensor}' if sensor else ''}: {text}")

    def summarise(self, engine: Engine, groups: Sequence[str], now: float) -> None:
        if untold := sum(max(count - _MAX_EVENTS, 0) for count in self._told.values()):
            self.say(f"and {untold:,} more such changes")
        for group in groups[:_MAX_GROUPS]:
            report = engine.report(group, now)
            self.say(f"{group}: {report.estimates:,} estimates")
            for name, sensor in report.sensors.items():
                counts = [f"{count:,} {outcome}" for outcome, count in sensor.counts.items() if count]
                self.say(f"  {name}: {', '.join(counts) or 'no readings'}")
        if groups[_MAX_GROUPS:]:
            self.say(f"and {len(groups) - _MAX_GROUPS:,} more groups")
