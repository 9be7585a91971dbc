"""Decides, for one group, whether surprising readings are spikes or a leap of the state.

Each explanation must call some readings junk: those that fit neither the prediction nor each other. With a
leap, the prediction counts for nothing. A leap is taken if it leaves fewer such readings, and either two
sensors saw it or one keeps seeing it.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, reciprocal
from fusiond.estimation.recursion import innovation_tests
from fusiond.estimation.stored import pack, unpack
from fusiond.estimators.linear.guard.thresholds import LIMITS, related
from fusiond.estimators.wording import OwnUnit


class Evidence(NamedTuple):
    """One tick of one group. Arrays are by value."""

    tick: int
    readings: Array
    innovations: Array
    S: Array
    present: Mask  # trusted, and not refused before
    fresh: Mask  # not judged before
    tails: Array
    jumps: Array  # the covariance of the innovations under a unit leap
    reach: Array  # how far the first state leaps for each unit that a value does
    live: list[bool]  # by sensor: trusted and not silent
    units: list[OwnUnit]
    model_failed: bool  # the stated motion has been wrong lately


class Ruling(NamedTuple):
    refused: list[int]  # sensors
    leap: float  # in the units of `Evidence.jumps`; 0 if there is none
    convicted: dict[int, str]  # by sensor: why it is faulty


@dataclass(slots=True)
class _Dispute:
    """A sensor's refused readings since its last believed one."""

    began: int
    reading: float
    gap: float = 0.0  # the most surprising of its newest innovations
    to_one_side: int = 0  # readings
    contradicted: int = 0  # readings
    repeats_itself: bool = True
    doubt: float = 0.0  # how far the first state is off if the sensor is right after all


class _LoneLeap(NamedTuple):
    sensor: int
    tick: int
    change: Array  # in every value


class Disputes:
    def __init__(self, spans: list[slice], references: tuple[bool, ...]) -> None:
        self._spans, self._references = spans, references
        self._sensor_of = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
        self._open: dict[int, _Dispute] = {}
        self._heard = np.full(spans[-1].stop, np.nan)  # each value's newest innovation while any is open
        self._spikes: dict[int, float] = {}  # each sensor's last reading that turned out to be one
        self._lone: _LoneLeap | None = None

    @property
    def open(self) -> bool:
        """Whether it wants to see the next readings, surprising or not."""
        return bool(self._open)

    @property
    def doubt(self) -> float:
        return max((dispute.doubt for dispute in self._open.values()), default=0.0)

    def rule(self, case: Evidence) -> Ruling:
        self._open = {sensor: dispute for sensor, dispute in self._open.items() if case.live[sensor]}
        if not self._open:
            self._heard[:] = np.nan
        new, now = case.present & case.fresh, np.where(case.present, case.innovations, np.nan)
        testimony = np.where(case.present | ~np.array(case.live)[self._sensor_of], now, self._heard)
        if all(case.tick >= dispute.began for dispute in self._open.values()):
            self._heard = testimony

        surprise = np.abs(np.nan_to_num(testimony)) * np.sqrt(reciprocal(diagonal(case.S))) / case.tails
        refused = self._junk(case.S, now, new, LIMITS.gate * case.tails)
        suspects = refused | self._sensors(new & (surprise > LIMITS.gate))
        if not suspects:
            return self._close(case, new, Ruling([], 0.0, {}))
        worst = {
            s: self._spans[s].start + int(surprise[self._spans[s]].argmax())
            for s in suspects | set(self._open)
        }
        without_leap = suspects | (set(self._open) - self._sensors(new))
        size = max(
            float(testimony[worst[s]] ** 2 * reciprocal(diagonal(case.jumps))[worst[s]]) for s in suspects
        )
        after = case.S + size * (
            LIMITS.leap_room * case.jumps + np.diag(LIMITS.leap_mismatch**2 * diagonal(case.jumps))
        )
        with_leap = self._junk(after, testimony, testimony == testimony, LIMITS.second_gate * case.tails)

        witnesses = [worst[sensor] for sensor in without_leap - with_leap]
        if size and len(with_leap) < len(without_leap) and self._confirmed(case, testimony, witnesses):
            self._open.clear()
            ruling = Ruling(sorted(with_leap & self._sensors(new)), LIMITS.leap_room * size, {})
            for sensor in ruling.refused:
                self._extend(case, worst.get(sensor, self._spans[sensor].start), True, True)
            return self._close(case, new, ruling)

        contradicted, convicted = len(with_leap) >= len(without_leap), {}
        for sensor in refused:
            value = worst[sensor]
            others = self._sensors((testimony == testimony) & related(case.jumps)[value]) - without_leap
            outvoted = contradicted and (surprise[value] > LIMITS.gate or len(others) > 1)
            dispute = self._extend(case, value, contradicted, outvoted)
            if overruled := self._overruled(case, value, dispute, others):
                self._open.clear()
                return Ruling(sorted(overruled), LIMITS.leap_room * size, overruled)
            if dispute.contradicted >= LIMITS.contradicted:
                convicted[sensor] = f"it reads {case.units[value].gap(dispute.gap)} than the other sensors"
        return self._close(case, new, Ruling(sorted(refused), 0.0, convicted))

    def save(self) -> list[Any]:
        lone = self._lone and [self._lone.sensor, self._lone.tick, pack(self._lone.change)]
        opened = [[sensor, pack(astuple(dispute))] for sensor, dispute in self._open.items()]
        return [opened, pack(self._heard), list(self._spikes.items()), lone]

    def load(self, saved: Sequence[Any]) -> None:
        opened, heard, spikes, lone = saved
        sensors, shape = range(len(self._spans)), self._heard.shape
        for sensor, data in opened:
            began, reading, gap, one_side, against, repeats, doubt = unpack(data).tolist()
            self._open[sensors[sensor]] = _Dispute(
                int(began), reading, gap, int(one_side), int(against), bool(repeats), abs(doubt)
            )
        self._heard = unpack(heard, shape, finite=False)
        self._spikes = {sensors[sensor]: float(reading) for sensor, reading in spikes}
        self._lone = lone and _LoneLeap(sensors[lone[0]], int(lone[1]), unpack(lone[2], shape))

    def _unit(self, case: Evidence, sensor: int) -> OwnUnit:
        return case.units[int(self._spans[sensor].start)]

    def _sensors(self, values: Mask) -> set[int]:
        return set(self._sensor_of[values].tolist())

    def _junk(self, S: Array, innovations: Array, candidates: Mask, gates: Array) -> set[int]:
        """Take out the candidate that fits worst, until the rest fit each other and the prediction."""
        junk: set[int] = set()
        present = innovations == innovations
        while (judged := present & candidates).any():
            scores = innovation_tests(S, present)[: len(present)] @ np.where(present, innovations, 0.0)
            excess = np.where(judged, np.abs(scores) / gates, 0.0)
            if not excess.max() > 1:
                break
            junk.add(sensor := int(self._sensor_of[excess.argmax()]))
            present[self._spans[sensor]] = False
        return junk

    def _confirmed(self, case: Evidence, testimony: Array, witnesses: list[int]) -> bool:
        """Whether two of these values see the same leap, or one has seen it for long enough."""
        alike = related(case.jumps)
        if np.count_nonzero(alike[np.ix_(witnesses, witnesses)]) > len(witnesses):
            return True
        awaited = np.array(case.live)[self._sensor_of] & (testimony != testimony)
        for value in witnesses:
            sensor = int(self._sensor_of[value])
            dispute = self._open.get(sensor)
            if dispute is None or not (case.fresh[value] and dispute.gap * testimony[value] > 0):
                continue
            spiked = self._spikes.get(sensor) == case.readings[self._spans[sensor].start]
            doubtful = spiked or bool(self._sensors(awaited & alike[value]) - {sensor})
            enough = LIMITS.expected_leap if case.model_failed else LIMITS.lone_leap
            if dispute.to_one_side + 1 >= (LIMITS.doubtful_leap if doubtful else enough):
                if self._lone is None or not 0 <= case.tick - self._lone.tick < LIMITS.appeal:
                    change = case.jumps[value] * reciprocal(diagonal(case.jumps))[value] * testimony[value]
                    self._lone = _LoneLeap(sensor, case.tick, change)
                return True
        return False

    def _overruled(self, case: Evidence, value: int, dispute: _Dispute, others: set[int]) -> dict[int, str]:
        """The sensors that this refused value outranks, with the reason."""
        sensor, lone = int(self._sensor_of[value]), self._lone
        if lone is not None and lone.sensor != sensor and 0 <= case.tick - lone.tick < LIMITS.appeal:
            allowed = LIMITS.second_gate * LIMITS.leap_mismatch * abs(lone.change[value])
            if abs(dispute.gap + lone.change[value]) < allowed and others <= {lone.sensor}:
                self._lone = None
                change = self._unit(case, lone.sensor).gap(lone.change[value])
                return {lone.sensor: f"it suddenly reads {change}, and another sensor does not"}
        if (
            self._references[sensor]
            and dispute.contradicted >= LIMITS.contradicted
            and not dispute.repeats_itself
        ):
            return {
                other: f"it reads {self._unit(case, other).gap(-dispute.gap)} than the reference"
                for other in others
                if not self._references[other]
            }
        return {}

    def _extend(self, case: Evidence, value: int, contradicted: bool, outvoted: bool) -> _Dispute:
        """An outvoted reading casts doubt only as far as the gate, by which the others may be off."""
        sensor, gap = int(self._sensor_of[value]), float(case.innovations[value])
        reading = float(case.readings[self._spans[sensor].start])
        dispute = self._open.setdefault(sensor, _Dispute(case.tick, reading))
        dispute.to_one_side = dispute.to_one_side + 1 if dispute.gap * gap > 0 else 1
        dispute.contradicted += contradicted
        dispute.repeats_itself &= reading == dispute.reading
        dispute.gap, dispute.reading = gap, reading
        gate = LIMITS.gate * abs(case.S[value, value]) ** 0.5
        dispute.doubt = float(case.reach[value] * (min(abs(gap), gate) if outvoted else max(abs(gap), gate)))
        return dispute

    def _close(self, case: Evidence, new: Mask, ruling: Ruling) -> Ruling:
        for sensor in self._sensors(new) - set(ruling.refused):
            if (ended := self._open.pop(sensor, None)) is not None:
                self._spikes[sensor] = ended.reading
        for sensor in ruling.convicted:
            del self._open[sensor]
        if ruling.leap:  # what was heard was measured against the old state
            self._heard = np.where(np.isin(self._sensor_of, ruling.refused), self._heard, np.nan)
        return ruling
