"""Pairs each sensor's readings with the reference's."""

from dataclasses import replace

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.estimators.level.learning import means, reference
from fusiond.estimators.level.learning.block import DOUBTFUL, FALSE
from fusiond.estimators.level.learning.fit import Fit

_MISSED = 1.5  # of its usual interval, after which a reference has left out a report


def meet_reference(fit: Fit) -> None:
    """Pair the references' mean with each sensor, whenever the rarer of the two reports."""
    block, histories, readings = fit.block, fit.histories, fit.interpolated(DOUBTFUL)
    own = fit.new & (block.belief > FALSE)
    known = readings[fit.references]
    level = np.where(known == known, known, 0.0).sum(axis=0) / (known == known).sum(axis=0)
    interval = min(histories[s].habits.interval for s in fit.references)
    sensors = [
        s
        for s in fit.ready
        if s not in fit.references
        and (fit.setup.sensors[s].learns_offset or fit.setup.sensors[s].learns_gain)
    ]
    for s in sensors:  # the block may end with a report that the sensor has not yet answered
        (at,) = np.nonzero(own[s])
        if len(at):
            near = block.ticks[at[-1] :] - block.ticks[at[-1]] <= histories[s].habits.interval
            readings[s, at[-1] :] = np.where(near, readings[s, at[-1]], np.nan)
    if interval >= fit.limits.rare_reference:
        _meet_means(fit, sensors, readings, own, float(level[-1]), interval)
    for s in sensors if fit.span == "present" else ():
        rarer = (
            own[s]
            if histories[s].habits.interval >= interval > 0 and histories[fit.references[0]].habits.count > 1
            else own[fit.references].any(axis=0)
        )
        (at,) = np.nonzero(rarer & (readings[s] + level == readings[s] + level))
        if len(at):
            _teach(fit, s, block.ticks[at], readings[s, at], level[at])


def _teach(fit: Fit, sensor: int, ticks: Array, readings: Array, references: Array) -> None:
    history = reference.meet(
        fit.setup, fit.histories[sensor], fit.profiles[sensor], float(ticks[0]), readings, references
    )
    fit.histories[sensor] = replace(history, met=float(ticks[-1]))


def _meet_means(
    fit: Fit, sensors: list[int], readings: Array, own: Mask, report: float, interval: float
) -> None:
    block, histories = fit.block, fit.histories
    last = np.fmax.reduce([fit.before.histories[s].habits.tick for s in fit.references])
    for s in sensors:
        table = means.gather(
            histories[s].reports, block.readings[s, own[s]], block.ticks[own[s]] - last > interval / 2
        )
        if block.ticks[-1] - last > _MISSED * interval:  # these readings cover more than one report's time
            table[-1, 2:] = 0.0
        fit.update(s, reports=means.report(table, report, readings[s, -1]) if report == report else table)
    if report != report:
        return
    before = fit.span
    fit.span = means.best_span(fit.limits, [histories[s].reports for s in sensors], before)
    for s in sensors if fit.span != "present" or fit.span != before else ():
        own_means, references, errors = means.pairs(fit.limits, histories[s].reports, fit.span)
        kept = errors == errors
        if fit.span != before:  # what it has taught so far was paired wrongly
            fit.update(s, taught=histories[s].taught[:0], drift=0.0)
        else:
            kept[:-1] = False
        if kept.any():
            if block.ticks[-1] - histories[s].met < fit.limits.recent * interval:
                fit.update(s, met=float(block.ticks[-1]))  # a few missed reports leave no time for a drift
            _teach(fit, s, block.ticks[-1:], own_means[kept], references[kept])
