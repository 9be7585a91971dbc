"""The figures in a reason, as the sensor's owner knows them: in its own unit, and with a direction."""

from typing import NamedTuple

from fusiond.config.units import SAME, Conversion


class OwnUnit(NamedTuple):
    """From a calibrated value on the group's scale back to what one sensor sends."""

    name: str | None = None
    conversion: Conversion = SAME
    offset: float = 0.0
    gain: float = 1.0

    def _written(self, number: float, digits: int) -> str:
        return f"{float(f'{number:.{digits}g}'):g}{f' {self.name}' if self.name else ''}"

    def value(self, value: float) -> str:
        return self._written(
            (value * self.gain + self.offset - self.conversion.shift) / self.conversion.gain, 6
        )

    def size(self, difference: float) -> str:
        return self._written(abs(difference * self.gain / self.conversion.gain), 3)

    def gap(self, difference: float) -> str:
        """As in "0.4 °C higher"."""
        higher = difference * self.gain * self.conversion.gain > 0
        return f"{self.size(difference)} {'higher' if higher else 'lower'}"
