"""Combine: the believed readings of one tick, as one reading for the filter."""

from collections.abc import Sequence
from typing import NamedTuple

from fusiond.consensus.limits import BIAS, LASTING_WEIGHT, LEAN_CHANCE, LEAN_MEMORY
from fusiond.consensus.motion import TINY
from fusiond.consensus.state import Claim, Profile, Trace

LEAN_NOISE = 1 / (2 * LEAN_MEMORY - 1)  # the share of white noise that is left in a lean


class Joint(NamedTuple):
    value: float
    noise: float  # the variance of its error, as seen from one tick to the next
    weighed: float  # the same, with lasting errors counted for as long as they last
    hidden: float  # white noise that may be there, but is too uncertain to smooth away
    lasting: float  # error that the filter does not see


def combine(
    claims: list[Claim], centre: float | None, traces: Sequence[Trace | None], profiles: Sequence[Profile]
) -> Joint | None:
    """Sets each claim's weight. None if nothing new is believed.

    White noise shows who is precise. A lasting disagreement does not show who is wrong, so it counts against
    all alike, and pulls the weights toward equal; only a reference, or a majority, can pin it on one sensor.
    """
    believed = [c for c in claims if c.believed]
    astray = _astray(believed, traces, profiles)
    total = absent = expected = 0.0
    errors = []
    for c in believed:
        profile = profiles[c.sensor]
        wander = 0.0 if c.reference else max(profile.wander, astray)
        if centre is not None and not c.reference:
            wander += max((c.value - centre) ** 2 - BIAS**2 * c.tolerance, 0.0)
        wander += profile.line.error if profile.verdict else 0.0
        fresh = profile.share / (c.noise + LASTING_WEIGHT * wander + c.lasting * (c.sent or not c.new))
        expected += fresh / profile.interval
        absent += 0.0 if c.sent and c.new else fresh / profile.interval
        if c.new:
            c.weight = profile.share / (c.noise + LASTING_WEIGHT * wander + c.lasting)
            total += c.weight
            errors.append((c, profile, wander))
    if not errors:
        return None

    # Sensors that take turns show their lasting errors to the filter as noise.
    turns = absent / expected
    value = noise = weighed = hidden = lasting = 0.0
    for c, profile, wander in errors:
        c.weight /= total
        square = c.weight**2 / profile.share
        sure = c.noise if c.noise > profile.noise else c.noise * profile.least_noise / (profile.noise + TINY)
        rounding = min(c.lasting, c.rounding)
        value += c.weight * (c.value - errors[0][0].value)
        noise += square * (sure + turns * (wander + rounding))
        weighed += square * (sure + turns * (LASTING_WEIGHT * wander + c.lasting))
        hidden += square * (c.noise - sure)
        lasting += square * (wander + rounding) * (1 - turns * c.sent)
    return Joint(errors[0][0].value + value, noise + TINY, weighed + TINY, hidden, lasting)


def _astray(claims: list[Claim], traces: Sequence[Trace | None], profiles: Sequence[Profile]) -> float:
    """The variance by which the sensors lie apart just now, beyond what white noise and rounding explain."""
    if len(claims) < 2:
        return 0.0
    weights = [1 / (profiles[c.sensor].noise + c.noise + c.lasting) for c in claims]
    first = claims[0].value
    middle = first + sum([w * (c.value - first) for w, c in zip(weights, claims, strict=True)]) / sum(weights)
    total = 0.0
    for c in claims:
        trace, white = traces[c.sensor], LEAN_CHANCE**2 * max(profiles[c.sensor].noise, c.noise)
        lean = 0.0 if trace is None else trace.lean**2 - white * LEAN_NOISE
        total += max(max(lean, (c.value - middle) ** 2 - white) - LEAN_CHANCE * c.rounding, 0.0)
    return total / (len(claims) - 1)
