"""Fills the history from the running service, and reads it back for the page."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

from fusiond.config.group import Group
from fusiond.config.states import coordinate_names
from fusiond.config.units import group_unit
from fusiond.daemon.logs import about, log
from fusiond.daemon.service import Service
from fusiond.daemon.web import history
from fusiond.daemon.web.explain import sees_value
from fusiond.daemon.web.freshness import has_long_been_old
from fusiond.daemon.web.history import Change, History, Sample
from fusiond.daemon.web.places import Fix, Places
from fusiond.records import Estimates, GroupReport

_TURN = 0.01  # seconds of work between two turns of the event loop
_FLUSH = 60.0  # seconds between writes
_TROUBLE = ("silent", "stuck", "faulty")


async def reports(service: Service) -> AsyncIterator[tuple[str, GroupReport]]:
    """Every group's. Ticks go on meanwhile."""
    pipeline, began = service.pipeline, time.monotonic()
    for name in list(pipeline.groups):
        if name in pipeline.groups:  # else it has retired meanwhile
            yield name, pipeline.report(name, service.clock())
        if time.monotonic() - began > _TURN:
            await asyncio.sleep(0)
            began = time.monotonic()


def _unit(group: Group) -> str:
    """A position's samples hold its coordinates in place of readings, and name them as their unit."""
    return ",".join(coordinate_names(group)) or group_unit(group) or ""


class Recorder:
    def __init__(self, service: Service, kept: History) -> None:
        self._service, self._history = service, kept
        self._noted = kept.statuses()
        self._places = Places()
        self._seen: dict[str, Mapping[str, str]] = {}  # the statuses in each group's newest estimate
        self._changes: deque[Change] = deque(maxlen=history.MAX_CHANGES)  # not yet written
        self._sampled = service.clock()

    def observe(self, block: Estimates) -> None:
        seen = self._seen
        self._places.observe(block, self._service.pipeline.groups)
        for name, statuses, reasons in zip(block.groups, block.sensors, block.reasons, strict=True):
            if statuses != seen.get(name):
                seen[name] = statuses
                for sensor, status in statuses.items():
                    self._note(name, sensor, status, reasons.get(sensor), block.t)

    def _note(self, group: str, sensor: str, status: str, reason: str | None, t: float) -> None:
        """A late reading is no event, and nor is a sensor's first sign of life."""
        before = self._noted.get((group, sensor))
        if status in ("late", before):
            return
        self._noted[group, sensor] = status
        known = self._service.pipeline.groups.get(group)
        if known is None or sensor not in known.sensors or not known.sensors[sensor].enabled:
            return
        if before is not None or status in _TROUBLE[1:]:
            self._changes.append(Change(group, t, sensor, status, reason or ""))

    async def write(self, last: bool = False) -> None:
        service, now, samples = self._service, self._service.clock(), []
        groups = service.pipeline.groups
        interval = history.spacing(len(groups))
        if last or not 0 <= now - self._sampled < interval - _FLUSH / 2:
            self._sampled = now
            async for name, report in reports(service):
                if report.available and report.value is not None:
                    readings = {
                        sensor: state.reading
                        for sensor, state in report.sensors.items()
                        if state.reading is not None and state.age is not None and state.age < interval
                    }
                    readings = self._places.newest(name) if coordinate_names(groups[name]) else readings
                    unit, uncertainty = _unit(groups[name]), report.uncertainty or 0.0
                    old = has_long_been_old(report)  # one lost reading must not mark a whole minute
                    samples.append(Sample(name, now, unit, report.value, uncertainty, readings, old))
                elif report.estimates:  # no estimate tells that the last sensor has fallen silent
                    self._seen.pop(name, None)
                    for sensor, state in report.sensors.items():
                        self._note(name, sensor, state.status, state.reason, state.since or now)
            self._seen = {name: statuses for name, statuses in self._seen.items() if name in groups}
            self._noted = {
                (name, sensor): status
                for (name, sensor), status in self._noted.items()
                if name in groups and sensor in groups[name].sensors
            }
        changes = list(self._changes)
        self._changes.clear()
        if samples or changes:
            await asyncio.to_thread(self._history.add, samples, changes, now, interval)

    async def day(self, name: str) -> dict[str, Any] | None:
        """One group's last 24 hours, as the page draws them."""
        groups, now = self._service.pipeline.groups, self._service.clock()
        if (group := groups.get(name)) is None:
            return None
        unwritten = [change for change in self._changes if change.group == name]
        samples = await asyncio.to_thread(self._history.samples, name, _unit(group), now)
        written = await asyncio.to_thread(self._history.changes, name, now)
        changes = list(dict.fromkeys([*written, *unwritten]))[-history.MAX_CHANGES_OF_GROUP :]
        common = {
            "now": now,
            "spacing": history.spacing(len(groups)),
            "changes": [change._asdict() for change in reversed(changes)],
        }
        if axes := coordinate_names(group):
            fixes = [Fix(s.t, list(s.readings.values()), s.old) for s in samples if list(s.readings) == axes]
            return common | {"plan": self._places.plan(name, group, fixes)}
        return common | {
            "points": [(s.t, s.value, s.uncertainty, None, s.old) for s in samples],
            "readings": [
                [(s.t, s.readings[key]) for s in samples if key in s.readings] if sees_value(sensor) else []
                for key, sensor in group.sensors.items()
            ],
        }


@asynccontextmanager
async def recording(service: Service) -> AsyncIterator[Recorder]:
    """The file lies beside the checkpoint. A worker has no estimates to keep."""
    checkpoint = getattr(service.store, "file", None) if service.pipeline.publishes_estimates else None
    kept = History(checkpoint and checkpoint.with_suffix(".history"))
    recorder, stop = Recorder(service, kept), asyncio.Event()

    async def keep() -> None:
        while not stop.is_set():
            with suppress(TimeoutError):  # just after each whole minute, so that no sample shares a slot
                await asyncio.wait_for(stop.wait(), _FLUSH + 1 - service.clock() % _FLUSH)
            try:
                await recorder.write(last=stop.is_set())
            except Exception:
                service.errors += 1
                log.exception("cannot keep the page's history; please report it", extra=about("error"))

    service.observers.append(recorder.observe)
    keeper = asyncio.create_task(keep())
    try:
        yield recorder
    finally:
        stop.set()
        await keeper
        kept.close()
