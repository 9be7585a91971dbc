"""The filter: a level that walks at a pace which is unknown, and changes.

One Kalman filter runs for each of several paces. They are weighed by how well they predict, and each takes a
little from the rest at every reading, so that it is ready when its pace comes (interacting multiple models).
"""

from math import exp, sqrt
from typing import NamedTuple

from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.limits import GATE, MOVEMENT_MEMORY, NOISE_MEMORY, PACE_MEMORY, PACE_SWITCH, PACES

TINY = 1e-200  # stands in for a variance of 0
_STAY = 1 - PACE_SWITCH  # the chance in one reading that a pace is kept
_SWITCH = PACE_SWITCH / len(PACES)  # and that each one is taken up
_WORST_MISFIT = 2 * GATE**2  # squared deviations that one reading can count against a pace


class Motion(NamedTuple):
    tick: int
    mean: float
    variance: float
    drift: float  # the variance by which it moves in a tick
    usual_drift: float  # the same, over a long time
    gain: float  # the share that the newest reading had
    leap: float  # the variance of the leap that it showed; 0 if it showed none
    surprise: float  # the recent squared innovation, for each tick
    trail: float  # where a sensor that lags by MOVEMENT_MEMORY would be
    movement: float  # the recent greatest distance from the trail
    filters: tuple[tuple[float, float, float], ...]  # the mean, variance and probability for each pace


class Forecast(NamedTuple):
    mean: float
    variance: float
    drift: float
    movement: float


def start(tick: int, mean: float, variance: float, drift: float) -> Motion:
    filters = ((mean, variance, 1 / len(PACES)),) * len(PACES)
    return Motion(tick, mean, variance, drift, drift, 1.0, 0.0, variance + drift, mean, 0.0, filters)


def predict(motion: Motion, tick: int) -> Forecast:
    """In a silence the quantity may also keep on in the way that it was going."""
    gap = tick - motion.tick
    course = motion.movement * min(gap - 1, MOVEMENT_MEMORY) / MOVEMENT_MEMORY if gap > 1 else 0.0
    return Forecast(
        motion.mean, motion.variance + motion.drift * gap + course**2, motion.drift, motion.movement
    )


def update(
    motion: Motion, tick: int, reading: float, noise: float, weighed: float, drift: float | None
) -> Motion:
    """Take in the sensors' joint reading.

    Its error has the variance `noise`, but is `weighed` as more where it lasts. `drift` is a stated pace.
    """
    gap, square = tick - motion.tick, (reading - motion.mean) ** 2
    bound = GATE**2 * (motion.variance + motion.drift * gap + noise)
    leap = square if square > bound else 0.0
    surprise = greater(motion.surprise + (lesser(square, bound) / gap - motion.surprise) / PACE_MEMORY, TINY)

    common_mean, common_variance, jolt = motion.mean, motion.variance, GATE**2 * leap
    filters, total, mean, moved, gains, variance = [], 0.0, 0.0, 0.0, 0.0, 0.0
    for pace, (x, P, probability) in zip(PACES, motion.filters, strict=True):
        probability = _STAY * probability + _SWITCH
        taken, q = _SWITCH / probability, pace * surprise if drift is None else drift
        x += taken * (common_mean - x)
        P += taken * (common_variance - P) + q * gap + jolt + TINY
        innovation, S = reading - x, P + noise
        if not leap:  # a leap says nothing of the pace
            probability *= exp(-0.5 * lesser(innovation * innovation / S, _WORST_MISFIT)) / sqrt(S)
        K = P / (P + weighed)
        x, P = x + K * innovation, K * weighed
        filters.append((x, P, probability))
        away = x - reading
        total += probability
        mean += probability * away
        moved += probability * q
        gains += probability * K
        variance += probability * (P + away * away)
    mean /= total
    variance, mean = greater(variance / total - mean**2, TINY), reading + mean

    keep = exp(-gap / MOVEMENT_MEMORY)
    trail = mean + keep * (motion.trail - mean)
    movement = greater(abs(mean - trail), keep * motion.movement)
    scaled = tuple([(x, P, probability / total) for x, P, probability in filters])
    moved /= total
    # A first guess far too high, or junk, is soon forgotten.
    usual = lesser(motion.usual_drift + (moved - motion.usual_drift) / NOISE_MEMORY, 2 * surprise + moved)
    return Motion(tick, mean, variance, moved, usual, gains / total, leap, surprise, trail, movement, scaled)


def calm(motion: Motion, reach: float) -> Motion:
    """Forget any movement beyond `reach`."""
    if motion.movement <= reach and motion.surprise <= reach * reach:
        return motion
    trail = motion.mean + max(-reach, min(motion.trail - motion.mean, reach))
    surprise = max(min(motion.surprise, reach * reach), TINY)
    return motion._replace(surprise=surprise, trail=trail, movement=min(motion.movement, reach))


def confine(motion: Motion, low: float, high: float) -> Motion:
    if low <= motion.mean <= high:
        return motion
    filters = tuple((max(low, min(x, high)), P, probability) for x, P, probability in motion.filters)
    return motion._replace(mean=max(low, min(motion.mean, high)), filters=filters)
