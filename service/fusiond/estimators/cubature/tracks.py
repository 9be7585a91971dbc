"""Fuses the estimates of other estimators, by covariance intersection.

A track's error lasts from message to message, and may be shared with any other track, so its information
cannot be added to the prediction's. A mean of the informations, with weights that sum to 1, is safe whatever
the correlation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, invert, is_covariance, symmetrise
from fusiond.estimators.cubature.belief import Belief

_WEIGHTS = np.r_[
    0.0, 1e-3, 0.01, np.linspace(0.05, 1.0, 20)
]  # of the prediction, among which the best is taken
_SEEN = 1e-9  # of the largest information: a direction with less is one that the tracks do not see
_APART = 5.0  # deviations, beyond which two estimates cannot both be right


class Track(NamedTuple):
    innovation: Array
    slopes: Array  # as `Linearised` has them
    covariance: Array


def usable(covariance: Array) -> bool:
    """A sender may have rounded its entries."""
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        return False
    return is_covariance(symmetrise(covariance) + np.diag(1e-3 * covariance.diagonal()))


def intersect(belief: Belief, L: Array, tracks: Sequence[Track]) -> tuple[Array, Array]:
    """Of one group. Returns each track's share, and how far each part of z is from a track that contradicts
    it.

    The tracks share their weight by their information, and the prediction takes the weight that leaves the
    least determinant. What the tracks do not see keeps its distribution given what they do.
    """
    inverses = [invert(symmetrise(track.covariance)) for track in tracks]
    informations = [t.slopes.T @ inverse @ t.slopes for t, inverse in zip(tracks, inverses, strict=True)]
    pulls = [t.slopes.T @ inverse @ t.innovation for t, inverse in zip(tracks, inverses, strict=True)]
    shares = np.array([information.trace() for information in informations]) + 1e-300
    shares /= shares.sum()
    sizes, directions = np.linalg.eigh(np.tensordot(shares, informations, 1))
    seen = sizes > _SEEN * sizes[-1]
    weight = _WEIGHTS[np.log(_WEIGHTS[:, None] + np.outer(1 - _WEIGHTS, sizes[seen])).sum(axis=1).argmax()]
    if all(_distance(t.innovation, t.slopes @ t.slopes.T + t.covariance) > _APART for t in tracks):
        weight = 0.0  # the model is wrong, or the state has jumped
    information = np.where(seen, weight + (1 - weight) * sizes, 1.0)
    shift = directions @ (seen * (1 - weight) * (shares @ np.array(pulls) @ directions) / information)
    rest = L @ directions / np.sqrt(information)
    belief["mean"] += L @ shift
    belief["covariance"] = rest @ rest.T
    doubt = np.zeros(len(L))
    for track in tracks:
        residual, spread = (
            track.innovation - track.slopes @ shift,
            track.slopes @ directions / np.sqrt(information),
        )
        if _distance(residual, spread @ spread.T + track.covariance) > _APART:
            doubt = np.maximum(doubt, np.abs(rest @ spread.T @ invert(spread @ spread.T) @ residual))
    return shares, doubt


def _distance(difference: Array, covariance: Array) -> float:
    """In deviations, less what so many values have by chance."""
    return float(np.sqrt(abs(difference @ invert(covariance) @ difference)) - np.sqrt(len(difference) - 1))
