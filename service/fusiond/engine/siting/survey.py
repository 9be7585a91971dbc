"""What a group's sensors can tell of a target at given places: the linear error, and rival positions."""

from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group, Sensor
from fusiond.config.positions import anchor
from fusiond.estimation.linalg import Array, Mask, invert
from fusiond.model.tracking import layout
from fusiond.position.geometry import BEARING, look, wrap


class Guess(NamedTuple):
    deviation: float
    text: str


# Where no noise is stated. By the kind of anchor: UWB in the clear, Bluetooth indoors, a small antenna array.
GUESSES = Guess(0.1, "m for a distance"), Guess(6.0, "dB for a signal"), Guess(3.0, "° for a bearing")
LINEAR_GUESS = Guess(0.3, "for any other sensor")
PATH_LOSS = 2.0  # that of free space. Walls raise it, which sharpens a signal, so this errs on the safe side
NARROWEST = 0.4  # of the floor's length: the width that it gets where the anchors stand in a line
SMALLEST = 5.0  # m: the length of the floor about a single anchor
BELOW = 1.5  # m from anchors of one height to the target, as from a ceiling to a hand
# χ²: noise makes a rival fit better than the truth in 5% of fixes if its readings lie 3.29 deviations away.
_RIVAL = 10.8
_EXACT = 1e-12  # the least variance, so that a noise of zero can be divided by
_BLIND = 1e-10  # of the information in the best direction: less is rounding
_STEPS = 14  # of Gauss-Newton, which needs about six from a start on the right side
_DAMPING = 1e-4  # of the information's trace: it keeps a step finite where a direction is unseen
_DISTINCT = 1e-3  # of the floor's size: nearer positions are one


def noise_of(sensor: Sensor) -> Array | Guess:
    if isinstance(sensor.noise, list):
        return np.array(sensor.noise, float)
    return GUESSES[own[0]] if (own := anchor(sensor)) else LINEAR_GUESS


class Survey:
    """Of a resolved group with anchors, whose offsets are taken as known. `places` are (..., dimensions)."""

    def __init__(self, resolved: Group, signal_deviation: float | None = None) -> None:
        """`signal_deviation` replaces the guess for signals."""
        model, self.layout = resolved.model, layout(resolved)
        self.dimensions, states = self.layout.places.shape[1], len(model.transition or ())
        self._path_loss = PATH_LOSS if model.path_loss == "learn" else model.path_loss
        self.linear = np.zeros((states, states))  # the information of the other sensors
        self._direct = np.zeros((self.dimensions,) * 2)  # of their values that see only the position
        weights = []
        for sensor in resolved.sensors.values():
            C, noise = np.array(sensor.observation, float), noise_of(sensor)
            if isinstance(noise, Guess):
                noise = ((sensor.signal_at and signal_deviation) or noise.deviation) ** 2 * np.eye(len(C))
            noise = noise + _EXACT * np.eye(len(C))
            if anchor(sensor):
                weights.append(1 / noise.item())
                continue
            self.linear += C.T @ invert(noise) @ C
            if (rows := ~C[:, self.dimensions :].any(axis=1)).any():
                seen = C[rows, : self.dimensions]
                self._direct += seen.T @ invert(noise[np.ix_(rows, rows)]) @ seen
        self._weights = np.array(weights)
        self._upright = self.layout.kinds == BEARING  # these have no height

    def floor(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of the rectangle about the anchors."""
        plan = self.layout.places[:, :2]
        middle, size = (plan.min(axis=0) + plan.max(axis=0)) / 2, np.ptp(plan, axis=0)
        size = np.maximum(size, NARROWEST * size.max()) if size.any() else np.full(2, SMALLEST)
        return middle - size / 2, middle + size / 2

    def usual_height(self) -> float:
        """In three dimensions: amid the anchors, or if they are all of about one height, off their plane."""
        heights = self.layout.places[~self._upright, 2]
        if not heights.size:
            return 0.0
        middle = float(heights.min() + heights.max()) / 2
        return middle if np.ptp(heights) > BELOW else middle - BELOW if middle >= BELOW else middle + BELOW

    def of_anchors(self, places: Array) -> Array:
        """The information about the position in one reading of each anchor."""
        return self._information(look(self.layout, places, self._path_loss).slopes)

    def one_fix(self, places: Array) -> tuple[Array, Mask]:
        """The covariance from one reading of each sensor, and where there is none: a direction is unseen."""
        values, vectors = np.linalg.eigh(self.of_anchors(places) + self._direct)
        least = np.maximum(_BLIND * values[..., -1:], _EXACT)
        return (vectors / np.maximum(values, least)[..., None, :]) @ vectors.mT, (values <= least).any(
            axis=-1
        )

    def rivals(self, places: Array) -> Array:
        """How far away a separate position fits the readings about as well, in metres; 0 if none does."""
        low, high = self.floor()
        size, view = float((high - low).max()), look(self.layout, places, self._path_loss)

        def misfit(at: Array) -> tuple[Array, Array, Array]:
            """χ² against the true readings, half its gradient, and the information."""
            there, away = look(self.layout, at, self._path_loss), at - places
            errors, pull = wrap(self.layout.kinds, there.expected - view.expected), away @ self._direct
            return (
                errors**2 @ self._weights + np.vecdot(away, pull),
                np.vecmat(errors * self._weights, there.slopes) + pull,
                self._information(there.slopes) + self._direct,
            )

        found = np.zeros(places.shape[:-1])
        for at in self._starts(places, view.slopes, size):
            for _ in range(_STEPS):
                _, gradient, information = misfit(at)
                damping = _DAMPING * np.linalg.trace(information)[..., None, None] + _EXACT
                step = np.linalg.solve(information + damping * np.eye(self.dimensions), gradient[..., None])[
                    ..., 0
                ]
                at = at - step / np.maximum(2 * np.linalg.norm(step, axis=-1, keepdims=True) / size, 1)
            fit, between = misfit(at)[0], misfit((at + places) / 2)[0]
            distance = np.linalg.norm(at - places, axis=-1)
            is_rival = (fit < _RIVAL) & (between > fit) & (distance > _DISTINCT * size)
            found = np.maximum(found, distance * is_rival)
        return found

    def _information(self, slopes: Array) -> Array:
        information: Array = (slopes * self._weights[:, None]).mT @ slopes
        return information

    def _starts(self, places: Array, slopes: Array, size: float) -> list[Array]:
        """The image in the line or plane of the anchors that count most there, and a point on each side."""
        shares = np.vecdot(slopes, slopes) * self._weights + _EXACT
        shares /= shares.sum(axis=-1, keepdims=True)
        middle = shares @ self.layout.places
        arms = self.layout.places - middle[..., None, :]
        normal = np.linalg.eigh((arms * shares[..., None]).mT @ arms)[1][..., 0]
        image = places - 2 * np.vecdot(places - middle, normal)[..., None] * normal
        return [image, *(middle + side * size * axis for axis in np.eye(self.dimensions) for side in (-1, 1))]
