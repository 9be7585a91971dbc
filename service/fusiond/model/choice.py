"""Which estimator a group gets. That follows from its equations, and not from how they were written."""

from typing import Literal, NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.estimation.plant import Plant, Sensor
from fusiond.tuning.parameters import Unknowns


class Family(NamedTuple):
    """Values that measure the same thing, one of each of some sensors."""

    sensors: tuple[int, ...]
    values: tuple[int, ...]


class Choice(NamedTuple):
    kind: Literal["level", "linear", "nonlinear", "cubature", "formula"]
    # Under a linear model, these are judged against each other before the filters see them.
    families: tuple[Family, ...] = ()
    # The families also learn all the offsets and gains, and the filters need no guard of their own.
    screen_only: bool = False

    @property
    def screened(self) -> set[int]:
        """The sensors whose verdicts come from their family."""
        return {sensor for family in self.families for sensor in family.sensors}


def choose(resolved: Group, plant: Plant, unknowns: Unknowns) -> Choice:
    """For a linear plant. One that leaves nothing to learn, or has no guard, runs exactly as it is stated."""
    if resolved.model.preset in ("angle", "counter"):
        return Choice("level")
    # A calibration states an error that lasts, which the exact filters cannot allow for.
    calibrated = any(sensor.calibration or sensor.correct_by for sensor in resolved.sensors.values())
    if not (resolved.guard and (unknowns or calibrated)) or unknowns.needs_moments:
        return Choice("linear")
    alike: dict[bytes, list[int]] = {}
    for place, sensor in enumerate(plant.sensors):
        if _reads_plainly(sensor):
            alike.setdefault((sensor.observation + 0.0).tobytes(), []).append(place)
    everyone = tuple(range(len(plant.sensors)))
    if _all_read_a_free_level(plant, list(alike.values())):
        filtered = resolved.fusion != "measurement" or resolved.lag or resolved.model.initial is not None
        if len(plant.transition) == 1 and not filtered:
            return Choice("level")
        return Choice("linear", (Family(everyone, everyone),), screen_only=True)
    families = [
        Family(tuple(sensors), tuple(plant.spans[sensor].start + component for sensor in sensors))
        for sensors in alike.values()
        if len(sensors) > 1
        for component in range(len(plant.sensors[sensors[0]].observation))
    ]
    return Choice("linear", tuple(families))


def _reads_plainly(sensor: Sensor) -> bool:
    """y = C x + white noise, with nothing random in C."""
    return sensor.fading == (1.0, 0.0) and sensor.multiplicative is None and not sensor.coupling.any()


def _all_read_a_free_level(plant: Plant, alike: list[list[int]]) -> bool:
    """Whether every sensor reads the first state as it is, and that state may rest at any level."""
    first, descriptor = np.eye(1, len(plant.transition)), plant.descriptor
    return (
        [len(sensors) for sensors in alike] == [len(plant.sensors)]
        and np.array_equal(plant.sensors[0].observation, first)
        and np.array_equal(plant.transition[:, 0], first[0])
        and (descriptor is None or np.array_equal(descriptor, np.eye(len(descriptor))))
        and plant.perturbation is None
        and not plant.control.size
    )
