"""What a checkpoint holds of one family. Changing a field of any record in it changes the stored format."""

from dataclasses import dataclass, fields, is_dataclass
from math import inf
from typing import Any

import numpy as np

from fusiond.estimators.level.bound import Spans
from fusiond.estimators.level.counter import Meter
from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.interval import Errors
from fusiond.estimators.level.learning.history import History
from fusiond.estimators.level.records import Estimate, Profile, Span, Track

_LARGEST = 1e150  # whose square is still a number


@dataclass(frozen=True)
class SensorSnapshot:
    place: int  # among the group's sensors
    component: int  # which of its values belongs to the family
    profile: Profile | None
    history: History
    track: Track | None
    meter: Meter | None
    log: list[tuple[float, float]]  # since the last fit: its reading, and how far that was believed


@dataclass(frozen=True)
class Snapshot:
    """`State`, `Learned` and `Timeline` have the meanings."""

    sensors: list[SensorSnapshot]
    log: list[tuple[float, float]]  # since the last fit: the tick, and whether the quantity stepped
    tick: int
    ahead: int = 0
    published: float = -inf
    rows: int = 0
    anchored: bool = False
    span: Span = "present"
    step_noise: float = 0.0
    filter: Filter | None = None
    spans: Spans = Spans()  # noqa: RUF009
    errors: Errors = Errors(0.0)  # noqa: RUF009
    estimate: Estimate | None = None


def check(snapshot: Snapshot) -> None:
    """Raises ValueError for numbers that a tick could not run on."""
    parts: list[Any] = [snapshot]
    for part in parts:  # it grows meanwhile
        if isinstance(part, (float, int)):
            if _LARGEST < abs(part) < inf:
                raise ValueError("a number is out of range")
        elif isinstance(part, (list, tuple)):
            parts += part
        elif is_dataclass(part):
            parts += [getattr(part, field.name) for field in fields(part)]

    positive, variances, finite = [], [snapshot.step_noise, *snapshot.errors], list[float]()
    if (state := snapshot.filter) is not None:
        positive += [state.innovation, *(probability + 1 for _, _, probability in state.models)]
        variances += [
            state.variance,
            state.process_noise,
            *(number for model in state.models for number in model[1:]),
        ]
        finite += [state.mean, state.trail, state.rate, state.movement, snapshot.tick - state.tick]
        variances.append(snapshot.tick - state.tick)
    for sensor in snapshot.sensors:
        if len(sensor.log) != len(snapshot.log):
            raise ValueError("its parts do not fit together")
        positive.append(sensor.history.habits.interval)
        if (p := sensor.profile) is not None:
            positive += [p.activity, p.interval, p.share, abs(1 + p.line.slope)]
            variances += [
                p.noise,
                p.noise_bound,
                p.wander,
                p.lasting,
                p.rounding,
                p.lag,
                p.reference_error or 0.0,
            ]
            variances += [p.line.offset_variance, p.line.slope_variance]
            finite += [p.line.pivot, p.line.offset, p.rebased]
        if (t := sensor.track) is not None:
            positive.append(t.elapsed)
            variances += [snapshot.tick - t.tick, t.repeats]
            finite += [t.reading, t.change, t.bias, t.activity]
    if not (
        np.isfinite(positive + variances + finite).all()
        and min(positive, default=1) > 0
        and min(variances) >= 0
    ):
        raise ValueError("a number is out of range")
