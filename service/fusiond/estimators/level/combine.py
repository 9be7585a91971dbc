"""Combine: the believed readings of one tick, as one reading for the filter.

    weight ∝ share / (noise + calibration + lasting_weight · (wander + rounding + transient + excess))

Here `wander` is the greater of `Profile.lasting` and the tick's `discord`.

White noise shows which sensor is precise. A lasting disagreement does not show which is wrong, so it counts
as wander against all alike, and pulls the weights toward equal. It is put down to one sensor, as its excess,
only on evidence: a majority, a reference, a value that no longer changes, or a noise that has leapt.
"""

from typing import NamedTuple

from fusiond.estimators.level.records import TINY, Measurement, median
from fusiond.estimators.level.thresholds import Thresholds


class Joint(NamedTuple):
    """The weighted mean of the readings, and variances of its error."""

    value: float
    noise: float  # the part that changes from tick to tick, which the filter can smooth
    white: float  # its white noise, as best known
    noise_bound: float  # the most white noise that it may hold
    lasting: float  # the part that the filter cannot see
    discord: float  # how far the sensors lie apart just now, beyond their noise


def combine(limits: Thresholds, measurements: list[Measurement], tick: int, forecast: float) -> Joint | None:
    """Sets each `excess` and `weight`. None if nothing current is believed."""
    believed = [m for m in measurements if m.believed]
    used, lively = [m for m in believed if m.current], [m for m in believed if not m.idle]
    if len(lively) < len(believed):
        used = [m for m in used if not _may_have_stopped(m)]
    if 0 < len(lively) < len(believed):
        discord, used = _weigh_idle(limits, believed, lively, used, forecast)
    else:
        discord = _attribute(limits, believed)

    total, takes_turns = 0.0, len(used) < len(believed)
    for m in used:
        m.weight = precision(limits, m, tick, discord)
        total += m.weight
    value = noise = best = bound = lasting = late = 0.0
    # Sensors that disagree and take turns would swing the estimate, so their mean residuals are taken out.
    common_bias = median([m.track.bias for m in believed]) if discord and takes_turns else None
    for m in used:
        p = m.profile
        m.weight = weight = m.weight / total
        square = weight * weight / p.share
        value += weight * (m.value - forecast)
        if common_bias is not None and not m.excess:
            value -= weight * (m.track.bias - common_bias)
        # Where sensors take turns, their lasting errors change from tick to tick like noise.
        changing = m.excess + m.transient * (p.lag > 0) + (p.lasting + p.rounding + discord) * takes_turns
        noise += square * (m.noise * (1.0 if takes_turns else p.certainty) + changing)
        most = m.noise_bound
        if m.sent:
            best, bound = best + square * m.noise, bound + square * most
            lasting += square * (p.lasting + p.rounding)
            late += weight * m.transient**0.5  # slow sensors trail the same movement, so these add up
        else:  # it would have reported any noise beyond its deadband; a repeated value has not moved in it
            lasting += square * (p.lasting + p.rounding + (min(most, m.transient) if m.idle else m.transient))
    return (
        Joint(forecast + value, noise + TINY, best, bound, lasting + late * late, discord) if used else None
    )


def precision(limits: Thresholds, m: Measurement, tick: int, discord: float = 0.0) -> float:
    p = m.profile
    lasting = p.rounding + m.excess
    if not m.stated.reference:
        lasting += p.lasting if p.lasting > discord else discord
    if m.sent:
        lasting += m.transient
    elif m.current:  # a held value is the better, the newer it is
        lasting += m.transient * min((tick - m.track.tick) / p.interval, 1.0) / limits.lasting_weight
    return p.share / (
        m.noise + m.calibration * (not m.stated.reference) + limits.lasting_weight * lasting + TINY
    )


def loudness(m: Measurement, others: list[Measurement]) -> float:
    """Its noise, over the greatest of its own usual noise and what the others may have."""
    if m.idle:
        return 0.0
    theirs = [max(other.track.activity, other.noise) for other in others]
    return min(m.noise, m.track.activity) / max(m.profile.usual_noise, *theirs)


def _may_have_stopped(m: Measurement) -> bool:
    """It is frozen, and not at a known end of its scale."""
    return m.is_frozen(1 / 3) and m.track.reading not in (m.profile.lowest, m.profile.highest)


def _weigh_idle(
    limits: Thresholds,
    believed: list[Measurement],
    lively: list[Measurement],
    used: list[Measurement],
    forecast: float,
) -> tuple[float, list[Measurement]]:
    """Some sensors only repeat their value while others change. Returns the discord, and those to use."""
    if 2 * len(lively) >= len(believed):
        level = median([m.value for m in lively if m.current] or [forecast])
        for m in believed:
            if m.idle and m.current:
                # One of two lies half of their gap from the middle.
                gap, before = m.value - level, m.track.residual * (2 if len(believed) == 2 else 1)
                moved = gap * gap if m.is_frozen() else min(gap * gap, (gap - before) ** 2)
                m.left_behind = max(moved - limits.significant**2 * (m.profile.rounding + m.calibration), 0.0)
    discord = _attribute(limits, [m for m in believed if m.left_behind <= m.tolerance])
    for m in believed:
        m.excess = max(m.excess, m.left_behind)
    # A coarse sensor's repeat adds nothing to a finer sensor's recent reading.
    finest = min([m.noise + m.transient for m in lively])
    return discord, [m for m in used if not m.idle or m.profile.rounding <= finest]


def _attribute(limits: Thresholds, believed: list[Measurement]) -> float:
    """Find disagreement beyond chance, in this tick or in the mean residuals. Returns the part that is not
    put down to any one sensor."""
    current = [m for m in believed if m.current]
    if len(believed) < 2 or not current:
        return 0.0
    references = [m for m in current if m.stated.reference]
    middle = median([m.value + m.behind for m in references or current])
    middle_noise = median([m.noise for m in references or believed])
    chance, takes_turns = limits.significant**2, len(current) < len(believed)
    # Each of two sensors lies half of their gap from the middle, and has half of the noise in that.
    scale, averaged = 2.0 if len(believed) == 2 and not references else 1.0, 2 * limits.verdict - 1
    found = False
    for m in believed:
        t, explained = m.track, m.profile.rounding + m.transient * m.current
        noise = (m.noise + middle_noise) / scale
        usual = (noise + t.activity * takes_turns) / averaged + explained
        excess = scale * t.bias * t.bias - chance * usual
        if m.current:
            now = scale * (m.value + m.behind - middle) ** 2 - chance * (noise + explained)
            excess = now if now > excess else excess
        if excess > 0:
            m.excess, found = excess, True
    if not found:
        return 0.0
    if len(believed) == 2 and not references:
        return _attribute_pair(limits, *believed)
    # With no reference, only a small minority can be wrong by itself. If more disagree, none is known to be
    # right.
    discord = 0.0 if references else sorted([m.excess for m in believed])[-max(2, len(believed) // 4 + 1)]
    shared = median([m.profile.lasting for m in references or believed])
    for m in believed:
        usual = limits.excess_gate**2 * (max(m.profile.wander, shared) + discord)
        m.excess = 0.0 if m.stated.reference else max(m.excess - usual, 0.0)
    return discord


def _attribute_pair(limits: Thresholds, a: Measurement, b: Measurement) -> float:
    """Two sensors have no majority, so the gap must be beyond chance for both."""
    discord, a.excess, b.excess = min(a.excess, b.excess), 0.0, 0.0
    first, second = (
        (not m.stated.reference, loudness(m, [other]) > limits.noisier**2) for m, other in ((a, b), (b, a))
    )
    if first == second:
        return discord
    (a if first > second else b).excess = max(2 * discord, (a.track.bias - b.track.bias) ** 2)
    return 0.0
