"""What is kept of each sensor between two fits. Its size is bounded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf, nan
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from fusiond.estimation.linalg import Array
from fusiond.estimation.stored import pack, unpack
from fusiond.estimators.level.records import Profile, Span
from fusiond.estimators.level.units import Mismatch


def _stored(*columns: int) -> tuple[PlainValidator, PlainSerializer]:
    """How a checkpoint holds a table with so many columns."""

    def read(data: object) -> Array:
        if (
            not isinstance(data, bytes)
            or (np.abs(table := unpack(data, (-1, *columns), finite=False)) > 1e150).any()
        ):
            raise ValueError("a table is damaged")
        return table

    return PlainValidator(read), PlainSerializer(pack)


Series = Annotated[Array, *_stored()]
Pairs = Annotated[Array, *_stored(2)]
Changes = Annotated[Array, *_stored(3)]
Table = Annotated[Array, *_stored(6)]


def _zeros(*shape: int) -> Callable[[], Array]:
    return partial(np.zeros, shape)


@dataclass(frozen=True, slots=True)
class Habits:
    """How a sensor sends."""

    tick: float = nan  # of its newest reading
    reading: float = nan
    repeats: int = 0  # of that value
    count: int = 0  # of its readings
    interval: float = 1.0  # ticks, as a recent mean
    lowest: float = inf  # of its believed readings
    highest: float = -inf
    # Its recent changes: size, repeats before it, ticks since the last reading
    changes: Changes = field(default_factory=_zeros(0, 3))


@dataclass(frozen=True, slots=True)
class History:
    habits: Habits = field(default_factory=Habits)
    # Its newest readings, each after its row; NaN where they break off
    samples: Pairs = field(default_factory=_zeros(0, 2))
    # What the recent fits have found
    noises: Series = field(default_factory=_zeros(0))
    least_noise: float = 0.0  # the most that they have lately been sure of
    # Its lasting variance in each recent stretch of readings
    wanders: Series = field(default_factory=_zeros(0))
    # Sums of gap · rate and of rate²
    lag_sums: Series = field(default_factory=_zeros(2))
    # Epochs of the group's level, and of that less its reading
    peers: Table = field(default_factory=_zeros(0, 6))
    # Epochs of its reading, and of the reference less that
    taught: Table = field(default_factory=_zeros(0, 6))
    # Its readings about each report of a rare reference
    reports: Table = field(default_factory=_zeros(0, 6))
    met: float = -inf  # the tick at which it last met the reference
    drift: float = 0.0  # the recent squared error that a returning reference has found
    founder: bool = True  # it was there from the start, so its offset has a say in the group's level
    has_agreed: bool = False  # with the others, so its unit is right


class Learned(NamedTuple):
    profiles: tuple[Profile | None, ...]  # None until a sensor has sent a few readings
    histories: tuple[History, ...]
    rows: int = 0  # ticks with a reading, so far
    anchored: bool = False  # a reference or a stated offset sets the group's level
    span: Span = "present"  # of the reference's readings
    step_noise: float = 0.0  # the variance that steps of the quantity have added in a tick
    warnings: tuple[Mismatch, ...] = ()
    recalibrated: tuple[tuple[int, float], ...] = ()  # by this fit: the sensor, and how far it had moved

    @staticmethod
    def nothing(sensors: int) -> "Learned":
        return Learned((None,) * sensors, (History(),) * sensors)
