"""The equations of several groups of one shape, evaluated together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Rows, reciprocal
from fusiond.model.equations import Equations, Numbers


class Constants(NamedTuple):
    """Of each program, as it takes them for points (variables, groups, points)."""

    rates: list[Array]
    readings: list[Array]
    balances: list[Array]


class Plants:
    """`form` has what the groups share, and `numbers` the rest, with a leading axis over them."""

    def __init__(self, each: Sequence[Equations], numbers: Numbers | None = None) -> None:
        self.each, self.form = list(each), each[0]
        self.numbers = numbers or Numbers._make(map(np.array, zip(*(e.numbers for e in each), strict=True)))
        own = self.numbers
        parts = own.rate_constants, own.reading_constants, own.balance_constants
        self.constants = Constants._make(list(part.T[..., None]) for part in parts)  # views
        self.states, self.inputs = len(self.form.names), own.input_variance.shape[1]
        self.wraps, self.readings_wrap = bool(self.form.turns.any()), bool(self.form.value_turns.any())
        self.per_turn = reciprocal(self.form.turns)
        self._summarise()

    def _summarise(self) -> None:
        self.bounded = bool(np.isfinite(self.numbers.bounds).any())
        self.tolerant = bool(self.numbers.tolerance.any())

    def put(self, row: int, equations: Equations) -> None:
        self.each[row] = equations
        for part, own in zip(self.numbers, equations.numbers, strict=True):
            part[row] = own
        self._summarise()

    def take(self, rows: Rows) -> "Plants":
        if isinstance(rows, slice) or len(rows) == len(self.each):
            return self
        return Plants([self.each[row] for row in rows], Numbers._make(part[rows] for part in self.numbers))

    def __reduce__(self) -> tuple[type["Plants"], tuple[list[Equations]]]:
        return Plants, (self.each,)  # a copy of a view would no longer follow `put`

    def confined(self, points: Array) -> Array:
        """With each state within its range."""
        if not self.bounded:
            return points
        low, high = self.numbers.bounds.transpose(1, 2, 0)[..., None]
        return np.concatenate([points[: self.states].clip(low, high), points[self.states :]])

    def rate(self, points: Array) -> Array:
        assert self.form.rates is not None
        return self.form.rates(points, self.constants.rates)

    def confined_rate(self, points: Array) -> Array:
        """For a rate that has no value outside the range, as the root of a level has none."""
        return self.rate(self.confined(points))
