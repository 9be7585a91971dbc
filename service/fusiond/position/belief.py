"""The filter's state before a tick's readings. A late reading goes back to an earlier one."""

from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, Rows, block_diagonal, reciprocal
from fusiond.position import limits
from fusiond.position.geometry import DISTANCE, SIGNAL
from fusiond.position.site import Site

NEVER = 1e9  # ticks: the age of a reading that there has not been


class Trip(NamedTuple):
    """The columns of `Belief.trip`: numbers for one group, or arrays over all."""

    elapsed: Any  # seconds since the last fix that was used
    interval: Any  # seconds between the last two
    variance: Any  # m² of the last
    persistence: Any  # from 0 to 1: how well the velocities of the last two intervals agree
    speed: Any  # m/s: the recent highest
    stride: Any  # m: the recent longest step between two fixes under way
    goes_quiet: Any  # 1 if its last long silence under way turned out to be a stop
    jump: Any  # m: the last step, if no further fix has confirmed it
    refusals: Any  # fixes in a row that were too far away
    rested: Any  # seconds since a fix last clearly moved
    white_share: Any  # of the variance that fixes state: the part that changes from one to the next


class Averages(NamedTuple):
    """The rows of `Belief.averages`, by value, in dB."""

    short: Array
    short_count: Array
    long: Array
    long_count: Array
    noise: Array  # the variance of one reading
    kept: Array  # at the place that is to be learned from next
    kept_variance: Array


class Belief(NamedTuple):
    """Each array has a leading axis over groups."""

    mean: Array  # (size,)
    covariance: Array  # (size, size)
    frame: Array  # (3, 3): for a location, the plane that the mean lies in
    # Learning
    scales: Array  # (scales,): the process noise and the slow errors, as multiples of the first guess
    scale_information: Array  # (scales,): Fisher's, about the logarithm of each
    scales_moving: Array  # (scales,): as they were when the target last moved
    mean_slopes: Array  # (scales, size): derivatives by the logarithm of each scale
    covariance_slopes: Array  # (scales, size, size)
    noise: Array  # (values,): the white variance, where it is learned
    noise_information: Array  # (values,): Fisher's, about its logarithm
    # Each value's record
    newest: Array  # the newest reading
    repeats: Array  # how often that has come again, to the digit
    usual_repeats: Array  # the running mean of that, over the values that it has left
    stated: Array  # the variance that it came with
    age: Array  # its age in ticks
    interval: Array  # ticks between the newest two
    readings: Array  # how many there have been
    score: Array  # the newest one's leave-one-out residual, in standard deviations
    error: Array  # the same in its unit
    mean_error: Array  # the long-run mean of its offset plus its slow error
    mean_error_count: Array  # how many independent slow errors are in that mean
    outlier_rate: Array  # the recent share of readings beyond the gate
    faulty_for: Array  # (values, 2): the seconds and the readings for which that share has been high
    refused: Array  # 1 if its newest reading was not believed
    steady_for: Array  # (values, 2): the same, since its error last changed by more than noise
    # Acquisition
    fix_values: Array  # how many values the last fix rested on; 0 while there is none
    since_search: Array  # since that fix
    better_fixes: Array  # searches in a row that have found a better place
    alternative: Array  # metres to that place
    mirrored: Array  # 1 while the mirror image of the position is as likely
    consistency: Array  # the running mean of the squared scores
    # For `travel.py`; empty in other groups
    trip: Array
    manoeuvres: Array  # the chance of each model of motion
    # For `grid.py`; empty in other groups
    averages: Array
    radio_mean: Array  # (values + 1,): the offsets and the path loss
    radio_covariance: Array
    radio_places: Array  # how many it has learned from, and the chance that the target strays outside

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
    models, radio = 1 + len(limits.MANOEUVRES), (values + 1) * scheme.gridded
    one = Belief(
        mean=np.r_[np.zeros(scheme.states), errors, np.zeros(copies)],
        covariance=covariance,
        frame=np.eye(3),
        scales=np.ones(scales),
        scale_information=np.full(scales, limits.PRIOR_INFORMATION),
        scales_moving=np.ones(scales),
        mean_slopes=np.zeros((scales, size)),
        covariance_slopes=np.zeros((scales, size, size)),
        noise=scheme.learns_noise * scheme.priors.white**2,
        noise_information=nothing + limits.PRIOR_INFORMATION,
        newest=nothing,
        repeats=nothing,
        usual_repeats=nothing + 1,
        stated=nothing,
        age=nothing + NEVER,
        interval=nothing + 1,
        readings=nothing,
        score=nothing,
        error=nothing,
        mean_error=nothing,
        mean_error_count=nothing + limits.PRIOR_INFORMATION,
        outlier_rate=nothing,
        faulty_for=np.zeros((values, 2)),
        refused=nothing,
        steady_for=np.zeros((values, 2)),
        fix_values=zero,
        since_search=zero,
        better_fixes=zero,
        alternative=zero,
        mirrored=zero,
        consistency=zero + 1,
        trip=np.array(Trip(0, 0, 0, 0, *limits.FIRST_TRIP, 0, 0, 0, 0, 0.5) * scheme.travels, float),
        manoeuvres=np.full(models * scheme.travels, 1 / models),
        averages=np.zeros((len(Averages._fields), values * scheme.gridded)),
        radio_mean=np.zeros(radio),
        radio_covariance=np.zeros((radio, radio)),
        radio_places=np.array([0.0, limits.OUTSIDE] * scheme.gridded),
    )
    belief = Belief(*[np.repeat(array[None], groups, axis=0) for array in one])
    coarse = (limits.LARGE_SITE_NOISE * limits.CROSSING_TIME * site.speed[:, None]) ** 2 * (
        scheme.kinds == DISTANCE
    )
    belief.noise[...] = np.maximum(belief.noise, coarse * scheme.learns_noise)
    renew_slow_errors(site, belief)
    if scheme.gridded:
        belief.radio_mean[...], belief.radio_covariance[...] = radio_prior(site)
        Averages(*belief.averages.swapaxes(0, 1)).noise[...] = limits.ERROR_PRIORS[SIGNAL].white ** 2
    return belief


def radio_prior(site: Site, common: float | None = None) -> tuple[Array, Array]:
    """The mean and the covariance of the grid's offsets and path loss. `common` replaces the deviation of the
    offset that all receivers share. A stated number may come from another tag, so it is only a good guess."""
    scheme, prior, count = site.scheme, limits.ERROR_PRIORS[SIGNAL], len(site.scheme.values)
    mean, learned = np.zeros((len(site.speed), count + 1)), np.zeros(count)
    if scheme.kinds[0] == SIGNAL:
        learned[scheme.with_offset] = 1.0
        mean[:, -1], deviation = limits.PATH_LOSS
        if not scheme.learns_path_loss:
            mean[:, -1] = site.path_loss[:, 0]
    else:
        mean[:, -1], deviation = limits.DEVICE_PATH_LOSS
    mean[:, :-1] = prior.mean_offset * learned
    offsets = prior.offset**2 * (np.eye(count) + 1) + (common or prior.common_offset) ** 2 * np.outer(
        learned, learned
    )
    covariance = block_diagonal([offsets, np.array([[deviation**2]])])
    return mean, np.broadcast_to(covariance, (len(mean), *covariance.shape))


def slow_variances(site: Site, belief: Belief) -> Array:
    """(groups, slow errors)."""
    scheme = site.scheme
    variances: Array = belief.scales @ scheme.scaled * scheme.priors.slow[scheme.with_slow] ** 2
    return variances


def white_variances(belief: Belief) -> Array:
    """(groups, values): of the newest readings, beyond any noise that the configuration states."""
    share = Trip(*belief.trip.T).white_share[:, None] if belief.trip.size else 1.0
    variances: Array = belief.noise + share * belief.stated
    return variances


def reading_variances(site: Site, belief: Belief) -> Array:
    """(groups, values): of the newest readings' whole error, but for their offsets."""
    variances = belief.noise + belief.stated + site.stated_noise
    variances[:, site.scheme.with_slow] += slow_variances(site, belief)
    return variances


def coarseness(site: Site, belief: Belief) -> Array:
    """(groups,): 1 where the readings are signals, or distances as coarse as those derived from signals. It
    falls to 0 for finer distances, and is 0 in any group that is not `gridded`."""
    if site.scheme.confined or not site.scheme.gridded:
        return np.full(len(belief.mean), float(site.scheme.gridded))
    slow = np.sqrt(slow_variances(site, belief)[:, 0])
    if slow.max() < limits.COARSE_SLOW[0]:
        return np.zeros(len(slow))
    white = np.median(np.sqrt(belief.noise) / np.maximum(belief.newest, 1.0), axis=1)
    shares: Array = np.interp(slow, limits.COARSE_SLOW, [0, 1]) * np.interp(
        white, limits.COARSE_WHITE, [0, 1]
    )
    return shares


def is_live(site: Site, belief: Belief) -> Mask:
    """(groups, values): heard lately, by the clock or by its own interval."""
    longest = np.maximum(limits.SILENT * belief.interval, limits.AVERAGING[1] / site.scheme.period)
    live: Mask = belief.age < longest
    return live


def recency(site: Site, belief: Belief) -> Array:
    """(groups, values): 1 for the newest reading, and less for each as it ages."""
    older = (belief.age - belief.age.min(axis=1, keepdims=True)) * site.scheme.period
    weights: Array = np.exp(-older / limits.TURN_TIME)
    return weights


def least_process_noise(site: Site, belief: Belief, speed: Array) -> Array:
    """A floor on the process noise's scale: a target that moves may turn, and one that has not been heard
    may have set off. `speed` is a share of the site's."""
    if not site.scheme.dimensions:
        return np.zeros(len(speed))
    unseen = belief.age.min(axis=1) * site.scheme.period
    walking = np.minimum(unseen / limits.TURN_TIME, 1.0) ** 2 * limits.WALKING_SPEED / site.speed
    scale: Array = limits.LEAST_MANOEUVRE * np.maximum(speed, walking) ** 2
    return scale


def persistent_errors(site: Site, belief: Belief, usual: Array | float = 0.0) -> Array:
    """(groups, slow errors): each sensor's offset plus slow error, less `usual`, and less the mean of that
    over its kind."""
    scheme, errors = site.scheme, np.zeros(belief.mean_error.shape) - usual
    errors[:, scheme.with_offset] += belief.mean[:, scheme.offsets]
    errors = errors[:, scheme.with_slow] + belief.mean[:, scheme.slows]
    result: Array = errors - errors @ scheme.scaled.T * reciprocal(scheme.scaled.sum(axis=1)) @ scheme.scaled
    return result


def renew_slow_errors(site: Site, belief: Belief) -> None:
    """Reset them to their stationary variance. Their cross-covariances must be zero already."""
    scheme, slow = site.scheme, slow_variances(site, belief)
    belief.covariance[:, scheme.slows, scheme.slows] = slow
    belief.covariance_slopes[:, :, scheme.slows, scheme.slows] = scheme.scaled * slow[:, None]


def path_loss(site: Site, belief: Belief) -> Array:
    """(groups, 1)."""
    place = site.scheme.path_loss
    return site.path_loss if place is None else belief.mean[:, place, None]
