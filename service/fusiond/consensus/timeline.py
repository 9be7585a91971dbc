"""The last few ticks of one group, so that a late reading is used at its own."""

from bisect import bisect_left
from collections.abc import Sequence
from math import nan

from fusiond.consensus.stages.tick import take
from fusiond.consensus.state import Moment, Row, Sensors, Step


class Timeline:
    def __init__(self, sensors: Sensors, base: Moment | None = None) -> None:
        self.base = base or Moment(None, (None,) * len(sensors.profiles))  # before the oldest step
        self.steps: list[Step] = []
        self.settled = 0  # of them, how many have been learned from
        self._sensors = sensors

    @property
    def newest(self) -> Moment:
        return self.steps[-1].after if self.steps else self.base

    def extend(self, row: Row, late: Sequence[tuple[int, int, float, float]] = ()) -> list[Step]:
        """Add a tick, and take again those from the earliest late (tick, sensor, reading, variance) on."""
        taken = []
        for each in self._reopen(row, late) if late else [row]:
            if (step := take(self._sensors, self.newest, each)) is not None:
                self.steps.append(step)
                taken.append(step)
        return taken

    def _reopen(self, row: Row, late: Sequence[tuple[int, int, float, float]]) -> list[Row]:
        count = len(row.readings)
        start = bisect_left(self.steps, min(late)[0], key=lambda step: step.row.tick)
        rows = {step.row.tick: step.row for step in self.steps[start:]} | {row.tick: row}
        learned = self.steps[self.settled - 1].row.tick if self.settled else None
        del self.steps[start:]
        for tick, sensor, reading, variance in late:
            if self.base.motion is None or tick > self.base.motion.tick:
                known = rows.get(tick) or Row(tick, [nan] * count, [0.0] * count, row.live)
                rows[tick] = known._replace(readings=known.readings[:], stated=known.stated[:])
                rows[tick].readings[sensor], rows[tick].stated[sensor] = reading, variance
        if learned is not None:
            self.settled = min(self.settled, start) + sum(tick <= learned for tick in rows)
        return [rows[tick] for tick in sorted(rows)]

    def settle(self, tick: int) -> Step | None:
        """The next step that has become final: every live sensor has reported, or none can any more."""
        steps, oldest = self.steps, tick - self._sensors.setup.window
        while self.settled and len(steps) > 1 and steps[0].row.tick <= oldest:
            self.base, self.settled = steps.pop(0).after, self.settled - 1
        if self.settled == len(steps):
            return None
        at, readings, _, live = steps[self.settled].row
        for sensor, reading in enumerate(readings):
            if reading != reading and live[sensor] and at > oldest:
                return None
        self.settled += 1
        return steps[self.settled - 1]

    def retake(self) -> None:
        """Take the steps that are not final again, because a verdict or a calibration has changed."""
        rows = [step.row for step in self.steps[self.settled :]]
        del self.steps[self.settled :]
        for row in rows:
            self.extend(row)
