"""Decides, for one group, whether surprising readings are spikes or a real step."""

from dataclasses import dataclass, field
from math import log
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, reciprocal
from fusiond.estimation.plant import Plant
from fusiond.estimation.recursion import innovation_tests

GATE = 5.0  # standard deviations, for Gaussian noise
_ALONE = 3  # readings that make a step when no other sensor can speak to it
_PATIENCE = 10  # the same, while a witness is yet to report, or for a value that has been a spike before
_CONVICTED = 8  # readings in a row that the others contradict
ABANDONED = 120  # readings after which a discredited sensor is believed, if no other is left
_APPEAL = 1000  # ticks for which a sensor that was away can undo a step that it did not see
_AGREEMENT = 0.3  # real sensors differ by about this fraction of a sudden change


def tails(plant: Plant) -> Array:
    """How much wider than for Gaussian noise the gate must be: products of random variables have long
    tails."""
    widths = []
    for sensor in plant.sensors:
        mean, variance = sensor.fading
        width = 1 + 3 * variance**0.5 / max(abs(mean), variance**0.5, 1e-300)
        width *= (4 if sensor.multiplicative else 1) * (1 if plant.perturbation is None else 2)
        widths += [width] * len(sensor.observation)
    return np.array(widths)


class Evidence(NamedTuple):
    """One tick of one group. Arrays are by value, but `live`."""

    tick: int
    readings: Array
    innovations: Array
    S: Array
    present: Mask  # trusted, and not rejected before
    fresh: Mask  # not judged before
    gates: Array
    jumps: Array  # the covariance of the innovations under a unit jump of the state
    live: list[bool]  # by sensor: trusted and not silent


class Ruling(NamedTuple):
    rejected: list[int]  # sensors
    jump: float  # in the units of `Evidence.jumps`; 0 if there is none
    convicted: list[int]


@dataclass(slots=True)
class _Streak:
    """A sensor's rejected readings since its last accepted one."""

    began: int
    reading: float = 0.0
    innovations: Array = field(default_factory=lambda: np.zeros(0))
    alike: int = 0  # the last readings that lay to one side
    contradicted: int = 0
    heard: dict[int, Array] = field(default_factory=dict)  # the others' newest innovations since it began


class _LoneStep(NamedTuple):
    """A step that was taken on one sensor's word."""

    sensor: int
    tick: int
    change: Array  # in every value


class Referee:
    def __init__(self, spans: list[slice]) -> None:
        self._spans = spans
        self._sensor_of = [sensor for sensor, span in enumerate(spans) for _ in range(span.start, span.stop)]
        self._streaks: dict[int, _Streak] = {}
        self._sentinels: dict[int, float] = {}
        self._discredited: dict[int, float] = {}  # the reading for which a sensor was last convicted
        self._unwitnessed: _LoneStep | None = None

    @property
    def open(self) -> bool:
        """Whether it wants to see the next readings, surprising or not."""
        return bool(self._streaks)

    def rule(self, case: Evidence) -> Ruling:
        spans = self._spans
        reporting = [s for s, span in enumerate(spans) if case.present[span].any()]
        new = [s for s in reporting if case.fresh[spans[s]].any()]
        innovations = {
            s: np.where(case.present[spans[s]], case.innovations[spans[s]], np.nan) for s in reporting
        }
        self._streaks = {s: streak for s, streak in self._streaks.items() if case.live[s]}
        for streak in self._streaks.values():
            if case.tick >= streak.began:
                streak.heard.update({s: innovations[s] for s in new})

        variances = diagonal(case.S) * (case.gates / GATE) ** 2
        surprise = np.where(case.present, case.innovations**2 / np.maximum(variances, 1e-300), 0.0)
        jump, size, opposed, overruled = 0.0, 0.0, set(), []
        for sensor in new:
            value = spans[sensor].start + int(surprise[spans[sensor]].argmax())
            if surprise[value] > GATE**2 and case.jumps[value, value] > 0:
                support, against, unheard = self._poll(case, value, innovations, variances)
                if against:
                    opposed.add(sensor)
                alone = not support and not against and self._insists(case, value, unheard)
                if alone and not self._appealable(case.tick):
                    change = case.jumps[value] / case.jumps[value, value] * case.innovations[value]
                    self._unwitnessed = _LoneStep(sensor, case.tick, change)
                if not support and (liar := self._undone(case, value)) is not None:
                    overruled.append(liar)
                if alone or overruled or (support and support >= against):
                    size = max(size, float(case.innovations[value] ** 2 / case.jumps[value, value]))
        S = case.S
        if size:
            jump = 10 * size
            S = S + jump * case.jumps + np.diag(size * _AGREEMENT**2 / GATE * diagonal(case.jumps))
            self._streaks.clear()
        rejected = self._outliers(case, S, new, [sensor for sensor in overruled if sensor in new])
        for sensor in new:
            if sensor not in rejected and (ended := self._streaks.pop(sensor, None)):
                self._sentinels[sensor] = ended.reading
        for sensor in rejected:
            if (
                jump or surprise[spans[sensor]].max() <= GATE**2
            ):  # only the others' readings can have shown it
                opposed.add(sensor)
            self._extend(case, sensor, innovations, sensor in opposed)
        convicted = [s for s in rejected if self._streaks[s].contradicted >= _CONVICTED]
        self._discredited |= {sensor: self._streaks[sensor].reading for sensor in convicted}
        return Ruling(rejected, jump, convicted + overruled)

    def _appealable(self, tick: int) -> bool:
        return self._unwitnessed is not None and 0 <= tick - self._unwitnessed.tick < _APPEAL

    def _undone(self, case: Evidence, value: int) -> int | None:
        """The sensor whose lone step this value refutes, by finding the state where it was before."""
        step = self._unwitnessed
        if step is None or not self._appealable(case.tick) or step.sensor == self._sensor_of[value]:
            return None
        if not abs(case.innovations[value] + step.change[value]) < _AGREEMENT * abs(step.change[value]):
            return None
        self._unwitnessed = None
        return step.sensor

    def _poll(
        self, case: Evidence, value: int, innovations: dict[int, Array], variances: Array
    ) -> tuple[int, int, int]:
        """How many sensors saw the jump that would explain this value, did not, and are yet to say."""
        suspect, G = self._sensor_of[value], case.jumps
        streak = self._streaks.get(suspect)
        testimony = {s: other.innovations for s, other in self._streaks.items()}
        testimony |= (streak.heard if streak else {}) | innovations
        shared = np.minimum(G[value] / G[value, value] * G[value] * reciprocal(diagonal(G)), 1.0)
        support = against = unheard = 0
        for sensor, span in enumerate(self._spans):
            own = int(shared[span].argmax())
            other = span.start + own
            if sensor == suspect or not case.live[sensor] or shared[other] < 0.5:
                continue
            seen = float(testimony[sensor][own]) if sensor in testimony else float("nan")
            if seen != seen:
                unheard += 1
                continue
            slope = G[value, other] / G[value, value]
            expected = slope * case.innovations[value]
            calm = max(variances[other], 1e-300)
            moved = (
                calm
                + slope**2 * abs(variances[value])
                + expected**2 * (_AGREEMENT**2 + 1 / shared[other] - 1)
            )
            short = min(seen / expected - 1, 0.0) * expected  # seeing an even larger jump is support too
            evidence = 0.5 * (seen**2 / calm - short**2 / moved - log(moved / calm))
            if evidence > 2 and seen / expected > 0.4:
                support += 1
            elif abs(evidence) > 2:
                against += 1
        return support, against, unheard

    def _insists(self, case: Evidence, value: int, unheard: int) -> bool:
        sensor = self._sensor_of[value]
        streak, span = self._streaks.get(sensor), self._spans[sensor]
        if streak is None or not streak.innovations[value - span.start] * case.innovations[value] > 0:
            return False
        reading = case.readings[span.start]
        if abs(reading - self._discredited.get(sensor, np.inf)) < _AGREEMENT * abs(
            case.innovations[span.start]
        ):
            return streak.alike + 1 >= ABANDONED
        doubtful = unheard or self._sentinels.get(sensor) == reading
        return streak.alike + 1 >= (_PATIENCE if doubtful else _ALONE)

    def _outliers(self, case: Evidence, S: Array, new: list[int], rejected: list[int]) -> list[int]:
        """Take out the new reading that fits worst, until the rest fit each other and the prediction."""
        present = case.present & ~np.isin(self._sensor_of, rejected)
        candidates = np.isin(self._sensor_of, new)
        while (judged := present & candidates).any():
            scores = innovation_tests(S, present) @ np.where(present, case.innovations, 0.0)
            excess = np.where(judged, np.abs(scores[: len(present)]) / case.gates, 0.0)
            if not excess.max() > 1:
                break
            rejected.append(self._sensor_of[int(excess.argmax())])
            present[self._spans[rejected[-1]]] = False
        return rejected

    def _extend(self, case: Evidence, sensor: int, innovations: dict[int, Array], opposed: bool) -> None:
        streak = self._streaks.setdefault(sensor, _Streak(case.tick, heard=dict(innovations)))
        alike = streak.alike and np.nansum(streak.innovations * innovations[sensor]) > 0
        streak.alike = streak.alike + 1 if alike else 1
        streak.innovations, streak.reading = (
            innovations[sensor],
            float(case.readings[self._spans[sensor].start]),
        )
        streak.contradicted += opposed
