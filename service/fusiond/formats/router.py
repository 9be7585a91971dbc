"""From a message on a topic to readings in the engine's channels."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from math import inf
from typing import Any, NamedTuple, Protocol, runtime_checkable

from fusiond.config.entities import UNCHANGED_FOR, entity_of
from fusiond.config.group import Group, Sensor, Source
from fusiond.config.schema import Config
from fusiond.config.topics import input_topic, is_output, sensor_topic
from fusiond.config.units import SAME, Conversion, UnitError, conversions, wanted_of
from fusiond.formats import sparkplug
from fusiond.formats.audience import Audience, Route, Sink
from fusiond.formats.entities import EntityReader, Known
from fusiond.formats.filters import Filters
from fusiond.formats.message import Message, unwrapped
from fusiond.formats.named import HISTORICAL, UNIT, NamedReader, reader_for, to_unit
from fusiond.formats.payloads import Malformed, decode
from fusiond.formats.readings import Reader, Reading, Unusable, availability, manner, printable

__all__ = ["Route", "Router", "source_topic", "unwrapped"]

_CACHED_TOPICS = 20_000  # beyond the configured ones: a wildcard may match any number
_SHARED_READERS = 256  # kinds: where each device has a `match` of its own, there is nothing to share

Connection = tuple[str, str | None, Source, Sink]  # as the engine's `sources` gives them


class Sources(Protocol):
    def sources(self) -> Sequence[Connection]: ...


@runtime_checkable
class Revisable(Protocol):
    """A sink that has a use for readings that are too old for the engine."""

    def offer_past(self, values: list[float], stamp: float, now: float, accuracy: float | None) -> None: ...


class _Plan(NamedTuple):
    """What to do with the messages of one topic."""

    simple: Sequence[Route] | None  # its routes, if there is nothing to do but to offer each the JSON
    audiences: list[tuple[Audience, bool]]  # each with whether its filter has a wildcard
    watchers: list[Sink]  # whose `availability` it is
    scouted: bool
    is_sparkplug: bool


def source_topic(group: str, sensor: str | None, source: Source) -> str:
    if not isinstance(source, Sensor):
        return input_topic(group, source)
    assert sensor is not None
    return sensor_topic(group, sensor, source)


class Router:
    """Decodes each message once and offers it to every source that listens on its topic."""

    def __init__(self, config: Config, engine: Sources | None = None) -> None:
        self._timezone = config.timezone
        self._groups: dict[str, Group] = {}
        self._connected: dict[str, list[tuple[Route, str, Source]]] = {}  # by group, each with its filter
        self._audiences: dict[str, Audience] = {}  # by filter
        self._watchers: dict[str, list[Sink]] = {}  # by the filter of their availability
        self._filters = Filters()
        self._wanted: dict[str, bool] = {}  # the filters to subscribe to, and whether for availability alone
        self._scouted = Filters()
        self._scout: Callable[[Message], None] = lambda message: None
        self._plans: dict[str, _Plan] = {}
        self._readers: dict[object, Reader] = {}
        self._problems: dict[tuple[str, str | None], Unusable | str] = {}
        self._fed_by: dict[tuple[str, str | None], str | None] = {}  # a wildcard's topic; None once warned
        self._units: dict[str, str] = {}  # the first that each group with no unit of its own was sent
        self.known: dict[str, Known] = {}  # by group that reads entities
        self._put_off: dict[Reader, tuple[float, Any, Sink]] = {}  # a state that waits for the next tick
        self._nodes = sparkplug.Nodes()
        self._followed, self._unaskable = Filters(), Filters()  # of Sparkplug's nodes
        by_group: dict[str, list[Connection]] = {}
        for connection in engine.sources() if engine else ():
            by_group.setdefault(connection[0], []).append(connection)
        for name, connections in by_group.items():
            self.add(name, config.groups[name], connections)

    @property
    def subscriptions(self) -> list[str]:
        # A broker may send a message once for each subscription that matches it.
        wanted = Filters(self._wanted)
        names = sorted((name for name in self._wanted if not entity_of(name)), key=self._wanted.__getitem__)
        return [name for name in names if set(wanted.covering(name)) <= {name}]

    @property
    def entities(self) -> list[str]:
        """Those of Home Assistant whose states it needs, in the order of the configuration."""
        return [entity for name in self._wanted if (entity := entity_of(name))]

    def subscribe(self, source: Source, topic: str, availability: str | None = None) -> None:
        """Have `subscriptions` bring all that this source needs."""
        if source.format == "sparkplug":
            if not source.rebirth:
                self._unaskable.add(sparkplug.command_topic(topic))
            self._followed.add(topic := sparkplug.node_filter(topic))
            self._plans.clear()
        self._wanted[topic] = False
        if availability is not None:
            self._wanted.setdefault(availability, True)

    def scout(self, filters: Iterable[str], scout: Callable[[Message], None]) -> None:
        """Show `scout` each message that matches one of these filters, before it is routed."""
        self._scouted, self._scout = Filters(filters), scout
        self._plans.clear()

    def add(self, name: str, group: Group, connections: Iterable[Connection], subscribe: bool = True) -> None:
        """Route to one more group, or to the new sinks of one."""
        known = self.known.get(name) or Known()
        self.remove(name)
        self._groups[name], self._connected[name] = group, []
        lines = conversions(group)
        for _, sensor, source, sink in connections:
            line, unit, watched = SAME, None, None
            if isinstance(source, Sensor):
                if not source.enabled:
                    continue
                line = lines.get(str(sensor), SAME)
                unit = (source.format or source.entity) and _unit_of(group, group.sensors[str(sensor)])
                if (watched := source.availability) is not None:
                    self._watchers.setdefault(watched, []).append(sink)
                    self._file(watched)
            topic = source_topic(name, sensor, source)
            reader: Reader
            if source.entity is None:
                reader = self._reader(source, sink.width, line, unit)
            else:
                self.known[name] = known
                is_fused = sensor is not None and _reads_the_value(group.sensors[sensor])
                quantity = "value" if is_fused else f"{source.entity} {source.value or 'state'}"
                longest = inf if sensor is None else max(group.timeout or 0.0, UNCHANGED_FOR)
                reader = EntityReader(source, sink.width, line, unit, known, quantity, longest)
            route = Route(reader, sink, name, sensor)
            self._audiences.setdefault(topic, Audience()).add(route)
            self._file(topic)
            self._connected[name].append((route, topic, source))
            if subscribe:
                self.subscribe(source, topic, watched)

    def remove(self, name: str) -> None:
        self._groups.pop(name, None)
        self._units.pop(name, None)
        self.known.pop(name, None)
        for route, topic, source in self._connected.pop(name, ()):
            self._fed_by.pop((name, route.sensor), None)
            self._put_off.pop(route.reader, None)
            self._audiences[topic].remove(route)
            if not self._audiences[topic]:
                del self._audiences[topic]
            self._file(topic)
            if isinstance(source, Sensor) and (watched := source.availability) is not None:
                self._watchers[watched].remove(route.channel)
                if not self._watchers[watched]:
                    del self._watchers[watched]
                self._file(watched)

    def _file(self, name: str) -> None:
        """Those who listen on this filter have changed."""
        is_wanted = name in self._audiences or name in self._watchers
        (self._filters.add if is_wanted else self._filters.discard)(name)
        if Filters.is_plain(name):
            self._plans.pop(name, None)
        else:
            self._plans.clear()

    def _reader(self, source: Source, width: int, line: Conversion, unit: str | None) -> Reader:
        if (reader := self._readers.get(kind := (manner(source), width, line, unit))) is None:
            reader = reader_for(source, width, self._timezone, line, unit)
            if len(self._readers) < _SHARED_READERS:
                self._readers[kind] = reader
        return reader

    def _plan(self, topic: str) -> _Plan:
        if (plan := self._plans.get(topic)) is not None:
            return plan
        names = self._filters.covering(topic)
        audiences = [(self._audiences[n], "+" in n or "#" in n) for n in names if n in self._audiences]
        watchers = [sink for name in names for sink in self._watchers.get(name, ())]
        scouted, followed = bool(self._scouted.covering(topic)), bool(self._followed.covering(topic))
        simple = None
        if not (watchers or scouted or followed or any(wild or a.is_indexed for a, wild in audiences)):
            routes = [route for audience, _ in audiences for route in audience.plain]
            if not any(r.reader.selects or is_output(topic, r.group, self._groups[r.group]) for r in routes):
                simple = routes
        plan = _Plan(simple, audiences, watchers, scouted, followed)
        if len(self._plans) > len(self._audiences) + _CACHED_TOPICS:
            self._plans.clear()
        if len(topic) <= 512:
            self._plans[topic] = plan
        return plan

    def routes(self, topic: str) -> Sequence[Route]:
        routes = (route for audience, _ in self._plan(topic).audiences for route in audience)
        return [route for route in routes if not is_output(topic, route.group, self._groups[route.group])]

    def channels(self, topic: str) -> list[Sink]:
        return [route.channel for route in self.routes(topic)]

    def watchers(self, topic: str) -> list[Sink]:
        """The channels whose `availability` this topic is."""
        return self._plan(topic).watchers

    def listens(self, topic: str) -> bool:
        plan = self._plan(topic)
        return bool(plan.audiences) or plan.scouted or plan.is_sparkplug

    def is_routed(self, topic: str) -> bool:
        """Whether some group that exists already listens on it."""
        return bool(self._plan(topic).audiences)

    def deliver(
        self, topic: str, payload: object, now: float, retained: bool = False, received: float | None = None
    ) -> None:
        """Offer a message's readings, and count what is unusable. No payload makes this raise.

        The payload is bytes from the wire, or what a log has decoded of them. `received` is when a message
        arrived that has had to wait: it is the stamp of a reading that has none.
        """
        plan = self._plans.get(topic) or self._plan(topic)
        if (routes := plan.simple) is not None and not retained and received is None:
            if not routes:
                return
            try:
                content = decode(payload) if type(payload) is bytes else payload
            except Malformed:
                content = None
            if type(content) in (dict, float, int):
                for route in routes:
                    try:
                        values, stamp, accuracy = route.reader.read(content, content, now)
                        route.channel.offer(values, stamp, now, accuracy)
                    except Unusable as problem:
                        self._refuse(route, problem)
                return
        if not plan.is_sparkplug:
            self._route(Message(topic, payload, now, retained, received=received), plan)
        elif not retained:  # a birth or a will that the broker has kept may be of any age
            for news in self._nodes.hear(topic, payload, now):
                self._route_sparkplug(news, now)

    deliver_decoded = deliver

    def _route(self, message: Message, plan: _Plan) -> None:
        topic = message.topic
        if plan.scouted:
            self._scout(message)
            plan = self._plan(topic)
        if plan.watchers and self._tell_availability(plan.watchers, message):
            return
        may_be_own = topic.startswith("fusiond/")
        for audience, wild in plan.audiences:
            for route, entries in audience.addressed(message):
                group = self._groups[route.group]
                # A wide wildcard must not feed a group its own estimates.
                if (may_be_own or group.output.topic) and is_output(topic, route.group, group):
                    continue
                if self._offer(route, message, entries) and wild and route.sensor is not None:
                    self._note_topic(route, topic)

    def _tell_availability(self, watchers: list[Sink], message: Message) -> bool:
        """Whether the message says that and no more. A retained one counts: it is how a last will is kept."""
        try:
            content = message.decoded(None)
        except Malformed:
            return False
        if (online := availability(content)) is None:
            return False
        for channel in watchers:
            channel.set_available(online, message.now)
        return type(content) is not dict or len(content) == 1

    def _offer(self, route: Route, message: Message, entries: list[Any] | None) -> bool:
        """Returns whether the message held a reading for it."""
        reader, now = route.reader, message.now
        try:
            content = message.decoded(reader.format)
            if isinstance(reader, EntityReader):
                self._put_off.pop(reader, None)
                if not reader.offer(content, route.channel, now):
                    period = self._groups[route.group].period
                    self._put_off[reader] = (round(now / period) + 0.501) * period, content, route.channel
                return True
            items = reader.items(content, entries)
        except (Malformed, Unusable) as error:
            self._refuse(route, error if isinstance(error, Unusable) else Unusable("malformed", str(error)))
            return False
        if message.mistake is not None:
            self._problems[route.group, route.sensor] = message.mistake
        for item in reader.doubted(content, entries):
            self._refuse_item(route, item, Unusable("missing", "`match` doubts its quality", True), now)
        readings: list[tuple[Reading, bool]] = []
        for item in items:
            try:
                if isinstance(reader, NamedReader) and reader.unit is None and route.sensor is not None:
                    self._check_unit(route.group, item.get(UNIT))
                readings.append((reader.read(item, content, now), bool(reader.format) and HISTORICAL in item))
            except Unusable as problem:
                self._refuse_item(route, item, problem, now)
        if len(readings) > 1:  # devices empty their buffers in either order
            readings.sort(key=lambda each: now if each[0][1] is None else each[0][1])
        for (values, stamp, accuracy), historical in readings:
            if historical:
                self._offer_past(route, (values, stamp, accuracy), now)
            elif message.retained and not self._is_fresh(route, stamp, now):
                route.channel.count("retained")
            else:
                route.channel.offer(values, message.received if stamp is None else stamp, now, accuracy)
        return bool(readings)

    def offer_again(self, now: float) -> None:
        """The states of entities that came too late for their tick. They may not be sent again for hours."""
        for reader, (due, content, sink) in list(self._put_off.items()):
            if now >= due and isinstance(reader, EntityReader):
                del self._put_off[reader]
                reader.offer(content, sink, now)

    def _offer_past(self, route: Route, reading: Reading, now: float) -> None:
        """One that its device calls historical. It says nothing of the present, nor of the device's clock."""
        values, stamp, accuracy = reading
        if stamp is not None and isinstance(route.channel, Revisable):
            route.channel.offer_past(values, stamp, now, accuracy)
        else:
            reason = "it sends historical values, which are dropped; `backfill` would use them"
            self._refuse(route, Unusable("too_late", reason, routine=route.sensor is None))

    def _is_fresh(self, route: Route, stamp: float | None, now: float) -> bool:
        """Whether a retained message still holds. It may be years old: only its own stamp can tell."""
        if route.sensor is None:
            return True  # a control input holds until it is changed
        group = self._groups[route.group]
        if stamp is None or group.sensors[route.sensor].clock == "arrival":
            return False
        return -group.period <= now - stamp <= group.max_delay * group.period

    def _check_unit(self, group: str, unit: str | None) -> None:
        """A group with no unit has none to convert to, so two units of one quantity must not be fused."""
        if unit is not None and unit != (first := self._units.setdefault(group, unit)):
            with suppress(UnitError):
                if to_unit(unit, first) != SAME:
                    units = printable(f"{unit}, but others of its group are {first}")
                    raise Unusable("malformed", f"its unit is {units}; set `output.unit` to convert them")

    def _note_topic(self, route: Route, topic: str) -> None:
        first = self._fed_by.setdefault(key := (route.group, route.sensor), topic)
        if first is not None and first != topic:
            self._fed_by[key] = None
            self._problems[key] = (
                f"its wildcard mixes `{printable(first)}` and `{printable(topic)}` into one sensor. If they "
                "are different devices, write a {word} in place of the wildcard and in the name of the "
                "group or the sensor"
            )

    def _route_sparkplug(self, news: sparkplug.News, now: float) -> None:
        plan = self._plan(news.topic)
        if news.records is None:
            for route in self.routes(news.topic):
                route.channel.set_available(False, now)
            return
        if news.unborn and (plan.audiences or plan.scouted):
            self._nodes.want(node := sparkplug.command_topic(news.topic), now)
            for route in self.routes(news.topic) if not news.records else ():
                wait = "`rebirth: false` forbids asking for it" if self._unaskable.covering(node) else None
                reason = f"its metrics cannot be read before its node's next birth, and {wait}"
                self._refuse(route, Unusable("missing", reason, routine=wait is None))
        self._route(Message(news.topic, None, now, records=news.records), plan)

    def reconnected(self, now: float) -> None:
        """Sparkplug's values hold until a death, and one may have been missed. So they wait for a birth.

        An entity's next state counts even if it has not changed, since `Role.interrupt` has put it in doubt.
        """
        self._nodes.forget()
        for connected in self._connected.values():
            for route, topic, source in connected:
                if isinstance(route.reader, EntityReader):
                    route.reader.forget()
                elif source.format == "sparkplug":
                    route.channel.set_available(False, now)
                    if Filters.is_plain(node := sparkplug.command_topic(topic)):
                        self._nodes.want(node, now)

    def succeed(self, old: "Router", now: float) -> None:
        """Go on with the births that the router before a reload has heard."""
        self._nodes = old._nodes
        known = {(topic, manner(source)) for each in old._connected.values() for _, topic, source in each}
        for _, topic, source in (entry for each in self._connected.values() for entry in each):
            is_new = source.format == "sparkplug" and (topic, manner(source)) not in known
            if is_new and Filters.is_plain(node := sparkplug.command_topic(topic)):
                self._nodes.want(node, now)  # its value may not change for days

    def requests(self, now: float, delay: float = 0.0) -> list[tuple[str, bytes]]:
        """The topics and payloads of the rebirth commands that have been needed for `delay` seconds."""
        return [each for each in self._nodes.requests(now, delay) if not self._unaskable.covering(each[0])]

    def problems(self) -> list[tuple[str, str | None, str]]:
        """Group, sensor and reason, for each source that was sent something unusable since the last call."""
        problems, self._problems = self._problems, {}
        return [(group, sensor, str(problem)) for (group, sensor), problem in problems.items()]

    def _refuse_item(self, route: Route, item: Any, problem: Unusable, now: float) -> None:
        self._refuse(route, problem)
        if route.reader.format == "sparkplug" and HISTORICAL not in item:
            route.channel.set_available(False, now)  # the value before it holds no longer

    def _refuse(self, route: Route, problem: Unusable) -> None:
        route.channel.count(problem.outcome)
        if not problem.routine:
            name = route.sensor or getattr(route.channel, "name", None) or None  # an input may have one
            self._problems[route.group, name] = problem.with_traceback(None)


def _unit_of(group: Group, sensor: Sensor) -> str | None:
    """The unit that a sensor's readings are taken to be in, where the configuration says so. As written."""
    converts = _reads_the_value(sensor) or (sensor.entity is not None and sensor.observation is None)
    return sensor.unit or (wanted_of(group, sensor) if converts else None)


def _reads_the_value(sensor: Sensor) -> bool:
    return sensor.observation is None and sensor.reads is None
