"""Compares each sensor with the others, and from that record and the reference's sets each one's line."""

from dataclasses import replace

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimators.level.learning import (
    arrays,
    calibration,
    epochs,
    reference,
)
from fusiond.estimators.level.learning.block import (
    calibrated,
)
from fusiond.estimators.level.learning.fit import Fit
from fusiond.estimators.level.learning.history import History
from fusiond.estimators.level.records import Line, Measurement

_REFUTED = 30.0  # times better than with it, which sensors must agree without their calibration to end it


def rebase(fit: Fit, m: Measurement) -> None:
    """The sensor has a new offset. That does not move the group's level, unless it has been mended."""
    history, correction = fit.histories[m.sensor], m.value - m.track.reading
    change = m.track.bias / (1 + m.profile.line.slope)
    fit.rebased[m.sensor] = (
        0.0 if abs(correction - m.track.bias) < abs(correction) / 2 else m.profile.rebased - change
    )
    fit.lines[m.sensor] = replace(
        m.profile.line, pivot=m.profile.line.pivot + change, offset=m.profile.line.offset - change
    )
    fit.update(
        m.sensor,
        peers=epochs.shifted(history.peers, 0.0, -change),
        taught=epochs.shifted(history.taught, change, -change),
    )


def level_weights(fit: Fit) -> Array:
    """A column with each sensor's say in the level that all are compared with. One that is not yet
    calibrated has none, unless none is."""
    weights, histories = np.zeros((len(fit.profiles), 1)), fit.histories
    for s in [s for s in fit.ready if len(histories[s].peers) or len(histories[s].taught)] or fit.ready:
        p = fit.profiles[s]
        weights[s] = p.share / (
            p.noise + fit.limits.lasting_weight * (p.lasting + p.rounding + p.wander * (p.lag > 0))
        )
    if fit.span != "present":
        weights[fit.references] = 0.0
    weights[fit.followers] = 0.0
    return weights / (weights.max() or 1.0)


def compare(fit: Fit, readings: Array, weights: Array) -> None:
    """Record each sensor's gap to the weighted mean of all."""
    there = readings == readings
    weights = weights * there
    if any(fit.before.profiles):
        level = (weights * np.where(there, calibrated(fit.lines, readings), 0.0)).sum(axis=0) / weights.sum(
            axis=0
        )
        if _is_refuted(fit, readings):
            fit.lines, fit.rebased = [Line()] * len(readings), [0.0] * len(readings)
            fit.histories = [History(habits=h.habits, samples=h.samples) for h in fit.histories]
            level = arrays.quantile(readings.T, 0.5)
    else:
        level = arrays.median(np.delete(readings, fit.followers, axis=0).T)
    compared = there & (there.sum(axis=0) > 1) & (level == level)
    for s in fit.ready:
        history, at = fit.histories[s], compared[s]
        if at.any():
            fit.update(
                s,
                peers=epochs.extend(
                    history.peers,
                    level[at],
                    level[at] - readings[s, at],
                    fit.limits.epochs,
                    fit.limits.epochs,
                ),
            )


def _is_refuted(fit: Fit, readings: Array) -> bool:
    """Whether junk has got into the calibrations: lively sensors agree, as they read, far better than
    those allow."""
    learned = [max(abs(line.offset), line.offset_variance**0.5) for line in fit.lines]
    if (
        fit.before.anchored
        or fit.followers
        or any(h.habits.repeats > fit.limits.spike for h in fit.histories)
    ):
        return False
    sent = fit.block.readings[fit.ready]
    span = np.fmax.reduce(sent, axis=None) - np.fmin.reduce(sent, axis=None)
    return bool(max(learned) > _REFUTED * span > 0 and (arrays.count(sent) > fit.limits.spike).all())


def calibrate(fit: Fit) -> None:
    setup, histories = fit.setup, fit.histories
    reference_noise = min([fit.profiles[s].noise for s in fit.references], default=0.0)
    present = 2 * int(fit.new[fit.references].any(axis=0).sum()) > fit.limits.block
    differences = {}
    for s in fit.ready:
        if len(histories[s].taught):
            noise = fit.profiles[s].noise if fit.span == "present" else 0.0  # a mean has next to none
            fit.taught[s] = reference.calibrate(
                setup, setup.sensors[s], histories[s], noise, reference_noise, present
            )
            fit.lines[s] = fit.taught[s].line
        elif len(histories[s].peers):
            differences[s] = calibration.difference(
                setup, setup.sensors[s], histories[s].peers, fit.profiles[s].noise
            )
    fixed = [
        line
        for s, line in differences.items()
        if not (setup.sensors[s].learns_offset or setup.sensors[s].learns_gain)
    ]
    fit.anchored = bool(fit.taught or fixed) or not any(setup.sensors[s].learns_offset for s in fit.ready)

    def settle() -> Line:
        founders = [
            replace(d, offset=d.offset - fit.rebased[s])
            for s, d in differences.items()
            if histories[s].founder and s not in fit.followers
        ]
        common = calibration.centre(fit.limits, [] if fit.taught else fixed or founders)
        for s, own in differences.items():
            fit.lines[s] = calibration.line_of(setup.sensors[s], own, common)
        return common

    common = settle()
    moved = any(fit.rebased) or not all(history.founder for history in histories)
    if (
        moved
        and not fit.anchored
        and calibration.is_outvoted(fit.limits, {s: fit.lines[s] for s in differences}, fit.level)
    ):
        fit.rebased = [0.0] * len(histories)
        histories[:] = [replace(history, founder=True) for history in histories]
        common = settle()
    for s in differences:
        record = histories[s].peers
        change = -common.offset - common.slope * (record[:, epochs.LEVEL] - common.pivot)
        fit.update(s, peers=epochs.shifted(record, change, change))  # so that it is on the new level
        if not histories[s].founder:
            fit.rebased[s] = fit.lines[s].correction_at(fit.level)
