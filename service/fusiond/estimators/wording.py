"""The figures in a reason, as the sensor's owner knows them: in its own unit, and with a direction."""

from typing import NamedTuple

from fusiond.config.states import state_names
from fusiond.config.units import SAME, Conversion
from fusiond.model.group import GroupModel


def model_fault(model: GroupModel, state: int, added: float, followed: bool = True) -> str:
    """`added` is the variance that the state lacks in a tick just now, which may be 0."""
    keys = model.group.model
    name = "the state" if keys.descriptor is not None else state_names(model.group)[state]
    remedy = "Raise `process_noise`, or check the matrices and the input"
    if isinstance(keys.states, dict):
        drift = (keys.states[name].stated_drift ** 2 + added / model.group.period) ** 0.5
        figure = f" to about {drift:.2g}" if added and followed else ""
        remedy = f"Raise its `drift`{figure}, or check its `rate` and the inputs"
        if name in keys.parameters:
            remedy = "Widen its `std`, or make it a state with a `drift`"
    action = (
        "the estimate follows the sensors, with a wider interval" if followed else "the interval is widened"
    )
    return f"the model does not fit: {name} moves more than it allows, so {action}. {remedy}"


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
