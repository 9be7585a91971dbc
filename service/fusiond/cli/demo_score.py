"""The demo's estimates against the simulator's truth."""

from collections import OrderedDict

import numpy as np

from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array
from fusiond.records import Estimates

_REMEMBERED = 5_000  # ticks of truth kept for the page and for estimates that come later


class Score:
    """An RMSE is the root of the mean over ticks and states. That of a position is a distance."""

    def __init__(self, period: float, sensors: list[str], dimensions: int, turns: Array) -> None:
        """`dimensions` are those of a position, else 0. No sensor gives a position alone. `turns` are by
        state."""
        self.estimates = 0
        self.newest: list[float] = []  # the position
        self.reasons: dict[str, str] = {}  # by sensor, why it was last distrusted
        self._dimensions = dimensions
        self._turns = turns
        self._held = 0
        self._period = period
        self._sensors = sensors
        self._truth: OrderedDict[int, Array] = OrderedDict()
        self._early: dict[int, Estimates] = {}  # predictions whose instant has not come
        self._scored = 0
        self._squares = np.zeros(1 + len(sensors))  # fused, then each local; NaN once a state is unseen
        self._counts = np.zeros(1 + len(sensors))
        self._normalised = 0.0

    def add_truth(self, _group: str, t: float, x: list[float]) -> None:
        tick = round(t / self._period)
        self._truth[tick] = np.array(x)
        if len(self._truth) > _REMEMBERED:
            self._truth.popitem(last=False)
        if tick in self._early:
            self._score(self._early.pop(tick), self._truth[tick])

    def add_estimate(self, block: Estimates) -> None:
        self.estimates += 1
        self.newest = block.x[0, : self._dimensions].tolist()
        self.reasons |= block.reasons[0]
        tick = round(block.t / self._period)
        if tick in self._truth:
            self._score(block, self._truth[tick])
        else:
            self._early[tick] = block

    def truth(self, _group: str, t: float) -> list[float] | None:
        x = self._truth.get(round(t / self._period))
        return None if x is None else x.tolist()

    @property
    def fused(self) -> float | None:
        return self._rmse(0)

    @property
    def local(self) -> dict[str, float | None]:
        """None for a sensor that cannot see the whole state."""
        return {name: self._rmse(1 + index) for index, name in enumerate(self._sensors)}

    @property
    def nees(self) -> float | None:
        return self._normalised / self._scored if self._scored else None

    @property
    def held(self) -> float | None:
        """The share of the true positions that lay within the radius."""
        return self._held / self._scored if self._scored else None

    def _rmse(self, index: int) -> float | None:
        return float(np.sqrt(self._squares[index] / self._counts[index])) if self._counts[index] else None

    def _score(self, block: Estimates, x: Array) -> None:
        if size := self._dimensions:
            errors, P = (block.x - x)[:, :size], block.P[0, :size, :size]
            squares = np.r_[np.sum(errors**2), np.full(len(self._sensors), np.nan)]
            self._held += bool(squares[0] <= block.uncertainty[0] ** 2)
        else:
            local = np.full((len(self._sensors), len(x)), np.nan) if block.local is None else block.local[0]
            errors, P = np.vstack([block.x, local]) - x, block.P[0]
            errors = wrapped(errors, self._turns)
            squares = np.mean(errors**2, axis=1)
        self._squares += np.nan_to_num(squares)
        self._counts += np.isfinite(squares)
        # As correlations, because the variances of one model can span fourteen orders of magnitude.
        deviation = np.sqrt(np.maximum(np.diag(P), np.finfo(float).tiny))
        correlation = P / np.outer(deviation, deviation)
        scaled = errors[0] / deviation
        solved, _, rank, _ = np.linalg.lstsq(correlation, scaled, rcond=1e-10)
        self._normalised += float(scaled @ solved) / max(int(rank), 1)
        self._scored += 1
