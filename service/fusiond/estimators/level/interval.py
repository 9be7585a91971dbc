"""Interval: how far the true value may lie from the estimate.

    uncertainty² = 1.96² · (variance + disagreement) + shared² + dispute²

- The variance is the filter's, with what it cannot see: lasting errors, its own lag, and a silence.
- The disagreement is the variance between the sensors' own levels. With nothing to say whose zero is right,
  it is the only sign of an error of calibration. So it is not divided by their number, and a sensor that has
  failed or is away still counts with the offset that it had.
- The bound may have moved the estimate away from the weighted mean. That distance counts as disagreement.
- Shared errors are the stated `tolerance`, and those that a reference has shown. They do not average away.
- The dispute reaches toward a reading that was not believed, in case that was right after all.
"""

from math import inf, sqrt
from typing import NamedTuple

from fusiond.estimation.colocation import LATER
from fusiond.estimation.linalg import Z95
from fusiond.estimators.level import filter as filtering
from fusiond.estimators.level.combine import Joint
from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.learning.history import Learned
from fusiond.estimators.level.records import Estimate, Measurement, Setup


class Errors(NamedTuple):
    """The terms of the interval as of the newest reading that was believed."""

    variance: float
    disagreement: float = 0.0
    shared: float = 0.0  # a squared half-width


def assess(
    setup: Setup,
    learned: Learned,
    measurements: list[Measurement],
    joint: Joint,
    state: Filter,
    overruled: float,
) -> Errors:
    """`overruled` is how far the bound has moved the estimate."""
    limits, level = setup.limits, state.mean
    # Once the reference has gone, errors are larger than those that it has shown.
    later = 1.0 if not learned.anchored or any(m.stated.reference for m in measurements) else LATER * LATER
    shown = stated = offsets = wander = liveliness = biases = rounding = noises = 0.0
    believed, quietest, learns_noise = 0, inf, True
    for m in measurements:
        if m.believed:
            believed, noises = believed + 1, noises + m.noise
            quietest = m.noise_bound if m.noise_bound < quietest else quietest
        if m.stated.noise is not None:
            learns_noise = False
        if weight := m.weight:
            p, t = m.profile, m.track
            offsets += weight * weight * p.line.offset_variance
            wander, rounding = wander + weight * p.lasting, rounding + weight * p.rounding
            biases += weight * t.bias * t.bias
            if m.stated.tolerance != (0.0, 0.0):
                stated += weight * m.stated.bound(level)
            if p.reference_error is not None:
                shown += weight * sqrt(later * p.reference_error + m.calibration)
            own = t.activity / p.activity
            if m.idle and not p.rounding:
                own /= (1 + t.repeats) ** 2
            liveliness = 1.0 if m.stated.noise is not None else own if own > liveliness else liveliness

    # Noise that the readings no longer show, as when a load is off, is not there.
    calm = limits.activity_change * liveliness if limits.activity_change * liveliness < 1 else 1.0
    white = calm * joint.noise_bound
    variance = calm * (state.variance + offsets) + joint.lasting
    if not joint.noise_bound:  # every value is held, and the deadband bounds its noise as well
        variance = max(variance - joint.lasting, joint.lasting)
    if joint.noise_bound > joint.noise:  # noise that the filter was not told of
        variance += state.gain * state.gain * calm * (joint.noise_bound - joint.noise)
    if (lag := state.residual * state.residual - white / limits.verdict) > 0:
        variance += lag

    disagreement = 0.0
    if learned.anchored:
        disagreement = joint.discord - joint.lasting
    elif len(measurements) > 1 or sum(p is not None for p in learned.profiles) > 1:
        lately = 2 * biases - noises / believed / limits.spike  # the mean residuals, less their noise
        lasting = max(calm * wander + rounding, lately, joint.discord) - joint.lasting
        disagreement = _offset_variance(learned, measurements, level)
        disagreement += max(lasting, _scatter(measurements, joint))
    if learns_noise:
        # What looks like noise may be a quick movement of the quantity, or hide slow errors. So averaging
        # over time is taken to halve it at most.
        disagreement = max(disagreement, min(white, calm * quietest) / 4 - variance)
    disagreement = max(disagreement, 0.0) + (overruled / Z95) ** 2
    return Errors(variance, disagreement, (Z95 * shown) ** 2 + stated * stated)


def _scatter(measurements: list[Measurement], joint: Joint) -> float:
    """The variance between this tick's readings that their usual noise and their lag do not explain."""
    total, count = 0.0, 0
    for m in measurements:
        if m.weight:
            explained = m.profile.noise + m.transient
            total, count = total + m.weight * ((m.value - joint.value) ** 2 - explained), count + 1
    return total * count / (count - 1) if count > 1 else -inf


def _offset_variance(learned: Learned, measurements: list[Measurement], level: float) -> float:
    """Between the levels that the sensors would give with no calibration."""
    total, present = 0.0, set()
    for m in measurements:
        if m.weight:  # a value that only repeats has no noise, and so shows its offset as it is
            total += (
                (level if m.idle and not m.excess else m.value) - m.track.reading - m.profile.rebased
            ) ** 2
            present.add(m.sensor)
    count = len(present)
    for sensor, profile in enumerate(learned.profiles) if count < len(learned.profiles) else ():
        if profile and sensor not in present:
            total, count = total + (profile.line.correction_at(level) - profile.rebased) ** 2, count + 1
    return total / (count - 1) if count > 1 else 0.0


def estimate(
    setup: Setup, learned: Learned, measurements: list[Measurement], errors: Errors, state: Filter, tick: int
) -> Estimate:
    variance, disagreement, shared = errors
    if silence := tick - state.tick:
        # A long silence may hold livelier times than the present, and any silence a step. Steps count twice,
        # since they have far heavier tails than a normal interval allows for.
        usual = state.usual_process_noise * min(silence / setup.limits.verdict, 1.0)
        variance += filtering.variance_at(setup, state, tick) - state.variance
        variance += (max(usual - state.process_noise, 0.0) + 2 * learned.step_noise) * silence
    dispute = 0.0
    for m in measurements:
        if not m.believed or m.excess or m.track.jump:
            dispute = max(dispute, _dispute(setup, m, measurements, state.mean))
    return Estimate(
        state.mean, variance, sqrt(Z95 * Z95 * (variance + disagreement) + shared + dispute * dispute)
    )


def _dispute(setup: Setup, m: Measurement, measurements: list[Measurement], value: float) -> float:
    """It reaches the less far, the more sensors speak against it, and nowhere against a reference."""
    if any(o.stated.reference and o.weight for o in measurements if o is not m):
        return 0.0
    against = sum([o.profile.share for o in measurements if o.believed and o is not m])
    jump = m.track.jump
    if not m.believed:
        settled = m.track.health.fault and any(
            o.believed and (not o.idle or m.track.health.fault == "stuck") for o in measurements
        )
        return (
            0.0
            if settled or (m.track.health.fault and against > 1)
            else abs(m.value - value) / max(against, 1.0)
        )
    # The estimate has followed a jump that may yet be a spike, or that another sensor may yet contradict.
    if jump and jump.readings < (setup.limits.verdict if against else setup.limits.spike):
        return abs(jump.size)
    return sqrt(m.excess) / max(against, 1.0) if m.current and not m.idle else 0.0
