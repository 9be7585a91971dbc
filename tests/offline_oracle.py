"""The steady state of the offline-gain predictor for one sensor, by averaging over every age of arrival."""

from typing import NamedTuple

import numpy as np


class Steady(NamedTuple):
    gain: np.ndarray
    covariance: np.ndarray


def offline_gain(group, ages, *, knows_loss=True, steps=500):
    """Iterate the second moment of s = [x, x̂, y, then x̂ and y of each earlier tick] for a stable plant.

    With `knows_loss` false this is the earlier estimator, whose innovation lacks γ: it is
    z − Σ p_m α C x̂, where z is zero in a tick with no reading.
    """
    model, (sensor,) = group.model, group.sensors.values()
    A, C, gamma = np.array(model.transition), np.array(sensor.observation), np.array(model.noise_input)
    g, g_variance = model.perturbation.moments()
    hat = np.array(model.perturbation.matrix)
    alpha, variance = sensor.fading.moments()
    F, (m, n), depth = A + g * hat, C.shape, len(ages)
    pick = np.eye(n + depth * (n + m))
    x = pick[:n]
    slots = np.split(pick[n:], depth)
    guess, y = [slot[:n] for slot in slots], [slot[n:] for slot in slots]
    expected = sum(p * alpha * C @ past for p, past in zip(ages, guess, strict=True))
    if knows_loss:
        expected = expected / sum(ages)
    cases = [(p, reading - expected) for p, reading in zip(ages, y, strict=True)]
    cases.append((1 - sum(ages), 0 * expected if knows_loss else -expected))

    moment = x.T @ x
    for _ in range(steps):
        spread = sum(p * nu @ moment @ nu.T for p, nu in cases)
        K = sum(p * F @ (x - guess[0]) @ moment @ nu.T for p, nu in cases) @ np.linalg.pinv(spread)
        X = x @ moment @ x.T
        N = gamma @ np.array(model.process_noise) @ gamma.T + g_variance * hat @ X @ hat.T
        R = np.array(sensor.noise) + variance * C @ (F @ X @ F.T + N) @ C.T
        entry = x.T + alpha * y[0].T @ C
        following = entry @ N @ entry.T + y[0].T @ R @ y[0]
        for p, nu in cases:
            step = np.vstack([F @ x, F @ guess[0] + K @ nu, alpha * C @ F @ x, *slots[:-1]])
            following += p * step @ moment @ step.T
        moment = following
    return Steady(K, (x - guess[0]) @ moment @ (x - guess[0]).T)


def ages_from_delays(delays):
    """The chance that the newest packet to arrive in a tick is m ticks old, when each draws its own delay."""
    return [p * float(np.prod([1 - q for q in delays[:m]])) for m, p in enumerate(delays)]
