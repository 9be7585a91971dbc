"""Publish: how far the true value may lie from the estimate."""

from collections.abc import Sequence
from math import sqrt

from fusiond.consensus import motion
from fusiond.consensus.limits import APART_MEMORY, CONFIRMED, COVERAGE, JUNK, LEAN_NOISE
from fusiond.consensus.motion import Motion
from fusiond.consensus.state import Claim, Doubts, Estimate, Excursion, Joint, Sensors, Trace


def assess(
    sensors: Sensors,
    before: Doubts,
    claims: list[Claim],
    traces: Sequence[Trace | None],
    joint: Joint | None,
    state: Motion,
) -> Doubts:
    if joint is None:
        return before
    weights = [0.0] * len(traces)
    offsets = shown = stated = lag = 0.0
    for c in claims:
        if c.believed:
            profile, line = c.profile, c.profile.line
            weights[c.sensor], offsets, lag = c.weight, offsets + line.error, max(lag, profile.lag)
            # Sensors may share these errors, so they add up by weight and do not average away.
            stated += c.weight * sensors.setup.sensors[c.sensor].bound(state.mean)
            if profile.shown is not None:
                shown += c.weight * sqrt(profile.shown + (line.doubt * (c.reading - line.pivot)) ** 2)
    # Sensors lag and never lead, so the truth is where the quickest is, or beyond.
    behind = lag * (state.mean - state.trail) * (sensors.footing != "anchor")
    parted = _parted(sensors, claims, traces)
    apart = before.apart
    if parted is not None:
        apart = min(apart + (parted - apart) / APART_MEMORY, JUNK**2 * (parted + joint.noise + joint.hidden))
    unseen = state.gain**2 * joint.hidden + offsets / len(claims) ** 2
    shared = (COVERAGE * shown) ** 2 + stated * stated + behind * behind
    return Doubts(unseen, joint.lasting, apart, parted or 0.0, shared, tuple(weights))


def _parted(sensors: Sensors, claims: list[Claim], traces: Sequence[Trace | None]) -> float | None:
    """The variance between the believed sensors, less their white noise. None if there are not two.

    Without a reference or a stated offset it is taken before calibration: nothing says whose zero is right,
    and a disagreement is the only sign of an error of calibration. So it is not divided by their number.
    """
    leans, white, anchored = [], 0.0, sensors.footing == "anchor"
    for c in claims:
        if c.believed and (trace := traces[c.sensor]):
            leans.append(
                trace.lean
                if anchored
                else trace.lean - c.profile.line.correction(c.reading) - c.profile.moved
            )
            white += c.noise * LEAN_NOISE
    if (count := len(leans)) < 2:
        return None
    mean = sum(leans) / count
    return max(sum([(lean - mean) ** 2 for lean in leans]) / (count - 1) - white / count, 0.0)


def estimate(
    sensors: Sensors,
    doubts: Doubts,
    claims: list[Claim],
    away: dict[int, Excursion],
    state: Motion,
    tick: int,
) -> Estimate:
    variance = state.variance
    if tick > state.tick:  # a sensor that holds would have reported a change beyond its step
        steps = [c.rounding for c in claims if c.believed and sensors.setup.sensors[c.sensor].hold]
        variance = min([motion.predict(state, tick).variance, *(variance + step for step in steps)])
    variance += doubts.unseen
    wider = max(doubts.lasting, doubts.apart, doubts.parted)  # three views of much the same error
    dispute = _dispute(claims, away, state.mean) if away or not all(c.believed for c in claims) else 0.0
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
