"""What an anchor reads of a target, and what a blocked path does to that.

The equations are written again here, apart from `fusiond.position`, so that a mistake there shows.
"""

import numpy as np

from fusiond.config.group import Model, Sensor
from sensors_sim.draws import Array

NEAREST = 0.25  # m: within two wavelengths, a signal grows no further
# What a blocked path adds to a reading.
DETOUR = 1.5  # m: the first echo to arrive has gone round a rack or a person
ABSORBED = -15.0  # dB: a body, or a wall of brick
DEFLECTED = 20.0  # degrees: it comes from a reflection


def place_of(sensor: Sensor) -> list[float] | None:
    return sensor.distance_from or sensor.signal_at or sensor.bearing_from


def reads(sensor: Sensor, model: Model, x: Array) -> Array:
    """With no noise or offset, as a column with a row for each state in `x`."""
    east, north, *up = place_of(sensor) or []
    across, along = x[:, 0] - east, x[:, 1] - north
    if sensor.bearing_from:
        bearing: Array = (90 - np.degrees(np.angle(across + 1j * along))) % 360
        return bearing[:, None]
    height = x[:, 2] if model.dimensions == 3 else model.height or 0.0
    distance: Array = np.hypot(np.hypot(across, along), height - up[0] if up else 0.0)[:, None]
    if sensor.distance_from:
        return distance
    return -10 * float(model.path_loss) * np.log10(np.maximum(distance, NEAREST))


def blockage(sensor: Sensor) -> Array | None:
    """None for a sensor that is no anchor."""
    if place_of(sensor) is None:
        return None
    return np.array([DETOUR if sensor.distance_from else ABSORBED if sensor.signal_at else DEFLECTED])
