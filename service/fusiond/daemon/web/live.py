"""What the live page shows: an overview of the groups, and a few of them in full."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from fusiond.config.group import Group
from fusiond.config.states import coordinate_names
from fusiond.config.units import SAME, conversions, group_unit
from fusiond.daemon.service import Service
from fusiond.daemon.web import explain, freshness
from fusiond.daemon.web.places import Fix, Places
from fusiond.daemon.web.recent import POINTS, WATCHED, Point, Recent
from fusiond.daemon.web.recorder import reports
from fusiond.daemon.web.search import Index
from fusiond.engine.design import cautions
from fusiond.model.resolve import resolve
from fusiond.records import Estimates, GroupReport, Outcome

PAGE = 6  # groups shown at once. The first so many always keep their recent past
OVERVIEW = 120  # groups in it, at most
OVERVIEW_SHARE = 0.02  # of the time may go on making it


@dataclass(frozen=True)
class Workshop:
    """The demo's additions to the page."""

    faults: Sequence[str]
    set_fault: Callable[[str, str, str | None], None]
    broken: dict[tuple[str, str], str | None]
    truth: Callable[[str, float], list[float] | None]
    counts: Callable[[str], dict[Outcome, int]]


class Live:
    def __init__(self, service: Service, workshop: Workshop | None = None) -> None:
        self.workshop = workshop
        self.service = service
        self.places = Places()
        self._cautions: dict[str, tuple[Group, list[str]]] = {}
        self._recent = Recent(service, self.places)
        self._index = Index({})
        self._started = service.clock()
        self._overview: list[dict[str, Any]] = []
        self._overview_until = 0.0
        self._recent.watch(list(service.pipeline.groups)[:PAGE])
        self._watched = len(service.pipeline.groups)
        service.observers.append(self._record)

    async def view(self, search: str, page: int, chosen: str | None = None) -> dict[str, Any]:
        """A page of the groups that `search` finds, or the one `chosen`."""
        await self._refresh_overview()
        service, groups = self.service, self.service.pipeline.groups
        if not self._index.has(groups):
            self._index = Index(groups)
        matches = self._index.find(search)
        found = [chosen] if chosen in groups else matches
        pages = max(1, -(-len(found) // PAGE))
        page = max(0, min(page, pages - 1))
        shown = found[page * PAGE : (page + 1) * PAGE]
        self._recent.watch([*list(groups)[:PAGE], *shown])
        listed = set(matches)
        overview = [each for each in self._overview if each["name"] in listed]
        return {
            "role": service.assignment.role,
            "connected": service.client.ready,
            "unready": service.unready,
            "now": service.clock(),
            "started": self._started,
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

    def _record(self, block: Estimates) -> None:
        if self._watched < PAGE and self._watched < len(groups := self.service.pipeline.groups):
            self._watched = min(len(groups), PAGE)  # templates have made their first groups
            self._recent.watch(islice(groups, PAGE))
        self.places.observe(block, self.service.pipeline.groups)
        self._recent.observe(block)

    def _group(self, name: str) -> dict[str, Any]:
        pipeline, workshop = self.service.pipeline, self.workshop
        group, points = pipeline.groups[name], self._recent.points(name)
        report, axes = pipeline.report(name, self.service.clock()), coordinate_names(group)
        truths = [workshop.truth(name, point.t) if workshop else None for point in points]
        if axes:
            fixes = [
                Fix(point.t, list(point.position.values()), point.old, truth)
                for point, truth in zip(points, truths, strict=True)
                if list(point.position) == axes  # else it is from before a reload
            ]
            drawn: dict[str, Any] = {"points": [], "plan": self.places.plan(name, group, fixes)}
        else:
            drawn = {
                "points": [
                    (point.t, point.value, point.uncertainty, truth and truth[0], point.old)
                    for point, truth in zip(points, truths, strict=True)
                ]
            }
        return {
            **self._summary(name, report),
            **drawn,
            "capacity": POINTS,
            "state_name": ", ".join(axes or list(group.model.states or ())[:1]) or None,
            "period": group.period,
            "turn": resolve(group).model.turn if group.model.preset == "angle" else None,
            "available": report.available,
            "std": report.std,
            "values": [{"name": key, **value._asdict()} for key, value in report.values.items()],
            "inputs": dict(report.inputs),
            "warnings": [*report.warnings, *(self._of_places(name, group) if axes else ())],
            "sensors": list(self._sensors(name, report, () if axes else points)),
        }

    def _sensors(self, name: str, report: GroupReport, points: Sequence[Point]) -> Iterator[dict[str, Any]]:
        """`points` are in the group's unit, and every other figure is in the sensor's own."""
        group, workshop = self.service.pipeline.groups[name], self.workshop
        lines = conversions(group)
        for key, sensor in group.sensors.items():
            if (state := report.sensors.get(key)) is None:
                continue  # another worker's
            line, counts = lines.get(key, SAME), workshop.counts(key) if workshop else state.counts
            readings = [point.readings[key] for point in points if key in point.readings]
            yield {
                "name": key,
                "status": state.status if sensor.enabled else "disabled",
                # The engine does not note when a sensor changes between ok and late.
                "since": state.since if sensor.enabled and state.status != "late" else None,
                "why": explain.why(sensor, state),
                "calibration": explain.calibration(group, sensor, state, report.value, line),
                "reading": None if state.reading is None else line.inverse()(state.reading),
                "place": state.values if group.model.preset == "location" else None,
                "noise": explain.noise_of_reading(group, state, line),
                "unit": explain.unit_of(group, sensor),
                "to_own_unit": line.inverse()._asdict(),
                "age": state.age,
                "weight": state.weight,
                "used": counts.get("used", 0),
                "rejected": {outcome: n for outcome, n in counts.items() if n and outcome != "used"},
                "points": readings if explain.sees_value(sensor) else [],
                "fault": workshop.broken.get((name, key)) if workshop else None,
            }

    def _of_places(self, name: str, group: Group) -> list[str]:
        """Why its anchors cannot fix a position, if they cannot."""
        if name not in self._cautions or self._cautions[name][0] is not group:
            if len(self._cautions) >= WATCHED:
                self._cautions.clear()
            self._cautions[name] = group, [f"{text[0].upper()}{text[1:]}." for text in cautions(group)]
        return self._cautions[name][1]

    def _summary(self, name: str, report: GroupReport) -> dict[str, Any]:
        pipeline = self.service.pipeline
        group, age = pipeline.groups[name], freshness.age(report)
        alarms = pipeline.hub.alarms(name)
        position = list(self.places.newest(name).values()) if report.available else []
        return {
            "name": name,
            "labels": group.labels,
            "alarms": alarms,
            "unit": group_unit(group),
            "value": report.value,
            "position": position if coordinate_names(group) else None,
            "in_degrees": group.model.preset == "location",
            "uncertainty": report.uncertainty,
            "old": freshness.has_old_value(report),
            "heard": None if age is None else self.service.clock() - age,
            **explain.with_alarms(
                explain.standing(group, report, pipeline.publishes_estimates), alarms
            )._asdict(),
        }
