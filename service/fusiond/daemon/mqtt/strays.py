"""A persistent session keeps the subscriptions of earlier configurations, and MQTT cannot list them."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from itertools import combinations

from fusiond.daemon.mqtt.inbox import Received
from fusiond.formats.filters import Filters

_REMEMBERED = 100_000  # topics
_EXCUSED = 256  # filters
_PLUSES, _LEVELS = 3, 12  # the most wildcards and levels of a filter that is looked for: under 1,400 filters


class Strays:
    """A message that no wanted filter explains betrays an old subscription: one of those that match it."""

    def __init__(self) -> None:
        self._wanted = Filters(())
        self._familiar: set[str] = set()
        self._brief: deque[str] = deque(maxlen=_EXCUSED)

    def expect(self, filters: Collection[str]) -> None:
        self._wanted = Filters(filters)

    def excuse(self, filters: Iterable[str]) -> None:
        """These are subscribed to for a moment, and their messages may be read after that."""
        self._brief.extend(filters)

    def suspects(self, received: Iterable[Received]) -> dict[str, list[str]]:
        """For each stray topic that is new, the filters to unsubscribe from."""
        if len(self._familiar) > _REMEMBERED:
            self._familiar.clear()
        # A retained message is sent only in answer to a new subscription.
        new = {message[0] for message in received if not message[2]} - self._familiar
        self._familiar |= new
        if not (unexplained := [topic for topic in new if not self._wanted.covering(topic)]):
            return {}
        brief = Filters(self._brief)
        return {topic: list(_matching(topic)) for topic in unexplained if not brief.covering(topic)}


def _matching(topic: str) -> Iterator[str]:
    levels = topic.split("/")
    shapes = [[*levels[:depth], "#"] for depth in range(min(len(levels), _LEVELS) + 1)]
    for shape in (levels, *shapes):
        places = [place for place, level in enumerate(shape[:_LEVELS]) if level != "#"]
        for count in range(_PLUSES + 1):
            for wild in combinations(places, count):
                yield "/".join("+" if place in wild else level for place, level in enumerate(shape))
