"""What stays the same from tick to tick: the states, the form that carries them, and the anchors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.form import Batcher, Form, stack
from fusiond.estimation.linalg import Array, Indices, Mask, Rows, block_diagonal, diagonal, propagate
from fusiond.estimation.plant import Plant
from fusiond.estimation.sight import Scales, sight
from fusiond.estimation.system import lower, with_lag
from fusiond.position import limits
from fusiond.position.geometry import FIX, PLAIN, Layout

Function = Callable[[Array], Any]
_BY_GROUP = "path_loss", "tolerances", "holds", "speed"  # the plain arrays of a `Site`


class Value(NamedTuple):
    """One value of one sensor, and what is to be learned of it."""

    kind: int
    noise: bool
    offset: bool
    sensor: int


@dataclass(frozen=True)
class Scheme:
    """What a batch's groups share. The state is [x, offsets, slow errors, path loss, a lag's copies]."""

    period: float
    states: int  # of x
    dimensions: int  # of the position, which x begins with; 0 if there is none
    values: tuple[Value, ...]
    learns_process_noise: bool
    learns_path_loss: bool
    guard: bool
    confined: bool  # signals say little, so the target is taken to stay among the anchors, and to stop soon
    travels: bool = False  # a location whose motion `travel.py` predicts, in place of the form
    gridded: bool = False  # only signals or only distances, with nothing stated, which `grid.py` can judge
    lagged: bool = False

    @cached_property
    def kinds(self) -> Indices:
        return np.array([value.kind for value in self.values], np.intp)

    @cached_property
    def anchored(self) -> Mask:
        return self.kinds < FIX

    @cached_property
    def has_anchors(self) -> bool:
        return bool(self.anchored.any())

    @cached_property
    def on_earth(self) -> bool:
        return self.values[0].kind == FIX

    @cached_property
    def same_sensor(self) -> Mask:
        """(values, values)."""
        sensors = np.array([value.sensor for value in self.values])
        same: Mask = sensors[:, None] == sensors
        return same

    @cached_property
    def learns_noise(self) -> Mask:
        return np.array([value.noise for value in self.values])

    @cached_property
    def with_offset(self) -> Indices:
        return np.flatnonzero([value.offset for value in self.values])

    @cached_property
    def with_slow(self) -> Indices:
        """A stated noise is taken to be white."""
        return np.flatnonzero(self.learns_noise & (self.kinds != PLAIN))

    @cached_property
    def offsets(self) -> Indices:
        """Their places in the state."""
        return self.states + np.arange(len(self.with_offset))

    @cached_property
    def slows(self) -> Indices:
        return self.states + len(self.offsets) + np.arange(len(self.with_slow))

    @cached_property
    def path_loss(self) -> int | None:
        return self.states + len(self.offsets) + len(self.slows) if self.learns_path_loss else None

    @cached_property
    def own_part(self) -> Array:
        """(offsets, offsets): takes off what a kind has in common."""
        at = self.with_offset
        alike = (self.kinds[at, None] == self.kinds[at]) & (self.priors.common_offset[at] > 0)
        own: Array = np.eye(len(at)) - alike / np.maximum(alike.sum(axis=0), 1)
        return own

    @cached_property
    def calibration(self) -> Indices:
        """The places of the offsets and the path loss."""
        return np.append(self.offsets, np.array([self.path_loss] * self.learns_path_loss, np.intp))

    @cached_property
    def scale_names(self) -> list[str]:
        """As checkpoints have them. The first is that of the process noise."""
        return ["pace"] * self.learns_process_noise + [
            f"slow {kind}" for kind in np.unique(self.kinds[self.with_slow])
        ]

    @cached_property
    def scaled(self) -> Array:
        """(scales, slow errors): ones where a scale is theirs. The first scale is the process noise's."""
        kinds = self.kinds[self.with_slow]
        rows = [np.zeros(len(kinds))] * self.learns_process_noise + [
            kinds == kind for kind in np.unique(kinds)
        ]
        return np.array(rows, float).reshape(len(rows), len(kinds))

    @cached_property
    def scale_range(self) -> Array:
        """(2, scales): the least and the most of each."""
        prior, at = self.priors, self.with_slow
        bounds = (np.array([prior.least_slow[at], prior.most_slow[at]]) / prior.slow[at]) ** 2
        bounds = (bounds[:, None] * self.scaled).max(axis=-1, initial=0.0)
        if self.learns_process_noise:
            bounds[:, 0] = limits.PROCESS_NOISE_RANGE if self.dimensions else limits.ANY_SCALE
        return np.asarray(bounds)

    @cached_property
    def priors(self) -> limits.ErrorPrior[Array]:
        """By value."""
        return limits.ErrorPrior(*np.array([limits.ERROR_PRIORS[value.kind] for value in self.values]).T)

    def errors(self) -> tuple[Array, Array]:
        """The mean and the covariance of the states after x, before any reading."""
        prior, at = self.priors, self.with_offset
        slow, own, shared, usual = prior.slow, prior.offset, prior.common_offset, prior.mean_offset
        alike = np.equal.outer(self.kinds[at], self.kinds[at])
        mean, deviation = np.array([limits.PATH_LOSS] * self.learns_path_loss).reshape(-1, 2).T
        blocks = [np.diag(own[at] ** 2) + alike * shared[at] ** 2, np.diag(slow[self.with_slow] ** 2)]
        means = np.r_[usual[at], np.zeros(len(self.slows)), mean]
        return means, block_diagonal([*blocks, np.diag(deviation**2)])


@dataclass(frozen=True, slots=True)
class Site:
    """Each array has a leading axis over groups."""

    scheme: Scheme
    form: Form  # with zeros for the slopes, and the first guess at whatever noise is learned
    layout: Layout  # with an entry for every value, anchor or not
    path_loss: Array  # (groups, 1), where it is stated
    tolerances: Array  # (groups, values)
    holds: Mask  # (groups, values): silence means that the reading has not changed
    speed: Array  # (groups,), in m/s: a guess, for where the state says nothing
    functions: list[list[tuple[slice, Function]]]  # by group: the values that each gives

    def take(self, rows: Rows) -> "Site":
        if isinstance(rows, slice):
            return self
        arrays = self.path_loss[rows], self.tolerances[rows], self.holds[rows], self.speed[rows]
        functions = [self.functions[row] for row in rows.tolist()]
        return Site(self.scheme, self.form.take(rows), self.layout.take(rows), *arrays, functions)

    def put(self, row: int, one: "Site") -> "Site":
        """The batch with one group's site replaced. It shares arrays with this one, and changes them."""
        self.layout.places[row], self.layout.rises[row] = one.layout.places[0], one.layout.rises[0]
        for name in _BY_GROUP:
            getattr(self, name)[row] = getattr(one, name)[0]
        self.functions[row] = one.functions[0]
        return replace(self, form=self.form.put(row, one.form.one(0)))

    @property
    def size(self) -> int:
        return self.form.shape.carried

    @property
    def stated_noise(self) -> Array:
        """(groups, values): the variances that the configuration gives; 0 where they are learned."""
        return diagonal(self.form.noise)[:, -len(self.scheme.values) :]

    @property
    def linear(self) -> Array:
        """H without the slopes: (groups, values, size)."""
        return self.form.theta[:, -len(self.scheme.values) :, : self.size]


def join(sites: Sequence[Site]) -> Site:
    """Sites of one scheme, as a batch."""

    def joined(name: str, owners: Sequence[Any]) -> Any:
        return np.concatenate([getattr(owner, name) for owner in owners])

    first, layouts = sites[0], [site.layout for site in sites]
    return Site(
        first.scheme,
        _batch([site.form.one(0) for site in sites]),
        Layout(first.layout.kinds, joined("places", layouts), joined("rises", layouts)),
        *[joined(name, sites) for name in _BY_GROUP],  # type: ignore[call-arg]
        [functions for site in sites for functions in site.functions],
    )


def build(
    scheme: Scheme,
    plant: Plant,
    lag: int,
    anchors: Layout,
    path_loss: float,
    tolerances: Array,
    holds: Mask,
    functions: list[tuple[slice, Function]],
) -> Site:
    """One group's. `plant` has zeros where a slope goes."""
    count, dimensions = len(scheme.values), scheme.dimensions
    places, rises = np.zeros((count, dimensions)), np.zeros(count)
    speed, turn = limits.TRAVEL if scheme.on_earth else (limits.WALKING_SPEED, limits.TURN_TIME)
    if scheme.has_anchors:
        places[scheme.anchored], rises[scheme.anchored] = anchors.places, anchors.rises
        speed = max(speed, float(np.linalg.norm(np.ptp(anchors.places, axis=0))) / limits.CROSSING_TIME)
    if scheme.confined:
        kept = np.repeat([1.0, np.exp(-scheme.period / limits.VELOCITY_TIME)], dimensions)
        plant = replace(plant, transition=kept[:, None] * plant.transition)
    if scheme.travels:
        plant = replace(plant, transition=np.eye(4), process_noise=0 * plant.process_noise)
    if scheme.learns_process_noise and dimensions:
        plant = replace(
            plant, process_noise=plant.process_noise * _first_process_noise(scheme, plant, speed, turn)
        )
    form = _form(scheme, _with_errors(scheme, plant), lag)
    return Site(
        scheme,
        _batch([form]),
        Layout(scheme.kinds, places[None], rises[None]),
        np.array([[path_loss]]),
        tolerances[None],
        holds[None],
        np.array([speed]),
        [functions],
    )


def _batch(forms: Sequence[Form]) -> Form:
    batcher = Batcher(forms[0])
    for form in forms:
        batcher.add(form)
    return batcher.result()


def _first_process_noise(scheme: Scheme, plant: Plant, speed: float, turn: float) -> float:
    """The process noise at which the prediction's spread after `turn` seconds is half the way covered."""
    ticks, gamma = max(round(turn / scheme.period), scheme.states), plant.noise_input
    _, strayed, _ = propagate(plant.transition, gamma @ gamma.T, np.zeros(scheme.states), ticks)
    variance = float(diagonal(strayed)[: scheme.dimensions].sum())
    return (speed * ticks * scheme.period / 2) ** 2 / variance if 0 < variance < np.inf else 1.0


def _with_errors(scheme: Scheme, plant: Plant) -> Plant:
    extra = len(scheme.errors()[0])
    seen = np.zeros((len(scheme.values), scheme.states + extra))
    seen[:, : scheme.states] = np.vstack([sensor.observation for sensor in plant.sensors])
    seen[scheme.with_offset, scheme.offsets] = seen[scheme.with_slow, scheme.slows] = 1.0
    sensors = [
        replace(sensor, observation=seen[span], noise=sensor.noise * (not scheme.learns_noise[span.start]))
        for sensor, span in zip(plant.sensors, plant.spans, strict=True)
    ]
    return replace(
        plant,
        transition=block_diagonal([plant.transition, np.eye(extra)]),
        noise_input=np.pad(plant.noise_input, ((0, extra), (0, 0))),
        control=np.pad(plant.control, ((0, extra), (0, 0))),
        sensors=tuple(sensors),
    )


def _form(scheme: Scheme, plant: Plant, lag: int) -> Form:
    """One estimator for all the sensors. Its target is x, and a smoother copies no more than that."""
    n, system = scheme.states, lower(plant)
    if lag >= 0:
        system = replace(system, target=system.target[:n], future=np.zeros((n, n)))
    system = with_lag(system, lag)
    ones = np.ones(system.core)
    everything = sight(system, range(len(plant.sensors)), None)
    form = stack(system, "measurement", [everything], Scales(ones, ones, ones[: len(system.target)]))
    return replace(form, basis=np.zeros((0, 0)))  # the rank of H changes, so the readings are not compressed
