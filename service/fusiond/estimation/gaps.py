"""Predicts over any number of ticks with no readings, in steps that double."""

import numpy as np

from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, block_diagonal, diagonal, outer, propagate, symmetrise
from fusiond.estimation.recursion import sources, step

_EXACT_COAST = 2000  # ticks of a gap, after which an X that still changes is held: little is known by then
_SETTLED_MOMENT = 1e-14  # the relative change of X in a tick that is only rounding


def coast(form: Form, mean: Array, carried: Array, control: Array | None, ticks: int) -> tuple[Array, Array]:
    """One group's prediction, and what its recursion carries, so many ticks later."""
    size = form.shape.carried
    F, B = form.theta[:size, :size], form.theta[:size, size:]
    drive = np.zeros(size) if control is None else form.drive[:size] @ control
    moment = carried[size:, size:]
    if form.moment_step[1].any() or (B @ form.loadings).any():  # X feeds a state's noise: go tick by tick
        absent = np.zeros(sum(form.shape.widths), bool)
        for _ in range(min(ticks, _EXACT_COAST)):
            mean, carried = F @ mean + drive, step(form, carried, absent, joint=False).carried
            before, moment, ticks = moment, carried[size:, size:], ticks - 1
            if (np.abs(moment - before) <= _SETTLED_MOMENT * outer(np.sqrt(np.abs(diagonal(before))))).all():
                break
    elif form.loadings.size:  # it feeds only the readings' noise, as under fading
        A, noise, _ = propagate(form.moment_step[0], form.moment_noise, np.zeros(len(moment)), ticks)
        moment = symmetrise(A @ moment @ A.T + noise)
    F, noise, drive = propagate(F, B @ sources(form, carried)[size:, size:] @ B.T, drive, ticks)
    return F @ mean + drive, block_diagonal([symmetrise(F @ carried[:size, :size] @ F.T + noise), moment])
