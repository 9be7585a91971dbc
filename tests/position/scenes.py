"""Targets, anchors and receivers, with equations of their own. Arrays have a leading axis over runs."""

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from tests.engine.rig import START

HALL = np.array([[0, 0], [20, 0], [20, 12], [0, 12], [10, 0], [10, 12], [0, 6], [20, 6]], float)


def walk(random, ticks, period, low=(1, 1), high=(19, 11), speed=1.0, rest=5.0):
    """From one random place to the next, with a rest at every other one."""
    place, goal = random.uniform(low, high, (2, len(low)))
    velocity, wait, track = 0 * place, random.exponential(rest), []
    for _ in range(ticks):
        track.append(place)
        left, wait = np.linalg.norm(goal - place), wait - period
        wanted = (goal - place) / left * speed * (wait <= 0)
        if wait <= 0 and left < speed * max(period, 0.7):
            goal, wait = random.uniform(low, high), random.exponential(rest) * random.integers(2)
        velocity = velocity + (wanted - velocity) * -np.expm1(-period / 0.7)
        place = place + velocity * period
    return np.array(track)


def walks(random, runs, ticks, period, **keys):
    return np.array([walk(random, ticks, period, **keys) for _ in range(runs)])


def distances(track, places):
    return np.linalg.norm(track[..., None, :] - places, axis=-1)


def bearings(track, places):
    away = track[..., None, :] - places
    return np.degrees(np.arctan2(away[..., 0], away[..., 1])) % 360


def echoes(random, track, anchors, length=1.5):
    """Errors of unit deviation that depend on the place alone, and change over about this length."""
    waves = random.normal(0, 1 / length, (len(track), anchors, 12, track.shape[-1]))
    phases = np.einsum("rtd,rawd->rtaw", track, waves) + random.uniform(0, 7, (len(track), 1, anchors, 12))
    return np.cos(phases).sum(axis=-1) / 6**0.5


def ranges(random, track, places, offsets=0.0, white=0.04, slow=0.03, loss=0.1):
    exact = distances(track, places)
    readings = (
        exact + offsets + random.normal(0, white, exact.shape) + slow * echoes(random, track, len(places))
    )
    return np.where(random.random(exact.shape) < loss, np.nan, readings)


def anchored(places, key="distance_from", every_sensor=None, **keys):
    sensors = {
        f"a{i}": {key: place, **(every_sensor or {})} for i, place in enumerate(np.array(places).tolist())
    }
    return {"period": 0.1, "sensors": sensors, **keys}


class Run:
    """One group for each run, fed a tick at a time. Results are (runs, ticks, ...), with NaN for none."""

    def __init__(self, group, runs=1, **options):
        self.group = Group.model_validate(group)
        self.names = [f"g{run}" for run in range(runs)]
        self.centre = Centre(dict.fromkeys(self.names, self.group), **options)
        self.channels = {(name, sensor): channel for name, sensor, _, channel in self.centre.sources()}
        self.estimates, self.tick = {}, 0

    def feed(self, readings, delays=None, accuracy=None):
        """`readings` is (runs, ticks, sensors) or (runs, ticks, sensors, values); `delays` are in ticks."""
        readings = np.asarray(readings, float)
        readings = readings if readings.ndim == 4 else readings[..., None]
        sensors, period, first = list(self.group.sensors), self.group.period, self.tick
        arriving = [[] for _ in range(readings.shape[1] + np.max(0 if delays is None else delays))]
        for run, tick, sensor in np.argwhere(np.isfinite(readings).any(axis=-1)).tolist():
            arriving[tick + (0 if delays is None else delays[run, tick, sensor])].append((run, tick, sensor))
        for now in range(readings.shape[1]):
            time = START + (first + now) * period
            for run, tick, sensor in arriving[now]:
                channel = self.channels[self.names[run], sensors[sensor]]
                channel.offer(
                    readings[run, tick, sensor].tolist(), START + (first + tick) * period, time, accuracy
                )
            for block in self.centre.advance(time) + self.centre.end_tick(time):
                for estimate in block.each():
                    self.estimates[estimate.group, round((estimate.t - START) / period)] = estimate
        self.tick += readings.shape[1]
        return self

    def each(self, figure):
        found = {key: np.array(figure(estimate), float) for key, estimate in self.estimates.items()}
        none = np.nan * next(iter(found.values()))
        return np.array([[found.get((name, tick), none) for tick in range(self.tick)] for name in self.names])

    def errors(self, track):
        return np.linalg.norm(self.each(lambda e: e.x[: track.shape[-1]]) - track, axis=-1)

    @property
    def radii(self):
        return self.each(lambda e: e.uncertainty)

    @property
    def faulty(self):
        return self.each(lambda e: [status == "faulty" for status in e.sensors.values()]) > 0


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))
