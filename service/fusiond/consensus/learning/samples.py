"""Each sensor's newest readings, from which its noise and wander are learned."""

from array import array
from collections.abc import Sequence

import numpy as np

from fusiond.consensus.learning import arrays, lag, noise, wander
from fusiond.consensus.limits import LEARNED, NOISE_CHANGE, NOISE_MEMORY, RECENT, USUAL_CHANGE, WANDER_MEMORY
from fusiond.consensus.state import Sensors

# Beside each reading stand its row, its gap to the other sensors, and the variance that it stated.
_COLUMNS = ROW, READING, GAP, STATED = range(4)


class Samples:
    """Arrays have the newest last, and NaN before the first."""

    def __init__(self, sensors: int) -> None:
        self._table = np.full((len(_COLUMNS), sensors, NOISE_MEMORY), np.nan)
        self._stretches = np.full((sensors, WANDER_MEMORY), np.nan)  # as `wander.summarise` gives them
        self._lags = np.zeros((sensors, 3))  # as `lag.gather` gives them
        self._waiting = [array("d") for _ in range(sensors)]  # row after row; tuples take five times the room
        self._unsummarised = [0] * sensors

    def add(self, sensor: int, row: int, reading: float, gap: float, stated: float) -> None:
        self._waiting[sensor].fromlist([row, reading, gap, stated])

    def restart(self, sensor: int, row: int, readings: Sequence[float]) -> None:
        """Keep nothing of a sensor but these readings, of which the last is in this row."""
        self._table[:, sensor] = self._stretches[sensor] = np.nan
        self._lags[sensor] = 0.0
        rows = range(row - 2 * len(readings) + 2, row + 1, 2)  # not adjacent: their true rows are not known
        del self._waiting[sensor][:]
        for at, reading in zip(rows, readings, strict=True):
            self.add(sensor, at, reading, np.nan, 0.0)

    def describe(self, sensors: Sensors, heard: Sequence[int]) -> None:
        """Write the noise and wander of the sensors that have been heard."""
        table, profiles, setups = self._table, sensors.profiles, sensors.setup.sensors
        self._gather([p.trusted for p in profiles])
        gains, steps = np.array([(1 + p.line.slope, p.step) for p in profiles]).T
        self._forget_other_times(steps / gains)
        stated = np.array([np.nan if setup.noise is None else setup.noise for setup in setups])
        noises = noise.find(table[ROW], table[READING], gains, steps, stated, arrays.mean(table[STATED]))
        wanders = wander.find(table[GAP], self._stretches, np.array([p.trusted for p in profiles]))
        for sensor in heard:
            p, setup = profiles[sensor], setups[sensor]
            p.room, p.handicap = float(wanders.usual[sensor]), lag.handicap(self._lags[sensor])
            p.wander = wanders.pooled if setup.noise is None else 0.0
            p.inherited &= bool(np.isnan(table[ROW, sensor, -LEARNED]))
            if not p.inherited:
                p.noise, p.least_noise, p.most_noise, change, p.share = (
                    float(part[sensor]) for part in noises
                )
                p.change = change / p.interval
            if setup.reference and p.interval > 2:  # its gaps are too far apart to show as wander
                p.most_noise = max(p.most_noise, float(wanders.scatter[sensor]) / 2)

    def _gather(self, sound: list[bool]) -> None:
        for sensor, waiting in enumerate(self._waiting):
            new = np.array(waiting).reshape(-1, len(_COLUMNS))[-NOISE_MEMORY:]
            if not (count := len(new)):
                continue
            own, stretches = self._table[:, sensor], self._stretches[sensor]
            own[:, :-count], own[:, -count:] = own[:, count:], new.T
            del waiting[:]
            self._unsummarised[sensor] += count
            while (age := min(self._unsummarised[sensor], NOISE_MEMORY)) >= RECENT:
                self._unsummarised[sensor] = age - RECENT
                gaps, readings = own[[GAP, READING], -age:][:, :RECENT]
                if sound[sensor] and (summary := wander.summarise(gaps)) is not None:
                    self._lags[sensor] = lag.gather(self._lags[sensor], gaps, readings)
                    stretches[:-1], stretches[-1] = stretches[1:], summary

    def _forget_other_times(self, steps: arrays.Array) -> None:
        """Where a sensor's recent changes are of quite another size than its older ones, keep the recent."""
        sizes = np.abs(np.diff(self._table[READING]))
        recent = np.fmax(arrays.quantile(sizes[:, -RECENT:], USUAL_CHANGE), steps)
        older = np.fmax(arrays.quantile(sizes[:, :-RECENT], USUAL_CHANGE), steps)
        changed = (np.abs(np.log(recent / older)) > np.log(NOISE_CHANGE)) & (
            arrays.count(sizes) >= 2 * RECENT
        )
        self._table[:, changed, : -RECENT - 1] = np.nan

    def save(self, sensor: int) -> bytes:
        table = np.concatenate(
            [self._table[:, sensor].T, np.reshape(self._waiting[sensor], (-1, len(_COLUMNS)))]
        )
        table = table[table[:, ROW] == table[:, ROW]][-NOISE_MEMORY:]
        return (
            np.concatenate([self._lags[sensor], self._stretches[sensor], table.ravel()])
            .astype("<f8")
            .tobytes()
        )

    def load(self, sensor: int, data: bytes) -> None:
        numbers = np.frombuffer(data, "<f8")
        lags, stretches, rest = np.split(numbers, [3, 3 + WANDER_MEMORY])
        table = rest.reshape(-1, len(_COLUMNS))
        if (
            (np.abs(numbers) > 1e100).any()
            or not (np.diff(table[:, ROW]) > 0).all()
            or not lags[::2].min() >= 0
        ):
            raise ValueError("a sample is out of range")
        self._lags[sensor], self._stretches[sensor] = lags, stretches
        self._table[:, sensor, NOISE_MEMORY - len(table) :] = table.T
