"""Bound: whatever has been learned, a majority of the sensors never lies clearly to one side of the estimate.

This is what keeps the estimate from being much worse than the median. Each sensor allows the values within
its noise of what it reads. The estimate may lie outside what a majority allows only by the range of the
closest majority's readings. While every sensor is sound, it may not lie clearly outside them all. The
readings count as they were sent, unless a reference or a stated offset has given them a scale. A reference
that is present overrules the bound.
"""

from math import inf, sqrt
from operator import sub
from typing import NamedTuple

from fusiond.estimators.level.records import Measurement, median
from fusiond.estimators.level.thresholds import Thresholds


class Spans(NamedTuple):
    """How closely the readings have agreed."""

    usual: float = inf  # the closest majority's range, as a recent mean
    newest: float = inf  # the range of them all


def majority_bounds(
    limits: Thresholds,
    witnesses: list[Measurement],
    live: int,
    anchored: bool,
    estimate: float,
    before: Spans,
) -> tuple[float, float, Spans]:
    """The lowest and the highest estimate. `live` is the number of sensors that are not silent."""
    voters: list[Measurement] = []
    values = []
    for m in witnesses:
        if m.stated.reference and m.current and m.believed:
            return -inf, inf, before
        if m.profile.share < 1 and any(
            o.profile.share < 1 and o.track.reading == m.track.reading for o in voters
        ):
            live -= 1  # a second topic of one device
        elif m.track.health.fault != "stuck":
            voters.append(m)
            values.append(m.value if anchored or m.stated.free_gain else m.track.reading)
    majority = live // 2 + 1
    if len(voters) < majority or majority < 2:
        return -inf, inf, before
    ranked = sorted(values)
    span = closest_span(ranked, majority)
    usual = span if before.usual == inf else before.usual
    usual += (min(span, limits.gate * usual or span) - usual) / limits.movement_memory
    spans = Spans(usual, ranked[-1] - ranked[0])
    if ranked[-majority] - span <= estimate <= ranked[majority - 1] + span:
        return -inf, inf, spans
    # No sensor is noisier than the readings' agreement shows, lately or in these two ticks.
    resolution = min([m.profile.resolution for m in voters])
    most = limits.significant * max(spans.newest, before.newest, resolution)
    reaches = [_reach(limits, m, limits.bound * usual, most) for m in voters]
    lows = sorted([value - reach for value, reach in zip(values, reaches, strict=True)])
    highs = sorted([value + reach for value, reach in zip(values, reaches, strict=True)])
    low, high = lows[-majority] - span, highs[majority - 1] + span
    if len(voters) == live and not any(m.track.health.fault for m in voters):
        noise = limits.significant * sqrt(median([m.noise + m.profile.rounding for m in voters]))
        low, high = max(low, ranked[0] - noise), min(high, ranked[-1] + noise)
    return low, high, spans


def closest_span(ranked: list[float], count: int) -> float:
    """The least range that holds so many of these sorted values."""
    span: float = min(map(sub, ranked[count - 1 :], ranked))
    return span


def _reach(limits: Thresholds, m: Measurement, most_noise: float, most: float) -> float:
    """How far the truth may lie from its reading. A reading at the very end of all that the sensor has read,
    such as 0 W, has no noise."""
    p, rounding = m.profile, sqrt(3 * m.profile.rounding)
    if m.current and m.track.reading in (p.lowest, p.highest):
        return rounding
    noise, transient = limits.significant * sqrt(m.noise + p.lasting), 2 * sqrt(m.transient)
    # The error that a reference has shown in it, live or in its `calibration`.
    shown = p.reference_error or (0.0 if m.stated.learns_offset else m.calibration)
    if m.sent:  # the transient is its lag
        own = min(min(noise, most_noise) + transient, most)
    elif m.current:  # its deadband
        own = min(noise + transient, most_noise, most)
    else:  # what the quantity may have done since
        own = min(noise, most_noise, most) + transient
    return rounding + own + limits.significant * sqrt(shown)
