"""What a sensor's past leaps say of its present one."""

from fusiond.consensus.limits import ABANDONED, CONFIRMED, NEARBY, PATIENCE
from fusiond.consensus.state import Excursion, Leap


def _alike(leaps: list[Leap], excursion: Excursion) -> list[Leap]:
    reach = NEARBY * abs(excursion.destination - excursion.home)
    return [leap for leap in leaps if abs(leap.destination - excursion.destination) <= reach]


def is_known_false(leaps: list[Leap], excursion: Excursion) -> bool:
    """Whether the sensor has leapt to this place before, and never rightly."""
    alike = _alike(leaps, excursion)
    return bool(alike) and not any(leap.real for leap in alike)


def has_proved_real(leaps: list[Leap], excursion: Excursion) -> bool:
    """Whether most of the leaps like this one that lasted as long were real."""
    size = abs(excursion.destination - excursion.home)
    like = _alike(leaps, excursion) or [leap for leap in leaps if leap.size >= NEARBY * size]
    real = sum(leap.real for leap in like)
    return real > sum(not leap.real and leap.length >= excursion.length for leap in like)


def has_lasted(leaps: list[Leap], excursion: Excursion, wary: bool) -> bool:
    """Whether it has outlasted what a spike would. `wary`: there is reason to wait for more."""
    if is_known_false(leaps, excursion):
        longest = max(leap.length for leap in _alike(leaps, excursion))
        return excursion.length >= min(max(PATIENCE, 2 * longest), ABANDONED)
    return excursion.length >= (PATIENCE if wary else CONFIRMED)


def conclude(excursion: Excursion, real: bool) -> Leap:
    size = abs(excursion.destination - excursion.home)
    return Leap(excursion.destination, size, excursion.length, real, excursion.contradicted > 0)
