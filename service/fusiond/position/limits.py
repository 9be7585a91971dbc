"""Every assumption and threshold of the package, with its unit and its reason."""

from math import inf
from typing import Final, Generic, NamedTuple, TypeVar

from fusiond.position.geometry import BEARING, DISTANCE, FIX, PLAIN, SIGNAL

T = TypeVar("T")


class ErrorPrior(NamedTuple, Generic[T]):
    """What is assumed of a kind of sensor before its first reading. Errors are standard deviations."""

    white: T  # on the high side: too little noise refuses sound readings, too much only slows the start
    finest: T  # the least white noise that is learned, since a rounded reading at rest shows none
    slow: T
    least_slow: T  # the range within which the slow error is learned
    most_slow: T
    length: T  # m of travel over which the slow error decorrelates, in a site of walking size
    offset: T  # of each sensor's own
    common_offset: T  # of the offset that all of the kind share, which comes from the tag
    mean_offset: T


ERROR_PRIORS: Final = {
    DISTANCE: ErrorPrior(
        0.2, 0.01, 0.1, 0.01, 100.0, 1.5, 0.15, 0.3, 0.0
    ),  # m: UWB with antenna delays as they came
    SIGNAL: ErrorPrior(4.0, 0.5, 3.0, 3.0, 8.0, 3.0, 3.0, 20.0, -60.0),  # dB: Bluetooth and Wi-Fi indoors
    BEARING: ErrorPrior(
        3.0, 0.01, 1.0, 0.1, 30.0, 2.0, 2.0, 0.0, 0.0
    ),  # degrees: an antenna array that was aligned by eye
    FIX: ErrorPrior(5.0, 0.3, 3.0, 0.3, 10.0, inf, 0.0, 0.0, 0.0),  # m: a satellite receiver
    PLAIN: ErrorPrior(1.0, 1e-6, 0.0, 0.0, 0.0, inf, 1.0, 0.0, 0.0),  # its unit is unknown
}
LARGE_SITE_NOISE: Final = 1e-3  # of a large site's extent: the first guess at the noise of its distances
SIGNAL_RANGE: Final = -200.0, 0.0  # dBm: no receiver hears less, and 0 or more is their word for "unknown"
NO_DISTANCE: Final = -1.0  # m: this or less, and exactly 0, are firmware's words for "no answer"
PATH_LOSS: Final = 2.2, 0.5  # mean and deviation: free space has 2, corridors less and walls more
PATH_LOSS_RANGE: Final = 0.8, 6.0  # beyond what buildings have shown; near 0 a signal would say nothing
SHARED_FIX: Final = 3.0  # m: the error that receivers under one sky share, where they state no accuracy
SLOW_TIME: Final = 120.0  # seconds in which a slow error fades at rest: doors, people and satellites move
SLOW_ERROR_SLOPE: Final = 3.0  # times a distance's slow error: the least travel over which it decorrelates
MOVING_SCORE: Final = 2.0  # deviations of the speed, beyond which a target surely moves
OFFSET_DRIFT: Final = 0.01  # of a slow error's variance: what joins the offset each time that it fades

# Motion, until the process noise is learned
WALKING_SPEED: Final = 1.0  # m/s
CROSSING_TIME: Final = 30.0  # seconds: in a large site, a target is taken to cross it in about this time
TURN_TIME: Final = 3.0  # seconds in which a target may change its course altogether
TRAVEL: Final = 20.0, 20.0  # m/s and seconds: the same two for a location, which may be a car's
LEAST_MANOEUVRE: Final = 0.5  # of the first process noise, at the site's speed: any mover may turn
VELOCITY_TIME: Final = 5.0  # seconds in which the velocity decays, where only signals show it
WALL_MARGIN: Final = (
    0.1,
    2.0,
)  # of the anchors' extent, and at least metres: the rooms reach past the receivers

# A location between its fixes
MANOEUVRES: Final = 0.1, 0.3, 1.0, 3.0, 8.0, 20.0  # m/s: changes of velocity; 3 times the last is implausible
MANOEUVRE_TIME: Final = 100.0  # seconds for which one manner of moving usually lasts
CREEP: Final = 0.3  # m/√s: how a target at rest moves about a house
AIRLINER: Final = 350.0  # m/s: a faster step is a correction, and gives no velocity
VAGUE_FIX: Final = 10.0  # times the last fix's deviation: it comes from a mast, whose error does not average
OVERDUE: Final = 1.5  # times the last interval, after which a fix is late
SILENT: Final = 3.5  # the same, after which a receiver has fallen silent: more than two lost fixes
MORE_OFTEN: Final = 1.5  # ratio of two receivers' rates, below which neither outweighs the other
FIRST_TRIP: Final = (
    10.0,
    500.0,
)  # m/s and m between fixes, until a trip is seen: a car, and OwnTracks' default
TRIP_MEMORY: Final = 0.9  # share of the highest speed and the longest step that outlasts each further fix
DETOUR: Final = 1.2  # of the way that it may have gone: a turn takes it further from its course than a stop
LEAST_WHITE_SHARE: Final = 0.03  # of a stated accuracy's variance; the rest is error that lasts
SHARE_STEP: Final = 1.15  # factor by which one fix at rest changes that share
SETTING_OFF: Final = 180.0  # seconds in which setting off becomes likely enough to count

# Coarse radio readings, on a grid
AVERAGING: Final = 4.0, 30.0  # seconds of the short and the long mean: a few steps, and a stay
SCATTER_MEMORY: Final = 30  # readings over which the white noise is measured
AGEING: Final = 0.5  # dB² a second by which an average grows less sure while its receiver says nothing
SMOOTHED_SIGNALS: Final = 1.0, 2.0  # dB of white noise: raw signals have more, so a device has smoothed these
TRAILING: Final = 3.0  # m by which such signals may trail someone who walks about
AT_REST: Final = 1.3  # mean square difference of those means, in variances, that noise often gives
SHADOW: Final = 4.0  # dB: the deviation of what walls and bodies add at one place
SHADOW_TAILS: Final = 8.0  # Student's degrees of freedom: buildings' shadows differ by a factor of about 2
WILD_SIGNAL: Final = 12.0  # dB by which a receiver of another make, or a covered one, may differ
FAULT_CHANCE: Final = 0.02  # that one is so; also the least chance of each way of straying
STRAYING: Final = 0.07, 0.5  # of the receivers' extent: how far beyond them the floor reaches, in two cases
OUTSIDE: Final = 0.2  # the first chance of the second case
SMALLEST_FLOOR: Final = 4.0  # m
PLACE_MEMORY: Final = 10.0  # places: a home has about so many in which people stay
CENTROID_DECIBELS: Final = 12.5  # for each factor of 10 in weight, which makes it about 1 / distance²
CENTROID_SHARES: Final = 0.95, 0.5  # of the estimate: at the first place, and after many
DEVICE_PATH_LOSS: Final = 2.5, 0.2  # mean and deviation, where a device has derived a distance
SPARE_RECEIVERS: Final = 6, 10  # beyond the dimensions: with more, the filter is better than the grid
COARSE_SLOW: Final = 0.15, 0.25  # m of slow error: UWB has less, and distances from signals have more
COARSE_WHITE: Final = 0.008, 0.015  # the same for white noise, as a share of the distance
SMOOTHED: Final = 0.012, 0.025  # m of white noise: with less, firmware may have smoothed the distances
SMOOTHING_LAG: Final = 5.0  # readings by which they may then trail: half of a mean of ten

# Selecting. Deviations are those of a reading against the prediction and all the other readings.
GATE: Final = 3.0  # deviations beyond which a reading counts for less
REFUSAL: Final = 5.0  # deviations beyond which it counts for nothing: Gaussian noise never gets there
ABRUPT_SCORE: Final = 10.0  # deviations: a blocked path starts above this, and a departure below
READMISSION: Final = 2.0  # the gate after recent outliers, so that a blocked path is not let in slowly
OUTLIER_MEMORY: Final = 8  # readings: a person who walks past does not make an anchor faulty
FAULTY_RATE, CLEARED_RATE = (
    0.7,
    0.2,
)  # shares of its recent readings beyond the gate; far apart, so as not to flap
FROZEN_CHANCE: Final = 1e-5  # of so many repeats, at the anchor's own rate: below it, they are refused
REPEAT_CHANCE: Final = 0.1  # the least chance of a repeat that is assumed: steps of a centimetre give so much
NOISY_RATIO: Final = 6.0  # times the noise of like anchors; near and far ones differ by half that
NEW_OFFSET_AFTER: Final = (
    120.0,
    100,
)  # seconds and readings of steady disagreement, after which it is a new offset
INFLATION: Final = 2.0  # of the prediction's covariance, in each tick in which most readings reject it

# Learning. Information is Fisher's, about the logarithm of a variance: one reading gives at most ½.
PROCESS_NOISE_MEMORY: Final = 2.0  # information: little, since a target stops and starts
SLOW_MEMORY: Final = 30.0  # information: enough for a tenth of the deviation
NOISE_MEMORY: Final = 50.0  # information, or about 100 readings
PRIOR_INFORMATION: Final = 1.0  # what a first guess counts for
LONGEST_STEP: Final = 0.7  # in the logarithm, in one tick: the gradient holds no further
PROCESS_NOISE_RANGE: Final = (
    1e-4,
    1e4,
)  # times the first guess; from below this, a start from rest would be missed
ANY_SCALE: Final = 1e-12, 1e12  # times the first guess, where the unit is unknown
SETTLED: Final = 10  # readings after which a sensor is no longer `learning`

STATED_OFFSET: Final = 0.7  # of the usual slow error: the tolerance of an offset that a short run has learned
USUAL_OFFSETS: Final = 1.5  # mean square of the lasting errors, in their priors, that chance often gives
MISFIT_WARNING: Final = (
    1.0,
    0.02,
)  # m, and share of a large site: more disagreement than delays and walls explain

# Searching. A misfit is a χ² with heavy tails.
TAILS: Final = 3.0  # Student's degrees of freedom: one wild reading costs no more than a few poor ones
ITERATIONS: Final = 10  # of Gauss and Newton, from each start; a start in the right basin needs half
RECHECK: Final = 64  # ticks between two searches while nothing is amiss
BETTER_FIT: Final = 12.0  # misfit by which another place must win: chance gives that once in 400 searches
BETTER_FIT_UNPROMPTED: Final = 6.0  # the same over the best place nearby, which chance seldom beats at all
CONFIRMED: Final = 3  # searches in a row that must say so; wild readings seldom agree for so long
RECENT_CALIBRATION: Final = 100  # readings of a sensor, before which a restart drops the calibration
LOST_SPREAD: Final = 0.5  # of the distance to the anchors: past this deviation, linearising fails
FIX_INFLATION: Final = 25.0  # of a first fix's covariance, since the filter uses its readings again
FLAT_LAYOUT: Final = 0.25  # the anchors' thinnest spread over their widest: below it, a mirror image may fit
MIRROR_MISFIT: Final = (
    16.0  # misfit by which a mirror image must lose: the true place does so once in 30,000 ticks
)
NEAR_IMAGE: Final = 0.1  # of the way to it: the deviation of a place that still counts as that image
