"""Angles among other numbers."""

import numpy as np

from fusiond.estimation.linalg import Array


def wrapped(angles: Array, turns: Array) -> Array:
    """Within half a turn of 0. A turn of 0 leaves a number as it is."""
    result: Array = angles - turns * np.rint(angles / (turns + (turns == 0)))
    return result
