"""Seeded damage for the fuzz tests of packets and checkpoints. FUSIOND_FUZZ sets the number of inputs."""

import math
import os
import struct

COUNT = int(os.environ.get("FUSIOND_FUZZ", "8000"))
FLOATS = [0.0, -0.0, -1.0, 1e-320, 1e-30, 1e30, 1e154, 1e308, -1e308, math.inf, -math.inf, math.nan]
INTEGERS = [0, 1, -1, 2, 255, 10**6, 2**31, 2**52, -(2**52), 2**63 - 1, -(2**63)]
ANYTHING = [None, True, "", "a", b"", b"\xff" * 8, [], {}, [[]], [1.0] * 9, {"a": 1}, *FLOATS, *INTEGERS]


def mutate_bytes(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 2, 8])):
        start = draw.randrange(len(data) + 1)
        data[start : start + draw.choice([0, 1, 1, 1, 8, 1000])] = draw.randbytes(
            draw.choice([0, 1, 1, 1, 8])
        )
    return bytes(data)


def mutate_value(value, draw):
    """A copy with one part changed, most often to an extreme of its own type, which parsers let through."""
    if draw.random() < 0.03:
        return draw.choice(ANYTHING)
    match value:
        case dict() if value:
            key = draw.choice(list(value))
            rest = {name: item for name, item in value.items() if name != key}
            return rest if draw.random() < 0.05 else value | {key: mutate_value(value[key], draw)}
        case list() | tuple() if value:
            index = draw.randrange(len(value))
            middle = draw.choices([[], [value[index]] * 2, None], [1, 1, 18])[0]
            middle = [mutate_value(value[index], draw)] if middle is None else middle
            return [*value[:index], *middle, *value[index + 1 :]]
        case bool():
            return not value
        case int():
            return draw.choice(
                [*INTEGERS, *(value + step for step in (-1000, -7, -1, 1, 2, 7, 1000) if abs(value) < 2**62)]
            )
        case float():
            return draw.choice([*FLOATS, -value, value * 1e6])
        case bytes() if len(value) >= 8:  # perhaps an array's content
            start = 8 * draw.randrange(len(value) // 8)
            return value[:start] + struct.pack("<d", draw.choice(FLOATS)) + value[start + 8 :]
    return draw.choice(ANYTHING)
