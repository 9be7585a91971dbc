"""Which groups and sensors the templates have made, and when each was last heard."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any, NamedTuple

from fusiond.config import values
from fusiond.config.group import Group, Sensor
from fusiond.config.schema import Config
from fusiond.config.templates import Captures, Origin, Template, fill, sources, templates, words
from fusiond.config.topics import estimate_topic
from fusiond.engine.role import model_of
from fusiond.errors import ConfigError
from fusiond.formats.captures import Pattern, Text, wildcards
from fusiond.formats.filters import Filters
from fusiond.formats.message import Message
from fusiond.formats.payloads import Malformed
from fusiond.formats.readings import Unusable, printable
from fusiond.formats.router import Router

VERSION = 1
_SWEEP = 60.0  # seconds between looks for groups to retire, at most
MOST_SENSORS = 64  # that a template makes in one group: more are a mistake, such as a {word} for a counter
_MOST_COMPLAINTS = 1000


@dataclass(slots=True)
class Member:
    """A group that a template has made."""

    template: Template
    captures: Captures
    heard: float
    sensors: dict[str, Origin] = field(default_factory=dict)  # the made ones
    sensors_heard: dict[str, float] = field(default_factory=dict)

    def group(self) -> Group:
        return self.template.make(self.captures, self.sensors)

    def save(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "template": self.template.name,
            "captures": dict(self.captures),
            "heard": self.heard,
            "sensors": [[o.sensor, dict(o.captures), self.sensors_heard[n]] for n, o in self.sensors.items()],
        }


class _Maker(NamedTuple):
    template: Template
    sensor: str
    pattern: Pattern
    own_output: Text | None  # the topic of the template's estimates, if that has a {word}


class Roster:
    """`owns` says whether a group of some name is this process's. `build` is given each new or changed
    group, and may refuse it with a ConfigError."""

    def __init__(
        self, config: Config, owns: Callable[[str], bool], build: Callable[[str, Group], None]
    ) -> None:
        self.templates = templates(config.groups)
        self.members: dict[str, Member] = {}
        self.refused = 0  # messages that would have made a group or a sensor
        self._fixed = config.groups.keys() - self.templates.keys()
        self._most, self._owns, self._build = config.max_groups, owns, build
        self._others: dict[str, Member] = {}  # other shards' groups: they count toward the limit too
        self._complaints: dict[str, str] = {}  # by what they are about, so that each is made once
        self._untold: list[tuple[str, str]] = []
        self._makers: dict[str, list[_Maker]] = {}  # by filter
        for template in self.templates.values():
            self._add_makers(template, config.timezone)
        self.filters = list(self._makers)
        self._filters = Filters(self.filters)
        self._sweep = min([_SWEEP, *(each.group.retire_after / 4 for each in self.templates.values())])
        self._swept = -inf

    def listen_through(self, router: Router) -> None:
        """Have it subscribe to all that the templates' groups may need, and show `hear` what may make one."""
        for source in (source for template in self.templates.values() for source in sources(template.group)):
            if not isinstance(source, Sensor) or source.enabled:
                watched = source.availability if isinstance(source, Sensor) else None
                router.subscribe(source, wildcards(source.topic or ""), watched and wildcards(watched))
        router.scout(self.filters, self.hear)

    def _add_makers(self, template: Template, timezone: str | None) -> None:
        sample, captures = template.sample()[1], {word: f"{word}1" for word in template.words}
        try:
            resolved = model_of(template.name, sample).group
        except ConfigError as error:  # the mistake is in the template's sensor, not in the sample's
            names = {
                fill(k, captures | {w: f"{w}1" for w in own}): k for k, own in template.own_words.items()
            }
            where = [
                names.get(str(step), step) if place == 3 else step for place, step in enumerate(error.key)
            ]
            raise ConfigError(tuple(where), error.reason) from None
        output = estimate_topic(template.name, template.group)
        for key in template.makers:
            made = resolved.sensors[fill(key, captures | {w: f"{w}1" for w in template.own_words[key]})]
            pattern = Pattern(template.group.sensors[key], len(made.observation or ()), timezone)
            maker = _Maker(template, key, pattern, Text(output) if words(output) else None)
            self._makers.setdefault(pattern.filter, []).append(maker)

    def hear(self, message: Message) -> None:
        """Note that its devices are alive, and make a group or a sensor for each new one with a reading."""
        for name in self._filters.covering(message.topic):
            # A filter that starts with a wildcard must not make groups of what fusiond itself publishes.
            if message.topic.startswith("fusiond/") and not name.startswith("fusiond/"):
                continue
            for maker in self._makers[name]:
                for captures, entries in maker.pattern.captures(message):
                    self._hear(maker, captures, entries, message)

    def _hear(self, maker: _Maker, captures: dict[str, str], entries: list[Any], message: Message) -> None:
        template, now = maker.template, message.now
        name, own = fill(template.name, captures), template.own_words[maker.sensor]
        if name in self._fixed or message.retained:  # a retained message may be from a device long gone
            return
        member = self.members.get(name) or self._others.get(name)
        sensor = fill(maker.sensor, captures)
        origin = Origin(maker.sensor, {word: captures[word] for word in own})
        common = {word: captures[word] for word in template.words}
        fits = member is None or (member.template is template and member.captures == common)
        if member is not None and fits:
            if not own or name in self._others:
                member.heard = now
                return
            if member.sensors.get(sensor) == origin:
                member.heard = member.sensors_heard[sensor] = now
                return
        if maker.own_output is not None and maker.own_output.capture(message.topic, {}):
            return
        try:
            if not maker.pattern.yields(message, captures, entries):
                return
        except (Malformed, Unusable) as problem:
            if not (isinstance(problem, Unusable) and problem.routine):
                self._complain(template, "reading", f"`{_shown(message.topic)}` makes no group: {problem}")
            return
        wanted = Member(template, common, now, *_copies(member if fits else None))
        if own:
            wanted.sensors[sensor], wanted.sensors_heard[sensor] = origin, now
        if not fits or (own and member is not None and sensor in member.sensors):
            taken = f"the name {_shown(sensor if fits else name)} is another device's already"
            self._refuse(template, message, name, f"{taken}; put text between the {{words}} that none holds")
        elif member is None and len(self.members) + len(self._others) >= self._most:
            reason = f"there are {self._most:,} groups, which is `max_groups`; further ones are refused too"
            self._refuse(template, message, "", reason)
        elif (why := self._admit(name, wanted)) is not None:
            self._refuse(template, message, f"{template.name} {why[:20]}", why)

    def _admit(self, name: str, member: Member) -> str | None:
        """Returns why not."""
        template, fixed = member.template, [k for k, own in member.template.own_words.items() if not own]
        sensors = [*(fill(key, member.captures) for key in fixed), *member.sensors]
        captured = [*member.captures.values()]
        captured += [text for origin in member.sensors.values() for text in origin.captures.values()]
        try:
            for text in (name, *sensors, *captured):
                values.name(text)
        except ValueError as error:
            return f"the text {_shown(text)!r} {error}"
        if len(set(sensors)) < len(sensors):
            return "two of its sensors would have one name"
        if len(member.sensors) > MOST_SENSORS:
            return f"a template makes at most {MOST_SENSORS} sensors in one group"
        if not self._owns(name):
            self._others[name] = Member(template, member.captures, member.heard)
            return None
        try:
            self._build(name, member.group())
        except ConfigError as error:
            return str(error)
        self.members[name] = member
        return None

    def _refuse(self, template: Template, message: Message, subject: str, reason: str) -> None:
        self.refused += 1
        self._complain(template, subject, f"`{_shown(message.topic)}` is refused: {reason}")

    def _complain(self, template: Template, subject: str, text: str) -> None:
        subject = f"{template.name} reading" if subject == "reading" else subject
        if subject not in self._complaints and len(self._complaints) < _MOST_COMPLAINTS:
            self._complaints[subject] = text
            self._untold.append((template.name, text))

    def problems(self) -> list[tuple[str, str]]:
        """The template and the reason, for each kind of message that it has newly refused."""
        problems, self._untold = self._untold, []
        return problems

    def is_sweep_due(self, now: float) -> bool:
        """Whether to call `retire`, which looks at every group."""
        return bool(self.templates) and not 0 <= now - self._swept < self._sweep

    def retire(self, now: float) -> Iterator[tuple[str, str | None]]:
        """Drop what has been silent for too long. Yields each group, and the sensor or None for all of it."""
        self._swept = now
        for name, member in [*self.members.items(), *self._others.items()]:
            oldest = now - member.template.group.retire_after
            if member.heard < oldest:
                self._complaints.pop("", None)  # there is room again
                if self._others.pop(name, None) is None:
                    del self.members[name]
                    yield name, None
            elif gone := [sensor for sensor, heard in member.sensors_heard.items() if heard < oldest]:
                rest = Member(member.template, member.captures, member.heard, *_copies(member))
                for sensor in gone:
                    del rest.sensors[sensor], rest.sensors_heard[sensor]
                if self._admit(name, rest) is None:
                    yield from ((name, sensor) for sensor in gone)

    def load(self, name: str, saved: Any, earliest: Callable[[Template], float]) -> bool:
        """Make a group as `Member.save` describes it, if a template still would. None counts as heard
        before `earliest`. Returns whether the group now exists."""
        for template in self.templates.values() if name not in self._fixed else ():
            try:
                member = _member(template, saved, earliest(template))
            except (LookupError, TypeError, ValueError, AttributeError):
                continue
            if fill(template.name, member.captures) == name and (member.sensors or not template.only_makes):
                if (known := self.members.get(name)) is not None and known.sensors == member.sensors:
                    self.members[name] = member
                    return True
                return self._admit(name, member) is None
        return False


def _member(template: Template, saved: Mapping[str, Any], earliest: float) -> Member:
    def time(heard: float) -> float:
        return max(float(heard), earliest) if isfinite(heard) else earliest

    def some(captures: Mapping[str, str], wanted: list[str]) -> dict[str, str]:
        return {word: str(captures[word]) for word in wanted}

    if saved["version"] != VERSION or saved["template"] != template.name:
        raise ValueError
    member = Member(template, some(saved["captures"], template.words), time(saved["heard"]))
    for key, captures, heard in saved["sensors"]:
        if own := template.own_words.get(key):
            origin = Origin(key, some(captures, own))
            sensor = fill(key, {**member.captures, **origin.captures})
            member.sensors[sensor], member.sensors_heard[sensor] = origin, time(heard)
    return member


def _copies(member: Member | None) -> tuple[dict[str, Origin], dict[str, float]]:
    return ({}, {}) if member is None else (dict(member.sensors), dict(member.sensors_heard))


def _shown(text: str) -> str:
    return printable(text[:200])
