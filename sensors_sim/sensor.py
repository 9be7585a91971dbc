"""A healthy sensor: reading = scale · ((μ C + r C̃) x + D w + η) + offset.

An anchor or a function takes the place of C x. A receiver of locations reads metres here.
"""

import numpy as np

from fusiond.config.group import Distribution, Model, Sensor
from sensors_sim import anchors, receivers
from sensors_sim.draws import Array, draw, root
from sensors_sim.plant import Path

ACCURACY = (0.1, 0.5)  # range of the deviations that readings state for themselves
TRACK_MEMORY = 0.9  # the correlation of a track's error from tick to tick


class Instrument:
    def __init__(
        self,
        sensor: Sensor,
        model: Model,
        random: np.random.Generator,
        error: float,
        slow: receivers.FixErrors | None = None,
    ) -> None:
        """`error` is its calibration error as a share of its `tolerance`, from −1 to 1.

        `slow` takes the place of white noise.
        """
        self._sensor, self._model, self._slow = sensor, model, slow
        is_receiver = model.preset == "location"
        self._accuracies = receivers.ACCURACY if is_receiver else ACCURACY
        self.blockage = receivers.ECHO if is_receiver else anchors.blockage(sensor)
        self._error = error
        self._random = random
        self.retune(sensor)
        noise = np.array(sensor.noise, dtype=float)
        self.span = slice(0, len(noise))  # of its values in `Path.y`
        self._lasting = np.zeros(0)  # a track's newest error, in deviations
        self._scale = np.array(sensor.scale or 1.0, dtype=float)
        self._offset = np.array(sensor.offset or 0.0, dtype=float)
        deviation, usual = np.sqrt(np.diag(noise)), np.mean(self._accuracies)
        self.deviation: Array = np.abs(self._scale) * np.where(deviation > 0, deviation, usual)
        self._r = 0.0
        if (gain := sensor.multiplicative) is not None:
            steady = gain.variance / (1 - gain.correlation**2)
            self._r = random.normal(
                0, (steady if gain.initial_variance is None else gain.initial_variance) ** 0.5
            )

    def retune(self, sensor: Sensor) -> None:
        """Take the matrices of the next ticks."""
        self._sensor, self._C = sensor, np.array(sensor.observation, dtype=float)
        self._noise = root(np.array(sensor.noise, dtype=float))

    def read(self, path: Path) -> tuple[Array, Array | None]:
        """A reading for each tick of the path, and the accuracy that each states, if the sensor does."""
        sensor, random, ticks = self._sensor, self._random, len(path.x)
        y = self._ideal(path.x) if path.y is None else path.y[:, self.span].copy()
        if sensor.tolerance is not None:
            fixed, share = sensor.tolerance_parts
            y += self._error * (fixed + share * np.abs(y))
        if isinstance(sensor.fading, Distribution):
            y *= draw(sensor.fading, ticks, random)[:, None]
        if (gain := sensor.multiplicative) is not None:
            r = np.empty(ticks)
            for k, p in enumerate(random.normal(0, gain.variance**0.5, ticks)):
                r[k] = self._r
                self._r = gain.correlation * self._r + p
            y += r[:, None] * (path.x @ np.array(gain.observation).T)
        if sensor.coupling is not None:
            y += path.w @ np.array(sensor.coupling).T
        slow = None if self._slow is None else self._slow.run(ticks)
        if sensor.covariance is not None:
            slow = self._track_errors(y.shape)
        y += (random.standard_normal(y.shape) if slow is None else slow) @ self._noise.T
        y = self._scale * y + self._offset
        if sensor.accuracy is None:
            return y, None
        accuracy = random.uniform(*self._accuracies, ticks)
        errors = random.standard_normal(y.shape) if slow is None else slow
        return y + accuracy[:, None] * errors, accuracy / sensor.accuracy_scale

    def _track_errors(self, shape: tuple[int, ...]) -> Array:
        """Those of another estimator, which last from one message to the next."""
        errors = self._random.standard_normal(shape)
        for error in errors:
            if self._lasting.size:
                error[:] = TRACK_MEMORY * self._lasting + (1 - TRACK_MEMORY**2) ** 0.5 * error
            self._lasting = error
        return errors

    def _ideal(self, x: Array) -> Array:
        if (function := self._sensor.function) is not None:
            return np.array([np.ravel(function(state)) for state in x], dtype=float)
        return (
            anchors.reads(self._sensor, self._model, x) if anchors.place_of(self._sensor) else x @ self._C.T
        )
