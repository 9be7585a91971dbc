"""Which sensors are not to be trusted, and why."""

from collections.abc import Callable

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask
from fusiond.position import limits
from fusiond.position.belief import Belief, coarseness, persistent_errors
from fusiond.position.geometry import BEARING, DISTANCE, FIX, PLAIN, SIGNAL
from fusiond.position.select import frozen
from fusiond.position.site import Scheme, Site

SOUND, LEARNING, NOISY, DISAGREES, STUCK = range(5)  # each outranks those before it
_UNITS = {DISTANCE: " m", SIGNAL: " dB", BEARING: "°", FIX: " m", PLAIN: ""}
_WAYS = {DISTANCE: ("long", "short"), SIGNAL: ("strong", "weak")}
_PEERS = 3  # sensors of a kind that it takes to tell which is the odd one


def verdicts(site: Site, belief: Belief, before: Indices) -> Indices:
    """(groups, values). `before` has the last ones."""
    scheme, learns = site.scheme, site.scheme.learns_noise.copy()
    learns[scheme.with_offset] = True
    found = LEARNING * (learns & (belief.readings < limits.SETTLED))
    if scheme.guard:
        disagrees, is_stuck = belief.faulty_for[..., 0] > 0, frozen(site, belief)
        faults = np.maximum(NOISY * _noisy(scheme, belief, before), DISAGREES * disagrees)
        # Coarse distances err in proportion to their length, which the filter's gate does not allow for.
        faults *= (coarseness(site, belief)[:, None] < 0.5) | scheme.confined
        found = np.maximum(found, np.where(is_stuck & disagrees, STUCK, faults))
    result: Indices = found
    return result


def misfit(site: Site, belief: Belief) -> Array:
    """(groups,): how far the distances typically disagree, offsets included, over the limit for a warning."""
    scheme = site.scheme
    if not (at := scheme.kinds[scheme.with_slow] == DISTANCE).any():
        return np.zeros(len(belief.mean))
    refused = (belief.error * (belief.faulty_for[..., 0] > 0))[:, scheme.with_slow]
    typical: Array = np.sort(np.abs(persistent_errors(site, belief) + refused)[:, at])[:, at.sum() // 2]
    return typical / np.maximum(
        limits.MISFIT_WARNING[0], limits.MISFIT_WARNING[1] * limits.CROSSING_TIME * site.speed
    )


def _noisy(scheme: Scheme, belief: Belief, before: Indices) -> Mask:
    noisy = np.zeros(before.shape, bool)
    for kind in (DISTANCE, SIGNAL, BEARING):
        if len(alike := np.flatnonzero(scheme.learns_noise & (scheme.kinds == kind))) >= _PEERS:
            noise = belief.noise[:, alike]
            usual = np.sort(noise)[:, len(alike) // 2, None]
            limit = np.where(before[:, alike] >= NOISY, limits.NOISY_RATIO / 2, limits.NOISY_RATIO)
            noisy[:, alike] = (noise > limit**2 * usual) & (belief.readings[:, alike] >= limits.SETTLED)
    return noisy


def reason(
    scheme: Scheme, belief: Belief, row: int, value: int, verdict: int, size: Callable[[float], str] | None
) -> str:
    """`size` writes a difference, if that is not to be in the usual unit of the sensor's kind."""
    kind, error = scheme.values[value].kind, float(belief.error[row, value])
    size = size or (lambda difference: f"{abs(difference):.3g}{_UNITS[kind]}")
    way = _WAYS.get(kind, ("high", "low"))[error < 0]
    if verdict == STUCK:
        return f"it keeps sending one value, which was {size(error)} too {way} when that was found"
    if verdict == NOISY:
        noise = np.sqrt(belief.noise[row])
        usual = np.median(noise[scheme.learns_noise & (scheme.kinds == kind)])
        return f"its readings scatter by {size(noise[value])}, the others' by {size(usual)}"
    if kind == FIX:
        error = float(np.linalg.norm(belief.error[row, scheme.same_sensor[value]]))
        return f"it puts the target {error:.3g} m from where the track and the other receivers do"
    blocked = (kind, error > 0) in ((DISTANCE, True), (SIGNAL, False))
    return (
        f"it reads {size(error)} too {way} for the estimate from the other readings"
        + ", as over a blocked path" * blocked
    )
