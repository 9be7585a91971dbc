"""The best linear estimates by dense Gaussian conditioning, with no recursion and none of the engine's code.

Every variable of a run is written as mean + factor @ e, where e is one long vector of uncorrelated unit
noises. Conditioning is then a projection of factors, and so is the choice of weights. No covariance is
formed or inverted on the way, which keeps the answers right where the joint covariance is singular.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

RANK = 1e-11  # rows have unit length, so anything smaller is rounding


class Variable(NamedTuple):
    mean: np.ndarray
    factor: np.ndarray


class Guess(NamedTuple):
    """An estimate, and the factor of its error."""

    x: np.ndarray
    error: np.ndarray

    @property
    def P(self):
        return self.error @ self.error.T


def square_root(covariance):
    covariance = np.array(covariance, dtype=float)
    unit = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return unit[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))


def regress(target, given, sizes):
    """W that makes `target - W @ given` smallest. `sizes` gives the scale of each row of `given`."""
    if not len(given):
        return np.zeros((len(target), 0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    involved = given.any(axis=0)  # most noises belong to other sensors, or to later ticks
    left, values, right = np.linalg.svd(given[:, involved] / sizes[:, None], full_matrices=False)
    kept = values > RANK
    return (target[:, involved] @ right[kept].T / values[kept]) @ left[:, kept].T / sizes


class Oracle:
    """The joint distribution of the states and readings of a group with a stated `initial`.

    `groups` holds the resolved group as it is at each tick, and `inputs` the control input.
    """

    def __init__(self, groups, inputs=None):
        self.group = groups[0]
        model, sensors = self.group.model, self.group.sensors
        n, values = len(model.transition), sum(len(sensor.observation) for sensor in sensors.values())
        self._noises, self._guesses = 0, {}
        self._capacity = n + len(groups) * (len(model.process_noise) + n + 3 * values)
        self._w = [self._fresh(square_root(group.model.process_noise)) for group in groups]
        self.states = self._states([group.model for group in groups], inputs)
        self.readings = {name: self._readings([g.sensors[name] for g in groups]) for name in sensors}

    def _fresh(self, root):
        factor = np.zeros((len(root), self._capacity))
        factor[:, self._noises : self._noises + root.shape[1]] = root
        self._noises += root.shape[1]
        return factor

    def _flutter(self, variance, matrix, x):
        """(a white scalar less its mean) · matrix @ x, which is uncorrelated with everything else."""
        moment = matrix @ np.column_stack([x.mean, x.factor])
        return self._fresh(variance**0.5 * np.linalg.qr(moment.T, mode="r").T)

    def _states(self, models, inputs):
        first = models[0]
        n = len(first.transition)
        M = np.eye(n) if first.descriptor is None else np.array(first.descriptor)
        # x follows from M x, and from the equations with nothing on their left side.
        algebraic = scipy.linalg.null_space(M.T).T
        dynamic = scipy.linalg.orth(M).T
        carried = M @ np.column_stack(
            [first.initial.mean, self._fresh(square_root(first.initial.covariance))]
        )
        states = []
        for k, (model, w) in enumerate(zip(models, self._w, strict=True)):
            A = np.array(model.transition, dtype=float)
            if model.perturbation is not None:
                g_mean, g_variance = model.perturbation.moments()
                A = A + g_mean * np.array(model.perturbation.matrix)
            push = np.zeros(n) if model.input is None else np.array(model.input.matrix) @ inputs[k]
            drive = np.column_stack([push, np.array(model.noise_input) @ w])
            x = np.linalg.solve(
                np.vstack([dynamic @ M, algebraic @ A]), np.vstack([dynamic @ carried, -algebraic @ drive])
            )
            states.append(Variable(x[:, 0], x[:, 1:]))
            carried = A @ x + drive
            if model.perturbation is not None:
                carried[:, 1:] += self._flutter(g_variance, np.array(model.perturbation.matrix), states[-1])
        return states

    def _readings(self, sensors):
        readings = []
        for sensor, x, w, product in zip(sensors, self.states, self._w, self._products(sensors), strict=True):
            C = np.array(sensor.observation)
            alpha, variance = (1.0, 0.0) if sensor.fading is None else sensor.fading.moments()
            factor = alpha * C @ x.factor + product + self._fresh(square_root(sensor.noise))
            if variance:
                factor += self._flutter(variance, C, x)
            if sensor.coupling is not None:
                factor += np.array(sensor.coupling) @ w
            scale = np.broadcast_to(sensor.scale or 1.0, len(C))
            mean = scale * (alpha * C @ x.mean) + np.array(sensor.offset or 0.0)
            readings.append(Variable(mean, scale[:, None] * factor))
        return readings

    def _products(self, sensors):
        """The factors of r C̃ x at all ticks, from E[r_j r_k] · C̃ E[x_j x_kᵀ] C̃ᵀ."""
        ticks, gain = len(sensors), sensors[0].multiplicative
        if gain is None:
            return [0.0] * ticks
        pairs = zip(sensors, self.states, strict=True)
        seen = np.vstack([np.array(s.multiplicative.observation) @ np.column_stack(x) for s, x in pairs])
        tick = np.repeat(np.arange(ticks), len(gain.observation))
        r = gain.variance / (1 - gain.correlation**2) * gain.correlation ** np.abs(tick[:, None] - tick)
        return np.split(self._fresh(square_root(r * (seen @ seen.T))), ticks)

    def condition(self, tick, used):
        """The state at `tick`, given `used`: {(sensor, tick): values}, with NaN for a missing value."""
        key = tick, *((at, values.tobytes()) for at, values in used.items())
        if key not in self._guesses:  # every kind of weights starts from the same local estimates
            self._guesses[key] = self._condition(tick, used)
        return self._guesses[key]

    def _condition(self, tick, used):
        x = self.states[tick]
        rows, surprises = [np.zeros((0, self._capacity))], [np.zeros(0)]
        for (sensor, k), values in used.items():
            reading, present = self.readings[sensor][k], ~np.isnan(values)
            rows.append(reading.factor[present])
            surprises.append((values - reading.mean)[present])
        given = np.vstack(rows)
        gain = regress(x.factor, given, np.linalg.norm(given, axis=1))
        return Guess(x.mean + gain @ np.concatenate(surprises), x.factor - gain @ given)

    def fuse(self, tick, used, kind, sees=None):
        """The best estimate of that kind. `sees` lists the states of each sensor that cannot see them all."""
        if kind == "measurement":
            return self.condition(tick, used)
        names = list(self.group.sensors)
        local = [self.condition(tick, {k: v for k, v in used.items() if k[0] == name}) for name in names]
        n = len(local[0].x)
        visible = [(sees or {}).get(name, range(n)) for name in names]
        by_state = [[guess for guess, its in zip(local, visible, strict=True) if s in its] for s in range(n)]
        return {"matrix": _matrix, "diagonal": _diagonal, "scalar": _scalar}[kind](by_state)


def _disagreements(guesses, state):
    """Differences from the first estimate of one state: their values, the factors of these, their sizes."""
    first, *others = guesses
    values = np.array([other.x[state] - first.x[state] for other in others])
    factors = np.array([first.error[state] - other.error[state] for other in others])
    sizes = np.array([np.linalg.norm([first.error[state], other.error[state]]) for other in others])
    return values, factors.reshape(len(others), first.error.shape[1]), sizes


def _improve(by_state, states):
    """Weights that sum to the identity are the first estimate plus any multiple of the disagreements."""
    x = np.array([by_state[s][0].x[s] for s in states])
    error = np.array([by_state[s][0].error[s] for s in states])
    parts = zip(*(_disagreements(by_state[s], s) for s in states), strict=True)
    values, factors, sizes = map(np.concatenate, parts)
    W = regress(error, factors, sizes)
    return Guess(x + W @ values, error - W @ factors)


def _matrix(by_state):
    return _improve(by_state, range(len(by_state)))


def _diagonal(by_state):
    parts = zip(*(_improve(by_state, [s]) for s in range(len(by_state))), strict=True)
    return Guess(*map(np.concatenate, parts))


def _scalar(by_state):
    first, *others = by_state[0]
    assert all(len(guesses) == len(others) + 1 for guesses in by_state), "every sensor must see every state"
    factors = np.array([(first.error - other.error).ravel() for other in others])
    sizes = np.full(len(others), np.linalg.norm(first.error))
    weights = regress(first.error.reshape(1, -1), factors, sizes)[0]
    pairs = list(zip([1 - weights.sum(), *weights], by_state[0], strict=True))
    return Guess(sum(w * guess.x for w, guess in pairs), sum(w * guess.error for w, guess in pairs))


def usable(arrivals, late, max_delay, start):
    """The readings that the `late` rule admits, as (arrival tick, sensor, stamp tick, values).

    `arrivals` has the same form, in order of arrival.
    """
    fresh = [(at, sensor, k, y) for at, sensor, k, y in arrivals if at - k <= max_delay and k >= start]
    if late == "reorder":
        first = {}
        for arrival in fresh:
            first.setdefault(arrival[1:3], arrival)
        return list(first.values())
    admitted, newest = [], {}
    for at, sensor, k, y in sorted(fresh, key=lambda arrival: (arrival[0], -arrival[2])):
        if k > newest.get(sensor, start - 1):
            newest[sensor] = k
            admitted.append((at, sensor, k, y))
    return admitted
