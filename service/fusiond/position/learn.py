"""The process noise, the slow errors and each sensor's white noise, by recursive maximum likelihood.

Each is the logarithm of a variance, and moves by its score over the information gathered so far. For the
first two the filter's own derivatives are carried along, since their effects outlast a tick.
"""

import numpy as np

from fusiond.estimation.linalg import Array, diagonal
from fusiond.position import limits
from fusiond.position.belief import Belief, least_process_noise
from fusiond.position.linearise import Linear
from fusiond.position.select import Selection
from fusiond.position.site import Site


def learn_noise(site: Site, belief: Belief, linear: Linear, selection: Selection) -> None:
    """A reading beyond the gate counts by its change alone, and a faulty sensor's not at all, so that
    a blocked path is not taken for noise. So does every fix, or a slow walk would be."""
    scheme, scores, doubted = site.scheme, selection.scores, selection.doubted
    changes = (scores - belief.score) ** 2 / 2
    squares = changes if scheme.travels else np.where(doubted, np.minimum(changes, scores**2), scores**2)
    precisions = np.where(doubted, (scores / selection.errors) ** 2, diagonal(selection.known.inverse))
    shares = belief.noise * precisions * (linear.present & (belief.faulty_for[..., 0] == 0))
    score = shares * (np.minimum(squares, limits.GATE**2) - 1) / 2
    step = _step(score, shares**2 / 2, belief.noise_information, limits.NOISE_MEMORY)
    least = scheme.learns_noise * scheme.priors.finest**2
    belief.noise[...] = np.maximum(belief.noise * np.exp(step), least)


def learn_scales(
    site: Site, belief: Belief, linear: Linear, selection: Selection, closed: Array, renewed: Array
) -> None:
    """`belief` is already that of the next tick. `closed` is F − K H, and `renewed` the variance that each
    slow error has gained."""
    scheme, form, size, count = site.scheme, linear.form, site.size, len(site.scheme.values)
    H, inverse = form.theta[:, None, -count:, :size], selection.known.inverse[:, None]
    weighted, W = np.matvec(inverse, linear.innovations[:, None]), belief.covariance_slopes
    reach = H @ W
    # The slopes of the expected readings and of S give those of the likelihood.
    moved, widened = np.matvec(H, belief.mean_slopes), reach @ H.mT
    relative = inverse @ widened
    score = np.vecdot(weighted, moved + np.matvec(widened, weighted) / 2)
    score -= diagonal(relative).sum(axis=-1) / 2
    information = np.vecdot(moved, np.matvec(inverse, moved)) + (relative * relative.mT).sum(axis=(2, 3)) / 2
    memory = np.where(scheme.scaled.any(axis=1), limits.SLOW_MEMORY, limits.PROCESS_NOISE_MEMORY)
    proposed = belief.scales * np.exp(_step(score, information, belief.scale_information, memory))
    scales = _clipped(site, belief, proposed, linear.speed)

    belief.mean_slopes[...] = np.matvec(closed[:, None], belief.mean_slopes + np.vecmat(weighted, reach))
    W[...] = closed[:, None] @ W @ closed.mT.copy()[:, None]
    W[:, :, scheme.slows, scheme.slows] += scheme.scaled * renewed[:, None]
    if scheme.learns_process_noise:
        gamma = form.theta[:, :size, size:-count]
        W[:, 0] += gamma @ form.noise[:, :-count, :-count] @ gamma.mT
        # To first order, the covariance becomes what the new process noise would have given all along.
        # The derivatives leave out the walls of `confine`, and there this could make it indefinite.
        ratio = (scales[:, 0] / belief.scales[:, 0])[:, None, None]
        if not scheme.confined:
            belief.covariance[...] += (ratio - 1) * W[:, 0]
            W[:, 0] *= ratio
    belief.scales[...] = scales


def _clipped(site: Site, belief: Belief, proposed: Array, speed: Array) -> Array:
    """Clip the scales. At rest the slow errors are constant, not small, so their scale may not fall then."""
    scheme, moving = site.scheme, (speed > 0)[:, None]
    proposed = proposed.clip(*scheme.scale_range)
    scales: Array = np.maximum(proposed, belief.scales_moving * ~moving)
    np.copyto(belief.scales_moving, scales, where=moving)
    if scheme.learns_process_noise:
        scales[:, 0] = np.maximum(proposed[:, 0], least_process_noise(site, belief, speed))
    return scales


def _step(score: Array, information: Array, known: Array, memory: Array | float) -> Array:
    """A Fisher scoring step. It adds to the information in `known`, and discounts it after a long step."""
    known += information
    step = (score / known).clip(-limits.LONGEST_STEP, limits.LONGEST_STEP)
    known[...] = (known * np.exp(-(step**2))).clip(limits.PRIOR_INFORMATION, memory)
    return step
