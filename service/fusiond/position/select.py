"""How far each reading is believed, and each sensor's record of that.

A reading is judged against the prediction and all the others, the worst first, so that one wild anchor does
not cast doubt on the rest. Beyond the gate it counts for less, and only well beyond it for nothing.
A sensor whose last few readings were beyond it counts for nothing until it plainly agrees again.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation import recursion
from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, outer, reciprocal
from fusiond.position import limits
from fusiond.position.belief import NEVER, Belief, recency
from fusiond.position.geometry import DISTANCE, SIGNAL
from fusiond.position.linearise import Linear
from fusiond.position.site import Scheme, Site


class Selection(NamedTuple):
    """Arrays are (groups, values)."""

    known: recursion.Innovation  # with the variances of the doubted readings raised
    believed: Mask
    doubted: Mask  # beyond the gate, whether refused or not
    scores: Array  # in deviations; 0 where there is no reading
    errors: Array  # the same in the reading's unit
    prediction_rejected: Mask  # (groups,): the prediction is more likely wrong than the readings


def possible(scheme: Scheme, readings: Array) -> Array:
    """Readings as they came, with NaN for what no sensor of their kind can mean. A place must be whole and
    on the globe, and not 0° 0°, which receivers give while they have no fix."""
    if scheme.on_earth:
        places = readings.reshape(len(readings), -1, 2)
        real = (np.abs(places) <= (90, 360)).all(axis=-1, keepdims=True) & places.any(axis=-1, keepdims=True)
        return np.where(real, places, np.nan).reshape(readings.shape)
    low, high = limits.SIGNAL_RANGE
    is_code = (scheme.kinds == SIGNAL) & ~((low < readings) & (readings < high))
    is_code |= (scheme.kinds == DISTANCE) & ((readings == 0) | (readings <= limits.NO_DISTANCE))
    return np.where(is_code, np.nan, readings)


def without_error_codes(site: Site, belief: Belief, readings: Array) -> Array:
    """Anchors that all jump to one and the same value are sending an error code, such as 65535."""
    scheme, present = site.scheme, np.isfinite(readings) & site.scheme.anchored
    is_same = np.where(present, readings, np.inf).min(axis=1) == np.where(present, readings, -np.inf).max(
        axis=1
    )
    if not (scheme.guard and is_same.any()):
        return readings
    jumps = (
        present
        & (belief.age < NEVER)
        & (np.abs(readings - belief.newest) > limits.GATE * scheme.priors.white)
    )
    return np.where((is_same & (jumps.sum(axis=1) > scheme.dimensions))[:, None] & present, np.nan, readings)


def select(site: Site, belief: Belief, linear: Linear, refused: Mask) -> Selection:
    """The `refused` readings are scored, and not believed."""
    sources = recursion.sources(linear.form, belief.covariance, linear.variances)
    known = recursion.innovation(linear.form, sources, linear.present)
    scores, errors = _scores(known.inverse, linear.innovations)
    believed, judged = linear.present.copy(), np.zeros(scores.shape, bool)
    still = (frozen(site, belief) | refused) & linear.present

    def weaken(rows: Indices, values: Indices, kept: Array) -> None:
        """The readings that are yet to be judged are scored again."""
        _weaken(known, rows, values, kept)
        judged[rows, values], believed[rows, values] = True, kept > 0
        again = _scores(known.inverse[rows], linear.innovations[rows])
        scores[rows], errors[rows] = np.where(judged[rows], [scores[rows], errors[rows]], again)

    for value in np.flatnonzero(still.any(axis=0)):
        rows = np.flatnonzero(still[:, value])
        weaken(rows, np.full(len(rows), value), np.zeros(len(rows)))
    was_outlier = belief.outlier_rate > limits.CLEARED_RATE
    gates = np.where(was_outlier, limits.READMISSION, limits.GATE if site.scheme.guard else np.inf)
    while not site.scheme.travels and len(
        rows := np.flatnonzero(((np.abs(scores) > gates) & ~judged).any(axis=1))
    ):
        at = rows, (np.abs(scores[rows]) / gates[rows] * ~judged[rows]).argmax(axis=1)
        # One of a sensor's first readings would otherwise go into its offset.
        is_wild = (
            (np.abs(scores[at]) > limits.REFUSAL) | was_outlier[at] | (belief.readings[at] < limits.SETTLED)
        )
        weaken(*at, ~is_wild * (limits.GATE / scores[at]) ** 2)
    doubted = refused | judged & (np.abs(scores) > gates)
    prediction_rejected = _rejects_prediction(site, belief, linear.present, doubted, scores)
    return Selection(known, believed, doubted, scores, errors, prediction_rejected)


def frozen(site: Site, belief: Belief) -> Mask:
    """The anchors that have repeated one value for too long, while at least as many others have not. The
    error of such a reading grows too slowly for the gate to catch it."""
    if limits.REPEAT_CHANCE ** belief.repeats.max() >= limits.FROZEN_CHANCE or not site.scheme.guard:
        return np.zeros(belief.repeats.shape, bool)
    chance = np.maximum(belief.usual_repeats / (belief.usual_repeats + 1), limits.REPEAT_CHANCE)
    still: Mask = (chance**belief.repeats < limits.FROZEN_CHANCE) & site.scheme.anchored
    live = recency(site, belief)
    still &= (2 * np.vecdot(live, still) <= live.sum(axis=1) + 0.5)[:, None]
    return still


def _weaken(known: recursion.Innovation, rows: Indices, values: Indices, kept: Array) -> None:
    """Raise the noise of one reading in each of these groups, until it has this share of its precision."""
    inverse, count = known.inverse, known.inverse.shape[-1]
    column, precision = inverse[rows, values], inverse[rows, values, values]
    inverse[rows] -= ((1 - kept) / precision)[:, None, None] * outer(column)
    gone = rows[kept == 0], values[kept == 0]
    inverse[gone[0], gone[1], :] = inverse[gone[0], :, gone[1]] = 0.0  # not even rounding is left of them
    known.sources[rows, values - count, values - count] += np.maximum(reciprocal(kept) - 1, 0.0) / precision


def _rejects_prediction(site: Site, belief: Belief, present: Mask, doubted: Mask, scores: Array) -> Mask:
    """Whether half the recent sensors are beyond the gate; or one is only just beyond it, and the rest have
    no redundancy, as when a target sets off. A sensor with no reading in this tick counts with its newest."""
    prediction_rejected: Mask = doubted.sum(axis=1) > 0
    if prediction_rejected.any():
        against = np.where(present, doubted, np.abs(belief.score) > limits.GATE) @ site.scheme.same_sensor
        live = recency(site, belief)
        rest = np.vecdot(live, ~against)
        few = rest.round() <= site.scheme.dimensions * site.scheme.has_anchors
        gentle = (np.abs(scores).max(axis=1) < limits.ABRUPT_SCORE) & ~belief.faulty_for.any(axis=(1, 2))
        prediction_rejected &= (np.vecdot(live, against) >= rest) | (few & gentle)
    return prediction_rejected


def _scores(inverse: Array, innovations: Array) -> tuple[Array, Array]:
    """Each reading less what the prediction and the others make of it: in deviations, and in its unit."""
    weighted, variances = np.matvec(inverse, innovations), reciprocal(diagonal(inverse))
    return weighted * np.sqrt(variances), weighted * variances


def record(site: Site, belief: Belief, present: Mask, selection: Selection) -> None:
    """Enter the tick in each sensor's record."""
    scheme, scores = site.scheme, selection.scores
    is_steady = ~present | (
        np.abs((selection.errors - belief.error) * scores) <= 2 * limits.GATE * np.abs(selection.errors)
    )
    np.copyto(belief.score, scores, where=present)
    np.copyto(belief.error, selection.errors, where=present)
    np.copyto(belief.refused, ~selection.believed, where=present)
    belief.readings[...] += present
    typical = np.minimum(scores**2, limits.REFUSAL**2).sum(axis=1) - belief.consistency * present.sum(axis=1)
    belief.consistency[...] += typical / (len(scheme.values) * 2 * limits.NOISE_MEMORY)
    if not scheme.guard:
        return
    belief.outlier_rate[...] += present * (selection.doubted - belief.outlier_rate) / limits.OUTLIER_MEMORY
    suspect = belief.outlier_rate > np.where(
        belief.faulty_for[..., 0] > 0, limits.CLEARED_RATE, limits.FAULTY_RATE
    )
    for counts, goes_on in ((belief.faulty_for, suspect), (belief.steady_for, suspect & is_steady)):
        counts[..., 0] += scheme.period
        counts[..., 1] += present
        counts[...] *= goes_on[..., None]


def free_offsets(site: Site, belief: Belief) -> None:
    """An error that has been steady for so long is a new offset: the anchor was moved, or a shelf was."""
    scheme = site.scheme
    lasting = (belief.steady_for >= limits.NEW_OFFSET_AFTER).all(axis=-1) & ~frozen(site, belief)
    belief.covariance[:, scheme.offsets, scheme.offsets] += (lasting * belief.error**2)[:, scheme.with_offset]
    belief.steady_for[lasting] = 0.0
