"""Every threshold of the cubature filter's guard. σ is the deviation of a reading about what all else says."""

from typing import NamedTuple


class Thresholds(NamedTuple):
    # One reading
    gate: float = 5.0  # σ: Gaussian noise passes it once in two million readings
    second_gate: float = 3.0  # σ: enough against a sensor whose last reading failed the first
    fault_cost: float = 4.0  # nats against each separate cause that an explanation needs
    contradicted: float = 1.5  # nats by which a sensor's fault must beat a jump: the model is tested first
    certain: float = 5.0  # nats from which the interval no longer allows for that jump
    # Readings in a row
    lone_jump: int = 3  # to one side, that make a jump which no other sensor contradicts
    expected_jump: int = 2  # the same, where the model of motion has been wrong lately
    doubtful_jump: int = (
        10  # the same, while a sensor that would see it is yet to report, or for one repeated value
    )
    convicted: int = 8  # contradicted, that make a sensor faulty: fewer are a burst of spikes
    enough: int = 12  # that show a noise, a recovery, or a sensor that is stuck
    probation: int = 120  # after which a faulty sensor is followed if no other is left
    # Lasting residuals
    memory: float = (
        20.0  # readings over which they are averaged: the mean of white ones has a deviation of 0.16
    )
    lasting: float = 0.8  # deviations of the noise: 5 times that, so it is no chance, and widens the interval
    bias: float = 2.5  # deviations of the noise: enough for a verdict
    redundant: float = (
        0.05  # the share of a sensor's error that must show in the others' disagreement with it
    )
    seldom: float = 0.1  # the share of repeats of a sensor that resolves its own noise
    never: float = 0.002  # the same, of one that has hardly repeated at all
    habit_memory: int = 1000  # readings over which the share is taken
    known_habit: int = 30  # readings that show that share
    # Noise
    roughest: float = 3.0  # the most that one reading's score counts: spikes are no noise
    rough: float = 2.5  # the mean of that from which a stated noise is too low: 5 deviations above 1
    learning: float = (
        0.03  # the change in log(variance) for each unit of excess: the deviation jitters by a tenth
    )
    grown: float = 4.0  # times the stated variance, from which that is reported


LIMITS = Thresholds()
