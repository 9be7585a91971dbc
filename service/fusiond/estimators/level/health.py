"""Health: each sensor's running statistics, and whether it is stuck or faulty.

A fault is found after `verdict` readings in a row that speak for it, and lifted after as many that agree.
Only a value that stays for longer than the sensor's noise allows is `stuck` at once.
A new value lifts `stuck` at once.

| fault  | evidence |
|--------|----------|
| biased | Other sensors contradict it, or its mean residual is beyond what a sound sensor's may be |
| noisy  | Its noise has grown `noisier` times, and is as far above every other sensor's |
| stuck  | Its value stays while the others move away, or stays for longer than its own noise allows |
"""

from fusiond.estimators.level.combine import loudness
from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.records import WELL, Fault, Health, Measurement, median
from fusiond.estimators.level.thresholds import Thresholds


def review(
    limits: Thresholds,
    measurements: list[Measurement],
    witnesses: list[Measurement],
    tick: int,
    state: Filter,
) -> None:
    """Bring the tracks up to date with the tick. `state` has the new estimate."""
    peers = _peers(witnesses)
    middle, lags = median([m.value + m.behind for m in peers]) if peers else state.mean, False
    suspects = []
    for m in measurements:
        t, p = m.track, m.profile
        if p.lag:
            lags = True
        if not m.current:
            continue
        residual = m.value + m.behind - middle
        if m.sent:
            # A spike or a step is no noise, and nor is a slow sensor's catching up.
            catching_up = m.behind * m.behind > p.lag * p.lag * p.activity
            if t.refused != m.believed and not (m.idle or catching_up) and state.stepped != tick:
                half = (t.change * (1 + p.line.slope)) ** 2 / 2
                most = limits.significant**2 * (t.activity if t.activity > p.activity else p.activity)
                t.activity += ((half if half < most else most) - t.activity) / limits.recent
            if m.believed:
                usual = m.noise + p.wander + p.rounding
                t.bias += (residual * usual / (usual + m.transient) - t.bias) / limits.verdict
            if not t.repeats:
                t.residual = residual
        t.refused = not m.believed
        if (
            t.health is not WELL
            or m.contradicted
            or m.excess
            or m.idle
            or t.activity > limits.activity_change * p.activity
            or m.noise > p.usual_noise * limits.noisier**2
        ):
            suspects.append((m, residual))
    if suspects:
        _judge(limits, suspects, [m for m in measurements if not m.track.health.fault])
    if lags:
        _follow_lags(measurements, state.mean)


def _judge(limits: Thresholds, suspects: list[tuple[Measurement, float]], sound: list[Measurement]) -> None:
    """Each suspect comes with its residual. All are judged by those that were sound before this tick."""
    for m, residual in suspects:
        others = [other for other in sound if other is not m]
        if m.sent or any(other.sent for other in others):  # a held value is judged only when there is news
            (_recover if m.track.health.fault else _accuse)(limits, m, others, residual)


def _peers(witnesses: list[Measurement]) -> list[Measurement]:
    """Residuals are taken from the references, or else from all the believed sensors."""
    believed = [m for m in witnesses if m.believed]
    return [m for m in believed if m.stated.reference and m.current] or believed


def _follow_lags(measurements: list[Measurement], estimate: float) -> None:
    prompt = median([m.value for m in measurements if m.weight and not m.profile.lag] or [estimate])
    for m in measurements:
        t, lag = m.track, m.profile.lag
        t.lagged = None if not lag else m.value if t.lagged is None else (lag * t.lagged + prompt) / (lag + 1)


def _accuse(limits: Thresholds, m: Measurement, others: list[Measurement], residual: float) -> None:
    t = m.track
    if _has_stopped(limits, m, others):
        t.health = Health("stuck", gap=residual)
        return
    fault: Fault | None = None
    if m.contradicted or _is_left_behind(limits, m, others) or _is_biased(limits, m, others, residual):
        fault = "stuck" if m.idle and (m.stated.hold or t.repeats >= limits.verdict - 1) else "biased"
    elif len(others) > 1 and not m.stated.reference and loudness(m, others) > limits.noisier**2:
        fault = "noisy"
    if fault is None:
        t.health = WELL
    elif fault == "biased" and _may_be_a_lag(limits, m, others, residual):
        t.health = Health(None, max(t.health.strikes, 0.5))
    elif t.health.strikes + 1 < limits.verdict:
        t.health = Health(None, t.health.strikes + 1)
    else:
        t.health = Health(fault, gap=residual)


def _may_be_a_lag(limits: Thresholds, m: Measurement, others: list[Measurement], residual: float) -> bool:
    """Whether the others, or the sensor itself, move so as to close the gap within the longest lag. A sensor
    that has jumped away is not slow."""
    theirs = median([other.track.change / other.track.elapsed * other.sent for other in others] or [0.0])
    own = 0.0 if m.track.jump else m.track.change / m.track.elapsed * m.sent
    return max(theirs * residual, -own * residual) * limits.longest_lag > residual * residual


def _has_stopped(limits: Thresholds, m: Measurement, others: list[Measurement]) -> bool:
    """A sensor that resolves its own noise does not keep one value, unless that is the end of its scale, such
    as 0 W, or most of the others keep theirs too."""
    t, p = m.track, m.profile
    return m.is_frozen() and p.lowest < t.reading < p.highest and not _are_at_rest(others)


def _are_at_rest(others: list[Measurement]) -> bool:
    return 2 * sum([other.idle for other in others]) > len(others)


def _is_left_behind(limits: Thresholds, m: Measurement, others: list[Measurement]) -> bool:
    """Whether the others have moved away since its value last changed. No calibration can explain that."""
    if not (m.left_behind and others):
        return False
    room = m.noise + m.profile.resolution**2 / 12 + m.transient
    room += min([other.noise + other.profile.rounding + other.transient for other in others])
    return m.left_behind > limits.gate**2 * room


def _is_biased(limits: Thresholds, m: Measurement, others: list[Measurement], residual: float) -> bool:
    """Only a sensor with an `excess` can be. Its mean residual must be beyond the limit, and its newest one
    must be on the same side and beyond half of that."""
    if not (m.excess and others):
        return False
    others = [other for other in others if other.stated.reference and other.weight] or others
    bias = m.track.bias - median([other.track.bias for other in others])
    limit = _bias_limit(limits, m, others)
    return bias * bias > limit and bias * residual > 0 and residual * residual > limit / 4


def _bias_limit(limits: Thresholds, m: Measurement, others: list[Measurement]) -> float:
    """The square of the mean residual that a sound sensor may have."""
    own, *theirs = (o.tolerance - limits.lasting_weight * o.profile.wander for o in (m, *others))
    wander = max(m.profile.wander, median([o.profile.wander for o in others] or [0.0]))
    return (
        limits.bias_gate**2 * (own + min(theirs, default=0.0) / max(len(theirs), 1))
        + limits.wander_gate**2 * wander
    )


def _recover(limits: Thresholds, m: Measurement, others: list[Measurement], residual: float) -> None:
    t, p = m.track, m.profile
    fault, strikes, gap, steady = t.health
    if fault == "stuck" and not t.repeats:  # if it is wrong as well, that will be found next
        t.health, t.bias = WELL, 0.0
        return
    limit = _bias_limit(limits, m, others)
    stale = min([other.transient * (not other.current) for other in others], default=0.0)
    scatter = m.noise_bound + p.rounding + m.transient + stale
    agrees = residual * residual < max(limits.bias_gate**2 * scatter, limit / 2)
    if fault == "stuck":
        agrees = residual * residual < limits.gate**2 * (
            scatter + min([o.tolerance for o in others], default=0.0) / 4
        )
        agrees &= bool(others) and (_are_at_rest(others) or t.reading in (p.lowest, p.highest))
    elif others and loudness(m, others) > (limits.noisier / 2) ** 2:
        agrees = False
    if agrees:
        strikes += 1
    else:
        strikes = 0 if others or fault == "stuck" else strikes + limits.verdict / limits.unwitnessed
    if strikes >= limits.verdict:
        t.health, t.bias, t.jump = WELL, 0.0, None
        return
    t.bias += (residual - t.bias) / min(steady + 1, limits.verdict)
    moved = (t.bias - gap) ** 2 > max(limit, (limits.gain_prior * gap) ** 2)
    t.health = Health(
        fault, strikes, t.bias if steady < limits.verdict else gap, 0 if moved or not others else steady + 1
    )


def has_settled(limits: Thresholds, m: Measurement) -> bool:
    """Whether a biased sensor has kept its new offset for so long that it should be calibrated afresh.

    One whose new offset is nearer to none than its old one need not wait: it has been mended.
    """
    fault, _, gap, steady = m.track.health
    if fault != "biased" or not m.stated.learns_offset:
        return False
    correction = m.value - m.track.reading
    return steady >= (limits.recent * 2 if abs(correction - gap) < abs(correction) / 2 else limits.settled)
