"""The 95% radius: the filter's own error, and what a filter cannot know."""

import numpy as np

from fusiond.estimation.linalg import Array, diagonal, identity, invert, reciprocal
from fusiond.position import limits
from fusiond.position.belief import NEVER, Belief, liveliness, slow_variances, unrest
from fusiond.position.radius import radius
from fusiond.position.search import gather
from fusiond.position.site import Site

_Z95 = 1.96
_NONE = 1e-6  # m², or of the anchors' widest scatter: a direction in which they have none


def uncertainty(site: Site, belief: Belief, H: Array, x: Array, P: Array) -> Array:
    """For the estimate `x` with the covariance `P`. Independent errors add in squares; a place that may be
    the true one adds its whole distance. With no position, it is half an interval for the first state."""
    scheme, d = site.scheme, max(site.scheme.dimensions, 1)
    own = radius(P[:, :d, :d]) if scheme.dimensions else _Z95 * np.sqrt(P[:, 0, 0])
    if scheme.has_anchors and len(scheme.slows):
        own = own * np.maximum(_excess(site, belief), _surprise(belief))
    if scheme.on_earth:  # the filter takes a part of the shared error for noise, so the larger counts most
        own = np.sqrt(np.hypot(own**2, radius(_shared(site, belief)[:, None, None] * identity(2)) ** 2))
    if site.tolerances.any():
        own = np.hypot(own, _tolerance(site, belief, H[..., :d]))
    image = _mirror(site, belief, x[:, :d], own) if scheme.has_anchors else 0.0
    whole: Array = own + np.maximum(belief.doubt, image)
    return whole


def _excess(site: Site, belief: Belief) -> Array:
    """By how much the lasting errors have proved larger than was learned. The likelihood looks mostly at
    their changes from tick to tick, so it takes a large, smooth error for a small one."""
    scheme = site.scheme
    unknown = np.zeros(belief.noise.shape)
    unknown[:, scheme.with_offset] = belief.covariance[:, scheme.offsets, scheme.offsets]
    allowed = slow_variances(site, belief) + np.minimum(unknown, scheme.habits.own**2)[:, scheme.with_slow]
    visible = max(len(scheme.slows) - scheme.dimensions - 1, 1)  # the rest passes for position
    excess: Array = np.sqrt(np.maximum((unrest(site, belief) ** 2 / allowed).sum(axis=1) / visible, 1.0))
    return excess


def _surprise(belief: Belief) -> Array:
    """By how much most of the newest readings lie further off than was expected, as they do until a coarse
    kind of sensor has been learned."""
    most: Array = np.sort(np.abs(belief.score))[:, (belief.score.shape[1] - 1) // 2] / _Z95
    return most


def _shared(site: Site, belief: Belief) -> Array:
    """Receivers under one sky err alike, for minutes on end. No average is better than the best of them."""
    claimed = belief.stated + diagonal(site.form.noise)[:, -len(site.scheme.values) :]
    variances = np.where(claimed > 0, claimed, limits.SHARED_FIX**2) + belief.noise
    variances[:, site.scheme.with_slow] += slow_variances(site, belief)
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
    """The distance to the image beyond the anchors' line or plane, while the target may be there: from the
    start of the track, or from when it came near the image, until the readings rule that out."""
    live = site.scheme.anchored * liveliness(site, belief) * (belief.suspicion <= limits.CLEARED)
    live = live * reciprocal(live.sum(axis=1, keepdims=True))
    centre = np.vecmat(live, site.layout.places)
    spokes = site.layout.places - centre[:, None]
    scatters, axes = np.linalg.eigh(spokes.mT @ (spokes * live[..., None]))
    across = scatters <= np.maximum(scatters[:, :1], _NONE * (scatters[:, -1:] + 1))
    way = -2 * np.matvec(axes, across * np.vecmat(here - centre, axes))
    distance = np.linalg.norm(way, axis=1)
    possible = scatters[:, 0] <= limits.FLAT**2 * scatters[:, -1] + _NONE
    possible &= (belief.mirrored > 0) | (distance < 2 * own)
    if len(rows := np.flatnonzero(possible)):
        possible[rows] = _misfit(site.take(rows), belief.take(rows), here[rows], way[rows]) < limits.ALIKE
    belief.mirrored[...] = possible
    result: Array = possible * distance
    return result


def _misfit(site: Site, belief: Belief, here: Array, way: Array) -> Array:
    """How much worse the newest sound readings fit near `here` + `way` than near `here`."""
    places = np.stack([here, here + way], axis=1)
    residuals, slopes, precisions, _ = gather(site, belief, sceptical=True).compare(places)
    precisions = precisions * (np.abs(belief.score) < limits.GATE)[:, None]
    weighted = slopes * precisions[..., None]
    spread = np.vecdot(way, way) * limits.NEAR_IMAGE**2
    near = reciprocal(spread)[:, None, None, None] * identity(way.shape[1])
    pull = np.vecmat(residuals, weighted)
    explained = np.vecdot(pull, np.matvec(invert(weighted.mT @ slopes + near), pull))
    misfits: Array = np.vecdot(precisions, residuals**2) - explained
    return misfits[:, 1] - misfits[:, 0]
