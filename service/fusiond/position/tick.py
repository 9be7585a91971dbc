"""One tick of some targets, from the readings to the estimate."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.position import acquisition, earth, grid, limits, travel
from fusiond.position.belief import NEVER, Belief, coarseness, is_live
from fusiond.position.confine import confine
from fusiond.position.filter import update
from fusiond.position.learn import learn_noise, learn_scales
from fusiond.position.linearise import linearise
from fusiond.position.select import free_offsets, record, select, without_error_codes
from fusiond.position.site import Scheme, Site
from fusiond.position.uncertainty import uncertainty


class Outcome(NamedTuple):
    """By group. For a location, `x` lies in the plane of `frame`."""

    x: Array
    P: Array
    uncertainty: Array
    frame: Array
    believed: Mask  # (values,)
    weights: Array  # (values,): each one's pull on the estimate


def tick(site: Site, belief: Belief, readings: Array, stated: Array | None, control: Array | None) -> Outcome:
    """Turns `belief` into that for the next tick. `readings` has NaN for none; `stated` are variances."""
    scheme = site.scheme
    readings, previous = without_error_codes(site, belief, readings), belief.newest.copy()
    heard = _note_readings(scheme, belief, readings, stated)
    if scheme.dimensions:
        acquisition.find(site, belief, heard)
    refused = vague = np.zeros(readings.shape, bool)
    if scheme.travels:
        refused, vague = travel.predict(site, belief, readings, previous)
        readings = np.where(vague, np.nan, readings)
    linear = linearise(site, belief, readings)
    selection = select(site, belief, linear, refused)
    searches = scheme.guard and scheme.dimensions and not scheme.travels
    if searches and len(acquisition.recheck(site, belief, heard, selection.prediction_rejected)):
        linear = linearise(site, belief, readings)
        selection = select(site, belief, linear, refused)
    if scheme.learns_noise.any():
        learn_noise(site, belief, linear, selection)
    record(site, belief, linear.present, selection)

    x, P, weights, closed, renewed = update(site, belief, linear, selection, control)
    if len(scheme.scaled):
        learn_scales(site, belief, linear, selection, closed, renewed)
    width = uncertainty(site, belief, linear.form.theta[:, -len(scheme.values) :], x, P)
    if scheme.travels:
        travel.fold_common_error(site, belief, x)
        x, P, reach = travel.extrapolate(site, belief, x, P)
        width = np.hypot(width, reach) + travel.alternative(site, belief)
    if scheme.gridded:
        grid.average(site, belief, readings, previous)
        _consult_grid(site, belief, x, P, width)
    outcome = Outcome(x, P, width, belief.frame.copy(), selection.believed | vague, weights)
    _finish_prediction(site, belief, selection.prediction_rejected & (not scheme.travels))
    return outcome


def _consult_grid(site: Site, belief: Belief, x: Array, P: Array, width: Array) -> None:
    """Moves the estimate toward the grid's, as far as the readings are few and coarse."""
    scheme, d = site.scheme, site.scheme.dimensions
    live = is_live(site, belief)
    shares = np.interp(live.sum(axis=1) - d, limits.SPARE_RECEIVERS, [1.0, 0.0]) * live.any(axis=1)
    shares *= coarseness(site, belief)
    for row in np.flatnonzero(shares).tolist():
        place, covariance, radius = grid.opinion(site, belief, row, live[row])
        width[row] += shares[row] * (radius - width[row])
        if scheme.lagged:  # the grid knows only the present
            continue
        x[row, :d] += shares[row] * (place - x[row, :d])
        P[row, :d] *= 1 - shares[row]
        P[row, d:, :d] *= 1 - shares[row]
        P[row, :d, :d] += shares[row] * covariance


def _note_readings(scheme: Scheme, belief: Belief, readings: Array, stated: Array | None) -> Mask:
    heard = np.isfinite(readings)
    belief.since_search[...] += 1
    belief.trip[:, :1] += scheme.period
    np.copyto(belief.interval, belief.age + 1, where=heard & (belief.age < NEVER))
    belief.age[...] = np.where(heard, 0.0, np.minimum(belief.age + 1, NEVER))
    changed = heard & (readings != belief.newest)
    belief.usual_repeats[...] += changed * (belief.repeats - belief.usual_repeats) / limits.OUTLIER_MEMORY
    belief.repeats[...] = (belief.repeats + heard) * ~changed
    np.copyto(belief.newest, readings, where=heard)
    if stated is not None:
        np.copyto(belief.stated, stated, where=heard)
    return heard


def _finish_prediction(site: Site, belief: Belief, prediction_rejected: Mask) -> None:
    """The parts of the prediction that are not linear."""
    scheme, n = site.scheme, site.scheme.states
    if prediction_rejected.any():  # so that the gate opens again if the prediction is what is wrong
        belief.covariance[prediction_rejected, :n, :n] *= limits.INFLATION
    if belief.faulty_for.any():
        free_offsets(site, belief)
    if scheme.path_loss is not None:
        belief.mean[:, scheme.path_loss] = belief.mean[:, scheme.path_loss].clip(*limits.PATH_LOSS_RANGE)
    if scheme.confined:
        confine(site, belief)
    if scheme.on_earth:
        belief.frame[...] = earth.carried(belief.frame, belief.mean[:, :2])
        belief.mean[:, :2] = 0.0
