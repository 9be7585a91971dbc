"""Carries a belief to the next tick, through the recursion that every linear group uses, or over a gap."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation import recursion
from fusiond.estimation.linalg import Array, invert, propagate, symmetrise
from fusiond.position import limits
from fusiond.position.belief import (
    NEVER,
    Belief,
    least_process_noise,
    persistent_errors,
    renew_slow_errors,
    slow_variances,
)
from fusiond.position.linearise import Linear
from fusiond.position.select import Selection
from fusiond.position.site import Site


class Update(NamedTuple):
    x: Array
    P: Array
    weights: Array  # each reading's pull on the estimate
    closed: Array  # F − K H
    renewed: Array  # the variance that each slow error has gained


def update(site: Site, belief: Belief, linear: Linear, selection: Selection, control: Array | None) -> Update:
    """Use the believed readings, and make `belief` the prediction of the next tick."""
    form, size, n = linear.form, site.size, site.scheme.states
    known = _by_geometry_alone(site, belief, linear, selection.known)
    step = recursion.step(form, belief.covariance, selection.believed, known=known)
    assert step.joint is not None
    rows = step.gain.shape[1]
    means = np.matvec(form.theta[:, :rows, :size], belief.mean) + np.matvec(step.gain, linear.innovations)
    if control is not None:
        means += np.matvec(form.drive[:, :rows], control)
    belief.mean[...], belief.covariance[...] = means[:, :size], step.carried
    future = form.future * belief.scales[:, :1, None] if site.scheme.learns_process_noise else form.future
    d = max(site.scheme.dimensions, 1)
    weights = np.abs(np.vecdot(step.gain[:, size : size + d].mT, form.theta[:, rows:, :d]))
    P, renewed = symmetrise(step.joint + future)[:, :n, :n], _renew(site, belief, linear.fading)
    return Update(means[:, size : size + n], P, weights, step.closed_loop[..., :size], renewed)


def _by_geometry_alone(
    site: Site, belief: Belief, linear: Linear, known: recursion.Innovation
) -> recursion.Innovation:
    """Restrict the calibration's gain to the part of the innovation that no change of position explains.

    The rest acts through the motion model, which favours offsets that make the track look smoother, and so
    biases them. The covariance recursion holds for any gain. Anchors that report in turn have no such part,
    so they keep the full gain.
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
        fadings = np.minimum(belief.mean_error_count[:, scheme.with_slow] + fading, 1 / limits.OFFSET_DRIFT)
        belief.mean_error[:, scheme.with_slow] += (
            fading / fadings * persistent_errors(site, belief, belief.mean_error)
        )
        belief.mean_error_count[:, scheme.with_slow] = fadings
    return renewed


def coast(site: Site, belief: Belief, ticks: int, control: Array | None) -> None:
    """So many ticks of one group with no reading, in one go. The slow errors start afresh."""
    scheme, form, size, count = site.scheme, site.form.one(0), site.size, len(site.scheme.values)
    F, gamma = form.theta[:size, :size].copy(), form.theta[:size, size:-count]
    F[scheme.slows, scheme.slows] = 0.0
    noise = gamma @ form.noise[:-count, :-count] @ gamma.T
    drive = np.zeros(size) if control is None else form.drive[:size] @ control
    F, noise, drive = propagate(F, noise, drive, ticks)
    belief.age[...] = np.minimum(belief.age + ticks, NEVER)
    belief.mean[...], belief.mean_slopes[...] = belief.mean @ F.T + drive, belief.mean_slopes @ F.T
    belief.covariance_slopes[...] = F @ belief.covariance_slopes @ F.T
    if scheme.learns_process_noise:
        belief.scales[:, 0] = np.maximum(belief.scales[:, 0], least_process_noise(site, belief, np.zeros(1)))
        noise = noise * belief.scales[0, 0]
        belief.covariance_slopes[:, 0] += noise
    belief.covariance[...] = F @ belief.covariance @ F.T + noise
    renew_slow_errors(site, belief)
    belief.since_search[...] += ticks
    belief.trip[:, :1] += ticks * scheme.period
    belief.averages[...] *= ticks * scheme.period < limits.AVERAGING[0]
    belief.mirrored[...] = 1.0
