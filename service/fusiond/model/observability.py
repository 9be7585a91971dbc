"""Which states a nonlinear model's readings cannot determine.

The model is run for a few ticks, several times, from a random state and with random inputs. A direction of
the state that changes no reading in any tick of a run, and that does not die away, is unobservable. A state
is named if it lies along such a direction in every run, so one unlucky state or input names nothing.
"""

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.model.program import Program

_RUNS = 4
_STEP = 1e-5  # of a state's size, for derivatives
_UNSEEN = 1e-7  # a singular value below this share of the largest is the rounding of those derivatives
_ALONG = 1e-3  # a state's part in a direction of length 1


def undetermined(
    rates: Program | None, step: Array, readings: Program, balances: Program, period: float,
    start: tuple[Array, Array, Array, Array],
) -> Mask:  # fmt: skip
    """`start` has each state's mean, deviation, and lowest and highest value."""
    from scipy.linalg import expm

    random, (mean, spread, low, high) = np.random.default_rng(0), start
    n, m = len(step), step.shape[1] - len(step) - 1
    blind, runs = np.ones(n, bool), 0
    for _ in range(_RUNS):
        x = mean + np.where(spread > 0, spread, 1.0) * random.uniform(0.2, 1.0, n)
        inside = np.where(np.isfinite(high - low), random.uniform(0.2, 0.8, n) * (high - low), 1.0)
        x = np.where((x > low) & (x < high), x, np.where(np.isfinite(low), low + inside, high - inside))
        reach, rows = np.eye(n), []
        with np.errstate(all="ignore"):
            for _ in range(2 * n):
                at = np.r_[x, random.uniform(0.5, 1.5, m)]
                steps = _STEP * np.maximum(np.abs(at), np.r_[spread, np.zeros(m)]) + 1e-12
                rows += [program.slopes(at, steps)[:, :n] @ reach for program in (readings, balances)]
                if rates is None:
                    reach, x = step[:, :n] @ reach, step @ np.r_[at, 1.0]
                    continue
                # Far enough for the fastest motion to show, however short the period is.
                slope = np.nan_to_num(rates.slopes(at, steps)[:, :n], posinf=0.0, neginf=0.0)
                span = 0.3 / max(np.abs(np.linalg.eigvals(slope)).max(), 0.3 / max(period, 1.0))
                flow = expm(np.block([[slope, rates(at)[:, None]], [np.zeros((1, n + 1))]]) * span)
                reach, x = flow[:n, :n] @ reach, np.clip(x + flow[:n, n], low, high)
            seen = np.vstack(rows)
            if np.isfinite(reach).all() and len(seen := seen[np.isfinite(seen).all(axis=1)]):
                blind, runs = blind & _hidden(seen, reach), runs + 1
    return blind & (runs > 0)


def _hidden(seen: Array, reach: Array) -> Mask:
    """Rows and columns are scaled first, so that units do not matter."""
    seen = seen / np.maximum(np.abs(seen).max(axis=1, keepdims=True), 1e-300)
    unit = np.where(seen.any(axis=0), np.abs(seen).max(axis=0), 1.0)
    _, sizes, directions = np.linalg.svd(seen / unit, full_matrices=len(seen) < len(unit))
    hidden = directions[np.count_nonzero(sizes > _UNSEEN * sizes[0]) :].T
    if not hidden.size:
        return np.zeros(len(unit), bool)
    moved = (reach * unit[:, None] / unit) @ hidden
    modes, vectors = np.linalg.eig(hidden.T @ moved)
    lasting = hidden @ vectors[:, np.abs(modes) > 1 - 1e-9]
    result: Mask = (np.abs(lasting) > _ALONG).any(axis=1)
    return result
