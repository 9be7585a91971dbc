"""A group's estimators, stacked into one block-diagonal system.

Weighted fusion stacks one estimator for each sensor; measurement fusion has one estimator for them all. One
recursion over the stack then gives every local covariance and every cross-covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import numpy as np

from fusiond.estimation.linalg import (
    Array,
    Mask,
    Rows,
    block_diagonal,
    diagonal,
    outer,
    reciprocal,
)
from fusiond.estimation.sight import Scales, Sight
from fusiond.estimation.system import System

Fusion = Literal["matrix", "diagonal", "scalar", "measurement"]


class Shape(NamedTuple):
    """What groups must share to be stepped together."""

    fusion: Fusion
    states: int  # of x
    sizes: tuple[int, ...]  # of each estimator's state
    widths: tuple[int, ...]  # of each estimator's reading
    stacked: int  # the sum of `sizes`
    carried: int  # of the joint error covariance, which has X after it
    rotated: bool = False  # diagonal weights are not in the states' own axes
    offline: bool = False


@dataclass(frozen=True, slots=True)
class Form:
    """Every array may have a leading axis over groups.

    The rows of `theta` are the stacked [next state; target; reading], its columns the stacked [state, u].
    """

    shape: Shape
    theta: Array
    drive: Array  # the same rows, by the control input
    noise: Array
    loadings: Array
    moment_step: Array  # (2, d, d): X⁺ = Σ A X Aᵀ + moment_noise. Empty where nothing depends on X
    moment_noise: Array
    future: Array
    future_loading: Array
    spread: Array  # from z to the stacked state
    lift: Array  # from an error in z to what the covariance recursion carries
    projector: Array  # E, stacked
    visible: Mask  # (estimators, states): which of `axes` each estimator can estimate alone
    axes: Array
    floor: Array  # variances of x below which an error may be rounding
    basis: Array  # (readings, rank): measurement fusion compresses onto it. Empty if it does not
    # offline_gain alone:
    moments: Array
    residuals: Array
    ages: Array

    def take(self, rows: Rows) -> "Form":
        """Some groups of a batch."""
        if isinstance(rows, slice):
            return self if rows.stop is None else Form(self.shape, *[array[rows] for array in _arrays(self)])
        count = len(rows)
        return Form(self.shape, *[a[:count] if _is_shared(a) else a.take(rows, 0) for a in _arrays(self)])

    def one(self, row: int) -> "Form":
        return Form(self.shape, *[array[row] for array in _arrays(self)])

    def put(self, row: int, form: "Form") -> "Form":
        """The batch with one group's form replaced. It may share arrays with this one, and change them."""
        arrays = []
        for batch, own in zip(_arrays(self), _arrays(form), strict=True):
            if _is_shared(batch) and batch[0].tobytes() != own.tobytes():
                batch = batch.copy()
            if not _is_shared(batch):
                batch[row] = own
            arrays.append(batch)
        return Form(self.shape, *arrays)

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for forms that a `Batcher` can join."""
        return self.shape, *(array.shape for array in _arrays(self))

    def carry(self, mean: Array, covariance: Array) -> Array:
        """What the covariance recursion starts from, when every estimator has this prior for z."""
        nd = self.moment_noise.shape[-1]
        joint = self.lift @ covariance @ self.lift.T
        if self.shape.offline:  # see offline.py for the layout
            joint[: len(mean), : len(mean)] += outer(mean)
            joint[-len(self.ages), -len(self.ages)] = 1.0
        return block_diagonal([joint, covariance[:nd, :nd] + outer(mean[:nd])])


_arrays: Callable[[Form], tuple[Any, ...]] = attrgetter(*(field.name for field in fields(Form)[1:]))


def _is_shared(array: Array) -> bool:
    """Whether one read-only copy stands for all the groups of a batch."""
    return not array.flags.writeable


class Batcher:
    """Joins forms of one signature as they are made, so that a thousand need never exist at once."""

    def __init__(self, first: Form) -> None:
        self._first = first
        self._data = [bytearray(array.tobytes()) for array in _arrays(first)]  # one copy, while all agree
        self._count = 0

    def add(self, form: Form) -> None:
        for data, array in zip(self._data, _arrays(form), strict=True):
            own = array.tobytes()
            if len(data) > len(own):
                data += own
            elif data != own:
                data *= self._count
                data += own
        self._count += 1

    def result(self) -> Form:
        arrays: list[Any] = []
        for data, like in zip(self._data, _arrays(self._first), strict=True):
            shape = self._count, *like.shape
            array = np.frombuffer(data, like.dtype)
            shared = array.size == like.size
            arrays.append(
                np.broadcast_to(array.reshape(like.shape), shape) if shared else array.reshape(shape)
            )
        return Form(self._first.shape, *arrays)


@cache
def ownership(shape: Shape) -> tuple[Array, Array]:
    """Ones where a row of [next state; target], and where a reading, belongs to a reading's estimator."""
    estimators = np.arange(len(shape.sizes))
    readings = np.repeat(estimators, shape.widths)
    rows = np.concatenate([np.repeat(estimators, shape.sizes), np.repeat(estimators, shape.states)])
    return (rows[:, None] == readings).astype(float), (readings[:, None] == readings).astype(float)


def stack(system: System, fusion: Fusion, sights: Sequence[Sight], scales: Scales) -> Form:
    """`sights` has one entry for each sensor, or a single one under measurement fusion."""
    nz, nx, nd, nu = system.size, len(system.target), system.core, len(system.noise)
    spans = [slice(0, len(system.sense))] if fusion == "measurement" else system.plant.spans
    parts = [
        [sight.keep @ system.step for sight in sights],
        [sight.projector @ system.target for sight in sights],
        [system.sense[span] for span in spans],
    ]
    on_state = np.vstack([
        block_diagonal([rows[:, :nz] @ sight.restore for rows, sight in zip(part, sights, strict=True)])
        for part in parts
    ])  # fmt: skip
    on_rest = np.vstack([rows[:, nz:] for part in parts for rows in part])

    moment_step, moment_noise = np.zeros((2, 0, 0)), np.zeros((0, 0))
    loadings = np.zeros((0, nu, 0))
    if len(system.loadings):
        Ahat = system.dynamics.perturbation
        moment_step = np.array([system.step[:nd, :nd], np.zeros((nd, nd)) if Ahat is None else Ahat])
        moment_noise, loadings = system.core_noise, system.loadings

    axes = system.dynamics.axes
    rotated = fusion == "diagonal" and np.count_nonzero(axes) > nx
    if rotated:
        visible = np.array([(np.abs(axes.T @ s.projector - axes.T) < 1e-9).all(axis=1) for s in sights])
    else:
        visible = np.array([sight.states for sight in sights])
    sizes = tuple(len(sight.keep) for sight in sights)
    spread = np.vstack([sight.keep for sight in sights])
    widths = tuple(span.stop - span.start for span in spans)
    none = np.zeros((0, 0))
    form = Form(
        shape=Shape(fusion, nx, sizes, widths, sum(sizes), sum(sizes), bool(rotated)),
        theta=np.hstack([on_state, on_rest[:, :nu]]),
        drive=on_rest[:, nu:],
        noise=system.noise,
        loadings=loadings,
        moment_step=moment_step,
        moment_noise=moment_noise,
        future=system.future,
        future_loading=system.future_loading,
        spread=spread,
        lift=spread,
        projector=np.vstack([sight.projector for sight in sights]),
        visible=visible,
        axes=axes if rotated else none,
        floor=1e-4 * scales.target,
        basis=none,
        moments=none,
        residuals=none,
        ages=none,
    )
    return replace(form, basis=_compression_basis(system, scales)) if fusion == "measurement" else form


def _compression_basis(system: System, scales: Scales) -> Array:
    """A basis of the range of [H, D's block on w], if weighted least squares can shrink a reading onto it.

    Least squares needs R⁻¹. With a singular R the readings go to the filter as they are, to the same effect.
    """
    ny, nd, nw = len(system.sense), system.core, len(system.plant.process_noise)
    base = system.size - system.copies * len(system.target)
    R = system.noise[-ny:, -ny:]
    unit = np.sqrt(diagonal(R))
    if not unit.all() or np.linalg.eigvalsh(R / outer(unit))[0] < 1e-6:
        return np.zeros((0, 0))
    columns = np.hstack([
        system.sense[:, :base] * np.tile(np.sqrt(scales.core), base // nd),
        system.sense[:, system.size : system.size + nw] * np.sqrt(diagonal(system.plant.process_noise)),
    ])  # fmt: skip
    norms = np.linalg.norm(columns, axis=1)
    vectors, values, _ = np.linalg.svd(columns * reciprocal(norms)[:, None], full_matrices=False)
    basis: Array = vectors[:, values > 1e-13] * norms[:, None]
    return basis if 0 < basis.shape[1] < ny else np.zeros((0, 0))
