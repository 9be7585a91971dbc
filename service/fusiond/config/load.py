"""From a file to a checked configuration, and from a mistake back to its line."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from pydantic import ValidationError

from fusiond.config.document import MAX_CHARACTERS, Document
from fusiond.config.fleet import MOST_KEPT_TICKS
from fusiond.config.group import Group
from fusiond.config.mistakes import explain
from fusiond.config.positions import is_position
from fusiond.config.schema import Config
from fusiond.config.states import value_names
from fusiond.config.templates import fixed, is_template, templates
from fusiond.config.text import decoded, guessed_line, open_binary
from fusiond.config.values import duration
from fusiond.errors import ConfigError, InputError


def _read_text(path: Path | str) -> str:
    with open_binary(Path(path)) as file:
        return decoded(file, path).read(MAX_CHARACTERS + 1)


def read_document(path: Path | str, *, expand: bool = True) -> Document:
    return Document(_read_text(path), path, expand=expand)


def load_config(path: Path | str) -> Config:
    """Read a configuration and check it against the schema. Building an engine checks its mathematics."""
    text = _read_text(path)
    data = Document(text, path).data  # its lines are large, so they are read again if there is a mistake
    if not isinstance(data, dict):
        found = "is empty" if data is None else "is not a map of keys"
        raise InputError(f"{path}:1: {found}; a configuration needs `groups` (`fusiond init` writes one)")
    if Path(path).is_file() and (line := guessed_line(Path(path))):
        logging.getLogger("fusiond").warning(
            "%s:%d: is not UTF-8, and was read as Windows-1252; if names look wrong, save it as UTF-8",
            path,
            line,
        )
    keys = {key: value for key, value in data.items() if not key.startswith("x-")}
    try:
        config = _validated(keys, Path(path).absolute().parent)
        templates(config.groups)
        for name, group in (config.groups | fixed(config.groups)).items():
            _check_records(name, group)
        return config
    except (ValidationError, ConfigError) as error:
        mistake = error if isinstance(error, ConfigError) else explain(error, Config)
        raise InputError(f"{path}:{Document(text, path).line(mistake.key)}: {mistake}") from None


def _validated(keys: dict[str, Any], folder: Path) -> Config:
    """One group at a time, so that a mistake repeated in every group is met only once.

    It empties `groups` as it goes: a process keeps the most memory that it has ever needed.
    """
    groups = keys.get("groups")
    if not isinstance(groups, dict) or not groups:
        return Config.model_validate(keys)
    checked, context = {}, {"folder": folder, "shared": {}}
    for name in list(groups):
        config = Config.model_validate({**keys, "groups": {name: groups.pop(name)}}, context=context)
        checked.update(config.groups)
    return config.model_copy(update={"groups": checked})


def _check_records(name: str, group: Group) -> None:
    """The keys that say what is kept of a group, against its period and its model."""

    def refuse(key: str, reason: str) -> NoReturn:
        raise ConfigError(("groups", name, key), reason)

    for key, alarm in group.alarms.items():
        if alarm.of is not None and alarm.of not in (known := value_names(group)):
            has = f"its `values` are {', '.join(known)}" if known else "it has no `values`, so leave `of` out"
            raise ConfigError(("groups", name, "alarms", key, "of"), f"is not a value of this group; {has}")
    if group.backfill is not None:
        if group.formula is not None:
            refuse("backfill", "cannot go with a `formula`, which follows only the live estimates")
        if group.backfill <= (delay := group.max_delay * group.period):
            refuse("backfill", f"must be longer than `max_delay`, which is {delay:g} s")
        if (ticks := group.backfill / group.period) > MOST_KEPT_TICKS:
            refuse("backfill", f"is {ticks:,.0f} ticks, and the limit is {MOST_KEPT_TICKS:,}")
    if short := [text for text in group.summaries if duration(text) < group.period]:
        refuse("summaries", f"has {short[0]}, which is shorter than the `period`")
    if group.summaries and (group.model.preset == "angle" or is_position(group)):
        refuse("summaries", "cannot go with an angle or a position, which has no lowest and highest")
    if group.model.preset == "location" and any(alarm.of is None for alarm in group.alarms.values()):
        refuse("alarms", "cannot go with `model: location`, which has no one value to compare")
    if "retire_after" in group.model_fields_set and not is_template(name, group):
        refuse("retire_after", "goes only with a template: a group with a {word} in its name or a sensor's")


@contextmanager
def located(path: Path | str) -> Iterator[None]:
    """Give a ConfigError that is raised inside the file's name and the key's line."""
    try:
        yield
    except ConfigError as mistake:
        try:
            # A pipe cannot be read a second time.
            line = f":{read_document(path).line(mistake.key)}" if Path(path).is_file() else ""
        except InputError:
            line = ""
        raise InputError(f"{path}{line}: {mistake}") from None
