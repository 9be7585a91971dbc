"""A group's state as plain data. It is kept by sensor, so that sensors may come and go between two runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from math import inf, nan
from typing import Any, Literal

from pydantic import TypeAdapter

from fusiond.consensus.counter import Odometer, Totals
from fusiond.consensus.learning.learner import Knowledge, Learning
from fusiond.consensus.motion import Motion
from fusiond.consensus.records import SensorSetup, Setup
from fusiond.consensus.state import Doubts, Footing, Moment, Row, Trace
from fusiond.consensus.timeline import Timeline

_LARGEST = 1e150  # whose square is still a number


@dataclass
class _Sensor:
    name: str
    identity: tuple[str | None, float | None, float | None]  # what must stay for its knowledge to hold
    knowledge: Knowledge
    trace: Trace | None
    odometer: Odometer | None


@dataclass
class _Group:
    version: Literal[1]
    kind: str
    sensors: list[_Sensor]
    rows: int
    centre: float
    spread: float
    footing: Footing
    motion: Motion | None
    doubts: Doubts
    pending: list[Row]  # the ticks after `motion`, which have not been learned from
    published: float
    clock: int | None
    ahead: int


@cache
def _adapter() -> TypeAdapter[_Group]:
    return TypeAdapter(_Group)


def _identity(sensor: SensorSetup) -> tuple[str | None, float | None, float | None]:
    return sensor.installed, sensor.offset, sensor.scale


def save(
    setup: Setup, learning: Learning, timeline: Timeline, totals: Totals | None, clock: int | None, ahead: int
) -> dict[str, Any]:
    moment = timeline.steps[timeline.settled - 1].after if timeline.settled else timeline.base
    sensors = [
        _Sensor(
            sensor.name,
            _identity(sensor),
            learning.knowledge(place),
            moment.traces[place],
            None if totals is None else totals.odometers[place],
        )
        for place, sensor in enumerate(setup.sensors)
    ]
    group = _Group(
        version=1,
        kind=setup.kind,
        sensors=sensors,
        rows=learning.rows,
        centre=learning.calibration.centre,
        spread=learning.spread,
        footing=learning.sensors.footing,
        motion=moment.motion,
        doubts=moment.doubts,
        pending=[step.row for step in timeline.steps[timeline.settled :]],
        published=-inf if totals is None else totals.published,
        clock=clock,
        ahead=ahead,
    )
    data: dict[str, Any] = _adapter().dump_python(group, warnings=False)
    return data


def _is_in_range(data: Any) -> bool:
    parts = [data]
    for part in parts:  # it grows meanwhile
        if isinstance(part, (float, int)):
            if _LARGEST < abs(part) < inf:
                return False
        elif isinstance(part, (dict, list, tuple)):
            parts += part.values() if isinstance(part, dict) else part
    return True


def load(
    setup: Setup, data: Any, renamed: Mapping[str, str], resume: bool
) -> tuple[Learning, Timeline, Totals | None, int | None, int]:
    group = _adapter().validate_python(data)
    if group.kind != setup.kind or not _is_in_range(data):
        raise ValueError("it is of another kind of quantity, or a number is out of range")
    places = {sensor.name: place for place, sensor in enumerate(group.sensors)}
    found = [places.get(renamed.get(sensor.name, sensor.name)) for sensor in setup.sensors]
    found = [
        place if place is not None and group.sensors[place].identity == _identity(sensor) else None
        for place, sensor in zip(found, setup.sensors, strict=True)
    ]
    kept = [None if place is None else group.sensors[place] for place in found]
    try:
        learning = _learning(setup, group, kept, resume)
        totals = Totals([None] * len(kept)) if setup.kind == "counter" else None
        if not resume:
            return learning, Timeline(learning.sensors), totals, None, 0
        if totals is not None:
            totals = replace(
                totals, odometers=[None if s is None else s.odometer for s in kept], published=group.published
            )
        return learning, _timeline(group, found, learning), totals, group.clock, group.ahead
    except (LookupError, ArithmeticError) as error:
        raise ValueError("its parts do not fit together") from error


def _learning(setup: Setup, group: _Group, kept: list[_Sensor | None], resume: bool) -> Learning:
    learning = Learning(setup)
    learning.rows = group.rows
    for place, sensor in enumerate(kept):
        if sensor is not None:
            learning.adopt(place, sensor.knowledge, resume)
    gone = len(group.sensors) - sum(sensor is not None for sensor in kept)
    learning.spread, learning.sensors.footing = group.spread, group.footing
    learning.calibration.centre = group.centre
    if gone or not resume:
        learning.hold_level(
            0.0 if group.motion is None else group.motion.mean, group.centre if gone else None
        )
    return learning


def _timeline(group: _Group, found: list[int | None], learning: Learning) -> Timeline:
    def mine(values: Any, otherwise: Any) -> list[Any]:
        return [otherwise if place is None else values[place] for place in found]

    traces = tuple(mine([sensor.trace for sensor in group.sensors], None))
    doubts = group.doubts._replace(
        weights=tuple(mine(group.doubts.weights, 0.0)) if group.doubts.weights else ()
    )
    timeline = Timeline(learning.sensors, Moment(group.motion, traces, None, doubts))
    for row in group.pending:
        timeline.extend(Row(row.tick, mine(row.readings, nan), mine(row.stated, 0.0), mine(row.live, False)))
    return timeline
