"""The estimate while no live sensor is known yet: the plain answer, with a wide interval."""

from collections.abc import Sequence
from statistics import median

from fusiond.consensus.habits import written_step
from fusiond.consensus.limits import OPENING
from fusiond.consensus.motion import TINY, Motion
from fusiond.consensus.state import Moment, Trace


def plain(
    tick: int,
    before: Motion | None,
    traces: tuple[Trace | None, ...],
    voices: Sequence[int],
    leaders: Sequence[int],
) -> Moment:
    """`voices` are the live sensors that have a trace, and `leaders` those of them that set the value."""
    heard = {sensor: trace for sensor in voices if (trace := traces[sensor]) is not None}
    value = median([heard[sensor].reading for sensor in leaders])
    gaps = [(trace.reading - value) ** 2 for trace in heard.values()]
    changes = [
        (trace.reading - trace.before) ** 2 for trace in heard.values() if trace.before == trace.before
    ]
    variance = median(changes or [0.0]) + 2 * median(gaps)
    if not changes and not variance:  # one reading may be anything
        variance = (value / 4) ** 2
    elif before is not None and before.surprise:  # one change tells little, so keep some of the earlier ones
        variance = max(variance, min(before.variance * (1 - 2 / OPENING), 100 * variance or before.variance))
    variance = max(variance or written_step(value) ** 2, TINY)
    motion = Motion(tick, value, variance, variance, variance, 1.0, variance * bool(changes), value, 0.0, ())
    weights = tuple((sensor in leaders) / len(leaders) for sensor in range(len(traces)))
    return Moment(motion, traces, apart=sum(gaps) / max(len(gaps) - 1, 1), weights=weights)
