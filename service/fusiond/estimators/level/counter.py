"""Running totals, as levels that go on through a reset and past a false reading.

A meter's total is its reading plus a carry. When its readings break off, by falling or by rising faster than
it has ever counted, the carry takes up the difference, and the total waits for what comes next:

- If the readings return to where they broke off, the break was false, and is undone.
- If they fell, and stay, the meter was reset or has wrapped. What it counted meanwhile is lost.
- If they rose, and stay or go on rising, the rise was real.
"""

from dataclasses import dataclass, replace
from math import inf, nan
from typing import NamedTuple

from fusiond.estimation.rounding import written_step
from fusiond.estimators.level.records import Row, Setup
from fusiond.estimators.level.thresholds import Thresholds


class Break(NamedTuple):
    """Where a meter stood before its readings broke off."""

    tick: int
    reading: float
    carry: float
    lost: float
    is_reset: bool
    readings: int = 0  # since then
    rises: int = 0  # how many of those rose too fast


@dataclass(frozen=True, slots=True)
class Meter:
    tick: int
    reading: float
    carry: float
    readings: int = 1
    rate: float = 0.0  # its newest rise, for each tick
    fastest: float = 0.0  # the greatest of those so far
    step: float = inf  # its smallest rise
    lost: float = 0.0  # the most that it may have counted unseen, over all its resets
    broken: Break | None = None

    @property
    def total(self) -> float:
        return self.reading + self.carry

    def moved(self, ticks: int) -> "Meter":
        """The same, where ticks are counted from another start."""
        broken = self.broken and self.broken._replace(tick=self.broken.tick + ticks)
        return replace(self, tick=self.tick + ticks, broken=broken)

    @property
    def doubt(self) -> float:
        """By how much its total may be wrong."""
        if (broken := self.broken) is None:
            return self.lost
        unseen = 0.0 if self.reading else self.fastest * (self.tick - broken.tick)  # a 0 may be a glitch
        return self.lost + max(0.0 if broken.is_reset else abs(self.carry - broken.carry), unseen)


class Totals(NamedTuple):
    meters: tuple[Meter | None, ...]
    waited: int = 0  # readings of the others, before the first of the meter that the total starts from


@dataclass(frozen=True)
class Total:
    """All that a process must know to go on with a counter that another has published."""

    value: float
    meters: dict[str, Meter]  # by the identity and the source of their sensors, with the engine's ticks


def adopt(own: Meter | None, theirs: Meter | None) -> Meter | None:
    """One meter as two processes know it. The carry is that of the one that has published."""
    if own is None or theirs is None or theirs.tick > own.tick + 1:
        return theirs or own
    if own.carry == theirs.carry or own.broken or theirs.broken or own.reading < theirs.reading:
        return own  # they agree, or will once both have seen what follows a break
    return replace(own, carry=theirs.carry, lost=theirs.lost)


def _reach(limits: Thresholds, meter: Meter, ticks: int, reading: float) -> float:
    """How far a meter can count in so many ticks."""
    step = meter.step if meter.step < inf else max(written_step(meter.reading), written_step(reading))
    return limits.faster_count * max(meter.fastest * ticks, step)


def advance(limits: Thresholds, meter: Meter, tick: int, reading: float) -> Meter:
    ticks, rise, broken = max(tick - meter.tick, 1), reading - meter.reading, meter.broken
    reach = _reach(limits, meter, ticks, reading)
    fell = rise < -reach or (rise < 0 and reading < meter.reading / 2)
    after = replace(meter, tick=tick, reading=reading, readings=meter.readings + 1)
    if broken is not None:
        sudden = (
            fell
            or rise > reach
            or (meter.reading < broken.reading / 2 and broken.readings < 2 * limits.spike)
        )
        if sudden and 0 <= reading - broken.reading <= _reach(limits, meter, tick - broken.tick, reading):
            return replace(after, carry=broken.carry, lost=broken.lost, broken=None)
        if rise > reach and broken.rises == broken.readings >= limits.spike - 1:
            return replace(after, carry=broken.carry, rate=rise / ticks, fastest=rise / ticks, broken=None)
    if fell or rise > reach:
        is_reset = fell and 0 <= reading <= reach
        broken = broken or Break(meter.tick, meter.reading, meter.carry, meter.lost, is_reset)
        lost = max(meter.rate * ticks, meter.step if meter.step < inf else 0.0) * fell
        after = replace(
            after, carry=meter.carry + (meter.reading if is_reset else -rise), lost=meter.lost + lost
        )
    elif rise >= 0:
        step = min(meter.step, rise or inf)
        after = replace(after, rate=rise / ticks, fastest=max(meter.fastest, rise / ticks), step=step)
    if broken is None:
        return after
    broken = broken._replace(readings=broken.readings + 1, rises=broken.rises + (rise > reach))
    if after.carry < broken.carry and broken.readings >= limits.lasting_rise:
        fastest = (broken.carry - after.carry) / max(broken.rises, 1) / ticks
        return replace(after, carry=broken.carry, fastest=max(after.fastest, fastest), broken=None)
    return replace(after, broken=broken if broken.readings < limits.unwitnessed else None)


def read(setup: Setup, totals: Totals, row: Row, published: float) -> tuple[Totals, list[float], list[int]]:
    """Returns the meters, their totals in place of the row's readings, and the sensors that are refused.

    The group's total starts from the reference's, else from the first sensor's, but not below `published`.
    """
    meters, waited, readings, refused = list(totals.meters), totals.waited, [nan] * len(row.readings), []
    ranked = sorted(range(len(meters)), key=lambda sensor: not setup.sensors[sensor].reference)
    for sensor in ranked:
        meter, reading = meters[sensor], row.readings[sensor]
        if reading != reading:
            if meter and meter.broken and row.holding[sensor]:  # its silence shows that the reading lasts
                meters[sensor] = advance(setup.limits, meter, row.tick, meter.reading)
                if (after := meters[sensor]) and after.total != meter.total:
                    readings[sensor] = after.total
        elif meter is not None:
            meters[sensor] = after = advance(setup.limits, meter, row.tick, reading)
            if after.broken and after.carry not in (
                meter.carry,
                meter.carry + meter.reading,
            ):  # but for a reset
                refused.append(sensor)
            else:
                readings[sensor] = after.total
        elif running := [other.total for other in meters if other]:
            meters[sensor], readings[sensor] = Meter(row.tick, reading, max(running) - reading), max(running)
        elif sensor != ranked[0] and row.live[ranked[0]] and waited < setup.limits.spike * len(meters):
            waited += 1
        else:
            readings[sensor] = start = max(reading, published)
            meters[sensor] = Meter(row.tick, reading, start - reading)
    return Totals(tuple(meters), waited), readings, refused


def began_with_junk(limits: Thresholds, totals: Totals) -> bool:
    """Whether the total rests on one first reading, which those after it have not borne out."""
    return any(
        meter.carry and not (broken.carry or broken.is_reset) and broken.rises < broken.readings
        for meter in totals.meters
        if meter and (broken := meter.broken) and meter.readings == broken.readings + 1 == limits.spike
    )


def doubt(totals: Totals) -> float:
    """By how much the group's total may be wrong. Each meter with no doubt makes that the less likely."""
    doubts = [meter.doubt for meter in totals.meters if meter]
    return max(doubts, default=0.0) / (1 + doubts.count(0.0))
