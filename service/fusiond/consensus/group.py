"""One group of sensors: readings in; the estimate, and what is known of each sensor, out."""

from collections.abc import Mapping, Sequence
from math import isfinite, nan, sqrt
from typing import Any

from fusiond.consensus import angle, motion, stored
from fusiond.consensus.counter import Totals
from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.learning.learner import Learning
from fusiond.consensus.limits import GATE, NOISE_MEMORY
from fusiond.consensus.records import Believed, Heritage, Notice, Outcome, Setup, Standing, Verdict
from fusiond.consensus.state import Row, Step
from fusiond.consensus.timeline import Timeline


class Consensus:
    """Lists are by sensor, in the order of the setup."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._stated = [(s.offset or 0.0, s.scale or 1.0) for s in setup.sensors]
        self._begin()

    def _begin(self) -> None:
        count = len(self._setup.sensors)
        self._learning = Learning(self._setup)
        self._timeline = Timeline(self._learning.sensors)
        self._totals = Totals([None] * count) if self._setup.kind == "counter" else None
        self._taken: list[Step] = []
        self._clock: int | None = None  # the newest tick, by its own count
        self._ahead = 0  # of the caller's ticks, since those have stepped back
        self._heading: float | None = None  # of an angle: the estimate, or before that the first reading
        self._misfit = self._misfits = 0.0

    @property
    def verdicts(self) -> list[Verdict | None]:
        return [profile.verdict for profile in self._learning.sensors.profiles]

    @property
    def reasons(self) -> dict[str, str]:
        """By name, for the sensors that are stuck or faulty. A change makes a new one."""
        return self._learning.reasons

    @property
    def warnings(self) -> list[str]:
        return list(self._learning.units.warnings.values())

    @property
    def consistency(self) -> float | None:
        """The recent mean of the squared normalised innovations."""
        return self._misfit if self._misfits > 1 else None

    @property
    def process_noise(self) -> float | None:
        state = self._timeline.newest.motion
        return None if state is None else state.usual_drift

    def step(
        self,
        tick: int,
        readings: Sequence[float],
        live: Sequence[bool],
        late: Sequence[tuple[int, int, float]] = (),
        stated: Mapping[tuple[int, int], float] | None = None,
    ) -> Outcome | None:
        """Take a tick's readings, NaN for none. Ticks may be left out. None until there is an estimate.

        `live` says which sensors are not silent. `late` holds (tick, sensor, reading) for earlier ticks, and
        `stated` the variances that readings came with, by (tick, sensor).
        """
        try:
            outcome = self._step(tick, readings, live, late, stated)
            if outcome is None or isfinite(outcome.value + outcome.uncertainty + outcome.spread):
                return outcome
        except (ArithmeticError, ValueError):
            pass
        return self._restart("the estimate has overflowed", tick, readings, live)

    def _restart(
        self, why: str, tick: int, readings: Sequence[float], live: Sequence[bool]
    ) -> Outcome | None:
        before = self.verdicts
        self._begin()
        self._learning.notices.append(Notice("reset", None, f"{why}: it starts again from these readings"))
        self._learning.notices += [
            Notice("verdict", sensor, "it starts again")
            for sensor, verdict in enumerate(before)
            if verdict != "learning"
        ]
        return self._step(tick, readings, live, (), None)

    def _step(
        self,
        tick: int,
        readings: Sequence[float],
        live: Sequence[bool],
        late: Sequence[tuple[int, int, float]],
        stated: Mapping[tuple[int, int], float] | None,
    ) -> Outcome | None:
        now = self._count(tick)
        refused: list[int] = []
        stated, earlier = stated or {}, []
        for at, sensor, reading in sorted(late):
            own = [reading if other == sensor else nan for other in range(len(readings))]
            if (level := self._levels(at + self._ahead, own, live, refused)[sensor]) == level:
                earlier.append((at + self._ahead, sensor, level, stated.get((at, sensor), 0.0)))
        variances = [stated.get((tick, sensor), 0.0) for sensor in range(len(readings))]
        row = Row(now, self._levels(now, readings, live, refused), variances, tuple(live))
        if self._totals is not None and self._totals.began_with_junk():
            return self._restart("the first total was junk", tick, readings, live)

        self._taken = self._timeline.extend(row, earlier)  # `stages/tick.py`, for each tick that has changed
        if not self._taken or self._taken[-1].row.tick != now:
            return None
        step, new = self._taken[-1], {(at, sensor) for at, sensor, _, _ in earlier}
        for taken in self._taken:
            for c in taken.claims:
                if c.sent and not c.believed and (taken is step or (taken.row.tick, c.sensor) in new):
                    refused.append(c.sensor)
        self._learn(now, step)
        return self._outcome(step, refused)

    def _count(self, tick: int) -> int:
        """The group's own number for a tick, which rises even where the caller's has stepped back."""
        if self._clock is not None and tick + self._ahead <= self._clock:
            self._ahead = self._clock + 1 - tick
        self._clock = tick + self._ahead
        return self._clock

    def _levels(
        self, tick: int, readings: Sequence[float], live: Sequence[bool], refused: list[int]
    ) -> list[float]:
        """The readings less their stated calibration, as points on one unbroken line."""
        levels = [
            (float(y) - offset) / scale for y, (offset, scale) in zip(readings, self._stated, strict=True)
        ]
        if self._setup.kind == "angle":
            state, profiles = self._timeline.newest.motion, self._learning.sensors.profiles
            first = next((y for y in levels if y == y), None) if self._heading is None else self._heading
            self._heading = first if state is None else state.mean
            return angle.unwrap(levels, [p.line.offset for p in profiles], self._heading, self._setup.turn)
        if self._totals is not None:
            ranked = sorted(range(len(levels)), key=lambda sensor: not self._setup.sensors[sensor].reference)
            leader = ranked[0] if live[ranked[0]] else None
            for sensor in (sensor for sensor in ranked if levels[sensor] == levels[sensor]):
                total = self._totals.read(sensor, tick, levels[sensor], leader)
                levels[sensor] = nan if total is None else total
                refused += [sensor] * (total != total)
        return levels

    def _learn(self, tick: int, newest: Step) -> None:
        if _is_news(newest):
            text = "the readings show a sudden change, and the estimate follows it"
            self._learning.notices.append(Notice("step", None, text))
        while step := self._timeline.settle(tick):
            if self._learning.absorb(step):
                self._timeline.retake()
            if (joint := step.joint) and (forecast := step.forecast):
                misfit = (joint.value - forecast.mean) ** 2 / (forecast.variance + joint.noise)
                self._misfits = lesser(self._misfits + 1, 2 * NOISE_MEMORY)
                self._misfit += (lesser(misfit, GATE**2) - self._misfit) / self._misfits

    def _outcome(self, step: Step, refused: list[int]) -> Outcome:
        setup, (value, variance, uncertainty) = self._setup, step.estimate
        if setup.kind == "angle":
            value, uncertainty = angle.wrap(value, setup.turn), lesser(uncertainty, setup.turn / 2)
        elif self._totals is not None:
            value, uncertainty = self._totals.publish(value, uncertainty)
        value = greater(setup.range[0], lesser(value, setup.range[1]))
        notices, self._learning.notices = self._learning.notices, []
        return Outcome(value, variance, uncertainty, self._learning.spread, refused, notices)

    def believed(self) -> list[Believed]:
        """The ticks that the last step took, or took again."""
        return [_believed(step, self._ahead) for step in self._taken]

    def standings(self) -> list[Standing]:
        return [self._standing(sensor) for sensor in range(len(self._stated))]

    def _standing(self, sensor: int) -> Standing:
        moment, profile = self._timeline.newest, self._learning.sensors.profiles[sensor]
        weight = moment.doubts.weights[sensor] * profile.trusted if moment.doubts.weights else 0.0
        if not self._learning.habits[sensor].readings:
            return Standing(profile.verdict, weight, None, None, None, None)
        (offset, scale), (gain, zero), trace = (
            self._stated[sensor],
            profile.line.inverse(),
            moment.traces[sensor],
        )
        score = None if trace is None else trace.residual / sqrt(profile.most_noise + motion.TINY)
        return Standing(profile.verdict, weight, scale * zero + offset, scale * gain, profile.noise, score)

    def save(self) -> dict[str, Any]:
        return stored.save(
            self._setup, self._learning, self._timeline, self._totals, self._clock, self._ahead
        )

    def load(self, data: Any, renamed: Mapping[str, str] | None = None, resume: bool = True) -> None:
        """Take up what `save` gave, for the sensors that are still there. Raises ValueError if it is damaged.

        `renamed` gives the old name for a new one. Without `resume`, only calibration and noise are kept.
        """
        self._learning, self._timeline, self._totals, self._clock, self._ahead = stored.load(
            self._setup, data, renamed or {}, resume
        )

    def inherit(
        self,
        sensors: Mapping[str, Heritage],
        estimate: tuple[int, float, float] | None,
        process_noise: float | None,
    ) -> None:
        """Start from what another learner knew: the sensors by name, and the last (tick, value, variance)."""
        level = 0.0 if estimate is None else estimate[1]
        for sensor, (setup, (offset, scale)) in enumerate(
            zip(self._setup.sensors, self._stated, strict=True)
        ):
            if (known := sensors.get(setup.name)) is not None and known.readings > 0:
                own = known._replace(offset=(known.offset - offset) / scale, gain=known.gain / scale)
                self._learning.inherit(sensor, own, level, process_noise or 0.0)
        self._learning.hold_level(level, 0.0)
        if estimate is not None:
            tick, value, variance = estimate
            self._clock = tick - 1
            start = motion.start(tick - 1, value, variance, process_noise or variance)
            self._timeline.base = self._timeline.base._replace(motion=start)


def _is_news(step: Step) -> bool:
    """Whether the estimate has leapt, and not just gone on with a change that was told already."""
    state = step.after.motion
    if not (step.joint and step.forecast and state and state.leap > (GATE * step.forecast.movement / 2) ** 2):
        return False
    return any(c.abrupt for c in step.claims)


def _believed(step: Step, ahead: int) -> Believed:
    values, variances = ([nan] * len(step.row.readings) for _ in range(2))
    if step.forecast is None:  # in the opening only the plain answer can be relied on
        for sensor in (sensor for sensor, y in enumerate(step.row.readings) if y == y):
            values[sensor], variances[sensor] = step.estimate.value, step.estimate.variance * len(values)
    for c in step.claims:
        if c.weight and step.joint:
            values[c.sensor], variances[c.sensor] = c.value, (step.joint.noise + step.joint.hidden) / c.weight
    state = step.after.motion
    return Believed(step.row.tick - ahead, values, variances, state.leap if state and step.joint else 0.0)
