"""The filter: a random walk whose process noise is unknown, and changes.

One scalar Kalman filter runs for each of several process noises q:

    P ← P + q · ticks      K = P / (P + R)      x ← x + K (z − x)      P ← K R

Each is weighted by how well it has lately predicted the readings, and takes a little from the mixture at
every reading, so that it is ready when its turn comes (interacting multiple models). The weights rest on the
squared innovations alone, and not on R. So a noise that was learned wrongly cannot make the estimate lag.
"""

from dataclasses import dataclass, replace
from math import exp

from fusiond.estimators.level.records import TINY, Setup

_STEP_ROOM = 100.0  # times a step's square: the variance that makes every filter start from the reading
_MOST_MOVEMENT = 100.0  # deviations of an innovation, so that junk that was followed is soon forgotten


@dataclass(slots=True)
class Filter:
    """It is not changed once it is made."""

    tick: int
    mean: float
    variance: float
    gain: float  # that the newest reading had
    process_noise: float  # for each tick, lately
    mean_process_noise: float  # over some hundreds of readings
    usual_process_noise: float  # as the movement over a long time shows it
    innovation: float  # the recent mean square, for each tick
    consistency: float  # the mean of the squared innovation over its variance
    residual: float  # the recent mean of reading − estimate, which shows if the estimate lags
    rate: float  # the recent change in a tick
    trail: float  # the estimate over the last `movement_memory` ticks
    movement: float  # the recent greatest distance from that
    stepped: int  # the tick of the newest step
    step: float  # the square of the step that the newest reading showed; 0 if it showed none
    models: list[tuple[float, float, float]]  # x, P and the probability, for each process noise


def start(setup: Setup, tick: int, mean: float, variance: float, process_noise: float) -> Filter:
    count, q = (len(setup.limits.process_noises), process_noise)
    if setup.process_noise is not None:
        count, q = 1, setup.process_noise
    models = [(mean, variance, 1 / count)] * count
    return Filter(
        tick, mean, variance, 1.0, q, q, q, variance + q, 1.0, 0.0, 0.0, mean, 0.0, tick - 1, 0.0, models
    )


def variance_at(setup: Setup, state: Filter, tick: int) -> float:
    """Of the prediction. In a silence the quantity may also keep the course that it had."""
    gap = tick - state.tick
    course = state.rate * min(gap - 1, setup.limits.movement_memory) if gap > 1 else 0.0
    return state.variance + state.process_noise * gap + course * course


def update(setup: Setup, state: Filter, tick: int, reading: float, noise: float) -> Filter:
    """Take in a reading that has been believed. One beyond the gate is a step of the quantity."""
    limits, before, variance, gap = setup.limits, state.mean, state.variance, tick - state.tick
    square, expected = (reading - before) ** 2, variance + state.process_noise * gap + noise
    most = limits.gate * limits.gate * expected
    steps, counted = square > most, most if square > most else square
    innovation = state.innovation + (counted / gap - state.innovation) / limits.innovation_memory + TINY

    unit, stated = innovation * gap, setup.process_noise
    ladder = limits.process_noises if stated is None else (stated / innovation,)
    room, sharpness = (_STEP_ROOM * square, 0.0) if steps else (0.0, -0.5 / unit)
    switch, worst = limits.switch_probability / len(ladder), -limits.gate * limits.gate
    # The best gain is 1 − R / (the mean squared innovation), so movement that is no noise is not smoothed.
    least = unit - setup.limits.activity_change * noise if stated is None else 0.0
    models = []
    total = shift = spread = gain = share = 0.0
    for ratio, (x, P, p) in zip(ladder, state.models):  # noqa: B905
        p += switch
        mixed = switch / p
        error = reading - x + mixed * (x - before)
        P += mixed * (variance - P) + ratio * unit + room
        P = P if least < P else least
        K = P / (P + noise)
        loss = sharpness * error * error
        p *= exp(loss if loss > worst else worst)
        away, P = (K - 1) * error, K * noise
        models.append((reading + away, P, p))
        total += p
        shift += p * away
        spread += p * (P + away * away)
        gain += p * K
        share += p * ratio if ratio < 1 else p  # the quantity moves no more than the readings do
    shift /= total
    mean = reading + shift

    # A step is no part of the quantity's course.
    step, keep = mean - before if steps else 0.0, exp(-gap / limits.movement_memory)
    moved = keep * (mean - step - state.trail)
    movement = keep * state.movement
    movement = abs(moved) if abs(moved) > movement else movement
    if steps:
        movement = max(movement, min(abs(step), _MOST_MOVEMENT * expected**0.5))
    usual = state.usual_process_noise
    usual += (2 * moved * moved / limits.movement_memory - usual) * gap / (gap + limits.noise_memory)
    q = share / total * innovation if stated is None else stated
    return Filter(
        tick,
        mean,
        abs(spread / total - shift * shift) + TINY,
        gain / total,
        q,
        min(
            state.mean_process_noise + (q - state.mean_process_noise) / limits.noise_memory,
            2 * innovation + q,
        ),
        min(usual, _MOST_MOVEMENT**2 * expected) if stated is None else stated,
        innovation,
        state.consistency + (counted / expected - state.consistency) / limits.noise_memory,
        state.residual - (shift + state.residual) / limits.verdict,
        state.rate + ((mean - step - before) / gap - state.rate) / (limits.spike + 1),
        mean - moved,
        movement,
        tick if steps else state.stepped,
        square if steps else 0.0,
        [(x, P, p / total) for x, P, p in models],
    )


def confine(state: Filter, low: float, high: float) -> Filter:
    if low <= state.mean <= high:
        return state
    models = [(max(low, min(x, high)), P, p) for x, P, p in state.models]
    mean = max(low, min(state.mean, high))
    return replace(state, mean=mean, trail=state.trail + mean - state.mean, models=models)
