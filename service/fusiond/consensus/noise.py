"""Learns each sensor's white noise, lag and wander from its recent readings.

With Δ the change from one reading to the next, white noise r shows in two ways that need no model of the
quantity: −E[Δₜ Δₜ₋₁] = rᵢ in a sensor's own readings, and ½ E[(Δᵢ − Δⱼ)²] = rᵢ + rⱼ between two sensors.
The first is precise where the quantity is quiet, the second where it is lively. Least squares joins them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusiond.consensus.limits import (
    GATE,
    LEAN_MEMORY,
    LEARNED,
    NOISE_CHANGE,
    NOISE_MEMORY,
    OPENING,
    RECENT,
    SIGNIFICANT,
    TWINS,
    WANDER_MEMORY,
)
from fusiond.consensus.motion import TINY
from fusiond.consensus.state import Sensors

Array = NDArray[np.float64]
ROW, READING, GAP, MOVEMENT, STATED = range(5)


class Noises(NamedTuple):
    """By sensor; NaN where there are too few readings."""

    best: Array
    least: Array
    most: Array
    change: Array  # the variance of the change from one reading to the next
    shares: Array  # of one device


class Wanders(NamedTuple):
    pooled: float  # the lasting error of a typical sensor now
    usual: Array  # each sensor's, over a long time
    lag: Array
    scatter: Array  # the variance of its gap to the others, of whatever kind


def _quantile(values: Array, share: float) -> Array:
    """Along each row, leaving out NaN."""
    counts = (values == values).sum(axis=1)
    result: Array = np.sort(values, axis=1)[
        np.arange(len(values)), (share * np.maximum(counts - 1, 0) + 0.5).astype(int)
    ]
    return result


def _mean(values: Array) -> tuple[Array, Array]:
    """Along each row, leaving out NaN; and the counts."""
    there = values == values
    counts = there.sum(axis=1)
    return np.where(there, values, 0.0).sum(axis=1) / counts, counts.astype(float)


def _without_leaps(values: Array, floor: Array) -> Array:
    sizes = np.abs(values)
    return np.where(sizes <= GATE * np.fmax(_quantile(sizes, 0.7), floor)[:, None], values, np.nan)


class Samples:
    """Each sensor's newest readings, the newest last. Beside each stand its row, its gap to the others,
    how far the quantity had lately moved, and the variance that it stated."""

    def __init__(self, sensors: int) -> None:
        self.table = np.full((5, sensors, NOISE_MEMORY), np.nan)
        self.lasting = np.full((sensors, WANDER_MEMORY), np.nan)  # the gap's covariance, in each past stretch
        self.waiting: list[list[tuple[float, float, float, float, float]]] = [[] for _ in range(sensors)]
        self.unsummed = np.zeros(sensors)  # readings since the last stretch

    def add(self, sensor: int, row: int, reading: float, gap: float, movement: float, stated: float) -> None:
        self.waiting[sensor].append((row, reading, gap, movement, stated))

    def restart(self, sensor: int, row: int, readings: Sequence[float]) -> None:
        """Keep nothing of a sensor but these readings, of which the last is in this row."""
        self.table[:, sensor] = self.lasting[sensor] = np.nan
        rows = range(row - 2 * len(readings) + 2, row + 1, 2)  # not in a row: their own are not known
        self.waiting[sensor] = [(at, y, np.nan, np.nan, 0.0) for at, y in zip(rows, readings, strict=True)]

    def describe(self, sensors: Sensors, heard: Sequence[int]) -> None:
        """Write the noise, lag and wander of the sensors that have been heard."""
        self.gather()
        profiles, setups = sensors.profiles, sensors.setup.sensors
        gains, steps = np.array([(1 + p.line.slope, p.step) for p in profiles]).T
        noises = self.noises(gains, steps, np.array([np.nan if s.noise is None else s.noise for s in setups]))
        wanders = self.wanders([p.trusted for p in profiles])
        for sensor in heard:
            p = profiles[sensor]
            p.room = float(wanders.usual[sensor])
            p.inherited &= bool(np.isnan(self.table[ROW, sensor, -LEARNED]))
            if p.inherited:
                continue
            p.noise, p.least_noise, p.most_noise, change, p.share = (float(part[sensor]) for part in noises)
            p.change, p.lag = change / p.interval, float(wanders.lag[sensor])
            p.wander = wanders.pooled if setups[sensor].noise is None else 0.0
            if setups[sensor].reference and p.interval > 2:  # its gaps are too far apart to show as wander
                p.most_noise = max(p.most_noise, float(wanders.scatter[sensor]) / 2)

    def save(self, sensor: int) -> bytes:
        table = np.concatenate([self.table[:, sensor].T, np.reshape(self.waiting[sensor], (-1, 5))])
        table = table[table[:, ROW] == table[:, ROW]][-NOISE_MEMORY:]
        return np.concatenate([self.lasting[sensor], table.ravel()]).astype("<f8").tobytes()

    def load(self, sensor: int, data: bytes) -> None:
        numbers = np.frombuffer(data, "<f8")
        table = numbers[WANDER_MEMORY:].reshape(-1, 5)
        if (np.abs(numbers) > 1e100).any() or not (np.diff(table[:, ROW]) > 0).all():
            raise ValueError("a sample is out of range")
        self.lasting[sensor] = numbers[:WANDER_MEMORY]
        self.table[:, sensor, NOISE_MEMORY - len(table) :] = table.T

    def gather(self) -> None:
        for sensor, waiting in enumerate(self.waiting):
            if count := min(len(waiting), NOISE_MEMORY):
                own = self.table[:, sensor]
                own[:, :-count], own[:, -count:] = own[:, count:], np.array(waiting[-count:]).T
                self.unsummed[sensor] += count
                waiting.clear()

    def noises(self, gains: Array, steps: Array, stated: Array) -> Noises:
        """`stated` is NaN for a noise that is to be learned."""
        changes = np.diff(self.table[READING]) * gains[:, None]
        recent, older = (
            np.fmax(_quantile(np.abs(part), 0.7), steps)
            for part in (changes[:, -RECENT:], changes[:, :-RECENT])
        )
        changed = (np.abs(np.log(recent / older)) > np.log(NOISE_CHANGE) * 2 / 3) & (
            changes[:, -2 * RECENT] == changes[:, -2 * RECENT]
        )
        self.table[:, changed, : -RECENT - 1] = changes[changed, :-RECENT] = np.nan
        changes = _without_leaps(changes, steps)

        power, count = _mean(changes**2)
        floor = np.maximum(steps**2 / 12, TINY)
        unit = float(np.fmax(power, floor).max())  # keeps the squares of variances in range
        floor, changes = np.maximum(floor / unit, 1e-60), changes / unit**0.5
        alike = np.median(power[count > 0]) if count.any() else 0.0  # for a sensor that has sent one reading
        power = np.maximum(np.where(count > 0, power, alike) / unit, floor)
        products = -changes[:, 1:] * changes[:, :-1]
        own, pairs = _mean(products)
        own = np.nan_to_num(own)
        own_error = np.fmax(_mean(products**2)[0], power**2) * 1.2 / np.maximum(pairs, 0.1)
        sums, together, shares = self._between(changes)

        ceiling = np.minimum(power / 2, np.where(together >= OPENING, sums, np.inf).min(axis=1))
        ceiling = np.maximum(ceiling, floor)
        weights = np.where(together > 1, together / (3 * np.maximum(sums, floor[:, None] + floor) ** 2), 0.0)
        weights /= np.maximum((weights > 0).sum(axis=1), 1).max()  # pairs share their sensors' noise
        # Where the readings cannot tell, sensors are taken to be alike.
        typical = np.minimum(np.median(ceiling) / 2, ceiling)
        prior = 1 / (2 * np.maximum(typical, np.minimum(own, ceiling))) ** 2
        given = stated == stated
        precision = np.where(given, 1e6 * (prior + weights.sum(axis=1)), prior + 1 / own_error)
        evidence = np.where(given, precision * stated / unit, prior * typical + own / own_error)
        information = weights + np.diag(weights.sum(axis=1) + precision)
        scale = information.diagonal() ** -0.5
        covariance = np.linalg.inv(information * np.outer(scale, scale)) * np.outer(scale, scale)
        found = np.clip(covariance @ (evidence + (weights * sums).sum(axis=1)), 0.0, ceiling)
        error = np.sqrt(covariance.diagonal())

        declared = np.nan_to_num(_mean(self.table[STATED])[0])
        best = np.maximum(np.minimum(np.maximum(found, 0.7 * error), ceiling) * unit - declared, floor * unit)
        least = np.minimum(found * unit, best) * np.maximum(
            1 - (SIGNIFICANT * error / (found + TINY)) ** 2, 0.0
        )
        most = np.maximum(np.minimum(found + SIGNIFICANT * error, ceiling) * unit, best) * (
            1 + OPENING / np.maximum(count, 1)
        )
        best, least, most = (np.where(given, stated, part) for part in (best, least, most))
        return Noises(best, least, most, np.nan_to_num(_mean(changes**2)[0]) * unit, shares)

    def _between(self, changes: Array) -> tuple[Array, Array, Array]:
        """For each pair rᵢ + rⱼ and the count behind it; and each sensor's share of its device."""
        rows = self.table[ROW]
        newest = np.nanmax(rows, initial=0)
        sensors, places = np.nonzero(
            (np.diff(rows) == 1) & (changes == changes) & (rows[:, 1:] > newest - NOISE_MEMORY)
        )
        columns = (newest - rows[sensors, places + 1]).astype(int)
        table, there, readings = np.zeros((3, len(rows), NOISE_MEMORY))
        table[sensors, columns], there[sensors, columns] = changes[sensors, places], 1.0
        squares, together = table**2 @ there.T, there @ there.T
        sums = np.maximum(squares + squares.T - 2 * table @ table.T, 0.0) / np.maximum(2 * together, 1)

        twins = np.eye(len(rows), dtype=bool)
        readings[sensors, columns] = self.table[READING][sensors, places + 1]
        for i, j in zip(*np.nonzero(np.triu(sums * together < (1 - TWINS) * squares, 1)), strict=True):
            moved = (table[i] != 0) & (there[j] > 0) | (table[j] != 0) & (there[i] > 0)
            twins[i, j] = twins[j, i] = (
                moved.sum() >= OPENING and (readings[i] == readings[j])[moved].mean() >= TWINS
            )
        return sums, together * ~twins, 1 / twins.sum(axis=1)

    def wanders(self, sound: Sequence[bool]) -> Wanders:
        """What outlasts a reading in each sensor's gap to the others: E[gₜ gₜ₋₁], to which white noise adds
        nothing. The part of it that goes with the quantity's movement is lag."""
        gaps, movement = self.table[GAP], self.table[MOVEMENT] + 0 * self.table[GAP]
        scatter, count = _mean(gaps**2)
        power = _mean(movement**2)[0]
        lag = np.nan_to_num(_mean(gaps * movement)[0] / power)
        rest = gaps - lag[:, None] * movement
        unexplained = _mean(rest**2)[0]
        lasting = _mean(rest[:, 1:] * rest[:, :-1])[0]
        slowness = 1 + LEAN_MEMORY * np.clip(lasting / unexplained, 0, 1)
        lag *= np.nan_to_num(
            np.maximum(1 - SIGNIFICANT**2 * unexplained * slowness / (count * power * lag**2), 0.0)
        )

        for sensor in np.flatnonzero(self.unsummed >= RECENT).tolist():
            own = rest[sensor, -RECENT:]
            if sound[sensor] and (own == own).sum() > RECENT / 2:
                self.lasting[sensor] = [*self.lasting[sensor, 1:], np.nanmean(own[1:] * own[:-1])]
            self.unsummed[sensor] = 0
        whole = _mean(gaps[:, 1:] * gaps[:, :-1])[0]
        white = np.maximum(scatter - whole, 0.0)
        stretches = (self.lasting == self.lasting).sum(axis=1)
        usual = np.where(stretches > 0, _quantile(self.lasting, 0.5), lasting)
        chance = SIGNIFICANT * 1.25 * white / np.sqrt(np.where(stretches > 0, RECENT * stretches, count))
        usual = np.where(usual > chance, usual * (1 + OPENING / (1 + stretches)), 0.0)

        counted = (count > OPENING) & (scatter > 0) & np.array(sound) & (whole == whole)
        pooled = 0.0
        if counted.any():
            whole, white, count = whole[counted], white[counted], count[counted]
            unit = scatter[counted].min()
            weights = count / ((white + 4 * max(np.median(whole), 0.0)) / unit + 1e-9) ** 2
            mean, error = weights @ whole / weights.sum(), unit * (2 / weights.sum()) ** 0.5
            others = max(len(whole) - 1, 1)
            pooled = (
                mean * max(1 - (SIGNIFICANT * error / mean) ** 2, 0.0) * others / (others + 1)
                if mean > 0
                else 0.0
            )
        return Wanders(float(pooled), usual, lag, np.nan_to_num(scatter))
