"""Measure: what each live sensor says on the group's scale, and how wrong it may be and still be sound.

value     = reading + the learned correction
tolerance = noise + rounding + wander + calibration + transient + errors that it has not shown yet
"""

from math import inf

from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.learning.history import Learned
from fusiond.estimators.level.records import Measurement, Row, Setup, Track, median
from fusiond.estimators.level.thresholds import Thresholds


def measure(
    setup: Setup, learned: Learned, tracks: list[Track | None], row: Row, forecast: Filter
) -> list[Measurement]:
    """One for each live sensor that has a profile. A track that this tick will change is copied first."""
    limits, tick, measurements = setup.limits, row.tick, []
    unknown_lag = (limits.unknown_lag * forecast.movement) ** 2
    surges = lags = False
    for sensor, p in enumerate(learned.profiles):
        t, stated = tracks[sensor], setup.sensors[sensor]
        if p is None or t is None:
            continue
        sent, own_noise, transient = t.tick == tick, 0.0, 0.0
        if sent:
            current = not 0 < t.repeats <= p.copies
            if row.variances is not None:
                own_noise = row.variances[sensor]
        elif row.live[sensor]:
            tracks[sensor] = t = t.copy()
            current = row.holding[sensor]
        else:
            continue
        if t.activity < 0:
            t.activity = p.activity

        line = p.line
        away = abs(t.reading - line.pivot)
        if away < line.reach:
            value = t.reading + line.offset + line.slope * (t.reading - line.pivot)
            calibration = line.offset_variance + line.slope_variance * away * away
        else:
            value = t.reading + line.correction(t.reading)
            calibration = line.offset_variance + line.slope_variance * line.reach**2
            calibration += (limits.gain_prior * (away - line.reach)) ** 2
        if stated.free_gain:
            if line.reach < inf:  # any gain is possible yet, so its own change says little
                calibration += line.slope_variance * (forecast.mean - line.pivot - line.offset) ** 2
        elif t.reading in (p.lowest, p.highest) and not (p.rounding or learned.anchored):
            # At an end of its scale, such as 0 W, any part of its offset may have been cut off.
            value = median([t.reading, value, forecast.mean])
        if row.errors is not None:
            calibration += row.errors[sensor]

        most = p.noise_bound
        if not current:  # the quantity may have moved since, by as much as this sensor usually sees it move
            age = (tick - t.tick) / p.interval + t.repeats * (t.repeats <= p.copies)
            transient = 2 * max(t.activity, p.activity) * age * max(age, 1.0)
        elif not sent:  # it lies within the deadband, which is then about two deviations
            transient = p.deadband * p.deadband / 4
        unshown = (
            unknown_lag if setup.turn else unknown_lag + (limits.nonlinearity * away * (1 + line.slope)) ** 2
        )
        if p.lowest >= p.highest and stated.noise is None:  # it had never changed, so its noise is unknown
            most += unshown
        lasting = p.rounding + limits.lasting_weight * p.wander + calibration + transient + unshown
        idle = t.repeats > 0 and (stated.hold or t.repeats > max(limits.spike, p.copies))
        believed = t.health.fault is None and (current or not t.refused)
        measurements.append(
            Measurement(
                sensor, stated, p, t, sent, current, idle, value, p.noise + own_noise, most + own_noise,
                calibration, transient, most + own_noise + lasting, believed,
            )
        )  # fmt: skip
        if t.activity > limits.activity_change * p.activity:
            surges = True
        if p.lag:
            lags = True
    if surges:
        _allow_for_surges(limits, measurements)
    if lags:
        _allow_for_lags(measurements, forecast)
    return measurements


def _allow_for_surges(limits: Thresholds, measurements: list[Measurement]) -> None:
    """Raise the noise of a sensor whose readings have become much livelier than when it was learned.

    What the other sensors do not share is its own noise. What they share may be the quantity's movement, so
    the noise is then only raised in proportion.
    """
    ratios = {m: m.track.activity / m.profile.activity for m in measurements}
    common = min([ratio for m, ratio in ratios.items() if not m.idle], default=1.0)
    for m, ratio in ratios.items():
        if m.stated.noise is None:
            others = max([1.0, *(other for o, other in ratios.items() if o is not m)])
            if ratio > limits.activity_change * others and len(ratios) > 1:
                more = (ratio - others) * m.profile.activity
            else:
                more = max(common - 1, 0.0) * m.noise
            m.noise += more
            m.noise_bound += more
            m.tolerance += more


def _allow_for_lags(measurements: list[Measurement], forecast: Filter) -> None:
    """A sensor that responds slowly is wrong by as much as its lag keeps it behind the quantity.

    So it gets less weight while the quantity changes, and is not called faulty for that.
    """
    leaders = [m for m in measurements if m.current and m.believed and not (m.profile.lag or m.track.refused)]
    # Their disagreement with each other is no movement of the quantity.
    usual = median([m.track.bias for m in leaders] or [0.0])
    changes = [m.value - m.track.bias + usual - forecast.mean for m in leaders]
    level = forecast.mean + min(changes, key=abs, default=0.0)  # a larger change may be a spike
    noise = min([m.noise for m in leaders], default=inf)
    for m in measurements:
        if m.profile.lag and m.current and m.track.lagged is not None:
            expected = level - m.track.lagged
            gaps = [0.0, *(leader.value - m.value for leader in leaders)]  # no lag puts it ahead of them all
            m.behind = max(min(gaps), min(expected, max(gaps))) if leaders else expected
            m.tolerance += expected * expected
            unseen = min(forecast.process_noise * m.profile.lag / 2, noise)  # hidden by the leaders' noise
            m.transient += 2 * m.behind * m.behind + unseen
