"""A router whose channels only keep what they are given."""

import json
from collections import Counter

from fusiond.config.schema import Config
from fusiond.formats.router import Router

NOW = 1772366407.0  # 2026-03-01T12:00:07Z


class SpyChannel:
    def __init__(self, width):
        self.width, self.offers, self.counts = width, [], Counter()

    def offer(self, values, stamp, now, accuracy=None):
        self.offers.append(([value if value == value else None for value in values], stamp, accuracy))

    def set_available(self, online, now):
        self.offers.append(online)

    def count(self, outcome):
        self.counts[outcome] += 1


class Spy:
    def __init__(self, sensors, width=1, channel=SpyChannel, **keys):
        self.config = Config.model_validate({"groups": {"g": {"period": 10, "sensors": sensors}}, **keys})
        self.channels = {name: channel(width) for name in sensors}
        self.router = Router(self.config, self)

    def sources(self):
        return [
            ("g", name, sensor, self.channels[name])
            for name, sensor in self.config.groups["g"].sensors.items()
        ]


def wire(payload):
    return (
        payload
        if isinstance(payload, bytes)
        else (payload if isinstance(payload, str) else json.dumps(payload)).encode()
    )


def heard(payload, width=1, now=NOW, retained=False, **keys):
    """What one sensor's channel is offered, or else the outcomes counted."""
    spy = Spy({"a": {"topic": "x", **keys}}, width)
    spy.router.deliver("x", wire(payload), now, retained)
    return spy.channels["a"].offers or dict(spy.channels["a"].counts)
