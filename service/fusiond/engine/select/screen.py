"""A consensus for each group, as the calibrate and select stages in front of the filters.

It serves sensors of one quantity whose estimate the consensus cannot give itself: under a trend, a lag or a
weighted fusion.
"""

import numpy as np

from fusiond.engine.filter.filters import Filters
from fusiond.engine.select.consensus import GroupConsensus
from fusiond.estimation.linalg import Z95, Array, Rows
from fusiond.intake.window import Intake, Window
from fusiond.records import DISTRUSTED


class Screen:
    def __init__(self, window: Window, filters: Filters) -> None:
        self._window, self._filters = window, filters
        self.groups = [
            GroupConsensus(g, model) for g, model in zip(window.groups, filters.models, strict=True)
        ]
        self._present = window.groups[0].config.lag == 0
        # By group: the consensus's own value and uncertainty, the part of that beyond its filter's error, and
        # the spread of the offsets.
        self._value, self._uncertainty, self._excess, self.spread = (
            np.zeros(len(self.groups)) for _ in range(4)
        )

    def screen(self, intake: Intake) -> None:
        """Put the believed readings, on the group's scale, in place of those that came."""
        window, tick = self._window, intake.tick
        late: dict[int, list[tuple[int, int, float]]] = {}
        for at, row, span, values in intake.late:
            late.setdefault(row, []).append((at, span.start, values[0]))
        for group, readings in zip(
            intake.groups, window.raw[tick % window.length, intake.rows].tolist(), strict=True
        ):
            row, consensus, variances = group.row, self.groups[group.row], None
            if window.stated is not None:
                places = [(tick, sensor) for sensor in range(len(readings))] + [
                    own[:2] for own in late.get(row, ())
                ]
                variances = {(at, s): float(window.stated[at % window.length, row, s]) for at, s in places}
            outcome = consensus.step(tick, readings, late.get(row, ()), variances)
            self._filters.trust(
                row, np.array([channel.verdict not in DISTRUSTED for channel in group.channels])
            )
            if outcome is None:
                continue
            self._value[row], self._uncertainty[row], self.spread[row] = (
                outcome.value,
                outcome.uncertainty,
                outcome.spread,
            )
            self._excess[row] = max(outcome.uncertainty**2 - Z95**2 * outcome.variance, 0.0) ** 0.5
            for at, values, _, leap in consensus.believed():
                if max(group.began, tick - group.window) <= at <= tick:
                    window.believe(row, at, values)
                    intake.reopen(row, at)
                    if 0 < leap < np.inf:
                        self._filters.leap_by(row, at, leap, tick)

    def calibration_error(self, rows: Rows) -> Array:
        """The part of a 95% interval that the filters know nothing of."""
        return self._excess[rows]

    def doubt(self, rows: Rows, value: Array) -> Array:
        """How far the filters have strayed beyond where the sensors say that the value is."""
        apart = np.abs(value - self._value[rows])
        return np.where(self._present & (apart > self._uncertainty[rows]), apart, 0.0)
