"""Every threshold of the package, with its unit and its reason."""

from typing import Final

# Selecting. Deviations are those of all the errors that the model allows a sound sensor.
GATE: Final = 5.0  # deviations: Gaussian noise passes it once in two million readings
UNKNOWN_LAG: Final = 0.1  # of the recent movement: how far sensors may differ in it with no sign of lag
LONGEST_LAG: Final = 40.0  # ticks: a sensor that closes a gap more slowly is as good as wrong
COURSE_MEMORY: Final = 4  # readings over which a sensor's rate is taken
STEADY_COURSE: Final = 0.85  # the share of its changes that must be one way; noise seldom has so many
WANDER_GATE: Final = 2.0  # wander counts this many times in the gate, as it shows its extremes only slowly
NEARBY: Final = 0.3  # of a leap's size: within this, two readings are at the same place
PREDICTION_VOTE: Final = 0.5  # sensors: enough to break a tie, never to outvote
DISTRUSTED_VOTE: Final = 0.8  # sensors: two faulty ones that agree outvote one other and the prediction
CONFIRMED: Final = 3  # readings that make a leap of which nothing else is known; spikes seldom last so long
PATIENCE: Final = 6  # readings, while a witness is yet to report or the value has been a spike before
ABANDONED: Final = 120  # readings after which a sensor is believed whatever its past, if no other is left
APPEAL: Final = 1000  # ticks for which a sensor that was away can undo a leap that it did not see
STRIDE: Final = 1.5  # times the largest recent change that was no leap: the next record is seldom more
LEAPS_KEPT: Final = 16  # a sensor's habits show in this many, and a change of habit soon after

# Filtering
PACES: Final = (1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1.0, 8.0)  # of the recent squared innovation
PACE_MEMORY: Final = 48  # readings: it sets only the middle of a wide range
PACE_SWITCH: Final = 0.001  # the chance in one reading that the pace changes
MOVEMENT_MEMORY: Final = 20  # ticks for which a movement may leave sensors apart
ACTIVITY_MEMORY: Final = 12  # readings over which a sensor shows that its noise has died away
ACTIVITY_SLACK: Final = 3.0  # a variance over so few readings seldom falls below a third of the true one
ACTIVITY_SURGE: Final = 2.0  # nor rises above twice it
LASTING_WEIGHT: Final = 3.0  # the filter averages white noise over a few readings, but not a lasting error
LEAN_MEMORY: Final = 8  # readings: enough to tell a lean from white noise, and to show it at once
LEAN_NOISE: Final = 1 / (2 * LEAN_MEMORY - 1)  # the share of white noise that is left in a lean
LEAN_CHANCE: Final = 4.0  # deviations of white noise that a lean must pass before it moves the weights
ODD_LEAN: Final = 2.0  # deviations of a sensor's usual errors: a sound one seldom leans so far from the rest
DISCORD_MEMORY: Final = 16  # readings for which a disagreement stays in the interval
DISCORD_CHANCE: Final = 0.2  # of the white variance: one deviation of a mean product over so many
UNANIMOUS: Final = 10.0  # times their span: sensors that agree so well outrank those that have gone
COVERAGE: Final = 1.96  # deviations in half of a 95% interval

# Learning noise and habits
OPENING: Final = 8  # readings of a sensor whose median gives its first offset, whatever junk is among them
JOINING: Final = 3  # the same, where other sensors already give an estimate
LEARNED: Final = 60  # readings after which a variance is known to about a quarter
NOISE_MEMORY: Final = 256  # readings: a variance to about 15%, which costs the estimate under 1%
RECENT: Final = 32  # readings that show a change of noise, and rows between two fits
STEADY_ROWS: Final = 128  # between two fits while nothing changes: half of the readings are then new
USUAL_CHANGE: Final = 0.7  # the quantile of a sensor's changes that is one deviation, and that leaps spare
SMALL_CHANGE: Final = 0.25  # the quantile that is still sound where most of the readings are junk
NOISE_CHANGE: Final = 2.5  # times the older deviation, or as much less: recent readings never are by chance
SIGNIFICANT: Final = 2.0  # standard errors that a noise, wander or gain must pass to count
WANDER_MEMORY: Final = 64  # stretches of RECENT readings: a day or more of a room's weather
USUAL_WANDER: Final = 0.3  # the quantile of them that is half the usual; a drift must fill the rest
YOUNG: Final = 16  # stretches, up to which their median serves in its place
STRIDE_MEMORY: Final = 2000  # readings: a lively spell is remembered through a calm night
LAG_SHARES: Final = (0.1, 0.7)  # of a gap's variance: lag explains the first by chance, and seldom more
RUNS_KEPT: Final = 64  # changes of value that show a sensor's rounding and its habit of repeating
ONE_STEP: Final = 1.5  # steps: a change below this is one step, whatever arithmetic has done to it
CACHE_SLACK: Final = 4  # times its usual run, for which a cache may go on repeating
OUTAGE: Final = 30  # times its usual interval: a longer silence is an outage, and no habit
SHORT_RUN: Final = 3  # repeats that can still be chance, and so say something of the noise
TWINS: Final = 0.95  # the share of their changes in which two topics of one device are equal

# Calibrating
PROBATION: Final = 128  # readings that a calibration waits for, so that a fault shows before it is learned
EPOCHS: Final = 64  # means of consecutive readings that a calibration rests on
EPOCH_LENGTH: Final = 64  # readings at most: a memory of thousands, so a drift shows before it is learned
TAUGHT_EPOCH_LENGTH: Final = 256  # the same against a reference, which may not come again
INDEPENDENT: Final = 20  # epochs: real errors last, so more of them tell no more of a gain
USUAL_GAIN: Final = 0.1  # the deviation of a gain about 1 that must be allowed for until it is learned
UNUSUAL_GAIN: Final = 0.5  # the same with `scale: learn`
LEAST_GAIN_DOUBT: Final = 0.01  # no real sensor is more linear than this
ABSENCE: Final = 100  # ticks without the reference, in which a sensor may have drifted unseen
RARE: Final = 12  # ticks between a reference's readings, from which they may be means that matter
BETTER_FIT: Final = 1.5  # times smaller an error must be for that to be believed; a median of 12 varies less
GAINS: Final = (0.2, 5.0)  # a learned gain stays within these,
ANY_GAINS: Final = (0.05, 20.0)  # or these with `scale: learn`
ODD_OFFSET: Final = 4.0  # median deviations beyond which an offset pulls the group's level no further
OFFSET_WANDER: Final = 0.025  # of the typical offset: sensors that were set so ill are taken to wander so far

# Diagnosing
WITNESSED: Final = 12  # readings whose median is a sensor's present bias
REVIEW: Final = 4  # rows between two looks at them, which are mostly the same readings
DIFFERENT: Final = 3.0  # deviations: for a gap that has already lasted, and so is no lone accident
PEER_MEMORY: Final = 4  # readings over which the others are averaged, to judge a sensor that repeats
CONVICTED: Final = 8  # readings in a row that the others contradict, or that are equal
BIAS: Final = 2.0  # deviations of white noise: a median of WITNESSED readings never strays so far by chance
WANDER_ROOM: Final = 8.0  # deviations of the usual wander: real sensors stray so far and are sound
FORGIVEN: Final = 0.6  # of the bias that convicts: the gap keeps a verdict from flickering
IMPROBABLE: Final = 1e-6  # the chance of a run of equal values below which a sensor has stopped
DOUBTFUL: Final = 0.01  # and below which a repeat is no longer taken for a reading
SETTLED: Final = 720  # readings at a new offset before it is learned: longer than a spell of sun or fog
STEADY: Final = 0.1  # of the new offset: how far it may vary meanwhile
REFUTED: Final = 30.0  # times better than with it, which sensors must agree without a calibration to end it
JUNK: Final = 100.0  # times the span of the sensors' readings: no real error or lag is as large
NOISIER: Final = 5.0  # times the deviation of every other sensor, to which a sensor's has grown

# Totals and units
PACE_MARGIN: Final = 100.0  # times a total's fastest pace so far: standby and full load differ by less
SAME_UNIT: Final = 0.08  # of the gap between two sensors: what a change of unit may leave of it
NEAR_ZERO: Final = 2.0  # in any unit: sensors that differ by less may be many times apart only as they near 0
TOO_WIDE: Final = 10.0  # times their own variation, by which sensors of one quantity do not differ
