"""Templates: groups with a `{word}` in their name or in a sensor's, which stand for many.

Captured text is put in place once, and is never read as a template again.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from pydantic import BaseModel

from fusiond.config.formulas import link
from fusiond.config.group import Group, Sensor
from fusiond.config.source import Source
from fusiond.config.topics import escape, input_topic, sensor_topic
from fusiond.errors import ConfigError, Key

if TYPE_CHECKING:
    from fusiond.config.schema import Config

Captures = Mapping[str, str]  # by word
T = TypeVar("T")

WORD = re.compile(r"\{([^\W\d]\w*)\}")
_NOT_IN_A_LEVEL = str.maketrans({"+": "%2B", "#": "%23", "/": "%2F"})
_SAMPLES = 3  # sensors that stand for a `{word}` in a sample: the fewest among which one can be outvoted


def words(*texts: str | None) -> list[str]:
    return list(dict.fromkeys(word for text in texts for word in WORD.findall(text or "")))


def fill(text: str, captures: Captures, spell: Callable[[str], str] = str) -> str:
    return WORD.sub(lambda found: spell(captures[found[1]]) if found[1] in captures else found[0], text)


def captured(source: Source) -> list[str]:
    """The words that a source's messages give."""
    return words(source.topic, *(text for texts in (source.match or {}).values() for text in texts))


def is_template(name: str, group: Group) -> bool:
    return bool(words(name, *group.sensors))


class Origin(NamedTuple):
    """Of a sensor that a template has made."""

    sensor: str  # its name in the template
    captures: Captures  # of its own words


class Template:
    """Raises ConfigError, with a key from the top of the configuration."""

    def __init__(self, name: str, group: Group) -> None:
        self.name = name
        sensors = {
            key: sensor.model_copy(update={"topic": sensor_topic(name, key, sensor)})
            for key, sensor in group.sensors.items()
        }
        model = group.model
        if model.inputs:
            inputs = {
                key: each.model_copy(
                    update={"topic": each.topic or f"{input_topic(name, each)}/{escape(key)}"}
                )
                for key, each in model.inputs.items()
            }
            model = model.model_copy(update={"inputs": inputs})
        if model.input is not None:
            control = model.input.model_copy(update={"topic": input_topic(name, model.input)})
            model = model.model_copy(update={"input": control})
        self.group = group.model_copy(update={"sensors": sensors, "model": model})
        self.words = words(name, *group.labels.values())
        # By sensor, the words that tell the sensors of one group apart. A fixed sensor has none.
        self.own_words = {key: [w for w in words(key) if w not in self.words] for key in sensors}
        # The sensors whose messages can make a group. Any other, such as a site's, is shared by several.
        self.makers = [k for k, s in sensors.items() if s.enabled and set(self.words) <= set(captured(s))]
        try:
            self._check()
        except ConfigError as error:
            raise error.under("groups", name) from None

    @property
    def makes_sensors(self) -> bool:
        return any(self.own_words.values())

    @property
    def only_makes(self) -> bool:
        """Whether it has no fixed sensor."""
        return all(self.own_words.values())

    def make(self, captures: Captures, made: Mapping[str, Origin]) -> Group:
        """The group with these captures: its fixed sensors, and those `made`, in the order of their names."""
        sensors: dict[str, Sensor] = {}
        for key, sensor in self.group.sensors.items():
            if not self.own_words[key]:
                sensors[fill(key, captures)] = _filled(sensor, captures)
            for name in sorted(name for name, origin in made.items() if origin.sensor == key):
                sensors[name] = _filled(sensor, {**captures, **made[name].captures})
        group = _filled(self.group.model_copy(update={"sensors": {}}), captures)
        update: dict[str, Any] = {"sensors": sensors}
        if group.labels:
            update["labels"] = {label: fill(text, captures) for label, text in group.labels.items()}
        if group.output.topic is not None:
            topic = fill(group.output.topic, captures, lambda text: escape(text).replace("$", "%24"))
            update["output"] = group.output.model_copy(update={"topic": topic})
        return group.model_copy(update=update)

    def sample(self) -> tuple[str, Group]:
        """One group as it might be made, with `site1` for `{site}`."""
        captures, made = {word: f"{word}1" for word in self.words}, {}
        for key, own in self.own_words.items():
            for number in range(1, _SAMPLES + 1) if own else ():
                origin = Origin(key, {word: f"{word}{number}" for word in own})
                made[fill(key, {**captures, **origin.captures})] = origin
        return fill(self.name, captures), self.make(captures, made)

    def _check(self) -> None:
        if self.group.formula is not None:
            raise ConfigError(
                ("formula",), "cannot go with a {word} in the name: it has no topic to capture from"
            )
        for key, source in _sources(self.group):
            own = self.own_words[str(key[1])] if key[0] == "sensors" else []
            texts = [source.topic, getattr(source, "availability", None)]
            for path, wanted in (source.match or {}).items():
                if words(*wanted) and len(wanted) > 1:
                    raise ConfigError((*key, "match", path), "captures text, so it must be one value")
                texts += wanted
            if any(re.search(WORD.pattern * 2, text or "") for text in texts):
                raise ConfigError(key, "has two {words} side by side; put some fixed text between them")
            if stray := [word for word in words(*texts) if word not in (*self.words, *own)]:
                raise ConfigError(
                    key,
                    f"has {{{stray[0]}}}, so several devices would feed it; "
                    f"put {{{stray[0]}}} in the name of the group or of the sensor too",
                )
        for name, own in self.own_words.items():
            found = captured(self.group.sensors[name])
            if own and (lacking := [word for word in (*own, *self.words) if word not in found]):
                raise ConfigError(("sensors", name), f"needs {{{lacking[0]}}} in its `topic` or its `match`")
        if not self.makers:
            wanted_words = " and ".join(f"{{{word}}}" for word in self.words) or "its {words}"
            raise ConfigError(
                (), f"needs an enabled sensor with {wanted_words} in its `topic` or its `match`"
            )
        if (topic := self.group.output.topic) is not None:
            if lacking := [word for word in words(self.name) if word not in words(topic)]:
                raise ConfigError(("output", "topic"), f"needs {{{lacking[0]}}}, or groups would share it")
            if stray := [word for word in words(topic) if word not in self.words]:
                raise ConfigError(("output", "topic"), f"has {{{stray[0]}}}, which the group's name has not")


def sources(group: Group) -> list[Source]:
    """Its sensors, its inputs and all else that states a topic."""
    return [source for _, source in _sources(group) if source.topic is not None]


def templates(groups: Mapping[str, Group]) -> dict[str, Template]:
    return {name: Template(name, group) for name, group in groups.items() if is_template(name, group)}


def fixed(groups: Mapping[str, Group]) -> dict[str, Group]:
    """The groups that are no templates, with their formulas linked. Raises ConfigError."""
    return link({name: group for name, group in groups.items() if not is_template(name, group)})


def sampled(config: "Config") -> "Config":
    """With one made group in place of each template, for commands that simulate or design a group."""
    found = templates(config.groups)
    groups = dict(found[name].sample() if name in found else (name, g) for name, g in config.groups.items())
    return config.model_copy(update={"groups": groups}) if found else config


def _parts(node: object) -> Iterator[tuple[str, Any]]:
    """The sections and maps directly inside one."""
    entries = vars(node) if isinstance(node, BaseModel) else node if isinstance(node, dict) else {}
    return ((key, part) for key, part in entries.items() if isinstance(part, BaseModel | dict))


def _sources(node: object, key: Key = ()) -> Iterator[tuple[Key, Source]]:
    if isinstance(node, Source):
        yield key, node
    for step, part in _parts(node):
        yield from _sources(part, (*key, step))


def _filled(node: T, captures: Captures) -> T:
    """With the captures in each source inside it. What does not change is shared with the template."""
    update = {key: new for key, part in _parts(node) if (new := _filled(part, captures)) is not part}
    if isinstance(node, Source):
        update |= {key: new for key, new in _texts(node, captures) if new != getattr(node, key)}
    if not update:
        return node
    result: Any = node.model_copy(update=update) if isinstance(node, BaseModel) else {**node, **update}  # type: ignore[dict-item]
    return result  # type: ignore[no-any-return]


def _texts(source: Source, captures: Captures) -> Iterator[tuple[str, Any]]:
    for key in ("topic", "availability"):
        if topic := getattr(source, key, None):
            yield key, fill(topic, captures, lambda text: text.translate(_NOT_IN_A_LEVEL))
    if isinstance(source.value, str):
        yield "value", fill(source.value, captures)
    elif source.value:
        yield "value", [fill(path, captures) for path in source.value]
    if source.match:
        yield "match", {path: [fill(t, captures) for t in texts] for path, texts in source.match.items()}
