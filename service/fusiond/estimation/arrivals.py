"""The mean error of a filter whose readings are rare, late or lost.

The error covariance depends on which readings have come, and not on their values. So the recursion is run
over many drawn patterns of arrival at once, until its mean has settled. The draws are seeded, and where
nothing is random one pattern gives the exact mean over a cycle.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count, islice
from math import ceil, gcd, lcm, prod
from typing import NamedTuple

import numpy as np

from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, Mask, diagonal, outer
from fusiond.estimation.recursion import Step, step
from fusiond.estimation.steady import steady_state

_NEVER = 10**9  # ticks of delay
_FIRST_RUN, _LONGEST_RUN = 64, 1 << 13  # ticks; each run is twice the last
_PATIENCE = 1024  # ticks; no longer run is made only to lessen the error of chance
_MOST_PATTERNS, _WORK = 64, 200_000  # a large model has fewer patterns: this many matrix entries in all
_EXACT, _DRAWN = 1e-4, 0.02  # the change from one run's mean to the next at which it has settled


class Route(NamedTuple):
    """How one sensor's readings arrive."""

    every: int = 1  # ticks from one to the next
    delays: tuple[float, ...] = (1.0,)  # the chances of 0, 1, … ticks; the rest of 1 is loss
    by_age: bool = False  # instead, they are the chances that what arrives in a tick is so old
    burst: float | None = None  # the mean length of a run of losses

    @property
    def loss(self) -> float:
        return max(0.0, 1 - sum(self.delays))

    @property
    def is_random(self) -> bool:
        return max(self.delays) < 1

    @property
    def loss_chances(self) -> tuple[float, float]:
        """Of a loss after a delivery, and after a loss."""
        loss = self.loss
        if self.burst is None or not 0 < loss < 1:
            return loss, loss
        recover = min(1 / self.burst, (1 - loss) / loss)
        return recover * loss / (1 - loss), 1 - recover


class _Link:
    """Many independent copies of a route."""

    def __init__(self, route: Route, patterns: int, depth: int, newest: bool, seed: int) -> None:
        self._route, self._newest = route, newest
        self._random = np.random.default_rng(seed)
        self._lost = self._random.random(patterns) < route.loss
        self._bounds = np.cumsum(route.delays[:-1]) / (sum(route.delays) or 1.0)
        self._due = np.full((depth, patterns), _NEVER)  # by a reading's age: the ticks until it arrives
        self._here = np.zeros((depth, patterns), bool)

    def advance(self, tick: int) -> Mask:
        """Which readings are here now, by their age: (depth, patterns)."""
        route, ages = self._route, np.arange(len(self._due))[:, None]
        sent = (tick - ages) % route.every == 0
        draws = self._random.random((2, len(self._lost)))
        lost = draws[0] < np.where(self._lost, *route.loss_chances[::-1])
        self._lost = lost if route.by_age else np.where(sent[0], lost, self._lost)
        delay = np.where(self._lost, _NEVER, self._bounds.searchsorted(draws[1], "right"))
        self._due, self._here = np.roll(self._due, 1, axis=0) - 1, np.roll(self._here, 1, axis=0)
        self._due[0], self._here[0] = delay, False
        arriving = sent & (ages == delay if route.by_age else self._due == 0)
        if self._newest:
            arriving &= np.cumsum(self._here, axis=0) == 0
        self._here |= arriving
        return self._here


def outgrows(routes: Sequence[Route], growth: float) -> bool:
    """Whether a variance that grows by this factor in a tick beats the chance of a silence as long."""
    silence = prod(route.loss_chances[1] ** (1 / (1 if route.by_age else route.every)) for route in routes)
    return silence * growth >= 1 - 1e-9


def _near_the_end(form: Form, carried: Array, routes: Sequence[Route], widths: Sequence[int]) -> Array:
    """A slow filter would take long to settle. To it, rare readings are like frequent, noisier ones."""
    rates = np.repeat([max(1 - route.loss, 1e-6) / route.every for route in routes], widths)
    factors = np.r_[np.ones(len(form.noise) - len(rates)), rates**-0.5]
    settled = steady_state(replace(form, noise=form.noise * outer(factors)), carried)
    return carried if settled is None else settled.carried


def mean_errors(
    form: Form,
    carried: Array,
    routes: Sequence[Route],
    widths: Sequence[int],
    late: tuple[int, bool],
    errors: Callable[[Step], Array],
) -> Array | None:
    """The mean of `errors`, a tick's covariances (patterns, any number, n, n). None if it never settles.

    `late` is the greatest delay that is used, and whether a reading that has been overtaken is discarded.
    """
    cycle, is_random = lcm(*(route.every for route in routes)), any(route.is_random for route in routes)
    patterns = int(np.clip(_WORK // form.theta.size, 8, _MOST_PATTERNS)) if is_random else 1
    depth = min(late[0] + 1, max(len(route.delays) for route in routes))
    if cycle > _LONGEST_RUN:  # the sensors' phases then meet in every way, as if by chance
        cycle, is_random = max(route.every for route in routes), True
    carried = _near_the_end(form, carried, routes, widths)
    links = [_Link(r, patterns, depth, late[1], seed) for seed, r in enumerate(routes)]

    # Neighbouring ticks say much the same, so only some are looked at: in turn, each phase of the cycle.
    stride = next(s for s in (5, 7, 3, 1) if gcd(s, cycle) == 1) if is_random and cycle < _FIRST_RUN else 1

    def looks() -> Iterator[Array]:
        settled = np.broadcast_to(carried, (patterns, *carried.shape))  # no reading can change it any more
        for tick in count():
            here = np.repeat(np.stack([link.advance(tick) for link in links], axis=-1), widths, axis=-1)
            is_wanted = tick % stride == 0
            result = step(form, settled, here[-1], joint=is_wanted and depth == 1)
            settled = result.carried
            if is_wanted:
                for age in reversed(range(depth - 1)):
                    result = step(form, result.carried, here[age], joint=age == 0)
                yield errors(result)

    source, previous, length = looks(), None, cycle * ceil(_FIRST_RUN / stride / cycle)
    with np.errstate(all="ignore"):
        while length * stride <= max(_LONGEST_RUN, 4 * cycle):
            means = np.array(sum(islice(source, length))) / length  # by pattern
            if not np.isfinite(means).all():
                return None
            traces = diagonal(means).sum(axis=-1)
            size, chance = traces.mean(axis=0), 4 * traces.std(axis=0) / patterns**0.5
            is_precise = chance[0] < 4 * _DRAWN * size[0] or 2 * length * stride > _PATIENCE
            tolerance = np.maximum((_DRAWN if is_random else _EXACT) * size, chance)
            if previous is not None and is_precise and (np.abs(size - previous) <= tolerance).all():
                mean: Array = means.mean(axis=0)
                return mean
            previous, length = size, 2 * length
    return None
