"""What the configuration and the sensors' habits add to the filters' own error in the first state."""

import numpy as np

from fusiond.estimation.linalg import Z95, Array, reciprocal
from fusiond.estimators.linear.filters import Filters
from fusiond.intake.window import Intake, Window


class Bounds:
    """Each group's `range`, its sensors' `tolerance`, and the steps within which sensors `hold`."""

    def __init__(self, window: Window, filters: Filters) -> None:
        self._window, self._filters = window, filters
        self._range: Array | None = None  # (2, groups)
        self._tolerances: dict[int, Array] = {}  # by row: (2, values)
        self._rows: set[int] = set()  # those with a tolerance or a sensor that holds
        for row in range(len(window.groups)):
            self.reset(row)

    def reset(self, row: int) -> None:
        config, groups = self._window.groups[row].config, len(self._window.groups)
        if config.range and self._range is None:
            self._range = np.array([[-np.inf], [np.inf]]).repeat(groups, axis=1)
        if self._range is not None:
            self._range[:, row] = config.range or (-np.inf, np.inf)
        self._tolerances.pop(row, None)
        self._rows.discard(row)
        sensors = config.sensors.values()
        if self._filters.models[row].choice.screen_only:  # the screen's interval has both already
            return
        if any(sensor.tolerance for sensor in sensors):
            self._tolerances[row] = np.array(
                [s.tolerance_parts for s in sensors for _ in s.observation or ()]
            ).T
        if row in self._tolerances or row in self._window.held:
            self._rows.add(row)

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
