"""What the configuration and the sensors' habits add to the filters' own error in the first state."""

import numpy as np

from fusiond.engine.filter.filters import Filters
from fusiond.estimation.linalg import Z95, Array, reciprocal
from fusiond.intake.window import Intake, Window


class Bounds:
    """Each group's `range`, its sensors' `tolerance`, and the steps within which sensors `hold`."""

    def __init__(self, window: Window, filters: Filters) -> None:
        self._window, self._filters = window, filters
        configs = [group.config for group in window.groups]
        self._range = None
        if any(config.range for config in configs):
            self._range = np.array([config.range or (-np.inf, np.inf) for config in configs]).T
        self._tolerances = {
            row: np.array([s.tolerance_parts for s in config.sensors.values() for _ in s.observation or ()]).T
            for row, config in enumerate(configs)
            if any(sensor.tolerance for sensor in config.sensors.values())
            and not filters.models[row].screened
        }
        self._rows = self._tolerances.keys() | window.held.keys()

    def clamp(self, intake: Intake, x: Array) -> Array:
        if self._range is not None:
            x = x.copy()
            x[:, 0] = x[:, 0].clip(*self._range[:, intake.rows])
        return x

    def error(self, intake: Intake, x: Array) -> Array | None:
        """The part of a 95% interval that does not average away, over readings or over like sensors."""
        if not self._rows:
            return None
        rows = [group.row for group in intake.groups]
        return np.array(
            [self._error(row, x[place, 0]) if row in self._rows else 0.0 for place, row in enumerate(rows)]
        )

    def _error(self, row: int, value: float) -> float:
        group, filters = self._window.groups[row], self._filters
        reach, widths = filters.reach[row], [channel.width for channel in group.channels]
        noise, held = np.maximum(filters.noise[row], 1e-150), np.zeros(len(reach))
        for sensor, own in self._window.held.get(row, {}).items():
            span = group.channels[sensor].span  # a stand-in repeats one reading, noise and all
            held[span] = np.hypot(own.step, Z95 * np.sqrt(noise[span]))
            noise[span] += own.step**2 / 3
        weights = (
            filters.signal[row] * reach**2 / noise * np.where(np.repeat(group.usable, widths), 1.0, 1e-12)
        )
        tolerance = 0.0
        if row in self._tolerances:
            absolute, share = self._tolerances[row]
            bounds = absolute * reach + share * abs(value) * (reach > 0)
            references = np.repeat(filters.models[row].unknowns.references, widths)
            stated = weights * (bounds > 0) * (references if references.any() else 1.0)  # they set the scale
            tolerance = stated @ bounds * reciprocal(stated.sum())
        return float(np.hypot(tolerance, weights @ (held * reach) * reciprocal(weights.sum())))
