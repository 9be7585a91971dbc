"""Combine: the believed readings of one tick, as one reading for the filter.

White noise shows who is precise. A lasting disagreement does not show who is wrong, so it counts against all
alike, and pulls the weights toward equal. Only a reference, or a majority, can pin it on one sensor.
"""

from fusiond.consensus.limits import DIFFERENT, LASTING_WEIGHT, LEAN_CHANCE, LEAN_NOISE, SHORT_RUN
from fusiond.consensus.motion import TINY
from fusiond.consensus.state import Claim, Joint, Moment


def combine(before: Moment, tick: int, claims: list[Claim], centre: Claim | None) -> Joint | None:
    """Sets each claim's weight. None if nothing new is believed. `centre` leads a majority."""
    believed = [c for c in claims if c.believed]
    moving = [c for c in believed if c.run < SHORT_RUN] or believed
    astray = _astray(before, fresh) if len(fresh := [c for c in moving if c.new]) > 1 else 0.0
    # What a reference has shown of each sensor holds in proportion when they lie further apart than usual.
    shown = [c.profile.wander for c in believed if c.profile.shown is not None]
    strain = max(astray * len(shown) / (sum(shown) + TINY), 1.0) if shown else 1.0
    total = absent = expected = 0.0
    news = []
    for c in believed:
        profile = c.profile
        wander = 0.0 if c.reference else _wander(c, astray, strain, centre)
        if c not in moving and (trace := before.traces[c.sensor]):  # it shows no sign of life, and others do
            wander += max(trace.lean * trace.lean - c.rounding, 0.0)
        weight = profile.share / (c.noise + LASTING_WEIGHT * wander + profile.run * profile.step**2 / 12)
        rate = weight / max(profile.interval, tick - c.tick)
        expected += rate
        if c.new:
            c.weight, total = weight, total + weight
            news.append((c, wander))
        else:
            absent += rate
    if not news:
        return None

    # Noise that may not be there is not smoothed away, lest that make the estimate lag. But the plain mean of
    # sensors that take turns lags too, so theirs is; and their lasting errors look like noise to the filter.
    turns, first = absent / expected, news[0][0].value
    value = noise = weighed = hidden = lasting = 0.0
    for c, wander in news:
        profile = c.profile
        c.weight = weight = c.weight / total
        square, learned = weight * weight / profile.share, min(c.noise, profile.noise)
        unsure = (1 - turns) * learned * (1 - c.calm * profile.least_noise / (profile.noise + TINY))
        white = c.noise - unsure + turns * learned * (profile.most_noise / (profile.noise + TINY) - 1) / 2
        rounding = c.rounding * min(profile.run, 1.0)
        value += weight * (c.value - first)
        noise += square * (white + turns * (wander + rounding))
        weighed += square * (white + turns * (LASTING_WEIGHT * wander + c.rounding * profile.run))
        hidden += square * unsure
        usual = wander if profile.shown is not None else min(wander, profile.room + astray)
        lasting += square * (usual + rounding) * (1 - turns)
    return Joint(first + value, noise + TINY, weighed + TINY, hidden, lasting)


def _wander(c: Claim, astray: float, strain: float, centre: Claim | None) -> float:
    """The lasting error that counts against a claim."""
    wander = max(c.profile.wander, astray) if c.profile.shown is None else c.profile.wander * strain
    if centre is not None:
        wander += max((c.value - centre.value) ** 2 - DIFFERENT**2 * (c.tolerance + centre.tolerance), 0.0)
    return wander + c.profile.line.error if c.profile.verdict else wander


def _astray(before: Moment, claims: list[Claim]) -> float:
    """The variance by which the sensors lie apart just now, beyond what white noise and rounding explain."""
    first, total, weights = claims[0].value, 0.0, 0.0
    for c in claims:
        weight = 1 / (c.profile.noise + c.noise + c.rounding * c.profile.run)
        total, weights = total + weight * (c.value - first), weights + weight
    middle, total = first + total / weights, 0.0
    for c in claims:
        trace, white = before.traces[c.sensor], LEAN_CHANCE**2 * max(c.profile.noise, c.noise)
        lean = trace.lean * trace.lean - white * LEAN_NOISE if trace else 0.0
        if (excess := max(lean, (c.value - middle) ** 2 - white) - LEAN_CHANCE * c.rounding) > 0:
            total += excess
    return total / (len(claims) - 1)
