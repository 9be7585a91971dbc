"""The configuration again, with what was learned in its places."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fusiond.config.document import dump
from fusiond.config.entities import TOKEN_VARIABLE
from fusiond.config.group import Group
from fusiond.config.positions import is_position
from fusiond.config.units import conversions
from fusiond.engine.centre import Centre
from fusiond.errors import Key

_VARIABLE = re.compile(r"\$\{\w+(:-)?\}")  # with no default, which would be the secret
_FILES = [
    ("state_dir",),
    ("embedded", "password_file"),
    ("home_assistant", "token_file"),
    *(("broker", key) for key in ("password_file", "ca_file", "cert_file", "key_file")),
]


def learned_yaml(document: dict[str, Any], groups: Mapping[str, Group], engine: Centre, option: str) -> str:
    """`document` is the configuration as written, so a password stays `${NAME}`."""
    home = document.get("home_assistant")
    if isinstance(home, dict) and home.get("token") and not _VARIABLE.fullmatch(str(home["token"])):
        document = _with(document, ("home_assistant", "token"), f"${{{TOKEN_VARIABLE}}}")
    for name, group in groups.items():
        for key, value in _as_stated(group, engine.learned(name)).items():
            document = _with(document, ("groups", name, *key), _simplest(value))
    command = f"replay {option}" if option.startswith("-") else option
    head = f"# Written by `fusiond {command}`. Write `learn` for a value to keep learning it.\n"
    if any(is_position(group) for group in groups.values()):
        head += "# A position's noises change with the place and the pace, so they are still learned.\n"
    return head + dump(document)


def _as_stated(group: Group, learned: Mapping[Key, Any]) -> dict[Key, Any]:
    """The engine works in the group's unit and in ticks; a file has each sensor's unit, or a density."""
    values = dict(learned)
    if group.model.continuous and (key := ("model", "process_noise")) in values:
        values[key] = (np.array(values[key]) * group.period).tolist()  # of a noise that is held for a tick
    for name, (gain, shift) in conversions(group).items():
        noise, offset, stated = (
            ("sensors", name, "noise"),
            ("sensors", name, "offset"),
            group.sensors[name].scale,
        )
        if noise in values:
            values[noise] = (np.array(values[noise]) / gain**2).tolist()
        if offset in values:
            scale = np.array(
                values.get(("sensors", name, "scale"), stated if isinstance(stated, list) else 1.0)
            )
            values[offset] = ((np.array(values[offset]) - shift * (1 - scale)) / gain).tolist()
    return values


def with_references(document: dict[str, Any], groups: Mapping[str, Group]) -> dict[str, Any]:
    """The document with any reference that was named on the command line."""
    for name, group in groups.items():
        for sensor in (sensor for sensor, keys in group.sensors.items() if keys.reference is True):
            document = _with(document, ("groups", name, "sensors", sensor, "reference"), True)
    return document


def without_secrets(document: dict[str, Any]) -> dict[str, Any]:
    """The groups alone, for a page that is sent to others."""
    return {key: value for key, value in document.items() if key in ("version", "timezone", "groups")}


def moved(document: dict[str, Any], source: Path, destination: Path) -> dict[str, Any]:
    """The document with its relative paths still pointing at the same files."""
    folder = source.absolute().parent
    if folder == destination.absolute().parent:
        return document
    sensors = [
        ("groups", group, "sensors", sensor, "calibration")
        for group, keys in document.get("groups", {}).items()
        for sensor in keys.get("sensors") or ()
    ]
    for key in [*_FILES, *sensors]:
        node: Any = document
        for step in key:
            node = node.get(step) if isinstance(node, dict) else None
        if isinstance(node, str) and not node.startswith(("$", "~")):
            document = _with(document, key, str(folder / node))
    return document


def _simplest(value: Any) -> Any:
    if isinstance(value, dict) and all(isinstance(part, float) for part in value.values()):
        return {key: _simplest(part) for key, part in value.items()}
    inner = value = value if isinstance(value, dict) else np.asarray(value).tolist()  # no numpy scalars
    while isinstance(inner, list) and len(inner) == 1:
        inner = inner[0]
    if isinstance(inner, float):
        return float(f"{inner:.8g}")
    return value if isinstance(inner, list) else inner


def _with(node: Any, key: Key, value: Any) -> Any:
    """A changed copy: through a YAML alias, one map may stand in several places."""
    if not key:
        return value
    section = {"preset": node} if isinstance(node, str) else dict(node or {})
    section[str(key[0])] = _with(section.get(str(key[0])), key[1:], value)
    return section
