"""Follows each sensor's leap away from the estimate, and says what its past leaps make of it."""

from fusiond.consensus.limits import ABANDONED, CONFIRMED, GATE, NEARBY, PATIENCE, STRIDE, UNKNOWN_LAG
from fusiond.consensus.motion import Forecast
from fusiond.consensus.profile import Leap
from fusiond.consensus.state import Claim, Excursion, Moment


class Leaps:
    """The leaps of one tick."""

    def __init__(self, before: Moment, tick: int, claims: list[Claim], forecast: Forecast) -> None:
        self.away: dict[int, Excursion] = {}  # by sensor: those that go on
        self.ended: list[tuple[int, Leap]] = []
        self.back: set[int] = set()  # sensors that have returned from one that was followed
        for c in claims:
            trace = before.traces[c.sensor]
            if trace and trace.excursion:
                self._resume(c, trace.excursion, trace.run > 0, forecast)
            free = c.sensor not in self.away and c.sensor not in self.back
            if c.abrupt and free and _surprises(c, forecast):
                self.away[c.sensor] = Excursion(tick, forecast.mean, c.value, 1, 0, False)

    def _resume(self, c: Claim, past: Excursion, repeated: bool, forecast: Forecast) -> None:
        size = past.destination - past.home
        if past.followed:
            returned = c.abrupt and abs(c.value - past.home) < NEARBY * abs(size)
            over = c.abrupt or past.length >= PATIENCE
            # A false value tends to be one code, where a real one has noise.
            real = not returned or past.length >= (PATIENCE if repeated else CONFIRMED)
        else:
            returned, over = False, not _surprises(c, forecast) or (c.value - forecast.mean) * size < 0
            real = past.length <= PATIENCE and (c.value - past.home) / size > 0.5  # the estimate came to it
        if not (c.new and over):
            self.away[c.sensor] = past._replace(length=past.length + c.new)
        else:
            self._end(c.sensor, past, real)
            self.back |= {c.sensor} if returned else set()

    def _end(self, sensor: int, excursion: Excursion, real: bool) -> None:
        size, opposed = abs(excursion.destination - excursion.home), excursion.contradicted > 0
        self.ended.append((sensor, Leap(excursion.destination, size, excursion.length, real, opposed)))

    def waits(self, c: Claim) -> bool:
        """Whether it has leapt, and has not been followed."""
        return c.sensor in self.away and not self.away[c.sensor].followed

    def is_alone(self, c: Claim, party: list[Claim]) -> bool:
        """Whether it has leapt, and those it agrees with have stayed: they are just too vague to object."""
        if not self.waits(c) or c.closing or c.reference or len(party) == 1:
            return False
        home, size = self.away[c.sensor].home, self.away[c.sensor].destination - self.away[c.sensor].home
        return all((other.value - home) / size < NEARBY for other in party if other is not c)

    def conclude(self, claims: list[Claim], party: list[Claim]) -> None:
        """Note what the believed party has shown of each leap."""
        for c in claims:
            if (excursion := self.away.get(c.sensor)) is None:
                continue
            witnesses = [other for other in party if other.tick >= excursion.began]
            if c not in party:
                contradicted = excursion.contradicted + (c.new and not all(w.idle for w in witnesses))
                self.away[c.sensor] = excursion._replace(contradicted=contradicted, followed=False)
            elif sum([witness.vote for witness in witnesses]) > 1:
                self._end(c.sensor, self.away.pop(c.sensor), True)
            else:
                self.away[c.sensor] = excursion._replace(followed=True)

    def _to_the_same_place(self, c: Claim, past: list[Leap]) -> list[Leap]:
        excursion = self.away[c.sensor]
        reach = NEARBY * abs(excursion.destination - excursion.home)
        return [leap for leap in past if abs(leap.destination - excursion.destination) <= reach]

    def is_known_false(self, c: Claim) -> bool:
        """Whether it waits at a place to which it has leapt before, and never rightly."""
        alike = self._to_the_same_place(c, c.profile.leaps) if self.waits(c) else []
        return bool(alike) and not any(leap.real for leap in alike)

    def has_proved_real(self, c: Claim, opposed: bool = False) -> bool:
        """Whether most of its leaps like this one were real, of those that lasted as long or were refuted.

        With `opposed`, only those count that another sensor had contradicted.
        """
        excursion, past = self.away[c.sensor], [leap for leap in c.profile.leaps if leap.opposed >= opposed]
        size = abs(excursion.destination - excursion.home)
        like = self._to_the_same_place(c, past) or [leap for leap in past if leap.size >= NEARBY * size]
        false = sum(not leap.real and (leap.opposed or leap.length >= excursion.length) for leap in like)
        return sum(leap.real for leap in like) > false

    def is_ordinary(self, c: Claim) -> bool:
        """Whether the quantity has lately moved about as far in one reading, when it was livelier."""
        return abs(c.value - self.away[c.sensor].home) < STRIDE * c.profile.stride

    def has_lasted(self, c: Claim, wary: bool) -> bool:
        """Whether it has outlasted what a spike would. `wary`: there is reason to wait for more."""
        needed = PATIENCE if wary else CONFIRMED
        if self.is_known_false(c):
            longest = max(leap.length for leap in self._to_the_same_place(c, c.profile.leaps))
            needed = min(max(PATIENCE, 2 * longest), ABANDONED)
        return self.away[c.sensor].length >= needed


def _surprises(c: Claim, forecast: Forecast) -> bool:
    usual = forecast.variance + c.tolerance - c.allowance + (UNKNOWN_LAG * forecast.movement) ** 2
    return (c.value - forecast.mean) ** 2 > GATE**2 * usual
