"""The estimate while no live sensor is known yet: the plain answer, with a wide interval."""

from math import sqrt
from statistics import median

from fusiond.consensus import motion
from fusiond.consensus.limits import COVERAGE, GATE, OPENING
from fusiond.consensus.motion import TINY, Motion
from fusiond.consensus.state import Doubts, Estimate, Moment, Row, Sensors, Step, Trace
from fusiond.estimation.rounding import written_step


def is_over(sensors: Sensors, before: Moment, voices: list[int], known: list[int]) -> bool:
    """It lasts while only new sensors are heard. Even known ones must send twice, as junk comes first."""
    if known != voices and not any(sensors.profiles[sensor].trusted for sensor in known):
        return False
    begun = before.motion is not None and bool(before.motion.filters)
    return begun or any(trace and trace.before == trace.before for trace in before.traces)


def take(
    sensors: Sensors, before: Moment, row: Row, voices: list[int], traces: tuple[Trace | None, ...]
) -> Step | None:
    """The median of the references' newest readings, else of all. `voices` are the sensors that have one."""
    setups = sensors.setup.sensors
    voices = [sensor for sensor in voices if sensors.profiles[sensor].trusted] or voices
    heard = {sensor: trace for sensor in voices if (trace := traces[sensor])}
    if not heard:
        return None
    leaders = [sensor for sensor in heard if setups[sensor].reference] or list(heard)
    values = {
        s: t.reading + sensors.profiles[s].ready * sensors.profiles[s].line.correction(t.reading)
        for s, t in heard.items()
    }
    value = median([values[sensor] for sensor in leaders])
    gaps = [(own - value) ** 2 for own in values.values()]
    changes = [
        (trace.reading - trace.before) ** 2 for trace in heard.values() if trace.before == trace.before
    ]

    variance = median(changes or [0.0]) + 2 * median(gaps)
    if not changes and not variance:  # one reading may be anything
        variance = (value / 4) ** 2
    elif before.motion and before.motion.surprise:  # one change tells little, so the earlier ones count too
        earlier = before.motion.variance * (1 - 2 / OPENING)
        variance = max(variance, min(earlier, GATE**2 * variance or earlier))  # unless they were junk
    variance = max(variance or written_step(value) ** 2, TINY)

    state = motion.start(row.tick, value, variance, variance)._replace(
        surprise=variance * bool(changes), filters=()
    )
    weights = tuple((sensor in leaders) / len(leaders) for sensor in range(len(traces)))
    apart, stated = sum(gaps) / max(len(gaps) - 1, 1), max(setups[sensor].bound(value) for sensor in leaders)
    estimate = Estimate(value, variance, sqrt(COVERAGE**2 * (variance + apart) + stated**2))
    return Step(row, Moment(state, traces, None, Doubts(weights=weights)), estimate, [], [])


def end(sensors: Sensors, plain: Motion, known: list[int]) -> Motion:
    """Start the filter from the plain answer, but with a pace that no junk has touched."""
    profiles = [sensors.profiles[sensor] for sensor in known]
    change = max(min(profile.change for profile in profiles), TINY)
    return motion.start(plain.tick, plain.mean, max(p.most_noise for p in profiles) + change, change)
