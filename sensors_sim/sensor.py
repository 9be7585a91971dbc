"""A healthy sensor: reading = scale · ((μ C + r C̃) x + D w + η) + offset."""

import numpy as np

from fusiond.config.group import Distribution, Sensor
from sensors_sim.draws import Array, draw, root
from sensors_sim.plant import Path

ACCURACY = (0.1, 0.5)  # range of the deviations that readings state for themselves


class Instrument:
    def __init__(self, sensor: Sensor, random: np.random.Generator, error: float) -> None:
        """`error` is its calibration error as a share of its `tolerance`, from −1 to 1."""
        self._sensor = sensor
        self._error = error
        self._random = random
        self._C = np.array(sensor.observation, dtype=float)
        noise = np.array(sensor.noise, dtype=float)
        self._noise = root(noise)
        self._scale = np.array(sensor.scale or 1.0, dtype=float)
        self._offset = np.array(sensor.offset or 0.0, dtype=float)
        deviation = np.sqrt(np.diag(noise))
        self.deviation: Array = np.abs(self._scale) * np.where(deviation > 0, deviation, np.mean(ACCURACY))
        self._r = 0.0
        if (gain := sensor.multiplicative) is not None:
            self._r = random.normal(0, (gain.variance / (1 - gain.correlation**2)) ** 0.5)

    def read(self, path: Path) -> tuple[Array, Array | None]:
        """A reading for each tick of the path, and the accuracy that each states, if the sensor does."""
        sensor, random, ticks = self._sensor, self._random, len(path.x)
        y = path.x @ self._C.T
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
        y += random.standard_normal(y.shape) @ self._noise.T
        y = self._scale * y + self._offset
        if sensor.accuracy is None:
            return y, None
        accuracy = random.uniform(*ACCURACY, ticks)
        return y + accuracy[:, None] * random.standard_normal(y.shape), accuracy / sensor.accuracy_scale
