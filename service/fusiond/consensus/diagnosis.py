"""Judges sensors over many readings: stuck, off to one side, far noisier than before, or well again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, sqrt
from statistics import median
from typing import Literal, NamedTuple

from fusiond.consensus.habits import Habits
from fusiond.consensus.limits import (
    ABANDONED,
    BIAS,
    CONVICTED,
    FORGIVEN,
    GATE,
    LEARNED,
    NOISIER,
    SETTLED,
    STEADY,
    WANDER_ROOM,
    WITNESSED,
)
from fusiond.consensus.state import Profile
from fusiond.consensus.tick import Step

Kind = Literal["stuck", "biased", "noisy", "well", "settled", "louder"]


class Finding(NamedTuple):
    sensor: int
    kind: Kind
    reason: str = ""
    size: float = 0.0  # stuck or biased: the readings that it has spoilt. settled: the bias


@dataclass(slots=True)
class Case:
    """What is on file about one sensor."""

    fault: Kind | None = None
    # For each recent reading: its residual, the variance allowed for lag and gain, and if it was refused.
    residuals: list[float] = field(default_factory=list)
    allowances: list[float] = field(default_factory=list)
    refusals: list[bool] = field(default_factory=list)
    peers: list[float] = field(
        default_factory=list
    )  # while it repeats: what the others read, and their extremes
    leapt: bool = False  # to the value that it repeats
    biases: list[float] = field(default_factory=list)  # while it is faulty: one for each WITNESSED readings
    unjudged: int = 0  # readings since the last of those
    alone: int = 0  # readings for which no trusted sensor has been there to judge it by


class Diagnosis:
    def __init__(
        self, profiles: Sequence[Profile], habits: Sequence[Habits], references: Sequence[bool]
    ) -> None:
        self._profiles, self._habits, self._references = profiles, habits, references
        self.cases = [Case() for _ in profiles]

    def observe(self, step: Step) -> Iterator[Finding]:
        """What one tick shows."""
        for c in step.claims:
            if not (c.new and c.sent):
                continue
            case, trace = self.cases[c.sensor], step.after.traces[c.sensor]
            case.residuals.append(c.value - step.value)
            case.allowances.append(c.allowance)
            case.refusals.append(not c.believed)
            case.unjudged += 1
            if not c.run:
                case.leapt = c.abrupt
            excursion = None if trace is None else trace.excursion
            if (
                c.trusted
                and excursion is not None
                and not c.reference
                and not c.believed
                and excursion.contradicted >= CONVICTED
                and c.run < CONVICTED - 1
            ):
                yield Finding(
                    c.sensor,
                    "biased",
                    f"the other sensors keep contradicting it, by {abs(c.value - step.value):.3g}",
                )
        for sensor, reading in enumerate(step.row.readings):
            if reading == reading and (
                self._habits[sensor].run or self.cases[sensor].peers or self.cases[sensor].fault == "stuck"
            ):
                yield from self._watch_run(sensor, step)

    def _watch_run(self, sensor: int, step: Step) -> Iterator[Finding]:
        case, habits, profile = self.cases[sensor], self._habits[sensor], self._profiles[sensor]
        if not habits.run:
            case.peers = []
            if case.fault == "stuck":
                case.residuals, case.allowances, case.refusals = [], [], []
                alone = not any(c.believed for c in step.claims)
                yield Finding(
                    sensor,
                    "well" if alone else "biased",
                    "its value changes again" + ", and it has yet to agree" * (not alone),
                )
            return
        if habits.run < 2:
            return
        others = [c for c in step.claims if c.believed and c.sensor != sensor] if step.claims else []
        heard = [c for c in others if c.weight]
        if heard:
            level = sum([c.weight * c.value for c in heard]) / sum([c.weight for c in heard])
            if case.peers:
                level = case.peers[0] + (level - case.peers[0]) / 4
            case.peers = [level, min([level, *case.peers[1:2]]), max([level, *case.peers[2:]])]
        if habits.run < CONVICTED - 1:
            return
        repeated = f"it has sent the same value {habits.run + 1} times"
        stopped = habits.run >= habits.stopped
        if not others or not case.peers:
            if stopped and not (case.leapt or habits.at_an_end or case.fault):
                yield Finding(sensor, "stuck", repeated, habits.run)
            return

        level, lowest, highest = case.peers
        value = habits.last + profile.line.correction(habits.last)
        witness = min(others, key=lambda c: c.tolerance)
        step_size = max(
            profile.step, profile.held_step * (step.row.readings[sensor] != step.row.readings[sensor])
        )
        room = (
            step_size
            + sqrt(3 * witness.rounding)
            + 3 * sqrt(witness.noise / 2 + profile.noise + profile.room + witness.allowance)
        )
        apart, lively = abs(level - value) > room, any(not c.idle and c.run < habits.run for c in others)
        if case.fault == "stuck":
            if not lively and abs(level - value) < FORGIVEN * room:
                yield Finding(sensor, "well", "the other sensors have come to rest beside it")
        elif habits.run > profile.stale_runs and (
            (lively and stopped and (apart or not (case.leapt or habits.at_an_end)))
            or (apart and highest - lowest > 2 * room)
            or (apart and lively and abs(level - value) > GATE * room)
        ):
            yield Finding(
                sensor,
                "stuck",
                f"{repeated}, while the others read {level:.4g} and it {value:.4g}",
                habits.run,
            )

    def review(self, live: Sequence[bool]) -> Iterator[Finding]:
        """What the recent readings show, taken together."""
        profiles, biases = self._profiles, {}
        for sensor, case in enumerate(self.cases):
            for recent in (case.residuals, case.allowances, case.refusals):
                del recent[: -2 * WITNESSED]
            if live[sensor] and len(case.residuals) >= CONVICTED and case.fault != "stuck":
                biases[sensor] = median(case.residuals[-WITNESSED:])
                if (
                    case.fault != "noisy"
                    and 3 * sum(case.refusals) >= 2 * WITNESSED
                    and self._is_louder(sensor)
                ):
                    case.refusals = []
                    yield Finding(sensor, "louder")
        trusted = {sensor: bias for sensor, bias in biases.items() if profiles[sensor].trusted}
        leaders = [sensor for sensor in trusted if self._references[sensor]] or list(trusted)
        middle = median([trusted[sensor] for sensor in leaders] or [0.0])
        typical = median([abs(bias - middle) for bias in trusted.values()]) if len(trusted) > 2 else 0.0
        noise = median([profiles[sensor].most_noise for sensor in leaders] or [0.0]) / len(leaders or [0])
        room = median([profiles[sensor].room for sensor in trusted] or [0.0])

        def limit(sensor: int) -> float:
            profile, allowances = profiles[sensor], self.cases[sensor].allowances[-WITNESSED:]
            white = profile.most_noise + noise + profile.step**2 / 4 + profile.line.error
            return sqrt(
                BIAS**2 * (white + 2 * max(allowances) + 2 * typical**2)
                + WANDER_ROOM**2 * max(profile.room, room)
            )

        if sum(profiles[sensor].share for sensor in trusted) > 2 or len(leaders) < len(trusted):
            suspects = {
                s: abs(bias - middle) / limit(s)
                for s, bias in trusted.items()
                if not self._references[s] and profiles[s].verdict is None and bias != middle
            }
            if suspects and suspects[worst := max(suspects, key=suspects.__getitem__)] > 1:
                bias = trusted[worst] - middle
                side = "above" if bias > 0 else "below"
                reason = f"it reads {abs(bias):.3g} {side} the others, where {limit(worst):.2g} is the most"
                yield Finding(worst, "biased", reason, LEARNED)
        for sensor, bias in biases.items():
            if sensor not in trusted:
                yield from self._appeal(sensor, bias - middle, limit(sensor), bool(trusted))

    def _is_louder(self, sensor: int) -> bool:
        residuals = self.cases[sensor].residuals
        changes = [abs(b - a) for a, b in pairwise(residuals)]
        return median(changes) ** 2 > GATE * 2 * self._profiles[sensor].most_noise

    def _appeal(self, sensor: int, bias: float, limit: float, witnessed: bool) -> Iterator[Finding]:
        case = self.cases[sensor]
        recent = [abs(residual) for residual in case.residuals[-CONVICTED:]]
        if case.fault == "noisy" and witnessed and self.loudness(sensor) > FORGIVEN * NOISIER:
            return
        if abs(bias) < FORGIVEN * limit and sorted(recent)[-2] < 2 * limit:
            yield Finding(sensor, "well", "it agrees with the estimate again")
        elif case.unjudged >= WITNESSED:
            case.alone = 0 if witnessed else case.alone + case.unjudged
            case.biases = [*case.biases[1 - SETTLED // WITNESSED :], bias] if witnessed else []
            case.unjudged = 0
            if case.alone >= ABANDONED:
                yield Finding(sensor, "well", "no other sensor is left to contradict it")
            elif len(case.biases) >= SETTLED // WITNESSED:
                ranked = sorted(case.biases)
                if ranked[-3] - ranked[2] < max(limit, STEADY * abs(bias)):
                    yield Finding(sensor, "settled", "", median(ranked))

    def loudness(self, sensor: int) -> float:
        """Its deviation, over that of the noisiest other sensor that is trusted."""
        others = [p.noise for i, p in enumerate(self._profiles) if i != sensor and p.trusted and p.ready]
        return sqrt(self._profiles[sensor].noise / max(others, default=inf))
