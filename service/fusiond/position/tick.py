"""One tick of some targets, from the readings to the estimate."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.position import earth, limits, lock
from fusiond.position.belief import NEVER, Belief
from fusiond.position.confine import confine
from fusiond.position.doubt import uncertainty
from fusiond.position.filter import update
from fusiond.position.learn import learn_noise, learn_scales
from fusiond.position.linearise import linearise
from fusiond.position.select import free_offsets, record, select
from fusiond.position.site import Site


class Outcome(NamedTuple):
    """By group. For a location, `x` lies in the plane of `frame`."""

    x: Array
    P: Array
    uncertainty: Array
    frame: Array
    believed: Mask  # (values,)
    weights: Array  # (values,): each one's pull on the estimate


def tick(site: Site, belief: Belief, readings: Array, stated: Array | None, control: Array | None) -> Outcome:
    """Turns `belief` into that for the next tick. `readings` has NaN for none; `stated` are variances."""
    scheme = site.scheme
    unseen = (belief.age.min(axis=1) + 1) * scheme.period
    heard = _hear(belief, readings, stated)
    if scheme.dimensions:
        lock.find(site, belief, heard)
    linear = linearise(site, belief, readings)
    selection = select(site, belief, linear)
    if (
        scheme.guard
        and scheme.dimensions
        and len(lock.recheck(site, belief, heard, selection.strained, unseen))
    ):
        linear = linearise(site, belief, readings)
        selection = select(site, belief, linear)
    if scheme.learns_noise.any():
        learn_noise(site, belief, linear, selection)
    record(site, belief, linear.present, selection)

    x, P, weights, closed, renewed = update(site, belief, linear, selection, control)
    if len(scheme.scaled):
        learn_scales(site, belief, linear, selection, closed, renewed)
    width = uncertainty(site, belief, linear.form.theta[:, -len(scheme.values) :], x, P)
    outcome = Outcome(x, P, width, belief.frame.copy(), selection.believed, weights)
    _tidy(site, belief, selection.strained)
    return outcome


def _hear(belief: Belief, readings: Array, stated: Array | None) -> Mask:
    heard = np.isfinite(readings)
    belief.ticks[...] += 1
    belief.age[...] = np.where(heard, 0.0, np.minimum(belief.age + 1, NEVER))
    changed = heard & (readings != belief.heard)
    belief.usual_repeats[...] += changed * (belief.repeats - belief.usual_repeats) / limits.SUSPICION_MEMORY
    belief.repeats[...] = (belief.repeats + heard) * ~changed
    np.copyto(belief.heard, readings, where=heard)
    if stated is not None:
        np.copyto(belief.stated, stated, where=heard)
    return heard


def _tidy(site: Site, belief: Belief, strained: Mask) -> None:
    """What the linear form does not know of the next tick."""
    scheme, n = site.scheme, site.scheme.states
    if strained.any():  # so that no run of refusals can lock the sound readings out
        belief.covariance[strained, :n, :n] *= limits.STRAIN
    if belief.disputed.any():
        free_offsets(site, belief)
    if scheme.path_loss is not None:
        belief.mean[:, scheme.path_loss] = belief.mean[:, scheme.path_loss].clip(*limits.PATH_LOSSES)
    if scheme.confined:
        confine(site, belief)
    if scheme.on_earth:
        belief.frame[...] = earth.carried(belief.frame, belief.mean[:, :2])
        belief.mean[:, :2] = 0.0
