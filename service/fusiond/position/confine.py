"""Keeps a target that only signals show among its anchors.

Outside them every signal is weak and changes little, so an estimate that strays there finds nothing to bring
it back, and a path loss that is too low is learned to match.
"""

import numpy as np

from fusiond.estimation.linalg import outer, reciprocal
from fusiond.position import limits
from fusiond.position.belief import Belief
from fusiond.position.site import Site


def confine(site: Site, belief: Belief) -> None:
    """Move toward the moments of the Gaussian truncated at the walls, one axis at a time. Only a share of
    the step is taken in each tick, since the same walls are not new information every time."""
    from scipy.special import ndtr  # slow to import, and no other group needs it

    low, high = site.layout.places.min(axis=1), site.layout.places.max(axis=1)
    share, least = limits.WALL_MARGIN
    margin = np.maximum(share * (high - low).max(axis=1), least)
    rate, mean, P = min(site.scheme.period / limits.TURN_TIME, 1.0), belief.mean, belief.covariance
    # The walls may move the calibration at first. In the long run that would pull every place to the middle.
    moved = np.ones(mean.shape)
    moved[:, site.scheme.calibration] = 1 - limits.OFFSET_DRIFT * belief.mean_error_count.max(
        axis=1, keepdims=True
    )
    for axis in range(site.scheme.dimensions):
        walls = np.array([low[:, axis] - margin, high[:, axis] + margin])
        inside = mean[:, axis].clip(*walls)
        mean[:, site.scheme.dimensions + axis] *= inside == mean[:, axis]
        mean[:, axis] = inside
        scale = np.sqrt(reciprocal(P[:, axis, axis]))
        ends = (walls - inside) * scale
        heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) * reciprocal(ndtr(ends[1]) - ndtr(ends[0]))
        shift = heights[0] - heights[1]
        lost = shift**2 - ends[0] * heights[0] + ends[1] * heights[1]
        whole = P[:, axis] * scale[:, None]
        along = whole * moved
        mean += rate * shift[:, None] * along
        P -= rate * lost.clip(0.0, 1.0)[:, None, None] * (outer(whole) - outer(whole - along))
