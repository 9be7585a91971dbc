"""What each sensor yields from live traffic, and why, if it yields nothing."""

from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from statistics import median
from typing import Any

from fusiond.config.group import Sensor, Source
from fusiond.config.positions import is_position
from fusiond.config.schema import Config
from fusiond.config.units import wanted_of
from fusiond.config.values import shown
from fusiond.engine.role import Role
from fusiond.estimators.level.units import mismatches
from fusiond.formats import paths
from fusiond.formats.filters import Filters
from fusiond.formats.payloads import Malformed, decode
from fusiond.formats.readings import Reader, Unusable, availability, printable
from fusiond.formats.router import Router, source_topic, unwrapped
from fusiond.formats.tables.options import listed
from fusiond.onboarding.fields import senders
from fusiond.onboarding.listen import Heard

_MAX_TOPICS = 5000
_MAX_SENDERS = 20
_RECENT = 32  # readings by which sensors are compared


@dataclass
class _Findings:
    source: Source
    readings: int = 0
    retained: int = 0
    newest: list[float] = field(default_factory=list)
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=_RECENT))  # first values
    online: bool | None = None  # what its `availability` last said
    topics: set[str] = field(default_factory=set)
    senders: dict[str, Counter[str]] = field(default_factory=dict)  # by a key such as `anchor`: its values
    ages: list[float] = field(default_factory=list)  # of each message's newest stamp
    refused: int = 0
    problem: Exception | None = None
    others: Counter[str] = field(default_factory=Counter)  # what the messages that `match` passed over held


class Diagnosis:
    def __init__(self, config: Config, engine: Role) -> None:
        self._config = config
        self._router = Router(config, engine)
        self._findings = {
            (group, name): _Findings(source)
            for group, name, source, _ in engine.sources()
            if not isinstance(source, Sensor) or source.enabled
        }
        self._watchers: dict[str, list[_Findings]] = {}
        for found in self._findings.values():
            if isinstance(found.source, Sensor) and found.source.availability:
                self._watchers.setdefault(found.source.availability, []).append(found)
        self._watched = Filters(self._watchers)
        self._topics: set[str] = set()
        self.subscriptions, self.entities = self._router.subscriptions, self._router.entities

    def overhear(self, topic: str) -> None:
        if len(self._topics) < _MAX_TOPICS and len(topic) < 500:
            self._topics.add(topic)

    def hear(self, heard: Heard) -> None:
        for name in self._watched.covering(heard.topic):
            with suppress(Malformed):
                if (online := availability(unwrapped(decode(heard.payload)))) is not None:
                    for found in self._watchers[name]:
                        found.online = online
        for route in self._router.routes(heard.topic):
            findings = self._findings[route.group, route.sensor]
            try:
                self._read(findings, route.reader, unwrapped(decode(heard.payload)), heard)
            except (Malformed, Unusable) as problem:
                findings.refused, findings.problem = findings.refused + 1, problem

    def _read(self, findings: _Findings, reader: Reader, message: Any, heard: Heard) -> None:
        items, stamps = reader.items(message), []
        if not items and len(findings.others) < 20:
            held = [(path, paths.find(message, paths.parse(path))) for path in findings.source.match or ()]
            text = " and ".join(f"no `{p}`" if v is paths.ABSENT else f"`{p}` {shown(v)}" for p, v in held)
            findings.others[text or "an empty list"] += 1
        for item in items:
            try:
                findings.newest, stamp, _ = reader.read(item, message, heard.received)
            except Unusable as problem:
                findings.refused, findings.problem = findings.refused + 1, problem
                continue
            if findings.newest[0] == findings.newest[0]:
                findings.recent.append(findings.newest[0])
            findings.retained += heard.retained
            findings.readings += not heard.retained
            stamps += [] if stamp is None or heard.retained else [stamp]
            for key, value in senders(heard.topic, item).items():
                if len(seen := findings.senders.setdefault(key, Counter())) < _MAX_SENDERS or value in seen:
                    seen[value] += 1
            if len(findings.topics) < 5:
                findings.topics.add(heard.topic)
        if stamps and len(findings.ages) < 1000:
            findings.ages.append(heard.received - max(stamps))

    def verdicts(self) -> list[tuple[str, bool, str]]:
        """For each source: its name, whether it yields readings, and what was seen."""
        return [
            (f"{group}/{name or 'input'}", bool(found.readings or (name is None and found.retained)), text)
            for (group, name), found in self._findings.items()
            for text in [self._yields(group, found) if found.readings else self._why_not(group, name, found)]
        ]

    def warnings(self) -> list[str]:
        """Of a sensor that several devices feed, and of sensors that should read alike and differ as two
        units do or more."""
        found = [
            f"{group}/{name}: its messages come from several senders, with `{printable(key)}` "
            f"{listed([shown(value) for value in seen])}. Give each a sensor of its own, with `match`"
            for (group, name), own in self._findings.items()
            for key, seen in own.senders.items()
            # A value that never comes again numbers the messages.
            if name is not None
            and key not in (own.source.match or ())
            and len(seen) > 1
            and max(seen.values()) > 1
        ]
        for name, group in self._config.groups.items():
            if group.model.preset in (None, "angle", "counter"):
                continue  # a stated model says what each reads; totals start anywhere, and angles wrap
            if is_position(group):
                continue  # each anchor reads something else, and degrees have no other unit
            readings = {
                place: list(self._findings[name, key].recent)
                for place, (key, sensor) in enumerate(group.sensors.items())
                if sensor.enabled and sensor.observation is None and sensor.scale is None
                if not isinstance(sensor.offset, list)
            }
            found += [f"{name}: {each.sentence(list(group.sensors))}" for each in mismatches(readings)]
        return found

    def _yields(self, group: str, found: _Findings) -> str:
        text = f"{_count(found.readings, 'reading')}, the last {_values(found.newest)}"
        if isinstance(found.source, Sensor) and found.source.unit:
            text += f" {wanted_of(self._config.groups[group], found.source)}"
        if found.refused:
            text += f"; {found.refused} unusable: {found.problem}"
        if len(found.topics) > 1:
            text += f"; several topics feed this one sensor: {printable(', '.join(sorted(found.topics)))}"
        settings = self._config.groups[group]
        age = median(found.ages) if found.ages and found.source.clock != "arrival" else 0.0
        if not -1.5 * settings.period <= age <= (settings.max_delay + 0.5) * settings.period:
            hours = abs(age) / 3600
            is_zone = 0.4 < hours < 26 and abs(hours - round(4 * hours) / 4) < 0.03
            text += (
                f"; its stamps are {hours:.3g} h"
                if 0.4 < hours < 100
                else f"; its stamps are {abs(age):,.0f} s"
            )
            text += f" {'behind' if age > 0 else 'ahead'}: "
            text += (
                "set `timezone`" if is_zone else "set its clock, raise `max_delay`, or use `clock: arrival`"
            )
        return text

    def _why_not(self, group: str, name: str | None, found: _Findings) -> str:
        if found.problem is not None:
            return str(found.problem)
        if found.online is False:
            return "its `availability` topic says that it is offline"
        if found.retained:
            text = f"only a retained message ({_values(found.newest)})"
            return (
                text
                if name is None
                else f"{text}, which may be old; the device sent nothing new. Listen longer"
            )
        if found.others:
            wanted = "`match` takes none of its messages" if found.source.match else "no readings"
            return f"{wanted}; they have {'; '.join(text for text, _ in found.others.most_common(5))}"
        topic = source_topic(group, name, found.source)
        close = get_close_matches(topic, self._topics, 3)
        hint = (
            f"the broker carries {', '.join(f'`{printable(t)}`' for t in close)}"
            if close
            else "listen longer"
        )
        if isinstance(found.source, Sensor) and found.source.hold:
            hint = f"it reports on change, so it may just be quiet; {hint}"
        return f"no message on `{topic}`; {hint}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _values(values: list[float]) -> str:
    return ", ".join(f"{value:.8g}" for value in values)
