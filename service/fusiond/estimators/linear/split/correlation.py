"""Puts local estimates into a bank when their correlations with each other, and with the rest, are unknown.

Of k parts, k times the block diagonal bounds the joint covariance whatever the correlations are, as in
covariance intersection. Running the bank on that bound would spoil its gains and weights. So it runs on a
guess, with the correlations of the steady state, and the `Margin` from the guess to the bound is carried
beside it. The errors obey e⁺ = Φ e + noise whatever the gains, so the sum stays a bound; and the margin fades
as the estimators forget.
"""

from collections.abc import Mapping

import numpy as np

from fusiond.estimation.bank import Bank
from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, Mask, block_diagonal, diagonal, outer, reciprocal, symmetrise
from fusiond.estimation.steady import steady_state

_FADED = 1e-4  # of each variance
_ROUNDS = 30  # of Newton's method, which needs about ten if there is a steady state


class Margin:
    """By how much one group's joint covariance may exceed what its bank holds, for each recent tick."""

    def __init__(self, bank: Bank, row: int) -> None:
        self._bank, self._row = bank, row
        self._at: dict[int, Array] = {}
        self.of_estimates = np.zeros((0, 0))  # the same for the local estimates, at the newest tick

    def replace(self, tick: int, estimates: Mapping[int, tuple[Array, Array]]) -> None:
        """Put in some estimators' means and covariances."""
        bank, size = self._bank, self._bank.form.shape.carried
        means, carried = bank.get(self._row, tick)
        joint, bound = carried[:size, :size], carried[:size, :size] + self._at.get(tick, 0.0)
        for estimator, (mean, covariance) in estimates.items():
            block = bank.block(estimator)
            means[block] = mean
            for matrix in (joint, bound):
                matrix[block, :], matrix[:, block] = 0.0, 0.0
                matrix[block, block] = covariance
        bound *= min(len(estimates) + 1, len(bank.form.shape.sizes))
        _correlate(bank.form.one(self._row), carried, [bank.block(estimator) for estimator in estimates])
        bank.set(self._row, tick, means, carried)
        self._at = {tick: bound - joint}

    def follow(self, tick: int, present: Mask, stated: Array | None) -> bool:
        """Carry it through a tick that the bank has just filtered. False once it has faded."""
        margin, bank = self._at.get(tick), self._bank
        if margin is None:
            return bool(self._at)
        size, ny, theta = len(margin), len(present), bank.form.theta[self._row]
        step = bank.retrace(self._row, tick, present, stated)
        closed = (theta[:-ny] - step.gain @ theta[-ny:])[:, :size]
        self._at[tick + 1] = after = symmetrise(closed[:size] @ margin @ closed[:size].T)
        self._at.pop(tick + 1 - bank.depth, None)
        self.of_estimates = closed[size:] @ margin @ closed[size:].T
        return bool((diagonal(after) > _FADED * diagonal(step.carried)[:size]).any())

    def fold(self) -> None:
        """Have the bank run on the bound itself, where the margin cannot be carried on."""
        for tick, margin in self._at.items():
            means, carried = self._bank.get(self._row, tick)
            carried[: len(margin), : len(margin)] += margin
            self._bank.set(self._row, tick, means, carried)


def _correlate(form: Form, carried: Array, blocks: list[slice]) -> None:
    """Give these blocks of `carried` the correlations that they would have in the steady state."""
    steady = steady_state(form, carried, rounds=_ROUNDS + form.shape.carried) if len(blocks) > 1 else None
    if steady is None:
        return
    at = np.concatenate([np.arange(block.start, block.stop) for block in blocks])
    own = [carried[block, block].copy() for block in blocks]
    stretch = block_diagonal(
        [_root(P) @ np.linalg.pinv(_root(steady.carried[b, b])) for P, b in zip(own, blocks, strict=True)]
    )
    carried[np.ix_(at, at)] = symmetrise(stretch @ steady.carried[np.ix_(at, at)] @ stretch.T)
    for covariance, block in zip(own, blocks, strict=True):
        carried[block, block] = covariance


def _root(covariance: Array) -> Array:
    """L with L Lᵀ = P, whatever the units, and continuous in P."""
    deviations = np.sqrt(np.abs(diagonal(covariance)))
    values, vectors = np.linalg.eigh(covariance * outer(reciprocal(deviations)))
    result: Array = deviations[:, None] * (vectors * np.sqrt(values.clip(min=0.0))) @ vectors.T
    return result
