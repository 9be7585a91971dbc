"""The sources that listen on one topic filter. Finding a message's own does not take longer among many."""

from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple, Protocol

from fusiond.formats.message import Message
from fusiond.formats.paths import Steps
from fusiond.formats.payloads import Malformed
from fusiond.formats.readings import Reader, matched
from fusiond.records import Outcome


class Sink(Protocol):
    """Where a source's readings go: a channel of the engine, or something that stands before one."""

    @property
    def width(self) -> int: ...

    def offer(self, values: list[float], stamp: float | None, now: float, accuracy: float | None) -> None: ...

    def count(self, outcome: Outcome) -> None: ...

    def set_available(self, online: bool, now: float) -> None: ...


class Route(NamedTuple):
    reader: Reader
    channel: Sink
    group: str
    sensor: str | None  # None: an input, which holds until it is changed


class Audience:
    __slots__ = ("_indexes", "plain")

    def __init__(self) -> None:
        self.plain: list[Route] = []  # those that must see every message
        # By where a message's entries are and which paths tell devices apart, then by what those hold.
        self._indexes: dict[tuple[object, tuple[Steps, ...]], dict[tuple[object, ...], list[Route]]] = {}

    def __iter__(self) -> Iterator[Route]:
        yield from self.plain
        yield from (route for index in self._indexes.values() for some in index.values() for route in some)

    def __bool__(self) -> bool:
        return bool(self.plain or self._indexes)

    @property
    def is_indexed(self) -> bool:
        return bool(self._indexes)

    def add(self, route: Route) -> None:
        if route.reader.identity:
            kind, key = _place(route.reader)
            self._indexes.setdefault(kind, {}).setdefault(key, []).append(route)
        else:
            self.plain.append(route)

    def remove(self, route: Route) -> None:
        if not route.reader.identity:
            self.plain.remove(route)
            return
        kind, key = _place(route.reader)
        (index := self._indexes[kind])[key].remove(route)
        if not index[key]:
            del index[key]
        if not index:
            del self._indexes[kind]

    def addressed(self, message: Message) -> Iterator[tuple[Route, list[Any] | None]]:
        """The routes that may find readings in it, each with the entries to look at, or None for all."""
        for route in self.plain:
            yield route, None
        for (_, steps), index in self._indexes.items():
            reader = next(iter(index.values()))[0].reader
            try:
                content = message.decoded(reader.format)
            except Malformed:  # it may be anyone's
                yield from ((route, None) for routes in index.values() for route in routes)
                continue
            found: dict[tuple[object, ...], list[Any]] = {}
            for entry in reader.entries(content):
                found.setdefault(tuple(_key(matched(entry, content, s)) for s in steps), []).append(entry)
            yield from ((route, entries) for key, entries in found.items() for route in index.get(key, ()))


def _place(reader: Reader) -> tuple[tuple[object, tuple[Steps, ...]], tuple[object, ...]]:
    return (reader.layout, tuple(reader.identity)), tuple(map(_key, reader.identity.values()))


def _key(value: Any) -> object:
    """Equal for all that `match` may take to be equal."""
    if type(value) not in (str, int, float):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return value
    return number if isfinite(number) else str(value)
