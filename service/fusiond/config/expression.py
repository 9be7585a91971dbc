"""Reads an expression into a tree. It is data: nothing here or later runs it as Python.

The parser is a small one of its own, and not `ast`: a flow may be called `in`, and a group `living room`.
"""

import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from functools import lru_cache
from math import pi
from typing import NamedTuple

import numpy as np

from fusiond.config.values import LARGEST

LONGEST = 2000  # characters
DEEPEST = 40  # brackets, signs and powers inside each other
_MOST_TERMS = 400  # a long sum is a deep tree, and trees are walked by recursion

OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
FUNCTIONS: dict[str, np.ufunc] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "atan2": np.arctan2, "exp": np.exp, "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "hypot": np.hypot,
    "abs": np.absolute, "min": np.minimum, "max": np.maximum,
}  # fmt: skip
UFUNCS = {**OPERATORS, **FUNCTIONS, "negative": np.negative}
RESERVED = {*FUNCTIONS, "pi"}
_ANY_COUNT = "hypot", "min", "max"
_OTHER_NAMES = {
    "ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "fabs": "abs",
    "pow": "**", "PI": "pi", "π": "pi", "e": "exp(1)",
}  # fmt: skip
_HINTS = {
    "^": "write ** for a power",
    "=": "an equation goes only in `balances`, with one =",
    ",": "write a decimal point, not a comma",
    "[": "use round brackets",
    "{": "use round brackets",
    "×": "write *",
    "·": "write *",
    "−": "write the plain minus sign, -",
    "<": "there are no conditions; use min, max or a table",
    ">": "there are no conditions; use min, max or a table",
}
_ALLOWED = f"an expression has numbers, names, + - * / **, brackets, pi, tables and {' '.join(FUNCTIONS)}"
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>(?:{NAME.pattern}|`[^`]+`)(?:\.{NAME.pattern})?)|(?P<sign>\*\*|\S)"
)


class ExpressionError(ValueError):
    """Its text completes a sentence that starts with the key."""

    def __init__(self, text: str, place: int, problem: str, hint: str) -> None:
        start, stop = max(place - 20, 0), place + 20
        around = f"{'…' * (start > 0)}{text[start:stop]}{'…' * (stop < len(text))}"
        super().__init__(f"{problem} at character {place + 1} of {around!r}; {hint}")


class Node(NamedTuple):
    """`what` is a number, a name, or what is applied to `parts`: a key of `UFUNCS`, or a table."""

    what: float | str
    parts: tuple["Node", ...] = ()
    place: int = 0  # in the text

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.parts)

    @property
    def names(self) -> list[str]:
        """In the order in which they first appear."""
        return list(dict.fromkeys(n.what for n in self.walk() if isinstance(n.what, str) and not n.parts))


def applied(text: str, what: str, parts: tuple[Node, ...], place: int) -> Node:
    """Worked out at once if every part is a number."""
    numbers = [part.what for part in parts if isinstance(part.what, float)]
    if what == "/" and parts[1].what == 0:
        raise ExpressionError(text, place, "divides by zero", "check the numbers")
    if what not in UFUNCS or len(numbers) < len(parts):
        return Node(what, parts, place)
    with np.errstate(all="ignore"):
        result = float(UFUNCS[what](*numbers))
    if not abs(result) <= LARGEST:
        problem = (
            "has a constant that is not a number" if result != result else "has a constant that overflows"
        )
        raise ExpressionError(
            text, place, problem, f"constants must be real, and at most {LARGEST:g} in size"
        )
    return Node(result, (), place)


class _Parser:
    """sum = product {(+|-) product};  product = power {(*|/) power};  power = (+|-) power | atom [** power]"""

    def __init__(self, text: str) -> None:
        self._text, self._at, self._depth = text, 0, 0
        self._tokens = [(str(m.lastgroup), m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self._tokens.append(("end", "", len(text)))

    def whole(self, equation: bool) -> Node:
        if len(self._tokens) > 2 * _MOST_TERMS:
            raise ValueError(f"has more than {_MOST_TERMS} terms; use a table, or several states")
        node = self._sum()
        if equation:
            if self._tokens[self._at][0] == "end":
                raise ValueError("must be an equation, such as feed = hot + bypass")
            place = self._expect("=")
            node = applied(self._text, "-", (node, self._sum()), place)
        self._expect("")
        return node

    def _take(self, *wanted: str) -> tuple[str, int] | None:
        _, word, place = self._tokens[self._at]
        if word not in wanted:
            return None
        self._at += 1
        return word, place

    def _expect(self, wanted: str) -> int:
        if (taken := self._take(wanted)) is None:
            kind, word, _ = self._tokens[self._at]
            follows = kind in ("number", "name") or word == "("
            raise self._unexpected("write * between factors" if follows else "a bracket is not matched")
        return taken[1]

    def _unexpected(self, hint: str) -> ExpressionError:
        kind, word, place = self._tokens[self._at]
        if (kind == "sign" and word not in (*OPERATORS, "(", ")")) or word in ("if", "and", "or", "for"):
            hint = _HINTS.get(word, _ALLOWED)
        problem = f"has an unexpected {word[:30]!r}" if word else "ends too soon"
        return ExpressionError(self._text, place, problem, hint)

    def _sum(self) -> Node:
        node = self._product()
        while taken := self._take("+", "-"):
            node = applied(self._text, taken[0], (node, self._product()), taken[1])
        return node

    def _product(self) -> Node:
        node = self._power()
        while taken := self._take("*", "/"):
            node = applied(self._text, taken[0], (node, self._power()), taken[1])
        return node

    def _power(self) -> Node:
        self._depth += 1
        if self._depth > DEEPEST:
            problem = f"is nested more than {DEEPEST} deep"
            raise ExpressionError(self._text, self._tokens[self._at][2], problem, "write it more simply")
        if taken := self._take("+", "-"):
            node = self._power()
            node = node if taken[0] == "+" else applied(self._text, "negative", (node,), taken[1])
        else:
            node = self._atom()
            if taken := self._take("**"):
                node = applied(self._text, "**", (node, self._power()), taken[1])
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._take("("):
            node = self._sum()
            self._expect(")")
            return node
        kind, word, place = self._tokens[self._at]
        if kind not in ("number", "name"):
            raise self._unexpected("a number, a name or a bracket belongs there")
        self._at += 1
        if kind == "number":
            return applied(self._text, "+", (Node(float(word)), Node(0.0)), place)
        if self._take("("):
            return self._call(word, place)
        return Node(pi if word == "pi" else word.replace("`", ""), (), place)

    def _call(self, name: str, place: int) -> Node:
        parts = [self._sum()]
        while self._take(","):
            parts.append(self._sum())
        self._expect(")")
        count = FUNCTIONS[name].nin if name in FUNCTIONS else 1
        if name == "negative" or (name not in FUNCTIONS and len(parts) > 1):
            raise _unknown(self._text, Node(name, (), place), "function", FUNCTIONS)
        if len(parts) < count or (len(parts) > count and name not in _ANY_COUNT):
            problem = f"gives {name} {len(parts)} argument{'s' * (len(parts) > 1)}"
            raise ExpressionError(
                self._text, place, problem, f"it takes {count}{' or more' * (name in _ANY_COUNT)}"
            )
        node = applied(self._text, name, tuple(parts[:count]), place)
        for part in parts[count:]:
            node = applied(self._text, name, (node, part), place)
        return node


@lru_cache(maxsize=1024)
def parse(text: str, equation: bool = False) -> Node:
    """An equation becomes its left side less its right. Raises ValueError."""
    if len(text) > LONGEST:
        raise ValueError(f"has {len(text):,} characters, and the limit is {LONGEST:,}")
    return _Parser(text).whole(equation)


def check_names(text: str, tree: Node, names: Collection[str], tables: Collection[str] = ()) -> None:
    for node in tree.walk():
        if isinstance(node.what, float) or node.what in (UFUNCS if node.parts else names):
            continue
        if node.parts and node.what in names:
            raise ExpressionError(text, node.place, f"calls {node.what}", "write * between factors")
        if not node.parts and (node.what in tables or node.what in FUNCTIONS):
            raise ExpressionError(
                text, node.place, f"has no argument for {node.what}", f"write {node.what}(x)"
            )
        if not node.parts:
            raise _unknown(text, node, "name", names)
        if node.what not in tables:
            raise _unknown(text, node, "function", [*tables, *FUNCTIONS])


def _unknown(text: str, node: Node, noun: str, known: Collection[str]) -> ExpressionError:
    word = str(node.what)[:60]
    close = [name for name in known if name.lower() == word.lower()] or get_close_matches(
        word, list(known), 1
    )
    if other := _OTHER_NAMES.get(word):
        close = [other]
    listed = ", ".join(list(known)[:30])
    hint = f"did you mean `{close[0]}`?" if close else f"the {noun}s here are {listed}"
    return ExpressionError(text, node.place, f"has the unknown {noun} {word!r}", hint)
