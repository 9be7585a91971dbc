"""How a sensor sends: how often, how coarsely it rounds, and whether it repeats itself."""

from dataclasses import dataclass, field
from math import inf, log
from statistics import median

from fusiond.consensus.floats import greater, lesser
from fusiond.consensus.limits import (
    CACHE_SLACK,
    DOUBTFUL,
    IMPROBABLE,
    JOINING,
    ONE_STEP,
    OUTAGE,
    RUNS_KEPT,
    STRIDE_MEMORY,
    WITNESSED,
)
from fusiond.consensus.profile import Profile
from fusiond.estimation.rounding import written_step


@dataclass(slots=True)
class Habits:
    readings: int = 0
    tick: int = 0  # of the newest
    last: float = 0.0
    run: int = 0  # how many times that has been repeated
    recorded: int = 0  # how many readings of that run its calibration holds
    interval: float = 1.0  # ticks, as a recent mean
    lowest: float = inf
    highest: float = -inf
    stopped: float = inf  # the run that shows it to have stopped, if it has no habit of repeating
    stride: float = 0.0  # the largest change lately that was no leap
    believed: bool = False  # its newest reading was
    leapt: bool = False  # to its present value
    recent: list[float] = field(default_factory=list)  # readings
    # For each recent change: the run before it, its size, and the ticks since the reading before.
    runs: list[int] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    gaps: list[int] = field(default_factory=list)

    def note(self, tick: int, reading: float, abrupt: bool, believed: bool) -> None:
        gap, change = max(tick - self.tick, 1), abs(reading - self.last)
        if self.readings:
            memory = lesser(self.readings, RUNS_KEPT)
            self.interval += (lesser(gap, OUTAGE * self.interval) - self.interval) / memory
            # Arithmetic on a device leaves differences in the last bits, which are not its resolution.
            if change > 1e-13 * abs(reading):
                self.runs.append(self.run)
                self.changes.append(change)
                self.gaps.append(gap)
                self.run, self.recorded, self.leapt = 0, 0, abrupt
                self.stride = greater(
                    self.stride * (1 - 1 / STRIDE_MEMORY),
                    change * (believed and self.believed and not abrupt),
                )
            else:
                self.run += 1
        self.readings, self.tick, self.last = self.readings + 1, tick, reading
        self.believed = believed
        self.recent.append(reading)
        del self.recent[:-WITNESSED]
        if believed and not self.lowest <= reading <= self.highest:
            self.lowest, self.highest = lesser(self.lowest, reading), greater(self.highest, reading)

    @property
    def may_rest(self) -> bool:
        """Whether it is where a quantity may rest: at the end of a leap, or of all that it has ever read."""
        return self.leapt or self.last in (self.lowest, self.highest)

    def describe(self, profile: Profile) -> None:
        for recent in (self.runs, self.changes, self.gaps):
            del recent[:-RUNS_KEPT]
        gain = 1 + profile.line.slope
        step = min(self.changes, default=inf)
        if max(self.changes, default=0.0) < ONE_STEP * step and self.highest - self.lowest < ONE_STEP * step:
            step = min(step, written_step(self.last))  # two values make no grid
        profile.step, profile.stride, profile.interval = step * gain, self.stride * gain, self.interval

        # What comes sooner than the sensor's heartbeat was sent for a change. Only one that it waited for
        # shows how much that takes: one in the very next tick may be any amount more.
        soon = max(max(self.gaps, default=0) / 2, 1)
        early = sorted(size for size, gap in zip(self.changes, self.gaps, strict=True) if gap <= soon)
        awaited = sum(1 < gap <= soon for gap in self.gaps)
        profile.held_step = gain * (early[awaited // 4] if early else max(self.changes, default=step))

        runs = [min(run, RUNS_KEPT) for run in (*self.runs, self.run)]
        least = sum(size < ONE_STEP * step for size in self.changes)
        rounded = least >= len(self.changes) / 2
        profile.run = sum(run * (run + 1) / 2 for run in runs) / (sum(runs) + len(runs)) * rounded
        profile.fresh_runs, profile.stale_runs, self.stopped = inf, 0.0, inf
        if rounded or len(self.runs) < JOINING:
            return
        if (usual := median(self.runs)) >= 1:  # a finely resolved value repeats only out of a cache
            profile.fresh_runs, profile.stale_runs = 0.0, CACHE_SLACK * (usual + 1)
            self.stopped = CACHE_SLACK * profile.stale_runs
        elif profile.noise > profile.step**2 / 2:  # otherwise it will repeat whenever the quantity is quiet
            # A sensor that often changes by just one step will as often not change, once things are quieter.
            chance = log((max(sum(run > 0 for run in self.runs), least) + 1) / (len(self.runs) + 2))
            profile.fresh_runs = profile.stale_runs = log(DOUBTFUL) / chance
            self.stopped = log(IMPROBABLE) / chance
