"""A year in one room, as the daemon lives it: python -m tests.benchmarks.year [SEED]

Four devices send their own kinds of message to the pipeline, on a simulated clock. Batteries run out,
sensors are replaced, the daemon is stopped and started from its checkpoint, and the clocks change twice.
"""

import gc
import logging
import math
import sys
import tempfile
from collections import Counter
from datetime import datetime, timedelta, timezone
from pathlib import Path
from types import FunctionType, ModuleType
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import orjson

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline
from fusiond.daemon.web.history import DAY, Change, History, Sample
from fusiond.formats import checkpoints
from tests.benchmarks.markdown import print_table

ZONE, FACTORY_ZONE = ZoneInfo("Europe/Berlin"), timezone(timedelta(hours=1))
PERIOD = 300
SENSORS = {
    "zigbee": {"topic": "z", "value": "temperature", "hold": True, "availability": "z/availability"},
    "factory_zone": {"topic": "f", "value": "T", "time": "Time", "unit": "°F"},
    "local_zone": {"topic": "l", "value": "T", "time": "Time"},
    "node": {"topic": "n"},
}
# As shares of the run. No restart falls between QUIET's two ends, where growth in memory would show.
RESTARTS, QUIET = (0.06, 0.15, 0.33, 0.97), (0.55, 0.95)
FLAT_BATTERIES = (0.2, 0.75)
DECLARED_SWAP, SECRET_SWAP = (
    0.25,
    0.4,
)  # the node is replaced, with a new `installed`; later local_zone, without
OUTAGE = 900  # seconds for which a restart stops the daemon


class Result(NamedTuple):
    rmse: float
    covered: float
    restart_jump: float  # the most by which the mean error of an hour moved over a restart
    published: float  # share of the ticks
    distrusted: dict[str, float]  # hours, apart from the secret swap's
    swap_hours: float  # for which the sensor that was swapped in secret was distrusted
    unheard: dict[str, float]  # hours for which a sensor that was sending was silent
    final: dict[str, str]
    memory: tuple[int, int]  # bytes at QUIET's two ends
    checkpoint: tuple[int, int]
    history: tuple[int, int]


def held(root):
    """Bytes of the objects that only data leads to from `root`."""
    seen, todo, size = set(), [root], 0
    while todo:
        each = todo.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen.add(id(each))
            size += sys.getsizeof(each)
            todo += gc.get_referents(each)
    return size


def started(installed, checkpoint=None):
    sensors = {**SENSORS, "node": {**SENSORS["node"], "installed": installed}}
    group = {"period": PERIOD, "timeout": "2h", "output": {"unit": "°C"}, "sensors": sensors}
    pipeline = Pipeline(Config(timezone=ZONE.key, groups={"room": group}), Assignment(), "year")
    if checkpoint is not None:
        assert pipeline.engine.restore(checkpoints.decode(checkpoint).groups) == {}
    return pipeline


def saved(pipeline, now):
    return b"".join(checkpoints.encode(now, pipeline.engine.states()))


class Room:
    """The truth, and the devices. The four offsets have a mean of zero at first."""

    def __init__(self, seed, flat_for):
        self._random, self._flat_for = np.random.default_rng(seed), flat_for
        self._wander, self._reported, self.flat = 0.0, (-math.inf, 0.0), False

    def step(self, t, share):
        noise = self._random.standard_normal(5).tolist()
        self._wander = 0.995 * self._wander + 0.04 * noise[4]
        truth = (
            21 + math.sin(2 * math.pi * t / DAY) + 2 * math.sin(2 * math.pi * t / (365 * DAY)) + self._wander
        )

        def stamped(value, zone):
            stamp = datetime.fromtimestamp(t, zone).strftime("%Y-%m-%dT%H:%M:%S")
            return {"Time": stamp, "T": round(value, 1)}

        messages = {
            "f": stamped((truth + 0.3 + 0.08 * noise[0]) * 1.8 + 32, FACTORY_ZONE),
            "l": stamped(truth + (-0.3 if share < SECRET_SWAP else 1.2) + 0.08 * noise[1], ZONE),
            "n": round(truth + (0.1 if share < DECLARED_SWAP else -0.9) + 0.05 * noise[2], 1),
        }
        flat = any(0 <= share - start < self._flat_for for start in FLAT_BATTERIES)
        if flat != self.flat:
            messages["z/availability"] = {"state": "offline" if flat else "online"}
            self._reported, self.flat = (-math.inf, 0.0), flat
        reading = round(truth - 0.1 + 0.02 * noise[3], 2)
        if not flat and (t - self._reported[0] >= 3300 or abs(reading - self._reported[1]) >= 0.2):
            messages["z"], self._reported = {"temperature": reading}, (t, reading)
        return truth, [(topic, orjson.dumps(payload), False) for topic, payload in messages.items()]


def live(folder, first_day, days, seed=0):
    start, ticks = (
        datetime.fromisoformat(first_day).replace(tzinfo=ZONE).timestamp(),
        int(days * DAY / PERIOD),
    )
    room, pipeline = Room(seed, min(3 / days, 0.04)), started("first")
    file = Path(folder) / "room.history"
    history, samples, changes, before = History(file), [], [], {}
    restarts = {int(share * ticks) for share in RESTARTS} | {math.ceil(DECLARED_SWAP * ticks)}
    truths, errors, widths, sizes = {}, np.full(ticks, np.nan), np.full(ticks, np.nan), []
    distrusted, unheard, swap_hours, resumes = Counter(), Counter(), 0.0, 0.0
    taken_back = False  # the sensor that was swapped in secret
    for tick in range(ticks):
        now, share = start + tick * PERIOD, tick / ticks
        truths[tick], messages = room.step(now, share)
        if tick in restarts:
            pipeline = started("first" if share < DECLARED_SWAP else "second", saved(pipeline, now))
            resumes = now + OUTAGE
        if now < resumes:
            continue
        blocks = (
            pipeline.process(messages, now + 1).blocks + pipeline.process([], now + PERIOD / 2 + 1).blocks
        )
        pipeline.drain_events(now + PERIOD / 2 + 1)
        for estimate in (estimate for block in blocks for estimate in block.each()):
            k = round((estimate.t - start) / PERIOD)
            errors[k], widths[k] = estimate.value - truths[k], estimate.uncertainty
            samples.append(Sample("room", estimate.t, "°C", estimate.value, float(estimate.uncertainty), {}))
            for name, status in estimate.sensors.items():
                if status not in ("late", before.get(name)):
                    changes.append(Change("room", estimate.t, name, status, estimate.reasons.get(name, "")))
                    before[name] = status
                    taken_back |= name == "local_zone" and status == "ok" and swap_hours > 0
                swapped = share >= SECRET_SWAP and not taken_back
                if status == "silent" and not (name == "zigbee" and room.flat):
                    unheard[name] += PERIOD / 3600
                elif status in ("stuck", "faulty") and name == "local_zone" and swapped:
                    swap_hours += PERIOD / 3600
                elif status in ("stuck", "faulty"):
                    distrusted[name] += PERIOD / 3600
        if tick % 72 == 0:
            history.add(samples, changes, now, 60)
            samples, changes = [], []
        if tick in [int(end * ticks) for end in QUIET]:
            sizes.append((held(pipeline), len(saved(pipeline, now)), file.stat().st_size))
    history.close()
    hour, known = 3600 // PERIOD, ~np.isnan(errors)
    back = OUTAGE // PERIOD
    jumps = [
        abs(np.nanmean(errors[k + back : k + back + hour]) - np.nanmean(errors[k - hour : k]))
        for k in restarts
    ]
    return Result(
        float(np.sqrt(np.mean(errors[known] ** 2))),
        float(np.mean(np.abs(errors[known]) <= widths[known])),
        float(max(jumps)),
        float(known.mean()),
        dict(distrusted),
        swap_hours,
        dict(unheard),
        before,
        *zip(*sizes, strict=True),
    )


def main():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        result = live(folder, "2027-01-01", 365, int(sys.argv[1]) if sys.argv[1:] else 0)
    print_table("A simulated year", ["figure", "value"], result._asdict().items())


if __name__ == "__main__":
    main()
