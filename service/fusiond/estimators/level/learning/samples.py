"""Takes each sensor's new readings into its habits, and into the samples that its noise is found in."""

import numpy as np

from fusiond.estimators.level.learning import (
    habits,
)
from fusiond.estimators.level.learning.block import (
    FALSE,
    is_plausible,
    may_be_spikes,
)
from fusiond.estimators.level.learning.fit import Fit


def absorb(fit: Fit, sensor: int) -> None:
    """Take the sensor's readings into its habits and its samples."""
    block, history, holds = fit.block, fit.histories[sensor], fit.setup.sensors[sensor].hold
    (at,) = np.nonzero(fit.new[sensor])
    if not len(at):
        if history.habits.count:
            fit.manners[sensor] = habits.describe(fit.limits, history.habits, holds)
        return
    readings, track = block.readings[sensor, at], fit.tracks[sensor]
    if fit.before.profiles[sensor] is None:
        block.belief[sensor, at] *= is_plausible(fit.setup, readings)
    if holds:  # it reports every spike but few ordinary readings, so spikes would make up its samples
        spikes = may_be_spikes(fit.limits, history.habits.reading, block.ticks[at], readings, block.ticks[-1])
        block.belief[sensor, at[spikes]] = FALSE
    own, repeats = habits.absorb(history.habits, block.ticks[at], readings, block.belief[sensor, at] > FALSE)
    fit.manners[sensor] = manner = habits.describe(fit.limits, own, holds)
    fit.new[sensor, at] = new = (repeats == 0) | (repeats > manner.copies)

    # A long run of one value says nothing of the noise, and nor does a change across a step. A faulty
    # sensor's readings count, so that it shows when its noise has fallen again.
    kept = new & (repeats <= fit.limits.spike)
    if not (track and track.health.fault):
        kept &= block.belief[sensor, at] > FALSE
    samples = np.array([fit.before.rows + at, readings]).T[kept]
    if block.steps.any() and len(samples):
        breaks = np.unique(np.searchsorted(at[kept], np.flatnonzero(block.steps)))
        samples = np.insert(samples, breaks, np.nan, axis=0)
    founder = history.founder and (history.habits.count > 0 or fit.before.rows < fit.limits.established)
    samples = np.concatenate([history.samples, samples])[-fit.limits.noise_memory :].copy()
    fit.update(sensor, habits=own, samples=samples, founder=founder)
