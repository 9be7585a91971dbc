"""Says when the estimates of groups with one period are due."""

from collections import defaultdict
from collections.abc import Iterator
from math import floor, inf

from fusiond.intake.group import GroupIntake

_SMALL_STEP = 2.0  # seconds, and at least two ticks: a step back that is simply waited out
_FEW = 8  # groups, for which it pays to look whether the end of a tick can be slept through
_FAR = 24  # ticks, past which predicting in one go is the quicker
_STALE = 2.0  # seconds, and at least 2.5 ticks: how old a tick may be and still be published live
_RECENT = 3  # ticks before those that are wanted, which are never skipped


class Schedule:
    def __init__(self, groups: list[GroupIntake], allowance: float, live: bool, sparse: bool) -> None:
        """`allowance` is how long after its end a tick still waits for packets. `live`: stale ticks are not
        published. `sparse`: only the ticks near a reading are wanted. Both let a long gap be skipped."""
        config = groups[0].config
        self.period, self.groups, self._allowance = config.period, groups, min(allowance, config.period / 2)
        self.deadline, self._live, self._skips = inf, live, live or sparse
        self._wanted_before = _RECENT + (int(_STALE / self.period) if live else max(-config.lag, 0))
        self._wanted_after = max(config.lag, 0) if sparse else None

    def tick(self, time: float) -> int:
        return floor(time / self.period + 0.5)

    def is_stale(self, tick: int, now: float) -> bool:
        return self._live and now - tick * self.period > max(_STALE, 2.5 * self.period)

    def due(self, now: float, candidates: list[GroupIntake]) -> Iterator[tuple[int, list[GroupIntake]]]:
        """Ticks in order, each with its groups. The caller moves their `next` on, or puts them to sleep."""
        current = floor(now / self.period + 0.5)
        ended = floor((now - self._allowance) / self.period + 0.5) - 1
        deadline = (ended + 1.5) * self.period + self._allowance
        begun = current  # no later tick can be complete
        if sweep := now >= self.deadline:
            candidates = self.groups
            begun = current if self.groups[0].grid.has_heard(current) else current - 1
        closed = 0  # groups that are done with the current tick
        while candidates:
            ready: defaultdict[int, list[GroupIntake]] = defaultdict(list)
            for group in candidates:
                tick = group.next
                if tick is not None and (tick <= ended or (tick <= begun and group.complete(tick))):
                    ready[tick].append(group)
            if not ready:
                break
            tick = min(ready)
            if (
                self._skips
                and tick < current - self._wanted_before - _FAR
                and self._skip(ready[tick], current)
            ):
                continue
            yield tick, ready[tick]
            if tick == current:
                closed = len(ready[tick])
                break
            candidates = [group for groups in ready.values() for group in groups]
        if closed == len(self.groups) < _FEW and not self._allowance and not self._anything_waits():
            self.deadline = deadline + self.period  # nothing is left to do when this tick ends
        elif sweep:
            self.deadline = deadline if any(group.next is not None for group in self.groups) else inf
        elif deadline < self.deadline:
            self.deadline = deadline

    def _skip(self, groups: list[GroupIntake], current: int) -> bool:
        """Returns whether any group has moved on."""
        tick, after = groups[0].next, self._wanted_after
        for group in groups:
            if after is None or all(c.changed + after < (tick or 0) for c in group.channels):
                group.skip_to(current - self._wanted_before)
        return any(group.next != tick for group in groups)

    def _anything_waits(self) -> bool:
        for group in self.groups:
            for channel in group.channels:
                if channel.lone is not None or channel.backlog:
                    return True
        return False

    def notice_step_back(self, now: float) -> None:
        """After a large step back of the host's clock, carry on from the new time rather than wait for the
        old."""
        current = self.tick(now)
        limit = current + 1 + max(2, _SMALL_STEP / self.period)
        for group in self.groups:
            reached = group.parked if group.next is None else group.next
            if reached is not None and reached > limit and not (group.rewound and group.next is None):
                group.rewind(current)
                group.tell(
                    "clock",
                    None,
                    f"the host's clock stepped back by {(reached - current) * self.period:.6g} s",
                )
                self.deadline = min(self.deadline, now)
