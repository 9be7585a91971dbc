"""Ways in which a sensor breaks. Sizes are in deviations of its healthy noise."""

import numpy as np

from sensors_sim.draws import Array

FAULTS = ("stuck", "drift", "jump", "spikes", "noisy", "silent")
RESET = "reset"  # of a counter: it counts on from zero

DRIFT = 0.02  # a reading
JUMP = 15
SPIKE, SPIKE_SHARE = 50, 0.1
NOISY = 10  # times the healthy deviation


class Fault:
    def __init__(self, kind: str, deviation: Array, random: np.random.Generator) -> None:
        if kind not in (*FAULTS, RESET):
            raise ValueError(f"there is no fault {kind!r}; choose one of {', '.join(FAULTS)}")
        self.kind = kind
        self._deviation = deviation
        self._random = random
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
        return None
