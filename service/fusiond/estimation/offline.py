"""The offline-gain estimator of Zhao, Han and Wang, as a `Form`.

In each tick it holds one reading of unknown age m, or none, and corrects its prediction by

    ν = γ (y_received − Σ p̃_m H ẑ_{k−m})

Its state is ẑ followed by its last L predicted readings. Since one reading can be received twice, the gain
needs the second moment of all of

    [z,  each estimator's (error, last L predicted readings),  the last L readings,  L + 1 flags]

where flag m is 1 once the run is m ticks old.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusiond.estimation.form import Form
from fusiond.estimation.linalg import Array, block_diagonal
from fusiond.estimation.sight import Sight
from fusiond.estimation.system import System


def ages_from_delays(delays: Sequence[float]) -> tuple[float, ...]:
    """The age of a tick's newest arrival, when each packet draws its own delay."""
    ages, none_newer = [], 1.0
    for probability in delays:
        ages.append(probability * none_newer)
        none_newer *= 1 - probability
    return tuple(ages)


def offline_form(form: Form, system: System, sights: Sequence[Sight]) -> Form:
    """From the stacked Kalman predictors of the same system."""
    sensors, spans = system.plant.sensors, system.plant.spans
    nz, nu, ny = system.size, len(system.noise), len(system.sense)
    L = max(len(sensor.ages) for sensor in sensors) - 1
    sizes = tuple(len(s.keep) + L * width for s, width in zip(sights, form.shape.widths, strict=True))
    stacked = sum(sizes)
    carried = nz + stacked + L * ny + L + 1
    pick = np.eye(carried + nu)
    z, u, flags = pick[:nz], pick[carried:], pick[carried - L - 1 : carried]
    truth = np.vstack([z, u])
    readings = np.concatenate([
        [system.sense @ truth], pick[nz + stacked : carried - L - 1].reshape(L, ny, carried + nu)
    ])  # fmt: skip

    ages = np.zeros((L + 1, ny))
    residuals = readings.copy()
    steps, targets, senses, spreads, next_moments, target_errors = [], [], [], [], [], []
    at = nz
    for sensor, span, sight, size in zip(sensors, spans, sights, sizes, strict=True):
        n, width = len(sight.keep), span.stop - span.start
        p = np.pad(sensor.ages, (0, L + 1 - len(sensor.ages)))
        ages[:, span] = p[:, None]
        step, target = sight.keep @ system.step, sight.projector @ system.target

        own = np.eye(size)
        predicted = np.vstack([system.sense[span, :nz] @ sight.restore @ own[:n], own[n:]])  # now, and before
        steps.append(np.vstack([step[:, :nz] @ sight.restore @ own[:n], predicted[: L * width]]))
        targets.append(target[:, :nz] @ sight.restore @ own[:n])
        senses.append(np.kron(p / p.sum(), np.eye(width)) @ predicted)
        spreads.append(own[:, :n] @ sight.keep)

        error = pick[at : at + n]
        state = np.vstack([sight.keep @ z - error, pick[at + n : at + size]])
        errors = np.vstack([sight.restore @ error, u])
        next_moments += [step @ errors, predicted[: L * width] @ state]
        target_errors.append(target @ errors)
        residuals[:, span] -= senses[-1] @ state
        at += size

    moments = np.vstack([
        system.step @ truth, *next_moments, *readings[:L], flags[:1], flags[:L], *target_errors
    ])  # fmt: skip
    theta = np.vstack([block_diagonal(part) for part in (steps, targets, senses)])
    spread: Array = np.vstack(spreads)
    return replace(
        form,
        shape=form.shape._replace(sizes=sizes, stacked=stacked, carried=carried, offline=True),
        theta=theta,
        drive=np.zeros((len(theta), 0)),
        spread=spread,
        lift=np.vstack([np.eye(nz), spread, np.zeros((carried - nz - stacked, nz))]),
        moments=moments,
        residuals=residuals,
        ages=ages,
    )
