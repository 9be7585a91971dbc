"""Starts the filters of a group with no `initial` from its first readings."""

import numpy as np

from fusiond.estimators.interface import Estimator
from fusiond.estimators.linear.filters import Filters
from fusiond.intake.window import Intake, Readings


def start_from_readings(estimator: Estimator, filters: Filters, intake: Intake) -> None:
    """For each group that has just woken. offline_gain is also brought up to the present tick."""
    window = estimator.window
    for row, start in intake.starts.items():
        group, rows = window.groups[row], np.array([row])
        if group.next is None:  # it went back to sleep
            continue
        with estimator.isolating(row):
            if group.parked is None:
                values = window.stretch(window.used, rows, range(start, intake.tick + 1))[:, 0]
                first = values[np.isfinite(values).any(axis=1).argmax()]
                filters.start(row, start, *filters.prior_from(row, window.calibration.correct(row, first)))
            for past in range(start, intake.tick) if filters.offline else ():
                filters.update_offline(
                    Readings(rows, past, np.full((1, window.raw.shape[2]), np.nan), None, None)
                )
