"""Every threshold of the level estimator, with its unit and its reason.

`python -m tests.benchmarks.sites --without all` shows what the rules behind them earn.
"""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Thresholds:
    # Deviations
    gate: float = 5.0  # to refuse a reading: Gaussian noise passes it once in two million readings
    significant: float = 3.0  # to count a difference at all: noise passes it once in 370 readings
    bias_gate: float = 2.0  # of white noise, to call a mean residual a fault: averaging leaves far less
    excess_gate: float = 3.5  # of the usual wander, to cost a sensor weight: sound ones stay within it
    wander_gate: float = 7.0  # of the usual wander, to call it a fault: sound sensors stray so far

    # Errors that no sensor has shown yet
    unknown_lag: float = 0.1  # of the recent movement: a case or a snubber delays a sensor by so much
    nonlinearity: float = 0.01  # of the distance from the level of calibration: few sensors are better
    gain_prior: float = 0.1  # the deviation of a gain about 1, until it is learned
    free_gain_prior: float = 1.0  # the same with `scale: learn`

    # Ratios
    lasting_weight: float = 3.0  # of a lasting variance to a white one, which the filter averages away
    activity_change: float = 3.0  # of a variance over `recent` readings to the usual: chance gives less
    bound: float = 6.0  # caps a sensor's noise in the bound, as a multiple of the majority's usual range
    noisier: float = 5.0  # of a sensor's deviation to its usual one and to every other's, to be a fault
    similar_jump: float = 3.0  # of a jump's size to how far another may differ and still be like it
    odd_offset: float = 4.0  # of an offset to the median one, beyond which it moves the level no further
    faster_count: float = 100.0  # of a counter's rise to its fastest so far: loads differ by less
    lag_share: float = 0.3  # of a gap's variance that a sensor's own rate must explain to show a lag

    # Readings
    spike: int = 3  # a spike, or a run of equal values by chance, is seldom as long
    verdict: int = 8  # in a row, to find a fault or to lift one: fewer are a burst of spikes
    recent: int = 12  # the memory of a sensor's activity: enough for a variance to within a factor of 3
    lasting_rise: int = 30  # after which a counter's sudden rise is real: false highs have ended by then
    established: int = 60  # after which a variance is known to about a quarter
    unwitnessed: int = 120  # after which a distrusted sensor is believed again, if no other is left
    noise_memory: int = 256  # gives a variance to about 15%, which costs the estimate under 1%
    settled: int = 720  # at a new offset before that is learned: longer than a spell of sun or fog
    improbable: float = 1e-6  # the chance of a run of equal values, below which the sensor has stopped

    # Ticks
    movement_memory: int = 20  # for which a movement may leave sensors apart, and a course may be kept
    longest_lag: float = 40.0  # a sensor that closes a gap more slowly is as good as wrong
    rare_reference: int = 12  # between a reference's readings, from which each may be a mean over that time
    absent_reference: int = 100  # without the reference, in which a sensor may have drifted unseen

    # The filter
    # Of the mean squared innovation. They lie closest where a wrong one costs most.
    process_noises: tuple[float, ...] = (100, 2, 1 / 2, 1 / 7, 1 / 40, 1 / 240, 1 / 2000)
    switch_probability: float = 0.001  # that the process noise changes in one reading
    innovation_memory: int = 32  # readings: it only places the range of process noises

    # Bounds on memory and work
    block: int = 128  # ticks with a reading, between two fits
    epochs: int = 64  # that a calibration rests on; as many readings make a full epoch
    jumps_kept: int = 16  # of each sensor
