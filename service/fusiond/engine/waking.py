"""Starts a group's filters at its first readings, and brings them up to date after a silence."""

import numpy as np

from fusiond.engine.filters import Filters
from fusiond.engine.history import History
from fusiond.engine.track import Track
from fusiond.estimation.linalg import Array


def wake(track: Track, tick: int, history: History, filters: Filters) -> int:
    """Returns the tick from which to filter: the first that late readings can still reach.

    `track.parked` stays None if there is no prior yet: that comes from the first readings.
    """
    row, start = track.row, tick - track.window
    blueprint = filters.blueprints[row]
    initial = blueprint.group.model.initial
    fresh = track.parked is None
    if fresh and initial is not None and not track.forgotten:
        track.parked = track.origin = min(track.earliest, tick) if track.origin is None else track.origin
        project = blueprint.system.dynamics.project
        filters.start(row, track.parked, project @ initial.mean, project @ initial.covariance @ project.T)
    parked = track.parked
    if blueprint.offline and parked is not None and (track.rewound or parked < start):
        filters.restart_offline(row, parked)

    held = None
    if history.controls is not None:
        held = history.controls[((parked or 0) - 1) % history.length, row].copy()
    if parked is not None and start <= parked <= tick and not track.rewound:
        start = parked
        history.clear(row, tick - history.length if fresh else start, tick)
        track.floor = start if fresh else track.floor
    else:
        if parked is None:
            track.origin = min(track.earliest, tick)
            if filters.forgets_within(row, track.window):  # a vague prior would not last until the readings
                start = max(start, track.origin)
        else:
            start = tick if track.rewound else start
            held = _coast(track, parked, start, held, filters)
            if track.rewound:
                track.origin = min(start, start - blueprint.group.lag)
        history.clear(row, tick - history.length, tick)
        track.floor = start
    if history.controls is not None and held is not None:
        history.controls[(start - 1) % history.length, row] = held
    track.rewound = False
    track.parked = None if parked is None else start
    return start


def _coast(track: Track, tick: int, target: int, held: Array | None, filters: Filters) -> Array | None:
    """Predict through the inputs that came while the group slept. Returns the one in force at the end."""
    if track.input is not None and held is not None:
        for stamp in sorted(stamp for stamp in track.input.pending if stamp < target):
            if tick < stamp:
                filters.coast(track.row, tick, stamp, held)
                tick = stamp
            given = np.array(track.input.pending[stamp])
            held = np.where(given == given, given, held)
            track.input.drop(stamp, "used")
    filters.coast(track.row, tick, target, held)
    return held
