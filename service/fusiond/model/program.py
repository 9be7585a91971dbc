"""Expressions as a list of array operations, and as linear forms where they are linear."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fusiond.config.expression import UFUNCS, Node
from fusiond.estimation.linalg import Array


@dataclass(frozen=True)
class Curve:
    """A table: linear between its points, and extrapolated beyond them."""

    points: tuple[tuple[float, ...], ...]
    _columns: Array = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        x, y = np.array(self.points).T
        object.__setattr__(self, "_columns", np.array([x[:-1], y[:-1], np.diff(y) / np.diff(x)]))

    def __call__(self, at: Array) -> Array:
        x, y, slope = self._columns
        piece = x[1:].searchsorted(at)
        result: Array = y[piece] + slope[piece] * (at - x[piece])
        return result


class Program:
    """Several expressions in the same variables. What they have in common is worked out once.

    Programs of one `shape` differ only in their `constants`, so one of them can serve many groups at once.
    """

    def __init__(self, trees: Sequence[Node], variables: Sequence[str], curves: Mapping[str, Curve]) -> None:
        constants = list(dict.fromkeys(n.what for t in trees for n in t.walk() if isinstance(n.what, float)))
        slots: dict[Hashable, int] = {key: slot for slot, key in enumerate([*variables, *constants])}
        self._steps: list[tuple[Callable[..., Any], int, int]] = []  # −1: there is no second argument

        def slot_of(node: Node) -> int:
            if not node.parts:
                return slots[node.what]
            what, (first, second) = str(node.what), [*map(slot_of, node.parts), -1][:2]
            step = UFUNCS.get(what) or curves[what], first, second
            if step not in slots:
                slots[step] = len(slots)
                self._steps.append(step)
            return slots[step]

        self._results = [slot_of(tree) for tree in trees]
        self._used = {*self._results, *(slot for _, *arguments in self._steps for slot in arguments)}
        self.constants = np.array(constants, float)
        self.shape: Hashable = len(variables), len(constants), tuple(self._steps), tuple(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __call__(self, variables: Array, constants: Sequence[Any] | None = None) -> Array:
        """(variables, …) → (expressions, …). Each of the `constants` broadcasts with a variable."""
        slots: list[Any] = [
            variables[place] if place in self._used else None for place in range(len(variables))
        ]
        slots += list(self.constants) if constants is None else constants
        for function, first, second in self._steps:
            slots.append(function(slots[first]) if second < 0 else function(slots[first], slots[second]))
        results = np.empty((len(self._results), *variables.shape[1:]))
        for place, slot in enumerate(self._results):
            results[place] = slots[slot]
        return results

    def slopes(self, at: Array, steps: Array) -> Array:
        """(expressions, variables) by central differences, at one point."""
        values = self(at[:, None] + np.hstack([np.diag(steps), -np.diag(steps)]))
        result: Array = (values[:, : len(at)] - values[:, len(at) :]) / (2 * steps)
        return result


def linear_form(tree: Node, variables: Sequence[str]) -> Array | None:
    """The coefficient of each variable, and last the constant. None if the expression is not linear."""
    if not tree.parts:
        form = np.zeros(len(variables) + 1)
        if isinstance(tree.what, float):
            form[-1] = tree.what
        else:
            form[variables.index(tree.what)] = 1.0
        return form
    forms = []
    for part in tree.parts:
        if (found := linear_form(part, variables)) is None:
            return None
        forms.append(found)
    first, last = forms[0], forms[-1]
    result: Array | None = None
    with np.errstate(all="ignore"):
        if tree.what in ("+", "-", "negative"):
            result = UFUNCS[str(tree.what)](*forms)
        elif tree.what in ("*", "/") and not last[:-1].any():
            result = UFUNCS[str(tree.what)](first, last[-1])
        elif tree.what == "*" and not first[:-1].any():
            result = first[-1] * last
        elif tree.what == "**" and tree.parts[1].what == 1:
            result = first
    return None if result is None or not np.isfinite(result).all() else result + 0.0


def linear_forms(trees: Sequence[Node], variables: Sequence[str]) -> Array | None:
    """One row for each expression. None unless all of them are linear."""
    forms = [form for tree in trees if (form := linear_form(tree, variables)) is not None]
    return np.array(forms).reshape(len(trees), len(variables) + 1) if len(forms) == len(trees) else None
