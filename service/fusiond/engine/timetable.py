"""Says when the estimates of groups with one period are due."""

from collections.abc import Iterator
from math import floor, inf

from fusiond.engine.track import Track

_SMALL_STEP = 2.0  # seconds, and at least two ticks: a step back that is simply waited out
_FEW = 8  # groups, for which it pays to look whether the end of a tick can be slept through
_FAR = 100  # ticks behind, past which predicting in one go is the quicker
_STALE = 2.0  # likewise: how old a tick may be and still be published live


class Timetable:
    def __init__(
        self, period: float, tracks: list[Track], allowance: float, live: bool, touched: dict[Track, None]
    ) -> None:
        """`allowance` is how long after its end a tick still waits for packets. `live`: stale ticks are
        not published, and need not be computed one by one."""
        self.period, self.tracks, self._allowance = period, tracks, allowance
        self.deadline, self._live = inf, live
        for track in tracks:
            track.touched = touched

    def tick(self, time: float) -> int:
        return floor(time / self.period + 0.5)

    def is_stale(self, tick: int, now: float) -> bool:
        return self._live and now - tick * self.period > max(_STALE, 2.5 * self.period)

    def due(self, now: float, candidates: list[Track]) -> Iterator[tuple[int, list[Track]]]:
        """Ticks in order, each with its groups. The caller moves their `next` on, or puts them to sleep."""
        current = floor(now / self.period + 0.5)
        ended = floor((now - self._allowance) / self.period + 0.5) - 1
        deadline = (ended + 1.5) * self.period + self._allowance
        if sweep := now >= self.deadline:
            candidates = self.tracks
        closed = 0  # groups that are done with the current tick
        while candidates:
            ready: dict[int, list[Track]] = {}
            for track in candidates:
                tick = track.next
                if tick is not None and (tick <= ended or (tick <= current and track.complete(tick))):
                    if tick in ready:
                        ready[tick].append(track)
                    else:
                        ready[tick] = [track]
            if not ready:
                break
            tick = min(ready)
            if self._live and tick < (fresh := current - int(_STALE / self.period) - 3) - _FAR:
                for track in ready[tick]:
                    track.skip_to(fresh)
                if any(track.next != tick for track in ready[tick]):
                    continue
            yield tick, ready[tick]
            if tick == current:
                closed = len(ready[tick])
                break
            candidates = [track for tracks in ready.values() for track in tracks]
        if closed == len(self.tracks) < _FEW and not self._allowance and not self._anything_waits():
            self.deadline = deadline + self.period  # nothing is left to do when this tick ends
        elif sweep:
            self.deadline = deadline if any(track.next is not None for track in self.tracks) else inf
        elif deadline < self.deadline:
            self.deadline = deadline

    def _anything_waits(self) -> bool:
        return any(
            channel.lone is not None or channel.backlog for track in self.tracks for channel in track.channels
        )

    def notice_step_back(self, now: float) -> None:
        """After a large step back of the host's clock, carry on from the new time rather than wait for the
        old."""
        current = self.tick(now)
        limit = current + 1 + max(2, _SMALL_STEP / self.period)
        for track in self.tracks:
            reached = track.parked if track.next is None else track.next
            if reached is not None and reached > limit and not (track.rewound and track.next is None):
                track.rewind(current)
                track.tell(
                    "clock",
                    None,
                    f"the host's clock stepped back by {(reached - current) * self.period:.6g} s",
                )
                self.deadline = min(self.deadline, now)
