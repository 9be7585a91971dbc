"""Feeds a table of readings to the engine, one tick a second."""

from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.formats import checkpoints

START = 1_800_000_000


class Series(NamedTuple):
    """By tick; NaN where nothing was published."""

    x: np.ndarray
    uncertainty: np.ndarray
    accused: list  # sets of sensors
    resets: int

    @property
    def value(self):
        return self.x[:, 0]

    def errors(self, truth, turn=None):
        if truth.ndim == 2:
            return np.hypot(*(self.x[:, :2] - truth).T)
        return np.abs((self.value - truth + turn / 2) % turn - turn / 2 if turn else self.value - truth)


class Driver:
    def __init__(self, groups):
        self.groups = {name: Group.model_validate({"period": 1, **keys}) for name, keys in groups.items()}
        self.estimates = {name: {} for name in groups}
        self.resets = dict.fromkeys(groups, 0)
        self.use(Centre(self.groups))

    def use(self, centre):
        self.centre = centre
        self.channels = {(group, channel.name): channel for group, _, _, channel in centre.sources()}

    def restart(self):
        """Through the bytes of a checkpoint."""
        saved = checkpoints.decode(b"".join(checkpoints.encode(0.0, self.centre.states())))
        self.use(Centre(self.groups))
        assert self.centre.restore(saved.groups) == {}

    def run(self, readings, ticks, delays=None):
        """`readings` is by group, then sensor. `delays` is by sensor: how many ticks each reading takes."""
        for tick in ticks:
            now = START + tick
            for (group, sensor), channel in self.channels.items():
                own, delay = readings[group][sensor], (delays or {}).get(sensor)
                sent = [tick] if delay is None else np.flatnonzero(np.arange(len(own)) + delay == tick)
                for stamp in sent:
                    if own[stamp] == own[stamp]:
                        channel.offer([float(own[stamp])], START + int(stamp), now)
            for block in self.centre.advance(now) + self.centre.end_tick(now):
                for estimate in block.each():
                    self.estimates.setdefault(estimate.group, {})[block.tick - START] = estimate
            for event in self.centre.events():
                self.resets[event.group] = self.resets.get(event.group, 0) + (event.kind == "reset")
        return self

    def series(self, group, ticks):
        found = [self.estimates[group].get(tick) for tick in range(ticks)]
        nothing = np.full(len(next(filter(None, found)).x), np.nan)
        return Series(
            np.array([e.x if e else nothing for e in found]),
            np.array([e.uncertainty if e else np.nan for e in found]),
            [set(e.reasons) if e else set() for e in found],
            self.resets[group],
        )


def fuse(group, readings, delays=None):
    ticks = len(next(iter(readings.values())))
    return Driver({"g": group}).run({"g": readings}, range(ticks), delays).series("g", ticks)
