"""Calibrate: what each live sensor says on the group's scale, and how far from it the truth may lie."""

from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.limits import (
    ACTIVITY_SLACK,
    BIAS,
    DIFFERENT,
    DISTRUSTED_VOTE,
    GATE,
    LONGEST_LAG,
    OPENING,
    UNKNOWN_LAG,
    WANDER_GATE,
)
from fusiond.consensus.motion import TINY, Forecast
from fusiond.consensus.state import Claim, Moment, Row, Sensors


def calibrate(
    sensors: Sensors, before: Moment, row: Row, known: list[int], forecast: Forecast
) -> list[Claim]:
    """A claim for each of the `known` sensors that is not stuck."""
    resting = _is_resting(sensors, before, row, known)
    claims = [
        _claim(sensor, sensors, before, row, forecast, resting)
        for sensor in known
        if sensors.profiles[sensor].verdict != "stuck"
    ]
    if len(claims) > 1:
        _allow_for_lag(before, claims)
    return claims


def _is_resting(sensors: Sensors, before: Moment, row: Row, known: list[int]) -> bool:
    """Whether every trusted sensor has kept its value for longer than a cache would."""
    for sensor in known:
        profile, trace, reading = sensors.profiles[sensor], before.traces[sensor], row.readings[sensor]
        if profile.trusted and (
            not trace or trace.run < profile.stale_runs or reading == reading != trace.reading
        ):
            return False
    return True


def _allow_for_lag(before: Moment, claims: list[Claim]) -> None:
    """A sensor that lags moves steadily toward the truth, at the gap over its time constant. So a gap is no
    fault while a sensor is closing it, or the others are."""
    courses = [trace.course if c.trusted and (trace := before.traces[c.sensor]) else 0.0 for c in claims]
    if not any(courses):
        return
    total, values, others = sum(courses), sum([c.value for c in claims]), len(claims) - 1
    for c, own in zip(claims, courses, strict=True):
        theirs, gap = (total - own) / others, c.value - (values - c.value) / others
        closing = greater(theirs, -own) if gap > 0 else greater(-theirs, own)
        if closing > 0 and c.trusted:
            lag = (lesser(LONGEST_LAG * closing, DIFFERENT * abs(gap)) / BIAS) ** 2
            c.allowance, c.tolerance = c.allowance + lag, c.tolerance + lag
            c.closing = LONGEST_LAG * closing > abs(gap)


def _claim(
    sensor: int, sensors: Sensors, before: Moment, row: Row, forecast: Forecast, resting: bool
) -> Claim:
    setup, profile, trace = sensors.setup.sensors[sensor], sensors.profiles[sensor], before.traces[sensor]
    reading, stated, line, tick = row.readings[sensor], row.stated[sensor], profile.line, row.tick
    sent = new = reading == reading
    run, rounding = 0, profile.step * profile.step / 12
    if trace and not sent:
        # The silence of a sensor that holds confirms a leap, but says little of the value.
        reading, run, new = trace.reading, trace.run, setup.hold and trace.excursion is not None
        rounding = profile.held_step**2 / 3 if setup.hold else rounding
    elif trace and reading == trace.reading:
        run = trace.run + 1
        new = resting or run <= profile.fresh_runs or setup.hold

    value, noise, abrupt = reading + line.correction(reading), profile.noise, not trace
    lagging, astray = UNKNOWN_LAG * forecast.movement, line.doubt * (reading - line.pivot)
    allowance = lagging * lagging + astray * astray
    if profile.handicap > 1:  # it is known to lag
        allowance += lesser(profile.handicap - 1, 1.0) * forecast.movement**2 / BIAS**2
    scatter = profile.most_noise + rounding + stated + TINY
    tolerance = scatter + line.error + WANDER_GATE**2 * profile.room + allowance
    calm = 1.0
    if trace:
        unseen = forecast.drift * (tick - trace.tick)
        if new:
            change = (reading - trace.believed) * (1 + line.slope)
            abrupt = change * change > GATE**2 * (2 * scatter + unseen + lagging * lagging)
            if (
                (most := ACTIVITY_SLACK * trace.activity) < profile.activity
                and setup.noise is None
                and not abrupt
            ):
                noise, calm = lesser(noise, most), most / profile.activity
        elif not setup.hold:  # it is taken to have moved with the estimate since
            value, tick = forecast.mean + trace.residual, trace.tick
            tolerance += forecast.variance + unseen

    trusted = profile.trusted
    vote = profile.share if trusted else profile.share * DISTRUSTED_VOTE
    parked = run > OPENING and trace is not None and (trace.leapt or not profile.change)
    idle = (parked or run > profile.fresh_runs) and not setup.hold
    return Claim(
        sensor, profile, setup.reference, trusted, vote, reading, value, tick, sent, new, run, idle, abrupt,
        noise + stated + TINY, calm, rounding, allowance, tolerance,
    )  # fmt: skip
