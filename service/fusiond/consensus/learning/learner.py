"""Learns from the ticks that no late reading will change, and writes each sensor's profile."""

from dataclasses import dataclass
from math import nan
from statistics import median

import numpy as np

from fusiond.consensus.learning.calibration import Calibration
from fusiond.consensus.learning.diagnosis import Case, Diagnosis, Finding
from fusiond.consensus.learning.habits import Habits
from fusiond.consensus.learning.lesson import Lesson
from fusiond.consensus.learning.pairing import Pairing
from fusiond.consensus.learning.samples import Samples
from fusiond.consensus.learning.teaching import Teaching
from fusiond.consensus.limits import (
    ACTIVITY_SURGE,
    JOINING,
    LEAPS_KEPT,
    LEARNED,
    NOISE_MEMORY,
    NOISIER,
    OFFSET_WANDER,
    OPENING,
    PROBATION,
    RECENT,
    REVIEW,
    SHORT_RUN,
    STEADY_ROWS,
)
from fusiond.consensus.mismatch import UnitWatch
from fusiond.consensus.profile import Profile
from fusiond.consensus.records import Heritage, Notice, Setup, Verdict
from fusiond.consensus.state import Claim, Sensors, Step

_FITTED_AT = frozenset({1, JOINING, OPENING, 2 * OPENING, RECENT, LEARNED})  # readings of any one sensor


@dataclass
class Knowledge:
    """All that has been learned of one sensor."""

    profile: Profile
    habits: Habits
    record: Lesson
    teaching: Teaching
    case: Case
    samples: bytes
    reason: str | None


class Learning:
    def __init__(self, setup: Setup) -> None:
        self._setups, count = setup.sensors, len(setup.sensors)
        self._profiles = [Profile() for _ in range(count)]
        self.sensors = Sensors(setup, self._profiles)
        self.habits = [Habits() for _ in range(count)]
        self.calibration = Calibration(self.sensors)
        self._samples = Samples(count)
        self._diagnosis = Diagnosis(self.sensors, self.habits)
        self._innovations = [(0, 0.0)] * count  # each sensor's newest, with its row
        referenced = any(sensor.reference for sensor in setup.sensors)
        self._pairing = Pairing(self.sensors, self.calibration.teachings) if referenced else None
        self.units = UnitWatch()
        self.rows = 0  # ticks with a reading, so far
        self._leapt = -NOISE_MEMORY  # the row in which the sensors last leapt together to a new level
        self.spread = 0.0
        self.reasons: dict[str, str] = {}  # by name
        self.notices: list[Notice] = []

    def absorb(self, step: Step) -> bool:
        """Says whether a sensor has been judged."""
        for sensor, leap in step.ended:
            leaps = self._profiles[sensor].leaps
            leaps[:] = [*leaps[1 - LEAPS_KEPT :], leap]
        sent = [sensor for sensor, reading in enumerate(step.row.readings) if reading == reading]
        if not sent:
            return False
        self.rows += 1
        due, claims = not self.rows % RECENT and not self._is_steady(step), {c.sensor: c for c in step.claims}
        for sensor in sent:
            due |= self._note(sensor, step, claims.get(sensor))
        if self._pairing:
            due |= self._pairing.pair(step, self._diagnosis.were_refused())
        if sum([c.abrupt and c.believed for c in step.claims]) > 1 and self._is_new_level(step):
            self._leapt = self.rows
        findings = self._diagnosis.observe(step)
        if not self.rows % RECENT or (not self.rows % REVIEW and self._diagnosis.is_uneasy(step)):
            findings += self._diagnosis.review(step.row.live, may_accuse=self.rows - self._leapt > RECENT)
        for finding in findings:
            self._act(finding, step.estimate.value)
        if due or findings or self.rows - self._leapt in (OPENING, RECENT):
            self._fit(step.estimate.value)
        return bool(findings)

    def _is_new_level(self, step: Step) -> bool:
        """Whether the sensors are so far from where they were calibrated that their gains are in doubt."""
        return any(
            (c.profile.line.doubt * (c.reading - c.profile.line.pivot)) ** 2 > c.noise for c in step.claims
        )

    def _is_steady(self, step: Step) -> bool:
        """Whether a fit can wait, because much is known and the readings behave as they did at the last."""
        if self.rows < 2 * NOISE_MEMORY or not self.rows % STEADY_ROWS:
            return False
        return all(
            1 / ACTIVITY_SURGE < trace.activity / profile.activity < ACTIVITY_SURGE or trace.run > RECENT
            for trace, profile in zip(step.after.traces, self._profiles, strict=True)
            if trace and profile.activity and trace.activity == trace.activity
        )

    def _note(self, sensor: int, step: Step, c: Claim | None) -> bool:
        """Take in one reading. Says whether the sensor has now sent enough more to be fitted again."""
        profile, habits, reading = self._profiles[sensor], self.habits[sensor], step.row.readings[sensor]
        if not habits.readings:
            profile.founder &= max(other.readings for other in self.habits) < LEARNED
        habits.note(step.row.tick, reading, c is not None and c.abrupt, c is not None and c.believed)
        if profile.verdict == "stuck" or (c is not None and not c.new):
            return False
        believed, value = c is None or c.believed, step.estimate.value
        # A repeat out of habit, or a leap that may yet be undone, says nothing of the calibration.
        if believed and not step.unconfirmed and not (c and c.idle and not all(o.run for o in step.claims)):
            self.calibration.records[sensor].add(value, value - reading)
            habits.recorded += 1
        if habits.run <= SHORT_RUN and (believed or not profile.trusted):
            gap = self._gap(c, step) if c and believed else nan
            self._samples.add(sensor, self.rows, reading, gap, step.row.stated[sensor])
        return habits.readings in _FITTED_AT

    def _gap(self, c: Claim, step: Step) -> float:
        """How far a reading lies from the others of its tick. If they take turns, it is how much further it
        lies from the prediction than they have since its last reading."""
        assert step.forecast is not None
        since, innovation = self._innovations[c.sensor][0], c.value - step.forecast.mean
        self._innovations[c.sensor] = self.rows, innovation
        total = weight = 0.0
        for other in step.claims:
            if other.weight and other is not c:
                total, weight = total + other.weight * (c.value - other.value), weight + other.weight
        if weight:
            return total / weight
        theirs = [own for row, own in self._innovations if since < row < self.rows]
        return innovation - sum(theirs) / len(theirs) if theirs else nan

    def _act(self, finding: Finding, level: float) -> None:
        sensor, kind, reason, size = finding
        case = self._diagnosis.cases[sensor]
        if kind == "louder":
            self._samples.restart(sensor, self.rows, self.habits[sensor].recent)
            self._fit(level)
            if (loudness := self._diagnosis.loudness(sensor)) < NOISIER or self._setups[sensor].reference:
                return
            kind, reason = "noisy", f"its noise has grown to {loudness:.0f} times that of the others"
        elif kind == "settled":
            self.calibration.move(sensor, size)
            text = f"has settled {size:+.3g} from its old offset, and is calibrated afresh"
            self.notices.append(Notice("calibration", sensor, text))
            kind, reason, case.recent = "well", "it has been calibrated afresh", []
        elif kind == "restored":
            self.calibration.forget(sensor)
            self._samples.restart(sensor, self.rows, self.habits[sensor].recent)
            text = "its readings contradict what was learned of it, so it is calibrated afresh"
            self.notices.append(Notice("calibration", sensor, text))
            kind, reason, case.recent = "well", "it agrees with the others as it reads", []
        elif kind != "well":
            habits = self.habits[sensor]  # a fault has spoilt a run's readings, or the newest
            spoilt = habits.recorded if kind == "stuck" else min(size, habits.readings / 2)
            self.calibration.retract(sensor, spoilt)
        if case.fault == "stuck" and kind != "stuck" and not self.calibration.knows(sensor):
            self._profiles[sensor].ready, self.habits[sensor] = False, Habits()  # it has never been sound
            case.close(None)
            self._judge(sensor, "learning", "its value changes at last")
            return
        case.close(None if kind == "well" else kind)
        self._judge(sensor, None if kind == "well" else "stuck" if kind == "stuck" else "faulty", reason)

    def _judge(self, sensor: int, verdict: Verdict | None, reason: str) -> None:
        name, profile = self._setups[sensor].name, self._profiles[sensor]
        if verdict != profile.verdict:
            profile.verdict = verdict
            self.notices.append(Notice("verdict", sensor, reason))
        others = {other: text for other, text in self.reasons.items() if other != name}
        self.reasons = others if profile.trusted else others | {name: reason}

    def _fit(self, level: float) -> None:
        """Bring the profiles up to date. `level` is the present estimate."""
        profiles = self._profiles
        heard = [sensor for sensor, habits in enumerate(self.habits) if habits.readings]
        for sensor in heard:
            self.habits[sensor].describe(profiles[sensor])
        with np.errstate(all="ignore"):
            self._samples.describe(self.sensors, heard)
        self._calibrate(level)
        self._warn_of_units()

        middle = median([profiles[sensor].line.offset for sensor in heard])
        typical_offset = median([abs(profiles[sensor].line.offset - middle) for sensor in heard])
        opened = any(profile.ready and profile.trusted for profile in profiles)
        for sensor in heard:
            profile, readings = profiles[sensor], self.habits[sensor].readings
            profile.room += (OFFSET_WANDER * typical_offset) ** 2
            joining = 1 if self._setups[sensor].reference else JOINING
            profile.ready |= readings >= (joining if opened else OPENING)
            seasoned = readings >= 2 * OPENING and readings * profile.interval >= NOISE_MEMORY
            if profile.verdict == "learning" and (readings >= LEARNED or seasoned):
                self._judge(sensor, None, "enough has been learned of it")

    def _calibrate(self, level: float) -> None:
        # What comes with a leap that all have seen is a difference of gain, and no drift.
        probation = min(max(self.rows - self._leapt - RECENT, 0), PROBATION)
        with np.errstate(all="ignore"):
            self.calibration.describe(max(habits.tick for habits in self.habits), level, probation)
        biases = [p.line.bias(level) for p, h in zip(self._profiles, self.habits, strict=True) if h.readings]
        self.spread = max(biases, default=0.0) - min(biases, default=0.0)

    def _warn_of_units(self) -> None:
        readings = {
            setup.name: habits.recent
            for setup, habits, profile in zip(self._setups, self.habits, self._profiles, strict=True)
            if profile.trusted and not (profile.moved or setup.any_scale) and len(habits.recent) >= JOINING
        }
        if self.sensors.setup.kind == "level":
            news = self.units.look(readings, at_rest=any(habits.run for habits in self.habits))
            self.notices += [Notice("warning", None, text) for text in news]

    def knowledge(self, sensor: int) -> Knowledge:
        return Knowledge(
            self._profiles[sensor],
            self.habits[sensor],
            self.calibration.records[sensor],
            self.calibration.teachings[sensor],
            self._diagnosis.cases[sensor],
            self._samples.save(sensor),
            self.reasons.get(self._setups[sensor].name),
        )

    def adopt(self, sensor: int, known: Knowledge, with_verdict: bool) -> None:
        """Without the verdict, the sensor also has the offset that it began with."""
        profile = self._profiles[sensor] = known.profile
        self.habits[sensor], self.calibration.records[sensor] = known.habits, known.record
        self.calibration.teachings[sensor] = known.teaching
        self._samples.load(sensor, known.samples)
        if with_verdict:
            self._diagnosis.cases[sensor] = known.case
            self.reasons |= {} if profile.trusted else {self._setups[sensor].name: known.reason or ""}
        else:
            self.calibration.move(sensor, -profile.moved * (1 + profile.line.slope))
            profile.verdict, known.habits.run = None if profile.ready else "learning", 0

    def inherit(self, sensor: int, known: Heritage, level: float, drift: float) -> None:
        self.calibration.inherit(sensor, known, level)
        self.habits[sensor] = Habits(readings=int(known.readings) + 1, last=known.gain * level + known.offset)
        profile = self._profiles[sensor]
        profile.noise = profile.least_noise = profile.most_noise = known.noise
        profile.ready = profile.inherited = True
        profile.verdict, profile.change = known.verdict, 2 * known.noise + drift
        if not profile.trusted:
            self._diagnosis.cases[sensor].fault = "stuck" if known.verdict == "stuck" else "biased"
            self.reasons[self._setups[sensor].name] = f"it was {known.verdict} before the restart"

    def hold_level(self, level: float, centre: float | None) -> None:
        """Calibrate anew. With a `centre`, keep the group's level where that put it, whoever has gone."""
        self._calibrate(level)
        if centre is not None and (change := centre - self.calibration.centre):
            for profile in self._profiles:
                profile.moved += change
            self._calibrate(level)
