"""From a resolved group to the equations of its plant."""

import numpy as np

from fusiond.config.group import Group, Matrix, Sensor
from fusiond.estimation import plant as equations
from fusiond.estimation.linalg import Array
from fusiond.estimation.offline import ages_from_delays


def ages(group: Group, sensor: Sensor) -> tuple[float, ...]:
    """The probabilities that what arrives in a tick is 0, 1, … ticks old."""
    link = sensor.link
    if link is None or (link.age is None and link.delay is None):
        return (1.0,)
    found = tuple(link.age) if link.age is not None else ages_from_delays(link.delay or ())
    return found[: group.max_delay + 1]


def _known(matrix: Matrix | str | None, otherwise: Array) -> Array:
    return np.array(matrix, float) if isinstance(matrix, list) else otherwise


def build_plant(group: Group) -> equations.Plant:
    """The equations of a resolved group. Whatever is to be learned has a placeholder."""
    model = group.model
    A = np.array([[0.0 if isinstance(a, str) else a for a in row] for row in model.transition or ()])
    gamma = np.array(model.noise_input, float)
    noises = gamma.shape[1]
    perturbation = None
    if model.perturbation is not None:
        (mean, variance), Ahat = model.perturbation.moments(), np.array(model.perturbation.matrix, float)
        A, perturbation = A + mean * Ahat, variance**0.5 * Ahat if variance else None

    sensors = []
    for name, sensor in group.sensors.items():
        C, product, fading = np.array(sensor.observation, float), sensor.multiplicative, sensor.fading
        states_its_own = sensor.noise is None and sensor.accuracy is not None
        sensors.append(
            equations.Sensor(
                name=name,
                observation=C,
                noise=_known(sensor.noise, np.eye(len(C)) * (not states_its_own)),
                coupling=_known(sensor.coupling, np.zeros((len(C), noises))),
                fading=(1.0, 0.0)
                if fading is None
                else (0.7, 0.1)
                if fading == "learn"
                else fading.moments(),
                multiplicative=None
                if product is None
                else equations.Multiplicative(
                    np.array(product.observation, float),
                    product.correlation,
                    product.variance,
                    product.initial_variance,
                ),
                ages=ages(group, sensor),
            )
        )
    return equations.Plant(
        transition=A,
        noise_input=gamma,
        process_noise=_known(model.process_noise, np.eye(noises)),
        control=np.zeros((len(A), 0)) if model.input is None else np.array(model.input.matrix, float),
        sensors=tuple(sensors),
        descriptor=None if model.descriptor is None else np.array(model.descriptor, float),
        perturbation=perturbation,
    )
