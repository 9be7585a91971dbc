"""The configuration again, with what was learned in its places."""

from pathlib import Path
from typing import Any

from fusiond.config.document import dump
from fusiond.errors import Key

_FILES = [
    ("state_dir",),
    ("embedded", "password_file"),
    *(("broker", key) for key in ("password_file", "ca_file", "cert_file", "key_file")),
]


def learned_yaml(document: dict[str, Any], learned: dict[str, dict[Key, Any]]) -> str:
    """`document` is the configuration as written, so a password stays `${NAME}`."""
    for group, values in learned.items():
        for key, value in values.items():
            document = _with(document, ("groups", group, *key), _simplest(value))
    return "# Written by `fusiond replay --learned`. Write `learn` for a value to keep learning it.\n" + dump(
        document
    )


def moved(document: dict[str, Any], source: Path, destination: Path) -> dict[str, Any]:
    """The document with its relative paths still pointing at the same files."""
    folder = source.absolute().parent
    if folder == destination.absolute().parent:
        return document
    for key in _FILES:
        node: Any = document
        for step in key:
            node = node.get(step) if isinstance(node, dict) else None
        if isinstance(node, str) and not node.startswith(("$", "~")):
            document = _with(document, key, str(folder / node))
    return document


def _simplest(value: Any) -> Any:
    inner = value
    while isinstance(inner, list) and len(inner) == 1:
        inner = inner[0]
    return value if isinstance(inner, list) else inner


def _with(node: Any, key: Key, value: Any) -> Any:
    """A changed copy: through a YAML alias, one map may stand in several places."""
    if not key:
        return value
    section = {"preset": node} if isinstance(node, str) else dict(node or {})
    section[str(key[0])] = _with(section.get(str(key[0])), key[1:], value)
    return section
