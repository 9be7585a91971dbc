"""Select: which readings are believed.

The sensors are judged against each other, and the largest party that agrees wins. The prediction only breaks
a tie, or holds back a leap that no second sensor has seen. A reading is refused only on evidence: a majority,
a reference, or its own abrupt change. Where there is none, all are believed and the interval shows the gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

from fusiond.consensus import leaps
from fusiond.consensus.limits import (
    APPEAL,
    CONFIRMED,
    GATE,
    NEARBY,
    PATIENCE,
    PREDICTION_VOTE,
    UNKNOWN_LAG,
)
from fusiond.consensus.motion import Forecast
from fusiond.consensus.state import Claim, Excursion, Leap, Moment, Profile


class Ruling(NamedTuple):
    """Besides this, each claim is marked as believed or not."""

    excursions: dict[int, Excursion]  # by sensor: those that go on
    ended: list[tuple[int, Leap]]
    lone_leap: tuple[int, Excursion] | None
    centre: float | None  # where a majority stands, if there is one


def select(
    tick: int, claims: list[Claim], forecast: Forecast, moment: Moment, profiles: Sequence[Profile]
) -> Ruling:
    if not claims:
        return Ruling({}, [], moment.lone_leap, None)
    ended: list[tuple[int, Leap]] = []
    away, back = _excursions(tick, claims, forecast, moment, ended)
    lone_leap = moment.lone_leap
    if lone_leap is not None and not 0 <= tick - lone_leap[1].began < APPEAL:
        lone_leap = None

    waiting = [excursion.began for excursion in away.values() if not excursion.followed]
    heard = [c for c in claims if c.tick >= min(waiting)] if waiting else claims
    party = _appellants(heard, lone_leap, away) or _largest_party(heard, forecast, away, profiles)
    support = _votes(party)
    if all(_is_leaping(c, away) for c in party):
        unheard = any(c.trusted for c in claims if c.tick < min(waiting))
        if _is_followed(party, heard, away, profiles, unheard):
            if support <= 1 and not party[0].reference:
                lone_leap = lone_leap or (party[0].sensor, away[party[0].sensor])
        else:
            party = []

    members = {c.sensor for c in party}
    led = any(c.trusted for c in party) or support <= 1
    for c in claims:
        if c.sensor in members:
            c.believed = c.trusted or not led
        elif c.trusted and party:
            c.believed = _may_dissent(c, party, support, away.get(c.sensor), profiles[c.sensor].leaps)
    if not party:
        for c in claims:
            c.believed = c.trusted and not c.new and c.sensor not in away

    if lone_leap is not None and any(
        c.believed and c.new and (c.sensor != lone_leap[0] or c.sensor in back) for c in claims
    ):
        lone_leap = None
    _advance(claims, party, away, ended)
    return Ruling(away, ended, lone_leap, _middle(party).value if support > 1 and len(claims) > 2 else None)


def _excursions(
    tick: int, claims: list[Claim], forecast: Forecast, moment: Moment, ended: list[tuple[int, Leap]]
) -> tuple[dict[int, Excursion], set[int]]:
    """The sensors that have leapt away from the estimate, and those that have just come back."""
    away, back = {}, set()
    for c in claims:
        trace = moment.traces[c.sensor]
        past = None if trace is None else trace.excursion
        if not c.new:
            if past is not None:
                away[c.sensor] = past
            continue
        if past is not None:
            size = past.destination - past.home
            if past.followed:
                returned = c.abrupt and abs(c.value - past.home) < NEARBY * abs(size)
                over = c.abrupt or past.length >= PATIENCE
                # A false value tends to be one code, where a real one has noise.
                lively = trace is not None and past.length >= CONFIRMED and trace.run == 0
                real = past.length >= PATIENCE or lively or not returned
            else:
                returned = False
                over = not _surprises(c, forecast) or (c.value - forecast.mean) * size < 0
                real = past.length <= PATIENCE and (forecast.mean - past.home) / size > 0.5
            if not over:
                away[c.sensor] = past._replace(length=past.length + 1)
                continue
            ended.append((c.sensor, leaps.conclude(past, real)))
            if returned:
                back.add(c.sensor)
                continue
        if (c.abrupt or trace is None) and _surprises(c, forecast):
            away[c.sensor] = Excursion(tick, forecast.mean, c.value, 1, 0, False)
    return away, back


def _surprises(c: Claim, forecast: Forecast) -> bool:
    return (c.value - forecast.mean) ** 2 > GATE**2 * (
        forecast.variance + c.tolerance - c.allowance + (UNKNOWN_LAG * forecast.movement) ** 2
    )


def _is_leaping(c: Claim, away: dict[int, Excursion]) -> bool:
    return c.sensor in away and not away[c.sensor].followed


def _votes(claims: list[Claim]) -> float:
    return sum([c.vote for c in claims])


def _middle(claims: list[Claim]) -> Claim:
    """The weighted median. Of two in the middle it is the more precise."""
    ranked = sorted(claims, key=lambda c: c.value)
    rest = _votes(claims) / 2
    for place, c in enumerate(ranked[:-1]):
        rest -= c.vote
        if abs(rest) < 1e-9:
            return min(c, ranked[place + 1], key=lambda c: c.tolerance)
        if rest < 0:
            return c
    return ranked[-1]


def _party(leader: Claim, claims: list[Claim], forecast: Forecast) -> list[Claim]:
    """Those that agree with it. Sensors differ more in a sudden change, and when the rest differ too."""
    gaps = sorted([abs(c.value - leader.value) for c in claims])
    shared = leader.tolerance + gaps[(len(gaps) - 1) // 2] ** 2 * (len(gaps) > 2) / 2
    moved = leader.value - forecast.mean
    return [
        c
        for c in claims
        if (c.value - leader.value) ** 2
        <= GATE**2 * (shared + c.tolerance + UNKNOWN_LAG**2 * max(moved * (c.value - forecast.mean), 0.0))
    ]


def _largest_party(
    claims: list[Claim], forecast: Forecast, away: dict[int, Excursion], profiles: Sequence[Profile]
) -> list[Claim]:
    """A reference leads, unless it has leapt and may be spiking. A known false value wins no vote."""
    sound = [
        c
        for c in claims
        if not (_is_leaping(c, away) and leaps.is_known_false(profiles[c.sensor].leaps, away[c.sensor]))
    ] or claims
    references = [
        c
        for c in sound
        if c.reference and c.new and c.trusted and (not _is_leaping(c, away) or _insists(c, away, profiles))
    ]
    if references:
        return _party(_middle(references), sound, forecast)
    party = _party(_middle(sound), sound, forecast)
    if len(party) == len(sound):
        return party
    staying = min(sound, key=lambda c: (not c.trusted, abs(c.value - forecast.mean)))
    rival = _party(staying, sound, forecast)
    return rival if _votes(rival) + PREDICTION_VOTE > _votes(party) else party


def _insists(c: Claim, away: dict[int, Excursion], profiles: Sequence[Profile]) -> bool:
    """Whether a reference's leap stands against the others. A value that only repeats is a code."""
    past, excursion = profiles[c.sensor].leaps, away[c.sensor]
    wary = profiles[c.sensor].interval < PATIENCE
    return leaps.has_proved_real(past, excursion) or (leaps.has_lasted(past, excursion, wary) and not c.run)


def _appellants(
    claims: list[Claim], lone_leap: tuple[int, Excursion] | None, away: dict[int, Excursion]
) -> list[Claim]:
    """Sensors that find the quantity where it was before another's lone leap. That leap is then undone."""
    if lone_leap is None:
        return []
    sensor, excursion = lone_leap
    reach = NEARBY * abs(excursion.destination - excursion.home)
    found = [
        c
        for c in claims
        if c.new and c.trusted and c.sensor != sensor and abs(c.value - excursion.home) < reach
    ]
    if found:
        away[sensor] = excursion._replace(followed=False)
        for c in found:
            away.pop(c.sensor, None)
    return found


def _is_followed(
    party: list[Claim],
    heard: list[Claim],
    away: dict[int, Excursion],
    profiles: Sequence[Profile],
    unheard: bool,
) -> bool:
    """Whether to follow a party that has leapt."""
    pasts = [(profiles[c.sensor].leaps, away[c.sensor]) for c in party]
    if _votes(party) > 1:
        return not all(leaps.is_known_false(*past) and past[1].length == 1 for past in pasts)
    wary = unheard or len(heard) > len(party)
    return any(c.trusted for c in party) and any(
        leaps.has_proved_real(*past) or leaps.has_lasted(*past, wary) for past in pasts
    )


def _may_dissent(
    c: Claim, party: list[Claim], support: float, excursion: Excursion | None, past: list[Leap]
) -> bool:
    """Whether a sensor outside the party is believed all the same."""
    if excursion is not None:  # it may be the first to see what the others will
        if all(other.idle for other in party) and not c.run:
            return leaps.has_proved_real(past, excursion) or leaps.has_lasted(past, excursion, wary=True)
        opposed = [leap for leap in past if leap.opposed]
        return excursion.length <= PATIENCE and leaps.has_proved_real(opposed, excursion)
    if c.reference:
        return True
    return support <= max(c.vote, 1.0) and not any(other.reference and other.new for other in party)


def _advance(
    claims: list[Claim], party: list[Claim], away: dict[int, Excursion], ended: list[tuple[int, Leap]]
) -> None:
    """Note what this tick has shown of each leap."""
    for c in claims:
        if (excursion := away.get(c.sensor)) is None:
            continue
        if c not in party:
            opposed = c.new and any(other.tick >= excursion.began and not other.idle for other in party)
            away[c.sensor] = excursion._replace(contradicted=excursion.contradicted + opposed, followed=False)
        elif _votes([other for other in party if other.tick >= excursion.began]) > 1:
            ended.append((c.sensor, leaps.conclude(away.pop(c.sensor), True)))
        else:
            away[c.sensor] = excursion._replace(followed=True)
