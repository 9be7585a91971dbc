"""Every threshold of the guard. σ is the deviation of a reading about what all else says of it."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask


class Thresholds(NamedTuple):
    # One reading
    gate: float = 5.0  # σ: Gaussian noise passes it once in two million readings
    second_gate: float = 3.0  # σ: enough against a reading that has already failed the first
    leap_mismatch: float = 0.1  # of a leap: the deviation of real sensors' gains and lags in it
    leap_room: float = 10.0  # times its square: the variance that lets the filters forget the old state
    related: float = 0.5  # the squared correlation under a leap, from which two values see the same thing
    # Readings in a row
    lone_leap: int = 3  # to one side, that make a leap when no other sensor can speak to it
    expected_leap: int = 2  # the same, where the model of motion has been wrong lately
    doubtful_leap: int = 10  # the same, while a witness is yet to report or the value has been a spike before
    contradicted: int = 8  # that make a sensor faulty: fewer are a burst of spikes
    frozen: int = 8  # repeats, which a sensor that seldom repeats does not send by chance
    appeal: int = 1000  # ticks for which a sensor that was away can undo a leap that it did not see
    # Settled readings
    enough: int = 12  # readings for a diagnosis
    bias: float = 2.0  # σ: 2% of sound readings lie beyond it on either side
    learned_bias: float = 4.0  # σ, where the noise is learned: that includes errors which last for a while
    near: float = 0.75  # of the bias: 87% of sound readings lie within it
    wide: float = 1.5  # of the bias: 0.3% lie beyond it
    most: float = 0.7  # the share of readings that is "steadily": spikes cannot spoil so many
    many: float = 0.4  # the share of wide readings that is noise, not spikes
    some: float = 0.15  # the share that must then lie to each side
    lagging: float = 0.15  # the correlation of successive wide scores from which the model is their cause
    seldom: float = 0.08  # the mean run of repeats of a sensor that resolves its own noise
    known_habit: int = 30  # readings that show how often a sensor repeats
    probation: int = 120  # readings after which a steady offset is learned, or a last sensor believed


LIMITS = Thresholds()


def related(jumps: Array) -> Mask:
    """(values, values): which see much the same, given their covariance under a leap."""
    return jumps**2 > LIMITS.related * np.outer(jumps.diagonal(), jumps.diagonal())
