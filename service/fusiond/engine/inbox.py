"""One group's packets from workers elsewhere, under the newest-packet rule.

The centre carries a copy of each local estimator, because the joint covariance needs its gains and the guard
must be able to leave a reading out of it. A packet gives the worker's estimate at a settled tick, and the
readings since. That estimate replaces the copy whenever both saw the same readings, and when the copy has
missed so many that the worker's is far better.
"""

from math import floor, inf

import numpy as np

from fusiond.engine.beat import NEVER
from fusiond.engine.channel import Channel
from fusiond.engine.cohort import Cohort
from fusiond.engine.records import LocalPacket
from fusiond.engine.track import Track
from fusiond.engine.worker import estimates_locally
from fusiond.estimation.linalg import Array, diagonal, invert, is_covariance, outer
from fusiond.tuning.referee import GATE

_FORGOTTEN = 200  # ticks after which an estimator no longer shows how it began, or a reading it was given
_STRAY = 5.0  # seconds of packets out of range that a stall does not explain
_QUIET = 1000  # ticks between two reports of one trouble


class Inbox:
    def __init__(self, track: Track, cohort: Cohort) -> None:
        self._track, self._cohort = track, cohort
        blueprint = cohort.filters.blueprints[track.row]
        self._fingerprint, self._takes_estimates = blueprint.fingerprint, estimates_locally(blueprint)
        self._places = {channel.name: place for place, channel in enumerate(track.channels)}
        self._newest: dict[int, LocalPacket] = {}
        self._unread: set[int] = set()
        self._replaced: dict[int, tuple[str, int]] = {}  # the worker before the present one, and when it left
        self._outliers = [(0, NEVER)] * len(track.channels)  # the count, and when it last rose
        self._told: dict[tuple[str, int], int] = {}
        self._bounded = NEVER
        self._stray_since = inf

    def receive(self, packet: LocalPacket, now: float) -> None:
        track, place = self._track, self._places.get(packet.sensor)
        if place is None:
            return
        channel, arrival = track.channels[place], floor(now / track.group.period + 0.5)
        if packet.fingerprint != self._fingerprint:
            channel.count("malformed")
            if self._first_time("mismatch", place, arrival):
                track.tell(
                    "mismatch", packet.sensor, "its worker has another model for this group, and is ignored"
                )
            return
        if not arrival - track.window <= packet.tick <= arrival + 1:
            channel.count("future" if packet.tick > arrival else "too_late")
            self._stray_since = min(self._stray_since, now)
            if now - self._stray_since > _STRAY and self._first_time("clock", place, arrival):
                track.tell(
                    "clock", packet.sensor, "its worker's packets are out of range: check both hosts' clocks"
                )
            return
        self._stray_since = inf
        if self._is_newest(place, packet, arrival):
            self._newest[place] = packet
            self._unread.add(place)
            self._relay(channel, packet, max(packet.tick, arrival - 1), now)

    def _first_time(self, trouble: str, place: int, tick: int) -> bool:
        first = abs(tick - self._told.get((trouble, place), NEVER)) > _QUIET
        if first:
            self._told[trouble, place] = tick
        return first

    def _is_newest(self, place: int, packet: LocalPacket, arrival: int) -> bool:
        newest = self._newest.get(place)
        if newest is None or newest.tick > arrival + 1:  # the clock has stepped back
            return True
        if packet.worker != newest.worker:
            worker, since = self._replaced.get(place, ("", NEVER))
            if packet.tick == newest.tick or (packet.worker == worker and packet.tick > since):
                if self._first_time("conflict", place, arrival):
                    self._track.tell(
                        "conflict",
                        packet.sensor,
                        f"two workers claim it: {newest.worker} and {packet.worker}",
                    )
            elif packet.tick > newest.tick:
                self._replaced[place] = newest.worker, packet.tick
        return packet.tick > newest.tick

    def _relay(self, channel: Channel, packet: LocalPacket, due: int, now: float) -> None:
        track = self._track
        for tick, values, variance in packet.readings:
            if due - track.window <= tick <= packet.tick:
                channel.relay(tick, values, variance, due, now)
        if channel.held is not None and packet.held is not None and packet.held <= packet.tick:
            channel.held[packet.tick] = packet.held
            channel.hear(packet.held, due)
        if track.waking and track.next is not None and packet.start > NEVER:
            track.earliest = min(track.earliest, packet.start)

    def take_estimates(self, tick: int) -> None:
        """Before the estimate of `tick`."""
        track = self._track
        if not self._takes_estimates or not self._unread or track.waking:
            return
        bank, better = self._cohort.filters.main, {}
        for place in sorted(self._unread):
            packet = self._newest[place]
            if not self._applies(place, packet, tick):
                continue
            block, slot = bank.block(place), packet.settled % bank.depth
            own_mean, own = bank.mean[slot, track.row, block], bank.carried[slot, track.row, block, block]
            if (len(packet.mean), len(packet.covariance)) != (own_mean.size, own.size):
                continue
            mean, covariance = np.array(packet.mean, float), np.reshape(packet.covariance, own.shape)
            deviations = np.sqrt(np.abs(diagonal(own)))
            apart = np.abs(mean - own_mean)
            if not (apart <= 4 * GATE * deviations).all():  # also for anything not finite
                continue
            if (np.abs(covariance - own) <= 1e-9 * outer(deviations)).all():
                if not track.group.guard or (apart <= 1e-3 * deviations).all():
                    own_mean[:] = mean
                    if (apart > 1e-9 * deviations).any():
                        self._redo(packet.settled)
            elif (
                self._is_far_better(mean - own_mean, covariance, own) and tick - self._bounded > track.window
            ):
                better[place] = packet.settled, mean, covariance
        self._unread.clear()
        if better:
            settled = max(at for at, _, _ in better.values())
            bank.replace_estimators(
                track.row, settled, {p: rest[1:] for p, rest in better.items() if rest[0] == settled}
            )
            self._bounded = tick
            self._redo(settled)

    def _redo(self, tick: int) -> None:
        redo, row = self._cohort.redo, self._track.row
        redo[row] = min(tick, redo.get(row, tick))

    def _applies(self, place: int, packet: LocalPacket, tick: int) -> bool:
        """Whether the worker's estimate has the centre's prior, and no reading that the guard refused."""
        track, channel = self._track, self._track.channels[place]
        if channel.counts["outlier"] != self._outliers[place][0]:
            self._outliers[place] = channel.counts["outlier"], tick
        same_prior = track.group.model.initial is None or packet.start == track.origin
        return (
            max(track.floor, tick - track.window) <= packet.settled <= tick
            and (same_prior or packet.settled - packet.start > _FORGOTTEN)
            and channel.verdict is None
            and tick - self._outliers[place][1] > _FORGOTTEN
        )

    def _is_far_better(self, difference: Array, covariance: Array, own: Array) -> bool:
        """By more than the safe bound that comes with it would cost."""
        return bool(
            ((len(self._places) + 1) * diagonal(covariance) < diagonal(own)).any()
            and (diagonal(covariance) <= diagonal(own)).all()
            and is_covariance(covariance)
            and difference @ invert(own) @ difference < GATE**2 + len(own)
        )
