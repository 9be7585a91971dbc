"""From a covariance and the interval of the first state to the intervals of all of them."""

import numpy as np

from fusiond.estimation.linalg import Z95, Array, diagonal, reciprocal


def state_widths(P: Array, first: Array | None) -> Array:
    """Half-widths, (groups, states). What the `first` has beyond P reaches each state as far as that moves with it."""
    widths: Array = Z95 * np.sqrt(np.abs(diagonal(P)))
    if first is None:
        return widths
    beyond = np.sqrt(np.maximum(first**2 - widths[:, 0] ** 2, 0.0))
    return np.hypot(widths, np.abs(P[:, 0]) * (beyond * reciprocal(P[:, 0, 0]))[:, None])
