"""The steady state of the covariance recursion, with every sensor on time."""

import numpy as np

from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, diagonal, lyapunov, outer, spectral_radius
from fusiond.estimation.recursion import Step, sources, step

_ROUNDS = 20_000


def steady_state(form: Form, carried: Array, rounds: int = _ROUNDS) -> Step | None:
    """Iterate from `carried`, whose X must be stationary. None if the errors do not settle.

    As soon as the gains are stabilising, each round jumps to their own steady state by one Lyapunov equation.
    That is Newton's method on the Riccati equations, and it gives the cross-covariances with them.
    """
    size = form.shape.carried
    present = np.ones(sum(form.shape.widths), bool)
    previous, quiet = None, 0
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(rounds):
            result = step(form, carried, present)
            assert result.joint is not None
            if not np.isfinite(result.carried).all():
                return None
            unit = outer(
                np.sqrt(np.maximum(diagonal(result.joint), 1e-8 * np.tile(form.floor, len(form.visible))))
            )
            still = previous is not None and (np.abs(result.joint - previous) <= 1e-11 * unit).all()
            quiet = quiet + 1 if still else 0
            if quiet > size:  # a smoother's target is quiet until the readings reach it
                return result
            previous, noise, carried = result.joint, sources(form, carried)[size:, size:], result.carried
            F, B = result.closed_loop[:, :size], result.closed_loop[:, size:]
            if not form.shape.offline and spectral_radius(F) < 1 - 1e-13:
                carried = carried.copy()
                carried[:size, :size] = lyapunov(F, B @ noise @ B.T)
    return None
