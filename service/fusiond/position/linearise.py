"""The linear form of one tick: its rows are the sensors' slopes at the prediction."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fusiond.errors import InputError
from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, Mask, diagonal
from fusiond.position import earth, limits
from fusiond.position.belief import Belief, path_loss, slow_variances, white_variances
from fusiond.position.geometry import DISTANCE, SIGNAL, View, look, wrap
from fusiond.position.site import Function, Site

_STEP = (
    1e-3  # of a state's deviation, for a function's slope: far below its curvature, and far above rounding
)
_ROUNDING = 1e-6  # of the state itself: the least such step


class Linear(NamedTuple):
    form: Form
    innovations: Array  # (groups, values); 0 where there is no reading
    present: Mask
    variances: Array  # of each reading, beyond what the form has
    fading: Array  # (groups, slow errors): the share of each one's variance that this tick renews
    speed: Array  # (groups,): as a share of the site's, where the target surely moves; else 0


def in_plane(site: Site, belief: Belief, readings: Array) -> Array:
    """A location's readings in metres, and any others as they are."""
    if not site.scheme.on_earth:
        return readings
    directions = earth.pointing(readings.reshape(len(readings), -1, 2))
    return earth.to_plane(belief.frame[:, None], directions).reshape(readings.shape)


def linearise(site: Site, belief: Belief, readings: Array) -> Linear:
    scheme, size, d = site.scheme, site.size, site.scheme.dimensions
    theta, noise = site.form.theta.copy(), site.form.noise
    H = theta[:, -len(scheme.values) :, :size]
    expected, variances = np.matvec(H, belief.mean), white_variances(belief)
    if scheme.has_anchors:
        exponent = path_loss(site, belief)
        view = look(site.layout, belief.mean[:, :d], exponent)
        expected += view.expected
        H[..., :d] += view.slopes
        if scheme.path_loss is not None:
            H[..., scheme.path_loss] = view.expected * (scheme.kinds == SIGNAL) / exponent
        if scheme.guard:
            variances = variances + _curvature(site, belief, view)
    for row, functions in enumerate(site.functions) if site.functions[0] else ():
        for span, function in functions:
            x, P = belief.mean[row, : scheme.states], belief.covariance[row]
            values, H[row, span, : scheme.states], curvature = _differentiate(
                function, span.stop - span.start, x, P
            )
            expected[row, span] += values
            variances[row, span] += curvature * scheme.guard
    innovations = wrap(scheme.kinds, in_plane(site, belief, readings) - expected)
    present = np.isfinite(innovations)

    fading, moving = _fading(site, belief)
    theta[:, scheme.slows, scheme.slows] = np.sqrt(1 - fading)
    if len(scheme.offsets) and len(scheme.slows):
        theta[:, scheme.offsets[:, None], scheme.offsets] -= _mean_reversion(site, belief, fading)
    if scheme.learns_process_noise:
        noise, process = noise.copy(), slice(-len(scheme.values))
        noise[:, process, process] *= belief.scales[:, :1, None]
    form = replace(site.form, theta=theta, noise=noise)
    return Linear(form, np.where(present, innovations, 0.0), present, variances, fading, moving)


def _curvature(site: Site, belief: Belief, view: View) -> Array:
    """The variance of what the slopes leave out: the second-order term, over the prediction's spread."""
    d = site.scheme.dimensions
    P = belief.covariance[:, :d, :d]
    straight = site.scheme.kinds == DISTANCE  # along the line of sight
    along = np.vecdot(view.slopes @ P, view.slopes) * straight
    across = diagonal(P).sum(axis=-1)[:, None] - along
    variances: Array = np.vecdot(view.slopes, view.slopes) * (across / view.distances) ** 2 / 2
    return variances


def _fading(site: Site, belief: Belief) -> tuple[Array, Array]:
    """`Linear.fading` and `Linear.speed`. An anchor's slow error decorrelates over the distance that the
    target is expected to move, and a little with time."""
    scheme, d, n = site.scheme, site.scheme.dimensions, site.scheme.states
    rate = np.full((len(belief.mean), len(scheme.slows)), scheme.period / limits.SLOW_TIME)
    if not (d and len(scheme.scaled)):
        return rate, np.zeros(len(rate))
    move = site.form.theta[:, :d, :n] - np.eye(d, n)
    way = np.matvec(move, belief.mean[:, :n])
    seen, unseen = np.vecdot(way, way), (move @ belief.covariance[:, :n, :n] * move).sum(axis=(1, 2))
    metres = np.sqrt(slow_variances(site, belief)) * (scheme.kinds[scheme.with_slow] == DISTANCE)
    lasts = np.maximum(
        site.speed[:, None] * scheme.priors.length[scheme.with_slow], limits.SLOW_ERROR_SLOPE * metres
    )
    rate += np.sqrt(seen + unseen)[:, None] / lasts
    speed = (seen > limits.MOVING_SCORE**2 * unseen) * np.sqrt(seen) / (site.speed * scheme.period)
    return -np.expm1(-2 * rate), speed


def _mean_reversion(site: Site, belief: Belief, fading: Array) -> Array:
    """The decay of the offsets toward their kind's mean. It balances their random walk, which could otherwise
    carry them and a target at rest away together."""
    scheme, slow, shares = site.scheme, slow_variances(site, belief), np.zeros(belief.noise.shape)
    shares[:, scheme.with_slow] = fading * slow / (slow + scheme.priors.offset[scheme.with_slow] ** 2)
    reversion: Array = limits.OFFSET_DRIFT / 2 * shares[:, scheme.with_offset, None] * scheme.own_part
    return reversion


def _differentiate(function: Function, width: int, x: Array, P: Array) -> tuple[Array, Array, Array]:
    """Its values, its slopes by central differences, and its `_curvature`. NaN where it has none."""
    variances = diagonal(P)[: len(x)]
    steps = np.maximum(_STEP * np.sqrt(variances), _ROUNDING * np.abs(x))
    steps = np.where(steps > 0, np.minimum(steps, _STEP * np.maximum(np.abs(x), 1.0)), _ROUNDING)
    results = [_call(function, width, at) for at in (x.copy(), *(x + np.diag(steps)), *(x - np.diag(steps)))]
    values, above, below = np.split(np.array(results), [1, 1 + len(x)])
    slopes = (above - below).T / (2 * steps)
    curvature = (((above + below - 2 * values).T / steps**2 * variances) ** 2).sum(axis=1) / 2
    sound = np.isfinite(curvature)
    return (
        np.where(sound, values[0], np.nan),
        np.where(sound[:, None], slopes, 0.0),
        np.where(sound, curvature, 0.0),
    )


def _call(function: Function, width: int, x: Array) -> Array:
    try:
        result = function(x)
    except (ArithmeticError, ValueError):  # as `math` says that x is outside the domain
        return np.full(width, np.nan)
    if result is None or np.size(result) != width:
        count = 0 if result is None else np.size(result)
        raise InputError(f"a `function` gives {count} value(s), but its `noise` is for {width}")
    return np.ravel(result).astype(float)
