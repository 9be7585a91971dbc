"""Notices sensors that differ as two common units do, or too widely to read one quantity."""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

# The larger number is gain · the smaller + shift.
_UNITS = (
    (1.8, 32.0, "°F and °C"),
    (1.0, 273.15, "K and °C"),
    (33.8639, 0.0, "hPa and inHg"),
    (3.6, 0.0, "km/h and m/s"),
    (2.23694, 0.0, "mph and m/s"),
    (25.4, 0.0, "mm and inches"),
    (10.0, 0.0, "units ten times apart, such as hPa and kPa,"),
    (100.0, 0.0, "units a hundred times apart, such as Pa and hPa,"),
    (1000.0, 0.0, "units a thousand times apart, such as W and kW,"),
)
_SAME_UNIT = 0.08  # of the gap between two sensors: what a change of unit may leave of it
_NEAR_ZERO = 2.0  # in any unit: sensors that differ by less may be many times apart only as they near 0
_TOO_WIDE = 10.0  # times their own variation, by which sensors of one quantity do not differ


class Mismatch(NamedTuple):
    sensor: int
    other: int  # the one in the middle
    level: float
    other_level: float

    @property
    def units(self) -> str | None:
        """Those that would explain it."""
        orders = (self.level, self.other_level), (self.other_level, self.level)
        miss, units = min(
            (abs(gain * b + shift - a), units) for gain, shift, units in _UNITS for a, b in orders
        )
        return units if miss < _SAME_UNIT * abs(self.level - self.other_level) else None

    def sentence(self, names: Sequence[str]) -> str:
        pair = f"{names[self.sensor]} reads {self.level:.4g} and {names[self.other]} {self.other_level:.4g}"
        if self.units:
            return f"{pair}: they differ as {self.units} do. If so, give each sensor its `unit`"
        return f"{pair}: that is too far apart for one quantity. Check what each one measures"


def mismatches(readings: Mapping[int, Sequence[float]]) -> list[Mismatch]:
    """The sensors that stand apart from the middle one. `readings` are each sensor's recent ones."""
    levels = {sensor: median(values) for sensor, values in readings.items() if values}
    if len(levels) < 2:
        return []
    middle = sorted(levels, key=levels.__getitem__)[(len(levels) - 1) // 2]
    found = []
    for sensor, level in levels.items():
        gap, mismatch = abs(level - levels[middle]), Mismatch(sensor, middle, level, levels[middle])
        variation = min(median([abs(y - levels[s]) for y in readings[s]]) for s in (sensor, middle))
        if gap <= max(_TOO_WIDE * variation, _NEAR_ZERO) or not level * levels[middle]:
            continue
        if mismatch.units or gap > max(abs(level), abs(levels[middle])) / 2:
            found.append(mismatch)
    return found
