"""The fusion centre: readings or workers' packets in, estimates out."""

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite

import numpy as np

from fusiond.config.group import Group, Source
from fusiond.engine.base import Batch, Engine, Member, blueprints
from fusiond.engine.blueprint import Blueprint, Forms
from fusiond.engine.channel import Channel
from fusiond.engine.cohort import Result
from fusiond.engine.inbox import Inbox
from fusiond.engine.records import Z95, Estimates, LocalPacket
from fusiond.engine.track import Track
from fusiond.engine.worker import REPEATS

HOP = 0.1  # seconds that a tick waits after its end for the workers' packets; half a tick at most
_SLOW_PACKETS = 3  # ticks that a packet may take and still be used whole


class Centre(Engine):
    """`remote`: workers elsewhere take the readings, and `receive` takes their packets. Otherwise the local
    estimators run here. `live`: ticks long past are computed but not published. `local`: estimates carry the
    local ones too. `varying` gives a single group's forms at each tick."""

    role = "centre"

    def __init__(
        self,
        groups: Mapping[str, Group],
        *,
        remote: bool = False,
        live: bool = False,
        local: bool = False,
        varying: Callable[[Blueprint, int], Forms] | None = None,
    ) -> None:
        members = (
            Member(name, blueprint.group, blueprint, blueprint.forms(local=local), blueprint.calibration())
            for name, blueprint in blueprints(groups, varying is not None)
        )
        super().__init__(members, (REPEATS + _SLOW_PACKETS) * remote, HOP * remote, plain=False, live=live)
        self._remote = remote
        self._inboxes: dict[str, Inbox] = {}
        for batch in self._batches:
            assert batch.cohort is not None
            batch.cohort.wants_local = local
            if varying is not None:
                batch.cohort.varying = partial(varying, batch.blueprints[0])
            if remote:
                self._inboxes |= {track.name: Inbox(track, batch.cohort) for track in batch.cohort.tracks}

    def sources(self) -> list[tuple[str, str | None, Source, Channel]]:
        return [source for source in super().sources() if source[1] is None or not self._remote]

    def receive(self, packet: LocalPacket, now: float) -> None:
        if (inbox := self._inboxes.get(packet.group)) is not None:
            inbox.receive(packet, now)

    def advance(self, now: float) -> list[Estimates]:
        """The estimates that have fallen due, oldest first."""
        if self._idle(now):
            return []
        published: list[Estimates] = []
        with np.errstate(all="ignore"):  # an overflow is found in the result, and dealt with there
            for batch, tick, tracks in self._due(now):
                if self._remote:
                    for track in tracks:
                        self._inboxes[track.name].take_estimates(tick)
                self._estimate(batch, tick, tracks, now, published)
        return published

    def finish(self) -> list[Estimates]:
        """End the open tick, as at the end of a log."""
        now = self._latest
        published: list[Estimates] = []
        with np.errstate(all="ignore"):
            for batch in self._batches if isfinite(now) else ():
                tick = batch.timetable.tick(now)
                if tracks := [track for track in batch.timetable.tracks if track.next == tick]:
                    self._estimate(batch, tick, tracks, now, published)
        return published

    def _estimate(
        self, batch: Batch, tick: int, tracks: list[Track], now: float, published: list[Estimates]
    ) -> None:
        assert batch.cohort is not None
        result = batch.cohort.step(tick, tracks)
        if result is not None and not batch.timetable.is_stale(tick, now):
            estimates = self._publish(tick, tracks[0].group, result)
            if estimates.groups:
                published.append(estimates)

    @staticmethod
    def _publish(tick: int, group: Group, result: Result) -> Estimates:
        described = tick - group.lag
        if group.lag > 0:  # a smoother has nothing to say at first
            begun = [track.origin is None or described >= track.origin for track in result.tracks]
            result = result if all(begun) else result.only(np.array(begun, bool))
        names, statuses = [], []
        for place, track in enumerate(result.tracks):
            if not track.available:
                track.available = True
                track.tell("available", None, "estimates are being published")
            track.estimates += 1
            track.result, track.place = result, place
            names.append(track.name)
            statuses.append(track.statuses)
        _, x, P, _, spread, local = result
        uncertainty, reasons = (Z95 * np.sqrt(P[:, 0, 0])).tolist(), [t.reasons for t in result.tracks]
        return Estimates(
            names, tick, described * group.period, x, P, statuses, spread, local, uncertainty, reasons
        )
