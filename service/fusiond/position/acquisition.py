"""Finding the target: at first, when it is lost, and when another place fits the readings far better."""

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, identity
from fusiond.position import earth, limits
from fusiond.position.belief import NEVER, Belief, blank, recency, renew_slow_errors
from fusiond.position.search import Fix, search
from fusiond.position.site import Site


def find(site: Site, belief: Belief, present: Mask) -> None:
    """Before the readings are used: start again wherever the prediction is too poor to linearise about."""
    scheme, d = site.scheme, site.scheme.dimensions
    lost = belief.fix_values == 0
    if scheme.has_anchors:
        few = belief.fix_values <= d + 1  # a fix with no redundancy is redone once more anchors are heard
        lost |= few & ((belief.age < NEVER).sum(axis=1) > belief.fix_values)
    if scheme.has_anchors and scheme.guard and not scheme.confined:
        spread = diagonal(belief.covariance)[:, :d].sum(axis=1)
        lost |= spread > limits.LOST_SPREAD**2 * _reach(site, belief.mean[:, :d])
    if len(rows := np.flatnonzero(lost & present.any(axis=1))):
        own, there = belief.take(rows), site.take(rows)
        if scheme.on_earth:
            newest = own.newest.reshape(len(rows), -1, 2)[np.arange(len(rows)), own.age.argmin(axis=1) // 2]
            own.frame[...] = earth.frame_at(newest)
        _start_at(there, own, search(there, own), there.speed)
        belief.put(rows, own)


def recheck(site: Site, belief: Belief, present: Mask, prediction_rejected: Mask) -> Indices:
    """Search while the readings reject the prediction, and now and then in any case, since learned offsets
    can make a wrong place fit. Returns the groups that have started again."""
    learns = len(site.scheme.calibration) + len(site.scheme.scaled) > 0
    regular = (belief.since_search >= limits.RECHECK) & learns | (belief.better_fixes > 0)
    rows = np.flatnonzero((prediction_rejected | regular) & present.any(axis=1))
    if not len(rows):
        return rows
    fix = search(site.take(rows), belief.take(rows), ignore_offsets=~prediction_rejected[rows])
    better = fix.gain > np.where(prediction_rejected[rows], limits.BETTER_FIT, limits.BETTER_FIT_UNPROMPTED)
    distance = better * np.linalg.norm(fix.place - belief.mean[rows, : site.scheme.dimensions], axis=1)
    receding = np.abs(distance - belief.alternative[rows]) / (belief.since_search[rows] * site.scheme.period)
    belief.since_search[rows], belief.alternative[rows] = 0, distance
    belief.better_fixes[rows] = better * (belief.better_fixes[rows] + 1)
    # Where most sensors are disputed, the fault is the calibration's: a tag has been swapped, say.
    live = recency(site, belief)[rows]
    miscalibrated = 2 * np.vecdot(live, belief.faulty_for[rows, :, 0] > 0) > live.sum(axis=1)
    moved = (belief.better_fixes[rows] >= limits.CONFIRMED) | miscalibrated
    rows = np.extract(moved, rows)
    if len(rows):
        own, there = belief.take(rows), site.take(rows)
        _widen_calibration(there, own)
        _start_at(there, own, search(there, own), np.maximum(there.speed, receding[moved]))
        belief.put(rows, own)
    return rows


def _widen_calibration(site: Site, belief: Belief) -> None:
    """The calibration may suit the wrong place. Widen its covariance, and drop it if it is recent."""
    fresh, young = blank(site), belief.readings.max(axis=1) < limits.RECENT_CALIBRATION
    belief.covariance[young] = 0.0
    belief.covariance[...] += fresh.covariance
    for name in ("mean", "mean_error", "mean_error_count", "scales", "scales_moving"):
        getattr(belief, name)[young] = getattr(fresh, name)[young]
    for name in ("scale_information", "noise_information", "outlier_rate", "faulty_for"):
        getattr(belief, name)[...] = getattr(fresh, name)


def _start_at(site: Site, belief: Belief, fix: Fix, speed: Array) -> None:
    """Forget x and the slow errors, and keep the calibration. The target may move at about this `speed`."""
    scheme, d, n = site.scheme, site.scheme.dimensions, site.scheme.states
    x, P = np.zeros((len(fix.place), n)), speed[:, None, None] ** 2 * identity(n)
    x[:, :d], P[:, :d, :d] = fix.place, _first_covariance(site, fix)
    start(site, belief, x, P)
    belief.fix_values[...] = np.maximum(fix.basis, 1)
    if scheme.learns_process_noise:
        belief.scales[:, 0] = np.maximum(belief.scales[:, 0], 1.0)


def _reach(site: Site, places: Array) -> Array:
    """The mean square distance from each group's place to its anchors."""
    away = site.layout.places[:, site.scheme.anchored] - places[:, None]
    squares: Array = np.vecdot(away, away).mean(axis=1)
    return squares


def _first_covariance(site: Site, fix: Fix) -> Array:
    """Wider than the fix, but not so wide that the target would count as lost again at once."""
    scheme = site.scheme
    if not scheme.has_anchors:
        return limits.FIX_INFLATION * fix.covariance
    room = (limits.LOST_SPREAD / 2) ** 2 * _reach(site, fix.place) / diagonal(fix.covariance).sum(axis=1)
    covariance: Array = room.clip(1.0, limits.FIX_INFLATION)[:, None, None] * fix.covariance
    return covariance


def start(site: Site, belief: Belief, x: Array, P: Array) -> None:
    """From this mean and covariance of x. A smoother's copies of it start alike."""
    scheme, n = site.scheme, site.scheme.states
    keep, spread = np.zeros(site.size), np.zeros((site.size, n))
    keep[scheme.calibration] = 1.0
    copies = n + len(scheme.calibration) + len(scheme.slows)
    spread[:n], spread[copies:] = identity(n), np.tile(identity(n), ((site.size - copies) // n, 1))
    belief.mean[...] = keep * belief.mean + x @ spread.T
    belief.covariance[...] = keep[:, None] * keep * belief.covariance + spread @ P @ spread.T
    belief.mean_slopes[...] = belief.covariance_slopes[...] = 0.0
    renew_slow_errors(site, belief)
    belief.fix_values[...], belief.mirrored[...] = len(scheme.values), 1.0
    belief.since_search[...] = belief.better_fixes[...] = belief.alternative[...] = belief.trip[:, :1] = 0.0
