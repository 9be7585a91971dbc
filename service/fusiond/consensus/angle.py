"""Angles, as a level that goes on past the end of a turn."""

from collections.abc import Sequence


def unwrap(
    readings: Sequence[float], corrections: Sequence[float], near: float | None, turn: float
) -> list[float]:
    """Move the readings of one tick by whole turns, so that, corrected, they lie together near `near`."""

    def offset(a: float, b: float) -> float:
        return (a - b + turn / 2) % turn - turn / 2

    values = [y + correction for y, correction in zip(readings, corrections, strict=True)]
    heard = [value for value in values if value == value]
    if not heard:
        return list(readings)
    voices = heard if near is None else [*heard, near]
    pivot = min(heard, key=lambda value: sum(abs(offset(value, other)) for other in voices))
    pivot = pivot % turn if near is None else near + offset(pivot, near)
    return [
        y + turn * round((pivot - value) / turn) if y == y else y
        for y, value in zip(readings, values, strict=True)
    ]


def wrap(value: float, turn: float) -> float:
    wrapped = value % turn
    return wrapped if wrapped < turn else 0.0  # a value just below 0 rounds up to a whole turn
