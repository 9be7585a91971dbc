"""Running totals, as levels that go on through a reset and past a leap that their pace rules out."""

from dataclasses import dataclass
from math import inf

from fusiond.consensus.limits import ABANDONED, CONFIRMED, PACE_MARGIN
from fusiond.estimation.rounding import written_step


@dataclass(slots=True)
class Break:
    """Where a total stood before its readings broke off from it."""

    tick: int
    reading: float
    carry: float
    size: float  # by how much the total is wrong, if the readings are right after all
    readings: int = 1  # since then
    rises: int = 1  # of those, how many in a row have each leapt further
    unseen: float = 0.0  # by how much the total may have risen behind readings of 0


@dataclass(slots=True)
class Odometer:
    """One sensor's total is its reading plus `carry`."""

    tick: int
    reading: float
    carry: float
    readings: int = 1
    pace: float = 0.0  # the fastest rise in a tick so far
    step: float = inf  # the smallest rise
    broken: Break | None = None

    @property
    def total(self) -> float:
        return self.reading + self.carry

    @property
    def doubt(self) -> float:
        return 0.0 if self.broken is None else max(self.broken.size, self.broken.unseen)

    def _reach(self, since: int, tick: int, reading: float) -> float:
        """How far the total can have risen."""
        step = self.step if self.step < inf else max(written_step(self.reading), written_step(reading))
        return PACE_MARGIN * max(self.pace * (tick - since), step)

    def advance(self, tick: int, reading: float) -> bool:
        """Take a later reading. Says whether it is believed; if not, later ones still count from it."""
        rise, reach, broken = reading - self.reading, self._reach(self.tick, tick, reading), self.broken
        fell = rise < -reach or (rise < 0 and reading < self.reading / 2)
        believed = True
        if broken is not None and self._returns(broken, tick, reading, fell or rise > reach):
            self.carry, self.broken = broken.carry, None
        elif broken is not None and rise > reach and broken.rises == broken.readings >= CONFIRMED - 1:
            self.carry, self.broken, self.pace = broken.carry, None, rise / (tick - self.tick)
        elif fell or rise > reach:
            reset = fell and 0 <= reading <= reach
            if broken is None:
                self.broken = Break(self.tick, self.reading, self.carry, 0.0 if reset else abs(rise), 0, 0)
            self.carry += self.reading if reset else -rise
            believed = reset
        elif rise > 0:
            self.pace, self.step = max(self.pace, rise / (tick - self.tick)), min(self.step, rise)
        if self.broken is not None:
            # Until it counts on, a 0 may be a glitch.
            self.broken.unseen = 0.0 if reading else self.pace * (tick - self.broken.tick)
            self.broken.readings += 1
            self.broken.rises += rise > reach
            self.broken = self.broken if self.broken.readings < ABANDONED else None
        self.tick, self.reading, self.readings = tick, reading, self.readings + 1
        return believed

    def _returns(self, broken: Break, tick: int, reading: float, leaps: bool) -> bool:
        """Whether the readings are back where they broke off. From 0, they must get there in one step."""
        sudden = leaps or (self.reading < broken.reading / 2 and broken.readings < CONFIRMED * 2)
        return sudden and 0 <= reading - broken.reading <= self._reach(broken.tick, tick, reading)


@dataclass(slots=True)
class Totals:
    """A group's odometers, set to one total: the leader's."""

    odometers: list[Odometer | None]
    published: float = -inf
    waited: int = 0  # readings of the others, before the leader's first

    def read(self, sensor: int, tick: int, reading: float, leader: int | None) -> float | None:
        """The sensor's total: NaN if the reading is refused, None if it is of no use yet or any more.

        `leader` is the sensor from whose total the group starts, if it is live.
        """
        odometer = self.odometers[sensor]
        running = [other for other in self.odometers if other is not None]
        if odometer is None:
            if not running and leader not in (None, sensor) and self.waited < CONFIRMED * len(self.odometers):
                self.waited += 1
                return None
            start = max(other.total for other in running) if running else max(reading, self.published)
            self.odometers[sensor] = Odometer(tick, reading, start - reading)
            return start
        if tick < odometer.tick:  # a later total holds it already
            return None
        believed = odometer.advance(max(tick, odometer.tick + 1), reading)
        return odometer.total if believed else float("nan")

    def began_with_junk(self) -> bool:
        """Whether the total rests on one first reading, which those after it have not borne out."""
        running = [odometer for odometer in self.odometers if odometer is not None]
        return any(
            o.carry != 0 and o.broken is not None and not o.broken.carry and o.broken.size
            and o.readings == o.broken.readings + 1 == CONFIRMED and o.broken.rises < o.broken.readings
            for o in running
        )  # fmt: skip

    def publish(self, value: float, uncertainty: float) -> tuple[float, float]:
        self.published = max(self.published, value)
        doubts = [odometer.doubt for odometer in self.odometers if odometer is not None]
        sound = sum(not doubt for doubt in doubts)
        return self.published, uncertainty + self.published - value + max(doubts, default=0.0) / (1 + sound)
