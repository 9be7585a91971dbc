"""The fixed-interval smoother of the one form (Rauch, Tung and Striebel), in time linear in the length.

Given the next state z⁺, later readings say no more of a tick. So the forward pass keeps, for w = [z; x], the
line w = a + J z⁺ + noise of covariance R, and the backward pass follows those lines. It conditions [z; u]
together, which lets x and the readings depend on the process noise of their own tick.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, block_diagonal, diagonal, invert, outer, propagate
from fusiond.estimation.system import System


class Ticks(NamedTuple):
    """A recording. Nothing was read in the ticks that it leaves out, and the control input held."""

    numbers: Indices  # (T,), rising
    readings: Array  # (T, ny); NaN for none
    variances: Array  # (T, ny): each reading's noise beyond the model's
    controls: Array  # (T, nc)
    leaps: Array  # (T,): how many times `jump` joins the prediction's covariance; inf starts afresh


class Belief(NamedTuple):
    mean: Array
    covariance: Array


def bytes_per_tick(system: System) -> int:
    w = system.size + len(system.target)
    return 8 * w * (w + system.size + 1)


def smooth(
    system: System, ticks: Ticks, prior: Callable[[int], Belief], jump: Array, follows_estimate: bool
) -> Belief:
    """x at each tick, (T, n) and (T, n, n). `prior` gives d at the first tick, and at each fresh start.

    `follows_estimate`: the second moment X, on which some noises depend, is taken as d̂ d̂ᵀ + P.
    """
    nz, nd, count = system.size, system.core, len(ticks.numbers)
    known = system.noises.stop  # the columns of z and u; those of the control input follow
    wanted = np.vstack([np.eye(nz, system.step.shape[1]), system.target])
    offsets, gains = np.zeros((count, len(wanted))), np.zeros((count, len(wanted), nz))
    residuals = np.zeros((count, len(wanted), len(wanted)))
    z: Belief | None = None
    moment = np.zeros((nd, nd))
    for k, control in enumerate(ticks.controls):
        if z is None or follows_estimate:
            d = prior(k) if z is None else Belief(z.mean[:nd], z.covariance[:nd, :nd])
            z, moment = z or Belief(*system.prior(*d)), d.covariance + outer(d.mean)
        U = system.noise_at(moment) if len(system.loadings) else system.noise
        mean, covariance = _condition(system, z, U, ticks.readings[k], ticks.variances[k], control)
        rest, z = wanted[:, :known], None
        offsets[k] = wanted @ mean
        if k + 1 < count and ticks.leaps[k + 1] < np.inf:
            span = int(ticks.numbers[k + 1] - ticks.numbers[k])
            reach, shift, noise = _onward(system, U, control, span)
            noise, ahead = noise + ticks.leaps[k + 1] * jump, reach[:, :known]
            following = Belief(reach @ mean + shift, ahead @ covariance @ ahead.T + noise)
            if np.isfinite(following.covariance).all() and np.isfinite(following.mean).all():
                z = following
                gains[k] = J = rest @ covariance @ ahead.T @ invert(z.covariance)
                offsets[k] -= J @ z.mean
                residuals[k], rest = J @ noise @ J.T, rest - J @ ahead
                moment = _moment_after(system, moment, span) if len(system.loadings) else moment
        residuals[k] += rest @ covariance @ rest.T

    for k in range(count - 2, -1, -1):
        offsets[k] += gains[k] @ offsets[k + 1, :nz]
        residuals[k] += gains[k] @ residuals[k + 1, :nz, :nz] @ gains[k].T
    return Belief(offsets[:, nz:].copy(), (residuals[:, nz:, nz:] + residuals[:, nz:, nz:].mT) / 2)


def _condition(
    system: System, z: Belief, U: Array, reading: Array, variances: Array, control: Array
) -> Belief:
    """The mean of [z; u; c] and the covariance of [z; u], given one tick's readings. Joseph's form."""
    mean = np.concatenate([z.mean, np.zeros(len(U)), control])
    covariance = block_diagonal([z.covariance, U])
    covariance[-len(reading) :, -len(reading) :] += np.diag(variances)
    present, size = reading == reading, len(covariance)
    if not present.any():
        return Belief(mean, covariance)
    H = system.sense[present, :size]
    K = covariance @ H.T @ invert(H @ covariance @ H.T)
    mean[:size] += K @ (reading[present] - system.sense[present] @ mean)
    kept = np.eye(size) - K @ H
    return Belief(mean, kept @ covariance @ kept.T)


def _onward(system: System, U: Array, control: Array, span: int) -> tuple[Array, Array, Array]:
    """z after `span` ticks is reach · [z; u; c] + shift, plus the noise of the ticks between."""
    nz = system.size
    if span == 1:
        return system.step, np.zeros(nz), np.zeros((nz, nz))
    B, drive = system.step[:, system.noises], system.step[:, system.noises.stop :] @ control
    F, noise, shift = propagate(system.step[:, :nz], B @ U @ B.T, drive, span - 1)
    return F @ system.step, shift, noise


def _moment_after(system: System, moment: Array, span: int) -> Array:
    nd, Ahat = system.core, system.dynamics.perturbation
    noise = system.core_noise + (0.0 if Ahat is None else Ahat @ moment @ Ahat.T)
    F, total, _ = propagate(system.step[:nd, :nd], noise, np.zeros(nd), span)
    following: Array = F @ moment @ F.T + total
    return following


def vague_prior(system: System, vague: Array, reading: Array) -> Belief:
    """For d, about the least-squares fit to the first reading. `vague` holds its variances."""
    present = reading == reading
    H = system.sense[present, : system.core] * np.sqrt(vague)
    norms = np.sqrt(diagonal(H @ H.T)) + 1e-300
    fit = np.linalg.lstsq(H / norms[:, None], reading[present] / norms, rcond=1e-6)[0]
    return Belief(fit * np.sqrt(vague), np.diag(vague))
