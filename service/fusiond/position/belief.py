"""All that is known of some targets before a tick's readings. A late reading goes back to an earlier one."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Rows, block_diagonal, reciprocal
from fusiond.position import limits
from fusiond.position.geometry import DISTANCE
from fusiond.position.site import Site

NEVER = 1e9  # ticks: the age of a reading that there has not been


class Belief(NamedTuple):
    """Each array has a leading axis over groups."""

    mean: Array  # (size,)
    covariance: Array  # (size, size)
    frame: Array  # (3, 3): for a location, the plane that the mean lies in
    # Learning
    scales: Array  # (scales,): the process noise and the slow errors, as multiples of the first guess
    scales_known: Array  # (scales,): information
    scales_moving: Array  # (scales,): as they were when the target last moved
    mean_slopes: Array  # (scales, size): by the logarithm of each scale
    covariance_slopes: Array  # (scales, size, size)
    noise: Array  # (values,): the white variance, where it is learned
    noise_known: Array  # (values,): information
    # Each value's record
    heard: Array  # the newest reading
    repeats: Array  # how often that has come again, to the digit
    usual_repeats: Array  # the running mean of that, over the values that it has left
    stated: Array  # the variance that it came with
    age: Array  # its age in ticks
    readings: Array  # how many there have been
    score: Array  # the newest, in deviations from what the prediction and the others say
    error: Array  # the same in its unit
    usual: Array  # the long mean of its offset and slow error together
    fadings: Array  # how many slow errors that mean is of
    suspicion: Array  # the recent share of readings beyond the gate
    disputed: Array  # (values, 2): the seconds and the readings for which it has been suspect
    # The lock
    basis: Array  # how many values the last fix rested on; 0 while there is none
    ticks: Array  # since that fix
    rivalry: Array  # searches in a row that have found a better place
    doubt: Array  # metres to that place
    mirrored: Array  # 1 while the mirror image of the position is as likely
    consistency: Array  # the running mean of the squared scores

    def take(self, rows: Rows) -> "Belief":
        """A copy."""
        if isinstance(rows, slice):
            return Belief(*[array[rows].copy() for array in self])
        return Belief(*[array.take(rows, 0) for array in self])

    def put(self, rows: Rows, other: "Belief") -> None:
        for array, own in zip(self, other, strict=True):
            array[rows] = own


def blank(site: Site) -> Belief:
    """Before any reading."""
    scheme, groups, size = site.scheme, len(site.speed), site.size
    values, scales, (errors, spread) = len(scheme.values), len(scheme.scaled), scheme.errors()
    copies = size - scheme.states - len(errors)
    covariance = block_diagonal([np.zeros((scheme.states,) * 2), spread, np.zeros((copies, copies))])
    nothing, zero = np.zeros(values), np.zeros(())
    one = Belief(
        mean=np.r_[np.zeros(scheme.states), errors, np.zeros(copies)],
        covariance=covariance,
        frame=np.eye(3),
        scales=np.ones(scales),
        scales_known=np.full(scales, limits.FIRST_GUESS),
        scales_moving=np.ones(scales),
        mean_slopes=np.zeros((scales, size)),
        covariance_slopes=np.zeros((scales, size, size)),
        noise=scheme.learns_noise * scheme.habits.white**2,
        noise_known=nothing + limits.FIRST_GUESS,
        heard=nothing,
        repeats=nothing,
        usual_repeats=nothing + 1,
        stated=nothing,
        age=nothing + NEVER,
        readings=nothing,
        score=nothing,
        error=nothing,
        usual=nothing,
        fadings=nothing + limits.FIRST_GUESS,
        suspicion=nothing,
        disputed=np.zeros((values, 2)),
        basis=zero,
        ticks=zero,
        rivalry=zero,
        doubt=zero,
        mirrored=zero,
        consistency=zero + 1,
    )
    belief = Belief(*[np.repeat(array[None], groups, axis=0) for array in one])
    coarse = (limits.COARSE * limits.CROSSING * site.speed[:, None]) ** 2 * (scheme.kinds == DISTANCE)
    belief.noise[...] = np.maximum(belief.noise, coarse * scheme.learns_noise)
    renew_slow_errors(site, belief)
    return belief


def slow_variances(site: Site, belief: Belief) -> Array:
    """(groups, slow errors)."""
    scheme = site.scheme
    variances: Array = belief.scales @ scheme.scaled * scheme.habits.slow[scheme.with_slow] ** 2
    return variances


def liveliness(site: Site, belief: Belief) -> Array:
    """(groups, values): 1 for the newest reading, and less for each as it ages."""
    older = (belief.age - belief.age.min(axis=1, keepdims=True)) * site.scheme.period
    weights: Array = np.exp(-older / limits.TURN)
    return weights


def least_pace(site: Site, belief: Belief, speed: Array) -> Array:
    """Whatever has been learned, a target that moves may turn, and one that has gone unseen may have set
    off. `speed` is a share of the site's."""
    if not site.scheme.dimensions:
        return np.zeros(len(speed))
    unseen = belief.age.min(axis=1) * site.scheme.period
    walking = np.minimum(unseen / limits.TURN, 1.0) ** 2 * limits.WALK / site.speed
    pace: Array = limits.AGILITY * np.maximum(speed, walking) ** 2
    return pace


def lasting(site: Site, belief: Belief, usual: Array | float = 0.0) -> Array:
    """(groups, slow errors): how far each offset and slow error together lie from the `usual`, less what a
    kind of sensor has in common."""
    scheme, errors = site.scheme, np.zeros(belief.usual.shape) - usual
    errors[:, scheme.with_offset] += belief.mean[:, scheme.offsets]
    errors = errors[:, scheme.with_slow] + belief.mean[:, scheme.slows]
    result: Array = errors - errors @ scheme.scaled.T * reciprocal(scheme.scaled.sum(axis=1)) @ scheme.scaled
    return result


def renew_slow_errors(site: Site, belief: Belief) -> None:
    """Give them their whole variance, once what was known of them has been cleared."""
    scheme, slow = site.scheme, slow_variances(site, belief)
    belief.covariance[:, scheme.slows, scheme.slows] = slow
    belief.covariance_slopes[:, :, scheme.slows, scheme.slows] = scheme.scaled * slow[:, None]


def path_loss(site: Site, belief: Belief) -> Array:
    """(groups, 1)."""
    place = site.scheme.path_loss
    return site.path_loss if place is None else belief.mean[:, place, None]
