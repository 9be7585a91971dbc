"""One tick, from what the tick before left and what has been learned. It changes neither."""

from collections.abc import Sequence
from math import nan, sqrt
from typing import NamedTuple

from fusiond.consensus import interval, motion, opening
from fusiond.consensus.calibrate import claim, is_resting
from fusiond.consensus.combine import combine
from fusiond.consensus.limits import ACTIVITY_MEMORY, ACTIVITY_SLACK, COVERAGE, LEAN_MEMORY
from fusiond.consensus.motion import TINY, Forecast, Motion
from fusiond.consensus.records import Believed, Setup
from fusiond.consensus.select import select
from fusiond.consensus.state import Claim, Excursion, Footing, Leap, Moment, Profile, Trace


class Row(NamedTuple):
    """What came for one tick. Lists are by sensor."""

    tick: int
    readings: list[float]  # less the stated calibration; NaN for none
    stated: list[float]  # the variances that they came with
    live: Sequence[bool]


class Step(NamedTuple):
    row: Row
    after: Moment
    value: float
    variance: float
    uncertainty: float
    claims: list[Claim]
    ended: list[tuple[int, Leap]]
    forecast: Forecast | None  # None in the opening
    leap: float = 0.0  # its variance
    weighed: float = 0.0  # the variance that the filter gave the joint reading
    misfit: float | None = None  # the squared innovation, in its own variances

    def believed(self, shift: int) -> Believed:
        """`shift` is added to its tick."""
        readings, weights = self.row.readings, self.after.weights
        values = {c.sensor: c.value for c in self.claims if c.believed and c.new}
        if self.forecast is None:  # only the plain answer can be relied on
            values = {sensor: self.value for sensor, y in enumerate(readings) if y == y and weights[sensor]}
        return Believed(
            self.row.tick + shift,
            [values.get(sensor, nan) for sensor in range(len(readings))],
            [
                self.weighed / weights[sensor] if sensor in values and weights[sensor] else nan
                for sensor in range(len(readings))
            ],
            0.0 if self.after.motion is None else self.after.motion.drift,
            self.leap,
        )


def take(
    setup: Setup, profiles: Sequence[Profile], footing: Footing, before: Moment, row: Row
) -> Step | None:
    """None before the first reading."""
    tick, readings = row.tick, row.readings
    voices = [
        i
        for i, live in enumerate(row.live)
        if readings[i] == readings[i] or (live and before.traces[i] is not None)
    ]
    known = [i for i in voices if profiles[i].ready]
    if before.motion is None or (len(known) < len(voices) and not any(profiles[i].trusted for i in known)):
        return _open(setup, profiles, before, row, voices)
    state = (
        before.motion
        if before.motion.filters or not known
        else _begin(before.motion, [profiles[i] for i in known])
    )

    forecast = motion.predict(state, tick)
    resting = all(
        is_resting(profiles[i], before.traces[i], readings[i]) for i in known if profiles[i].trusted
    )
    claims = [
        claim(
            i,
            setup.sensors[i],
            profiles[i],
            before.traces[i],
            tick,
            readings[i],
            row.stated[i],
            forecast,
            resting,
        )
        for i in known
        if profiles[i].verdict != "stuck"
    ]
    excursions, ended, lone_leap, centre = select(tick, claims, forecast, before, profiles)
    joint = combine(claims, centre, before.traces, profiles)

    after, leap, misfit = before._replace(motion=state), 0.0, None
    if joint is None:
        value, variance = forecast.mean, forecast.variance
    else:
        misfit = (joint.value - forecast.mean) ** 2 / (forecast.variance + joint.noise)
        state, leap = motion.update(state, tick, joint.value, joint.noise, joint.weighed, setup.process_noise)
        state = _tether(state, setup, profiles, footing, before.traces, claims)
        value, variance = state.mean, state.variance
    traces = _trace(before.traces, row, claims, excursions, profiles, value)

    present = interval.apart(claims, traces, profiles, footing == "anchor")
    apart = interval.remember(before.apart, present)
    if joint is None:
        beyond, doubt, weights = before.beyond, before.doubt, before.weights
    else:
        beyond = state.gain**2 * joint.hidden + joint.lasting + _level_error(claims, profiles)
        doubt = interval.calibration_doubt(claims, setup.sensors, profiles, value)
        weights = _weights(len(profiles), claims)
    dispute = interval.dispute(claims, excursions, value)
    variance += beyond
    uncertainty = sqrt(COVERAGE**2 * (variance + max(apart, present or 0.0)) + doubt + dispute**2)
    after = Moment(state, traces, lone_leap, apart, beyond, doubt, weights)
    return Step(
        row,
        after,
        value,
        variance,
        uncertainty,
        claims,
        ended,
        forecast,
        leap,
        joint.weighed if joint else 0.0,
        misfit,
    )


def _open(
    setup: Setup, profiles: Sequence[Profile], before: Moment, row: Row, voices: list[int]
) -> Step | None:
    voices = [i for i in voices if profiles[i].trusted] or voices
    if not voices:
        return None
    traces = _trace(before.traces, row, [], {}, profiles, nan)
    leaders = [i for i in voices if setup.sensors[i].reference] or voices
    after = opening.plain(row.tick, before.motion, traces, voices, leaders)
    assert after.motion is not None
    value, variance = after.motion.mean, after.motion.variance
    stated = max(setup.sensors[i].tolerance[0] + setup.sensors[i].tolerance[1] * abs(value) for i in leaders)
    uncertainty = sqrt(COVERAGE**2 * (variance + after.apart) + stated**2)
    return Step(row, after._replace(apart=0.0), value, variance, uncertainty, [], [], None, weighed=variance)


def _begin(plain: Motion, profiles: list[Profile]) -> Motion:
    """Start the filter from the plain answer, but with a pace that no junk has touched."""
    change = max(min(profile.change for profile in profiles), TINY)
    return motion.start(
        plain.tick, plain.mean, max(profile.most_noise for profile in profiles) + change, change
    )


def _tether(
    state: Motion,
    setup: Setup,
    profiles: Sequence[Profile],
    footing: Footing,
    traces: Sequence[Trace | None],
    claims: list[Claim],
) -> Motion:
    """Keep the estimate near the span of the sensors' last two readings, whatever the filter believes. Where
    the level is that of the sensors themselves and all are heard, keep it there whatever was learned too."""
    readings: list[float] = []
    values: list[float] = []
    rounding = 0.0
    for c in claims:
        trace = traces[c.sensor]
        earlier = c.reading if trace is None else trace.reading if c.sent else trace.before
        readings += (c.reading, earlier if earlier == earlier else c.reading)
        if c.believed:
            values += (c.value, c.value + readings[-1] - c.reading)
            rounding = max(rounding, c.rounding * bool(c.lasting))
    if len(values) > 2:
        state = _confine(state, values, rounding)
        if footing == "sensors" and len(claims) == len(profiles):
            state = _confine(state, readings, rounding)
    return motion.confine(state, *setup.range)


def _confine(state: Motion, values: list[float], rounding: float) -> Motion:
    low, high = min(values), max(values)
    margin = high - low + sqrt(3 * rounding)
    return motion.confine(state, low - margin, high + margin)


def _level_error(claims: list[Claim], profiles: Sequence[Profile]) -> float:
    return sum([profiles[c.sensor].line.error for c in claims if c.believed]) / len(claims) ** 2


def _weights(count: int, claims: list[Claim]) -> tuple[float, ...]:
    weights = [0.0] * count
    for c in claims:
        weights[c.sensor] = c.weight
    return tuple(weights)


def _trace(
    before: tuple[Trace | None, ...],
    row: Row,
    claims: list[Claim],
    excursions: dict[int, Excursion],
    profiles: Sequence[Profile],
    value: float,
) -> tuple[Trace | None, ...]:
    traces, by_sensor = list(before), {c.sensor: c for c in claims}
    for i, reading in enumerate(row.readings):
        c, past = by_sensor.get(i), before[i]
        sent = reading == reading
        if not sent and (c is None or not c.new):
            if past is not None and past.excursion is not excursions.get(i):
                traces[i] = past._replace(excursion=excursions.get(i))
            continue
        past = past or Trace(row.tick, nan, nan, -1, reading, 1.0, 0.0, 0.0, False, None)
        reading = reading if sent else past.reading
        run = past.run + 1 if reading == past.reading or past.run < 0 else 0
        if c is None:  # it is stuck, or not known yet
            traces[i] = Trace(row.tick, reading, past.reading, run, reading, 1.0, 0.0, 0.0, False, None)
        elif not c.new:
            traces[i] = past._replace(before=past.reading, run=run, excursion=excursions.get(i))
        elif not c.believed:
            believed = past.believed if c.trusted else reading
            traces[i] = Trace(
                row.tick,
                reading,
                past.reading,
                run,
                believed,
                past.activity,
                c.value - value,
                past.lean,
                True,
                excursions.get(i),
            )
        else:
            noise = profiles[i].noise + TINY
            activity = (
                past.activity + ((reading - past.believed) ** 2 / 2 / noise - past.activity) / ACTIVITY_MEMORY
            )
            residual = c.value - value
            lean = past.lean + (residual - past.lean) * min(
                (row.tick - past.tick) / LEAN_MEMORY, max(1 / LEAN_MEMORY, 0.5)
            )
            traces[i] = Trace(
                row.tick,
                reading,
                past.reading,
                run,
                reading,
                min(activity, ACTIVITY_SLACK),
                residual,
                lean,
                False,
                excursions.get(i),
            )
    return tuple(traces)
