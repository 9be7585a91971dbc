"""Publish: how far the true value may lie from the estimate."""

from collections.abc import Sequence
from math import sqrt

from fusiond.consensus.combine import LEAN_NOISE
from fusiond.consensus.limits import APART_MEMORY, CONFIRMED, COVERAGE
from fusiond.consensus.records import SensorSetup
from fusiond.consensus.state import Claim, Excursion, Profile, Trace


def apart(
    claims: list[Claim], traces: Sequence[Trace | None], profiles: Sequence[Profile], anchored: bool
) -> float | None:
    """The variance between the believed sensors, less their white noise. None if there are not two.

    Without a reference or a stated offset it is taken before calibration: nothing says whose zero is right,
    and a disagreement is the only sign of an error of calibration. So it is not divided by their number.
    """
    leans, white = [], 0.0
    for c in claims:
        if c.believed and (trace := traces[c.sensor]) is not None:
            profile = profiles[c.sensor]
            own = 0.0 if anchored else profile.line.correction(c.reading) + profile.moved
            leans.append(trace.lean - own)
            white += c.noise * LEAN_NOISE
    if len(leans) < 2:
        return None
    mean = sum(leans) / len(leans)
    return max(sum([(lean - mean) ** 2 for lean in leans]) / (len(leans) - 1) - white / len(leans), 0.0)


def remember(recent: float, present: float | None) -> float:
    if present is None:
        return recent
    return recent + (present - recent) / APART_MEMORY


def calibration_doubt(
    claims: list[Claim], setups: Sequence[SensorSetup], profiles: Sequence[Profile], value: float
) -> float:
    """A squared half-width, from what a reference has shown and what the makers state. Sensors may share
    these errors, so they add up by weight and do not average away."""
    shown = stated = 0.0
    for c in claims:
        if c.weight:
            profile, (absolute, share) = profiles[c.sensor], setups[c.sensor].tolerance
            stated += c.weight * (absolute + share * abs(value))
            if profile.shown is not None:
                line = profile.line
                shown += c.weight * sqrt(profile.shown + (line.doubt * (c.reading - line.pivot)) ** 2)
    return (COVERAGE * shown) ** 2 + stated**2


def dispute(claims: list[Claim], excursions: dict[int, Excursion], value: float) -> float:
    """A half-width that reaches toward a refused reading, the further the fewer sensors speak against it,
    and back over a leap that is not confirmed."""
    reach, believed = 0.0, 0.0
    for c in claims:
        believed += c.vote * c.believed
    for c in claims:
        excursion = excursions.get(c.sensor)
        if c.trusted and (not c.believed or (excursion is not None and not excursion.followed)):
            reach = max(reach, abs(c.value - value) * min(c.vote / max(believed, c.vote), 1.0))
        if excursion is not None and excursion.followed and excursion.length < CONFIRMED:
            reach = max(reach, abs(excursion.home - value))
    return reach
