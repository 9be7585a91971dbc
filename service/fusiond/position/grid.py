"""A second opinion for coarse radio readings: the posterior on a grid, and the weighted centroid.

With few receivers and errors of several dB, many places fit, some of them outside the receivers. An extended
filter follows one, and calibrates itself to suit it. Here every cell c is weighed on each receiver's average:

    average = offset − 10 n log₁₀ distance(c) + shadow + what is left of the white noise

The offsets and n are Gaussian and are integrated out. A shadow stays while the target does, so they are
learned only once for each place that the target leaves, by matching moments. A distance that a device has
derived from a signal is turned back into dB.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, identity, reciprocal
from fusiond.position import limits
from fusiond.position.belief import Averages, Belief, radio_prior
from fusiond.position.geometry import SIGNAL
from fusiond.position.site import Site

_OUTSIDE = np.array([0.08, 0.18, 0.32, 0.5, 0.75, 1.1])  # cells' edges, in extents beyond the receivers
_MOST_ACROSS, _LEVELS = 24, 5  # cells between the receivers, and in height
_UNHEARD = 1e4  # dB²: the variance of an average of no readings
_SHORTEST = 0.5  # m: nearer than this, a signal says little more


class Grid(NamedTuple):
    cells: Array  # (cells, dimensions)
    blur: Array  # (cells,): the mean square distance within each
    losses: Array  # (cells, receivers): −10 log₁₀ distance
    priors: Array  # (2, cells): for a target that keeps among the receivers, and for one that does not


class Fit(NamedTuple):
    """By cell. S is the covariance of the averages, and r their residual."""

    likelihoods: Array  # (cells, 1 + faults): with no fault, and with each of `_faults`
    weighted: Array  # S⁻¹ r
    common: Array  # (receivers, receivers): S⁻¹ = common − correction correctionᵀ
    correction: Array


class Opinion(NamedTuple):
    place: Array
    covariance: Array
    radius: float


def average(site: Site, belief: Belief, readings: Array, previous: Array) -> None:
    """Take a tick's readings into a short and a long running mean. `previous` has each receiver's last."""
    now, period = Averages(*belief.averages.swapaxes(0, 1)), site.scheme.period
    heard, decibels = np.isfinite(readings), _in_decibels(site, readings)
    jumps = np.where(heard & (now.long_count > 0), decibels - now.short, np.nan)
    is_far = np.abs(np.nansum(np.sign(jumps) * (np.abs(jumps) > limits.WILD_SIGNAL), axis=1))
    for row in np.flatnonzero(
        (is_far == heard.sum(axis=1)) & (is_far > site.scheme.dimensions) & site.scheme.confined
    ):
        # Every receiver has jumped the same way: the tag has another power, or is in a bag.
        for level in (now.short[row], now.long[row], now.kept[row], belief.radio_mean[row, :-1]):
            level += np.nanmean(jumps[row])
        belief.radio_covariance[row, :-1, :-1] += limits.SHADOW**2
    changes = np.minimum((decibels - _in_decibels(site, previous)) ** 2 / 2, limits.WILD_SIGNAL**2)
    now.noise[...] += np.where(heard & (now.long_count > 0), changes - now.noise, 0.0) / limits.SCATTER_MEMORY
    # Readings that a device has smoothed scatter little, and need less averaging.
    scatter = np.sqrt(now.noise.mean(axis=1, keepdims=True)) / limits.SHADOW
    short, long = limits.AVERAGING
    for mean, count, seconds in (
        (now.short, now.short_count, short * scatter.clip(0.25, 1.25)),
        (now.long, now.long_count, long),
    ):
        count[...] = count * np.exp(-period / seconds) + heard
        mean[...] += np.where(heard, (decibels - mean) * reciprocal(count), 0.0)


def _in_decibels(site: Site, readings: Array) -> Array:
    if site.scheme.kinds[0] == SIGNAL:
        return readings
    decibels: Array = -10 * limits.DEVICE_PATH_LOSS[0] * np.log10(readings.clip(0.1, 1e4))
    return decibels


def opinion(site: Site, belief: Belief, row: int, live: Mask) -> Opinion:
    """Of one group. It learns from the place that the target has left, if it has."""
    places, now = site.layout.places[row], Averages(*belief.averages[row])
    grid = _grid(places.tobytes(), site.layout.rises[row].tobytes())
    variances = (now.noise + 1) / np.maximum(2 * now.short_count, 1.0)
    variances += limits.AGEING * site.scheme.period * belief.age[row]
    variances = np.where(live & (now.long_count > 0), np.minimum(variances, _UNHEARD), _UNHEARD)
    # The long mean serves until the short one differs from it by more than noise (James and Stein).
    change = np.mean((now.short - now.long) ** 2 / variances)
    averages = now.long + (now.short - now.long) * max(1 - limits.AT_REST / (change + 1e-9), 0.0)
    _follow(site, belief, row, grid, averages, variances)

    mean, (visited, outside) = belief.radio_mean[row], belief.radio_places[row]
    fit = _fit(grid, mean, belief.radio_covariance[row], averages, variances)
    chances = np.array([1 - outside, outside]) @ grid.priors * fit.likelihoods.sum(axis=1)
    chances /= chances.sum()
    power = np.where(variances < _UNHEARD, averages - mean[:-1], -np.inf)
    place = chances @ grid.cells
    if np.isfinite(power).any():
        # The centroid needs no calibration, and is hard to beat among the receivers until some is learned.
        weights = 10 ** ((power - power.max()) / limits.CENTROID_DECIBELS)
        first, last = limits.CENTROID_SHARES
        share = (last + (first - last) / (1 + visited / 2)) * (1 - outside) ** 0.5
        place = place + share * (weights @ places / weights.sum() - place)
    away = grid.cells - place
    distances = np.sqrt(np.vecdot(away, away) + grid.blur)
    order = distances.argsort()
    trailing = np.interp(np.sqrt(now.noise[live].mean()), limits.SMOOTHED_SIGNALS, [limits.TRAILING, 0.0])
    radius = np.hypot(np.interp(0.95, chances[order].cumsum(), distances[order]), trailing)
    return Opinion(
        place, (away.T * chances) @ away + chances @ grid.blur * identity(len(place)) / 2, float(radius)
    )


@lru_cache(maxsize=64)
def _grid(packed_places: bytes, packed_rises: bytes) -> Grid:
    """Many tags share one floor."""
    rises = np.frombuffer(packed_rises)
    places = np.frombuffer(packed_places).reshape(len(rises), -1)
    low, high = places.min(axis=0), places.max(axis=0)
    extent, across = (
        max((high - low)[:2].max(), limits.SMALLEST_FLOOR),
        min(5 * len(rises) ** 0.5, _MOST_ACROSS),
    )
    edges = [
        np.r_[
            a - extent * _OUTSIDE[::-1],
            np.linspace(a, b, int(across * (b - a) / extent) + 2),
            b + extent * _OUTSIDE,
        ]
        for a, b in zip(low[:2], high[:2], strict=True)
    ]
    edges += [np.linspace(a - 0.2, b + 0.2, _LEVELS + 1) for a, b in zip(low[2:], high[2:], strict=True)]
    cells, sizes = (
        np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(edges))
        for axes in ([(e[1:] + e[:-1]) / 2 for e in edges], [np.diff(e) for e in edges])
    )
    blur = np.vecdot(sizes, sizes) / 12
    squares = ((cells[:, None] - places) ** 2).sum(axis=-1) + rises**2 + blur[:, None] + _SHORTEST**2
    beyond = np.linalg.norm((cells - cells.clip(low, high))[:, :2], axis=1) / extent
    priors = sizes.prod(axis=1) * np.exp(-((beyond / np.array(limits.STRAYING)[:, None]) ** 2) / 2)
    return Grid(cells, blur, -5 * np.log10(squares), priors / priors.sum(axis=1, keepdims=True))


def _faults(count: int) -> Array:
    """(receivers, faults): by how much each receiver may be out, and last all of them together."""
    faults: Array = np.c_[
        limits.WILD_SIGNAL * identity(count), np.full(count, limits.ERROR_PRIORS[SIGNAL].common_offset)
    ]
    return faults


def _fit(grid: Grid, mean: Array, covariance: Array, averages: Array, variances: Array) -> Fit:
    """`mean` and `covariance` are those of [offsets, n]. Only the part of S that n adds depends on the cell,
    and it has rank one, as each fault has. The likelihood is Student's."""
    with_n, n_variance = covariance[:-1, -1] / covariance[-1, -1], covariance[-1, -1]
    rest = (
        covariance[:-1, :-1] - n_variance * np.outer(with_n, with_n) + np.diag(variances + limits.SHADOW**2)
    )
    common, slopes = np.linalg.inv(rest), grid.losses + with_n
    pulled = slopes @ common
    determinants = 1 / n_variance + np.vecdot(pulled, slopes)
    correction = pulled / np.sqrt(determinants)[:, None]
    residuals = averages - mean[:-1] - mean[-1] * grid.losses
    weighted = residuals @ common - correction * np.vecdot(correction, residuals)[:, None]
    faults, squares = _faults(len(averages)), np.vecdot(weighted, residuals)[:, None]
    widened = 1 + np.vecdot(faults.T @ common, faults.T) - (correction @ faults) ** 2
    squares = np.c_[squares, squares - (weighted @ faults) ** 2 / widened]
    freedom = limits.SHADOW_TAILS
    logs = -(freedom + (variances < _UNHEARD).sum()) / 2 * np.log1p(squares / freedom)
    priors = (
        np.c_[np.ones(len(logs)), limits.FAULT_CHANCE / np.sqrt(widened)] / np.sqrt(determinants)[:, None]
    )
    return Fit(priors * np.exp(logs - logs.max()), weighted, common, correction)


def _follow(site: Site, belief: Belief, row: int, grid: Grid, averages: Array, variances: Array) -> None:
    """Once the averages have changed by a shadow's size, learn from the old ones, and keep the new."""
    now = Averages(*belief.averages[row])
    known = (now.kept_variance > 0) & (now.kept_variance < _UNHEARD) & (variances < _UNHEARD)
    changes = (averages - now.kept) ** 2 / (variances + now.kept_variance + limits.SHADOW**2)
    if known.any() and changes[known].mean() > 1:
        _learn(site, belief, row, grid)
    elif known.any() and now.long_count.max() > limits.SETTLED:
        return
    now.kept[...], now.kept_variance[...] = averages, variances


def _learn(site: Site, belief: Belief, row: int, grid: Grid) -> None:
    now, mean, covariance = (
        Averages(*belief.averages[row]),
        belief.radio_mean[row],
        belief.radio_covariance[row],
    )
    visited, outside = belief.radio_places[row]
    priors, faults = np.array([[1 - outside], [outside]]) * grid.priors, _faults(len(now.kept))
    evidence = priors @ _fit(grid, mean, covariance, now.kept, now.kept_variance).likelihoods
    evidence /= evidence.sum()
    outside += (evidence[1].sum() - outside) / limits.PLACE_MEMORY
    belief.radio_places[row] = visited + 1, np.clip(outside, limits.FAULT_CHANCE, 1 - limits.FAULT_CHANCE)
    covariance[:-1, :-1] += (
        faults * evidence[:, 1:].sum(axis=0) ** 2 @ faults.T
    )  # a likely fault may be for good

    fit = _fit(grid, mean, covariance, now.kept, now.kept_variance)
    chances = priors.sum(axis=0) * fit.likelihoods.sum(axis=1)
    chances /= chances.sum()
    # In cell c the readings' slopes are H = [I, losses]. These are the mean and the scatter of Hᵀ S⁻¹ r, and
    # the mean of Hᵀ S⁻¹ H.
    scores = np.c_[fit.weighted, np.vecdot(fit.weighted, grid.losses)]
    score = chances @ scores
    scatter = ((scores - score).T * chances) @ (scores - score)
    pulled, corrections = (
        grid.losses @ fit.common,
        np.c_[fit.correction, np.vecdot(fit.correction, grid.losses)],
    )
    edge = chances @ np.c_[pulled, np.vecdot(pulled, grid.losses)]
    information = np.r_[np.c_[fit.common, edge[:-1]], edge[None]] - (corrections.T * chances) @ corrections
    if score @ covariance @ score < limits.REFUSAL**2 * len(score):  # else the averages were junk
        mean += covariance @ score
        mean[-1] = np.clip(mean[-1], *limits.PATH_LOSS_RANGE)
        covariance -= covariance @ (information - scatter) @ covariance
    # Places are visited again and again, with the same shadows, so what is known must stay bounded.
    forgotten = radio_prior(site.take(np.array([row])), common=limits.ERROR_PRIORS[SIGNAL].offset)[1][0]
    covariance[...] = (covariance + covariance.T) / 2 + (forgotten - covariance) / (2 * limits.PLACE_MEMORY)
