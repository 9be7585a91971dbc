"""Between degrees on the Earth and metres on a plane that touches it.

A *frame* is the three unit vectors, as rows, of the plane's two axes and of the point where it touches. The
projection is the azimuthal equidistant one, which is right about any point, a pole included. The Earth is
taken as a sphere, so that a length can be out by 0.6%; degrees come back as they went in.
"""

import numpy as np

from fusiond.estimation.linalg import Array

RADIUS = 6_371_008.8  # m: the Earth's mean


def frame_at(degrees: Array) -> Array:
    """East, north and up at [latitude, longitude]: (..., 2) to (..., 3, 3)."""
    longitude = np.radians(degrees[..., 1])
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    up = pointing(degrees)
    north = np.cross(up, east)
    return np.stack([east, north, up], axis=-2)


def pointing(degrees: Array) -> Array:
    """The unit vector to [latitude, longitude]."""
    radians = np.radians(degrees)
    latitude, longitude = radians[..., 0], radians[..., 1]
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=-1)


def to_degrees(direction: Array) -> Array:
    """[latitude, longitude] of a unit vector, with the longitude in [−180, 180]."""
    x, y, z = direction[..., 0], direction[..., 1], direction[..., 2]
    degrees: Array = np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))
    return degrees


def to_plane(frame: Array, direction: Array) -> Array:
    """Metres along the frame's axes: (..., 2)."""
    local = np.matvec(frame, direction)
    sine = np.hypot(local[..., 0], local[..., 1])[..., None]
    heading = np.where(sine > 0, local[..., :2] / np.maximum(sine, 1e-300), [1.0, 0.0])
    metres: Array = RADIUS * np.arctan2(sine, local[..., 2:]) * heading
    return metres


def carried(frame: Array, metres: Array) -> Array:
    """The frame at that point of its plane, slid there along the great circle without turning."""
    length = np.hypot(metres[..., 0], metres[..., 1])[..., None]
    heading, angle = metres / np.maximum(length, 1e-300), length / RADIUS
    axes, up = frame[..., :2, :], frame[..., 2, :]
    ahead = np.vecmat(heading, axes)
    turned = (np.cos(angle) - 1) * ahead - np.sin(angle) * up
    new_up = np.cos(angle) * up + np.sin(angle) * ahead
    return np.concatenate([axes + heading[..., None] * turned[..., None, :], new_up[..., None, :]], axis=-2)


def from_plane(frame: Array, metres: Array) -> Array:
    """[latitude, longitude] of a point of the frame's plane."""
    return to_degrees(carried(frame, metres)[..., 2, :])
