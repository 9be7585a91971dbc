"""Learns from the ticks that no late reading will change, and writes each sensor's profile."""

from dataclasses import dataclass
from math import nan
from statistics import median

import numpy as np

from fusiond.consensus.calibration import Calibration, Record
from fusiond.consensus.diagnosis import Case, Diagnosis, Finding
from fusiond.consensus.habits import Habits
from fusiond.consensus.limits import (
    JOINING,
    LEAPS_KEPT,
    LEARNED,
    NOISIER,
    OFFSET_WANDER,
    OPENING,
    RECENT,
    SHORT_RUN,
    WITNESSED,
)
from fusiond.consensus.mismatch import mismatches
from fusiond.consensus.noise import Samples
from fusiond.consensus.records import Heritage, Notice, Setup, Verdict
from fusiond.consensus.state import Claim, Profile
from fusiond.consensus.tick import Step

_FITTED_AT = frozenset({1, JOINING, OPENING, 2 * OPENING, RECENT, LEARNED})  # readings of any one sensor
_REVIEW = WITNESSED // 3  # rows between two looks at the recent readings


@dataclass
class Knowledge:
    """All that has been learned of one sensor."""

    profile: Profile
    habits: Habits
    record: Record
    case: Case
    samples: bytes
    reason: str | None


class Learning:
    def __init__(self, setup: Setup) -> None:
        self._setup, count = setup, len(setup.sensors)
        self.profiles = [Profile() for _ in range(count)]
        self.habits = [Habits() for _ in range(count)]
        self.samples = Samples(count)
        self.calibration = Calibration(setup)
        self.diagnosis = Diagnosis(self.profiles, self.habits, [s.reference for s in setup.sensors])
        self.reasons: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self.spread = 0.0
        self.notices: list[Notice] = []
        self._warned: set[str] = set()
        self.rows = 0  # ticks with a reading, so far
        self._recent: list[list[tuple[float, float, float, float, float]]] = [[] for _ in range(count)]

    def knowledge(self, sensor: int) -> Knowledge:
        return Knowledge(
            self.profiles[sensor],
            self.habits[sensor],
            self.calibration.records[sensor],
            self.diagnosis.cases[sensor],
            self.samples.save(sensor),
            self.reasons.get(self._setup.sensors[sensor].name),
        )

    def adopt(self, sensor: int, known: Knowledge, with_verdict: bool) -> None:
        self.profiles[sensor], self.habits[sensor] = known.profile, known.habits
        self.calibration.records[sensor] = known.record
        self.samples.load(sensor, known.samples)
        if not with_verdict:
            self.calibration.move(
                sensor, -known.profile.moved * (1 + known.profile.line.slope), known.profile
            )
            known.profile.verdict, known.habits.run = None if known.profile.ready else "learning", 0
        elif not known.profile.trusted:
            self.reasons[self._setup.sensors[sensor].name] = known.reason or ""
        if with_verdict:
            self.diagnosis.cases[sensor] = known.case

    def inherit(self, sensor: int, known: Heritage, level: float, drift: float) -> None:
        self.calibration.inherit(sensor, known, level, any(s.reference for s in self._setup.sensors))
        self.habits[sensor].readings = int(known.readings) + 1
        self.habits[sensor].last = known.gain * level + known.offset
        profile, noise = self.profiles[sensor], known.noise
        profile.noise = profile.least_noise = profile.most_noise = profile.inherited = noise
        profile.ready, profile.verdict, profile.change = True, known.verdict, 2 * noise + drift
        if not profile.trusted:
            self.diagnosis.cases[sensor].fault = "stuck" if known.verdict == "stuck" else "biased"
            self.reasons[self._setup.sensors[sensor].name] = f"it was {known.verdict} before the restart"

    def hold_level(self, level: float, centre: float | None) -> None:
        """Calibrate anew. With a `centre`, keep the group's level where that put it, whoever has gone."""
        self._calibrate(level)
        if centre is not None and (change := centre - self.calibration.centre):
            for profile in self.profiles:
                profile.moved += change
            self._calibrate(level)

    def _calibrate(self, level: float) -> None:
        with np.errstate(all="ignore"):
            self.calibration.describe(self.profiles, level)
        offsets = [p.line.bias(level) for p, h in zip(self.profiles, self.habits, strict=True) if h.readings]
        self.spread = max(offsets, default=0.0) - min(offsets, default=0.0)

    def _warn_of_units(self) -> None:
        setups = self._setup.sensors
        readings = {
            setup.name: [sample[1] for sample in recent]
            for setup, recent, profile in zip(setups, self._recent, self.profiles, strict=True)
            if profile.trusted and not profile.moved and len(recent) >= JOINING and not setup.any_scale
        }
        found = mismatches(readings) if self._setup.kind == "level" else {}
        told = [(name, text) for name, text in found.items() if name not in self._warned]
        self.notices += [Notice("warning", None, text) for _, text in told]
        self.warnings, self._warned = found, self._warned | set(found)

    def absorb(self, step: Step) -> None:
        row = step.row
        sent = [sensor for sensor, reading in enumerate(row.readings) if reading == reading]
        for sensor, leap in step.ended:
            leaps = self.profiles[sensor].leaps
            leaps[:] = [*leaps[1 - LEAPS_KEPT :], leap]
        claims = {c.sensor: c for c in step.claims}
        due = False
        self.rows += bool(sent)
        for sensor in sent:
            due |= self._note(sensor, step, claims.get(sensor))
        self._meet_references(step)
        if not sent:
            return
        findings = list(self.diagnosis.observe(step))
        if not self.rows % _REVIEW:
            findings += self.diagnosis.review(row.live)
        for finding in findings:
            self._act(finding, step.value)
        if due or findings or not self.rows % RECENT:
            self.fit(step.value)

    def _note(self, sensor: int, step: Step, c: Claim | None) -> bool:
        """Take in one reading. Says whether the sensor has now sent enough more to be fitted again."""
        profile, habits, reading = self.profiles[sensor], self.habits[sensor], step.row.readings[sensor]
        if not habits.readings:
            profile.founder = max(other.readings for other in self.habits) < LEARNED and profile.founder
        habits.note(step.row.tick, reading)
        if profile.verdict != "stuck" and (c is None or c.new):
            believed = c is None or c.believed
            if believed and (c is None or not c.idle or all(other.run for other in step.claims)):
                self.calibration.records[sensor].group.add(step.value, step.value - reading)
            if habits.run <= SHORT_RUN:
                motion = step.after.motion
                assert motion is not None
                sample = (
                    self.rows,
                    reading,
                    _gap(c, step),
                    motion.mean - motion.trail,
                    step.row.stated[sensor],
                )
                self._recent[sensor].append(sample)
                if believed:
                    self.samples.waiting[sensor].append(sample)
                elif not profile.trusted:
                    self.samples.waiting[sensor].append((self.rows, reading, nan, nan, sample[-1]))
        return habits.readings in _FITTED_AT

    def _meet_references(self, step: Step) -> None:
        """Pair each sensor with the references whenever the rarer of the two reports."""
        references = [c for c in step.claims if c.reference and c.believed]
        if not references:
            return
        value = sum([c.reading for c in references]) / len(references)
        interval = min(self.profiles[c.sensor].interval for c in references)
        fresh, age = any(c.new for c in references), step.row.tick - max(c.tick for c in references)
        for c in step.claims:
            case, rarer = self.diagnosis.cases[c.sensor], self.profiles[c.sensor].interval >= interval
            believed = c.believed or (not rarer and not c.abrupt and not any(case.refusals[-1:]))
            if (
                not c.reference
                and c.trusted
                and believed
                and ((c.new and fresh) or (c.new and age < interval if rarer else fresh))
            ):
                self.calibration.meet(c.sensor, step.row.tick, c.reading, value, self.profiles[c.sensor])

    def _act(self, finding: Finding, level: float) -> None:
        sensor, kind, reason, size = finding
        case = self.diagnosis.cases[sensor]
        if kind == "louder":
            self.samples.forget(sensor)
            self.samples.waiting[sensor] += [
                (*s[:2], nan, nan, s[4]) for s in self._recent[sensor][-WITNESSED:]
            ]
            self.fit(level)
            if (loudness := self.diagnosis.loudness(sensor)) < NOISIER or self._setup.sensors[
                sensor
            ].reference:
                return
            kind, reason = "noisy", f"its noise has grown to {loudness:.0f} times that of the others"
        elif kind == "settled":
            self.calibration.move(sensor, size, self.profiles[sensor])
            self.notices.append(
                Notice(
                    "calibration",
                    sensor,
                    f"has settled at a new offset, {size:+.3g} from the old one, and is calibrated afresh",
                )
            )
            case.residuals = [residual - size for residual in case.residuals]
            kind, reason = "well", "it has been calibrated afresh"
        elif kind != "well":
            self.calibration.retract(sensor, size)
        case.fault = None if kind == "well" else kind
        case.biases, case.alone, case.unjudged = [], 0, 0
        self._judge(sensor, None if kind == "well" else "stuck" if kind == "stuck" else "faulty", reason)

    def _judge(self, sensor: int, verdict: Verdict | None, reason: str) -> None:
        name, profile = self._setup.sensors[sensor].name, self.profiles[sensor]
        if verdict != profile.verdict:
            profile.verdict = verdict
            self.notices.append(Notice("verdict", sensor, reason))
        others = {other: text for other, text in self.reasons.items() if other != name}
        self.reasons = others if profile.trusted else others | {name: reason}

    def fit(self, level: float) -> None:
        """Bring the profiles up to date. `level` is the present estimate."""
        profiles, setups = self.profiles, self._setup.sensors
        heard = [sensor for sensor, habits in enumerate(self.habits) if habits.readings]
        for sensor in heard:
            self.habits[sensor].describe(profiles[sensor])
            del self._recent[sensor][:-WITNESSED]
        self.samples.gather()
        gains, steps = np.array([(1 + p.line.slope, p.step) for p in profiles]).T
        with np.errstate(all="ignore"):
            noises = self.samples.noises(
                gains, steps, np.array([nan if s.noise is None else s.noise for s in setups])
            )
            wanders = self.samples.wanders([p.trusted for p in profiles])
        for sensor in heard:
            p = profiles[sensor]
            if p.inherited and self.samples.count(sensor) < LEARNED:
                continue
            p.inherited = 0.0
            p.noise, p.least_noise, p.most_noise, change, p.share = (float(part[sensor]) for part in noises)
            p.change, p.lag = change / p.interval, float(wanders.lag[sensor])
            p.wander, p.room = wanders.pooled * (setups[sensor].noise is None), float(wanders.usual[sensor])
            if setups[sensor].reference:
                p.most_noise = max(p.most_noise, float(wanders.scatter[sensor]) / 2 * (p.interval > 2))
        self._calibrate(level)
        self._warn_of_units()

        offsets = [profiles[sensor].line.offset for sensor in heard]
        middle = median(offsets)
        ill_set = (OFFSET_WANDER * median([abs(offset - middle) for offset in offsets])) ** 2
        opened = any(p.ready and p.trusted for p in profiles)
        for sensor in heard:
            p, readings = profiles[sensor], self.habits[sensor].readings
            p.room += ill_set / 16
            p.ready = p.ready or readings >= (
                OPENING if not opened else 1 if setups[sensor].reference else JOINING
            )
            if p.verdict == "learning" and readings >= LEARNED:
                self._judge(sensor, None, "enough has been learned of it")


def _gap(c: Claim | None, step: Step) -> float:
    """How far a reading lies from the others of its tick or, if they take turns, from the prediction."""
    if c is None or step.forecast is None:
        return nan
    total = weight = 0.0
    others = False
    for other in step.claims:
        if other is not c and other.believed:
            total, weight, others = (
                total + other.weight * (c.value - other.value),
                weight + other.weight,
                True,
            )
    return total / weight if weight else c.value - step.forecast.mean if others else nan
