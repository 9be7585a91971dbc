"""Each estimate's `values`: its named states, and the quantities that are derived from them."""

import numpy as np

from fusiond.estimation.linalg import Z95, Array, diagonal
from fusiond.model.derived import Quantities
from fusiond.records import Value


def named_values(
    each: list[Quantities], x: Array, P: Array, widths: Array, control: Array | None
) -> list[dict[str, Value]]:
    """By group. A derived quantity that has no value at the estimate is left out."""
    first = each[0]
    values, halves = x[:, : first.states], widths[:, : first.states]
    if len(first.derived):
        derived, own = _derived(each, x, P, widths, control)
        values, halves = np.hstack([values, derived]), np.hstack([halves, own])
        if not np.isfinite(derived.sum() + own.sum()):
            return [
                {
                    name: Value(*pair)
                    for name, *pair in zip(q.names, v, h, strict=True)
                    if np.isfinite(pair).all()
                }
                for q, v, h in zip(each, values.tolist(), halves.tolist(), strict=True)
            ]
    return [
        dict(zip(quantities.names, map(Value, v, h), strict=True))
        for quantities, v, h in zip(each, values.tolist(), halves.tolist(), strict=True)
    ]


def _derived(
    each: list[Quantities], x: Array, P: Array, widths: Array, control: Array | None
) -> tuple[Array, Array]:
    """The value at the estimate, and the half-width. P goes through the expression with its correlations, by
    points at ±1.96 deviations along its axes. What a state's interval has beyond P lasts, and may be shared with
    any other, so those effects add as they are."""
    groups, n = x.shape
    centre = x if control is None else np.hstack([x, control])
    size, deviations = centre.shape[1], np.sqrt(np.abs(diagonal(P)))
    unit = deviations + 1e-150
    sizes, axes = np.linalg.eigh(P / unit[:, None] / unit[..., None])
    moves = np.zeros((groups, size, size + n))
    moves[:, :n, :n] = Z95 * unit[..., None] * axes * np.sqrt(np.maximum(sizes, 0.0))[:, None]
    moves[:, range(n, size), range(n, size)] = Z95 * np.sqrt([q.input_variance for q in each])
    moves[:, range(n), range(size, size + n)] = np.sqrt(np.maximum(widths**2 - (Z95 * deviations) ** 2, 0.0))
    points = centre[..., None] + np.concatenate([0 * moves[..., :1], moves, -moves], axis=2)
    bounds = np.array([q.bounds for q in each])[..., None]
    points[:, :n] = points[:, :n].clip(bounds[:, 0], bounds[:, 1])
    constants = np.array([q.derived.constants for q in each]).T[..., None]
    results = each[0].derived(points.transpose(1, 0, 2), list(constants))
    changes = np.abs(results[..., 1:] - results[..., :1])
    effects = np.fmax(changes[..., : size + n], changes[..., size + n :])  # one side may have no value
    halves = np.hypot(np.linalg.norm(effects[..., :size], axis=2), effects[..., size:].sum(axis=2))
    return results[..., 0].T, halves.T
