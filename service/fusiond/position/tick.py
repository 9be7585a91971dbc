"""One tick of some targets, from the readings to the estimate."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation import recursion
from fusiond.estimation.linalg import Array, Mask, invert, propagate, symmetrise
from fusiond.position import earth, limits, lock
from fusiond.position.belief import NEVER, Belief, renew_slow_errors, slow_variances, unrest
from fusiond.position.confine import confine
from fusiond.position.doubt import uncertainty
from fusiond.position.learn import learn_noise, learn_scales, least_pace
from fusiond.position.linearise import Linear, linearise
from fusiond.position.select import Selection, free_offsets, record, select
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
    heard = _hear(belief, readings, stated)
    if scheme.dimensions:
        lock.find(site, belief, heard)
    linear = linearise(site, belief, readings)
    selection = select(site, belief, linear)
    if scheme.guard and scheme.dimensions and len(lock.recheck(site, belief, heard, selection.strained)):
        linear = linearise(site, belief, readings)
        selection = select(site, belief, linear)
    if scheme.learns_noise.any():
        learn_noise(site, belief, linear, selection)
    record(site, belief, linear.present, selection)

    x, P, weights, closed = _filter(site, belief, linear, selection, control)
    renewed = _renew(site, belief, linear.fading)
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
    np.copyto(belief.heard, readings, where=heard)
    if stated is not None:
        np.copyto(belief.stated, stated, where=heard)
    return heard


def _filter(
    site: Site, belief: Belief, linear: Linear, selection: Selection, control: Array | None
) -> tuple[Array, Array, Array, Array]:
    """The estimate, its covariance, the readings' pulls on it, and F − K H."""
    form, size, n = linear.form, site.size, site.scheme.states
    known = _by_geometry_alone(site, belief, linear, selection.known)
    step = recursion.step(form, belief.covariance, selection.believed, known=known)
    assert step.joint is not None
    rows = step.gain.shape[1]
    means = np.matvec(form.theta[:, :rows, :size], belief.mean) + np.matvec(step.gain, linear.innovations)
    if control is not None:
        means += np.matvec(form.drive[:, :rows], control)
    belief.mean[...], belief.covariance[...] = means[:, :size], step.carried
    future = form.future * belief.scales[:, :1, None] if site.scheme.learns_pace else form.future
    d = max(site.scheme.dimensions, 1)
    weights = np.abs(np.vecdot(step.gain[:, size : size + d].mT, form.theta[:, rows:, :d]))
    return (
        means[:, size : size + n],
        symmetrise(step.joint + future)[:, :n, :n],
        weights,
        step.closed_loop[..., :size],
    )


def _by_geometry_alone(
    site: Site, belief: Belief, linear: Linear, known: recursion.Innovation
) -> recursion.Innovation:
    """Let the calibration gain only from the part of the readings that no other position would explain.

    The rest would teach it through the model of motion, which prefers whatever offsets make the track look
    smoother, and does so for ever. The covariance recursion is right for any gain. Anchors that speak in
    turn have no such part, and nothing but the motion to join them.
    """
    scheme = site.scheme
    if not (len(at := scheme.calibration) and scheme.dimensions):
        return known
    at_once, ever = linear.present.sum(axis=1), (belief.age < NEVER).sum(axis=1)
    in_turn = (at_once <= scheme.dimensions) & (2 * at_once <= ever) & (ever > scheme.dimensions)
    J = linear.form.theta[:, -len(scheme.values) :, : scheme.dimensions] * ~in_turn[:, None, None]
    weighted, cross = known.inverse @ J, known.cross.copy()
    cross[:, at] -= cross[:, at] @ weighted @ invert(J.mT @ weighted) @ J.mT
    return known._replace(cross=cross)


def _renew(site: Site, belief: Belief, fading: Array) -> Array:
    """Returns the variance that each slow error gains. A little of it goes to the offset."""
    scheme, renewed = site.scheme, fading * slow_variances(site, belief)
    if renewed.size:
        belief.covariance[:, scheme.slows, scheme.slows] += renewed
        drift = np.zeros(belief.noise.shape)
        drift[:, scheme.with_slow] = limits.OFFSET_DRIFT * renewed
        belief.covariance[:, scheme.offsets, scheme.offsets] += drift[:, scheme.with_offset]
        fadings = np.minimum(belief.fadings[:, scheme.with_slow] + fading, 1 / limits.OFFSET_DRIFT)
        belief.usual[:, scheme.with_slow] += fading / fadings * unrest(site, belief)
        belief.fadings[:, scheme.with_slow] = fadings
    return renewed


def _tidy(site: Site, belief: Belief, strained: Mask) -> None:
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


def coast(site: Site, belief: Belief, ticks: int, control: Array | None) -> None:
    """So many ticks of one group with no reading, in one go. Slow errors outlast no such silence."""
    scheme, form, size, count = site.scheme, site.form.one(0), site.size, len(site.scheme.values)
    F, gamma = form.theta[:size, :size].copy(), form.theta[:size, size:-count]
    F[scheme.slows, scheme.slows] = 0.0
    belief.age[...] = np.minimum(belief.age + ticks, NEVER)
    if scheme.learns_pace:
        belief.scales[:, 0] = np.maximum(
            belief.scales[:, 0], least_pace(site, np.zeros(1), belief.age.min(axis=1))
        )
    noise = (
        gamma @ form.noise[:-count, :-count] @ gamma.T * (belief.scales[0, 0] if scheme.learns_pace else 1.0)
    )
    F, noise, drive = propagate(
        F, noise, np.zeros(size) if control is None else form.drive[:size] @ control, ticks
    )
    belief.mean[...], belief.mean_slopes[...] = belief.mean @ F.T + drive, belief.mean_slopes @ F.T
    belief.covariance[...] = F @ belief.covariance @ F.T + noise
    belief.covariance_slopes[...] = F @ belief.covariance_slopes @ F.T
    if scheme.learns_pace:
        belief.covariance_slopes[:, 0] += noise
    renew_slow_errors(site, belief)
    belief.ticks[...] += ticks
    belief.mirrored[...] = 1.0
