"""The fusion centre: readings or workers' packets in, estimates out."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from fusiond.config.group import Group, Source
from fusiond.engine.base import Engine, Member, blueprints
from fusiond.engine.blueprint import Blueprint, Forms
from fusiond.engine.channel import Channel
from fusiond.engine.cohort import Result
from fusiond.engine.inbox import Inbox
from fusiond.engine.records import Estimates, LocalPacket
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
        published = []
        with np.errstate(all="ignore"):  # an overflow is found in the result, and dealt with there
            for (timetable, _, cohort, _), tick, tracks in self._due(now):
                assert cohort is not None
                if self._remote:
                    for track in tracks:
                        self._inboxes[track.name].take_estimates(tick)
                result = cohort.step(tick, tracks)
                if result is None or timetable.is_stale(tick, now):
                    continue
                if (estimates := self._publish(tick, tracks[0].group, result)).groups:
                    published.append(estimates)
        return published

    def finish(self) -> list[Estimates]:
        """End the open tick, as at the end of a log."""
        if not np.isfinite(self._latest):
            return []
        now, published = self._latest, []
        with np.errstate(all="ignore"):
            for timetable, _, cohort, _ in self._batches:
                assert cohort is not None
                tick = timetable.tick(now)
                if tracks := [track for track in timetable.tracks if track.next == tick]:
                    result = cohort.step(tick, tracks)
                    published += [] if result is None else [self._publish(tick, tracks[0].group, result)]
        return [estimates for estimates in published if estimates.groups]

    @staticmethod
    def _publish(tick: int, group: Group, result: Result) -> Estimates:
        described = tick - group.lag
        names, statuses, places = [], [], []
        for place, track in enumerate(result.tracks):
            if track.origin is not None and described < track.origin:  # a smoother has nothing to say yet
                continue
            if not track.available:
                track.available = True
                track.tell("available", None, "estimates are being published")
            track.estimates += 1
            track.last = result, place
            names.append(track.name)
            statuses.append(track.statuses)
            places.append(place)
        _, x, P, _, spread, local = result
        if len(places) < len(x):
            x, P, local = x[places], P[places], None if local is None else local[places]
            spread = None if spread is None else [spread[place] for place in places]
        return Estimates(names, tick, described * group.period, x, P, statuses, spread, local)
