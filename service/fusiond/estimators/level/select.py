"""Select: which readings are believed.

A reading is refused for one of three reasons:

1. Its sensor has been found stuck or faulty (`health.py`).
2. It has jumped, and nothing confirms the jump (`jumps.py`).
3. It disagrees with a reference, or with a majority of the sensors (here). Two values agree if

       (a − b)² ≤ gate² · (a's tolerance + b's tolerance)

With none of these, as when two sensors drift apart, both are believed and the interval spans the gap.
"""

from fusiond.estimators.level import jumps
from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.records import Measurement
from fusiond.estimators.level.thresholds import Thresholds


def select(
    limits: Thresholds, measurements: list[Measurement], tick: int, forecast: Filter, variance: float
) -> list[Measurement]:
    """Sets `believed` and `contradicted`. `variance` is that of the forecast.

    Returns the witnesses: the measurements that are not from before the quantity's last step.
    """
    half_gate, since, undisputed = limits.gate * limits.gate / 2, forecast.stepped, True
    for m in measurements:
        if not m.believed or m.track.jump or (m.value - forecast.mean) ** 2 > half_gate * m.tolerance:
            undisputed = False  # otherwise every two agree, since each is so near the forecast
    if not undisputed:
        jumps.judge(limits, measurements, tick, forecast, variance)
        since = max([since] + [m.track.jump.tick for m in measurements if m.track.jump and m.believed])
    witnesses = [m for m in measurements if m.current or m.track.tick >= since]
    if not undisputed and (cluster := _leading_cluster(limits, witnesses)):
        _believe_only(cluster, witnesses)
    return witnesses


def _votes(measurements: list[Measurement]) -> float:
    return sum([m.profile.share for m in measurements])


def _leading_cluster(limits: Thresholds, witnesses: list[Measurement]) -> list[Measurement]:
    """Those that agree with the reference, or else a majority that agrees with the median, or else none."""
    if references := [m for m in witnesses if m.stated.reference and m.current and m.believed]:
        return _agreeing(limits, _middle(references), witnesses)
    cluster = _agreeing(limits, _middle(witnesses), witnesses) if len(witnesses) > 2 else []
    return cluster if _votes(cluster) > max(_votes(witnesses) / 2, 1) else []


def _middle(measurements: list[Measurement]) -> Measurement:
    """The median. Of two in the middle, it is the more precise."""
    ranked = sorted(measurements, key=lambda m: m.value)
    lower, upper = ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]
    return lower if lower.tolerance < upper.tolerance else upper


def _agreeing(limits: Thresholds, centre: Measurement, witnesses: list[Measurement]) -> list[Measurement]:
    return [
        m
        for m in witnesses
        if (m.value - centre.value) ** 2 <= limits.gate**2 * (centre.tolerance + m.tolerance)
    ]


def _believe_only(cluster: list[Measurement], witnesses: list[Measurement]) -> None:
    for m in witnesses:
        if m.current and m not in cluster and not m.stated.reference:
            m.believed, m.contradicted = False, True
    if not any(m.believed for m in cluster):  # past verdicts do not outvote a majority that agrees now
        for m in cluster:
            m.believed, m.contradicted = True, False
