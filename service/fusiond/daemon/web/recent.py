"""The newest estimates and readings of the groups that someone may be looking at."""

from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fusiond.daemon.service import Service
from fusiond.daemon.web.freshness import is_old
from fusiond.daemon.web.places import Places
from fusiond.records import Estimates

WATCHED = 48  # groups, at most
POINTS = 300  # of each
SPACING = 0.04  # seconds between points, at least


class Point(NamedTuple):
    t: float
    value: float
    uncertainty: float
    old: bool  # it rests on old readings
    readings: dict[str, tuple[float, float]]  # each sensor's newest (stamp, value), where it is new
    position: dict[str, float]


class Recent:
    """An observer of estimates. `places` must have observed each block before it does."""

    def __init__(self, service: Service, places: Places) -> None:
        self._service, self._places = service, places
        self._points: OrderedDict[str, deque[Point]] = OrderedDict()
        self._sampled: dict[str, float] = {}

    def watch(self, names: Iterable[str]) -> None:
        """Keep these groups' points from now on, at the cost of the groups that were named longest ago."""
        for name in names:
            self._points.setdefault(name, deque(maxlen=POINTS))
            self._points.move_to_end(name)
        while len(self._points) > WATCHED:
            dropped, _ = self._points.popitem(last=False)
            self._sampled.pop(dropped, None)

    def points(self, name: str) -> Sequence[Point]:
        """Those of a watched group, oldest first."""
        return self._points[name]

    def observe(self, block: Estimates) -> None:
        now = self._service.clock()
        for name in self._points.keys() & block.groups:
            since = now - self._sampled.get(name, 0.0)
            if 0 <= since < SPACING or name not in self._service.pipeline.groups:
                continue
            self._sampled[name] = now
            points, row = self._points[name], block.groups.index(name)
            if points and points[-1].t >= block.t:
                points.clear()  # the clock was set back
            readings = {
                sensor: (now - s.age - (s.delay or 0.0), s.reading)
                for sensor, s in self._service.pipeline.engine.report(name, now).sensors.items()
                if s.reading is not None and s.age is not None and s.age < since
            }
            value, old = float(block.x[row, 0]), is_old(block.sensors[row].values())
            position = self._places.newest(name)
            points.append(Point(block.t, value, block.uncertainty[row], old, readings, position))
