"""YAML text to plain data and back, within limits.

Every scalar but null stays text, for the schema to read. YAML's own guesses would turn a sensor named `no`
into False and the password 0123 into 83.
"""

import os
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from fusiond.errors import InputError, Key

MAX_CHARACTERS = 16 * 2**20
MAX_VALUES = 1_000_000  # with every alias counted at its full size
MAX_DEPTH = 32

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w{0,200})(?::-([^{}\n]{0,1000}))?\}")
# Braces end a value inside {...}, so variables wait out the parsing as private-use characters.
_HIDDEN = re.compile("\ue000([0-9]{1,9})\ue001")
# What comes along when YAML is copied from a web page: a code fence, and spaces that do not break.
_PASTED = re.compile("^```\\w*$|^ *\xa0[ \xa0]*|(?<=:)\xa0", re.MULTILINE)
_NO_KEY = object()


@dataclass
class _Open:
    """A list or a map that is being read."""

    content: Any
    anchor: str | None
    line: int
    values_before: int
    height: int = 1  # levels of nesting, aliases included
    key: Any = _NO_KEY
    merged: list[Any] = field(default_factory=list)


class Document:
    """One YAML document: its `data`, and the line of each key."""

    def __init__(self, text: str, name: object, *, expand: bool = True) -> None:
        self._name, self._expand = name, expand
        self._variables: list[re.Match[str]] = []
        self._lines: dict[int, tuple[object, dict[str | int, int]]] = {}
        self.data: Any = None
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"{name}: is larger than {MAX_CHARACTERS >> 20} MiB; split it into several")
        self._values = text.count(",")  # quicker than parsing, and enough to refuse most files past the limit
        self._check_limits(0, 1)
        self._values = 0
        text = _PASTED.sub(lambda found: " " * len(found[0]), text.rstrip("\x1a"))
        text = _VARIABLE.sub(self._hide, text)
        try:
            self._read(text)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except (yaml.YAMLError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            control = re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]", text)
            line = text.count("\n", 0, control.start() if control else 0) + 1
            raise self._error(
                line, "has a character that YAML does not allow; is this a text file?"
            ) from None

    def line(self, key: Key) -> int:
        """The line of a key, or of the nearest section around it."""
        node, line = self.data, 1
        for step in key:
            lines = self._lines.get(id(node), (None, {}))[1]
            if step not in lines:
                break
            node, line = node[step], lines[step]
        return line

    def _lines_of(self, section: dict[str, Any]) -> dict[str | int, int]:
        # The map is kept too, so that no other can take its id.
        return self._lines.setdefault(id(section), (section, {}))[1]

    def _error(self, line: int, reason: str) -> InputError:
        return InputError(f"{self._name}:{line}: {reason}")

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> InputError:
        # The parser's own message quotes the line, which may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        source = "".join(text.split("\n")[line - 1 : line])
        reason = f"not valid YAML: {error.problem}"
        if re.match(r" *\t", source):
            reason = "not valid YAML: it is indented with a tab; use spaces"
        elif error.context and error.context_mark and error.context_mark.line + 1 != line:
            reason += f", {error.context} that starts on line {error.context_mark.line + 1}"
        return self._error(line, reason)

    def _hide(self, variable: re.Match[str]) -> str:
        self._variables.append(variable)
        return f"\ue000{len(self._variables) - 1}\ue001"

    def _reveal(self, text: str, line: int, expand: bool) -> str:
        def value(hidden: re.Match[str]) -> str:
            if int(hidden[1]) >= len(self._variables):
                return hidden[0]
            variable = self._variables[int(hidden[1])]
            escaped, name, default = variable.groups()
            if escaped or not expand:
                return variable[0][1:] if expand else variable[0]
            if name not in os.environ and default is None:
                raise self._error(line, f"the environment variable {name} is not set")
            return os.environ.get(name) or default or ""

        return _HIDDEN.sub(value, text) if "\ue000" in text else text

    def _read(self, text: str) -> None:
        stack: list[_Open] = []
        anchors: dict[str, tuple[Any, int, int]] = {}
        texts: dict[str, str] = {}  # one copy of each: a large file repeats its keys and most of its numbers
        for event in yaml.parse(text, _Loader):
            line = event.start_mark.line + 1 if event.start_mark else 1
            value: Any
            if (tag := getattr(event, "tag", None)) and not tag.startswith("tag:yaml.org,2002:"):
                raise self._error(line, "YAML tags (!) are not read; quote the value, or use ${NAME}")
            if isinstance(event, yaml.ScalarEvent):
                is_key = bool(stack) and isinstance(stack[-1].content, dict) and stack[-1].key is _NO_KEY
                value = self._reveal(event.value, line, self._expand or is_key)
                value = texts.setdefault(value, value)
                if not is_key and not event.style and event.value in _NULLS:
                    value = None
                anchor, size, height = event.anchor, 1 + len(event.value) // 64, 0
                self._values += size
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise self._error(line, "this alias (*) has no anchor above it; quote it if it is text")
                anchor, (value, size, height) = None, anchors[event.anchor]
                self._values += size
            elif isinstance(event, yaml.CollectionStartEvent):
                self._check_limits(len(stack) + 1, line)
                content: Any = {} if isinstance(event, yaml.MappingStartEvent) else []
                stack.append(_Open(content, event.anchor, line, self._values))
                self._values += 1
                continue
            elif isinstance(event, yaml.CollectionEndEvent):
                done = stack.pop()
                self._merge(done)
                height = done.height
                value, anchor, line, size = (
                    done.content,
                    done.anchor,
                    done.line,
                    self._values - done.values_before,
                )
            else:
                continue
            self._check_limits(len(stack) + height, line)
            if anchor:
                anchors[anchor] = value, size, height
            if stack:
                stack[-1].height = max(stack[-1].height, height + 1)
            self._place(stack[-1] if stack else None, value, line)

    def _check_limits(self, depth: int, line: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(line, f"is nested more than {MAX_DEPTH} levels deep")
        if self._values > MAX_VALUES:
            raise self._error(line, f"holds more than {MAX_VALUES:,} values, with its aliases written out")

    def _place(self, parent: _Open | None, value: Any, line: int) -> None:
        if parent is None:
            if value is not None and self.data is not None:
                raise self._error(line, "a second YAML document starts here; a configuration is one")
            self.data = self.data if value is None else value
            return
        if isinstance(parent.content, list):
            parent.content.append(value)
        elif parent.key is _NO_KEY:
            lines = self._lines_of(parent.content)
            if not isinstance(value, str):
                raise self._error(line, "a key must be text; quote it")
            if value in lines:
                # A key with no value may be part of a password that has a comma in it.
                key = "a key" if parent.content[value] is None else f"the key {value[:60]!r}"
                raise self._error(line, f"{key} is already given on line {lines[value]}")
            parent.key = value
            if value != "<<":
                lines[value] = line
        else:
            if parent.key == "<<":
                parent.merged += value if isinstance(value, list) else [value]
            else:
                parent.content[parent.key] = value
            parent.key = _NO_KEY

    def _merge(self, done: _Open) -> None:
        for other in done.merged:
            if not isinstance(other, dict):
                raise self._error(done.line, "<< merges maps only")
            for key in [key for key in other if key not in done.content]:
                done.content[key] = other[key]
                self._lines_of(done.content)[key] = self._lines_of(other)[key]


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, text: str) -> yaml.ScalarNode:
        # Text that was read from `5` or `true` is written as that again, without quotes.
        tag = self.resolve(yaml.ScalarNode, text, (True, False))  # type: ignore[no-untyped-call, unused-ignore]
        plain = tag.endswith((":int", ":float", ":bool")) and text == text.strip()
        return self.represent_scalar(tag if plain else "tag:yaml.org,2002:str", text)

    def row(self, entries: list[Any]) -> yaml.SequenceNode:
        return self.represent_sequence("tag:yaml.org,2002:seq", entries, flow_style=True)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.row)


def dump(data: Any) -> str:
    """YAML that reads back as `data`."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)
