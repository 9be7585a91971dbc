"""From a message on a topic to readings in the engine's channels."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from fusiond.config.group import Sensor, Source
from fusiond.config.schema import Config
from fusiond.config.topics import estimate_topic, input_topic, sensor_topic
from fusiond.config.units import SAME, Conversion, conversions
from fusiond.formats.filters import Filters
from fusiond.formats.payloads import Malformed, decode
from fusiond.formats.readings import Reader, Reading, Unusable, availability, manner

if TYPE_CHECKING:
    from fusiond.engine.role import Role
    from fusiond.intake.channel import Channel

_CACHED_TOPICS = 20_000  # beyond the configured ones: a wildcard may match any number


class Route(NamedTuple):
    reader: Reader
    channel: "Channel"
    group: str
    sensor: str | None  # None: the control input


def source_topic(group: str, sensor: str | None, source: Source) -> str:
    if not isinstance(source, Sensor):
        return input_topic(group, source)
    assert sensor is not None
    return sensor_topic(group, sensor, source)


class Router:
    """Decodes each message once and offers it to every source that listens on its topic."""

    def __init__(self, config: Config, engine: "Role") -> None:
        self._groups = config.groups
        self._by_filter: dict[str, list[Route]] = {}
        self._watchers: dict[str, list[Channel]] = {}  # by the filter of their availability
        readers: dict[tuple[str, int, Conversion], Reader] = {}
        lines: dict[str, dict[str, Conversion]] = {}
        for group, sensor, source, channel in engine.sources():
            line = SAME
            if isinstance(source, Sensor):
                if not source.enabled:
                    continue
                if source.availability is not None:
                    self._watchers.setdefault(source.availability, []).append(channel)
                if source.unit is not None:
                    if group not in lines:
                        lines[group] = conversions(config.groups[group])
                    line = lines[group].get(str(sensor), SAME)
            if (kind := (manner(source), channel.width, line)) not in readers:
                readers[kind] = Reader(source, channel.width, config.timezone, line)
            route = Route(readers[kind], channel, group, sensor)
            self._by_filter.setdefault(source_topic(group, sensor, source), []).append(route)
        filters = list({**self._by_filter, **self._watchers})
        self._filters = Filters(filters)
        self._by_topic: dict[str, Sequence[Route]] = {}
        self._problems: dict[tuple[str, str | None], Unusable] = {}
        # A broker may send a message once for each subscription that matches it.
        self.subscriptions = [name for name in filters if set(self._filters.covering(name)) <= {name}]

    def routes(self, topic: str) -> Sequence[Route]:
        routes = self._by_topic.get(topic)
        if routes is None:
            routes = [
                route
                for name in self._filters.covering(topic)
                for route in self._by_filter.get(name, ())
                # A wide wildcard must not feed a group its own estimates.
                if topic != estimate_topic(route.group, self._groups[route.group])
            ]
            if len(self._by_topic) > len(self._by_filter) + _CACHED_TOPICS:
                self._by_topic.clear()
            if len(topic) <= 512:
                self._by_topic[topic] = routes
        return routes

    def channels(self, topic: str) -> list["Channel"]:
        return [route.channel for route in self.routes(topic)]

    def deliver(self, topic: str, payload: bytes, now: float, retained: bool = False) -> None:
        """Offer a message's readings, and count what is unusable. No payload makes this raise."""
        routes = self._by_topic.get(topic) or self.routes(topic)
        if routes or (self._watchers and self.watchers(topic)):
            try:
                message = decode(payload)
            except Malformed as error:
                self._refuse(routes, Unusable("malformed", str(error)))
            else:
                if not (self._watchers and self._tell_availability(topic, message, now)):
                    self._offer(routes, message, now, retained)

    def deliver_decoded(self, topic: str, payload: object, now: float, retained: bool = False) -> None:
        if not (self._watchers and self._tell_availability(topic, payload, now)):
            self._offer(self._by_topic.get(topic) or self.routes(topic), payload, now, retained)

    def watchers(self, topic: str) -> list["Channel"]:
        """The channels whose `availability` this topic is."""
        return [channel for name in self._filters.covering(topic) for channel in self._watchers.get(name, ())]

    def _tell_availability(self, topic: str, message: Any, now: float) -> bool:
        """Whether the message says that and no more. A retained one counts: it is how a last will is kept."""
        with suppress(Malformed):
            message = unwrapped(message)
        online = availability(message)
        if online is None or not (channels := self.watchers(topic)):
            return False
        for channel in channels:
            channel.set_available(online, now)
        return type(message) is not dict or len(message) == 1

    def problems(self) -> list[tuple[str, str | None, str]]:
        """Group, sensor and reason, for each source that was sent something unusable since the last call."""
        problems, self._problems = self._problems, {}
        return [(group, sensor, str(problem)) for (group, sensor), problem in problems.items()]

    def _offer(self, routes: Sequence[Route], message: Any, now: float, retained: bool) -> None:
        is_map = type(message) is dict
        if not is_map:
            try:
                message = unwrapped(message)
            except Malformed as error:
                self._refuse(routes, Unusable("malformed", str(error)))
                return
        for route in routes:
            reader = route.reader
            try:
                if is_map and not (retained or reader.selects):
                    values, stamp, accuracy = reader.read(message, message, now)
                    route.channel.offer(values, stamp, now, accuracy)
                else:
                    self._offer_each(route, message, now, retained)
            except Unusable as problem:
                self._refuse([route], problem)

    def _offer_each(self, route: Route, message: Any, now: float, retained: bool) -> None:
        readings: list[Reading] = []
        for item in route.reader.items(message):
            try:
                readings.append(route.reader.read(item, message, now))
            except Unusable as problem:
                self._refuse([route], problem)
        if len(readings) > 1:  # devices empty their buffers in either order
            readings.sort(key=lambda reading: now if reading[1] is None else reading[1])
        for values, stamp, accuracy in readings:
            if retained and not self._is_fresh(route, stamp, now):
                route.channel.count("retained")
            else:
                route.channel.offer(values, stamp, now, accuracy)

    def _is_fresh(self, route: Route, stamp: float | None, now: float) -> bool:
        """Whether a retained message still holds. It may be years old: only its own stamp can tell."""
        if route.sensor is None:
            return True  # a control input holds until it is changed
        group = self._groups[route.group]
        if stamp is None or group.sensors[route.sensor].clock == "arrival":
            return False
        return -group.period <= now - stamp <= group.max_delay * group.period

    def _refuse(self, routes: Iterable[Route], problem: Unusable) -> None:
        for route in routes:
            route.channel.count(problem.outcome)
            if not problem.routine:
                self._problems[route.group, route.sensor] = problem.with_traceback(None)


def unwrapped(message: Any) -> Any:
    """The message inside, where a bridge or a logger has wrapped JSON in a string."""
    if type(message) is str and message.startswith(("{", "[")):
        return decode(message.encode(errors="replace"))
    return message
