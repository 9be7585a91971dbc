"""Which sensors agree with each other."""

from math import inf, sqrt
from operator import attrgetter

from fusiond.consensus.limits import DIFFERENT, GATE, PREDICTION_VOTE, UNKNOWN_LAG
from fusiond.consensus.state import Claim

_value, _tolerance = attrgetter("value"), attrgetter("tolerance")


def votes(claims: list[Claim]) -> float:
    return sum([c.vote for c in claims])


def are_close(claims: list[Claim]) -> bool:
    """Whether all are trusted, none has changed abruptly, and every two agree well, as on most ticks."""
    highest_low, lowest_high = -inf, inf
    for c in claims:
        reach = DIFFERENT * sqrt(c.tolerance / 2) if c.trusted and not c.abrupt else -inf
        if c.value - reach > highest_low:
            highest_low = c.value - reach
        if c.value + reach < lowest_high:
            lowest_high = c.value + reach
    return highest_low <= lowest_high


def middle(claims: list[Claim]) -> Claim:
    """The weighted median. Of two in the middle it is the more precise."""
    ranked, rest = sorted(claims, key=_value), votes(claims) / 2
    for place, c in enumerate(ranked[:-1]):
        rest -= c.vote
        if rest < 1e-9:
            return c if rest < -1e-9 else min(c, ranked[place + 1], key=_tolerance)
    return ranked[-1]


def around(leader: Claim, claims: list[Claim], predicted: float) -> list[Claim]:
    """Those that agree with it. Sensors differ more in a sudden change, and when the rest differ too."""
    value, shared = leader.value, leader.tolerance
    if len(claims) > 2:
        shared += sorted([abs(c.value - value) for c in claims])[(len(claims) - 1) // 2] ** 2 / 2
    sudden = UNKNOWN_LAG**2 * (value - predicted)
    return [
        c
        for c in claims
        if (c.value - value) ** 2
        <= GATE**2 * (shared + c.tolerance + max(sudden * (c.value - predicted), 0.0))
    ]


def largest(claims: list[Claim], predicted: float) -> list[Claim]:
    """The party about the median, unless the one that has stayed at the prediction is as large."""
    party = around(middle(claims), claims, predicted)
    if len(party) == len(claims):
        return party
    staying = min(claims, key=lambda c: (not c.trusted, abs(c.value - predicted)))
    rival = around(staying, claims, predicted)
    return rival if votes(rival) + PREDICTION_VOTE > votes(party) else party
