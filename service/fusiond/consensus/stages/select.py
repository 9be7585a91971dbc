"""Select: which readings are believed.

The sensors are judged against each other, and the largest party that agrees wins. The prediction only breaks
a tie, or holds back a leap that no second sensor has seen. A reading is refused only on evidence: a majority,
a reference, or its own abrupt change. Where there is none, all are believed and the interval shows the gap.
"""

from typing import NamedTuple

from fusiond.consensus.limits import APPEAL, NEARBY, PATIENCE
from fusiond.consensus.motion import Forecast
from fusiond.consensus.profile import Leap
from fusiond.consensus.stages import parties
from fusiond.consensus.stages.leaps import Leaps
from fusiond.consensus.stages.parties import votes
from fusiond.consensus.state import Claim, Excursion, Moment

LoneLeap = tuple[int, Excursion]


class Ruling(NamedTuple):
    """Besides this, each claim is marked as believed or not."""

    excursions: dict[int, Excursion]  # by sensor: the leaps that go on
    ended: list[tuple[int, Leap]]
    lone_leap: LoneLeap | None
    centre: Claim | None  # the middle of a majority, if there is one


def select(before: Moment, tick: int, claims: list[Claim], forecast: Forecast) -> Ruling:
    lone = before.lone_leap if before.lone_leap and tick - before.lone_leap[1].began < APPEAL else None
    leaping = lone or any(trace and trace.excursion for trace in before.traces)
    if not claims or (not leaping and parties.are_close(claims)):
        for c in claims:
            c.believed = True
        return Ruling({}, [], lone, None)
    leaps = Leaps(before, tick, claims, forecast)
    # What a sensor said before another's leap is no word against that leap.
    since = min(
        [excursion.began for excursion in leaps.away.values() if not excursion.followed], default=None
    )
    heard = claims if since is None else [c for c in claims if c.tick >= since]

    party = (lone and _appeal(heard, lone, leaps)) or _winners(heard, leaps, forecast.mean)
    if since is not None and all(map(leaps.waits, party)):
        others = any(c.trusted and c not in party for c in claims)
        if not _is_followed(party, leaps, others):
            party = []
        elif votes(party) <= 1 and not party[0].reference:
            lone = lone or (party[0].sensor, leaps.away[party[0].sensor])
    _believe(claims, party, leaps)

    if lone and any(c.believed and c.new and (c.sensor != lone[0] or c.sensor in leaps.back) for c in claims):
        lone = None
    if leaps.away:
        leaps.conclude(claims, party)
    centre = parties.middle(party) if len(claims) > 2 and votes(party) > 1 else None
    return Ruling(leaps.away, leaps.ended, lone, centre)


def _winners(claims: list[Claim], leaps: Leaps, predicted: float) -> list[Claim]:
    """A reference leads, unless it has leapt and may be spiking. A known false value wins no vote."""
    if leaps.away:
        claims = [c for c in claims if not leaps.is_known_false(c)] or claims
    references = [c for c in claims if c.reference and c.new and c.trusted and _stands(c, leaps)]
    if references:
        return parties.around(parties.middle(references), claims, predicted)
    party = parties.largest(claims, predicted)
    return [c for c in party if not leaps.is_alone(c, party)] or party


def _stands(reference: Claim, leaps: Leaps) -> bool:
    """A value that only repeats is a code. One that seldom reports has no burst of spikes to wait out."""
    if not leaps.waits(reference) or leaps.has_proved_real(reference):
        return True
    return leaps.has_lasted(reference, wary=reference.profile.interval < PATIENCE) and not reference.run


def _appeal(claims: list[Claim], lone: LoneLeap, leaps: Leaps) -> list[Claim]:
    """Sensors that find the quantity where it was before another's lone leap. That leap is then undone."""
    sensor, excursion = lone
    reach = NEARBY * abs(excursion.destination - excursion.home)
    others = [c for c in claims if c.new and c.trusted and c.sensor != sensor]
    found = [c for c in others if abs(c.value - excursion.home) < reach]
    if found:
        leaps.away[sensor] = excursion._replace(contradicted=1, followed=False)
    for c in found:
        leaps.away.pop(c.sensor, None)
    return found


def _is_followed(party: list[Claim], leaps: Leaps, others: bool) -> bool:
    """Whether to follow a party that has leapt. `others`: there are sensors that have not, or not yet."""
    if votes(party) > 1:
        return not all(leaps.is_known_false(c) and leaps.away[c.sensor].length == 1 for c in party)
    return any(
        leaps.has_proved_real(c) or leaps.has_lasted(c, wary=others) or (not others and leaps.is_ordinary(c))
        for c in party
        if c.trusted
    )


def _believe(claims: list[Claim], party: list[Claim], leaps: Leaps) -> None:
    # Distrusted sensors count only where they outvote the trusted.
    coup = not any(c.trusted for c in party) and votes(party) > 1
    for c in claims:
        if c in party:
            c.believed = c.trusted or coup
        elif c.trusted:
            c.believed = _may_dissent(c, party, leaps) if party else not (c.new or leaps.waits(c))


def _may_dissent(c: Claim, party: list[Claim], leaps: Leaps) -> bool:
    """Whether a sensor outside the winning party is believed all the same."""
    if c.sensor not in leaps.away:
        outvoted = votes(party) > max(c.vote, 1.0) or any(other.reference and other.new for other in party)
        return c.reference or not outvoted
    if all(other.idle for other in party) and not c.run:
        return leaps.has_proved_real(c) or leaps.has_lasted(c, wary=True)
    # It may be the first to see what the others will.
    return leaps.away[c.sensor].length <= PATIENCE and leaps.has_proved_real(c, opposed=True)
