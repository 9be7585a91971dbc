"""Notices sensors that differ as two common units do, or too widely to read one quantity."""

from collections.abc import Mapping, Sequence
from statistics import median

from fusiond.consensus.limits import NEAR_ZERO, SAME_UNIT, TOO_WIDE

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


def mismatches(readings: Mapping[str, Sequence[float]]) -> dict[str, str]:
    """By sensor, a sentence for each that stands apart from the middle one. `readings` are recent ones."""
    levels = {name: median(values) for name, values in readings.items() if values}
    if len(levels) < 2:
        return {}
    middle = sorted(levels, key=levels.__getitem__)[(len(levels) - 1) // 2]
    found = {}
    for name, level in levels.items():
        gap = abs(level - levels[middle])
        variation = min(median([abs(y - levels[n]) for y in readings[n]]) for n in (name, middle))
        if gap <= max(TOO_WIDE * variation, NEAR_ZERO) or not level * levels[middle]:
            continue
        pair = f"{name} reads {level:.4g} and {middle} {levels[middle]:.4g}"
        orders = (level, levels[middle]), (levels[middle], level)
        miss, units = min(
            (abs(gain * b + shift - a), units) for gain, shift, units in _UNITS for a, b in orders
        )
        if miss < SAME_UNIT * gap:
            found[name] = f"{pair}: they differ as {units} do. If so, give each sensor its `unit`"
        elif gap > max(abs(level), abs(levels[middle])) / 2:
            found[name] = f"{pair}: that is too far apart for one quantity. Check what each one measures"
    return found


class UnitWatch:
    """A wrong unit is wrong from the start. Sensors that have once agreed can only have a fault."""

    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}  # by sensor
        self._agreed: set[str] = set()

    def look(self, readings: Mapping[str, Sequence[float]], at_rest: bool) -> list[str]:
        """Returns the warnings that are new. Sensors `at_rest` may agree at 0 in any units."""
        found, before = mismatches(readings), self.warnings
        if len(readings) > 1 and not at_rest:
            self._agreed |= readings.keys() - found.keys()
        self.warnings = {name: text for name, text in found.items() if name not in self._agreed}
        return [text for name, text in self.warnings.items() if name not in before]
