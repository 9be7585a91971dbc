"""Paths into a message: `a.b`, `a.0.b`, `a[-1].b` and `a["b.c"]`."""

import json
import re
from collections.abc import Iterator
from typing import Any

Steps = tuple[str, ...]
ABSENT: Any = object()

_STEP = re.compile(r"""\[("(?:[^"\\]|\\.)*")\]|\['([^']*)'\]|\[(-?[0-9]+)\]|((?:[^.\[]|\[(?![-0-9"']))+)""")
_INDEX = re.compile(r"-?[0-9]{1,9}")


def parse(path: str) -> Steps:
    """The steps of a path. `.` is the whole message."""
    steps = []
    for quoted, single, index, key in _STEP.findall(path.removeprefix("$.")):
        try:
            steps.append(json.loads(quoted) if quoted else single or index or key)
        except ValueError:
            steps.append(quoted[1:-1])
    return tuple(steps)


def spell(steps: Steps) -> str:
    """The path that `parse` reads back as these steps."""
    parts = [f".{step}" if re.fullmatch(r"[^.\[\]$]+", step) else f"[{json.dumps(step)}]" for step in steps]
    return "".join(parts).removeprefix(".") or "."


def is_index(step: str) -> bool:
    return _INDEX.fullmatch(step) is not None


def find(node: Any, steps: Steps) -> Any:
    """What lies at the path, or ABSENT."""
    message = node
    try:
        for step in steps:
            node = node[step]
    except (KeyError, TypeError):
        return ABSENT if len(steps) == 1 and type(message) is dict else _search(message, steps)
    return node


def _search(node: Any, steps: Steps) -> Any:
    if not steps:
        return node
    if type(node) is list and is_index(steps[0]) and -len(node) <= int(steps[0]) < len(node):
        return _search(node[int(steps[0])], steps[1:])
    if type(node) is dict:
        # A key may itself hold dots, as PM2.5 does.
        for length in range(1, len(steps) + 1):
            key = ".".join(steps[:length])
            if key in node and (found := _search(node[key], steps[length:])) is not ABSENT:
                return found
    return ABSENT


def leaves(node: Any, steps: Steps = ()) -> Iterator[tuple[Steps, Any]]:
    """Every plain value in a message with its path, down to 8 levels and 16 entries of a list."""
    if not isinstance(node, dict | list):
        yield steps, node
    elif len(steps) < 8:
        for key, child in node.items() if isinstance(node, dict) else enumerate(node[:16]):
            if not isinstance(key, bytes):
                yield from leaves(child, (*steps, str(key)))
