"""The place that best explains each sensor's newest reading, wherever the estimate is.

It is least squares with heavy tails, from starts all around the anchors. An offset that a whole kind of
anchor shares is solved for too, since a tag's power is not known at first.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, identity, invert, reciprocal
from fusiond.position import limits
from fusiond.position.belief import NEVER, Belief, path_loss, reading_variances
from fusiond.position.geometry import DISTANCE, SIGNAL, Layout, look, wrap
from fusiond.position.linearise import in_plane
from fusiond.position.select import frozen
from fusiond.position.site import Site

_ANYWHERE = 1e8  # m: the deviation of a position of which nothing is known
_TIE = 1e-3  # misfit by which an earlier start wins a tie, so that the estimate does not hop between mirrors


class Fix(NamedTuple):
    """By group."""

    place: Array  # (dimensions,)
    covariance: Array  # (dimensions, dimensions)
    gain: Array  # how much less the misfit is there than at the estimate
    basis: Array  # how many values it rests on


class Evidence(NamedTuple):
    """The readings with all but the position's part taken off. Arrays are (groups, 1, values, ...)."""

    layout: Layout
    path_loss: Array
    linear: Array  # the slopes of the sensors that are no anchors
    readings: Array
    variances: Array
    strayed: Array  # the variance of the way gone since each
    usable: Array  # 1 or 0

    def compare(self, places: Array) -> tuple[Array, Array, Array, Array]:
        """At (groups, starts, dimensions): the residuals, their slopes and precisions, and the distances."""
        view = look(self.layout, places, self.path_loss)
        slopes = view.slopes + self.linear
        residuals = wrap(self.layout.kinds, self.readings - view.expected - np.matvec(self.linear, places))
        precisions = self.usable * reciprocal(self.variances + np.vecdot(slopes, slopes) * self.strayed)
        return residuals, slopes, precisions, view.distances


def gather(site: Site, belief: Belief, ignore_offsets: Mask | bool = False) -> Evidence:
    """Where `ignore_offsets`, each anchor's own offset counts as unknown, since it may fit a wrong place."""
    scheme, d, linear = site.scheme, site.scheme.dimensions, site.linear
    rest = linear.copy()
    rest[..., :d] = rest[..., scheme.slows] = 0.0
    variances = reading_variances(site, belief)
    variances += np.vecdot(rest @ belief.covariance, rest) - _shared(site, belief) @ _sharing(site).T
    usable = (belief.age < NEVER) & (scheme.anchored | linear[..., :d].any(axis=-1)) & ~frozen(site, belief)
    readings = np.where(usable, in_plane(site, belief, belief.newest) - np.matvec(rest, belief.mean), 0.0)
    if len(at := scheme.with_offset) and np.any(ignore_offsets):
        doubted = np.reshape(ignore_offsets, (-1, 1)) * scheme.anchored[at]
        readings[:, at] += doubted * (belief.mean[:, scheme.offsets] @ scheme.own_part)
        variances[:, at] += doubted * scheme.priors.offset[at] ** 2
    strayed = (site.speed[:, None] * scheme.period * belief.age) ** 2
    arrays = path_loss(site, belief), linear[..., :d], readings, variances, strayed, usable.astype(float)
    layout = Layout(scheme.kinds, site.layout.places[:, None], site.layout.rises[:, None])
    return Evidence(layout, *[array[:, None] for array in arrays])


def _sharing(site: Site) -> Array:
    """(values, 2): which have a learned offset, among the distances and among the signals."""
    learned = np.array([value.offset for value in site.scheme.values])
    sharing: Array = (site.scheme.kinds[:, None] == (DISTANCE, SIGNAL)) * learned[:, None] * 1.0
    return sharing


def _shared(site: Site, belief: Belief) -> Array:
    """(groups, 2): the variance that those offsets have in common."""
    scheme, shared = site.scheme, np.zeros((len(belief.mean), 2))
    for kind, members in enumerate(_sharing(site)[scheme.with_offset].T):
        if len(at := scheme.offsets[members > 0]):
            shared[:, kind] = belief.covariance[:, at[:, None], at].min(axis=(1, 2)).clip(0.0)
    return shared


def search(site: Site, belief: Belief, ignore_offsets: Mask | bool = False) -> Fix:
    """Where `ignore_offsets`, the gain is over the best place near the estimate, also without the offsets."""
    evidence, d = gather(site, belief, ignore_offsets), site.scheme.dimensions
    here = belief.mean[:, None, :d]
    centre, reach, starts = _starts(site, evidence, here)
    # The unknowns are the place and the shared offsets, each in deviations of its prior.
    sharing = (_sharing(site) * np.sqrt(_shared(site, belief))[:, None])[:, None]
    unknowns = np.concatenate([(starts - centre) / reach, np.zeros((*starts.shape[:2], 2))], axis=-1)
    values, misfits = np.maximum(evidence.usable.sum(axis=-1), 1), []
    for iteration in range(limits.ITERATIONS + 1):
        residuals, slopes, precisions, distances = evidence.compare(centre + reach * unknowns[..., :d])
        residuals = residuals - np.matvec(sharing, unknowns[..., d:])
        squares = precisions * residuals**2
        logs = np.log1p(squares / limits.TAILS).sum(axis=-1)
        misfits.append((limits.TAILS + 1) * logs + np.vecdot(unknowns, unknowns))
        # Far from any fit every reading looks wild, so they are weighed against their own typical size.
        weights = precisions / (1 + squares / (limits.TAILS * np.exp(logs / values))[..., None])
        J = np.concatenate([slopes * reach[..., None], np.broadcast_to(sharing, (*slopes.shape[:-1], 2))], -1)
        covariance = invert(J.mT @ (J * weights[..., None]) + identity(d + 2))
        if iteration < limits.ITERATIONS:
            step = np.matvec(covariance, np.vecmat(weights * residuals, J) - unknowns)
            length = reach[..., 0] * np.linalg.norm(step[..., :d], axis=-1)
            longest = distances.mean(axis=-1) / 2 if site.scheme.has_anchors else np.inf
            unknowns = unknowns + step * np.minimum(longest * reciprocal(length), 1.0)[..., None]
    ranked = np.nan_to_num(misfits[-1] + _TIE * np.arange(starts.shape[1]), nan=np.inf)
    best = np.arange(len(here)), ranked.argmin(axis=1)
    return Fix(
        (centre + reach * unknowns[..., :d])[best],
        covariance[best][:, :d, :d] * reach**2,
        np.where(ignore_offsets, misfits[-1][:, 0], misfits[0][:, 0]) - misfits[-1][best],
        evidence.usable[:, 0].sum(axis=-1),
    )


def _starts(site: Site, evidence: Evidence, here: Array) -> tuple[Array, Array, Array]:
    """The middle of the anchors, how far from it a target may be expected, and where to start."""
    scheme, kinds = site.scheme, site.scheme.kinds
    if not scheme.has_anchors:  # then each receiver's fix is a start
        starts = np.concatenate([here, evidence.readings.reshape(len(here), -1, 2)], axis=1)
        return here, np.full((len(here), 1, 1), _ANYWHERE), starts
    places = site.layout.places[:, scheme.anchored]
    centre = places.mean(axis=1, keepdims=True)
    extent = np.maximum(np.linalg.norm(places - centre, axis=-1).max(axis=1), 1.0)[:, None, None]
    ranges = (evidence.readings * (kinds == DISTANCE)).clip(0.0, _ANYWHERE)
    heard = (ranges > 0).sum(axis=-1, keepdims=True)
    middling = np.take_along_axis(-np.sort(-ranges), heard // 2 % len(kinds), axis=-1)
    far = np.where(heard > 0, middling, 2 * extent)
    around = _directions(scheme.dimensions)
    starts = np.concatenate([here, centre + extent / 2 * around, centre + far * around], axis=1)
    # Signals alone fit nearly as well far away, with a louder tag. Other readings need no such help.
    only_signals = ~(evidence.usable * (kinds != SIGNAL)).any(axis=-1, keepdims=True)
    told = np.abs(evidence.readings * evidence.linear.any(axis=-1)).max(axis=-1, keepdims=True)
    return centre, np.where(only_signals, extent, 3 * (extent + far) + told), starts


@cache
def _directions(dimensions: int) -> Array:
    """To the corners of a cube and, in the plane, to the middles of its sides. Those below come first: of a
    position and its image beyond the ceiling, they win the tie."""
    along = (-1, 0, 1) if dimensions == 2 else (-1, 1)
    steps = np.array([step[::-1] for step in product(along, repeat=dimensions) if any(step)])
    skewed = steps + 0.1 * np.roll(steps, 1, axis=1) * np.arange(1, dimensions + 1)  # off any line of anchors
    directions: Array = skewed / np.linalg.norm(skewed, axis=1, keepdims=True)
    return directions
