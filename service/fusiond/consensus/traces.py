"""What the next tick must remember of each sensor's newest reading."""

from math import nan

from fusiond.consensus.limits import ACTIVITY_MEMORY, ACTIVITY_SLACK, LEAN_MEMORY
from fusiond.consensus.motion import TINY
from fusiond.consensus.state import Claim, Excursion, Moment, Row, Trace


def retrace(
    before: Moment, row: Row, claims: list[Claim], away: dict[int, Excursion], value: float
) -> tuple[Trace | None, ...]:
    """`away` holds the leaps that go on, and `value` is the new estimate."""
    traces = list(before.traces)
    for c in claims:
        traces[c.sensor] = _of_claim(c, traces[c.sensor], row.tick, away.get(c.sensor), value)
    if len(claims) < len(traces):  # some are stuck, silent or not known yet
        claimed = {c.sensor for c in claims}
        for sensor, (reading, past) in enumerate(zip(row.readings, before.traces, strict=True)):
            if sensor not in claimed and reading == reading:
                run = past.run + 1 if past and reading == past.reading else 0
                traces[sensor] = Trace(row.tick, reading, past.reading if past else nan, run, reading)
    return tuple(traces)


def _of_claim(c: Claim, past: Trace | None, tick: int, excursion: Excursion | None, value: float) -> Trace:
    residual = c.value - value
    if not past:
        return Trace(tick, c.reading, nan, 0, c.reading, 1.0, 0.0, residual, excursion)
    _, last, earlier, _, believed, activity, lean, _, _ = past
    if not c.new:
        return Trace(
            past.tick,
            last,
            last if c.sent else earlier,
            c.run,
            believed,
            activity,
            lean,
            past.residual,
            excursion,
        )
    if c.believed:
        bend = c.reading - 2 * last + earlier  # a steady rise adds nothing to it
        if bend == bend and last == believed:
            activity += (bend * bend / (6 * c.profile.noise + TINY) - activity) / ACTIVITY_MEMORY
        lean += (residual - lean) * min((tick - past.tick) / LEAN_MEMORY, 0.5)
    if c.believed or not c.trusted:
        believed = c.reading
    return Trace(
        tick, c.reading, last, c.run, believed, min(activity, ACTIVITY_SLACK), lean, residual, excursion
    )
