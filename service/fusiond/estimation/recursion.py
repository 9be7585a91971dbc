"""One tick of the covariance recursion, which depends on which readings came and not on their values."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.form import Form, ownership
from fusiond.estimation.linalg import (
    Array,
    Mask,
    block_diagonal,
    diagonal,
    identity,
    invert,
    reciprocal,
    symmetrise,
)


class Step(NamedTuple):
    gain: Array  # [K; L], stacked. L may be left out if Σ is
    carried: Array  # for the next tick
    joint: Array | None  # Σ, the joint covariance of the estimates' errors
    closed_loop: Array  # [F − K H, B − K D]


class Innovation(NamedTuple):
    """What a tick's tests and its gains both need."""

    sources: Array
    cross: Array  # of the sources with the readings
    S: Array
    inverse: Array  # of S, among the present readings of each estimator


def sources(form: Form, carried: Array, stated: Array | None = None) -> Array:
    """The covariance of [prediction errors, u]. `stated` adds the variances that readings came with."""
    size = form.shape.carried
    noise = form.noise
    if form.loadings.size:
        moment = carried[..., None, size:, size:]
        noise = noise + (form.loadings @ moment @ form.loadings.mT).sum(axis=-3)
    total = size + noise.shape[-1]
    covariance = np.zeros((*carried.shape[:-2], total, total))
    covariance[..., :size, :size], covariance[..., size:, size:] = carried[..., :size, :size], noise
    if stated is not None:
        ny = stated.shape[-1]
        covariance[..., -ny:, -ny:] += stated[..., None] * identity(ny)
    return covariance


def innovation(form: Form, covariance: Array, present: Mask) -> Innovation:
    """`covariance` is that of the `sources`."""
    sense = form.theta[..., -present.shape[-1] :, :]
    cross = (sense @ covariance).mT.copy()
    S = sense @ cross
    used = present[..., None] if len(form.shape.sizes) == 1 else ownership(form.shape)[1] * present[..., None]
    return Innovation(covariance, cross, S, invert(S * used))


def step(
    form: Form,
    carried: Array,
    present: Mask,
    stated: Array | None = None,
    joint: bool = True,
    known: Innovation | None = None,
) -> Step:
    """S = H P Hᵀ + D U Dᵀ,  K = (F P Hᵀ + B U Dᵀ) S⁻¹,  L = (T P Hᵀ + G U Dᵀ) S⁻¹, zero without a reading.

    The errors obey e⁺ = (F − K H) e + (B − K D) u and (T − L H) e + (G − L D) u. Their covariances are formed
    from these products, never by subtraction, so they stay positive semi-definite. `known` saves
    working out again what the tests have.
    """
    covariance = sources(form, carried, stated) if known is None else known.sources
    if form.shape.offline:
        gain, closed, scatter = _offline_gain(form, covariance)
    else:
        ny = present.shape[-1]
        ahead, sense = form.theta[..., : -ny if joint else form.shape.stacked, :], form.theta[..., -ny:, :]
        if np.count_nonzero(present):
            gain = _kalman_gain(form, ahead, sense, covariance, present, known)
            closed, scatter = ahead - gain @ sense, None
        else:
            gain, closed, scatter = np.zeros((*covariance.shape[:-2], ahead.shape[-2], ny)), ahead, None

    size = form.shape.carried
    on_state = closed[..., :size, :]
    following, errors = on_state @ covariance @ on_state.mT, None
    if joint:
        on_target = closed[..., size:, :]
        errors = on_target @ covariance @ on_target.mT
    if scatter is not None:
        following += scatter[..., :size, :size]
        errors = None if errors is None else errors + scatter[..., size:, size:]
    if form.loadings.size:
        A = form.moment_step
        moment = (A @ carried[..., None, size:, size:] @ A.mT).sum(axis=-3) + form.moment_noise
        following = block_diagonal([following, moment])
    return Step(gain, symmetrise(following), errors, on_state)


def future_noise(form: Form, carried: Array) -> Array:
    """What noise yet to come adds to every estimator's prediction alike."""
    if not form.future_loading.size:
        return form.future
    moment = carried[..., form.shape.carried :, form.shape.carried :]
    linear: Array = np.matvec(form.future_loading, moment.reshape(*moment.shape[:-2], -1))
    return form.future + linear.reshape(form.future.shape)


def _kalman_gain(
    form: Form, ahead: Array, sense: Array, covariance: Array, present: Mask, known: Innovation | None
) -> Array:
    if form.basis.size:
        compress, absent = _compress(form.basis, covariance, present)
        sense = compress @ sense
        cross = covariance @ sense.mT
        return ahead @ cross @ (invert(sense @ cross + absent) @ compress)
    _, cross, _, inverse = known or innovation(form, covariance, present)
    moved = ahead @ cross
    return (
        moved if len(form.shape.sizes) == 1 else moved * ownership(form.shape)[0][: ahead.shape[-2]]
    ) @ inverse


def _compress(basis: Array, covariance: Array, present: Mask) -> tuple[Array, Array]:
    """Weighted measurement fusion (Deng and Hao): the map from the readings to rank(H) values of unit noise.

    It is least squares by QR: whiten the readings, and keep the directions in which the state moves them.
    An absent reading stands as unit noise that sees nothing, and the second result is its share.
    """
    ny = present.shape[-1]
    absent = ~present[..., None]
    noise = covariance[..., -ny:, -ny:]
    if np.count_nonzero(noise) == present.size:
        whiten = (present / np.sqrt(diagonal(noise)))[..., None] * identity(ny)
    else:
        noise = np.where(absent | absent.mT, identity(ny), noise)
        whiten = np.linalg.inv(np.linalg.cholesky(noise)) * present[..., None, :]
    seen = whiten @ basis
    directions = seen * np.sqrt(reciprocal(seen.mT @ seen)) if basis.shape[-1] == 1 else np.linalg.qr(seen).Q
    return directions.mT @ whiten, directions.mT @ (directions * absent)


def _offline_gain(form: Form, moments: Array) -> tuple[Array, Array, Array]:
    """K = E[(z⁺ − F ẑ) νᵀ] E[ν νᵀ]⁺, over the random age of the reading (Zhao, Han and Wang).

    Returns the gain, the mean closed loop, and the covariance that the draw of the age adds to it.
    """
    shape, depth = form.shape, form.ages.shape[-2]
    own, same = ownership(shape)
    began = diagonal(moments)[..., shape.carried - depth : shape.carried]  # no reading is older than the run
    weighted = (form.ages * began[..., None])[..., None] * form.residuals
    expected = weighted.sum(axis=-3)
    square = (weighted @ moments[..., None, :, :] @ form.residuals.mT).sum(axis=-3) * same
    cross = moments @ expected.mT

    nz, targets = form.lift.shape[-1], len(own) - shape.stacked
    corrected = np.r_[nz : nz + shape.stacked, shape.carried : shape.carried + targets]
    # The remembered predictions, which are part of the estimator's state, take no correction.
    corrects = np.concatenate([form.spread.any(axis=-1), np.ones((*cross.shape[:-2], targets), bool)], -1)
    gain = (form.moments[..., corrected, :] @ cross * own * corrects[..., None]) @ invert(square)
    full = np.zeros((*form.moments.shape[:-1], gain.shape[-1]))
    full[..., corrected, :] = gain
    return gain, form.moments - full @ expected, full @ (square - expected @ cross * same) @ full.mT


def standard_scores(S: Array, present: Mask, innovations: Array, inverse: Array | None = None) -> Array:
    """Columns of innovations, (..., m, k), in standard deviations, (..., 2 m, k).

    The first half holds each reading against the prediction and all the other present readings, the second
    against the prediction alone. `inverse` is that of S among the present readings.
    """
    inverse = invert(S * present[..., None]) if inverse is None else inverse
    errors, variances = inverse @ innovations, diagonal(inverse)
    if np.count_nonzero(innovations[~present]):  # a reading that is judged but not used
        errors = np.where(present[..., None], errors, innovations - S @ errors)
        variances = np.where(present, variances, diagonal(S - S @ inverse @ S))
    scales = np.sqrt(reciprocal(np.concatenate([variances, diagonal(S)], axis=-1)))
    scores: Array = np.concatenate([errors, innovations], axis=-2) * scales[..., None]
    return scores


def innovation_tests(S: Array, present: Mask) -> Array:
    """The rows that give `standard_scores` of any innovations, (..., 2 m, m)."""
    return standard_scores(S, present, np.broadcast_to(identity(S.shape[-1]), S.shape))
