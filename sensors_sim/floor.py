"""Where a simulated target may go."""

import numpy as np

from fusiond.config.group import Group
from sensors_sim.anchors import place_of
from sensors_sim.draws import Array

CLEARANCE = 0.1  # of the floor's size, which it keeps from the outermost anchors
NARROWEST = 0.4  # of the floor's length: the width that it gets where the anchors stand in a line
SMALLEST = 5.0  # m: the length of the floor about a single anchor
HEADROOM = 2.0  # m below the highest anchor that it may always use
TOWN = 1000.0  # m: the side of the square in which a phone is carried


def floor_of(resolved: Group) -> tuple[Array, Array]:
    """Its lowest and its highest corner."""
    if resolved.model.preset == "location":
        return np.full(2, -TOWN / 2), np.full(2, TOWN / 2)
    places = [place for sensor in resolved.sensors.values() if (place := place_of(sensor))]
    plan = np.array([place[:2] for place in places])
    middle, size = (plan.min(axis=0) + plan.max(axis=0)) / 2, np.ptp(plan, axis=0)
    size = np.maximum(size, NARROWEST * size.max()) if size.any() else np.full(2, SMALLEST)
    low, high = middle - size / 2, middle + size / 2
    if resolved.model.dimensions == 3:
        heights = [place[2] for place in places if place[2:]] or [HEADROOM]
        low, high = np.r_[low, min(*heights, max(heights) - HEADROOM)], np.r_[high, max(heights)]
    return low + CLEARANCE * (high - low), high - CLEARANCE * (high - low)
