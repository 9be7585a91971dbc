"""One tick of some running groups: from the prediction to the estimate."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation import mismatch
from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, invert, reciprocal
from fusiond.estimators.cubature import filter as steps
from fusiond.estimators.cubature import guard, noise, tracks
from fusiond.estimators.cubature.belief import Belief, troubles
from fusiond.estimators.cubature.plant import Plants
from fusiond.estimators.cubature.thresholds import LIMITS


class Tick(NamedTuple):
    """Arrays have a leading axis over the groups."""

    number: int
    values: Array  # NaN for none
    stated: Array | None
    control: Array | None
    live: Mask
    holds: Mask  # by value alone
    covariances: list[tuple[slice, Array]]  # of each track
    guarded: bool


def only(tick: Tick, places: Indices) -> Tick:
    """Of some of its groups."""
    stated, control = (None if part is None else part[places] for part in (tick.stated, tick.control))
    covariances = [(span, each[places]) for span, each in tick.covariances]
    return tick._replace(
        values=tick.values[places],
        stated=stated,
        control=control,
        live=tick.live[places],
        covariances=covariances,
    )


class Outcome(NamedTuple):
    believed: Mask
    jumps: dict[int, Array]  # by place among the groups: what the guard added to the states' covariance


def take(plants: Plants, belief: Belief, tick: Tick) -> Outcome:
    n, present = plants.states, tick.values == tick.values
    if len(plants.form.balances):
        steps.balance(plants, belief, tick.control)
    if not np.count_nonzero(present):
        return Outcome(present, {})
    belief["doubt"][present.any(axis=1)] = 0.0
    believed, jumps = present & ~plants.form.tracked, dict[int, Array]()
    if np.count_nonzero(believed):
        x, prior = belief["mean"][:, :n].copy(), diagonal(belief["covariance"])[:, :n].copy()
        believed = _take_readings(plants, belief, tick, believed, jumps)
        if tick.guarded or plants.form.learns_drift.any():
            for place, jump in jumps.items():
                prior[place] += jump.diagonal()
            _test_model(plants, belief, x, prior, tick.guarded)
    if tick.covariances:
        believed |= _take_tracks(plants, belief, tick)
    if not plants.form.linear_balances:  # the mean has left them; to take them twice would be too sure
        covariance = belief["covariance"].copy()
        steps.balance(plants, belief, tick.control)
        belief["covariance"] = covariance
    steps.confine(plants, belief["mean"])
    return Outcome(believed, jumps)


def _forecast(
    plants: Plants, belief: Belief, tick: Tick, present: Mask
) -> tuple[Array, steps.Linearised, Array, Mask]:
    """L, the readings in terms of it, the innovations, and which of those there are."""
    form, L = plants.form, steps.root(belief["covariance"])
    turns = form.value_turns * ~form.linear_values if plants.readings_wrap else None
    centre = steps.with_inputs(belief["mean"], tick.control)
    forecast = steps.linearise(plants, form.readings, plants.constants.readings, centre, L, turns)
    innovation = tick.values - forecast.mean
    there = present & (innovation == innovation)
    if np.count_nonzero(there) < np.count_nonzero(present):
        troubles(belief)[2][present & ~there] = tick.number + guard.REPORTED
    innovation = np.where(there, innovation, 0.0)
    return L, forecast, wrapped(innovation, form.value_turns) if plants.readings_wrap else innovation, there


def _among(S: Array, used: Mask) -> Array:
    return invert(S * (used[:, None] & used[..., None]))


def _take_readings(
    plants: Plants, belief: Belief, tick: Tick, present: Mask, jumps: dict[int, Array]
) -> Mask:
    noise.note_readings(plants, belief, tick.values, present & (belief["heard"] != tick.number), tick.number)
    R, early = noise.covariance(plants, belief, tick.stated), present & noise.unknown(plants, belief)
    present = present & ~early
    L, (_, slopes, curvature), innovation, present = _forecast(plants, belief, tick, present)
    S = slopes @ slopes.mT + (curvature + R)
    believed, inverse = present, _among(S, present)
    pulls = np.matvec(inverse, innovation)
    odd = guard.needs_a_look(belief, pulls * pulls * reciprocal(diagonal(inverse)))
    if tick.guarded and np.count_nonzero(odd) and np.count_nonzero(odd := odd & present.any(axis=1)):
        believed, centre = present.copy(), steps.with_inputs(belief["mean"], tick.control)
        for place in np.flatnonzero(odd).tolist():
            own = (
                centre[place],
                innovation[place],
                S[place],
                R[place].diagonal(),
                present[place],
                tick.live[place],
            )
            inquiry = guard.Inquiry(
                plants.each[place], belief[place : place + 1], guard.Evidence(tick.number, *own, tick.holds)
            )
            believed[place] = inquiry.believed
            if inquiry.jump is not None:
                jumps[place] = inquiry.jump
                belief["covariance"][place, : plants.states, : plants.states] += inquiry.jump
        if jumps:
            L, (_, slopes, curvature), innovation, present = _forecast(plants, belief, tick, present)
            S, believed = slopes @ slopes.mT + (curvature + R), believed & present
        inverse = _among(S, believed)
        pulls = np.matvec(inverse, innovation)
    steps.correct(belief, L, slopes, curvature + R, inverse, innovation)
    residual = innovation - np.matvec(slopes, np.vecmat(pulls, slopes))
    noise.note_scores(plants, belief, innovation, residual, S, R, present, tick.guarded)
    if np.count_nonzero(
        grown := (belief["factor"] > LIMITS.grown) & ~(plants.form.learns_noise | plants.form.tracked)
    ):
        troubles(belief)[1][grown] = tick.number + guard.REPORTED
    if plants.tolerant:
        absolute, share = plants.numbers.tolerance.swapaxes(0, 1)
        reach = np.abs(L @ slopes.mT)[:, : plants.states] * reciprocal(np.vecdot(slopes, slopes))[:, None]
        bounds = (absolute + share * np.abs(belief["last"])) * tick.live * (belief["verdict"] == 0)
        belief["tolerance"] = (reach * bounds[:, None]).max(axis=2)
    return believed | early


def _test_model(plants: Plants, belief: Belief, x: Array, prior: Array, acts: bool) -> None:
    """Without a guard, it only learns the drifts that are left to learn."""
    n, form, test = plants.states, plants.form, belief["test"]
    correction, variance = belief["mean"][:, :n] - x, prior - diagonal(belief["covariance"])[:, :n]
    if not acts:
        correction *= form.learns_drift
    had_noise = test[:, mismatch.ADDED].any(axis=1)
    sudden = mismatch.advance(test, correction, variance, prior, form.suspects[None], form.learns_drift)
    if np.count_nonzero(had_noise):
        belief["steps"][had_noise & ~test[:, mismatch.ADDED].any(axis=1)] = 0.0  # the process noise is stale
    if sudden is not None:
        belief["covariance"][:, range(n), range(n)] += sudden


def _take_tracks(plants: Plants, belief: Belief, tick: Tick) -> Mask:
    present = (tick.values == tick.values) & plants.form.tracked
    believed = np.zeros(present.shape, bool)
    if not np.count_nonzero(present):
        return believed
    L, (_, slopes, curvature), innovation, present = _forecast(plants, belief, tick, present)
    for place in np.flatnonzero(present.any(axis=1)).tolist():
        own, taken, spans = belief[place], [], []
        for span, covariances in tick.covariances:
            if not (there := present[place, span]).any():
                continue
            values, covariance = (
                np.arange(span.start, span.stop)[there],
                covariances[place][np.ix_(there, there)],
            )
            if not tracks.usable(covariance):
                troubles(belief)[2][place, values] = tick.number + guard.REPORTED
                continue
            covariance = covariance + curvature[place][np.ix_(values, values)]
            taken.append(tracks.Track(innovation[place, values], slopes[place, values], covariance))
            spans.append(values)
            variance = np.vecdot(slopes[place, values], slopes[place, values]) + covariance.diagonal()
            own["score"][values], own["factor"][values] = (
                innovation[place, values] / np.sqrt(variance),
                covariance.diagonal(),
            )
        if taken:
            shares, doubt = tracks.intersect(belief[place : place + 1], L[place], taken)
            for values, share in zip(spans, shares, strict=True):
                believed[place, values], own["information"][values] = True, share / len(values)
                own["count"][values] += 1
            if doubt.any():
                own["doubt"][:] = np.maximum(own["doubt"], doubt[: plants.states])
                troubles(belief)[0][place, believed[place]] = tick.number + guard.REPORTED
    return believed
