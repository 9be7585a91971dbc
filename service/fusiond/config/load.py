"""From a file to a checked configuration, and from a mistake back to its line."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fusiond.config.document import MAX_CHARACTERS, Document
from fusiond.config.mistakes import explain
from fusiond.config.schema import Config
from fusiond.config.text import decoded, guessed_line, open_binary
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
        return _validated(keys, Path(path).absolute().parent)
    except ValidationError as error:
        mistake = explain(error, Config)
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
