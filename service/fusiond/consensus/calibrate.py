"""Calibrate: what each live sensor says on the group's scale, and how far from it the truth may lie."""

from fusiond.consensus.limits import ACTIVITY_SLACK, DISTRUSTED_VOTE, GATE, OPENING, UNKNOWN_LAG, WANDER_GATE
from fusiond.consensus.motion import TINY, Forecast
from fusiond.consensus.records import SensorSetup
from fusiond.consensus.state import Claim, Profile, Trace


def claim(
    sensor: int,
    setup: SensorSetup,
    profile: Profile,
    trace: Trace | None,
    tick: int,
    reading: float,
    stated: float,
    forecast: Forecast,
    resting: bool,
) -> Claim:
    """`reading` is NaN if it sent none; `stated` is the variance that came with it."""
    line, sent = profile.line, reading == reading
    step, new, run, abrupt = profile.step, True, 0, False
    if trace is not None and not sent:
        reading, run, new = trace.reading, trace.run, setup.hold
        step = profile.held_step if new else step
    elif trace is not None and reading == trace.reading:
        run = trace.run + 1
        new = setup.hold or resting or run <= profile.fresh_runs

    value = reading + line.correction(reading)
    rounding = step * step / 12
    allowance = (profile.lag**2 + UNKNOWN_LAG**2) * forecast.movement**2 + (
        line.doubt * (reading - line.pivot)
    ) ** 2
    scatter = profile.most_noise + rounding * (1 if sent else 4) + stated + TINY
    tolerance = scatter + line.error + WANDER_GATE**2 * profile.room + allowance
    noise, since = profile.noise, tick
    if trace is not None:
        unseen = forecast.drift * (tick - trace.tick)
        if new:
            change = (reading - trace.believed) * (1 + line.slope)
            usual = 2 * scatter + unseen + (UNKNOWN_LAG * forecast.movement) ** 2
            abrupt = change * change > GATE**2 * usual
            if setup.noise is None:
                noise *= min(ACTIVITY_SLACK * trace.activity, 1.0)
        else:
            value, since = forecast.mean + trace.residual, trace.tick
            tolerance += forecast.variance + unseen

    trusted = profile.trusted
    return Claim(
        sensor=sensor,
        reading=reading,
        value=value,
        tick=since,
        new=new,
        sent=sent,
        run=run,
        idle=run > (profile.fresh_runs if profile.change else OPENING) and not setup.hold,
        noise=noise + stated + TINY,
        rounding=rounding,
        lasting=rounding * (profile.run if sent else profile.interval),
        allowance=allowance,
        tolerance=tolerance,
        vote=profile.share * (1.0 if trusted else DISTRUSTED_VOTE),
        trusted=trusted,
        reference=setup.reference,
        abrupt=abrupt,
    )


def is_resting(profile: Profile, trace: Trace | None, reading: float) -> bool:
    """Whether it has kept its value for longer than a cache would. If all do, so does the quantity."""
    if trace is None or (reading == reading and reading != trace.reading):
        return False
    return trace.run >= profile.stale_runs
