"""Learns each sensor's offset and gain: against a reference if it has met one, else against the group.

Without a reference only differences show. The group's level is then a robust mean of its founders' own, so a
sensor that fails, leaves or joins later does not move it.
"""

from statistics import median
from typing import NamedTuple

from fusiond.consensus.learning import lesson
from fusiond.consensus.learning.lesson import Freedom, Lesson
from fusiond.consensus.learning.teaching import Teaching
from fusiond.consensus.limits import EPOCH_LENGTH, GATE, ODD_OFFSET, SIGNIFICANT, USUAL_GAIN
from fusiond.consensus.motion import TINY
from fusiond.consensus.profile import Line, Profile
from fusiond.consensus.records import Heritage
from fusiond.consensus.state import Sensors


class _Vote(NamedTuple):
    """What must be added to a sensor's reading to give the estimate, as a line in the estimate."""

    pivot: float
    offset: float
    slope: float
    error: float = 0.0  # the variance of `offset`
    doubt: float = 0.0  # the deviation of `slope`

    def at(self, level: float) -> float:
        return self.offset + self.slope * (level - self.pivot)


class Calibration:
    def __init__(self, sensors: Sensors) -> None:
        self._sensors, setup = sensors, sensors.setup
        self._freedoms = [Freedom.of(sensor, setup.kind != "angle") for sensor in setup.sensors]
        self.records = [Lesson(EPOCH_LENGTH) for _ in setup.sensors]  # estimate − reading, by estimate
        self.teachings = [Teaching() for _ in setup.sensors]
        self.centre = 0.0  # of the founders' offsets, at the last estimate

    def move(self, sensor: int, bias: float) -> None:
        """The sensor now reads so much higher on the group's scale, and will stay so."""
        profile = self._sensors.profiles[sensor]
        change = bias / (1 + profile.line.slope)
        self.records[sensor].shift(0.0, -change)
        self.teachings[sensor].record.shift(change, -change)
        profile.moved += change

    def retract(self, sensor: int, readings: float) -> None:
        """Forget its newest readings, which a fault has spoilt."""
        self.records[sensor].retract(readings)
        taught = self.teachings[sensor].record
        if len(taught.epochs) * taught.length > 2 * readings:
            taught.retract(readings)
        if not self.records[sensor]:  # there was nothing else, so it has no say in the group's level
            self.forget(sensor)
            self._sensors.profiles[sensor].founder = False

    def knows(self, sensor: int) -> bool:
        return bool(self.records[sensor] or self.teachings[sensor])

    def forget(self, sensor: int) -> None:
        self.records[sensor], self.teachings[sensor] = Lesson(EPOCH_LENGTH), Teaching()
        profile = self._sensors.profiles[sensor]
        profile.line, profile.moved, profile.shown = Line(), 0.0, None

    def inherit(self, sensor: int, known: Heritage, level: float) -> None:
        """Make up a record that gives this calibration, and that readings will in time outweigh."""
        setups, reach = self._sensors.setup.sensors, GATE**2 * known.noise**0.5 * (known.gain != 1)
        pairs = [(x, known.gain * x + known.offset) for x in (level - reach, level + reach)]
        if any(setup.reference for setup in setups) and not setups[sensor].reference:
            self.teachings[sensor].record.assume([(y, x - y) for x, y in pairs], known.readings, known.noise)
        else:
            self.records[sensor].assume([(x, x - y) for x, y in pairs], known.readings, known.noise)

    def describe(self, tick: int, level: float, probation: int) -> None:
        """Write each sensor's line. `level` is the present estimate; `probation` readings wait."""
        profiles, setups, freedoms = self._sensors.profiles, self._sensors.setup.sensors, self._freedoms
        references = [p for p, s in zip(profiles, setups, strict=True) if s.reference] or [Profile()]
        votes = {}
        for sensor, (record, teaching) in enumerate(zip(self.records, self.teachings, strict=True)):
            if teaching:
                teaching.describe(
                    profiles[sensor],
                    freedoms[sensor],
                    min(references, key=lambda p: p.noise),
                    probation - (tick - teaching.met),
                )
            elif record and not setups[sensor].reference:
                votes[sensor] = self._vote(sensor, probation)

        taught = any(self.teachings)
        anchors = [vote for sensor, vote in votes.items() if freedoms[sensor].is_fixed]
        intact = all(profile.founder and not profile.moved for profile in profiles)
        self._sensors.footing = "anchor" if taught or anchors else "sensors" if intact else "past"
        founders = [
            v._replace(offset=v.offset + profiles[s].moved) for s, v in votes.items() if profiles[s].founder
        ]
        centre = _centre([] if taught else anchors or founders)
        self.centre = centre.at(level)
        for sensor, vote in votes.items():
            line = _line(vote, centre, freedoms[sensor])
            profiles[sensor].line = line if taught or len(votes) > 1 else line._replace(error=0.0)

    def _vote(self, sensor: int, probation: int) -> _Vote:
        freedom, noise = self._freedoms[sensor], self._sensors.profiles[sensor].noise
        through_zero = not (freedom.offset or freedom.is_fixed)
        found = lesson.fit(self.records[sensor].table(probation), noise, through_zero, drifting=True)
        slope = found.slope * max(1 - SIGNIFICANT**2 * found.slope_variance / (found.slope**2 + TINY), 0.0)
        if not self._sensors.setup.sensors[sensor].any_scale:
            slope /= 1 + found.slope_variance / USUAL_GAIN**2
        error = max(found.scatter / found.epochs, noise / found.readings)
        return _Vote(
            found.pivot, found.offset, slope * bool(freedom.gains), error, freedom.doubt(found, slope)
        )


def _line(vote: _Vote, centre: _Vote, freedom: Freedom) -> Line:
    if freedom.is_fixed:
        return Line(vote.pivot, doubt=vote.doubt)
    lowest, highest = freedom.gains or (1.0, 1.0)
    gain = min(max(1 - vote.slope + centre.slope, lowest), highest)
    offset = vote.offset - centre.at(vote.pivot)
    return Line(vote.pivot - offset, offset, 1 / gain - 1, doubt=vote.doubt, error=vote.error)


def _centre(votes: list[_Vote]) -> _Vote:
    """A mean in which an odd offset counts for less, and so does one that is poorly known. A median would
    waste the sensors, and a plain mean would let one that is far out drag the rest."""
    if not votes:
        return _Vote(0.0, 0.0, 0.0)
    pivot = median([vote.pivot for vote in votes])
    middle = median([vote.at(pivot) for vote in votes])
    gaps = [vote.at(pivot) - middle for vote in votes]
    typical = median([gap * gap for gap in gaps])
    real = max(typical - median([vote.error for vote in votes]), 0.0)  # the variance of the true offsets
    # An odd one counts as if it were so much less certain.
    weights = [
        1 / max(real + vote.error, gap * gap / ODD_OFFSET**2, TINY)
        for vote, gap in zip(votes, gaps, strict=True)
    ]
    shares = [weight / sum(weights) for weight in weights]
    offset = sum([share * gap for share, gap in zip(shares, gaps, strict=True)])
    return _Vote(
        pivot, middle + offset, sum([share * v.slope for share, v in zip(shares, votes, strict=True)])
    )
