"""How far sensors of one quantity wander apart: the part of their disagreement that outlasts a reading."""

from statistics import median

import numpy as np

from fusiond.estimation.linalg import Array, Indices, reciprocal
from fusiond.tuning.blocks import Block

MEMORY = 3000  # readings
_SIGNIFICANT = 3.0  # standard errors
_ROOM = 10.0  # deviations: a slow error shows its extremes only over a long time
_AT_FIRST = 150  # readings
_YOUNG = 500  # readings, below which it has shown few of them


class Wander:
    """For each pair of members, half the covariance of their gap from one reading to the next. White noise
    adds nothing to that, and an error that changes slowly adds its whole variance."""

    def __init__(self, members: Indices, anchored: bool) -> None:
        """`anchored`: one member is a reference."""
        self.members, self._anchored = members, anchored
        self.innate = 0.0  # how far wander dominated from the very start
        self.pairs = np.zeros((3, len(members), len(members)))  # that, half the gap's square, and the count
        self.pooled = self.room = 0.0

    def update(self, block: Block, errors: Array) -> None:
        """`errors` are the block's readings less the signal that they share."""
        width = int(max(self.members[-1], block.components.max())) + 1
        counts = np.sort(np.bincount(block.components, minlength=width)[self.members])
        if counts[-2] < 3:
            return
        span = int(block.ticks[-1]) + 1
        cells = block.ticks // max(1, round(span / counts[-2])) * width + block.components
        size = (int(cells.max()) // width + 1) * width
        number = np.bincount(cells, minlength=size).reshape(-1, width)[:, self.members]
        means = np.bincount(cells, errors, size).reshape(-1, width)[:, self.members] * reciprocal(
            number.astype(float)
        )
        both = (number[:, :, None] * number[:, None, :] > 0) & ~np.eye(len(counts), dtype=bool)
        gaps = (means[:, :, None] - means[:, None, :]) * both
        twice = both[1:] & both[:-1]
        sums = np.array([gaps[1:] * gaps[:-1], gaps[1:] ** 2 * twice]).sum(axis=1) / 2
        added = twice.sum(axis=0)
        lasting, squares = sums.sum(axis=(1, 2))
        if lasting < 0.3 * squares < 0.03 * (added * self.pairs[1]).sum():
            self.pairs[2] /= 2  # every gap is now small and white: what went before was junk, or is over
        self.pairs[2] = np.minimum(self.pairs[2] + added, MEMORY)
        self.pairs[:2] += (sums - added * self.pairs[:2]) * reciprocal(self.pairs[2])
        self.summarise()

    @property
    def white_ceiling(self) -> Array:
        """The most white variance that each member can have, given its quietest pair."""
        lasting, squares, count = self.pairs
        white = np.where(count >= _AT_FIRST, np.maximum(squares - lasting, 0.01 * squares), np.inf)
        result: Array = 2 * white.min(axis=1)
        return result

    def summarise(self) -> None:
        """`pooled` is the members' variance of wander, or 0 if chance explains it. `room` is the square of
        the disagreement that is then no fault. It counts only as far as wander still dominates with any one
        member left out, so a sensor that drifts by itself makes no room for itself; or as far as it has
        dominated from the start."""
        lasting, squares, count = self.pairs
        white = np.maximum(squares - lasting, 0.05 * squares)
        typical = max(median(lasting[count > 0].tolist() or [0.0]), 0.0)
        # Noisy pairs say little, unless wander dwarfs the noise.
        weights = count * reciprocal((white + 10 * typical) ** 2)
        terms = weights * np.array(
            [np.ones_like(count), lasting, squares, weights * squares**2 * reciprocal(count)]
        )
        totals = terms.sum(axis=(1, 2))
        total, lasting, squares, variance = np.column_stack([totals, totals[:, None] - 2 * terms.sum(axis=2)])
        known = total > 1e-9 * total[0]
        # Pairs that share a sensor share its noise, so there are only as many witnesses as sensors.
        errors = np.sqrt(np.abs(variance) * len(self.members))
        if not lasting[0] > _SIGNIFICANT * errors[0]:
            self.pooled = self.room = 0.0
            return
        self.pooled = float(lasting[0] / total[0])
        if count.max() < _AT_FIRST:
            self.innate = max(self.innate, float(np.interp(lasting[0] / squares[0], (0.4, 0.7), (0.0, 1.0))))
        share = ((lasting + errors)[known] / squares[known]).min()
        if self._anchored and len(self.members) == 2:  # then it is known which of the two has moved
            share = 0.0
        dominance = max(self.innate, float(np.interp(share, (0.12, 0.5), (0.0, 1.0))))
        self.room = (_ROOM * dominance) ** 2 * self.pooled * (1 + _YOUNG / float(count.max()))
