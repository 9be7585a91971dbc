"""Angles, as a level that goes on past the end of a turn."""

from collections.abc import Sequence


def unwrap(
    readings: Sequence[float], offsets: Sequence[float], near: float | None, turn: float
) -> list[float]:
    """Move a tick's readings by whole turns, so that with their offsets they lie together, by `near`."""

    def difference(a: float, b: float) -> float:
        return (a - b + turn / 2) % turn - turn / 2

    values = [y + offset for y, offset in zip(readings, offsets, strict=True)]
    heard = sorted(value % turn for value in values if value == value)
    if not heard:
        return list(readings)
    voices = heard if near is None else [*heard, near]
    middle = min(heard, key=lambda value: sum(abs(difference(value, other)) for other in voices))
    middle = middle if near is None else near + difference(middle, near)
    return [
        y + turn * round((middle - value) / turn) if y == y else y
        for y, value in zip(readings, values, strict=True)
    ]


def wrap(value: float, turn: float) -> float:
    wrapped = value % turn
    return wrapped if wrapped < turn else 0.0  # a value just below 0 rounds up to a whole turn
