"""Tells a sensor that has stuck from one that rounds coarsely, or whose quantity is at rest."""

from dataclasses import dataclass
from math import sqrt

from fusiond.consensus.learning.habits import Habits
from fusiond.consensus.limits import CONVICTED, DIFFERENT, FORGIVEN, GATE, PATIENCE, PEER_MEMORY
from fusiond.consensus.profile import Profile
from fusiond.consensus.state import Claim


@dataclass(slots=True)
class Run:
    """What the other sensors have read while one repeats itself."""

    level: float  # lately
    lowest: float
    highest: float
    parted: int = 0  # readings in a row for which they have been too far from it


class Repeater:
    """A sensor that repeats itself, beside the believed claims of the `others`."""

    def __init__(self, profile: Profile, habits: Habits, holds: bool, others: list[Claim]) -> None:
        self._profile, self._habits, self._others = profile, habits, others
        # Of one that has never changed, the offset may be all that there is.
        self._value = habits.last + (profile.line.correction(habits.last) if habits.changes else 0.0)
        self._lively = 2 * sum([c.run < CONVICTED / 2 for c in others]) >= len(others)
        self._room = 0.0  # how far the others may lie from it, or move, while it is sound
        if others:
            witness = min(others, key=lambda c: c.tolerance)
            steps = (profile.held_step if holds else profile.step) + sqrt(3 * witness.rounding)
            self._room = steps + DIFFERENT * sqrt(
                witness.noise + profile.noise + profile.room + witness.allowance
            )

    def follow(self, run: Run | None) -> Run | None:
        weight = sum([c.weight for c in self._others])
        if not weight:
            return run
        level = sum([c.weight * c.value for c in self._others]) / weight
        if run is None:
            return Run(level, level, level)
        level = run.level + (level - run.level) / PEER_MEMORY
        parted = run.parted + 1 if abs(level - self._value) > self._room else 0
        return Run(level, min(level, run.lowest), max(level, run.highest), parted)

    def why_stuck(self, run: Run | None) -> str | None:
        habits = self._habits
        if habits.run < CONVICTED - 1 or habits.run <= self._profile.stale_runs:
            return None
        repeated, stopped = f"it has sent the same value {habits.run + 1} times", habits.run >= habits.stopped
        # Only its own noise makes a repeat improbable wherever the quantity is, and however quiet.
        restless = DIFFERENT * self._profile.least_noise > self._profile.step**2 and not habits.may_rest
        if not self._others or run is None:
            return repeated if stopped and restless else None
        parted = run.parted >= PATIENCE  # for longer than a sound sensor trails a leap
        improbable = stopped and self._lively and (parted or restless)
        left_behind = parted and run.highest - run.lowest > 2 * self._room
        far_off = parted and self._lively and abs(run.level - self._value) > GATE * self._room
        if improbable or left_behind or far_off:
            return f"{repeated}, and stands at {self._value:.4g} where the others read {run.level:.4g}"
        return None

    def has_company(self, run: Run | None) -> bool:
        """Whether the others have come to rest beside it."""
        if not self._others or run is None or self._lively:
            return False
        return abs(run.level - self._value) < FORGIVEN * self._room
