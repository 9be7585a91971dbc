"""Joins a `Timeline` to its group: the configuration and the readings in; verdicts and figures out."""

from collections.abc import Sequence
from math import inf, sqrt
from typing import Any

from fusiond.errors import Key
from fusiond.estimation.colocation import LATER
from fusiond.estimation.linalg import Array
from fusiond.estimators.level.combine import loudness, precision
from fusiond.estimators.level.learning.history import Learned
from fusiond.estimators.level.learning.reference import growth_share
from fusiond.estimators.level.records import Fault, Measurement, Profile, Row, SensorSetup, Setup
from fusiond.estimators.level.step import State
from fusiond.estimators.level.timeline import Tick, Timeline
from fusiond.estimators.wording import OwnUnit
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Intake
from fusiond.model.choice import Family
from fusiond.model.group import GroupModel
from fusiond.records import Figures, SensorFigures, Status

Verdict = tuple[Status | None, str | None]  # with its reason


def _setup(model: GroupModel, family: Family) -> Setup:
    group, configs = model.group, list(model.group.sensors.values())
    sensors = []
    for sensor, value in zip(*family, strict=True):
        config, learns_offset = configs[sensor], model.unknowns.offsets[sensor]
        component = value - model.plant.spans[sensor].start
        free_gain = config.scale == "learn"
        sensors.append(
            SensorSetup(
                reference=config.reference is True,
                learns_offset=learns_offset,
                learns_gain=group.model.preset != "angle"
                and (free_gain or (learns_offset and config.scale is None)),
                free_gain=free_gain,
                noise=None
                if config.learns_noise
                else float(model.plant.sensors[sensor].noise[component, component]),
                tolerance=config.tolerance_parts,
                hold=config.hold,
            )
        )
    is_state = model.choice.kind == "level" or model.choice.screen_only
    walks = is_state and model.states == 1 and group.model.process_noise != "learn"
    return Setup(
        sensors=tuple(sensors),
        has_reference=any(sensor.reference for sensor in sensors),
        turn=group.model.turn,
        is_total=group.model.preset == "counter",
        range=group.range if group.range and is_state else (-inf, inf),
        process_noise=float(model.system.core_noise[0, 0]) if walks else None,
    )


class LevelFamily:
    """Lists are by sensor of the family."""

    def __init__(self, group: GroupIntake, model: GroupModel, family: Family, errors: Array) -> None:
        """`errors` is the group's row of `Calibration.error`, which others keep up to date."""
        self._errors = errors if model.is_corrected else None
        self.sensors, self.values, self._group, self._model = *family, group, model
        self.channels = [group.channels[sensor] for sensor in self.sensors]
        self.timeline = Timeline(_setup(model, family))
        offsets, gains = model.calibration()
        self._stated = [(float(offsets[value]), float(gains[value])) for value in self.values]
        self.verdicts: list[Verdict] = [("learning", None)] * len(self.sensors)
        self.spread = 0.0  # the range of the offsets
        self._reviewed: Learned | None = None  # as of the last `review`
        # Each sensor's fault and gap, as `verdicts` states them
        self._reported: list[tuple[Fault | None, float]] = [(None, 0.0)] * len(self.sensors)

    @property
    def state(self) -> State:
        return self.timeline.ticks[-1].state

    @property
    def white_variance(self) -> float:
        """The part of the estimate's variance that comes from white noise, and so averages away in time."""
        state = self.timeline.ticks[-1].state
        return min(state.filter.variance, state.errors.variance) if state.filter else 0.0

    def take(
        self, intake: Intake, tick: int, readings: Sequence[float], variances: Sequence[float] | None
    ) -> Tick | None:
        """The readings are less their stated calibration. Those that are refused are counted."""
        live, holding = [], []
        for channel in self.channels:
            live.append(channel.status != "silent")
            holding.append(channel.is_holding)
        errors = None if self._errors is None else self._errors[list(self.values)].tolist()
        row = Row(tick + self.timeline.ahead, readings, variances, live, holding, errors)
        taken = self.timeline.take(row, tick == intake.tick)
        if taken is not None:
            for m in taken.state.measurements:
                if m.sent and not m.believed:
                    intake.refuse(self._group, self.sensors[m.sensor], tick)
            for sensor in taken.refused:
                intake.refuse(self._group, self.sensors[sensor], tick)
        return taken

    def review(self) -> bool:
        """Bring `verdicts` and `spread` up to date with the newest tick. Says whether they may be new."""
        state = self.timeline.ticks[-1].state
        if state.learned is self._reviewed:
            for t, reported in zip(state.tracks, self._reported):  # noqa: B905
                if t and (t.health.fault, t.health.gap) != reported:
                    break
            else:
                return False
        else:
            self._announce(state)
        self.verdicts = [self._verdict(sensor, state) for sensor in range(len(self.sensors))]
        return True

    def _announce(self, state: State) -> None:
        """What a new fit has found."""
        learned, before, names = state.learned, self._reviewed, [channel.name for channel in self.channels]
        level, self._reviewed = state.estimate.value if state.estimate else 0.0, learned
        corrections = [p.line.correction_at(level) for p in learned.profiles if p]
        self.spread = max(corrections, default=0.0) - min(corrections, default=0.0)
        warned = {mismatch.sensor for mismatch in before.warnings} if before else set()
        for mismatch in learned.warnings:
            if mismatch.sensor not in warned:
                self._group.tell("mismatch", None, mismatch.sentence(names))
        for sensor, change in learned.recalibrated if before else ():
            text = (
                f"has settled {self._unit(sensor).size(change)} from its old offset, and is calibrated afresh"
            )
            self._group.tell("status", names[sensor], text)

    def _unit(self, sensor: int) -> OwnUnit:
        return OwnUnit(*self._model.unit_of(self.channels[sensor].name), *self.calibration(sensor))

    def _verdict(self, sensor: int, state: State) -> Verdict:
        t, p = state.tracks[sensor], state.learned.profiles[sensor]
        if t is None or t.health.fault is None:
            was_faulty, self._reported[sensor] = self._reported[sensor][0] is not None, (None, 0.0)
            reason = "it is trusted again" if was_faulty else "enough has been learned of it"
            return (None, reason) if p and p.established else ("learning", reason if was_faulty else None)
        self._reported[sensor], unit = (t.health.fault, t.health.gap), self._unit(sensor)
        if t.health.fault == "stuck":
            offset, gain = self._stated[sensor]
            sent = (
                ""
                if self.timeline.setup.is_total or self.timeline.setup.turn
                else f", {unit._replace(offset=offset, gain=gain).value(t.reading)}"
            )
            return "stuck", f"it keeps sending the same value{sent}"
        others = [m for m in state.measurements if m.sensor != sensor and m.believed]
        if t.health.fault == "noisy":
            own = [loudness(m, others) for m in state.measurements if m.sensor == sensor and others]
            return (
                "faulty",
                f"its noise has grown to {max(own, default=25.0) ** 0.5:.0f} times that of the others",
            )
        whom = "the reference" if any(m.stated.reference for m in others) else "the other sensors"
        return "faulty", f"it reads {unit.gap(t.health.gap)} than {whom}"

    def calibration(self, sensor: int, here: bool = False) -> tuple[float, float]:
        """Its offset and gain, stated and learned together. `here`: those in use at its newest reading."""
        (offset, scale), profile = self._stated[sensor], self.state.learned.profiles[sensor]
        reading = t.reading if here and (t := self.state.tracks[sensor]) else None
        gain, zero = profile.line.gain_and_offset(reading) if profile else (1.0, 0.0)
        return scale * zero + offset, scale * gain

    def figures(self) -> Figures:
        state, limits, tick = self.state, self.timeline.setup.limits, self.timeline.newest.row.tick
        present: dict[int, Measurement] = {m.sensor: m for m in state.measurements}
        # A sensor's weight is its share of the information over time, whether or not it spoke in this tick.
        rates = [
            precision(limits, m, tick) / (1.0 if m.stated.hold else m.profile.interval)
            if m and m.believed
            else 0.0
            for m in map(present.get, range(len(self.sensors)))
        ]
        if state.filter is None:
            rates = [
                float(t is not None and c.status != "silent")
                for t, c in zip(state.tracks, self.channels, strict=True)
            ]
        sensors = []
        for sensor, p in enumerate(state.learned.profiles):
            weight, m = rates[sensor] / (sum(rates) or 1.0), present.get(sensor)
            score = (
                (m.value - state.estimate.value) / sqrt(m.noise_bound or inf)
                if m and state.estimate
                else None
            )
            sensors.append(
                SensorFigures(weight, score, *self.calibration(sensor), sqrt(p.noise))
                if p
                else SensorFigures(weight)
            )
        names = [channel.name for channel in self.channels]
        warnings = tuple(mismatch.sentence(names) for mismatch in state.learned.warnings)
        return Figures(state.filter.consistency if state.filter else None, sensors, warnings)

    def learned(self) -> dict[Key, Any]:
        """By the keys of the configuration, for sensors that read one value."""
        values: dict[Key, Any] = {}
        for sensor, (channel, p) in enumerate(zip(self.channels, self.state.learned.profiles, strict=True)):
            if p is not None:
                offset, gain = self.calibration(sensor)
                own: dict[str, Any] = {"noise": [[p.noise]], "offset": [offset], "scale": [gain]}
                if error := self._lasting_error(sensor, p):
                    own["calibration"] = error
                values |= {("sensors", channel.name, key): value for key, value in own.items()}
        return values

    def _lasting_error(self, sensor: int, p: Profile) -> dict[str, Any] | None:
        """As a `calibration`: what its learned offset and gain leave, which stating them must not hide."""
        setup, state = self.timeline.setup, self.state
        if not (setup.sensors[sensor].learns_offset or setup.sensors[sensor].learns_gain) or setup.is_total:
            return None
        constant, growth = 1.0, 0.0
        if p.reference_error is not None:
            variance = LATER**2 * p.reference_error + p.line.offset_variance
            if not setup.turn:
                constant, growth = growth_share(state.learned.histories[sensor].taught, p.line)
        elif sum(profile is not None for profile in state.learned.profiles) > 1:
            variance = state.errors.disagreement + p.lasting + p.line.offset_variance
        else:
            return None
        entry: dict[str, Any] = {"error": float(f"{sqrt(constant * variance):.3g}")}
        if growth:
            entry["error_growth"] = float(f"{sqrt(growth * variance):.3g}")
        if p.reference_error is not None and p.lowest < p.highest and not setup.turn:
            ends = max(p.lowest, p.line.pivot - p.line.reach), min(p.highest, p.line.pivot + p.line.reach)
            tested = ends if p.line.slope and ends[0] < ends[1] else (p.lowest, p.highest)
            entry["range"] = sorted(float(f"{y + p.line.correction(y):.6g}") for y in tested)
        return entry


def pass_verdicts(group: GroupIntake, families: Sequence[LevelFamily], tick: int | None) -> None:
    """A sensor with several values gets the gravest verdict of their families."""
    gravity = None, "learning", "faulty", "stuck"
    found: dict[int, list[Verdict]] = {}
    for family in families:
        for sensor, own in zip(family.sensors, family.verdicts, strict=True):
            found.setdefault(sensor, []).append(own)
    for sensor, verdicts in found.items():
        verdict, reason = max(verdicts, key=lambda own: gravity.index(own[0]))
        channel = group.channels[sensor]
        if verdict != channel.verdict or (verdict in ("stuck", "faulty") and reason != channel.reason):
            group.judge(sensor, verdict, reason, tick)
