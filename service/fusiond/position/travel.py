"""How a phone or a vehicle moves between its fixes, where no process noise is stated.

It stays put for long, and then drives, turns and stops within one interval, so no single process noise suits
it. The filter's state therefore stays at the time of the last fix that was used. When the next one comes,
τ seconds later, a hidden Markov chain chooses among these models, and the chosen one makes the prediction:

    at rest:   p⁺ = p + w,        v⁺ = 0,      var(w) = CREEP² τ
    moving:    p⁺ = p + v⁺ τ,     v⁺ = v + a,  var(a) = σ², for each σ in MANOEUVRES

`extrapolate` gives the estimate between fixes.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, identity, reciprocal
from fusiond.position import limits
from fusiond.position.belief import NEVER, Belief, Trip, is_live, reading_variances, white_variances
from fusiond.position.linearise import in_plane
from fusiond.position.site import Site

_CHANGES = np.array([0.0, *limits.MANOEUVRES]) ** 2  # the variance of a, by model; the first is at rest
_ROUND = 2.448  # deviations that hold 95% of a round error


class Choice(NamedTuple):
    """(groups, values)."""

    refused: Mask  # the target cannot be there
    vague: Mask  # it agrees with the last fix, and is too coarse to add anything


def predict(site: Site, belief: Belief, readings: Array, previous: Array) -> Choice:
    """Bring the state up to this tick wherever a fix is to be used. `previous` has each receiver's last."""
    choice = Choice(*np.zeros((2, *readings.shape), bool))
    for row in np.flatnonzero(np.isfinite(readings).any(axis=1)):
        one = np.array([row])
        own = belief.take(one)
        refused, vague = _predict_one(site.take(one), own, readings[one], previous[one])
        choice.refused[row], choice.vague[row] = refused.repeat(2), vague.repeat(2)
        belief.put(one, own)
    return choice


def _predict_one(site: Site, belief: Belief, readings: Array, previous: Array) -> tuple[Mask, Mask]:
    """For a batch of one group. Arrays are by receiver, and by model."""
    trip, H = Trip(*belief.trip[0].tolist()), site.linear[0]
    fixes, before = (in_plane(site, belief, degrees).reshape(-1, 2) for degrees in (readings, previous))
    present, guard = np.isfinite(fixes[:, 0]), site.scheme.guard
    variances = reading_variances(site, belief)[0].reshape(-1, 2).mean(axis=1)
    if trip.elapsed == 0:  # the track has just started, at these fixes
        belief.trip[0] = trip._replace(variance=variances[present].min())
        return np.zeros(len(fixes), bool), np.zeros(len(fixes), bool)

    means, covariances = _predictions(belief.mean[0], belief.covariance[0], trip.elapsed)
    white = (white_variances(belief) + site.stated_noise)[0]
    spreads = (np.vecdot(H @ covariances, H) + white).reshape(len(means), -1, 2).mean(axis=-1)
    misses = ((fixes.ravel() - means @ H.T) ** 2).reshape(len(means), -1, 2).sum(axis=-1)
    squares = misses / spreads  # χ² with two degrees of freedom
    is_coarse = present & (variances > limits.VAGUE_FIX**2 * (trip.variance or np.inf))
    gone = np.hypot(*belief.mean[0, 2:4]) * trip.elapsed
    vague = is_coarse & (misses[0] < _ROUND**2 * variances) & (gone**2 < variances / 2)
    usable, model = present & ~vague, int(belief.manoeuvres[0].argmax())
    has_moved = ((fixes - before) ** 2).sum(axis=1) > 2 * limits.GATE**2 * variances
    leader = _leader(fixes, usable & (_may_lead(site, belief, has_moved) | (not guard)), usable, squares[-1])
    is_far = leader is not None and squares[[0, -1], leader].min() > limits.GATE**2

    if leader is None:  # only fixes that suit the present motion can be used
        refused = usable & (misses[model] > limits.GATE**2 * (spreads[model] + variances))
    elif is_far and guard and trip.refusals + 1 < limits.CONFIRMED:
        belief.trip[0] = trip._replace(refusals=trip.refusals + 1)
        return usable, vague
    else:
        apart = ((fixes - fixes[leader]) ** 2).sum(axis=1) / (variances + variances[leader])
        refused = usable & (apart > limits.REFUSAL**2) & guard
        # Where a walk of one interval is lost in the noise, only a velocity can show it.
        shows_rest = (limits.WALKING_SPEED * trip.elapsed) ** 2 > white[2 * leader] / 4
        model = _weigh(
            belief,
            spreads[:, leader],
            np.r_[squares[0, leader] if shows_rest else np.inf, squares[1:, leader]],
        )
        if is_far or is_coarse[leader]:  # it has flown, or the track is lost: start again there
            model, velocity = -1, (fixes[leader] - belief.mean[0, :2]) / trip.elapsed
            means[-1, :2], means[-1, 2:4] = fixes[leader], velocity * (np.hypot(*velocity) < limits.AIRLINER)
        elif model <= 1:  # the median of this χ² is 2 ln 2
            share = trip.white_share * limits.SHARE_STEP ** np.sign(squares[model, leader] - 2 * np.log(2))
            trip = trip._replace(white_share=np.clip(share, limits.LEAST_WHITE_SHARE, 1.0))
    if (used := usable & ~refused).any():
        best = int(np.where(used, variances, np.inf).argmin())
        belief.trip[0] = _after(trip, belief, fixes[best] - belief.mean[0, :2], variances[best], model != 0)
        belief.mean[0], belief.covariance[0] = means[model], covariances[model]
    return refused, vague


def _weigh(belief: Belief, spreads: Array, squares: Array) -> int:
    """One step of the Markov chain, for a fix with this variance and χ² by model. Returns the likeliest."""
    switch = -np.expm1(-Trip(*belief.trip[0]).elapsed / limits.MANOEUVRE_TIME)
    logs = np.log(((1 - switch) * belief.manoeuvres[0] + switch / len(_CHANGES)) / spreads) - squares / 2
    chances = np.exp(logs - logs.max())
    belief.manoeuvres[0] = chances / chances.sum()
    return int(chances.argmax())


def _predictions(mean: Array, covariance: Array, seconds: float) -> tuple[Array, Array]:
    """By model."""
    F = np.tile(identity(len(mean)), (len(_CHANGES), 1, 1))
    F[0, 2:4, 2:4], F[1:, :2, 2:4] = 0.0, seconds * identity(2)
    covariances = F @ covariance @ F.mT
    covariances[:, :4, :4] += _CHANGES[:, None, None] * np.kron(
        [[seconds**2, seconds], [seconds, 1]], identity(2)
    )
    covariances[:, :2, :2] += limits.CREEP**2 * seconds * identity(2)
    return F @ mean, covariances


def _rates(site: Site, belief: Belief) -> tuple[Array, Mask]:
    """(groups, receivers): fixes a second, which fall to 0 in a silence; and whose last was refused."""
    rates = (belief.age < NEVER) / np.maximum(belief.interval, belief.age) / site.scheme.period
    return rates[:, ::2], belief.refused[:, ::2] > 0


def _may_lead(site: Site, belief: Belief, has_moved: Mask) -> Mask:
    """Which receivers may say that the target has changed its motion.

    One that others contradict must have moved itself: a tablet that was left at home has not. If it was wrong
    the last time, or the target is under way, it must also report more often than they do: a cloud service
    that repeats old fixes does not.
    """
    (rates,), (was_refused,) = _rates(site, belief)
    live = is_live(site, belief)[0] | site.holds[0]
    rival = (rates * live[::2] * ~was_refused * (1 - identity(len(rates)))).max(axis=1)
    needed = np.where(was_refused, limits.MORE_OFTEN, (belief.manoeuvres[0].argmax() > 0) / limits.MORE_OFTEN)
    movers = has_moved & (rates > needed * rival)
    others = (
        ~was_refused & (rates * limits.MORE_OFTEN > rival) & ~movers.any()
    )  # a slow drift moves nobody far
    may: Mask = (rival == 0) | movers | others
    return may


def _leader(fixes: Array, candidates: Mask, usable: Mask, squares: Array) -> int | None:
    """The fix by which the model is chosen: of three or more the most central, else the least surprising."""
    if usable.sum() > 2:
        distances = np.linalg.norm(fixes[:, None] - fixes[usable], axis=-1).sum(axis=1)
        return int(np.where(usable, distances, np.inf).argmin())
    return int(np.where(candidates, squares, np.inf).argmin()) if candidates.any() else None


def _after(trip: Trip, belief: Belief, step: Array, variance: float, is_moving: bool) -> Trip:
    """The record after a fix that lies `step` metres from the last."""
    old, new, length = belief.mean[0, 2:4], step / trip.elapsed, float(np.hypot(*step))
    is_clear = length**2 > limits.REFUSAL**2 * (variance + trip.variance)
    persistence = is_moving * max(2 * (old @ new) / (old @ old + new @ new + 1e-12), 0.0)
    speed, stride, quiet = trip.speed, trip.stride, trip.goes_quiet
    if trip.elapsed > limits.SILENT * trip.interval > 0:
        quiet = length < 2 * stride
    elif is_clear and persistence > 0:
        stride = max(length, limits.TRIP_MEMORY * stride)
    if is_clear:
        speed = min(max(np.hypot(*new), limits.TRIP_MEMORY * speed), limits.AIRLINER)
    # Until a second fix carries on the same way, a sudden step may be a reflection.
    is_unconfirmed = is_clear and persistence < 0.5 and (trip.jump > 0 or trip.persistence < 0.5)
    jump = length * (is_unconfirmed and trip.elapsed < limits.SETTING_OFF)
    rested = (trip.rested + trip.elapsed) * (not is_clear)
    return Trip(
        0.0, trip.elapsed, variance, persistence, speed, stride, quiet, jump, 0.0, rested, trip.white_share
    )


def fold_common_error(site: Site, belief: Belief, x: Array) -> None:
    """A slow error that all receivers share cannot be told from motion, so it goes into the position."""
    if len(slows := site.scheme.slows):
        weights = (belief.age < NEVER) * (belief.refused == 0) / np.maximum(belief.interval, belief.age)
        weights, errors = weights[:, ::2], np.zeros(belief.age.shape)
        errors[:, site.scheme.with_slow] = belief.mean[:, slows]
        common = np.vecmat(weights, errors.reshape(len(x), -1, 2)) * reciprocal(weights.sum(axis=1))[:, None]
        belief.mean[:, slows] -= np.tile(common, len(slows) // 2)
        belief.mean[:, :2] += common
        x[:, :2] += common


def extrapolate(site: Site, belief: Belief, x: Array, P: Array) -> tuple[Array, Array, Array]:
    """From the state at the last fix to the present one, with its covariance and the radius of that step.

    The target keeps its course as far as the last two intervals agree, and only until the next fix is
    overdue: a tracker that goes quiet has most likely stopped, and then the last fix is the best guess.
    """
    trip, x, P = Trip(*belief.trip.T), x.copy(), P.copy()
    speed, is_due = np.linalg.norm(x[:, 2:4], axis=1), trip.elapsed <= limits.OVERDUE * trip.interval
    is_under_way = speed**2 > np.minimum(
        limits.MOVING_SCORE**2 * diagonal(P)[:, 2:4].sum(axis=1), limits.WALKING_SPEED**2
    )
    x[:, 2:4] *= is_due[:, None]
    kept = trip.persistence * np.exp(-((trip.interval / limits.SETTING_OFF) ** 2))
    x[:, :2] += (kept * trip.elapsed)[:, None] * x[:, 2:4]

    gone = np.maximum(np.maximum(speed, trip.speed), limits.WALKING_SPEED) * trip.elapsed
    # One that reports on moving would have reported more than a step. So may one that falls silent at rest.
    is_bounded = site.holds.any(axis=1) | (trip.goes_quiet > 0)
    step = np.minimum(gone, np.maximum(trip.stride, speed * trip.interval)) / np.where(is_under_way, 1, 2)
    unsure = np.where(is_under_way | is_due, gone, np.hypot(step, limits.WALKING_SPEED * trip.elapsed / 2))
    # The longer a target has rested, the less likely it is to set off just now.
    resting = trip.elapsed / (trip.elapsed + np.minimum(trip.rested, limits.SETTING_OFF) + site.scheme.period)
    reach: Array = np.where(is_bounded, step, unsure) * np.where(is_under_way, limits.DETOUR, resting)
    lasting = (1 - trip.white_share) * trip.variance  # the part of a fix's error that the filter leaves out
    P[:, :2, :2] += (lasting + (reach / _ROUND) ** 2)[:, None, None] * identity(2)
    return x, P, reach


def alternative(site: Site, belief: Belief) -> Array:
    """Metres to another place where the target may be: where it was before a sudden step, or where refused
    receivers put it, unless the others clearly outweigh them."""
    rates, was_refused = _rates(site, belief)
    is_open = limits.MORE_OFTEN * np.vecdot(rates, was_refused) > np.vecdot(rates, ~was_refused)
    distances = np.linalg.norm(belief.error.reshape(len(rates), -1, 2), axis=-1)
    furthest: Array = np.maximum(is_open * (distances * was_refused).max(axis=1), Trip(*belief.trip.T).jump)
    return furthest
