"""One group's `Consensus`, which calibrates, selects and learns for sensors of one quantity."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

import numpy as np

from fusiond.consensus import Believed, Consensus, Heritage, Outcome, SensorSetup, Setup
from fusiond.errors import Key
from fusiond.estimation.linalg import Array
from fusiond.estimation.stored import Saved
from fusiond.intake.group import GroupIntake
from fusiond.model.group import GroupModel
from fusiond.records import EventKind, Figures, SensorFigures, Settled

_EVENTS: dict[str, EventKind] = {
    "step": "step",
    "calibration": "status",
    "warning": "mismatch",
    "reset": "reset",
}
_WELL_KNOWN = 200  # readings that an inherited calibration is taken to rest on


def _setup(model: GroupModel, window: int) -> Setup:
    group, (offsets, scales) = model.group, model.calibration()
    learned = {key[1:] for key in model.learned}
    sensors = [
        SensorSetup(
            name=name,
            reference=sensor.reference,
            offset=None if (name, "offset") in learned else float(offsets[place]),
            scale=float(scales[place]) if isinstance(sensor.scale, list) else None,
            any_scale=sensor.scale == "learn",
            noise=None if (name, "noise") in learned else float(model.plant.sensors[place].noise[0, 0]),
            tolerance=sensor.tolerance_parts,
            hold=sensor.hold,
            installed=sensor.installed,
        )
        for place, (name, sensor) in enumerate(group.sensors.items())
    ]
    preset, stated = group.model.preset, group.model.process_noise != "learn" and model.states == 1
    return Setup(
        sensors=tuple(sensors),
        window=window,
        kind="angle" if preset == "angle" else "counter" if preset == "counter" else "level",
        turn=group.model.turn or 360.0,
        range=group.range or (-inf, inf),
        process_noise=float(model.system.core_noise[0, 0]) if stated else None,
    )


class GroupConsensus:
    """Passes the group's readings in, and its verdicts back to the group's statuses."""

    def __init__(self, group: GroupIntake, model: GroupModel) -> None:
        self._group, self._setup, self._walks = group, _setup(model, group.window), model.states == 1
        self._states_variances = any(channel.variances is not None for channel in group.channels)
        self.forget()

    def forget(self) -> None:
        self._consensus = Consensus(self._setup)
        self._pass_verdicts()

    def take_variances(self, tick: int) -> dict[tuple[int, int], float] | None:
        """By tick and sensor, those that came with the readings up to `tick`."""
        if not self._states_variances:
            return None
        return {
            (stamp, sensor): variance
            for sensor, channel in enumerate(self._group.channels)
            for stamp, variance in channel.take_variances(tick)
        }

    def step(
        self,
        tick: int,
        readings: list[float],
        late: Sequence[tuple[int, int, float]],
        variances: dict[tuple[int, int], float] | None,
    ) -> Outcome | None:
        group, consensus = self._group, self._consensus
        live = [channel.status != "silent" for channel in group.channels]
        outcome = consensus.step(tick, readings, live, late, variances)
        if outcome is None:
            return None
        for sensor in outcome.refused:
            group.channels[sensor].refuse(tick)
        for kind, subject, text in outcome.notices:
            if kind == "verdict" and subject is not None:
                group.judge(subject, consensus.verdicts[subject], text, tick)
            else:
                group.tell(_EVENTS[kind], None if subject is None else group.channels[subject].name, text)
        if consensus.reasons is not self._reasons:
            self._pass_verdicts(tick)
        return outcome

    def _pass_verdicts(self, tick: int | None = None) -> None:
        consensus, group = self._consensus, self._group
        self._reasons = consensus.reasons
        for sensor, channel in enumerate(group.channels):
            verdict, reason = consensus.verdicts[sensor], consensus.reasons.get(channel.name)
            if verdict != channel.verdict or reason is not None:
                group.judge(sensor, verdict, reason, tick)

    def believed(self) -> list[Believed]:
        """The ticks that the last step filtered."""
        return self._consensus.believed()

    def settled(self, believed: Believed, raw: Sequence[float]) -> Settled:
        """One of those ticks, with the readings that were refused."""
        readings, kept = np.array(believed.values), np.isfinite(believed.values)
        if (~kept & np.isfinite(raw)).any():
            offsets, gains = self.calibration()
            readings = np.where(kept, readings, (raw - offsets) / gains)
        variances = np.array(believed.variances)
        return Settled(self._group.name, believed.tick, readings, kept, variances, None, believed.leap)

    def calibration(self) -> tuple[Array, Array]:
        """Each sensor's offset and gain."""
        standings = self._consensus.standings()
        return np.array([s.offset or 0.0 for s in standings]), np.array([s.gain or 1.0 for s in standings])

    def figures(self) -> Figures:
        consensus = self._consensus
        sensors = [
            SensorFigures(s.weight, s.innovation, s.offset, s.gain, None if s.noise is None else s.noise**0.5)
            for s in consensus.standings()
        ]
        return Figures(consensus.consistency, sensors, tuple(consensus.warnings))

    def learned(self) -> dict[Key, Any]:
        """By the keys of the configuration, whether it leaves them to be learned or not."""
        values: dict[Key, Any] = {}
        if self._walks and (process := self._consensus.process_noise) is not None:
            values["model", "process_noise"] = [[process]]
        for name, own in self.heritage().items():
            values["sensors", name, "noise"] = [[own.noise]]
            values["sensors", name, "offset"], values["sensors", name, "scale"] = [own.offset], [own.gain]
        return values

    def heritage(self) -> dict[str, Heritage]:
        return {
            channel.name: Heritage(
                s.offset, s.gain, s.noise, _WELL_KNOWN if s.verdict != "learning" else 1, s.verdict
            )
            for channel, s in zip(self._group.channels, self._consensus.standings(), strict=True)
            if s.offset is not None and s.gain is not None and s.noise is not None
        }

    def save(self) -> dict[str, Any]:
        """With a summary, for a configuration that no longer goes by a consensus."""
        summary = {name: [*map(float, own[:4]), own.verdict] for name, own in self.heritage().items()}
        process = self._consensus.process_noise if self._walks else None
        return {"state": self._consensus.save(), "summary": summary, "process_noise": process}

    def load(self, saved: Saved, names: Mapping[str, str], resume: bool) -> None:
        """`names` has the saved name of each sensor that is still the same one."""
        renamed = {c.name: names.get(c.name, "") for c in self._group.channels if names.get(c.name) != c.name}
        self._consensus.load(saved["state"], renamed=renamed, resume=resume)
        self._pass_verdicts()

    def inherit(
        self, known: dict[str, Heritage], state: tuple[int, float, float] | None, process_noise: float | None
    ) -> None:
        self._consensus.inherit(known, state, process_noise if self._walks else None)
        self._pass_verdicts()
