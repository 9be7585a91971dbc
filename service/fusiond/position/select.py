"""How far each reading is believed, and each sensor's record of that.

A reading is judged against the prediction and all the others, the worst first, so that one wild anchor does
not cast doubt on the rest. Beyond the gate it counts for less, and only well beyond it for nothing.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation import recursion
from fusiond.estimation.linalg import Array, Mask, diagonal, reciprocal
from fusiond.position import limits
from fusiond.position.belief import Belief, liveliness
from fusiond.position.linearise import Linear
from fusiond.position.site import Site


class Selection(NamedTuple):
    """Arrays are (groups, values)."""

    known: recursion.Innovation  # with the variances of the doubted readings raised
    believed: Mask
    doubted: Mask  # beyond the gate, whether refused or not
    scores: Array  # in deviations; 0 where there is no reading
    errors: Array  # the same in the reading's unit
    strained: Mask  # (groups,): half the live sensors or more are doubted, so the prediction is in doubt too


def select(site: Site, belief: Belief, linear: Linear) -> Selection:
    sources = recursion.sources(linear.form, belief.covariance, linear.variances)
    known = recursion.innovation(linear.form, sources, linear.present)
    scores, errors = _scores(known.inverse, linear.innovations)
    believed, doubted = linear.present.copy(), np.zeros(scores.shape, bool)
    rows = (
        np.flatnonzero((np.abs(scores) > limits.GATE).any(axis=1)) if site.scheme.guard else np.zeros(0, int)
    )
    while len(rows):
        worst = np.where(doubted[rows], 0.0, np.abs(scores[rows])).argmax(axis=1)
        at, noise = (rows, worst), worst - len(site.scheme.values)
        doubted[at], believed[at] = True, np.abs(scores[at]) < limits.REFUSAL
        # The share of its precision that it keeps. With it, the reading lies on the gate.
        kept = believed[at] * (limits.GATE / scores[at]) ** 2
        column, precision = known.inverse[at], known.inverse[rows, worst, worst]
        known.inverse[rows] -= ((1 - kept) / precision)[:, None, None] * column[..., None] * column[:, None]
        known.inverse[rows] *= believed[rows, None] & believed[rows, :, None]
        sources[rows, noise, noise] += believed[at] * (reciprocal(kept) - 1) / precision
        for old, new in zip(
            (scores, errors), _scores(known.inverse[rows], linear.innovations[rows]), strict=True
        ):
            old[rows] = np.where(doubted[rows], old[rows], new)
        rows = rows[((np.abs(scores[rows]) > limits.GATE) & ~doubted[rows]).any(axis=1)]
    strained = doubted.sum(axis=1) > 0
    if strained.any():
        against = (
            np.where(linear.present, doubted, np.abs(belief.score) > limits.GATE) @ site.scheme.same_sensor
        )
        live = liveliness(site, belief)
        strained &= 2 * np.vecdot(live, against) >= live.sum(axis=1)
    return Selection(known, believed, doubted, scores, errors, strained)


def _scores(inverse: Array, innovations: Array) -> tuple[Array, Array]:
    """Each reading less what the prediction and the others make of it: in deviations, and in its unit."""
    weighted, variances = np.matvec(inverse, innovations), reciprocal(diagonal(inverse))
    return weighted * np.sqrt(variances), weighted * variances


def record(site: Site, belief: Belief, present: Mask, selection: Selection) -> None:
    """Enter the tick in each sensor's record."""
    scheme, scores = site.scheme, selection.scores
    np.copyto(belief.score, scores, where=present)
    np.copyto(belief.error, selection.errors, where=present)
    belief.readings[...] += present
    typical = np.minimum(scores**2, limits.REFUSAL**2).sum(axis=1) - belief.consistency * present.sum(axis=1)
    belief.consistency[...] += typical / (len(scheme.values) * 2 * limits.NOISE_MEMORY)
    if not scheme.guard:
        return
    belief.suspicion[...] += present * (selection.doubted - belief.suspicion) / limits.SUSPICION_MEMORY
    suspect = belief.suspicion > np.where(belief.disputed[..., 0] > 0, limits.CLEARED, limits.SUSPECT)
    belief.disputed[..., 0] += scheme.period
    belief.disputed[..., 1] += present
    belief.disputed[...] *= suspect[..., None]
    if suspect.any():
        _free_offsets(site, belief)


def _free_offsets(site: Site, belief: Belief) -> None:
    """A disagreement that has lasted so long is a new offset: the anchor was moved, or a shelf was."""
    scheme = site.scheme
    lasting = (belief.disputed >= limits.PATIENCE).all(axis=-1)
    belief.covariance[:, scheme.offsets, scheme.offsets] += (lasting * belief.error**2)[:, scheme.with_offset]
    belief.disputed[lasting] = scheme.period, 0
