"""The 95% radius: that of the filter's covariance, widened for errors that its model leaves out."""

import numpy as np

from fusiond.estimation.linalg import Z95, Array, identity, invert, reciprocal
from fusiond.position import limits
from fusiond.position.belief import NEVER, Belief, persistent_errors, recency, slow_variances
from fusiond.position.radius import radius
from fusiond.position.search import gather
from fusiond.position.select import frozen
from fusiond.position.site import Site

_NONE = 1e-6  # m², or of the anchors' widest scatter: a direction in which they have none


def uncertainty(site: Site, belief: Belief, H: Array, x: Array, P: Array) -> Array:
    """For the estimate `x` with the covariance `P`. Independent errors add in squares; a place that may be
    the true one adds its whole distance. With no position, it is half an interval for the first state."""
    scheme, d = site.scheme, max(site.scheme.dimensions, 1)
    own = radius(P[:, :d, :d]) if scheme.dimensions else Z95 * np.sqrt(P[:, 0, 0])
    if scheme.has_anchors and len(scheme.slows):
        own = own * np.maximum(_excess_error(site, belief), _excess_residual(belief))
    if scheme.on_earth:  # a soft maximum, since the filter's variance has a part of the shared error
        own = np.sqrt(np.hypot(own**2, radius(_shared(site, belief)[:, None, None] * identity(2)) ** 2))
    if scheme.gridded and not scheme.confined:
        smoothed = np.interp(np.sqrt(belief.noise).mean(axis=1), limits.SMOOTHED, [limits.SMOOTHING_LAG, 0.0])
        seconds = scheme.period * belief.interval.min(axis=1)
        own = np.hypot(own, smoothed * seconds * np.linalg.norm(x[:, d : 2 * d], axis=1))
    if site.tolerances.any():
        own = np.hypot(own, _tolerance(site, belief, H[..., :d]))
    elsewhere = [belief.alternative]
    if scheme.has_anchors:
        elsewhere += [_mirror(site, belief, x[:, :d], own), _refused_anchor(site, belief, H[..., :d])]
    whole: Array = own + np.max(elsewhere, axis=0)
    return whole


def _excess_error(site: Site, belief: Belief) -> Array:
    """The factor, at least 1, by which the estimated offsets and slow errors exceed their modelled size.

    Maximum likelihood mostly sees their changes from tick to tick, so it takes a large, smooth error for a
    small one. Offsets far beyond their prior may also mean a blocked path or a wrong place.
    """
    scheme, slow = site.scheme, slow_variances(site, belief)
    own, unknown = scheme.priors.offset[scheme.with_slow] ** 2, np.zeros(belief.noise.shape)
    unknown[:, scheme.with_offset] = belief.covariance[:, scheme.offsets, scheme.offsets]
    changed = persistent_errors(site, belief, belief.mean_error) ** 2 / (
        slow + np.minimum(unknown[:, scheme.with_slow], own)
    )
    unusual = persistent_errors(site, belief) ** 2 / (slow + own) - limits.USUAL_OFFSETS
    visible = max(
        len(scheme.slows) - scheme.dimensions - 1, 1
    )  # degrees of freedom; the rest looks like position
    excess: Array = np.sqrt((np.maximum(changed.sum(axis=1), unusual.sum(axis=1)) / visible).clip(1.0))
    return excess


def _refused_anchor(site: Site, belief: Belief, H: Array) -> Array:
    """Where the anchors in use have no redundancy, one that is steadily refused may be the right one. This is
    how far away the target would then be."""
    against = (belief.outlier_rate > limits.CLEARED_RATE) & (np.abs(belief.score) > limits.READMISSION)
    if not against.any():
        return np.zeros(len(H))
    against &= ~frozen(site, belief)
    is_erratic = (belief.faulty_for[..., 1] > 0) & (belief.steady_for[..., 1] < limits.CONFIRMED)
    live = recency(site, belief)
    # If it has never agreed, the others' common offset is unknown too, which takes one more anchor.
    never = (against & (belief.readings - belief.faulty_for[..., 1] < 2 * limits.SETTLED)).any(axis=1)
    few = np.vecdot(live, ~against).round() <= site.scheme.dimensions + never
    metres = (
        (against & ~is_erratic) * live.round() * np.abs(belief.error) * reciprocal(np.linalg.norm(H, axis=-1))
    )
    furthest: Array = few * metres.max(axis=1)
    return furthest


def _excess_residual(belief: Belief) -> Array:
    """The median standardised residual over 1.96. It exceeds 1 while the noise is still underestimated."""
    most: Array = np.sort(np.abs(belief.score))[:, (belief.score.shape[1] - 1) // 2] / Z95
    return most


def _shared(site: Site, belief: Belief) -> Array:
    """The variance of the best receiver alone. Satellite errors are shared and last for minutes, so no
    average does better."""
    stated = belief.stated + site.stated_noise
    variances = np.where(stated > 0, stated, limits.SHARED_FIX**2) + belief.noise
    variances[:, site.scheme.with_slow] += slow_variances(site, belief)
    strayed = (
        limits.WALKING_SPEED * site.scheme.period * (belief.age - belief.age.min(axis=1, keepdims=True))
    ) ** 2
    best: Array = np.where(belief.age < NEVER, variances + strayed, np.inf).min(axis=1)
    return best


def _tolerance(site: Site, belief: Belief, H: Array) -> Array:
    """How far the position moves if each sensor is out by its bound: like sensors may all be."""
    variances = belief.noise + belief.stated + site.stated_noise
    weighted = H * ((belief.age < NEVER) * reciprocal(variances))[..., None]
    pull = weighted @ invert(weighted.mT @ H)
    bound: Array = np.linalg.norm(np.vecmat(site.tolerances, np.abs(pull)), axis=-1)
    return bound


def _mirror(site: Site, belief: Belief, here: Array, own: Array) -> Array:
    """The distance to the image beyond the anchors' line or plane, while the target may be there: from the
    start of the track, or from when it came near the image, until the readings rule that out."""
    sound = (belief.outlier_rate <= limits.CLEARED_RATE) & ~frozen(site, belief)
    live = site.scheme.anchored * recency(site, belief) * sound
    live = live * reciprocal(live.sum(axis=1, keepdims=True))
    centre = np.vecmat(live, site.layout.places)
    spokes = site.layout.places - centre[:, None]
    scatter = spokes.mT @ (spokes * live[..., None])
    if here.shape[1] == 2:  # a bound on the thinnest spread, at a tenth of the cost, settles most floors
        (a, b), (_, c) = scatter.transpose(1, 2, 0)
        if (a * c - b * b > (limits.FLAT_LAYOUT * (a + c)) ** 2 + _NONE * (a + c)).all():
            belief.mirrored[...] = 0.0
            return np.zeros(len(here))
    scatters, axes = np.linalg.eigh(scatter)
    across = scatters <= np.maximum(scatters[:, :1], _NONE * (scatters[:, -1:] + 1))
    way = -2 * np.matvec(axes, across * np.vecmat(here - centre, axes))
    distance = np.linalg.norm(way, axis=1)
    possible = scatters[:, 0] <= limits.FLAT_LAYOUT**2 * scatters[:, -1] + _NONE
    possible &= (belief.mirrored > 0) | (distance < 2 * own)
    if len(rows := np.flatnonzero(possible)):
        possible[rows] = (
            _misfit(site.take(rows), belief.take(rows), here[rows], way[rows]) < limits.MIRROR_MISFIT
        )
    belief.mirrored[...] = possible
    result: Array = possible * distance
    return result


def _misfit(site: Site, belief: Belief, here: Array, way: Array) -> Array:
    """How much worse the newest sound readings fit near `here` + `way` than near `here`."""
    places = np.stack([here, here + way], axis=1)
    residuals, slopes, precisions, _ = gather(site, belief, ignore_offsets=True).compare(places)
    precisions = precisions * (np.abs(belief.score) < limits.GATE)[:, None]
    weighted = slopes * precisions[..., None]
    spread = np.vecdot(way, way) * limits.NEAR_IMAGE**2
    near = reciprocal(spread)[:, None, None, None] * identity(way.shape[1])
    pull = np.vecmat(residuals, weighted)
    explained = np.vecdot(pull, np.matvec(invert(weighted.mT @ slopes + near), pull))
    misfits: Array = np.vecdot(precisions, residuals**2) - explained
    return misfits[:, 1] - misfits[:, 0]
