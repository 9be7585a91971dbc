"""One sensor as a device: what it sends of its readings, in which unit, and when."""

import numpy as np

from fusiond.config.group import Group
from fusiond.config.topics import sensor_topic
from fusiond.config.units import SAME, Conversion
from fusiond.errors import ConfigError
from fusiond.model.equations import TURNS
from sensors_sim.draws import Array, seeds
from sensors_sim.faults import Fault, Obstacle
from sensors_sim.link import Line, Payload
from sensors_sim.payloads import Envelope, concrete, with_entry
from sensors_sim.plant import Path
from sensors_sim.receivers import FixErrors, in_degrees
from sensors_sim.sensor import Instrument

REPORTING_STEP = 4  # deviations of its noise by which the reading of a `hold` sensor moves before it is sent
HEARTBEAT = 8  # ticks after which it is sent anyway, in a group with no `timeout`; else half of that
SHARED = 0.8  # of a calibration error is common to the sensors of a group


class Device:
    def __init__(
        self,
        group_name: str,
        group: Group,
        name: str,
        conversion: Conversion,
        seed: int,
        home: tuple[float, float] | None = None,
        errs_slowly: bool = False,
    ) -> None:
        """`group` is complete, and `conversion` leads from this device's unit to the group's.

        With a `home`, it sends degrees in place of metres from there.
        """
        sensor = group.sensors[name]
        # Separate streams: a fault or another link leaves the healthy readings as they were.
        readings, faults, link, own, echoes, obstacle = seeds(seed, group_name, "sensor", name).spawn(6)
        error = 0.0
        if sensor.tolerance is not None:
            for weight, stream in ((SHARED, seeds(seed, group_name, "maker")), (1 - SHARED, own)):
                error += weight * np.random.default_rng(stream).uniform(-1, 1)
        slow = FixErrors(group.period, seeds(seed, group_name, "sky"), echoes) if errs_slowly else None
        self.instrument = Instrument(sensor, group.model, np.random.default_rng(readings), error, slow)
        self._obstacle = None
        if sensor.link and sensor.link.blocked:
            if (blockage := self.instrument.blockage) is None:
                key = "sensors", name, "link", "blocked"
                raise ConfigError(key, "goes only with an anchor, or with `model: location`")
            self._obstacle = Obstacle(
                sensor.link.blocked, group.period, blockage, np.random.default_rng(obstacle)
            )
        self.random = np.random.default_rng(faults)
        self.envelope = Envelope(sensor, sensor_topic(group_name, name, sensor), name, sensor.accuracy)
        self.availability = None if sensor.availability is None else concrete(sensor.availability, name)
        self.line = Line(sensor.link, int(link.generate_state(1)[0])) if sensor.link else None
        self.every = sensor.link.every if sensor.link else 1
        self.fault: Fault | None = None
        self.readings: Array = np.empty(0)
        self.accuracy: Array | None = None
        self._to_own, self._hold, self._home = conversion.inverse(), sensor.hold, home
        self._turn = 360.0 if sensor.bearing_from else TURNS[sensor.angle] or group.model.turn
        gains = np.broadcast_to(sensor.scale or 1.0, len(sensor.observation or ())) * self._to_own.gain
        self._covariance = sensor.covariance and (
            sensor.covariance,
            (np.array(sensor.noise) * np.outer(gains, gains)).tolist(),
        )
        self._heartbeat = group.timeout / 2 if group.timeout else HEARTBEAT * group.period
        self._sent: tuple[float, Array] | None = None

    @property
    def online(self) -> bool:
        return self.fault is None or self.fault.kind != "silent"

    def read(self, path: Path) -> None:
        self.readings, self.accuracy = self.instrument.read(path)
        if self._obstacle is not None:
            self._obstacle.spoil(self.readings)

    def send(self, row: int, t: float) -> Payload | None:
        read = self.readings[row] if self.fault is None else self.fault.spoil(self.readings[row])
        if read is None or (self._hold and not self._is_news(read, t)):
            return None
        y = read % self._turn if self._turn else read
        if self._to_own != SAME:
            y = self._to_own(y)
        accuracy = None if self.accuracy is None else float(self.accuracy[row]) * self._to_own.gain
        payload = self.envelope.wrap(t, in_degrees(self._home, *y) if self._home else y.tolist(), accuracy)
        return with_entry(payload, *self._covariance) if self._covariance else payload

    def _is_news(self, y: Array, t: float) -> bool:
        if self._sent is not None and t - self._sent[0] < self._heartbeat:
            change = y - self._sent[1]
            if self._turn:
                change = (change + self._turn / 2) % self._turn - self._turn / 2
            if (np.abs(change) < REPORTING_STEP * self.instrument.deviation).all():
                return False
        self._sent = t, y
        return True
