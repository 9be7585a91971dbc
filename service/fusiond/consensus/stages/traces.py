"""What the next tick must remember of each sensor's newest reading."""

from math import nan

from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.limits import (
    ACTIVITY_MEMORY,
    COURSE_MEMORY,
    DIFFERENT,
    DISCORD_MEMORY,
    JUNK,
    LEAN_MEMORY,
)
from fusiond.consensus.state import Claim, Excursion, Moment, Row, Sensors, Trace


def retrace(
    sensors: Sensors, before: Moment, row: Row, claims: list[Claim], away: dict[int, Excursion], value: float
) -> tuple[Trace | None, ...]:
    """`away` holds the leaps that go on, and `value` is the new estimate."""
    traces, anchored = list(before.traces), sensors.footing == "anchor"
    for c in claims:
        past = traces[c.sensor] or Trace(row.tick, nan, nan, 0, c.reading)
        if c.new and c.believed:
            traces[c.sensor] = _believed(c, past, row.tick, away.get(c.sensor), value, anchored)
        elif c.idle and c.sent and c.believed:  # it rests, and its old disagreement fades as the others' does
            gap, discord = _disagreement(c, past, value, anchored)
            repeated = _passed_over(c, past, row.tick, away.get(c.sensor), value)
            traces[c.sensor] = repeated._replace(gap=gap, discord=discord)
        else:
            traces[c.sensor] = _passed_over(c, past, row.tick, away.get(c.sensor), value)
    if len(claims) < len(traces):  # some are stuck, silent or not known yet
        claimed = {c.sensor for c in claims}
        for sensor, (reading, last) in enumerate(zip(row.readings, before.traces, strict=True)):
            if sensor not in claimed and reading == reading:
                run = last.run + 1 if last and reading == last.reading else 0
                traces[sensor] = Trace(row.tick, reading, last.reading if last else nan, run, reading)
    return tuple(traces)


def _believed(
    c: Claim, past: Trace, tick: int, excursion: Excursion | None, value: float, anchored: bool
) -> Trace:
    then, last, earlier, _, believed, _, _, leapt, activity, lean, _, _, rate, swing = past
    usual, residual = c.profile.activity, c.value - value
    bend = c.reading - 2 * last + earlier  # a steady rise adds nothing to it
    activity = activity if activity == activity else usual
    if bend == bend and last == believed:
        most = DIFFERENT**2 * greater(activity, usual)  # a leap is no noise
        activity += (lesser(bend * bend / 6, most) - activity) / ACTIVITY_MEMORY
        activity = lesser(activity, JUNK * usual)
    lean = lean if lean * lean < JUNK**2 * (residual * residual + c.noise) else 0.0
    lean += (residual - lean) * lesser((tick - then) / LEAN_MEMORY, 0.5)
    gap, discord = _disagreement(c, past, value, anchored)
    change = (c.reading - believed) / greater(tick - then, 1)
    rate, swing = rate + (change - rate) / COURSE_MEMORY, swing + (abs(change) - swing) / COURSE_MEMORY
    leapt = leapt if c.run else c.abrupt
    return Trace(
        tick, c.reading, last, c.run, c.reading, residual, excursion, leapt, activity, lean, gap,
        discord, rate, swing
    )  # fmt: skip


def _disagreement(c: Claim, past: Trace, value: float, anchored: bool) -> tuple[float, float]:
    """Its gap and its discord."""
    gap = c.value - value if anchored else c.reading - c.profile.moved - value
    discord = past.discord + (gap * past.gap - past.discord) / DISCORD_MEMORY
    return gap, lesser(discord, JUNK**2 * (gap * gap + c.noise))


def _passed_over(c: Claim, past: Trace, tick: int, excursion: Excursion | None, value: float) -> Trace:
    if c.new:
        believed = past.believed if c.trusted else c.reading
        history = past[7:]  # what is known of its believed readings, from `leapt` on
        return Trace(tick, c.reading, past.reading, c.run, believed, c.value - value, excursion, *history)
    if c.sent or excursion is not past.excursion:
        return past._replace(before=past.reading if c.sent else past.before, run=c.run, excursion=excursion)
    return past
