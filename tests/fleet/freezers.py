"""Freezers with three probes, and a daemon's pipeline on a clock that the test moves."""

import json

import msgpack
import numpy as np

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline

MIDNIGHT = 1772323200  # 2026-03-01T00:00:00Z
HOUR = 3600
TOPIC = "site/{site}/freezer/{freezer}/probe/{probe}"
NAME = "north_f1"


def template(**keys):
    return {"{site}_{freezer}": {"period": 60, "sensors": {"{probe}": {"topic": TOPIC}}, **keys}}


def topic(probe, site="north", freezer="f1"):
    return TOPIC.format(site=site, freezer=freezer, probe=probe)


def thaw(t):
    """-20, but for two hours around 03:00, in which it reaches -5."""
    return -20 + 15 * max(0.0, 1 - abs(t - MIDNIGHT - 3 * HOUR) / HOUR)


def readings(hours, truth=thaw, seed=0, probes="123", **place):
    """(time, topic, payload), a minute apart."""
    rng = np.random.default_rng(seed)
    return [
        (t, topic(probe, **place), {"t": t, "y": round(truth(t) + 0.1 * rng.normal(), 3)})
        for t in range(MIDNIGHT, MIDNIGHT + round(hours * HOUR), 60)
        for probe in probes
    ]


def with_outage(packets, start=MIDNIGHT + HOUR, end=MIDNIGHT + 5 * HOUR, after=5):
    """What was read in the outage is sent in one burst, some seconds `after` the link is back."""
    moved = [(end + after if start <= t < end else t, *rest) for t, *rest in packets]
    return sorted(moved, key=lambda packet: packet[0])


def write_log(path, packets):
    lines = (json.dumps({"received": t, "topic": name, "payload": payload}) for t, name, payload in packets)
    path.write_text("\n".join(lines) + "\n")
    return path


def wire(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


class Site:
    """Keeps all that its pipeline publishes."""

    def __init__(self, groups, assignment=None, **keys):
        self.config = Config.model_validate({"groups": groups, "timezone": "UTC", **keys})
        self._assignment = assignment or Assignment()
        self.pipeline = Pipeline(self.config, self._assignment, "test")
        self.sent, self.now = [], None

    @property
    def hub(self):
        return self.pipeline.hub

    def hear(self, now, *messages, work=True):
        self.wait(now)
        return self._step(now, [(name, wire(payload), False) for name, payload in messages], work)

    def wait(self, until):
        while self.now is not None and (due := max(self.pipeline.deadline, self.now) + 1e-3) < until:
            self._step(due, [], True)

    def play(self, packets):
        for now in sorted({packet[0] for packet in packets}):
            self.hear(now, *[packet[1:] for packet in packets if packet[0] == now])
        return self

    def _step(self, now, received, work):
        self.now = now
        messages = self.pipeline.process(received, now).messages
        if work:
            messages += [message for some in self.pipeline.work_off() for message in some]
        self.pipeline.drain_events(now)
        self.pipeline.take_changes()
        self.sent += messages
        return messages

    def restart(self, now=None, groups=None):
        stored = msgpack.unpackb(msgpack.packb(dict(self.hub.states())), strict_map_key=False)
        if groups is not None:
            self.config = Config.model_validate({"groups": groups, "timezone": self.config.timezone})
        self.pipeline, self.now = Pipeline(self.config, self._assignment, "again"), now or self.now
        reasons = self.hub.restore(stored, self.now)
        self.pipeline.take_changes()
        return reasons

    def on(self, leaf, group=NAME):
        return [json.loads(m.payload) for m in self.sent if m.topic == f"fusiond/{group}/{leaf}"]

    def record(self, group=NAME):
        """By instant, each estimate as last revised."""
        return {each["t"]: each for each in self.on("estimate", group) + self.on("revised", group)}

    def counts(self, sensor, group=NAME):
        counts = self.pipeline.report(group, self.now).sensors[sensor].counts
        return {outcome: count for outcome, count in counts.items() if count}
