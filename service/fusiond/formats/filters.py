"""MQTT topic filters, matched in time that does not grow with their number."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise


@dataclass(slots=True)
class _Level:
    below: dict[str, "_Level"] = field(default_factory=dict)
    filters: list[str] = field(default_factory=list)


class Filters:
    def __init__(self, filters: Iterable[str] = ()) -> None:
        self._root = _Level()
        self._plain: set[str] = set()  # those that match themselves alone, and need no place in the tree
        for topic_filter in filters:
            self.add(topic_filter)

    @staticmethod
    def is_plain(topic_filter: str) -> bool:
        """Whether it matches itself alone."""
        return not (topic_filter.startswith("$share/") or "+" in topic_filter or "#" in topic_filter)

    def add(self, topic_filter: str) -> None:
        if self.is_plain(topic_filter):
            self._plain.add(topic_filter)
        elif topic_filter not in (filters := self._branch(topic_filter)[-1][1].filters):
            filters.append(topic_filter)

    def discard(self, topic_filter: str) -> None:
        if self.is_plain(topic_filter):
            self._plain.discard(topic_filter)
            return
        branch = self._branch(topic_filter)
        branch[-1][1].filters = [name for name in branch[-1][1].filters if name != topic_filter]
        for (_, above), (level, node) in reversed(list(pairwise(branch))):
            if not (node.filters or node.below):
                del above.below[level]

    def _branch(self, topic_filter: str) -> list[tuple[str, _Level]]:
        branch = [("", self._root)]
        # Messages of a shared subscription arrive without its $share/NAME/ prefix.
        for level in topic_filter.split("/")[2 if topic_filter.startswith("$share/") else 0 :]:
            branch.append((level, branch[-1][1].below.setdefault(level, _Level())))
        return branch

    def covering(self, topic: str) -> list[str]:
        """The filters that match a topic or, given a filter, everything that it matches."""
        found = [topic] if topic in self._plain else []
        nodes = [self._root]
        for depth, level in enumerate(topic.split("/")):
            wild = depth > 0 or not level.startswith("$")
            if wild:
                found += [name for node in nodes if "#" in node.below for name in node.below["#"].filters]
            steps = () if level == "#" else ("+", level) if wild and level != "+" else (level,)
            nodes = [node.below[step] for node in nodes for step in steps if step in node.below]
            if not nodes:
                return found
        ends = nodes + [node.below["#"] for node in nodes if "#" in node.below]
        return found + [name for node in ends for name in node.filters]
