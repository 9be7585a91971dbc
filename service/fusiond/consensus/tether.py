"""Keeps the estimate near the sensors, whatever the filter believes and whatever has been learned."""

from math import sqrt

from fusiond.consensus import motion
from fusiond.consensus.limits import JUNK
from fusiond.consensus.motion import Motion
from fusiond.consensus.state import Claim, Moment, Sensors


def tether(sensors: Sensors, before: Moment, claims: list[Claim], state: Motion) -> Motion:
    """The span of each believed sensor's last two readings holds the estimate, give or take its own width.
    Where the level is that of the sensors themselves and all are heard, so does their span as sent."""
    readings: list[float] = []
    values: list[float] = []
    rounding = noise = 0.0
    for c in claims:
        trace = before.traces[c.sensor]
        earlier = c.reading if not trace else trace.reading if c.sent else trace.before
        earlier = earlier if earlier == earlier else c.reading
        readings += (c.reading, earlier)
        if c.believed:
            noise += c.profile.noise + c.rounding
            values += (c.value, c.value + earlier - c.reading)
            if c.profile.run and c.rounding > rounding:
                rounding = c.rounding
    # Junk that was followed, or a leap that all have completed, leaves no lag to allow for.
    state = motion.calm(state, JUNK * (max(values) - min(values) + sqrt(noise)))
    if len(values) > 2:
        state = _confine(state, values, rounding)
        if sensors.footing == "sensors" and len(claims) == len(sensors.profiles):
            state = _confine(state, readings, rounding)
    return motion.confine(state, *sensors.setup.range)


def _confine(state: Motion, values: list[float], rounding: float) -> Motion:
    low, high = min(values), max(values)
    margin = high - low + sqrt(3 * rounding)
    return motion.confine(state, low - margin, high + margin)
