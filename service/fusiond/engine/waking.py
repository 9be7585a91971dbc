"""Starts a group's estimator at its first readings, and brings it up to date after a silence."""

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimators.interface import Estimator
from fusiond.intake.grid import NEVER
from fusiond.intake.group import GroupIntake


def catch_up(group: GroupIntake, tick: int, estimator: Estimator, relays: bool) -> int:
    """Returns the tick from which to filter: the first that late readings can still reach.

    `group.parked` stays None if there is no prior yet: that comes from the first readings. `relays`: a worker
    takes in readings from before its own prior, since the centre's may be older.
    """
    estimator.wake(group.row)
    window = estimator.window
    row, start, earliest = group.row, tick - group.window, min(group.earliest, tick)
    model, initial = estimator.models[row], group.config.model.initial
    parked, origin, began, floor = group.parked, group.origin, group.began, group.floor
    fresh = parked is None
    if fresh and initial is not None and not group.forgotten:
        parked = origin = earliest if origin is None else origin
        project = model.system.dynamics.project
        estimator.start(row, parked, project @ initial.mean, project @ initial.covariance @ project.T)
    control = window.control_before(row, parked or 0)
    if parked is not None and start <= parked <= tick and not group.rewound:
        start = parked
        window.clear(row, tick - window.length if fresh else start, tick)
        if fresh:
            began = start
            floor = NEVER if relays and initial is not None and initial.time is None else start
    else:
        if parked is None:
            origin = earliest
            if estimator.forgets_within(row, group.window):  # a vague prior would not last until the readings
                start = max(start, origin)
        else:
            if model.offline:  # its estimators start again after a gap
                origin = start
            start = tick if group.rewound else start
            control = _coast(group, parked, start, control, estimator)
            if group.rewound:
                origin = min(start, start - group.config.lag)
        window.clear(row, tick - window.length, tick)
        began = floor = start
    window.hold_control(row, start, control)
    group.caught_up(None if parked is None else start, origin, began, floor)
    return start


def _coast(
    group: GroupIntake, tick: int, target: int, held: Array | None, estimator: Estimator
) -> Array | None:
    """Predict through the inputs that came while the group slept. Returns the one in force at the end."""
    if group.input is not None and held is not None:
        for stamp in sorted(stamp for stamp in group.input.pending if stamp < target):
            if tick < stamp:
                estimator.coast(group.row, tick, stamp, held)
                tick = stamp
            given = np.array(group.input.pending[stamp])
            held = np.where(given == given, given, held)
            group.input.drop(stamp, "used")
    estimator.coast(group.row, tick, target, held)
    return held
