"""The estimate before the filter has started: the median, with a wide interval."""

from collections.abc import Sequence
from math import sqrt

from fusiond.estimation.linalg import Z95
from fusiond.estimation.rounding import written_step
from fusiond.estimators.level.records import TINY, Estimate, Profile, Row, Setup, Track, median


def plain_estimate(
    setup: Setup,
    profiles: Sequence[Profile | None],
    tracks: list[Track | None],
    row: Row,
    before: Estimate | None,
) -> Estimate | None:
    """Of the references' newest readings, else of all. None if no live sensor has one."""
    heard = {s: t for s, t in enumerate(tracks) if t and (row.live[s] or t.tick == row.tick)}
    if not heard:
        return None
    heard = {s: t for s, t in heard.items() if not setup.sensors[s].free_gain} or heard
    leaders = [s for s in heard if setup.sensors[s].reference] or list(heard)
    values = {
        s: t.reading + (p.line.correction(t.reading) if (p := profiles[s]) else 0.0) for s, t in heard.items()
    }
    value = median([values[s] for s in leaders])
    gaps = [(own - value) ** 2 for own in values.values()]
    changes = [t.change**2 for t in heard.values() if t.count > 1]
    variance = median(changes or [0.0]) + 2 * median(gaps)
    silence = min(0 if row.holding[s] else row.tick - t.tick for s, t in heard.items())
    if not changes and not variance:  # a single reading may be anything
        variance = (value / 4) ** 2
    elif before and not silence and max(t.count for t in heard.values()) > 2:
        # One change says little, so the earlier ones count too, unless they were so large as to be junk.
        earlier = before.variance * (1 - 2 / setup.limits.verdict)
        variance = max(variance, min(earlier, setup.limits.gate**2 * variance or earlier))
    variance = max(variance or written_step(value) ** 2, TINY)
    if silence:
        variance = max(variance, before.variance if before else 0.0) + variance / max(
            t.elapsed for t in heard.values()
        )
    disagreement, stated = (
        sum(gaps) / max(len(gaps) - 1, 1),
        max(setup.sensors[s].bound(value) for s in leaders),
    )
    value = max(setup.range[0], min(value, setup.range[1]))
    return Estimate(value, variance, sqrt(Z95**2 * (variance + disagreement) + stated**2))
