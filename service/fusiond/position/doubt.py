"""The 95% radius: the filter's own error, and what a filter cannot know."""

import numpy as np

from fusiond.estimation.linalg import Array, diagonal, identity, invert, reciprocal
from fusiond.position import limits
from fusiond.position.belief import NEVER, Belief
from fusiond.position.radius import radius
from fusiond.position.search import gather
from fusiond.position.site import Site

_Z95 = 1.96
_FLAT = 1e-6  # of the anchors' widest scatter: a direction in which they have none


def uncertainty(site: Site, belief: Belief, H: Array, x: Array, P: Array) -> Array:
    """For the estimate `x` with the covariance `P`. Independent errors add in squares; a place that may be
    the true one adds its whole distance. With no position, it is half an interval for the first state."""
    scheme, d = site.scheme, max(site.scheme.dimensions, 1)
    own = radius(P[:, :d, :d]) if scheme.dimensions else _Z95 * np.sqrt(P[:, 0, 0])
    if scheme.on_earth:  # the filter takes a part of the shared error for noise, so the larger counts most
        own = np.sqrt(np.hypot(own**2, radius(_shared(site, belief)[:, None, None] * identity(2)) ** 2))
    if site.tolerances.any():
        own = np.hypot(own, _tolerance(site, belief, H[..., :d]))
    if scheme.has_anchors:
        own = own + np.maximum(belief.doubt, _mirror(site, belief, x[:, :d], own))
    else:
        own = own + belief.doubt
    return own


def _shared(site: Site, belief: Belief) -> Array:
    """Receivers under one sky err alike, for minutes on end. No average is better than the best of them."""
    claimed = belief.stated + diagonal(site.form.noise)[:, -len(site.scheme.values) :]
    variances = np.where(claimed > 0, claimed, limits.SHARED_FIX**2)
    strayed = (limits.WALK * site.scheme.period * (belief.age - belief.age.min(axis=1, keepdims=True))) ** 2
    best: Array = np.where(belief.age < NEVER, variances + strayed, np.inf).min(axis=1)
    return best


def _tolerance(site: Site, belief: Belief, H: Array) -> Array:
    """How far the position moves if each sensor is out by its bound: like sensors may all be."""
    variances = belief.noise + belief.stated + diagonal(site.form.noise)[:, -H.shape[1] :]
    weighted = H * ((belief.age < NEVER) * reciprocal(variances))[..., None]
    pull = weighted @ invert(weighted.mT @ H)
    bound: Array = np.linalg.norm(np.vecmat(site.tolerances, np.abs(pull)), axis=-1)
    return bound


def _mirror(site: Site, belief: Belief, here: Array, own: Array) -> Array:
    """The distance to the image beyond the anchors' line or plane, while the target may be there: the
    readings would be the same, and the track has begun so or has come near the image since."""
    scheme, evidence = site.scheme, gather(site, belief)
    residuals, _, precisions, _ = evidence.compare(here[:, None])
    live = scheme.anchored * evidence.usable[:, 0] * precisions[:, 0] * evidence.variances[:, 0]
    live = live * reciprocal(live.sum(axis=1, keepdims=True))
    centre = np.vecmat(live, site.layout.places)
    spokes = site.layout.places - centre[:, None]
    scatters, axes = np.linalg.eigh(np.nan_to_num(spokes.mT @ (spokes * live[..., None])))
    flat = scatters <= np.maximum(scatters[:, :1], _FLAT * scatters[:, -1:] + _FLAT)
    way = -2 * np.matvec(axes, flat * np.vecmat(here - centre, axes))
    differences = evidence.compare((here + way)[:, None])[0] - residuals
    distance = np.linalg.norm(way, axis=1)
    alike = np.vecdot(precisions, differences**2)[:, 0] < limits.ALIKE
    belief.mirrored[...] = alike & ((belief.mirrored > 0) | (distance < 2 * own))
    result: Array = belief.mirrored * np.maximum(distance - own / 2, 0.0)
    return result
