"""The papers' own learners, for their own examples. Numbers in brackets are the papers' equations.

Each takes one tick's readings at a time, (runs, sensors), with NaN for a lost one. Neither paper provides for
loss, so the class says what is done then.
"""

import numpy as np

START = 1e4  # the "large enough" first covariance of recursive least squares


class Rels:
    """Recursive extended least squares for A(q⁻¹) y = D(q⁻¹) ε: Duan and Sun's (24) to (28)."""

    def __init__(self, shape, ar, ma):
        self.theta = np.zeros((*shape, ar + ma))  # a₁…, then d₁…
        self.regressor = np.zeros_like(self.theta)
        self._Z = START * np.tile(np.eye(ar + ma), (*shape, 1, 1))
        self._ar = ar

    def step(self, y):
        """Returns the residual, the gain, and the matrix that carries the parameters' error on."""
        phi, seen = self.regressor, ~np.isnan(y)
        residual = np.where(seen, y - np.vecdot(phi, self.theta), 0)
        direction = np.matvec(self._Z, phi) * seen[..., None]
        gain = direction / (1 + np.vecdot(phi, direction))[..., None]
        carry = np.eye(phi.shape[-1]) - gain[..., :, None] * phi[..., None, :]
        self.theta = self.theta + gain * residual[..., None]
        self._Z = carry @ self._Z
        self.regressor = np.roll(phi, 1, axis=-1)
        self.regressor[..., 0] = -y
        # The residual under the new estimate: the old one's, as printed, doubles the errors here.
        self.regressor[..., self._ar] = np.where(seen, y - np.vecdot(phi, self.theta), 0)
        return residual, gain, carry


class Mean:
    """The running mean of whatever is not NaN."""

    def __init__(self):
        self._sum = self._count = 0

    def add(self, value):
        self._sum, self._count = self._sum + np.nan_to_num(value), self._count + ~np.isnan(value)

    @property
    def value(self):
        return self._sum / np.maximum(self._count, 1)


def gevers_wouters(lag0, lag1, iterations=50):
    """D₁ and the covariance of ε, for r = ε + D₁ ε₋₁ with these autocovariances."""
    innovation = lag0
    for _ in range(iterations):
        innovation = lag0 - lag1 @ np.linalg.solve(innovation, lag1.mT)
    return lag1 @ np.linalg.inv(innovation), innovation


class DengHao:
    """The noises of `tracking`, and the gain of its fused filter.

    A lost reading leaves out the differences that it is part of, and their residuals count as zero.
    """

    DEAD_ZONE = 200  # ticks between two gains
    # For a sensor of position, and one of speed: A(q⁻¹) and B(q⁻¹) of (23).
    POSITION, SPEED = ([1, -2, 1], [0, 0.5, 0.5]), ([1, -1], [0, 1])

    def __init__(self, runs, transition, observation):
        self._F, self._H = transition, observation
        self._polynomials = [self.POSITION if row[0] else self.SPEED for row in observation]
        self._fits = [Rels((runs,), 0, len(a) - 1) for a, _ in self._polynomials]
        self._variances = [Mean() for _ in observation]
        self._recent = np.full((3, runs, len(observation)), np.nan)
        self._fused = self._difference = np.full((runs, len(transition)), np.nan)
        self._lags = Mean(), Mean()
        self._ticks = 0
        self.gain = np.full((runs, *observation.T.shape), np.nan)  # x̂ = Φ x̂ + gain (y − H Φ x̂)

    def step(self, y):
        self._recent = np.concatenate([y[None], self._recent[:-1]])
        for i, (a, _) in enumerate(self._polynomials):
            z = a @ self._recent[: len(a), :, i]  # (34)
            self._fits[i].step(z)
            self._variances[i].add(np.where(np.isnan(z), np.nan, self._fits[i].regressor[:, 0] ** 2))
        weighted = self._H.T / self.noise[:, None, :]
        fused_noise = np.linalg.inv(weighted @ self._H)  # (8)
        fused = np.matvec(fused_noise @ weighted, y)  # (35)
        difference = fused - self._fused @ self._F.T
        for lag, other in zip(self._lags, (difference, self._difference), strict=True):
            lag.add(difference[:, :, None] * other[:, None, :])  # (37)
        self._fused, self._difference = fused, difference
        self._ticks += 1
        if self._ticks % self.DEAD_ZONE == 0:
            _, innovation = gevers_wouters(*(lag.value for lag in self._lags))
            filter_gain = np.eye(len(self._F)) - fused_noise @ np.linalg.inv(innovation)  # (15)
            self.gain = filter_gain @ fused_noise @ weighted

    @property
    def noise(self):
        """(28). An early estimate can be negative, and the weights need a positive one."""
        parts = zip(self._polynomials, self._fits, self._variances, strict=True)
        return np.abs([fit.theta[:, -1] * variance.value / a[-1] for (a, _), fit, variance in parts]).T + 1e-9

    @property
    def process_noise(self):
        """(27) at lag 0, averaged over the sensors."""
        parts = zip(self._polynomials, self._fits, self._variances, self.noise.T, strict=True)
        each = [
            ((1 + np.vecdot(fit.theta, fit.theta)) * variance.value - np.dot(a, a) * noise) / np.dot(b, b)
            for (a, b), fit, variance, noise in parts
        ]
        return np.mean(each, axis=0)


class DuanSun:
    """The first row of the transition of `fading`, and each sensor's fading.

    To the fit, a lost reading is one that has faded to zero, as the paper's introduction has it. The
    correlations leave it out.
    """

    def __init__(self, runs, second_row, state_noise, observation, noise):
        sensors, (a21, a22) = len(observation), second_row
        self._second_row, self._state_noise, self._H, self._noise = (
            second_row,
            state_noise,
            observation,
            noise,
        )
        # (58), whose constant is printed with the wrong sign.
        self._slope, self._constant = (
            -np.array([[1, 0], [a22 / a21, 1 / a21]]),
            -np.array([a22, a22**2 / a21]),
        )
        self._fit = Rels((runs, sensors), 2, 2)
        self._joint = np.tile(np.eye(sensors)[:, :, None, None] * np.eye(4), (runs, 1, 1, 1, 1))
        self._residuals, self._lags = Mean(), (Mean(), Mean())
        self._before = np.full((runs, sensors), np.nan)
        self._X = np.tile(0.1 * np.eye(2), (runs, 1, 1))
        self.transition = np.tile([[0.0, 0.0], second_row], (runs, 1, 1))

    def step(self, y):
        residual, gain, carry = self._fit.step(np.nan_to_num(y))
        self._residuals.add(residual[:, :, None] * residual[:, None, :])  # (32)
        self._joint = carry[:, :, None] @ self._joint @ carry[:, None].mT  # (30)
        self._joint += np.einsum("rij,ria,rjb->rijab", self._residuals.value, gain, gain)
        self.transition[:, 0] = self._fuse()
        # Early on the estimate can be unstable, and X would overflow.
        X = self.transition @ self._X @ self.transition.mT + self._state_noise  # (45)
        self._X = np.where(np.abs(X).max(axis=(1, 2), keepdims=True) < 1e6, X, self._X)
        for lag, other in zip(self._lags, (y, self._before), strict=True):
            lag.add(y * other)  # (48)
        self._before = y

    @property
    def local(self):
        """Each sensor's own estimate of the row: (59)."""
        return self._fit.theta[..., :2] @ self._slope.T + self._constant

    @property
    def fading(self):
        """The means and the variances, (49) and (50), held within what a share can have."""
        power, lagged = (
            np.einsum("ia,rab,ib->ri", self._H, X, self._H) for X in (self._X, self.transition @ self._X)
        )
        squared_mean = np.clip(self._lags[1].value / lagged, 0, 1)
        return np.sqrt(squared_mean), np.clip(
            (self._lags[0].value - self._noise) / power - squared_mean, 0, 0.25
        )

    def _fuse(self):
        runs, sensors = self._before.shape
        blocks = self._slope @ self._joint[..., :2, :2] @ self._slope.T  # (38)
        joint = blocks.transpose(0, 1, 3, 2, 4).reshape(runs, 2 * sensors, 2 * sensors)
        stack = np.tile(np.eye(2), (sensors, 1))
        weights = np.linalg.solve(joint, stack).mT  # (43), before it is normalised
        return np.linalg.solve(weights @ stack, weights @ self.local.reshape(runs, -1, 1))[..., 0]  # (42)
