"""What each anchor read, less what the estimate and its learned offset would have it read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fusiond.config.positions import anchors
from fusiond.errors import Key
from fusiond.estimation.linalg import Array
from fusiond.model.tracking import layout
from fusiond.position.geometry import look, wrap
from fusiond.records import GroupReport
from fusiond.replay.history import History


def residuals(history: History, report: GroupReport, learned: Mapping[Key, Any]) -> dict[str, Array]:
    """By anchor, rows of a time and an error in metres, dB or degrees. One with no reading is left out."""
    group, (t, x, _) = history.group, history.estimates()
    placed, found = layout(group), {}
    path_loss = learned.get(("model", "path_loss"), group.model.path_loss)
    for index, name in enumerate(anchors(group) if t.size else ()):
        sensor, (when, read) = group.sensors[name], history.gauges[name, 0].points.rows.T
        if sensor.signal_at and path_loss == "learn":
            continue  # the recording ended before any was learned
        at = np.column_stack([np.interp(when, t, axis) for axis in x.T[: history.dimensions]])
        expected = look(placed, at, 0.0 if path_loss == "learn" else np.ravel(path_loss)[0]).expected[
            :, index
        ]
        scale = sensor.scale[0] if isinstance(sensor.scale, list) else 1.0
        errors = wrap(
            placed.kinds[index : index + 1], read - scale * expected - (report.sensors[name].offset or 0.0)
        )
        if (known := np.isfinite(errors)).any():
            found[name] = np.c_[when, errors][known]
    return found
