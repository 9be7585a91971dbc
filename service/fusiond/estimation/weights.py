"""Weights on local estimates: minimise the trace of W Σ Wᵀ subject to W E = I."""

import numpy as np

from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, Mask, diagonal, identity, invert, reciprocal


def best_weights(joint: Array, projector: Array, floor: Array) -> Array:
    """W = (Eᵀ V⁻ E)⁻ Eᵀ V⁻ with V = Σ + E C Eᵀ: Rao's form, which holds for a singular Σ too.

    Any positive diagonal C gives the same W. This one has the size of the best variances (`floor` bounds them
    from below), so that no unit matters. An estimate whose row of E is zero is left out.
    """
    E = projector
    C = reciprocal(np.vecmat(reciprocal(np.maximum(diagonal(joint), floor)), E * E))
    added = (E * C[..., None, :]) @ E.mT
    half = E.mT @ invert((joint + added) * (diagonal(added) > 0)[..., None])
    weights = invert(half @ E) @ half
    # A nearly singular V costs digits, and any error in W E = I is multiplied by the size of the state.
    result: Array = weights + weights - weights @ E @ weights
    return result


def fusion_weights(form: Form, joint: Array, trusted: Mask) -> Array:
    """The weights of the form's kind, (..., states, estimators · states), on the trusted estimators."""
    n, count = form.shape.states, len(form.shape.sizes)
    if count == 1:
        return identity(n) + np.zeros(joint.shape)

    def matrix() -> Array:
        projector = form.projector * trusted.repeat(n, -1)[..., None]
        return best_weights(joint, projector, np.concatenate([form.floor] * count, -1))

    if form.shape.fusion == "matrix":
        return matrix()
    axes = form.axes if form.shape.rotated else identity(n)
    blocks = joint.reshape(*joint.shape[:-2], count, n, count, n)
    if form.shape.rotated:
        per_state = np.einsum("...ij,...aibk,...kj->...jab", axes, blocks, axes)
    else:
        per_state = np.einsum("...ajbj->...jab", blocks)
    visible = (form.visible & trusted[..., None]).mT  # (..., states, estimators)
    floor = np.vecmat(form.floor, axes**2)
    if form.shape.fusion == "scalar":
        # One number for each sensor, over all the states that the same sensors see.
        alike = (visible[..., :, None, :] == visible[..., None, :, :]).all(axis=-1).astype(float)
        per_state, floor = np.einsum("...jk,...kab->...jab", alike, per_state), np.matvec(alike, floor)
    shares = best_weights(per_state, visible[..., None].astype(float), floor[..., None])[..., 0, :]
    weights: Array = (shares[..., None] * axes.mT[..., None, :]).reshape(*joint.shape[:-2], n, count * n)
    alone = visible.any(axis=-1, keepdims=True)
    if not alone.all():  # a state that only several sensors together can see needs matrix weights
        weights = np.where(alone, weights, axes.mT @ matrix())
    return axes @ weights
