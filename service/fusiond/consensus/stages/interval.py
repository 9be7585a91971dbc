"""Publish: how far the true value may lie from the estimate."""

from collections.abc import Sequence
from math import sqrt

from fusiond.consensus import motion
from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.limits import (
    ACTIVITY_SURGE,
    CONFIRMED,
    COVERAGE,
    DIFFERENT,
    DISCORD_CHANCE,
    LEAST_GAIN_DOUBT,
)
from fusiond.consensus.motion import TINY, Motion
from fusiond.consensus.state import Claim, Doubts, Estimate, Excursion, Joint, Sensors, Trace


def assess(
    sensors: Sensors, claims: list[Claim], traces: Sequence[Trace | None], joint: Joint, state: Motion
) -> Doubts:
    weights = [0.0] * len(traces)
    offsets = surge = shown = stated = 0.0
    for c in claims:
        if c.believed and (trace := traces[c.sensor]):
            profile, weight = c.profile, c.weight
            weights[c.sensor], offsets = weight, offsets + profile.line.error
            most = ACTIVITY_SURGE * profile.activity
            if trace.activity > most:  # its noise may have grown unlearned
                surge += weight * weight * c.noise * (trace.activity / (most + TINY) - 1)
            # Sensors may share these errors, so they add up by weight and do not average away.
            stated += weight * sensors.setup.sensors[c.sensor].bound(state.mean)
            if profile.shown is not None:
                shown += weight * sqrt(
                    profile.shown + (profile.line.doubt * (c.reading - profile.line.pivot)) ** 2
                )
    bent = LEAST_GAIN_DOUBT * state.movement  # at a level just reached, the errors are not known yet
    unseen = state.gain**2 * (joint.hidden + surge) + offsets / len(claims) ** 2
    shared = (COVERAGE * shown) ** 2 + stated * stated + bent * bent
    return Doubts(unseen, joint.lasting, _apart(sensors, claims, traces, state.mean), shared, tuple(weights))


def _apart(sensors: Sensors, claims: list[Claim], traces: Sequence[Trace | None], value: float) -> float:
    """The variance between the sensors beyond their white noise: as usual, as lately, or as now.

    Without a reference or a stated offset it is taken before calibration: nothing says whose zero is right,
    and a disagreement is the only sign of an error of calibration. So it is not divided by their number, and
    a sensor that is away or has failed still counts with the offset that it had.
    """
    usually = lately = now = 0.0
    counted, anchored = set(), sensors.footing == "anchor"
    referenced = any(c.reference and c.weight for c in claims)
    for c in claims:
        if c.believed and (trace := traces[c.sensor]):
            counted.add(c.sensor)
            # While a reference is there, one that it has shown to be poor counts only by its weight.
            voice = lesser(c.weight * len(claims), 1.0) if referenced else 1.0
            usually += 0.0 if anchored else lesser(c.profile.wander, c.profile.room)
            lately += voice * greater(trace.discord - DISCORD_CHANCE * c.noise, 0.0)
            now += voice * greater(trace.gap * trace.gap - DIFFERENT**2 * c.noise, 0.0)
    count, absent = len(counted), 0.0
    if count < len(traces) and not anchored:
        for sensor, profile in enumerate(sensors.profiles):
            if sensor not in counted and profile.ready and profile.founder:
                count, absent = count + 1, absent + (profile.line.bias(value) - profile.moved) ** 2
    usually *= 1 + 2 / greater(count, 2)  # few sensors show little of how far a sensor may wander
    return (max(usually, lately, now) + absent) / greater(count - 1, 1)


def estimate(
    sensors: Sensors,
    doubts: Doubts,
    claims: list[Claim],
    away: dict[int, Excursion],
    state: Motion,
    tick: int,
) -> Estimate:
    variance = state.variance + doubts.unseen
    if silence := tick - state.tick:
        # A sensor that holds would have reported any change, or any noise, beyond its step.
        steps = [c.rounding for c in claims if c.believed and sensors.setup.sensors[c.sensor].hold]
        held = [variance / silence + step for step in steps]
        variance = min([motion.predict(state, tick).variance + doubts.unseen, *held])
    dispute = _dispute(claims, away, state.mean) if away or not all(c.believed for c in claims) else 0.0
    wider = greater(doubts.lasting, doubts.apart)  # two views of much the same error
    uncertainty = sqrt(COVERAGE**2 * (variance + wider) + doubts.shared + dispute * dispute)
    return Estimate(state.mean, variance + doubts.lasting, uncertainty)


def _dispute(claims: list[Claim], away: dict[int, Excursion], value: float) -> float:
    """A half-width that reaches toward a refused reading, the further the fewer sensors speak against it,
    and back over a leap that is not confirmed."""
    reach, against = 0.0, sum([c.vote for c in claims if c.believed])
    for c in claims:
        excursion = away.get(c.sensor)
        if c.trusted and (not c.believed or (excursion and not excursion.followed)):
            reach = max(reach, abs(c.value - value) * c.vote / max(against, c.vote))
        elif excursion and excursion.followed and excursion.length < CONFIRMED:
            reach = max(reach, abs(excursion.home - value))
    return reach
