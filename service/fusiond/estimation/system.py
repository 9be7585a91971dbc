"""Lowers every plant to the one form.

    z⁺ = F z + B u        y = H z + D u        x = T z + G u        u white, with covariance U

z holds the plant's dynamic state d, then ξ = r x for each sensor with multiplicative noise, then (to smooth)
delayed copies of x. u holds w, the perturbation's noise, the noise of each ξ, and last every η. Fading,
perturbation and multiplicative noise make U depend on the second moment X = E[d dᵀ].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiond.errors import ConfigError
from fusiond.estimation.descriptor import Dynamics, reduce
from fusiond.estimation.linalg import Array, block_diagonal, lyapunov, outer, spectral_radius, symmetrise
from fusiond.estimation.plant import Plant

_STABLE = 1 - 1e-9


@dataclass(frozen=True, slots=True)
class System:
    """`step`, `sense` and `target` have a column for each of z, u and the known control input c."""

    plant: Plant
    dynamics: Dynamics
    step: Array  # [F B ·]
    sense: Array  # [H D ·]
    target: Array  # [T G ·]
    noise: Array  # U where X = 0
    loadings: Array  # (terms, u, d): U = noise + Σ J X Jᵀ
    future: Array  # covariance that noise yet to come adds to a prediction, where X = 0
    future_loading: Array  # (x², d² or 0): the part of it that is linear in X
    copies: int = 0

    @property
    def size(self) -> int:
        return len(self.step)

    @property
    def core(self) -> int:
        """The length of d."""
        return len(self.dynamics.step)

    @property
    def noises(self) -> slice:
        """The columns of u."""
        return slice(self.size, self.size + len(self.noise))

    @property
    def core_noise(self) -> Array:
        """Γ Q Γᵀ."""
        Q = self.plant.process_noise
        gamma = self.dynamics.step[:, self.core : self.core + len(Q)]
        return gamma @ Q @ gamma.T

    def noise_at(self, moment: Array) -> Array:
        total: Array = self.noise + (self.loadings @ moment @ self.loadings.mT).sum(axis=0)
        return total

    def stationary_moment(self) -> Array | None:
        """The steady state of X, or None where the plant is not mean-square stable."""
        A, Ahat, N = self.dynamics.step[:, : self.core], self.dynamics.perturbation, self.core_noise
        if Ahat is None:
            return lyapunov(A, N) if spectral_radius(A) < _STABLE else None
        operator = np.kron(A, A) + np.kron(Ahat, Ahat)
        if spectral_radius(operator) >= _STABLE:
            return None
        moment = np.linalg.solve(np.eye(len(operator)) - operator, N.ravel())
        return symmetrise(moment.astype(float).reshape(N.shape))

    def prior(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The mean and covariance of z, given those of d. Each r has its initial variance."""
        moment = covariance + outer(mean)
        products = [m.variance_at(0) * moment for s in self.plant.sensors if (m := s.multiplicative)]
        copies = np.zeros((self.copies * len(self.target),) * 2)
        full = np.zeros(self.size)
        full[: self.core] = mean
        return full, block_diagonal([covariance, *products, copies])


def lower(plant: Plant) -> System:
    """The form of a filter: the target is x at the tick of the reading."""
    dynamics = reduce(plant)
    Q, Ahat = plant.process_noise, dynamics.perturbation
    nd, nx, nw, nc = len(dynamics.step), len(dynamics.state), len(Q), plant.control.shape[1]
    products = sum(sensor.multiplicative is not None for sensor in plant.sensors)
    spans = plant.spans
    nz, ny = nd * (1 + products), spans[-1].stop
    nu = nw + (0 if Ahat is None else nd) + nd * products + ny

    def widen(rows: Array) -> Array:
        """From columns for (d, w, c) to columns for (z, u, c)."""
        wide = np.zeros((len(rows), nz + nu + nc))
        wide[:, :nd], wide[:, nz : nz + nw] = rows[:, :nd], rows[:, nd : nd + nw]
        wide[:, nz + nu :] = rows[:, nd + nw :]
        return wide

    loadings: list[Array] = []

    def load(at: slice, matrix: Array) -> None:
        loadings.append(np.zeros((nu, nd)))
        loadings[-1][at] = matrix

    A, gamma = dynamics.step[:, :nd], dynamics.step[:, nd : nd + nw]
    T, G = dynamics.state[:, :nd], dynamics.state[:, nd : nd + nw]
    step, sense, target = np.zeros((nz, nz + nu + nc)), np.zeros((ny, nz + nu + nc)), widen(dynamics.state)
    noise = np.zeros((nu, nu))
    step[:nd], noise[:nw, :nw] = widen(dynamics.step), Q
    sense[:, nz + nu - ny : nz + nu] = np.eye(ny)
    free_state, free_noise = nd, nw
    if Ahat is not None:
        step[:nd, nz + nw : nz + nw + nd] = np.eye(nd)
        load(slice(nw, nw + nd), Ahat)
        free_noise += nd

    for sensor, span in zip(plant.sensors, spans, strict=True):
        C, (alpha, variance) = sensor.observation, sensor.fading
        eta = slice(nu - ny + span.start, nu - ny + span.stop)
        sense[span] += alpha * C @ target
        sense[span, nz : nz + nw] += sensor.coupling
        noise[eta, eta] = sensor.noise
        if variance:
            noise[eta, eta] += variance * C @ G @ Q @ G.T @ C.T
            load(eta, variance**0.5 * C @ T)
        if (product := sensor.multiplicative) is not None:
            if nc:
                raise ConfigError(
                    ("sensors", sensor.name, "multiplicative"),
                    "cannot go with model.input: r times the input is not white, which is outside the theory",
                )
            # h² Var(r) N + Var(p) (A X Aᵀ + N) = Var(r⁺) N + Var(p) A X Aᵀ
            following = product.variance_at(product.age + 1)
            xi, driver = slice(free_state, free_state + nd), slice(free_noise, free_noise + nd)
            step[xi, xi] = product.correlation * A
            step[xi, nz + driver.start : nz + driver.stop] = np.eye(nd)
            sense[span, xi] = product.observation
            noise[driver, driver] = following * gamma @ Q @ gamma.T
            load(driver, product.variance**0.5 * A)
            if Ahat is not None:
                load(driver, following**0.5 * Ahat)
            free_state, free_noise = xi.stop, driver.stop

    terms = np.array(loadings).reshape(-1, nu, nd)
    return System(
        plant, dynamics, step, sense, target, noise, terms, np.zeros((nx, nx)), np.zeros((nx**2, 0))
    )


def with_lag(system: System, lag: int, ahead: Sequence[System] = ()) -> System:
    """Aim at x(t − lag). For a time-varying plant, `ahead` holds the systems of the next −lag ticks."""
    if lag == 0:
        return system
    return _smoother(system, lag) if lag > 0 else _predictor(system, ahead or [system] * -lag)


def _smoother(system: System, lag: int) -> System:
    nz, nx = system.size, len(system.target)

    def widen(rows: Array) -> Array:
        return np.hstack([rows[:, :nz], np.zeros((len(rows), lag * nx)), rows[:, nz:]])

    copies = np.eye(lag * nx, system.step.shape[1] + lag * nx, nz)
    step = np.vstack([widen(system.step), widen(system.target), copies[:-nx]])
    return replace(system, step=step, sense=widen(system.sense), target=copies[-nx:], copies=lag)


def _predictor(system: System, ahead: Sequence[System]) -> System:
    """The control input is taken to hold its value."""
    nd, controls = system.core, slice(system.noises.stop, None)
    reach = system.step[:nd]
    for later in ahead[:-1]:
        reach = later.step[:nd, :nd] @ reach
        reach[:, controls] += later.step[:nd, controls]
    target = ahead[-1].target[:, :nd] @ reach
    target[:, controls] += ahead[-1].target[:, controls]

    future = _future_noise(system, ahead, np.zeros((nd, nd)))
    loading = system.future_loading
    if system.dynamics.perturbation is not None and len(ahead) > 1:
        basis = np.eye(nd * nd).reshape(-1, nd, nd)
        loading = _future_noise(system, ahead, basis, driven=False).reshape(nd * nd, -1).T
    return replace(system, target=target, future=future, future_loading=loading)


def _future_noise(system: System, ahead: Sequence[System], moment: Array, driven: bool = True) -> Array:
    """The covariance that later ticks' noise adds to x. Undriven, only the part linear in X."""
    nd = system.core
    error = np.zeros_like(moment)
    for index, now in enumerate([system, *ahead[:-1]]):
        A, Ahat = now.step[:nd, :nd], now.dynamics.perturbation
        noise = driven * now.core_noise + (0.0 if Ahat is None else Ahat @ moment @ Ahat.T)
        moment = A @ moment @ A.T + noise
        if index:  # the first tick's noise is part of u
            error = A @ error @ A.T + noise
    last = ahead[-1]
    T, G = last.target[:, :nd], last.target[:, last.noises]
    result: Array = T @ error @ T.T + driven * G @ last.noise @ G.T
    return result
