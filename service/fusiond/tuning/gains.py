"""Fits gains on levels: a sensor's mean over each block, against what the sensors of known gain say of it.

Changes from tick to tick are no use, since any lag or smoothing shrinks them. The slope is the ratio of the
two spreads, which noise on either side cannot carry off to 0 or infinity.
"""

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, outer, reciprocal
from fusiond.tuning.blocks import Block, Projection

_MEMORY = 100  # blocks
_INDEPENDENT = 20  # blocks: real errors last, so more of them say no more
_SIGNIFICANT = 4.0  # standard errors by which the two levels must be seen to move together
_EXPLAINED = 0.5  # and the share of their variance that must be common
_RANGE = 0.05, 20.0  # of a learned gain; state one for a change of unit
UNKNOWN = 0.5  # the relative error of a gain of which nothing is known


class GainFit:
    """Arrays are by value."""

    def __init__(self, learns: Mask, has_offset: Mask) -> None:
        """Without an offset to learn, the line goes through the origin."""
        self.learns, self._has_offset = learns, has_offset
        self.sums = np.zeros((6, len(learns)))  # of 1, y, x, y², xy and x², for readings y of levels x
        self.fallback = np.ones(len(learns))  # the gain while the levels say nothing

    def add(self, block: Block, projection: Projection, corrected: Array, level: Array) -> None:
        """`corrected` are the block's readings as now calibrated, and `level` lifts those to the published
        scale. A block in which no sensor of known gain can speak for the others adds nothing."""
        values = np.flatnonzero(self.learns & (np.bincount(block.components, minlength=len(level)) > 0))
        if not values.size:
            return
        X = (block.components[:, None] == values).astype(float)
        information = X.T @ projection.P @ X
        if np.linalg.eigvalsh(information * outer(np.sqrt(reciprocal(diagonal(projection.P) @ X))))[0] < 1e-3:
            return
        excess, counts = np.linalg.solve(information, projection.whiten(corrected) @ X), X.sum(axis=0)
        y, x = block.values @ X / counts, corrected @ X / counts - excess + level[values]
        self.sums[:, values] *= 1 - 1 / _MEMORY
        self.sums[:, values] += [np.ones_like(x), y, x, y * y, x * y, x * x]

    def fit(self) -> tuple[Array, Array, Array]:
        """The gains, their relative errors, and the mean readings, about which a line turns."""
        count = self.sums[0]
        y, x, yy, xy, xx = self.sums[1:] * reciprocal(count)
        y, x = y * self._has_offset, x * self._has_offset
        yy, xy, xx = yy - y * y, xy - x * y, xx - x * x
        explained = (np.maximum(xy, 0.0) ** 2 * reciprocal(xx) * reciprocal(yy)).clip(max=1.0)
        freedom = np.clip(count - 2, 0, _INDEPENDENT)
        variance = (1 - explained) * reciprocal(explained * freedom)
        known = (freedom > 1) & (explained > _EXPLAINED) & (variance * _SIGNIFICANT**2 < 1)
        slope = np.log(np.sqrt(np.abs(yy) * reciprocal(xx)).clip(*_RANGE))
        shrunk = np.exp(slope * np.maximum(1 - variance * reciprocal(slope**2), 0.0))  # toward 1
        gains = np.where(known, shrunk, self.fallback)
        self.fallback = np.where(freedom >= _INDEPENDENT, gains, self.fallback)
        return gains, np.where(known, np.sqrt(variance), UNKNOWN * (self.fallback == 1)) * self.learns, y
