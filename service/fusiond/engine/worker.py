"""The worker: readings in; for each sensor, a packet with its local estimate out."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.base import Batch, Engine, Member, blueprints
from fusiond.engine.blueprint import Blueprint
from fusiond.engine.records import LocalPacket
from fusiond.engine.track import Track

REPEATS = 2  # further ticks for which a reading stays in the packets, so that a lost packet loses nothing


def estimates_locally(blueprint: Blueprint) -> bool:
    """Whether a worker can compute what the centre fuses. Otherwise its packets carry only readings: learned
    parameters and a noise that follows the estimate need all the sensors, as measurement fusion does."""
    return not (
        blueprint.fusion == "measurement"
        or blueprint.offline
        or blueprint.unknowns
        or blueprint.moment_from_estimate
    )


def _members(groups: Mapping[str, Group], sensors: Collection[str] | None) -> Iterator[Member]:
    for name, blueprint in blueprints(groups):
        everyone = blueprint.group.sensors
        kept = {sensor: config for sensor, config in everyone.items() if sensors is None or sensor in sensors}
        if own := [place for place, sensor in enumerate(everyone) if sensor in kept]:
            group = blueprint.group.model_copy(update={"sensors": kept})
            forms = blueprint.worker_forms(own) if estimates_locally(blueprint) else None
            values = np.r_[tuple(blueprint.plant.spans[place] for place in own)]
            offset, scale = blueprint.calibration()
            yield Member(name, group, blueprint, forms, (offset[values], scale[values]))


class Worker(Engine):
    """`sensors` limits it to those names. `name` must differ from one process to the next."""

    role = "worker"

    def __init__(
        self,
        groups: Mapping[str, Group],
        *,
        sensors: Collection[str] | None = None,
        name: str,
        live: bool = False,
    ) -> None:
        super().__init__(_members(groups, sensors), REPEATS, 0.0, plain=True, live=live)
        self._name = name

    def advance(self, now: float) -> list[LocalPacket]:
        """A packet for each sensor that has news, in each tick that has fallen due."""
        if self._idle(now):
            return []
        packets: list[LocalPacket] = []
        with np.errstate(all="ignore"):
            for batch, tick, tracks in self._due(now):
                if batch.cohort is None:
                    self._only_collect(batch, tick, tracks)
                else:
                    batch.cohort.step(tick, tracks)
                for track in tracks:
                    if track.next is not None and not batch.timetable.is_stale(tick, now):
                        packets += self._packets(batch, track, tick)
        return packets

    @staticmethod
    def _only_collect(batch: Batch, tick: int, tracks: list[Track]) -> None:
        for track in tracks:
            if track.waking:
                batch.history.clear(track.row, tick - batch.history.length, tick)
                if track.origin is None or track.rewound:
                    track.origin = min(track.earliest, tick)
                track.waking = track.rewound = False
        for track in batch.history.take(tick, tracks).tracks:
            track.next = tick + 1

    def _packets(self, batch: Batch, track: Track, tick: int) -> Iterator[LocalPacket]:
        history, row = batch.history, track.row
        first = max(tick - track.window, track.floor)
        settled, count = (
            first if batch.cohort is None else max(first, batch.cohort.began.get(row, first)),
            tick + 1 - first,
        )
        recent = history.stretch(history.raw, np.array([row]), first, count)[:, 0]
        stated = (
            None
            if history.stated is None
            else history.stretch(history.stated, np.array([row]), first, count)[:, 0]
        )
        for place, channel in enumerate(track.channels):
            held = channel.release(tick)
            if channel.changed != tick and held is None:
                continue
            mean: list[float] = []
            covariance: list[float] = []
            if batch.cohort is not None:
                bank = batch.cohort.filters.main
                slot, block = settled % bank.depth, bank.block(place)
                mean, covariance = (
                    bank.mean[slot, row, block].tolist(),
                    bank.carried[slot, row, block, block].ravel().tolist(),
                )
            readings = [
                (first + age, values, 0.0 if stated is None else float(stated[age, channel.span.start]))
                for age, values in enumerate(recent[:, channel.span].tolist())
                if any(value == value for value in values)
            ]
            yield LocalPacket(
                group=track.name,
                sensor=str(channel.name),
                fingerprint=batch.blueprints[row].fingerprint,
                worker=self._name,
                tick=tick,
                start=settled if track.origin is None else track.origin,
                held=held,
                settled=settled,
                mean=mean,
                covariance=covariance,
                readings=readings,
            )
