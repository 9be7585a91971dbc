"""What the live page shows: a short history of the groups that someone may be looking at."""

from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fusiond.config.group import Sensor
from fusiond.daemon.service import Service
from fusiond.engine.records import Estimates, Outcome

PAGE = 6  # groups shown at once. The first so many always keep a history
WATCHED = 48
POINTS = 300
SPACING = 0.04  # seconds between points, at least


@dataclass(frozen=True)
class Workshop:
    """The demo's additions to the page."""

    faults: Sequence[str]
    set_fault: Callable[[str, str, str | None], None]
    broken: dict[tuple[str, str], str | None]
    truth: Callable[[str, float], float | None]
    counts: Callable[[str], dict[Outcome, int]]


class _Point(NamedTuple):
    t: float
    value: float
    std: float
    readings: list[tuple[float, float] | None]  # each sensor's newest (stamp, value), where it is new


class Live:
    def __init__(self, service: Service, workshop: Workshop | None = None) -> None:
        self.workshop = workshop
        self._service = service
        self._history: OrderedDict[str, deque[_Point]] = OrderedDict()
        self._sampled: dict[str, float] = {}
        self._watch(list(service.pipeline.groups)[:PAGE])
        service.observers.append(self._record)

    def view(self, search: str, page: int) -> dict[str, Any]:
        service = self._service
        found = [name for name in service.pipeline.groups if search.casefold() in name.casefold()]
        pages = max(1, -(-len(found) // PAGE))
        page = max(0, min(page, pages - 1))
        shown = found[page * PAGE : (page + 1) * PAGE]
        self._watch([*list(service.pipeline.groups)[:PAGE], *shown])
        return {
            "role": service.assignment.role,
            "connected": service.client.ready,
            "total": len(service.pipeline.groups),
            "page": page,
            "pages": pages,
            "faults": self.workshop.faults if self.workshop else [],
            "groups": [self._group(name) for name in shown],
        }

    def _watch(self, names: list[str]) -> None:
        for name in names:
            self._history.setdefault(name, deque(maxlen=POINTS))
            self._history.move_to_end(name)
        while len(self._history) > WATCHED:
            self._sampled.pop(self._history.popitem(last=False)[0], None)

    def _record(self, block: Estimates) -> None:
        now = self._service.clock()
        for name in self._history.keys() & block.groups:
            since = now - self._sampled.get(name, 0.0)
            if 0 <= since < SPACING:
                continue
            self._sampled[name] = now
            points, row = self._history[name], block.groups.index(name)
            if points and points[-1].t >= block.t:
                points.clear()  # the clock was set back
            readings = [
                (now - s.age - (s.delay or 0.0), s.reading)
                if s.reading is not None and s.age is not None and s.age < since
                else None
                for s in self._service.pipeline.engine.report(name, now).sensors.values()
            ]
            points.append(_Point(block.t, float(block.x[row, 0]), float(block.P[row, 0, 0]) ** 0.5, readings))

    def _group(self, name: str) -> dict[str, Any]:
        pipeline, workshop = self._service.pipeline, self.workshop
        group, points = pipeline.groups[name], self._history[name]
        report = pipeline.report(name, self._service.clock())
        # A reload may have changed the sensors since the older points were taken.
        rows = [point.readings for point in points if len(point.readings) == len(report.sensors)]
        counts = {key: workshop.counts(key) if workshop else s.counts for key, s in report.sensors.items()}
        sensors = [
            {
                "name": sensor,
                "status": state.status,
                "reading": state.reading,
                "age": state.age,
                "weight": state.weight,
                "used": counts[sensor].get("used", 0),
                "rejected": {outcome: n for outcome, n in counts[sensor].items() if n and outcome != "used"},
                "points": [row[i] for row in rows if row[i]] if _sees_value(group.sensors[sensor]) else [],
                "fault": workshop.broken.get((name, sensor)) if workshop else None,
            }
            for i, (sensor, state) in enumerate(report.sensors.items())
        ]
        return {
            "name": name,
            "unit": group.output.unit,
            "period": group.period,
            "available": report.available,
            "value": report.value,
            "std": report.std,
            "points": [
                (p.t, p.value, p.std, workshop.truth(name, p.t) if workshop else None) for p in points
            ],
            "sensors": sensors,
        }


def _sees_value(sensor: Sensor) -> bool:
    """Whether the first value of a reading belongs on the same axis as the first state."""
    if sensor.scale not in (None, "learn", [1.0]):
        return False
    return sensor.observation is None or (
        sensor.observation[0][0] == 1 and not any(sensor.observation[0][1:])
    )
