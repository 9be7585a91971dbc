"""One group's packets from workers elsewhere, under the newest-packet rule."""

from math import inf

from fusiond.estimators.linear.split.estimates import WorkersEstimates
from fusiond.intake.channel import Channel
from fusiond.intake.grid import NEVER
from fusiond.intake.group import GroupIntake
from fusiond.records import LocalPacket

REPEATS = 2  # further ticks for which a reading stays in the packets, so that a lost packet loses nothing
_STRAY = 5.0  # seconds of packets out of range that a stall does not explain
_QUIET = 1000  # ticks between two reports of one trouble


class PacketIntake:
    """A packet's readings go to its sensor's channel, and its estimate to `estimates`."""

    def __init__(self, group: GroupIntake, fingerprint: str, estimates: WorkersEstimates | None) -> None:
        self._group, self._fingerprint, self._estimates = group, fingerprint, estimates
        self._places = {c.name: place for place, c in enumerate(group.channels) if c.enabled}
        self._newest: dict[int, LocalPacket] = {}
        self._replaced: dict[int, tuple[str, int]] = {}  # the worker before the present one, and when it left
        self._told: dict[tuple[str, int], int] = {}
        self._stray_since = inf

    def receive(self, packet: LocalPacket, now: float) -> None:
        group, place = self._group, self._places.get(packet.sensor)
        if place is None:
            return
        channel, arrival = group.channels[place], group.grid.nearest(now)
        if packet.fingerprint != self._fingerprint:
            channel.count("malformed")
            if self._first_time("mismatch", place, arrival):
                group.tell(
                    "mismatch", packet.sensor, "its worker has another model for this group, and is ignored"
                )
            return
        if not arrival - group.window <= packet.tick <= arrival + 1:
            channel.count("future" if packet.tick > arrival else "too_late")
            self._stray_since = min(self._stray_since, now)
            if now - self._stray_since > _STRAY and self._first_time("clock", place, arrival):
                group.tell(
                    "clock", packet.sensor, "its worker's packets are out of range: check both hosts' clocks"
                )
            return
        self._stray_since = inf
        if self._is_newest(place, packet, arrival):
            self._newest[place] = packet
            if self._estimates is not None:
                self._estimates.receive(group.row, place, packet)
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
                    self._group.tell(
                        "conflict",
                        packet.sensor,
                        f"two workers claim it: {newest.worker} and {packet.worker}",
                    )
            elif packet.tick > newest.tick:
                self._replaced[place] = newest.worker, packet.tick
        return packet.tick > newest.tick

    def _relay(self, channel: Channel, packet: LocalPacket, due: int, now: float) -> None:
        group = self._group
        for tick, values, variance in packet.readings:
            if due - group.window <= tick <= packet.tick:
                channel.relay(tick, values, variance, due, now)
        if packet.held is not None and packet.held <= packet.tick:
            channel.relay_arrival(packet.held, packet.tick, due)
        if packet.offline != channel.offline:
            channel.set_available(not packet.offline, now)
        if group.waking and group.next is not None and packet.start > NEVER:
            group.reach_back(packet.start)
