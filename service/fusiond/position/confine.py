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
    """Move toward the mean and the variance of the part of the belief that lies within the walls. The whole
    way takes as long as a turn: the same walls at every tick are no new knowledge."""
    from scipy.special import ndtr  # slow to import, and no other group needs it

    low, high = site.layout.places.min(axis=1), site.layout.places.max(axis=1)
    share, least = limits.MARGIN
    margin = np.maximum(share * (high - low).max(axis=1), least)
    rate, mean, P = min(site.scheme.period / limits.TURN, 1.0), belief.mean, belief.covariance
    # They help to calibrate at first. In the long run they would calibrate every place into the middle.
    moved = np.ones(mean.shape)
    moved[:, site.scheme.calibration] = 1 - limits.OFFSET_DRIFT * belief.fadings.max(axis=1, keepdims=True)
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
