"""Fits what a block of ticks teaches, in this order: habits, lag, calibration, wander and noise."""

from collections.abc import Sequence
from math import inf

import numpy as np

from fusiond.estimators.level.learning import (
    peers,
    profiles,
    samples,
    teaching,
)
from fusiond.estimators.level.learning.block import (
    DOUBTFUL,
    SOUND,
    Block,
    Entry,
    calibrated,
)
from fusiond.estimators.level.learning.fit import Fit
from fusiond.estimators.level.learning.history import Learned
from fusiond.estimators.level.records import Measurement, Setup, Track


def is_due(
    setup: Setup, learned: Learned, log: Sequence[Entry], tracks: list[Track | None], running: bool
) -> bool:
    """After each full block. Sooner while a sensor is new, and when a reference speaks after a silence."""
    limits, tick = setup.limits, log[-1][0]
    if len(log) >= limits.block:
        return True
    for sensor, t in enumerate(tracks):
        if t is None or t.tick != tick:
            continue
        if (
            t.count < limits.block
            and t.count.bit_count() == 1
            and t.count > (limits.spike if running else limits.verdict - 1)
        ):
            return True
        if running and setup.sensors[sensor].reference:
            if learned.profiles[sensor] is None or t.elapsed >= limits.rare_reference:
                return True
            absence = tick - max(h.met for h in learned.histories)
            if (
                limits.absent_reference + len(log) < absence < inf
                and not t.refused
                and len(log) >= limits.spike
            ):
                return True
    return False


def learn(
    setup: Setup,
    before: Learned,
    log: Sequence[Entry],
    tracks: list[Track | None],
    settled: list[Measurement],
    level: float,
) -> Learned:
    """`settled` are the sensors to calibrate afresh, and `level` is the present estimate."""
    with np.errstate(all="ignore"):
        fit = Fit(setup, before, Block.of(log, setup.limits.verdict), tracks, level)
        for m in settled:
            peers.rebase(fit, m)
        return _run(fit)._replace(recalibrated=tuple((m.sensor, m.track.bias) for m in settled))


def _run(fit: Fit) -> Learned:
    for sensor in range(len(fit.histories)):
        samples.absorb(fit, sensor)
    known, warnings = list(fit.before.profiles), fit.before.warnings
    if fit.ready:
        weights = peers.level_weights(fit)
        if fit.references:
            teaching.meet_reference(fit)
        sound, unrefuted = fit.interpolated(SOUND), fit.interpolated(DOUBTFUL)
        profiles.find_lags(fit, unrefuted)
        undone = profiles.lag_corrections(fit, sound)
        peers.compare(fit, sound + undone, weights)
        peers.calibrate(fit)
        profiles.find_wander(fit, calibrated(fit.lines, unrefuted + undone))
        for sensor, profile in zip(fit.ready, profiles.describe(fit), strict=True):
            known[sensor] = profile
        warnings = profiles.check_units(fit)
    rows = fit.before.rows + len(fit.block.ticks)
    return Learned(
        tuple(known),
        tuple(fit.histories),
        rows,
        fit.anchored,
        fit.span,
        profiles.step_noise(fit),
        warnings,
    )
