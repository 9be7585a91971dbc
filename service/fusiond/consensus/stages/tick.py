"""One tick, from what the tick before left and what has been learned. It changes neither."""

from math import nan

from fusiond.consensus import motion
from fusiond.consensus.stages import interval, opening
from fusiond.consensus.stages.calibrate import calibrate
from fusiond.consensus.stages.combine import combine
from fusiond.consensus.stages.select import select
from fusiond.consensus.stages.tether import tether
from fusiond.consensus.stages.traces import retrace
from fusiond.consensus.state import Moment, Row, Sensors, Step


def take(sensors: Sensors, before: Moment, row: Row) -> Step | None:
    """None before any reading. Until a sensor has an offset and a noise, `opening` does it all."""
    voices = _voices(sensors, before, row)
    known = [i for i in voices if sensors.profiles[i].ready]
    if before.motion is None or not opening.is_over(sensors, before, voices, known):
        return opening.take(sensors, before, row, voices, retrace(sensors, before, row, [], {}, nan))
    state = (
        before.motion if before.motion.filters or not known else opening.end(sensors, before.motion, known)
    )

    forecast = motion.predict(state, row.tick)
    claims = calibrate(sensors, before, row, known, forecast)
    ruling = select(before, row.tick, claims, forecast)  # sets each claim's `believed`
    joint = combine(before, row.tick, claims, ruling.centre)  # and this its `weight`
    if joint is not None:  # filter
        state = motion.update(
            state, row.tick, joint.value, joint.noise, joint.weighed, sensors.setup.process_noise
        )
    if any(c.sent for c in claims):
        state = tether(sensors, before, claims, state)
    traces = retrace(sensors, before, row, claims, ruling.excursions, state.mean)  # for the next tick
    doubts = before.doubts if joint is None else interval.assess(sensors, claims, traces, joint, state)
    estimate = interval.estimate(sensors, doubts, claims, ruling.excursions, state, row.tick)
    after = Moment(state, traces, ruling.lone_leap, doubts)
    unconfirmed = bool(ruling.excursions) and any(c.believed for c in claims if c.sensor in ruling.excursions)
    return Step(row, after, estimate, claims, ruling.ended, forecast, joint, unconfirmed)


def _voices(sensors: Sensors, before: Moment, row: Row) -> list[int]:
    """The sensors with a reading, new or standing."""
    voices = [i for i, y in enumerate(row.readings) if y == y or (row.live[i] and before.traces[i])]
    # A reference that gives means calibrates the others, but says little of the present.
    return [i for i in voices if sensors.profiles[i].span == "present"] or voices
