"""What the live page shows: an overview, and the recent past of the groups that someone may be looking at."""

import time
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fusiond.config.group import Group
from fusiond.config.plant import resolve
from fusiond.config.states import coordinate_names
from fusiond.config.units import SAME, conversions, group_unit
from fusiond.daemon.service import Service
from fusiond.daemon.web import explain
from fusiond.daemon.web.places import Fix, Places, plan
from fusiond.daemon.web.recorder import reports
from fusiond.engine.design import cautions
from fusiond.engine.records import Estimates, GroupReport, Outcome

PAGE = 6  # groups shown at once. The first so many always keep their recent past
WATCHED = 48
OVERVIEW = 120  # groups in it, at most
OVERVIEW_SHARE = 0.02  # of the time may go on making it
POINTS = 300
SPACING = 0.04  # seconds between points, at least


@dataclass(frozen=True)
class Workshop:
    """The demo's additions to the page."""

    faults: Sequence[str]
    set_fault: Callable[[str, str, str | None], None]
    broken: dict[tuple[str, str], str | None]
    truth: Callable[[str, float], list[float] | None]
    counts: Callable[[str], dict[Outcome, int]]


class _Point(NamedTuple):
    t: float
    value: float
    uncertainty: float
    readings: dict[str, tuple[float, float]]  # each sensor's newest (stamp, value), where it is new
    position: dict[str, float]


class Live:
    def __init__(self, service: Service, workshop: Workshop | None = None) -> None:
        self.workshop = workshop
        self.service = service
        self.places = Places()
        self._cautions: dict[str, tuple[Group, list[str]]] = {}
        self._recent: OrderedDict[str, deque[_Point]] = OrderedDict()
        self._sampled: dict[str, float] = {}
        self._overview: list[dict[str, Any]] = []
        self._overview_until = 0.0
        self._watch(list(service.pipeline.groups)[:PAGE])
        service.observers.append(self._record)

    async def view(self, search: str, page: int, chosen: str | None = None) -> dict[str, Any]:
        """A page of the groups whose names hold `search`, or the one `chosen`."""
        await self._refresh_overview()
        service, search = self.service, search.casefold()
        groups = service.pipeline.groups
        found = [chosen] if chosen in groups else [name for name in groups if search in name.casefold()]
        pages = max(1, -(-len(found) // PAGE))
        page = max(0, min(page, pages - 1))
        shown = found[page * PAGE : (page + 1) * PAGE]
        self._watch([*list(groups)[:PAGE], *shown])
        overview = [each for each in self._overview if search in each["name"].casefold()]
        return {
            "role": service.assignment.role,
            "connected": service.client.ready,
            "unready": service.unready,
            "now": service.clock(),
            "total": len(groups),
            "troubled": sum(each["rank"] > 1 for each in self._overview),
            "overview": overview[:OVERVIEW],
            "more": len(overview[OVERVIEW:]),
            "page": page,
            "pages": pages,
            "faults": self.workshop.faults if self.workshop else [],
            "groups": [self._group(name) for name in shown],
        }

    async def _refresh_overview(self) -> None:
        began, pipeline = time.monotonic(), self.service.pipeline
        if began >= self._overview_until:
            found = [
                self._summary(name, report)
                async for name, report in reports(self.service)
                if self.service.pipeline is pipeline  # else a reload has come between
            ]
            self._overview = sorted(found, key=lambda each: -each["rank"])
            self._overview_until = began + (time.monotonic() - began) / OVERVIEW_SHARE

    def _watch(self, names: list[str]) -> None:
        for name in names:
            self._recent.setdefault(name, deque(maxlen=POINTS))
            self._recent.move_to_end(name)
        while len(self._recent) > WATCHED:
            dropped, _ = self._recent.popitem(last=False)
            self._sampled.pop(dropped, None)
            self._cautions.pop(dropped, None)

    def _record(self, block: Estimates) -> None:
        now = self.service.clock()
        self.places.observe(block, self.service.pipeline.groups)
        for name in self._recent.keys() & block.groups:
            since = now - self._sampled.get(name, 0.0)
            if 0 <= since < SPACING:
                continue
            self._sampled[name] = now
            points, row = self._recent[name], block.groups.index(name)
            if points and points[-1].t >= block.t:
                points.clear()  # the clock was set back
            readings = {
                sensor: (now - s.age - (s.delay or 0.0), s.reading)
                for sensor, s in self.service.pipeline.engine.report(name, now).sensors.items()
                if s.reading is not None and s.age is not None and s.age < since
            }
            value, position = float(block.x[row, 0]), self.places.newest(name)
            points.append(_Point(block.t, value, block.uncertainty[row], readings, position))

    def _group(self, name: str) -> dict[str, Any]:
        pipeline, workshop = self.service.pipeline, self.workshop
        group, points = pipeline.groups[name], self._recent[name]
        report, lines = pipeline.report(name, self.service.clock()), conversions(group)
        axes, sensors = coordinate_names(group), []
        for key, sensor in group.sensors.items():
            if (state := report.sensors.get(key)) is None:
                continue  # another worker's
            line, counts = lines.get(key, SAME), workshop.counts(key) if workshop else state.counts
            readings = [point.readings[key] for point in points if key in point.readings]
            sensors.append(
                {
                    "name": key,
                    "status": state.status if sensor.enabled else "disabled",
                    "since": state.since if sensor.enabled else None,
                    "why": explain.why(sensor, state),
                    "calibration": explain.calibration(group, sensor, state, report.value, line),
                    "reading": None if state.reading is None else line.inverse()(state.reading),
                    "unit": explain.unit_of(group, sensor),
                    "age": state.age,
                    "weight": state.weight,
                    "used": counts.get("used", 0),
                    "rejected": {outcome: n for outcome, n in counts.items() if n and outcome != "used"},
                    "points": readings if explain.sees_value(sensor) and not axes else [],
                    "fault": workshop.broken.get((name, key)) if workshop else None,
                }
            )
        truths = [workshop.truth(name, point.t) if workshop else None for point in points]
        if axes:
            fixes = [
                Fix(point.t, list(point.position.values()), truth)
                for point, truth in zip(points, truths, strict=True)
                if list(point.position) == axes  # else it is from before a reload
            ]
            drawn: dict[str, Any] = {"points": [], "plan": plan(group, fixes, self.places.covariance(name))}
        else:
            drawn = {
                "points": [(*p[:3], truth and truth[0]) for p, truth in zip(points, truths, strict=True)]
            }
        return {
            **self._summary(name, report),
            **drawn,
            "state_name": ", ".join(axes or (group.model.states or [])[:1]) or None,
            "period": group.period,
            "turn": resolve(group).model.turn if group.model.preset == "angle" else None,
            "available": report.available,
            "std": report.std,
            "warnings": [*report.warnings, *(self._of_places(name, group) if axes else ())],
            "sensors": sensors,
        }

    def _of_places(self, name: str, group: Group) -> list[str]:
        """Why its anchors cannot fix a position, if they cannot."""
        if name not in self._cautions or self._cautions[name][0] is not group:
            self._cautions[name] = group, [f"{text[0].upper()}{text[1:]}." for text in cautions(group)]
        return self._cautions[name][1]

    def _summary(self, name: str, report: GroupReport) -> dict[str, Any]:
        pipeline = self.service.pipeline
        group = pipeline.groups[name]
        return {
            "name": name,
            "unit": group_unit(group),
            "value": report.value,
            "position": list(self.places.newest(name).values()) if coordinate_names(group) else None,
            "in_degrees": group.model.preset == "location",
            "uncertainty": report.uncertainty,
            **explain.standing(group, report, pipeline.publishes_estimates)._asdict(),
        }
