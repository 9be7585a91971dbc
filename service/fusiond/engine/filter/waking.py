"""Starts a group's filters at its first readings, and brings them up to date after a silence.

`catch_up` comes before a waking group's readings are taken in, and `resume` after.
"""

from typing import Protocol

import numpy as np

from fusiond.engine.calibrate import Calibration
from fusiond.engine.filter.filters import Filters
from fusiond.estimation.linalg import Array
from fusiond.intake.grid import NEVER
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.group import GroupModel


class Sleeper(Protocol):
    """Whatever carries a batch's predictions from tick to tick."""

    @property
    def models(self) -> list[GroupModel]: ...
    def start(self, row: int, tick: int, mean: Array, covariance: Array, /) -> None: ...
    def coast(self, row: int, tick: int, target: int, control: Array | None, /) -> None: ...
    def forgets_within(self, row: int, ticks: int, /) -> bool: ...


def catch_up(group: GroupIntake, tick: int, window: Window, filters: Sleeper, relays: bool = False) -> int:
    """Returns the tick from which to filter: the first that late readings can still reach.

    `group.parked` stays None if there is no prior yet: that comes from the first readings. `relays`: a worker
    takes in readings from before its own prior, since the centre's may be older.
    """
    row, start, earliest = group.row, tick - group.window, min(group.earliest, tick)
    model, initial = filters.models[row], group.config.model.initial
    parked, origin, began, floor = group.parked, group.origin, group.began, group.floor
    fresh = parked is None
    if fresh and initial is not None and not group.forgotten:
        parked = origin = earliest if origin is None else origin
        project = model.system.dynamics.project
        filters.start(row, parked, project @ initial.mean, project @ initial.covariance @ project.T)
    if (
        isinstance(filters, Filters)
        and filters.offline
        and parked is not None
        and (group.rewound or parked < start)
    ):
        filters.restart_offline(row, parked)
        origin = start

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
            if filters.forgets_within(row, group.window):  # a vague prior would not last until the readings
                start = max(start, origin)
        else:
            start = tick if group.rewound else start
            control = _coast(group, parked, start, control, filters)
            if group.rewound:
                origin = min(start, start - group.config.lag)
        window.clear(row, tick - window.length, tick)
        began = floor = start
    window.hold_control(row, start, control)
    group.caught_up(None if parked is None else start, origin, began, floor)
    return start


def _coast(group: GroupIntake, tick: int, target: int, held: Array | None, filters: Sleeper) -> Array | None:
    """Predict through the inputs that came while the group slept. Returns the one in force at the end."""
    if group.input is not None and held is not None:
        for stamp in sorted(stamp for stamp in group.input.pending if stamp < target):
            if tick < stamp:
                filters.coast(group.row, tick, stamp, held)
                tick = stamp
            given = np.array(group.input.pending[stamp])
            held = np.where(given == given, given, held)
            group.input.drop(stamp, "used")
    filters.coast(group.row, tick, target, held)
    return held


def resume(
    starts: dict[int, int], intake: Intake, window: Window, calibration: Calibration, filters: Filters
) -> None:
    """`starts` has, by row, what `catch_up` returned."""
    for row, start in starts.items():
        group, rows = window.groups[row], np.array([row])
        if group.next is None:  # it went back to sleep
            continue
        if group.parked is None:
            values = window.stretch(window.used, rows, range(start, intake.tick + 1))[:, 0]
            first = values[np.isfinite(values).any(axis=1).argmax()]
            filters.start(row, start, *filters.prior_from(row, calibration.correct(rows, first)[0]))
        intake.reopen(row, start)
        for past in range(start, intake.tick) if filters.offline else ():
            filters.update_offline(
                Readings(rows, past, np.full((1, window.raw.shape[2]), np.nan), None, None)
            )
