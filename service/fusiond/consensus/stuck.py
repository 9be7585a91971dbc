"""Tells a sensor that has stuck from one that rounds coarsely, or whose quantity is at rest."""

from dataclasses import dataclass
from math import sqrt

from fusiond.consensus.habits import Habits
from fusiond.consensus.limits import CONVICTED, DIFFERENT, FORGIVEN, GATE, PEER_MEMORY
from fusiond.consensus.profile import Profile
from fusiond.consensus.state import Claim


@dataclass(slots=True)
class Run:
    """What the other sensors have read while one repeats itself."""

    level: float  # lately
    lowest: float
    highest: float


def follow(run: Run | None, others: list[Claim]) -> Run | None:
    weight = sum([c.weight for c in others])
    if not weight:
        return run
    level = sum([c.weight * c.value for c in others]) / weight
    if run is None:
        return Run(level, level, level)
    level = run.level + (level - run.level) / PEER_MEMORY
    return Run(level, min(level, run.lowest), max(level, run.highest))


def _room(profile: Profile, others: list[Claim], holds: bool) -> float:
    """How far the others may lie from a sensor's repeated value, or move, while it is sound."""
    witness = min(others, key=lambda c: c.tolerance)
    errors = witness.noise + profile.noise + profile.room + witness.allowance
    return (
        (profile.held_step if holds else profile.step) + sqrt(3 * witness.rounding) + DIFFERENT * sqrt(errors)
    )


def _are_lively(others: list[Claim]) -> bool:
    return 2 * sum([c.run < CONVICTED / 2 for c in others]) >= len(others)


def why_stuck(
    profile: Profile, habits: Habits, holds: bool, run: Run | None, others: list[Claim]
) -> str | None:
    """`others` are the believed claims of the other sensors."""
    if habits.run < CONVICTED - 1 or habits.run <= profile.stale_runs:
        return None
    repeated = f"it has sent the same value {habits.run + 1} times"
    stopped = habits.run >= habits.stopped
    if not others or run is None:
        return repeated if stopped and not habits.may_rest else None
    value, room = habits.last + profile.line.correction(habits.last), _room(profile, others, holds)
    gap, lively = abs(run.level - value), _are_lively(others)
    improbable = stopped and lively and (gap > room or not habits.may_rest)
    left_behind = gap > room and run.highest - run.lowest > 2 * room
    if improbable or left_behind or (lively and gap > GATE * room):
        return f"{repeated}, and stands at {value:.4g} where the others read {run.level:.4g}"
    return None


def has_company(profile: Profile, habits: Habits, holds: bool, run: Run | None, others: list[Claim]) -> bool:
    """Whether the others have come to rest beside a stuck sensor."""
    if not others or run is None or _are_lively(others):
        return False
    return abs(run.level - habits.last - profile.line.correction(habits.last)) < FORGIVEN * _room(
        profile, others, holds
    )
