"""A link that delays, drops, repeats and so reorders packets."""

import random
from bisect import bisect_right
from collections import deque
from itertools import accumulate
from typing import Any

from fusiond.config.group import Link

Payload = Any  # decoded JSON: a map, unless the configuration reads a list or a bare number


class Line:
    """With `delay`, each packet draws its own delay. With `age`, each tick draws the age of what arrives."""

    def __init__(self, link: Link, seed: int) -> None:
        self._random = random.Random(seed).random
        self._by_age = link.age is not None
        self._duplicate = link.duplicate
        probabilities = link.age or link.delay or [1.0]
        delivered = min(1.0, sum(probabilities))
        self._bounds = [p / delivered for p in accumulate(probabilities[:-1])] if delivered else []
        # Loss is a two-state Markov chain. Equal chances from both states make it independent.
        loss = 1 - delivered
        self._loss = {False: loss, True: loss}
        if link.burst is not None and 0 < loss < 1:
            recover = min(1 / link.burst, delivered / loss)
            self._loss = {False: recover * loss / delivered, True: 1 - recover}
        self._lost = self._random() < loss
        self._sent: deque[Payload | None] = deque(maxlen=len(probabilities))
        self._under_way: dict[int, list[Payload]] = {}

    def carry(self, tick: int, payload: Payload | None) -> list[Payload]:
        """Take this tick's packet, if there is one, and return those that arrive in this tick."""
        if self._by_age:
            self._sent.appendleft(payload)
            age = self._draw()
            if age is not None and age < len(self._sent) and (old := self._sent[age]) is not None:
                self._deliver(tick, old)
        elif payload is not None and (delay := self._draw()) is not None:
            self._deliver(tick + delay, payload)
        return self._under_way.pop(tick, [])

    def _draw(self) -> int | None:
        self._lost = self._random() < self._loss[self._lost]
        return None if self._lost else bisect_right(self._bounds, self._random())

    def _deliver(self, tick: int, payload: Payload) -> None:
        self._under_way.setdefault(tick, []).append(payload)
        if self._duplicate and self._random() < self._duplicate:
            self._under_way.setdefault(tick + (self._random() < 0.5), []).append(payload)
