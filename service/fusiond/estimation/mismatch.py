"""Tests whether a filter's model of motion is too sure of itself, and finds the process noise that mends it.

Under a right model, the corrections that readings make to a state are white, with the variance that the filter
itself gives. Under one with too little process noise, or in a manoeuvre, they keep pushing the same way. A biased
sensor does not do that for long, since the other sensors push back. So each state's corrections are summed over
about the filter's own memory, and a CUSUM test asks whether the sum is larger than the filter expects.

Once it is, that state gets more process noise. The amount is then steered until the sum is as large as expected,
and it ends when it no longer matters. A `drift` that is left to learn is steered in the same way all the time.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, reciprocal


class Thresholds(NamedTuple):
    forgetting: float = (
        0.25  # the most that one tick takes from the sum, so that it spans at least 4 readings
    )
    alarm: float = 10.0  # nats, for 4 times the expected variance: a right model gets there in some 10⁶ ticks
    suspicion: float = 3.0  # nats: enough to prefer a state, and to put off a verdict on a sensor
    largest: float = 12.0  # of a squared score times its weight, so that one tick alone raises no alarm
    steering: float = (
        0.2  # the change in log(noise) for each unit of excess: the noise then jitters by a half
    )
    negligible: float = 0.1  # of the corrections' variance: added noise below it ends
    faded: float = 1e-3  # of its own peak: the same, for a state that has no noise of its own
    remembered: float = 300.0  # ticks for which a fault is still reported, so that manoeuvres are told once


LIMITS = Thresholds()
# A test is an array (groups, FIELDS, states), and starts as zeros.
SUM, VARIANCE, TICKS, EVIDENCE, ADDED, PEAK, REPORTED = range(FIELDS := 7)


def advance(
    test: Array, correction: Array, variance: Array, prior: Array, states: Mask, learned: Mask | None = None
) -> Array | None:
    """Take one tick, in place. `variance` is that of the `correction`, and `prior` that of the state before it.
    `states` is (groups or 1, 2, states), as `suspects` gives it. Returns a variance to add at once, if there is any; that in
    `test[:, ADDED]` is to be added in every tick."""
    total, expected, ticks, evidence, added, peak, reported = test.swapaxes(0, 1)
    weight = np.minimum(np.maximum(variance, 0.0) / (prior + 1e-300), LIMITS.forgetting)
    kept = 1 - weight
    total *= kept
    total += correction
    kept *= kept
    expected *= kept
    expected += np.maximum(variance, 1e-12 * prior)
    ticks *= kept
    ticks += 1
    excess = np.minimum(weight * total * total / (expected + 1e-300), LIMITS.largest)
    np.maximum(evidence + 0.375 * excess - 0.693 * weight, 0.0, out=evidence)
    if np.count_nonzero(test[:, ADDED:]):
        added *= np.exp(LIMITS.steering * (excess - weight))
        np.maximum(peak, added, out=peak)
        over = (added < LIMITS.negligible * expected / ticks) | (added < LIMITS.faded * peak)
        if learned is not None:
            over &= ~learned
        added[over] = peak[over] = 0.0
        reported -= (reported > 0) & (added == 0)
    if evidence.max() < LIMITS.alarm:
        return None
    sudden = np.zeros(total.shape)
    for group in np.flatnonzero(evidence.max(axis=1) >= LIMITS.alarm):
        noisy, unread = states[group % len(states)]
        preferred = noisy & (evidence[group] >= LIMITS.suspicion)
        if not preferred.any():
            preferred = unread & (added[group] == 0)
        state = int(((evidence[group] + 1) * (preferred if preferred.any() else 1)).argmax())
        sudden[group, state] = square = max(total[group, state] ** 2, expected[group, state])
        added[group, state] = max(added[group, state], square / ticks[group, state])
        if learned is None or not learned[state]:
            reported[group, state] = LIMITS.remembered
        total[group] = evidence[group] = 0.0
    return sudden


def suspects(noisy: Mask, read: Mask) -> Mask:
    """The states that are suspected first: those where noise enters, and those of them that no sensor reads. A
    fault in one of the latter shows only in the states that it drives."""
    return np.array([noisy, noisy & ~read])


def note_jump(test: Array, jumped: Mask, states: Mask) -> None:
    """The guard has let these states of one group jump, which hides their corrections from the test. One jump is
    a step. A second before the first is forgotten is the model's fault."""
    noisy, unread = states
    blamed = next(own for own in (jumped & noisy, unread, jumped, ~jumped) if own.any())
    test[EVIDENCE] += (1.2 if test[REPORTED].any() else 0.7) * LIMITS.alarm * blamed


def doubt(test: Array, transition: Array, states: Mask) -> Array:
    """Of one group, by state. Where a state with no noise of its own needs some, the cause may instead be a biased
    sensor of the one state that drives it, as a wheel that reads too fast spoils a position. This is that bias."""
    noisy, unread = states
    lacking = np.sqrt(test[ADDED]) * ~noisy * (test[REPORTED] > 0)
    drives = np.abs(transition) * ~np.eye(len(noisy), dtype=bool) * (noisy & ~unread)
    sole = drives * (np.count_nonzero(drives, axis=1) == 1)[:, None]
    result: Array = (lacking[:, None] * reciprocal(sole)).max(axis=0)
    return result


def suspected(test: Array) -> bool:
    """Whether one group's model may be at fault just now."""
    return bool(test[EVIDENCE].max() >= LIMITS.suspicion)


def faults(test: Array) -> list[tuple[int, float]]:
    """Of one group: each state whose model is at fault, with the variance that it lacks in a tick."""
    return [(state, float(test[ADDED, state])) for state in np.flatnonzero(test[REPORTED]).tolist()]
