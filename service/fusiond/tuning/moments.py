"""Learns fading and entries of the transition from the readings' covariances at a few lags (Duan and Sun).

A stable plant's readings have covariances H F^(l−1) (F Z Hᵀ + B U Dᵀ) at lag l. They are gathered pair by
pair, so gaps and unequal rates only thin them. Each sensor's own covariances give its estimate of the
transition entries; the covariances of all the sensors give one more; and these estimates are fused with
matrix weights from the cross-covariances of their errors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fusiond.errors import ConfigError
from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, lyapunov, outer, reciprocal
from fusiond.estimation.plant import Plant
from fusiond.estimation.stored import carry_over, pack, unpack
from fusiond.estimation.system import lower
from fusiond.estimation.weights import best_weights
from fusiond.tuning.parameters import Covariances, Entry, confounded, read, write

BATCHES = 64
LONGEST_BATCH = 256  # ticks, so the memory is 16,384 ticks
_FIRST_FIT = 48


class TransitionEstimates(NamedTuple):
    local: Array  # (sensors that can estimate them alone, entries)
    fused: Array  # from `local` alone, as in the paper


def covariances(plant: Plant, lags: int) -> Array | None:
    """E[y_t y_{t−l}ᵀ] for l = 0 … lags. None if the plant has no steady state."""
    try:
        system = lower(plant)
    except ConfigError:
        return None
    moment = system.stationary_moment()
    if moment is None:
        return None
    F, B = system.step[:, : system.size], system.step[:, system.noises]
    H, D = system.sense[:, : system.size], system.sense[:, system.noises]
    U = system.noise_at(moment)
    Z = moment if system.size == system.core else lyapunov(F, B @ U @ B.T)
    result, cross = [H @ Z @ H.T + D @ U @ D.T], F @ Z @ H.T + B @ U @ D.T
    for _ in range(lags):
        result.append(H @ cross)
        cross = F @ cross
    return np.array(result)


def stable_starts(plant: Plant, entries: Sequence[Entry], count: int) -> list[Array]:
    """Values for the entries, with no special structure, that make the plant stable."""
    random = np.random.default_rng(0)
    transition = np.array([entry.kind == "transition" for entry in entries])
    values, found = read(plant, entries), []
    for attempt in range(400 if transition.any() else 1):
        trial = np.where(transition, random.uniform(-1, 1, len(entries)) * (0.3 + attempt / 100), values)
        if covariances(write(plant, entries, trial), 0) is not None:
            found.append(trial)
            if len(found) == count:
                break
    return found


class MomentLearner:
    def __init__(self, plant: Plant, entries: Sequence[Entry], centred: Mask) -> None:
        """`centred` marks the values whose mean is an offset to be learned."""
        self._plant, self.entries, self._centred = plant, entries, centred
        self._covariances = Covariances(entries)
        self._transition = np.array([entry.kind == "transition" for entry in entries])
        self._lags = max(4, 2 * len(plant.transition))
        ny = len(centred)
        self.values = read(plant, entries)
        self.transition_estimates: TransitionEstimates | None = None
        self._tail = np.full((self._lags, ny), np.nan)
        # Each batch holds the sums of products and their counts. A last value of 1 gives the means too.
        self.batches = np.zeros((1, 2, self._lags + 1, ny + 1, ny + 1))
        self.batch_length, self.ticks = 16, 0
        self._filled, self._next_fit, self._next_search = 0, _FIRST_FIT, 0

    def guess(self, values: Array) -> None:
        """Start from rough values, where they are not NaN."""
        self.values = np.where(values == values, values, self.values)

    def save(self) -> list[bytes | int]:
        return [pack(self.values), pack(self.batches), self.batch_length, self.ticks]

    def load(self, saved: Sequence[Any], entries: Indices, values: Indices, width: int) -> None:
        """`entries` and `values` say where each was among the saved ones, or are −1. `width` values were."""
        batches = unpack(saved[1], (-1, 2, self._lags + 1, width + 1, width + 1))
        self.values = carry_over(unpack(saved[0]), entries, self.values)
        self.batches = carry_over(batches, np.append(values, width), 0.0, axes=2)
        self.batch_length, self.ticks = int(saved[2]), int(saved[3])
        self._next_search = 4 * self.ticks

    @property
    def means(self) -> Array:
        sums, counts = self.batches[:, :, 0, -1, :-1].sum(axis=0)
        result: Array = sums * reciprocal(counts) * self._centred
        return result

    def confounded(self) -> list[Entry]:
        generic = self.values * np.where(self._transition, 1.0, np.linspace(0.9, 1.1, len(self.values)))
        model = self._model(generic)
        assert model is not None
        J = (
            self._jacobian(generic)
            * np.tile(outer(np.sqrt(reciprocal(diagonal(model[0])))).ravel(), len(model))[:, None]
        )
        return [self.entries[i] for i in confounded(J.T @ J)]

    def interrupt(self) -> None:
        """The next readings do not follow on from the last."""
        self._tail[:] = np.nan

    def learn(self, readings: Array) -> bool:
        """Take in consecutive ticks, (ticks, values) with NaN for none. Says whether `values` changed."""
        run = np.vstack([self._tail, readings])
        self._tail = run[-self._lags :]
        there = np.isfinite(run)
        both = np.ones((2, len(run), run.shape[1] + 1))
        both[0, :, :-1], both[1, :, :-1] = np.where(there, run, 0.0), there
        for lag in range(self._lags + 1):
            self.batches[-1, :, lag] += both[:, self._lags :].mT @ both[:, self._lags - lag : len(run) - lag]
        self._filled += len(readings)
        self.ticks += int(there[self._lags :].any(axis=1).sum())
        if self._filled >= self.batch_length:
            self._open_batch()
        if self.ticks < self._next_fit:
            return False
        self._next_fit = self.ticks + min(self.ticks // 3, 1024)
        self._fit()
        return True

    def _open_batch(self) -> None:
        if len(self.batches) >= BATCHES:
            if self.batch_length < LONGEST_BATCH:
                self.batches, self.batch_length = (
                    self.batches[::2] + self.batches[1::2],
                    2 * self.batch_length,
                )
            else:
                self.batches = self.batches[1:]
        self.batches, self._filled = np.concatenate([self.batches, np.zeros_like(self.batches[:1])]), 0

    def _model(self, values: Array) -> Array | None:
        return covariances(write(self._plant, self.entries, values), self._lags)

    def _units(self, values: Array) -> Array:
        noises = np.array([entry.kind.endswith("noise") for entry in self.entries])
        return np.where(noises, self._covariances.units(values), 1.0)

    def _jacobian(self, values: Array) -> Array:
        base = self._model(values)
        assert base is not None
        J = np.zeros((base.size, len(values)))
        for index, step in enumerate(np.diag(1e-7 * self._units(values))):
            for sign in (1, -1):  # one side may be unstable
                if (moved := self._model(values + sign * step)) is not None:
                    J[:, index] = sign * (moved - base).ravel() / step[index]
                    break
        return J

    def _fit(self) -> None:
        from scipy.optimize import least_squares  # slow to import, and few configurations need it

        sums, counts = self.batches[:, 0, :, :-1, :-1], self.batches[:, 1, :, :-1, :-1]
        total = counts.sum(axis=0)
        raw = sums.sum(axis=0) * reciprocal(total)
        observed = raw - outer(self.means)
        weights = (np.sqrt(total) * outer(np.sqrt(reciprocal(diagonal(observed[0]))))).ravel()
        # A faint pull toward the present values holds whatever the readings have not yet touched.
        anchor, units = self.values, self._units(self.values)
        lowest = np.array([_lowest(entry) for entry in self.entries])

        def residuals(scaled: Array) -> Array:
            model = self._model(scaled * units)
            misfit = np.full(weights.size, 1e9) if model is None else weights * (model - observed).ravel()
            return np.concatenate([misfit, 0.05 * (scaled - anchor / units)])

        starts = [self.values]
        if self.ticks >= self._next_search and self._transition.any():  # the misfit can have several minima
            self._next_search = 4 * self.ticks
            starts += stable_starts(write(self._plant, self.entries, self.values), self.entries, 3)
        fits = [
            least_squares(
                residuals,
                np.maximum(start / units, 2 * lowest),
                bounds=(lowest, np.inf),
                ftol=1e-4,
                max_nfev=30,
            )
            for start in starts
        ]
        values = min(fits, key=lambda fit: float(fit.cost)).x * units
        values = np.where(self._covariances.variances, np.maximum(values, 0.05 * anchor), values)
        if self._model(values) is None:
            return
        if self._transition.any() and len(self.batches) >= BATCHES // 2:
            scatter = ((sums - counts * raw) * reciprocal(total)).reshape(len(sums), -1) * weights
            fused = self._fuse_transition(values, weights, observed, scatter)
            if (fused >= lowest * units).all() and self._model(fused) is not None:
                values = fused
        self.values = self._covariances.make_definite(values)

    def _fuse_transition(self, values: Array, weights: Array, observed: Array, scatter: Array) -> Array:
        """`scatter` is each batch's share in the error of the weighted covariances."""
        model, at = self._model(values), self._transition
        assert model is not None
        units = self._units(values)
        J, misfit = self._jacobian(values) * weights[:, None] * units, weights * (observed - model).ravel()

        maps = []  # each from the weighted covariances to one estimate of the entries
        for span in self._plant.spans:
            own = np.zeros(model.shape)
            own[:, span, span] = 1.0
            local = J * own.reshape(-1, 1)
            inverse = np.linalg.pinv(local, rtol=1e-6)
            if np.allclose(inverse[at] @ local, np.eye(len(at))[at], atol=1e-4):
                maps.append(inverse[at])
        maps.append(np.linalg.pinv(J, rtol=1e-6)[at])
        steps, errors = np.array(maps) @ misfit, np.array(maps) @ scatter.T

        def fuse(count: int) -> Array:
            stacked = errors[:count].reshape(-1, len(scatter))
            joint = stacked @ stacked.T
            # Few batches stand behind this covariance, so its correlations are shrunk.
            doubt = min(1.0, (len(joint) / len(scatter)) ** 2)
            joint = (1 - doubt) * joint + doubt * np.diag(diagonal(joint))
            E = np.tile(np.eye(at.sum()), (count, 1))
            result: Array = best_weights(joint, E, np.zeros(len(E))) @ steps[:count].ravel()
            return result

        if len(maps) > 1:
            self.transition_estimates = TransitionEstimates(
                values[at] + steps[:-1], values[at] + fuse(len(maps) - 1)
            )
        change = np.zeros(len(values))
        change[at] = fuse(len(maps))
        change[~at] = np.linalg.pinv(J[:, ~at], rtol=1e-6) @ (-J[:, at] @ change[at])
        return values + change * units


def _lowest(entry: Entry) -> float:
    if entry.kind == "fading":
        return (1e-3, 1e-9)[entry.row]
    return 1e-6 if entry.is_variance else -np.inf
