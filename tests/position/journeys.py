"""Random floors and journeys. Each seed draws a site, a way of moving, a manner of reporting and perhaps a
fault, with equations that are not the estimator's. `score` compares fusiond with the plain answers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from tests.engine.rig import START
from tests.position.scenes import bearings, distances, echoes, walk

HOME, DEGREE = np.array([52.0, 5.0]), 111_195
SETTLING = 0.1  # of a journey, which is not scored
STOREY = 2.8  # m


@dataclass
class Journey:
    kind: str
    traits: list[str]
    group: dict
    truth: np.ndarray  # (ticks, dimensions), in metres
    readings: np.ndarray  # (ticks, sensors), with NaN for none; fixes are (ticks, sensors, 2), in metres
    accuracy: np.ndarray | None = None  # (ticks, sensors)
    broken: set[int] = field(default_factory=set)  # the sensors that may be blamed


def lagged(values, ticks):
    """As a device's own filter smooths."""
    result, gain = np.array(values, float), -np.expm1(-1 / ticks)
    for tick in range(1, len(result)):
        result[tick] = result[tick - 1] + gain * (result[tick] - result[tick - 1])
    return result


def wander(random, shape, ticks):
    """Of unit deviation, and correlated over so many ticks."""
    noise = random.normal(size=shape)
    noise[1:] /= np.sqrt(np.tanh(0.5 / ticks))
    return lagged(noise, ticks)


def spells(random, ticks, off, on):
    mask, tick = np.zeros(ticks, bool), random.integers(*off)
    while tick < ticks:
        mask[tick : tick + (length := random.integers(*on))] = True
        tick += length + random.integers(*off)
    return mask


def shadows(random, track, count, length):
    return echoes(random, track[None], count, length)[0]


def floor(random, count, size, layouts):
    """The anchors' places: along the walls, one in each part of the floor, or all in its middle."""
    layout = random.choice(layouts)
    shares = np.array([[0, 0], [1, 1], [1, 0], [0, 1], [0.5, 0.5], [0.5, 0], [0.5, 1], [0, 0.5]])[:count]
    inset = {"walls": 0.0, "rooms": 0.15, "middle": 0.3}[layout]
    shares = inset + (1 - 2 * inset) * shares + random.normal(0, 0.04, (count, 2))
    return shares * size, layout


def indoors(random, ticks, period, size):
    motion = random.choice(["parked", "rests", "rests", "busy", "busy"])
    rest = {"parked": 1e9, "rests": ticks * period / 6, "busy": 4.0}[motion]
    return walk(random, ticks, period, 0.08 * size, 0.92 * size, random.uniform(0.5, 1.4), rest), motion


def anchored(key, places, period, **keys):
    sensors = {f"a{i}": {key: place} for i, place in enumerate(places.tolist())}
    return {"period": period, "timeout": 30 * period, "sensors": sensors, **keys}


def lost(random, readings, share):
    return np.where(random.random(readings.shape) < share, np.nan, readings)


def ranges(random, ticks):
    """UWB, five times a second."""
    count, size = random.choice([4, 6]), random.uniform(6, 30) * np.array([1, random.uniform(0.5, 1)])
    places, layout = floor(random, count, size, ["walls", "walls", "rooms", "middle"])
    track, motion = indoors(random, ticks, 0.2, size)
    y = np.hypot(distances(track, places), 1.5) + random.normal(random.uniform(-0.1, 0.3), 0.08, count)
    y += random.uniform(0.02, 0.06) * shadows(random, track, count, 1.5)
    y += random.normal(0, random.uniform(0.02, 0.1), y.shape)
    faults = ["wild", "blocked", "spikes", "frozen", "moved", "zeros", "smoothed", "in turn"]
    fault, one, since = random.choice([*faults, "", ""]), random.integers(count), random.integers(ticks // 3)
    if fault == "wild":
        y[since:, one] = random.uniform(*random.choice([(30, 250), (0, 30)]), ticks - since)
    elif fault == "blocked":
        y[:, one] += spells(random, ticks, (50, 300), (20, 200)) * random.normal(
            random.uniform(0.5, 3), 0.2, ticks
        )
    elif fault == "spikes":
        y += lagged((random.random(y.shape) < 0.004) * random.uniform(50, 200, y.shape) * (y != y[0]), 4)
    elif fault == "frozen":
        y[since:, one] = y[since, one]
    elif fault == "moved":
        y[since:, one] += random.uniform(0.5, 2)
    elif fault == "zeros":
        y[since : since + 20] = 0.0
    elif fault == "smoothed":
        y = lagged(y, random.uniform(2, 10))
    elif fault == "in turn":
        y[np.arange(ticks)[:, None] % count != np.arange(count)] = np.nan
    group = anchored("distance_from", np.c_[places, np.full(count, 2.5)], 0.2, model={"height": 1})
    broken = set(range(count)) if fault in ("spikes", "zeros") else {one} if fault in faults[:5] else set()
    readings = lost(random, y.round(2), random.uniform(0, 0.15))
    return Journey("UWB distances", [layout, motion, fault], group, track, readings, broken=broken)


def radio(random, ticks, count, storeys):
    """Bluetooth, in dBm. Shadows belong to places, so they stay while the target does."""
    size = random.uniform(8, 20) * np.array([1, random.uniform(0.6, 1)])
    plan, layout = floor(random, count // storeys, size, ["walls", "walls", "rooms", "rooms", "middle"])
    track, motion = indoors(random, ticks, 1.0, size)
    places = np.vstack([np.c_[plan, STOREY * k + random.uniform(0.4, 2, len(plan))] for k in range(storeys)])
    upstairs = spells(random, ticks, (1, 500), (200, 500)) * (storeys > 1) * (motion != "parked")
    track = np.c_[track, 1 + STOREY * lagged(upstairs, 3)]
    exponent = random.uniform(1.8, 3.2)
    y = -10 * exponent * np.log10(np.maximum(distances(track, places), 0.5))
    y += random.normal(0, random.uniform(1, 3), count) + random.normal(0, random.uniform(2, 5), y.shape)
    y += random.uniform(2, 4) * shadows(random, track, count, random.uniform(1, 3))
    y -= random.uniform(3, 12) * ((track[:, 2:] > STOREY) != (places[:, 2] > STOREY))
    return places, track, y, exponent, [layout, motion]


def signals(random, ticks):
    count, storeys = [(4, 1), (5, 1), (5, 1), (8, 1), (8, 2)][random.integers(5)]
    places, track, y, _, traits = radio(random, ticks, count, storeys)
    y += random.uniform(-68, -50)
    fault, one = random.choice(["loud", "smoothed", "", ""]), random.integers(count)
    if fault == "loud":
        y[:, one] += random.choice([-1, 1]) * random.uniform(10, 18)
    elif fault == "smoothed":
        y = lagged(y, random.uniform(4, 15))
    readings = lost(random, np.where(y > -100, y.round(), np.nan), random.uniform(0, 0.5))
    if fault == "smoothed":  # such receivers report every few seconds, each at its own time
        readings[(np.arange(ticks)[:, None] + np.arange(count)) % random.integers(1, 6) > 0] = np.nan
    group = anchored("signal_at", places, 1.0, model={"height": 1} if storeys == 1 else {})
    traits += [fault, "two floors" * (storeys > 1)]
    return Journey("Bluetooth signals", traits, group, track[:, : 1 + storeys], readings, broken={one})


def derived_distances(random, ticks):
    """As a Bluetooth receiver works them out from a signal that it has smoothed."""
    places, track, y, exponent, traits = radio(random, ticks, random.choice([4, 6]), 1)
    metres = 10 ** (-lagged(y + random.normal(0, 2), random.uniform(4, 15)) / (10 * exponent))
    group = anchored("distance_from", places, 1.0, model={"height": 1})
    return Journey("Bluetooth distances", traits, group, track[:, :2], lost(random, metres.round(2), 0.3))


def angles(random, ticks):
    size = random.uniform(8, 30) * np.array([1, random.uniform(0.5, 1)])
    places, layout = floor(random, 4, size, ["walls"])
    track, motion = indoors(random, ticks, 0.2, size)
    y = bearings(track, places) + random.normal(0, 2, 4) + shadows(random, track, 4, 1.5)
    y += random.normal(0, random.uniform(1, 4), y.shape)
    group = anchored("bearing_from", places, 0.2)
    return Journey("bearings", [layout, motion], group, track, lost(random, y % 360, 0.1))


def trips(random, ticks, speed, period):
    """Stays of many minutes, and between them streets with corners and halts."""
    place, path = np.zeros(2), []
    while len(path) < ticks:
        path += [place] * random.integers(30, 250)
        heading = random.uniform(0, 7)
        for _ in range(random.integers(2, 8)):
            heading += random.choice([-1.5, -0.4, 0.4, 1.5])
            step = period * speed * random.uniform(0.6, 1.3) * np.array([np.cos(heading), np.sin(heading)])
            path += [place := place + step for _ in range(random.integers(3, 25) * (1 if period > 1 else 3))]
            path += [place] * random.choice([0, 0, 3])
    return lagged(path[:ticks], 0.7 if period > 1 else 3)


def fixes(random, ticks):
    mover, speed = [("walker", 1.4), ("bicycle", 5), ("car", 13), ("car", 25)][random.integers(4)]
    manner = random.choice(["every second", "often", "often", "rarely", "on moving", "on moving, with hold"])
    period = 1 if manner == "every second" else 10
    track, error = trips(random, ticks, speed, period), random.uniform(2, 8)

    def received(path):
        return path + error * (wander(random, path.shape, 25) + random.normal(0, 0.5, path.shape))

    y, accuracy = received(track), error * random.uniform(1.2, 3, ticks)
    fault, states = random.choice(["masts", "teleports", "scatter", "stale", "left behind", "", "", ""]), True
    if fault == "masts":
        mast = spells(random, ticks, (60, 200), (6, 50))
        y[mast], accuracy[mast] = (np.round(track / 2000) * 2000 + [500, -300])[mast], 1500
    elif fault == "teleports":
        y[spells(random, ticks, (80, 250), (1, 3))] += random.normal(0, 20_000, 2)
    elif fault == "scatter":
        y += spells(random, ticks, (40, 150), (1, 3))[:, None] * random.normal(0, 120, y.shape)
        states = False
    sent, last = np.zeros(ticks, bool), -ticks
    every = {"every second": 1, "often": random.choice([1, 3]), "rarely": random.choice([12, 30])}.get(
        manner, random.choice([90, 360])
    )
    far, soonest = random.choice([50, 200, 500]) if "moving" in manner else np.inf, random.choice([1, 3, 6])
    for tick in range(ticks):
        if tick - last >= every or (
            tick - last >= soonest and np.linalg.norm(track[tick] - track[last]) > far
        ):
            sent[last := tick] = True
    readings = [np.where(sent[:, None], y, np.nan)]
    if manner == "often" and fault in ("stale", "left behind"):
        other = track[np.maximum(np.arange(ticks) - random.integers(20, 90), 0)] * (fault == "stale")
        readings.append(
            np.where(np.arange(ticks)[:, None] % random.choice([12, 30]) == 0, received(other), np.nan)
        )
    elif fault in ("stale", "left behind"):
        fault = ""
    keys = ({"accuracy": "acc"} if states else {}) | ({"hold": True} if "hold" in manner else {})
    group = {"period": period, "timeout": "2h", "model": "location"}
    group["sensors"] = {f"r{i}": keys for i in range(len(readings))}
    stated = np.tile(accuracy[:, None], len(readings)) if states else None
    return Journey("locations", [mover, manner, fault], group, track, np.stack(readings, 1), stated, {1})


KINDS = [ranges] * 3 + [signals] * 3 + [fixes] * 4 + [derived_distances, angles]


def draw(seed, ticks=1200):
    journey = KINDS[seed % len(KINDS)](np.random.default_rng(seed), ticks)
    journey.traits = [str(trait) for trait in journey.traits if trait]
    return journey


def to_degrees(metres):
    return HOME + metres[..., ::-1] / DEGREE / [1, np.cos(np.radians(HOME[0]))]


def to_metres(degrees):
    return ((degrees - HOME) * DEGREE * [1, np.cos(np.radians(HOME[0]))])[..., ::-1]


def held(values):
    """The newest row that is not NaN."""
    known = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    return values[np.maximum.accumulate(known * np.arange(len(values)))]


def newest_fixes(journey):
    """The newest fix; and the newest that states 200 m or better and needs under 60 m/s, or is the third
    in a row that does not."""
    plain, careful = np.full((2, *journey.truth.shape), np.nan)
    last, doubted = None, 0
    for tick, sensor in np.argwhere(np.isfinite(journey.readings[..., 0])):
        plain[tick] = fix = journey.readings[tick, sensor]
        if journey.accuracy is None or journey.accuracy[tick, sensor] <= 200:
            is_far = (
                last is not None
                and np.linalg.norm(fix - careful[last]) > 60 * journey.group["period"] * (tick - last) + 100
            )
            if not 0 < (doubted := (doubted + 1) * is_far) < 3:
                careful[last := tick] = fix
    return held(plain), held(careful)


def solutions(journey, every):
    """Least squares on each anchor's newest reading, on a grid within the anchors' box. Then the same without
    distances beyond the floor or, for signals, the centroid weighted by the last ten readings' power."""
    sensors, dimensions = list(journey.group["sensors"].values()), journey.truth.shape[1]
    key = next(iter(sensors[0]))
    places, y = (
        np.array([sensor[key] for sensor in sensors]),
        np.column_stack([*map(held, journey.readings.T)]),
    )
    axes = np.linspace(places.min(axis=0), places.max(axis=0), 25 if key == "signal_at" else 120).T[
        :dimensions
    ]
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, dimensions)
    h = distances(np.c_[grid, np.ones(len(grid))][:, : places.shape[1]], places)
    h = {
        "signal_at": -25 * np.log10(np.maximum(h, 0.5)),
        "bearing_from": bearings(grid, places[:, :dimensions]),
    }.get(key, h)

    def best(row, most=np.inf):
        miss = h[:, row < most] - row[row < most]
        miss = (miss + 180) % 360 - 180 if key == "bearing_from" else miss
        return grid[np.argmin(miss.var(axis=1) if key == "signal_at" else (miss**2).sum(axis=1))]

    plain = np.array([best(row) for row in y[every]])
    if key != "signal_at":
        return plain, np.array([best(row, 1.5 * h.max()) for row in y[every]])
    for column, own in zip(y.T, journey.readings.T, strict=True):
        heard = own[known := np.isfinite(own)]
        column[known] = np.convolve(np.r_[heard, 0], np.ones(10))[: len(heard)] / np.arange(
            1, len(heard) + 1
        ).clip(0, 10)
        column[:] = held(np.where(known, column, np.nan))
    weights = np.nan_to_num(10 ** (y[every] / 12.5)) + 1e-30
    return plain, (weights @ places / weights.sum(axis=1, keepdims=True))[:, :dimensions]


class Result(NamedTuple):
    places: np.ndarray  # (ticks, dimensions): the newest estimate, in metres
    radii: np.ndarray
    blamed: np.ndarray  # (ticks, sensors)


def follow(journeys):
    """All in one engine for each period, so that like groups are stepped together."""
    results = [
        Result(np.nan * j.truth, np.nan * j.truth[:, 0], np.zeros(j.readings.shape[:2], bool))
        for j in journeys
    ]
    for period in {journey.group["period"] for journey in journeys}:
        own = {str(i): j for i, j in enumerate(journeys) if j.group["period"] == period}
        centre = Centre({name: Group.model_validate(journey.group) for name, journey in own.items()})
        feeds = []
        for name, sensor, _, channel in centre.sources():
            y, stated = own[name].readings[:, int(sensor[1:])], own[name].accuracy
            y = to_degrees(y) if y.ndim == 2 else y[:, None]
            feeds.append(
                (channel, y.tolist(), [None] * len(y) if stated is None else stated[:, int(sensor[1:])])
            )
        for tick in range(len(feeds[0][1])):
            time = START + tick * period
            for channel, y, stated in feeds:
                if y[tick][0] == y[tick][0]:
                    channel.offer(y[tick], time, time, stated[tick])
            for block in centre.advance(time) + centre.end_tick(time):
                for row, name in enumerate(block.groups):
                    places, radii, blamed = results[int(name)]
                    is_location = block.places is not None
                    places[tick] = (
                        to_metres(np.array(block.places[row]))
                        if is_location
                        else block.x[row, : places.shape[1]]
                    )
                    radii[tick] = block.uncertainty[row]
                    blamed[tick] = [status in ("stuck", "faulty") for status in block.sensors[row].values()]
    return [Result(held(places), held(radii), blamed) for places, radii, blamed in results]


class Score(NamedTuple):
    error: float  # the mean, over that of the better plain answer
    metres: float  # the mean error itself
    covered: float  # share of ticks with the truth inside the radius
    lies: float  # share with the truth more than three radii away
    radius: float  # the median, over the plain answer's mean error
    blamed: float  # share in which a sound sensor is `stuck` or `faulty`


def score(journey, result):
    scored = slice(round(SETTLING * len(journey.truth)), None)
    errors, radii = np.linalg.norm(result.places - journey.truth, axis=1), result.radii[scored]
    if journey.kind == "locations":
        every, answers = scored, [answer[scored] for answer in newest_fixes(journey)]
    else:
        answers = solutions(journey, every := slice(scored.start, None, 8))
    plain = min(np.nanmean(np.linalg.norm(answer - journey.truth[every], axis=1)) for answer in answers)
    sound = [sensor for sensor in range(result.blamed.shape[1]) if sensor not in journey.broken]
    return Score(
        errors[every].mean() / plain,
        errors[scored].mean(),
        np.mean(errors[scored] <= radii),
        np.mean(errors[scored] > 3 * radii),
        np.median(radii) / plain,
        result.blamed[scored, sound].any(axis=1).mean(),
    )
