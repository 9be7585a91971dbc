"""Payloads in the shape that a sensor's configuration reads."""

import re
from typing import Any

from fusiond.config.source import Source
from fusiond.formats.paths import Steps, is_index, parse
from sensors_sim.link import Payload

_UNITS = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def concrete(topic: str, name: str) -> str:
    """A topic that a filter matches."""
    level = re.sub(r"[+#/]", "_", name)
    return "/".join(level if part in ("+", "#") else part for part in topic.split("/"))


class Envelope:
    def __init__(self, source: Source, topic: str, name: str, accuracy: str | None = None) -> None:
        self.topic = concrete(topic, name)
        self._is_entity = source.entity is not None
        paths = source.value or ("state" if self._is_entity else "y")
        self._values = [parse(path) for path in ([paths] if isinstance(paths, str) else paths)]
        self._time = parse(source.time or "t")
        self._accuracy = parse(accuracy or "")
        self._readings = None if source.readings is None else parse(source.readings)
        self._match = {parse(path): texts[0] for path, texts in (source.match or {}).items() if texts}
        self._units = _UNITS.get(source.time_unit, 1)
        self._plain = (self._values, self._time, self._units) == ([("y",)], ("t",), 1) and not (
            accuracy or source.entity or source.readings or source.match
        )

    def wrap(self, t: float, y: list[float], accuracy: float | None = None) -> Payload:
        whole = y[0] if len(y) == 1 else y
        if self._plain:
            return {"t": t, "y": whole}
        payload = None
        for path, value in zip(self._values, y if len(self._values) > 1 else [whole], strict=True):
            payload = _put(payload, path, value)
        payload = _put(payload, self._time, t * self._units)
        if accuracy is not None:
            payload = _put(payload, self._accuracy, accuracy)
        if self._is_entity:
            return {
                "state": payload.pop("state", "on"),
                "attributes": payload.pop("attributes", {}) | payload,
            }
        if self._readings is not None:
            payload = _put(None, self._readings, [payload])
        for path, text in self._match.items():
            payload = _put(payload, path, text)
        return payload


def with_entry(payload: Payload, path: str, value: object) -> Payload:
    return _put(payload, parse(path), value)


def joined(packets: list[tuple[float, str, Payload]]) -> list[tuple[float, str, Payload]]:
    """One message for the sources of a device that share a topic, where their fields do not clash."""
    result: list[tuple[float, str, Payload]] = []
    for t, topic, payload in packets:
        for place, (_, other_topic, other) in enumerate(result):
            if topic == other_topic and isinstance(payload, dict) and isinstance(other, dict):
                shared = payload.keys() & other.keys()
                if len(shared) < len(payload) and all(payload[key] == other[key] for key in shared):
                    result[place] = t, topic, other | payload
                    break
        else:
            result.append((t, topic, payload))
    return result


def _put(node: Any, path: Steps, value: object) -> Any:
    """The node with the value at the path, or without it where it has no place, as in a bare number."""
    if not path:
        return value if node is None else node
    key, rest = path[0], path[1:]
    index = int(key) if is_index(key) and abs(int(key)) < 100 else None
    if node is None:
        node = {} if index is None else []
    if isinstance(node, dict):
        node[key] = _put(node.get(key), rest, value)
    elif isinstance(node, list) and index is not None:
        node.extend([None] * (max(index + 1, -index) - len(node)))
        node[index] = _put(node[index], rest, value)
    return node
