"""Judges sensors over many readings: stuck, off to one side, far noisier than before, or well again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, sqrt
from statistics import median
from typing import Literal, NamedTuple

from fusiond.consensus.learning import stuck
from fusiond.consensus.learning.habits import Habits
from fusiond.consensus.limits import (
    ABANDONED,
    BIAS,
    CONVICTED,
    DIFFERENT,
    FORGIVEN,
    JUNK,
    NOISIER,
    PROBATION,
    REFUTED,
    REVIEW,
    SETTLED,
    STEADY,
    WANDER_ROOM,
    WITNESSED,
)
from fusiond.consensus.state import Sensors, Step

Fault = Literal["stuck", "biased", "noisy"]


class Finding(NamedTuple):
    """`louder`: learn its noise again. `settled`: it has a new offset. `restored`: it needs none."""

    sensor: int
    kind: Fault | Literal["well", "louder", "settled", "restored"]
    reason: str = ""
    size: float = 0.0  # of a bias: the readings that it has spoilt. Of a new offset: the bias


@dataclass(slots=True)
class Case:
    """What is on file about one sensor."""

    fault: Fault | None = None
    # For each recent reading: its residual, the variance allowed for lag and gain, and if it was refused.
    recent: list[tuple[float, float, bool]] = field(default_factory=list)
    run: stuck.Run | None = None
    # While it is faulty:
    biases: list[float] = field(default_factory=list)  # one for each WITNESSED readings
    limit: float = inf  # the bias for which it was convicted
    unjudged: int = 0  # readings since the last of those
    alone: int = 0  # readings for which no trusted sensor has been there to judge it by

    def close(self, fault: Fault | None) -> None:
        self.fault, self.biases, self.unjudged, self.alone = fault, [], 0, 0
        self.limit = self.limit if fault == "biased" else inf


class _Bench(NamedTuple):
    """The trusted sensors, by which each one is judged."""

    bias: float  # of the references, else of the middle one
    variance: float  # by which a sound sensor may differ from that, beyond its own errors
    room: float


class Diagnosis:
    def __init__(self, sensors: Sensors, habits: Sequence[Habits]) -> None:
        self._sensors, self._habits = sensors, habits
        self.cases = [Case() for _ in habits]

    def observe(self, step: Step) -> list[Finding]:
        """What one tick shows."""
        findings, value = [], step.estimate.value
        for c in step.claims:
            if c.new and c.sent:
                case, trace = self.cases[c.sensor], step.after.traces[c.sensor]
                case.recent.append((c.value - value, c.allowance, not c.believed))
                case.unjudged += 1
                # One that only repeats is left to be found stuck.
                refused = c.trusted and not (c.believed or c.reference) and c.run < CONVICTED - 1
                if refused and trace and trace.excursion and trace.excursion.contradicted >= CONVICTED:
                    reason = f"the other sensors keep contradicting it, by {abs(c.value - value):.3g}"
                    findings.append(Finding(c.sensor, "biased", reason))
        for sensor, (reading, case) in enumerate(zip(step.row.readings, self.cases, strict=True)):
            repeating = self._habits[sensor].run > 1 or case.run or case.fault == "stuck"
            if repeating and reading == reading and (finding := self._watch_run(sensor, step)):
                findings.append(finding)
        return findings

    def were_refused(self) -> list[bool]:
        """Whether each sensor's newest observed reading was."""
        return [bool(case.recent) and case.recent[-1][2] for case in self.cases]

    def _watch_run(self, sensor: int, step: Step) -> Finding | None:
        case, habits, profile = self.cases[sensor], self._habits[sensor], self._sensors.profiles[sensor]
        others = [c for c in step.claims if c.believed and c.sensor != sensor]
        if not habits.run:
            case.run = None
            if case.fault != "stuck":
                return None
            case.recent = []
            if others and not self._sensors.setup.sensors[sensor].reference:
                return Finding(sensor, "biased", "its value changes again, and it has yet to agree")
            return Finding(sensor, "well", "its value changes again")
        repeater = stuck.Repeater(profile, habits, self._sensors.setup.sensors[sensor].hold, others)
        case.run = repeater.follow(case.run)
        if case.fault == "stuck":
            return (
                Finding(sensor, "well", "the others rest beside it")
                if repeater.has_company(case.run)
                else None
            )
        reason = repeater.why_stuck(case.run)
        return None if reason is None else Finding(sensor, "stuck", reason)

    def is_uneasy(self, step: Step) -> bool:
        """Whether a review might find anything: a sensor is distrusted, is refused, or leans to one side."""
        return any(
            not (c.believed and trace) or trace.lean * trace.lean > c.noise / BIAS
            for c in step.claims
            for trace in [step.after.traces[c.sensor]]
        )

    def review(self, live: Sequence[bool], may_accuse: bool) -> Iterator[Finding]:
        """What the recent readings show, taken together."""
        profiles, setups, biases = self._sensors.profiles, self._sensors.setup.sensors, {}
        for sensor, case in enumerate(self.cases):
            del case.recent[: -2 * WITNESSED]
            if live[sensor] and len(case.recent) >= CONVICTED and case.fault != "stuck":
                biases[sensor] = median([residual for residual, _, _ in case.recent[-WITNESSED:]])
                if self._is_louder(sensor):
                    case.recent = case.recent[-1:]
                    yield Finding(sensor, "louder")
                    return
        if self._is_refuted(biases):
            yield from (Finding(sensor, "restored") for sensor in biases)
            return
        trusted = {sensor: bias for sensor, bias in biases.items() if profiles[sensor].trusted}
        references = [sensor for sensor in trusted if setups[sensor].reference]
        bench = self._bench(trusted, references or list(trusted))
        if may_accuse and (references or sum([profiles[sensor].share for sensor in trusted]) > 2):
            yield from self._accuse({s: bias for s, bias in trusted.items() if s not in references}, bench)
        for sensor, bias in biases.items():
            if sensor not in trusted:
                yield from self._appeal(sensor, bias - bench.bias, self._limit(sensor, bench), bool(trusted))

    def _bench(self, trusted: dict[int, float], leaders: list[int]) -> _Bench:
        if not trusted:
            return _Bench(0.0, 0.0, 0.0)
        profiles = self._sensors.profiles
        middle = median([trusted[sensor] for sensor in leaders])
        centre = median(trusted.values())
        typical = median([abs(bias - centre) for bias in trusted.values()]) if len(trusted) > 2 else 0.0
        noise = median([profiles[sensor].most_noise for sensor in leaders]) / len(leaders)
        return _Bench(middle, noise + 2 * typical**2, median([profiles[sensor].room for sensor in trusted]))

    def _limit(self, sensor: int, bench: _Bench) -> float:
        """The bias beyond which a sensor is faulty. A passing excuse delays a verdict, but lifts none."""
        profile = self._sensors.profiles[sensor]
        allowances = [allowance for _, allowance, _ in self.cases[sensor].recent[-WITNESSED:]]
        allowance = max(allowances) if profile.trusted else median(allowances)
        own = profile.most_noise + profile.step**2 / 4 + profile.line.error + allowance
        if profile.shown is not None:  # an error that a reference has often seen is no fault
            own += (DIFFERENT / BIAS) ** 2 * profile.wander
        return sqrt(BIAS**2 * (own + bench.variance) + WANDER_ROOM**2 * max(profile.room, bench.room))

    def _accuse(self, biases: dict[int, float], bench: _Bench) -> Iterator[Finding]:
        """At most one sensor, since one that is off makes the others look off the other way."""
        profiles = self._sensors.profiles
        suspects = [
            (abs(bias - bench.bias), self._limit(sensor, bench), sensor)
            for sensor, bias in biases.items()
            if profiles[sensor].verdict is None
            and (bias - bench.bias) ** 2 > BIAS**2 * profiles[sensor].noise
        ]
        if suspects:
            size, limit, sensor = max(suspects, key=lambda suspect: suspect[0] / suspect[1])
            if size > limit:
                size = abs(median([own[0] for own in self.cases[sensor].recent[-REVIEW:]]) - bench.bias)
                side = "above" if biases[sensor] > bench.bias else "below"
                reason = (
                    f"it reads {size:.3g} {side} the others, where a sound sensor stays within {limit:.2g}"
                )
                if (run := self._habits[sensor].run) >= WITNESSED:
                    yield Finding(
                        sensor, "stuck", f"it has sent the same value {run + 1} times, and {reason}"
                    )
                else:
                    self.cases[sensor].limit = limit
                    yield Finding(sensor, "biased", reason, PROBATION)

    def _is_louder(self, sensor: int) -> bool:
        """Whether a third of its readings are refused, and because they scatter."""
        case = self.cases[sensor]
        if case.fault == "noisy" or 3 * sum([refused for _, _, refused in case.recent]) < 2 * WITNESSED:
            return False
        changes = [abs(b[0] - a[0]) for a, b in pairwise(case.recent)]
        return median(changes) ** 2 > DIFFERENT**2 * self._sensors.profiles[sensor].most_noise

    def _is_refuted(self, biases: dict[int, float]) -> bool:
        """Whether lively sensors agree, as they read, far better than what was learned of them allows."""
        sent = [self._habits[sensor].recent for sensor in biases]
        if not sent or any(self._habits[sensor].run for sensor in biases):
            return False
        span, profiles = max(map(max, sent)) - min(map(min, sent)), self._sensors.profiles
        learned = max([profiles[s].line.error + profiles[s].room + profiles[s].noise for s in biases])
        apart = max(biases.values()) - min(biases.values()) if self._sensors.footing != "anchor" else 0.0
        return apart > REFUTED * span or sqrt(learned) > REFUTED * JUNK * span

    def _appeal(self, sensor: int, bias: float, limit: float, witnessed: bool) -> Iterator[Finding]:
        case, profile = self.cases[sensor], self._sensors.profiles[sensor]
        if case.fault == "noisy" and witnessed and self.loudness(sensor) > FORGIVEN * NOISIER:
            return
        if len(case.biases) * WITNESSED < PROBATION:  # what its fault has taught meanwhile is no excuse
            limit = min(limit, case.limit)
        residuals = [residual for residual, _, _ in case.recent[-CONVICTED:]]
        if abs(bias) < FORGIVEN * limit and sorted(map(abs, residuals))[-2] < 2 * limit:
            yield Finding(sensor, "well", "it agrees with the estimate again")
        elif case.unjudged >= WITNESSED:
            case.alone = 0 if witnessed else case.alone + case.unjudged
            case.biases = [*case.biases[1 - SETTLED // WITNESSED :], bias] if witnessed else []
            case.unjudged = 0
            if case.alone >= ABANDONED:
                yield Finding(sensor, "well", "no other sensor is left to contradict it")
            elif self._has_settled(sensor, limit):
                yield Finding(sensor, "settled", size=median(case.biases))
            elif (
                len(case.biases) > 1 and profile.moved and _are_near(case.biases[-2:], -profile.moved, limit)
            ):
                yield Finding(sensor, "settled", size=-profile.moved * (1 + profile.line.slope))

    def _has_settled(self, sensor: int, limit: float) -> bool:
        biases = self.cases[sensor].biases
        return len(biases) >= SETTLED // WITNESSED and _are_near(sorted(biases)[2:-2], median(biases), limit)

    def loudness(self, sensor: int) -> float:
        """Its deviation, over that of the noisiest other sensor that is trusted."""
        profiles = self._sensors.profiles
        others = [p.noise for other, p in enumerate(profiles) if other != sensor and p.trusted and p.ready]
        return sqrt(profiles[sensor].noise / max(others, default=inf))


def _are_near(biases: list[float], offset: float, limit: float) -> bool:
    return all(2 * abs(bias - offset) < max(limit, STEADY * abs(offset)) for bias in biases)
