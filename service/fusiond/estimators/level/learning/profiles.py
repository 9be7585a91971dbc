"""Finds each sensor's lag, wander and noise, and writes the profile that a tick runs on."""

from itertools import pairwise
from math import inf
from statistics import fmean

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimators.level import units
from fusiond.estimators.level.learning import (
    arrays,
    noise,
    slow_errors,
)
from fusiond.estimators.level.learning.block import (
    calibrated,
)
from fusiond.estimators.level.learning.fit import Fit
from fusiond.estimators.level.records import Line, Profile, median


def find_lags(fit: Fit, readings: Array) -> None:
    block, values = fit.block, calibrated(fit.lines, readings)
    for s in fit.ready if len(fit.ready) > 1 else ():
        (at,), others = np.nonzero(fit.new[s]), np.arange(len(values)) != s
        if len(at) >= fit.limits.recent:
            sums, own = fit.histories[s].lag_sums, values[s, at]
            sums = slow_errors.more_lag(fit.limits, sums, block.ticks[at], own, values[others][:, at])
            fit.update(s, lag_sums=sums)


def lag_corrections(fit: Fit, readings: Array) -> Array:
    """What undoes each reading's lag, as the prompt sensors show it. A lag would pass for a low gain."""
    lags = {s: slow_errors.lag(fit.limits, fit.histories[s].lag_sums) for s in fit.ready}
    prompt, corrections = [s for s, lag in lags.items() if not lag], np.zeros(readings.shape)
    if 0 < len(prompt) < len(lags):
        values = calibrated(fit.lines, readings)
        level = arrays.median(values[prompt].T)
        for s in lags.keys() - prompt:
            behind = slow_errors.distance_behind(lags[s], fit.block.ticks, level, values[s])
            corrections[s] = behind / (1 + fit.lines[s].slope)
    return corrections


def find_wander(fit: Fit, values: Array) -> None:
    for s in fit.ready if len(fit.ready) > 1 else ():
        gaps = (values[s] - np.delete(values, s, axis=0))[:, fit.new[s] & (values[s] == values[s])]
        fit.update(s, wanders=slow_errors.more_wander(fit.limits, fit.histories[s].wanders, gaps))


def _find_noises(fit: Fit, gains: Array, lags: list[float]) -> noise.Noises:
    limits, ready, histories = fit.limits, fit.ready, fit.histories
    rows, readings = samples = np.full((2, len(ready), limits.noise_memory), np.nan)
    for place, s in enumerate(ready):
        samples[:, place, limits.noise_memory - len(histories[s].samples) :] = histories[s].samples.T
    steps, recent = np.array([fit.manners[s].resolution for s in ready]), limits.noise_memory // 8 + 1
    for place in np.flatnonzero(noise.are_outdated(limits, readings, steps)).tolist():
        samples[:, place, :-recent] = np.nan
        fit.update(ready[place], samples=histories[ready[place]].samples[-recent:])
    stated = np.array([fit.setup.sensors[s].noise for s in ready], float)
    return noise.find(limits, rows, readings, gains, steps * gains, stated, np.array(lags) == 0)


def describe(fit: Fit) -> list[Profile]:
    """The profiles of the sensors that are ready."""
    limits, ready, histories = fit.limits, fit.ready, fit.histories
    gains = [abs(1 + fit.lines[s].slope) for s in ready]
    lags = [slow_errors.lag(limits, histories[s].lag_sums) for s in ready]
    best, least, most, activity, shares = (part.tolist() for part in _find_noises(fit, np.array(gains), lags))
    manners, peers = [fit.manners[s] for s in ready], max(len(ready) - 1, 1)
    coarseness = [m.rounding + m.deadband**2 / 8 for m in manners]
    wanders = [
        slow_errors.usual_wander(
            histories[s].wanders,
            best[place] + median(best[:]),
            manners[place].rounding + (sum(coarseness) - coarseness[place]) / peers,
            len(ready),
        )
        for place, s in enumerate(ready)
    ]
    # Two sensors of one make share their errors and look precise, so the mean wander counts for all. A slow
    # or a coarse sensor's gap has a cause of its own.
    prompt = [
        (sure, manner) for (sure, _), lag, manner in zip(wanders, lags, manners, strict=True) if not lag
    ]
    pooled = fmean(
        [sure for sure, manner in prompt if not manner.rounding] or [s for s, _ in prompt] or [0.0]
    )
    found = []
    for place, s in enumerate(ready):
        history, manner, gain, track = histories[s], manners[place], gains[place], fit.tracks[s]
        own, noises, taught = history.habits, history.noises, fit.taught.get(s)
        if track and not track.health.fault and np.count_nonzero(fit.new[s]) >= limits.recent:
            fit.update(s, noises=(noises := np.append(noises, best[place])[-limits.epochs // 2 :]))
        fit.update(s, least_noise=(sure := max(least[place], 0.9 * history.least_noise)))
        resolves_noise = manner.copies or 4 * sure > (manner.resolution * gain) ** 2
        # Until its value changes it is not calibrated, and may be off by a few of its steps.
        free = fit.setup.sensors[s].learns_offset and len(ready) > 1
        untried = Line(own.reading, offset_variance=free * (limits.odd_offset * manner.resolution) ** 2)
        seasoned = own.count >= 2 * limits.verdict and own.count * own.interval >= limits.noise_memory
        is_known = s in fit.references or fit.setup.sensors[s].noise is not None
        lasting = taught.wander if taught else 0.0 if is_known else pooled
        found.append(
            Profile(
                line=fit.lines[s] if len(own.changes) or taught else untried,
                rebased=fit.rebased[s],
                established=fit.profiles[s].established or own.count >= limits.established or seasoned,
                noise=best[place],
                noise_bound=most[place],
                certainty=_certainty(fit, least[place], best[place]),
                usual_noise=median(noises.tolist()) if len(noises) > limits.spike else inf,
                activity=activity[place],
                wander=max(wanders[place][1], lasting / 4 if taught else 0.0),
                lasting=lasting,
                rounding=manner.rounding * gain**2,
                reference_error=taught.error if taught else None,
                lag=0.0 if s in fit.references else lags[place],
                share=shares[place],
                interval=own.interval,
                resolution=manner.resolution * gain,
                deadband=manner.deadband * gain,
                copies=manner.copies,
                usual_run=manner.usual_run,
                longest_run=manner.longest_run if resolves_noise else inf,
                lowest=own.lowest,
                highest=own.highest,
            )
        )
    return found


def _certainty(fit: Fit, least: float, best: float) -> float:
    """Noise that may be a movement of the quantity is not smoothed away, and a total never is."""
    if fit.setup.is_total:
        return 0.0
    return 1.0 if fit.setup.process_noise is not None or not best else min(max(3 * least / best, 0.05), 1.0)


def step_noise(fit: Fit) -> float:
    """By the sensor that has seen the most of the real steps. Two in quick succession may be junk."""
    now, least = fit.block.ticks[-1], fit.limits.noise_memory
    rates = [0.0]
    for jumps in [t.jumps for t in fit.tracks if t and t.jumps]:
        brief = [b.tick - a.tick < fit.limits.verdict for a, b in pairwise(jumps)]
        lasting = zip(jumps, [False, *brief], [*brief, False], strict=True)
        squares = sum(jump.size**2 for jump, *near in lasting if jump.real and not any(near))
        rates.append(squares / max(float(now - jumps[0].tick), least))
    return max(rates)


def check_units(fit: Fit) -> tuple[units.Mismatch, ...]:
    """A wrong unit is wrong from the start. Sensors that have once agreed can only have a fault."""
    setup, histories = fit.setup, fit.histories
    if setup.turn or setup.is_total or all(histories[s].has_agreed for s in fit.ready):
        return ()
    recent = {
        s: own[own == own].tolist()
        for s in fit.ready
        if len(own := histories[s].samples[-fit.limits.recent :, 1]) >= fit.limits.spike
        if not setup.sensors[s].free_gain and not ((t := fit.tracks[s]) and t.health.fault)
    }
    found = units.mismatches(recent)
    if len(recent) > 1 and not any(history.habits.repeats for history in histories):  # 0 is 0 in any unit
        for s in recent.keys() - {mismatch.sensor for mismatch in found}:
            fit.update(s, has_agreed=True)
    return tuple(mismatch for mismatch in found if not histories[mismatch.sensor].has_agreed)
