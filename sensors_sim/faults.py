"""Ways in which a sensor breaks. Sizes are in deviations of its healthy noise."""

import numpy as np

from sensors_sim.draws import Array

FAULTS = ("stuck", "drift", "jump", "spikes", "noisy", "silent")
RESET = "reset"  # of a counter: it counts on from zero
BLOCKED = "blocked"  # of an anchor or a receiver: the signal comes by another path

DRIFT = 0.02  # a reading
JUMP = 15
SPIKE, SPIKE_SHARE = 50, 0.1
NOISY = 10  # times the healthy deviation
ECHOES = 0.15  # of what a blocked path adds: the deviation from one reading to the next
SPELL, SPELL_TICKS = 10.0, 5  # the mean length of a link's blockage: seconds, and at least so many ticks


class Fault:
    def __init__(
        self, kind: str, deviation: Array, random: np.random.Generator, blockage: Array | None = None
    ) -> None:
        """`blockage` is what a blocked path adds to a reading, where the sensor has a path."""
        if kind == BLOCKED and blockage is None:
            raise ValueError("only an anchor or a receiver of locations can be blocked")
        if kind not in (*FAULTS, RESET, BLOCKED):
            raise ValueError(f"there is no fault {kind!r}; choose one of {', '.join(FAULTS)}")
        self.kind = kind
        self._deviation = deviation
        self._random = random
        self._blockage = blockage
        self._first: Array | None = None
        self._readings = 0

    def spoil(self, y: Array) -> Array | None:
        """What the broken sensor sends in place of `y`, if anything."""
        self._readings += 1
        match self.kind:
            case "stuck":
                if self._first is None:
                    self._first = y
                return self._first
            case "reset":
                if self._first is None:
                    self._first = y
                return y - self._first
            case "drift":
                return y + DRIFT * self._readings * self._deviation
            case "jump":
                return y + JUMP * self._deviation
            case "spikes":
                if self._random.random() >= SPIKE_SHARE:
                    return y
                return y + (SPIKE if self._random.random() < 0.5 else -SPIKE) * self._deviation
            case "noisy":
                extra: Array = (NOISY**2 - 1) ** 0.5 * self._deviation * self._random.standard_normal(len(y))
                return y + extra
            case "blocked" if self._blockage is not None:
                return y + self._blockage * (1 + ECHOES * self._random.standard_normal())
        return None


class Obstacle:
    """It blocks a path for a `share` of the time, in spells of random length. At first the path is clear."""

    def __init__(self, share: float, period: float, blockage: Array, random: np.random.Generator) -> None:
        self._random = random
        self._fault = Fault(BLOCKED, blockage, random, blockage)
        self._leaves = min(period / SPELL, 1 / SPELL_TICKS, (1 - share) / share)
        self._comes = self._leaves * share / (1 - share) if share < 1 else 1.0
        self._present = False

    def spoil(self, readings: Array) -> None:
        """In place, with a row for each tick."""
        for row in readings:
            self._present ^= self._random.random() < (self._leaves if self._present else self._comes)
            if self._present:
                row[:] = self._fault.spoil(row)
