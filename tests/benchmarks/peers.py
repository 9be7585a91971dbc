"""FilterPy and Stone Soup doing fusiond's job for one linear Gaussian group with a stated `initial`.

A peer's `step` takes the (sensor index, tick, values) that arrived in the next tick, counted from 0, and
returns the fused x and P. `local` holds each sensor's own estimate.
"""

from datetime import datetime, timedelta

import numpy as np
import scipy.linalg
from filterpy.kalman import KalmanFilter
from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater


def state_noise(model):
    gamma = np.eye(len(model.transition)) if model.noise_input is None else np.array(model.noise_input)
    return gamma @ np.array(model.process_noise) @ gamma.T


class Refiltering:
    """One FilterPy filter, wound back when a reading is late."""

    def __init__(self, model, sensor, max_delay):
        self.filter = f = KalmanFilter(len(model.transition), len(sensor.observation))
        f.x, f.P = np.array(model.initial.mean), np.array(model.initial.covariance)
        f.F, f.Q = np.array(model.transition), state_noise(model)
        f.H, f.R = np.array(sensor.observation), np.array(sensor.noise)
        self.readings, self.gains, self._before = {}, {}, {}
        self._max_delay = max_delay

    def run(self, since, now):
        f = self.filter
        if since < now:
            f.x, f.P = self._before[since]
        for tick in range(since, now + 1):
            self._before[tick] = f.x, f.P
            if tick:
                f.predict()
            if tick in self.readings:
                f.update(self.readings[tick])
                self.gains[tick] = f.K
        for past in (self.readings, self.gains, self._before):
            past.pop(now - self._max_delay - 1, None)


class FilterPy:
    """The cheapest fusion: by inverse covariance, as if the local errors were independent."""

    def __init__(self, group):
        self._locals = [
            Refiltering(group.model, sensor, group.max_delay) for sensor in group.sensors.values()
        ]
        self._tick = -1

    @property
    def local(self):
        return np.array([each.filter.x for each in self._locals])

    def step(self, arrived):
        self._tick += 1
        since = [self._tick] * len(self._locals)
        for sensor, tick, y in arrived:
            self._locals[sensor].readings[tick] = y
            since[sensor] = min(since[sensor], tick)
        for each, tick in zip(self._locals, since, strict=True):
            each.run(tick, self._tick)
        self.fused = self._fuse(min(since))
        return self.fused

    def _fuse(self, since):
        information = np.linalg.inv([each.filter.P for each in self._locals])
        P = np.linalg.inv(information.sum(axis=0))
        return P @ np.matvec(information, self.local).sum(axis=0), P


class ExactFilterPy(FilterPy):
    """Matrix weights from the cross-covariances, which gives fusiond's answer."""

    START_UP = 30  # ticks in which the joint covariance may be singular

    def __init__(self, group):
        super().__init__(group)
        filters = [each.filter for each in self._locals]
        count, self._n = len(filters), len(filters[0].x)
        self._F = np.kron(np.eye(count), filters[0].F)
        self._Q = np.tile(filters[0].Q, (count, count))
        self._H = scipy.linalg.block_diag(*(f.H for f in filters))
        self._R = scipy.linalg.block_diag(*(f.R for f in filters))
        self._identity = np.eye(count * self._n)
        self._differences = self._identity[self._n :] - np.tile(self._identity[: self._n], (count - 1, 1))
        self._priors = {0: np.tile(filters[0].P, (count, count))}
        self._max_delay = group.max_delay

    def _fuse(self, since):
        n, D = self._n, self._differences
        for tick in range(since, self._tick + 1):
            K = np.zeros(self._H.T.shape)
            for i, each in enumerate(self._locals):
                if (gain := each.gains.get(tick)) is not None:
                    K[i * n : (i + 1) * n, i * gain.shape[1] : (i + 1) * gain.shape[1]] = gain
            rest = self._identity - K @ self._H
            joint = rest @ self._priors[tick] @ rest.T + K @ self._R @ K.T
            self._priors[tick + 1] = self._F @ joint @ self._F.T + self._Q
        self._priors.pop(self._tick - self._max_delay, None)
        spread = D @ joint
        if self._tick < self.START_UP:
            W = np.linalg.lstsq(spread @ D.T, spread[:, :n], rcond=1e-10)[0].T
        else:
            W = np.linalg.solve(spread @ D.T, spread[:, :n]).T
        x = self.local.ravel()
        return x[:n] - W @ (D @ x), joint[:n, :n] - W @ spread[:, :n]


class StoneSoup:
    """Its Kalman filters and covariance intersection, for readings on time of single states."""

    def __init__(self, group, weights=None):
        model = group.model
        self._predictor = KalmanPredictor(
            LinearGaussianTimeInvariantTransitionModel(
                transition_matrix=np.array(model.transition), covariance_matrix=state_noise(model)
            )
        )
        self._updaters = [
            KalmanUpdater(
                LinearGaussian(
                    ndim_state=len(model.transition),
                    mapping=[row.index(1) for row in sensor.observation],
                    noise_covar=np.array(sensor.noise),
                )
            )
            for sensor in group.sensors.values()
        ]
        self._start = self._time = datetime(2026, 1, 1)
        self._period = timedelta(seconds=group.period)
        self._weights = weights
        self.states = [GaussianState(model.initial.mean, model.initial.covariance, self._time)] * len(
            self._updaters
        )

    @property
    def local(self):
        return np.array([np.ravel(state.state_vector) for state in self.states])

    def step(self, arrived):
        if self._time > self._start:
            self.states = [self._predictor.predict(state, timestamp=self._time) for state in self.states]
        for sensor, _, y in arrived:
            hypothesis = SingleHypothesis(self.states[sensor], Detection(y, timestamp=self._time))
            self.states[sensor] = self._updaters[sensor].update(hypothesis)
        self._time += self._period
        fused = CovarianceIntersection.merge_components(*self.states, weights=self._weights)
        return np.ravel(fused.state_vector), np.asarray(fused.covar)
