"""Decides whether a sensor's abrupt change is a step of the quantity or a fault of the sensor.

A jump opens when a reading is beyond the gate of the forecast, and far from the sensor's own last reading.
The other sensors then decide:

- If more of them have come along than have stayed, it is a step.
- If any has stayed, the reading is refused.
- If none can say, because it is alone or they have not reported since, its own past jumps decide.

A jump stays open until another sensor confirms it or the readings come back. So a sensor that returns from a
silence can still undo a step that was taken on one sensor's word.
"""

from typing import NamedTuple

from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.records import Jump, Measurement, PastJump, Track
from fusiond.estimators.level.thresholds import Thresholds


class _Votes(NamedTuple):
    support: float
    opposition: float
    awaited: bool  # some sensor is yet to show whether it has moved


def judge(
    limits: Thresholds, measurements: list[Measurement], tick: int, forecast: Filter, variance: float
) -> None:
    """Opens and closes jumps, and refuses the readings of those that are not followed."""
    current = [m for m in measurements if m.current]
    for m in current:
        alone = all(other is m or other.track.health.fault for other in measurements)
        _follow(limits, m, tick, forecast, variance, alone)
    ballots = [(m, jump, _count(limits, m, jump, measurements)) for m in current if (jump := m.track.jump)]
    for m, jump, (support, opposition, awaited) in ballots:
        t = m.track
        if support and support + 1 > opposition:
            _close(limits, t, jump, real=True)
            continue
        if m.stated.reference:
            # No majority outvotes it, but a value that it only repeats is taken for an error code, like −127.
            m.contradicted = bool(t.repeats and opposition)
            followed = not m.contradicted and _is_likely_real(limits, t, jump, familiar=False)
        else:
            m.contradicted = bool(opposition)
            familiar = not awaited and m.profile.lowest < t.reading < m.profile.highest
            followed = not m.contradicted and (jump.followed or _is_likely_real(limits, t, jump, familiar))
        t.jump, m.believed = jump._replace(followed=followed), m.believed and followed


def _follow(
    limits: Thresholds, m: Measurement, tick: int, forecast: Filter, variance: float, alone: bool
) -> None:
    """Bring one sensor's jump up to date. Unless it is `alone`, only another can prove a jump real."""
    t, p, jump, innovation = m.track, m.profile, m.track.jump, m.value - forecast.mean
    surprising = innovation**2 > limits.gate**2 * (variance + m.tolerance)
    change = t.change * (1 + p.line.slope) * m.sent
    usual_change = 2 * m.noise_bound + forecast.process_noise * t.elapsed
    abrupt = surprising and change / innovation > 1 / limits.similar_jump
    abrupt = abrupt and change**2 > limits.significant**2 * usual_change
    if jump is not None:
        goes_on = not abrupt if jump.followed else surprising and innovation * jump.size > 0
        if goes_on:
            t.jump = jump._replace(readings=jump.readings + 1, varied=jump.varied or change != 0)
            return
        returned = abs(m.value - jump.origin) < abs(jump.size) / 2
        # An error code may last for a while, but it does not vary as a real level does.
        brief = jump.readings < (limits.spike if alone and jump.varied else limits.verdict)
        if jump.followed:
            _close(limits, t, jump, real=alone and not (returned and brief))
            if returned and brief:  # the end of a spike is believed at once, and is no new jump
                return
        else:  # it was real if the estimate has soon come to it, or if it lasted and none could contradict it
            nearest = min([abs(x - jump.origin - jump.size) for x in (m.value, forecast.mean)])
            reached = nearest < abs(jump.size) / limits.similar_jump and t.health.fault is None
            _close(limits, t, jump, real=reached if brief else alone)
    if abrupt:
        t.jump = Jump(tick, forecast.mean, innovation, 1, False)


def _close(limits: Thresholds, t: Track, jump: Jump, real: bool) -> None:
    past = PastJump(jump.tick, jump.origin + jump.size, abs(jump.size), jump.readings, real)
    t.jump, t.jumps = None, (*t.jumps[1 - limits.jumps_kept :], past)


def _count(limits: Thresholds, m: Measurement, jump: Jump, measurements: list[Measurement]) -> _Votes:
    support = opposition = unchanged = 0.0
    awaited = False
    for other in measurements:
        t, share = other.track, other.profile.share
        if other is m or (share < 1 and t.reading == m.track.reading):
            continue
        behind = 0.0 if t.lagged is None else jump.origin - t.lagged  # where a slow one would be without it
        if t.tick < jump.tick and not other.current:
            awaited |= t.health.fault is None
        elif abs(m.value - other.value - behind) < abs(jump.size) / 2 or _goes_along(limits, m, jump, other):
            support += share
        elif t.health.fault or (t.jump and t.jump.tick >= jump.tick):
            continue
        elif (other.idle and t.repeats > other.profile.usual_run) or t.tick < jump.tick:
            unchanged, awaited = unchanged + share, True
        elif t.tick - jump.tick >= other.profile.lag - 0.5:  # it has had the time to follow
            opposition += share
    # A single sensor whose value does not change may be dead. Two that agree are not.
    return _Votes(support, opposition + unchanged if opposition or unchanged > 1 else 0.0, awaited)


def _goes_along(limits: Thresholds, m: Measurement, jump: Jump, other: Measurement) -> bool:
    """Whether the other has jumped the same way, and their lags explain the difference."""
    lag, own = max(m.profile.lag, other.profile.lag), m.value - jump.origin
    if not (lag and own and other.track.jump):
        return False
    most = limits.similar_jump * (1 + lag)
    return 1 / most < (other.value - jump.origin) / own < most


def _is_likely_real(limits: Thresholds, t: Track, jump: Jump, familiar: bool) -> bool:
    """By the sensor's past jumps to the same place or, if there are none, of a like size.

    A `familiar` place lies within the range that the sensor has read, which counts as one real jump.
    """
    near, destination = abs(jump.size) / limits.similar_jump, jump.origin + jump.size
    alike = [past for past in t.jumps if abs(past.destination - destination) < near]
    alike = alike or [past for past in t.jumps if past.size > near]
    false_lengths = [past.readings for past in alike if not past.real]
    if real := familiar + sum(past.real for past in alike):
        return real > sum(length >= jump.readings for length in false_lengths)
    # None was real, so it must outlast a spike, and clearly outlast the false ones.
    needed = 2 * max(limits.spike, *false_lengths) if false_lengths else limits.spike
    return jump.readings >= min(needed, limits.unwitnessed)
