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
    inputs = window.inputs_before(row, parked or 0)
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
            inputs = _coast(group, parked, start, inputs, estimator)
            if group.rewound:
                origin = min(start, start - group.config.lag)
        window.clear(row, tick - window.length, tick)
        began = floor = start
    window.hold_inputs(row, start, inputs)
    group.caught_up(None if parked is None else start, origin, began, floor)
    return start


def _coast(group: GroupIntake, tick: int, target: int, held: Array, estimator: Estimator) -> Array:
    """Predict through the inputs that came while the group slept. Returns those in force at the end."""
    control_of = estimator.window.control_of
    messages = [(*message, channel) for channel in group.inputs for message in channel.take(target - 1)]
    for stamp, values, channel in sorted(messages, key=lambda message: message[0]):
        if tick < stamp and channel.kind == "control":
            estimator.coast(group.row, tick, stamp, control_of(held))
            tick = stamp
        held[channel.span] = np.where(np.isnan(values), held[channel.span], values)
    estimator.coast(group.row, tick, target, control_of(held))
    return held
