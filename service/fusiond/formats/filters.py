"""MQTT topic filters, matched in time that does not grow with their number."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(slots=True)
class _Level:
    below: dict[str, "_Level"] = field(default_factory=dict)
    filters: list[str] = field(default_factory=list)


class Filters:
    def __init__(self, filters: Iterable[str]) -> None:
        self._root = _Level()
        self._plain: set[str] = set()  # those that match themselves alone, and need no place in the tree
        for topic_filter in filters:
            # Messages of a shared subscription arrive without its $share/NAME/ prefix.
            shared = topic_filter.startswith("$share/")
            if not (shared or "+" in topic_filter or "#" in topic_filter):
                self._plain.add(topic_filter)
                continue
            node = self._root
            for level in topic_filter.split("/")[2 if shared else 0 :]:
                node = node.below.setdefault(level, _Level())
            node.filters.append(topic_filter)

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
