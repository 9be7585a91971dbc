"""Rows of numbers in the order of their keys, stored flat: eight bytes a number."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf, isfinite
from typing import Any

from fusiond.estimation.stored import pack, unpack


class Series:
    __slots__ = ("_rows", "_width", "keys")

    def __init__(self, width: int) -> None:
        self._width, self.keys, self._rows = width, array("d"), array("d")

    def get(self, key: float) -> list[float] | None:
        place, width = bisect_left(self.keys, key), self._width
        found = place < len(self.keys) and self.keys[place] == key
        return self._rows[place * width : (place + 1) * width].tolist() if found else None

    def put(self, key: float, row: Sequence[float]) -> None:
        """Add a row, or replace the one with this key."""
        place, width = bisect_left(self.keys, key), self._width
        known = place < len(self.keys) and self.keys[place] == key
        self._rows[place * width : (place + known) * width] = array("d", row)
        if not known:
            self.keys.insert(place, key)

    def keys_between(self, low: float, high: float) -> Sequence[float]:
        """`high` is not included, here and below."""
        return self.keys[bisect_left(self.keys, low) : bisect_left(self.keys, high)]

    def between(self, low: float, high: float = inf) -> Iterator[tuple[float, list[float]]]:
        """Of a copy, so that the series may change meanwhile."""
        first, end, width = bisect_left(self.keys, low), bisect_left(self.keys, high), self._width
        keys, rows = self.keys[first:end], self._rows[first * width : end * width]
        return ((key, rows[i * width : (i + 1) * width].tolist()) for i, key in enumerate(keys))

    def delete(self, low: float, high: float) -> None:
        first, end = bisect_left(self.keys, low), bisect_left(self.keys, high)
        del self.keys[first:end], self._rows[first * self._width : end * self._width]

    def save(self) -> list[Any]:
        return [pack(self.keys), pack(self._rows)]

    def load(self, saved: Sequence[Any]) -> None:
        """Raises ValueError, and then stays as it was."""
        keys, rows = (array("d", unpack(part, finite=False).ravel().tobytes()) for part in saved)
        in_order = all(map(isfinite, keys)) and all(a < b for a, b in pairwise(keys))
        if not in_order or len(rows) != len(keys) * self._width:
            raise ValueError("a series is damaged")
        self.keys, self._rows = keys, rows
