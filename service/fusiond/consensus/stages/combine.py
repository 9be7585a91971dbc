"""Combine: the believed readings of one tick, as one reading for the filter.

White noise shows who is precise. A lasting disagreement does not show who is wrong, so it counts against all
alike, and pulls the weights toward equal. A reference, a majority or a lag can pin it on one sensor.
"""

from statistics import median

from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.limits import (
    DIFFERENT,
    GATE,
    LASTING_WEIGHT,
    LEAN_CHANCE,
    LEAN_NOISE,
    ODD_LEAN,
    SHORT_RUN,
)
from fusiond.consensus.motion import TINY
from fusiond.consensus.state import Claim, Joint, Moment


def combine(before: Moment, tick: int, claims: list[Claim], centre: Claim | None) -> Joint | None:
    """Sets each claim's weight. None if nothing new is believed. `centre` leads a majority."""
    believed = [c for c in claims if c.believed]
    total = absent = expected = 0.0
    news = []
    for c, wander in zip(believed, _wanders(before, believed, centre), strict=True):
        profile = c.profile
        weight = profile.share / (c.noise + LASTING_WEIGHT * wander + profile.run * profile.step**2 / 12)
        rate = weight / greater(profile.interval, tick - c.tick)
        expected += rate
        if c.new:
            c.weight, total = weight, total + weight
            news.append((c, wander))
        else:
            absent += rate
    return _join(news, total, absent / expected) if news else None


def _join(news: list[tuple[Claim, float]], total: float, turns: float) -> Joint:
    """`turns` is the share of the weight, over time, of the sensors that have nothing new in this tick."""
    # Noise that may not be there is not smoothed away, lest that make the estimate lag. But the plain mean of
    # sensors that take turns lags too, so theirs is; and their lasting errors look like noise to the filter.
    first = news[0][0].value
    value = noise = weighed = hidden = lasting = 0.0
    for c, wander in news:
        profile = c.profile
        c.weight = weight = c.weight / total
        square, learned = weight * weight / profile.share, lesser(c.noise, profile.noise)
        unsure = (1 - turns) * learned * (1 - c.calm * profile.least_noise / (profile.noise + TINY))
        white = c.noise - unsure + turns * learned * (profile.most_noise / (profile.noise + TINY) - 1) / 2
        rounding = c.rounding * lesser(profile.run, 1.0)
        value += weight * (c.value - first)
        noise += square * (white + turns * (wander + rounding))
        weighed += square * (white + turns * (LASTING_WEIGHT * wander + c.rounding * profile.run))
        hidden += square * unsure
        usual = wander if profile.shown is not None else wander - greater(profile.wander - profile.room, 0.0)
        lasting += square * (greater(usual, 0.0) + rounding) * (1 - turns)
    return Joint(first + value, noise + TINY, weighed + TINY, hidden, lasting)


def _wanders(before: Moment, claims: list[Claim], centre: Claim | None) -> list[float]:
    """The lasting error that counts against each claim."""
    moving = [c for c in claims if c.run < SHORT_RUN] or claims
    jolts = {c: _jolt(before, c, centre) for c in claims} if centre else {}
    fresh = [c for c in moving if c.new and not jolts.get(c)]
    astray = _astray(before, fresh) if len(fresh) > 1 else 0.0
    # What a reference has shown of each sensor holds in proportion when they lie further apart than usual.
    shown = [c.profile.wander for c in claims if c.profile.shown is not None]
    strain = greater(astray * len(shown) / (sum(shown) + TINY), 1.0) if shown else 1.0
    middle = _middle_lean(before, claims)
    wanders = []
    for c in claims:
        profile, trace = c.profile, before.traces[c.sensor]
        wander = (
            greater(profile.wander, astray) * profile.handicap
            if profile.shown is None
            else profile.wander * strain
        )
        if profile.verdict:
            wander += profile.line.error
        if trace and c not in moving:  # it shows no sign of life, and others do
            wander += greater(trace.lean * trace.lean - c.rounding, 0.0)
        if trace and centre:  # by how much its square distance from a majority passes what is usual
            gap = c.value - centre.value
            wander += greater(gap * gap - DIFFERENT**2 * (c.tolerance + centre.tolerance), jolts[c])
        if trace and middle is not None:
            usual = ODD_LEAN**2 * (c.noise + c.rounding + profile.room)
            wander += greater((trace.lean - middle) ** 2 - usual, 0.0)
        wanders.append(0.0 if c.reference else wander)
    return wanders


def _middle_lean(before: Moment, claims: list[Claim]) -> float | None:
    """Sensors that take turns have no majority in one tick, but their leans have. None for any others."""
    if len(claims) < 3 or sum([c.new for c in claims]) > 2:
        return None
    return median([trace.lean if (trace := before.traces[c.sensor]) else 0.0 for c in claims])


def _jolt(before: Moment, c: Claim, centre: Claim) -> float:
    """By how much a square distance from a majority that has come all at once passes what is usual. Lag parts
    sensors no faster than the majority moves, unless that is known to be the slower."""
    trace, central = before.traces[c.sensor], before.traces[centre.sensor]
    if not (trace and central) or c.reference or (c.closing and centre.profile.handicap > c.profile.handicap):
        return 0.0
    gap = c.value - centre.value
    sudden = (gap - trace.residual + central.residual) ** 2
    usual = c.tolerance + centre.tolerance - c.allowance - centre.allowance
    moved = (centre.reading - central.reading) * c.closing
    return greater(sudden - moved * moved - GATE**2 * usual, 0.0) if gap * gap > sudden / 2 else 0.0


def _astray(before: Moment, claims: list[Claim]) -> float:
    """The variance by which the sensors lie apart just now, beyond what white noise and rounding explain."""
    first, total, weights = claims[0].value, 0.0, 0.0
    for c in claims:
        weight = 1 / (c.profile.noise + c.noise + c.rounding * c.profile.run)
        total, weights = total + weight * (c.value - first), weights + weight
    middle, total = first + total / weights, 0.0
    for c in claims:
        trace, white = before.traces[c.sensor], LEAN_CHANCE**2 * greater(c.profile.noise, c.noise)
        lean = trace.lean * trace.lean - white * LEAN_NOISE if trace else 0.0
        if (excess := greater(lean, (c.value - middle) ** 2 - white) - LEAN_CHANCE * c.rounding) > 0:
            total += excess
    return total / (len(claims) - 1)
