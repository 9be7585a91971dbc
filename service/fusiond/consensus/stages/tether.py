"""Keeps the estimate near the sensors, whatever the filter believes and whatever has been learned."""

from math import sqrt

from fusiond.consensus import motion
from fusiond.consensus.limits import JUNK, UNANIMOUS
from fusiond.consensus.motion import Motion
from fusiond.consensus.state import Claim, Moment, Sensors


def tether(sensors: Sensors, before: Moment, claims: list[Claim], state: Motion) -> Motion:
    """The span of each believed sensor's last two values holds the estimate, give or take its own width.

    Unless a reference or a stated offset says better, so does the span of all their readings as they were
    sent, believed or not. It holds more loosely once the level rests on sensors that are not there.
    """
    readings: list[float] = []
    values: list[float] = []
    rounding = noise = devices = 0.0
    for c in claims:
        trace = before.traces[c.sensor]
        earlier = c.reading if not trace else trace.reading if c.sent else trace.before
        earlier = earlier if earlier == earlier else c.reading
        readings += (c.reading, earlier)
        devices += c.profile.share
        if c.profile.run and c.rounding > rounding:
            rounding = c.rounding
        if c.believed:
            values += (c.value, c.value + earlier - c.reading)
            noise += c.profile.noise + c.rounding
    if values:  # junk that was followed, or a leap that all have completed, leaves no lag to allow for
        state = motion.calm(state, JUNK * (max(values) - min(values) + sqrt(noise)))
    if len(values) > 2:
        state = _confine(state, values, rounding, 1.0)
    if devices > 1 and sensors.footing != "anchor":
        whole = sensors.footing == "sensors" and len(claims) == len(sensors.profiles)
        state = _confine(state, readings, rounding, 1.0 if whole else UNANIMOUS)
    return motion.confine(state, *sensors.setup.range)


def _confine(state: Motion, values: list[float], rounding: float, widths: float) -> Motion:
    low, high = min(values), max(values)
    margin = widths * (high - low + sqrt(3 * rounding))
    return motion.confine(state, low - margin, high + margin)
