"""A model in continuous time, sampled exactly.

    M dx/dt = A x + B u + Γ w,    E[w(t) w(s)ᵀ] = Q δ(t − s),    u held for a period T

gives x⁺ = Φ x + Ψ B u + v, with Φ = exp(A T), Ψ = ∫ exp(A s) ds and Cov(v) = ∫ exp(A s) Γ Q Γᵀ exp(A s)ᵀ ds.
"""

from typing import Any

import numpy as np

from fusiond.config.group import Group, Model
from fusiond.errors import ConfigError
from fusiond.estimation.linalg import Array

_SINGULAR = 1e12  # a condition number beyond which an inverse keeps under four digits


def sampled(A: Array, density: Array, period: float) -> tuple[Array, Array, Array]:
    """Φ, Ψ and Cov(v), by Van Loan's block exponential.

    That holds exp(−A T), which overflows for a fast mode, so it is taken over a short step and doubled.
    """
    from scipy.linalg import expm

    n, size = len(A), np.abs(density).max() or 1.0
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * period, 1.0))))
    step, zero = period / 2.0**doublings, np.zeros((n, n))
    held = expm(np.block([[A * step, np.eye(n)], [zero, zero]]))
    phi, psi = held[:n, :n], held[:n, n:] * step
    noise = phi @ expm(np.block([[-A * step, density / size], [zero, A.T * step]]))[:n, n:] * step * size
    for _ in range(doublings):
        phi, psi, noise = phi @ phi, psi + phi @ psi, noise + phi @ noise @ phi.T
    return phi, psi, (noise + noise.T) / 2


def discretise(group: Group) -> Model:
    """The discrete model of a group whose shapes have been checked."""
    _refuse_what_is_discrete(group)
    model = group.model
    inverse = np.eye(len(model.transition or ()))
    if model.descriptor is not None:
        if np.linalg.cond(np.array(model.descriptor, float)) > _SINGULAR:
            raise ConfigError(("model", "descriptor"), "cannot be singular in a continuous model")
        inverse = np.linalg.inv(np.array(model.descriptor, float))
    A, gamma = inverse @ np.array(model.transition, float), inverse @ np.array(model.noise_input, float)
    learned = model.process_noise == "learn"
    Q = np.zeros((gamma.shape[1],) * 2) if learned else np.array(model.process_noise, float)
    with np.errstate(all="ignore"):
        phi, psi, noise = sampled(A, gamma @ Q @ gamma.T, group.period)
    if not all(np.isfinite(part).all() for part in (phi, psi, noise)):
        raise ConfigError(("model", "transition"), "grows too fast to be sampled at this `period`")
    update: dict[str, Any] = {"continuous": False, "descriptor": None, "transition": phi.tolist()}
    if learned:  # a noise that is held like the input has no more unknowns than Q
        update["noise_input"] = (psi @ gamma).tolist()
    else:
        update |= {"noise_input": np.eye(len(A)).tolist(), "process_noise": noise.tolist()}
    if model.input is not None:
        B = psi @ inverse @ np.array(model.input.matrix, float)
        update["input"] = model.input.model_copy(update={"matrix": B.tolist()})
    return model.model_copy(update=update)


def _refuse_what_is_discrete(group: Group) -> None:
    reason = "is defined from tick to tick, so it cannot go with `continuous: true`"
    if any("learn" in row for row in group.model.transition or ()):
        raise ConfigError(("model", "transition"), "cannot have entries to learn with `continuous: true`")
    if group.model.perturbation is not None:
        raise ConfigError(("model", "perturbation"), reason)
    for name, sensor in group.sensors.items():
        if sensor.coupling is not None:
            raise ConfigError(("sensors", name, "coupling"), reason)
