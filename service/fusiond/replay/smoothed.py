"""Chooses the smoother that a group needs for `--smooth`, and gives its estimates their `values`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fusiond.config.group import Group
from fusiond.engine.values import named_values
from fusiond.errors import InputError, Key
from fusiond.estimation.angles import wrapped
from fusiond.estimation.intervals import state_widths
from fusiond.estimation.linalg import Z95, Array, diagonal, invert, symmetrise
from fusiond.model.equations import Equations
from fusiond.model.group import GroupModel
from fusiond.records import Estimates, FilterStep, Settled
from fusiond.replay.hindsight import Hindsight, smoother_for


class Smoothed:
    """One pass of one group. Give it every settled tick and every estimate, then call `smooth`.

    A linear model goes to `Hindsight`, and a position to `TrackSmoother`. A formula has nothing to smooth,
    and keeps its estimates.
    """

    def __init__(self, name: str, group: Group) -> None:
        self._model = model = GroupModel(group)
        if model.in_time:
            raise InputError(f"{name}: --smooth cannot go with matrices that vary with time; give it a `lag`")
        own = model.equations is not None or model.formula is not None
        self._delegate = (
            None
            if own
            else smoother_for(name, model.group if isinstance(group.model.states, dict) else group)
        )
        self._name, self._keeps = name, own or model.quantities is not None
        self._steps: dict[int, FilterStep] = {}
        self._controls: dict[int, Array | None] = {}
        self._published: dict[int, Estimates] = {}  # each of this group alone

    def settle(self, tick: Settled) -> None:
        if self._delegate is not None:
            self._delegate.settle(tick)
        elif tick.step is not None:
            self._steps[tick.tick] = tick.step
        if self._keeps:
            self._controls[tick.tick] = tick.control

    def publish(self, block: Estimates, row: int = 0) -> None:
        if self._delegate is not None:
            self._delegate.publish(block, row)
        if self._keeps or block.inputs is not None:
            own = {
                key: part[row : row + 1]
                for key, part in block._asdict().items()
                if isinstance(part, list | np.ndarray)
            }
            self._published[block.tick] = block._replace(**own)  # type: ignore[arg-type]

    def smooth(self, learned: Mapping[Key, Any]) -> None:
        if self._delegate is not None:
            self._delegate.smooth(self._as_matrices(learned))
        elif (equations := self._model.equations) is not None:
            for tick, (x, P) in _smoothed(equations, self._steps).items():
                if tick in self._published and np.isfinite(x).all() and np.isfinite(P).all():
                    widths = Z95 * np.sqrt(np.abs(diagonal(P))) + self._steps[tick].lasting
                    block = self._published[tick]._replace(
                        x=x[None], P=P[None], uncertainty=[float(widths[0])]
                    )
                    self._published[tick] = self._named(block, widths[None])

    def _as_matrices(self, learned: Mapping[Key, Any]) -> dict[Key, Any]:
        """Undoes `GroupModel.as_written`."""
        drifts = [value for key, value in learned.items() if key[-1] == "drift"]
        found = {key: value for key, value in learned.items() if key[-1] != "drift"}
        if drifts:
            found["model", "process_noise"] = np.diag(np.square(drifts) / self._model.group.period).tolist()
        return found

    def start_with(self, second: "Smoothed") -> None:
        """The second pass knew the noises from the start. The cubature filter's learns on, so it is taken
        whole."""
        if isinstance(self._delegate, Hindsight) and isinstance(second._delegate, Hindsight):
            self._delegate.start_with(second._delegate)
        elif self._delegate is None:
            self._published = second._published

    def estimate(self, tick: int) -> Estimates | None:
        if self._delegate is None:
            return self._published.get(tick)
        block = self._delegate.estimate(tick)
        return block and self._completed(block)

    def estimates(self) -> Iterator[Estimates]:
        return (
            iter(self._published.values())
            if self._delegate is None
            else map(self._completed, self._delegate.estimates())
        )

    def _completed(self, block: Estimates) -> Estimates:
        if (filtered := self._published.get(block.tick)) is None or (named := self._model.quantities) is None:
            return block if filtered is None else block._replace(inputs=filtered.inputs)
        widths = state_widths(block.P, None if named.radial else np.array(block.uncertainty))
        return self._named(block._replace(inputs=filtered.inputs), widths)

    def _named(self, block: Estimates, widths: Array) -> Estimates:
        if (named := self._model.quantities) is None:
            return block
        count, control = len(named.input_variance), self._controls.get(block.tick)
        control = (np.zeros(count) if control is None else control[:count])[None]
        with np.errstate(all="ignore"):
            return block._replace(values=named_values([named], block.x, block.P, widths, control))


def _smoothed(equations: Equations, steps: Mapping[int, FilterStep]) -> dict[int, tuple[Array, Array]]:
    """The states' mean and covariance by tick, by the Rauch–Tung–Striebel recursion over the cubature
    filter's own linearisations. It starts afresh at each gap."""
    n, found = len(equations.names), {}
    turns, later = equations.turns, dict[int, tuple[Array, Array]]()
    for tick in sorted(steps, reverse=True):
        mean, covariance = steps[tick].posterior
        if tick + 1 in later:
            following, (known, error) = steps[tick + 1], later[tick + 1]
            gain, change = (
                steps[tick].cross * following.kept @ invert(following.prior[1]),
                known - following.prior[0],
            )
            change[:n] = wrapped(change[:n], turns)
            mean = mean + gain @ change
            covariance = symmetrise(covariance + gain @ (error - following.prior[1]) @ gain.T)
        later = {tick: (mean, covariance)}
        x = wrapped(mean[:n], turns)
        found[tick] = x.clip(*equations.numbers.bounds), covariance[:n, :n]
    return found
