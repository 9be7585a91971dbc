"""Fits what a block of ticks teaches, in this order: habits, calibration, wander and lag, and noise."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf

import numpy as np

from fusiond.estimation.linalg import Array, Mask
from fusiond.estimators.level import units
from fusiond.estimators.level.learning import (
    arrays,
    calibration,
    epochs,
    habits,
    means,
    noise,
    reference,
    slow_errors,
)
from fusiond.estimators.level.learning.block import (
    DOUBTFUL,
    FALSE,
    SOUND,
    Block,
    Entry,
    calibrated,
    interpolated,
    is_plausible,
)
from fusiond.estimators.level.learning.habits import Manner
from fusiond.estimators.level.learning.history import History, Learned
from fusiond.estimators.level.records import Line, Measurement, Profile, Setup, Track, median

_REFUTED = 30.0  # times better than with it, which sensors must agree without their calibration to end it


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
        fit = _Fit(setup, before, Block.of(log, setup.limits.verdict), tracks, level)
        for m in settled:
            fit.rebase(m)
        return fit.run()._replace(recalibrated=tuple((m.sensor, m.track.bias) for m in settled))


class _Fit:
    """One fit's working copy of what has been learned. Lists and arrays are by sensor."""

    def __init__(
        self, setup: Setup, before: Learned, block: Block, tracks: list[Track | None], level: float
    ) -> None:
        self.setup, self.limits, self.before = setup, setup.limits, before
        self.block, self.tracks, self.level = block, tracks, level
        self.histories, self.profiles = list(before.histories), [p or Profile() for p in before.profiles]
        self.lines, self.rebased = [p.line for p in self.profiles], [p.rebased for p in self.profiles]
        self.span, self.shape, self.anchored = before.span, before.shape, False
        self.manners: dict[int, Manner] = {}
        self.taught: dict[int, reference.Taught] = {}
        self.new: Mask = block.readings == block.readings  # less the copies from a cache
        self.references = [s for s, sensor in enumerate(setup.sensors) if sensor.reference]
        self.ready = [
            s
            for s, t in enumerate(tracks)
            if before.profiles[s] or (t and t.count >= (1 if s in self.references else self.limits.spike))
        ]
        # Sensors whose gain may be anything have no say in the level, if there are others.
        self.followers = [s for s in self.ready if setup.sensors[s].free_gain]
        if len(self.followers) + len(self.references) == len(self.ready):
            self.followers = []

    def run(self) -> Learned:
        for sensor in range(len(self.histories)):
            self._absorb(sensor)
        profiles, warnings = list(self.before.profiles), self.before.warnings
        if self.ready:
            readings = self._interpolated(SOUND)
            weights = self._weights() * (readings == readings)
            if self.references:
                self._meet_reference()
            self._find_lags()
            self._compare(self._without_lag(readings), weights)
            self._retract()
            self._calibrate()
            self._find_wander(calibrated(self.lines, readings), weights)
            for sensor, profile in zip(self.ready, self._describe(), strict=True):
                profiles[sensor] = profile
            warnings = self._check_units()
        rows = self.before.rows + len(self.block.ticks)
        return Learned(
            tuple(profiles),
            tuple(self.histories),
            rows,
            self.anchored,
            self.span,
            self._step_noise(),
            self.shape,
            warnings,
        )

    def _update(self, sensor: int, **changes: object) -> None:
        self.histories[sensor] = replace(self.histories[sensor], **changes)  # type: ignore[arg-type]

    def rebase(self, m: Measurement) -> None:
        """The sensor has a new offset. That does not move the group's level, unless it has been mended."""
        history, correction = self.histories[m.sensor], m.value - m.track.reading
        change = m.track.bias / (1 + m.profile.line.slope)
        self.rebased[m.sensor] = (
            0.0 if abs(correction - m.track.bias) < abs(correction) / 2 else m.profile.rebased - change
        )
        self.lines[m.sensor] = replace(
            m.profile.line, pivot=m.profile.line.pivot + change, offset=m.profile.line.offset - change
        )
        self._update(
            m.sensor,
            peers=epochs.shifted(history.peers, 0.0, -change),
            taught=epochs.shifted(history.taught, change, -change),
        )

    def _absorb(self, sensor: int) -> None:
        """Take the sensor's readings into its habits and its samples."""
        block, history, holds = self.block, self.histories[sensor], self.setup.sensors[sensor].hold
        (at,) = np.nonzero(self.new[sensor])
        if not len(at):
            if history.habits.count:
                self.manners[sensor] = habits.describe(self.limits, history.habits, holds)
            return
        readings, track = block.readings[sensor, at], self.tracks[sensor]
        if self.before.profiles[sensor] is None:
            block.belief[sensor, at] *= is_plausible(self.setup, readings)
        own, repeats = habits.absorb(
            history.habits, block.ticks[at], readings, block.belief[sensor, at] > FALSE
        )
        self.manners[sensor] = manner = habits.describe(self.limits, own, holds)
        self.new[sensor, at] = new = (repeats == 0) | (repeats > manner.copies)

        # A long run of one value says nothing of the noise, and nor does a change across a step. A faulty
        # sensor's readings count, so that it shows when its noise has fallen again.
        kept = new & (repeats <= self.limits.spike)
        if not (track and track.health.fault):
            kept &= block.belief[sensor, at] > FALSE
        samples = np.array([self.before.rows + at, readings]).T[kept]
        if block.steps.any() and len(samples):
            breaks = np.unique(np.searchsorted(at[kept], np.flatnonzero(block.steps)))
            samples = np.insert(samples, breaks, np.nan, axis=0)
        founder = history.founder and (history.habits.count > 0 or self.before.rows < self.limits.established)
        samples = np.concatenate([history.samples, samples])[-self.limits.noise_memory :].copy()
        self._update(sensor, habits=own, samples=samples, founder=founder)

    def _interpolated(self, belief: int) -> Array:
        """The readings that were believed at least so far, at every row."""
        readings, kept = np.full(self.block.readings.shape, np.nan), self.new & (self.block.belief >= belief)
        for s in self.ready:
            if not len(self.histories[s].habits.changes) and s not in self.references:
                continue  # its value has never changed, so it may be dead
            known, longest = self.before.profiles[s], 3 * self.histories[s].habits.interval
            largest = self.limits.significant * (2 * known.activity) ** 0.5 if known else inf
            readings[s] = interpolated(self.block, s, kept[s], self.setup.sensors[s].hold, longest, largest)
        return readings

    def _weights(self) -> Array:
        """A column with each sensor's say in the level that all are compared with. One that is not yet
        calibrated has none, unless none is."""
        weights, histories = np.zeros((len(self.profiles), 1)), self.histories
        for s in [s for s in self.ready if len(histories[s].peers) or len(histories[s].taught)] or self.ready:
            p = self.profiles[s]
            weights[s] = p.share / (
                p.noise + self.limits.lasting_weight * (p.lasting + p.rounding + p.wander * (p.lag > 0))
            )
        if self.span != "present":
            weights[self.references] = 0.0
        weights[self.followers] = 0.0
        return weights / (weights.max() or 1.0)

    def _meet_reference(self) -> None:
        """Pair the references' mean with each sensor, whenever the rarer of the two reports."""
        block, histories, readings = self.block, self.histories, self._interpolated(DOUBTFUL)
        own = self.new & (block.belief > FALSE)
        known = readings[self.references]
        level = np.where(known == known, known, 0.0).sum(axis=0) / (known == known).sum(axis=0)
        interval = min(histories[s].habits.interval for s in self.references)
        pupils = [
            s
            for s in self.ready
            if s not in self.references
            and (self.setup.sensors[s].learns_offset or self.setup.sensors[s].learns_gain)
        ]
        for s in pupils:  # the block may end with a report that the sensor has not yet answered
            (at,) = np.nonzero(own[s])
            if len(at):
                near = block.ticks[at[-1] :] - block.ticks[at[-1]] <= histories[s].habits.interval
                readings[s, at[-1] :] = np.where(near, readings[s, at[-1]], np.nan)
        if interval >= self.limits.rare_reference:
            self._meet_means(pupils, readings, own, float(level[-1]), interval)
        for s in pupils if self.span == "present" else ():
            rarer = (
                own[s]
                if histories[s].habits.interval >= interval > 0
                and histories[self.references[0]].habits.count > 1
                else own[self.references].any(axis=0)
            )
            (at,) = np.nonzero(rarer & (readings[s] + level == readings[s] + level))
            if len(at):
                self._teach(s, block.ticks[at], readings[s, at], level[at])

    def _teach(self, sensor: int, ticks: Array, readings: Array, references: Array) -> None:
        history = reference.meet(
            self.setup, self.histories[sensor], self.profiles[sensor], float(ticks[0]), readings, references
        )
        self.histories[sensor] = replace(history, met=float(ticks[-1]))

    def _meet_means(
        self, pupils: list[int], readings: Array, own: Mask, report: float, interval: float
    ) -> None:
        block, histories = self.block, self.histories
        last = np.fmax.reduce([self.before.histories[s].habits.tick for s in self.references])
        for s in pupils:
            table = means.gather(
                histories[s].reports, block.readings[s, own[s]], block.ticks[own[s]] - last > interval / 2
            )
            self._update(
                s, reports=means.report(table, report, readings[s, -1]) if report == report else table
            )
        if report != report:
            return
        before, self.span = (
            self.span,
            means.best_span(self.limits, [histories[s].reports for s in pupils], self.span),
        )
        for s in pupils if self.span != "present" or self.span != before else ():
            own_means, references, errors = means.pairs(self.limits, histories[s].reports, self.span)
            kept = errors == errors
            if self.span != before:  # what it has taught so far was paired wrongly
                self._update(s, taught=histories[s].taught[:0])
            else:
                kept[:-1] = False
            if kept.any():
                self._teach(s, block.ticks[-1:], own_means[kept], references[kept])

    def _compare(self, readings: Array, weights: Array) -> None:
        """Record each sensor's gap to the weighted mean of all."""
        there = readings == readings
        weights = weights * there
        if any(self.before.profiles):
            level = (weights * np.where(there, calibrated(self.lines, readings), 0.0)).sum(
                axis=0
            ) / weights.sum(axis=0)
            if self._is_refuted(readings):
                self.lines, self.rebased = [Line()] * len(readings), [0.0] * len(readings)
                self.histories = [History(habits=h.habits, samples=h.samples) for h in self.histories]
                level = arrays.quantile(readings.T, 0.5)
        else:
            leaders = np.delete(readings, self.followers, axis=0)
            ranked, middle = np.sort(leaders, axis=0), ((leaders == leaders).sum(axis=0) - 1) / 2
            columns = np.arange(len(middle))
            level = (
                ranked[np.floor(middle).astype(int), columns] + ranked[np.ceil(middle).astype(int), columns]
            ) / 2
        compared = there & (there.sum(axis=0) > 1) & (level == level)
        for s in self.ready:
            history, at = self.histories[s], compared[s]
            if at.any():
                self._update(
                    s,
                    peers=epochs.extend(
                        history.peers,
                        level[at],
                        level[at] - readings[s, at],
                        self.limits.epochs,
                        self.limits.epochs,
                    ),
                )

    def _retract(self) -> None:
        """What was learned while a sensor was failing goes with its verdict, from every sensor's record."""
        for s in self.ready:
            track, history = self.tracks[s], self.histories[s]
            faulty = track is not None and track.health.fault is not None
            if faulty != history.was_faulty:
                self._update(s, was_faulty=faulty)
                if track and faulty and len(history.peers):
                    pairs = epochs.spoilt(history.peers, -np.sign(track.health.gap), self.limits.bias_gate)
                    for other in self.ready:
                        own = self.histories[other].peers
                        self._update(
                            other, peers=epochs.retracted(own, min(pairs, own[:, epochs.COUNT].sum() / 2))
                        )

    def _is_refuted(self, readings: Array) -> bool:
        """Whether junk has got into the calibrations: lively sensors agree, as they read, far better than
        those allow."""
        learned = [max(abs(line.offset), line.offset_variance**0.5) for line in self.lines]
        if (
            self.before.anchored
            or self.followers
            or any(h.habits.repeats > self.limits.spike for h in self.histories)
        ):
            return False
        sent = self.block.readings[self.ready]
        span = np.fmax.reduce(sent, axis=None) - np.fmin.reduce(sent, axis=None)
        return bool(max(learned) > _REFUTED * span > 0 and (arrays.count(sent) > self.limits.spike).all())

    def _calibrate(self) -> None:
        setup, histories = self.setup, self.histories
        reference_noise = min([self.profiles[s].noise for s in self.references], default=0.0)
        present = 2 * int(self.new[self.references].any(axis=0).sum()) > self.limits.block
        differences = {}
        for s in self.ready:
            if len(histories[s].taught):
                self.taught[s] = reference.calibrate(
                    setup, setup.sensors[s], histories[s], self.profiles[s].noise, reference_noise, present
                )
                self.lines[s] = self.taught[s].line
            elif len(histories[s].peers):
                differences[s] = calibration.difference(
                    setup, setup.sensors[s], histories[s].peers, self.profiles[s].noise
                )
        fixed = [
            line
            for s, line in differences.items()
            if not (setup.sensors[s].learns_offset or setup.sensors[s].learns_gain)
        ]
        self.anchored = bool(self.taught or fixed) or not any(
            setup.sensors[s].learns_offset for s in self.ready
        )

        def settle() -> Line:
            founders = [
                replace(d, offset=d.offset - self.rebased[s])
                for s, d in differences.items()
                if histories[s].founder and s not in self.followers
            ]
            common = calibration.centre(self.limits, [] if self.taught else fixed or founders)
            for s, own in differences.items():
                self.lines[s] = calibration.line_of(setup.sensors[s], own, common)
            return common

        common = settle()
        moved = any(self.rebased) or not all(history.founder for history in histories)
        if (
            moved
            and not self.anchored
            and calibration.is_outvoted(self.limits, {s: self.lines[s] for s in differences}, self.level)
        ):
            self.rebased = [0.0] * len(histories)
            histories[:] = [replace(history, founder=True) for history in histories]
            common = settle()
        for s in differences:
            record = histories[s].peers
            change = -common.offset - common.slope * (record[:, epochs.LEVEL] - common.pivot)
            self._update(s, peers=epochs.shifted(record, change, change))  # so that it is on the new level
            if not histories[s].founder:
                self.rebased[s] = self.lines[s].correction_at(self.level)

    def _find_lags(self) -> None:
        block, values = self.block, calibrated(self.lines, self._interpolated(FALSE))
        for s in self.ready if len(self.ready) > 1 else ():
            (at,), others = np.nonzero(self.new[s]), np.arange(len(values)) != s
            if len(at) >= self.limits.recent:
                sums, believed = self.histories[s].lag_sums, block.belief[s, at] > FALSE
                sums = slow_errors.more_lag(
                    self.limits, sums, block.ticks[at], values[s, at], values[others][:, at], believed
                )
                self._update(s, lag_sums=sums)

    def _without_lag(self, readings: Array) -> Array:
        """A lag would pass for a low gain. It is undone by adding the time constant times the rate."""
        readings = readings.copy()
        for s in self.ready:
            if lag := slow_errors.lag(self.limits, self.histories[s].lag_sums):
                readings[s] += (
                    lag * np.diff(readings[s], prepend=np.nan) / np.diff(self.block.ticks, prepend=np.nan)
                )
        return readings

    def _find_wander(self, values: Array, weights: Array) -> None:
        weighted = weights * np.where(values == values, values, 0.0)
        for s in self.ready if len(self.ready) > 1 else ():
            others = np.arange(len(values)) != s
            gaps = values[s] - weighted[others].sum(axis=0) / weights[others].sum(axis=0)
            self._update(
                s, wanders=slow_errors.more_wander(self.limits, self.histories[s].wanders, gaps[self.new[s]])
            )

    def _find_noises(self, gains: Array, lags: list[float]) -> noise.Noises:
        limits, ready, histories = self.limits, self.ready, self.histories
        rows, readings = samples = np.full((2, len(ready), limits.noise_memory), np.nan)
        for place, s in enumerate(ready):
            samples[:, place, limits.noise_memory - len(histories[s].samples) :] = histories[s].samples.T
        steps, recent = np.array([self.manners[s].resolution for s in ready]), limits.noise_memory // 8 + 1
        for place in np.flatnonzero(noise.are_outdated(limits, readings, steps)).tolist():
            samples[:, place, :-recent] = np.nan
            self._update(ready[place], samples=histories[ready[place]].samples[-recent:])
        stated = np.array([self.setup.sensors[s].noise for s in ready], float)
        self.shape, deviations = noise.find_shape(
            limits, calibrated([self.lines[s] for s in ready], readings)
        )
        return noise.find(
            limits, rows, readings, gains, steps * gains, stated, np.array(lags) == 0, deviations
        )

    def _describe(self) -> list[Profile]:
        """The profiles of the sensors that are ready."""
        limits, ready, histories = self.limits, self.ready, self.histories
        gains = [abs(1 + self.lines[s].slope) for s in ready]
        lags = [slow_errors.lag(limits, histories[s].lag_sums) for s in ready]
        best, least, most, activity, shares = (
            part.tolist() for part in self._find_noises(np.array(gains), lags)
        )
        manners, peers = [self.manners[s] for s in ready], max(len(ready) - 1, 1)
        coarseness = [m.rounding + m.deadband**2 / 8 for m in manners]
        wanders = [
            slow_errors.usual_wander(
                histories[s].wanders,
                best[place] + median(best[:]) / peers,
                manners[place].rounding + (sum(coarseness) - coarseness[place]) / peers,
                len(ready),
            )
            for place, s in enumerate(ready)
        ]
        # Two sensors of one make share their errors and look precise, so the typical wander counts for all.
        pooled = median([sure for (sure, _), lag in zip(wanders, lags, strict=True) if not lag] or [0.0])
        profiles = []
        for place, s in enumerate(ready):
            history, manner, gain, track = histories[s], manners[place], gains[place], self.tracks[s]
            own, noises, taught = history.habits, history.noises, self.taught.get(s)
            if track and not track.health.fault and np.count_nonzero(self.new[s]) >= limits.recent:
                self._update(s, noises=(noises := np.append(noises, best[place])[-limits.epochs // 2 :]))
            self._update(s, least_noise=(sure := max(least[place], 0.9 * history.least_noise)))
            resolves_noise = manner.copies or 4 * sure > (manner.resolution * gain) ** 2
            # Until its value changes it is not calibrated, and may be off by a few of its steps.
            free = self.setup.sensors[s].learns_offset and len(ready) > 1
            untried = Line(own.reading, offset_variance=free * (limits.odd_offset * manner.resolution) ** 2)
            seasoned = own.count >= 2 * limits.verdict and own.count * own.interval >= limits.noise_memory
            lasting = (
                taught.wander
                if taught
                else 0.0
                if s in self.references or self.setup.sensors[s].noise is not None
                else pooled
            )
            profiles.append(
                Profile(
                    line=self.lines[s] if len(own.changes) or taught else untried,
                    rebased=self.rebased[s],
                    established=self.profiles[s].established or own.count >= limits.established or seasoned,
                    noise=best[place],
                    noise_bound=most[place],
                    certainty=self._certainty(least[place], best[place]),
                    usual_noise=median(noises.tolist()) if len(noises) > limits.spike else inf,
                    activity=activity[place],
                    wander=max(wanders[place][1], lasting / 4 if taught else 0.0),
                    lasting=lasting,
                    rounding=manner.rounding * gain**2,
                    reference_error=taught.error if taught else None,
                    lag=0.0 if s in self.references else lags[place],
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
        return profiles

    def _certainty(self, least: float, best: float) -> float:
        """Noise that may be a movement of the quantity is not smoothed away, and a total never is."""
        if self.setup.is_total:
            return 0.0
        return (
            1.0 if self.setup.process_noise is not None or not best else min(max(3 * least / best, 0.05), 1.0)
        )

    def _step_noise(self) -> float:
        """By the sensor that has seen the most of the real steps. Two that follow each other closely may be junk."""
        now, least = self.block.ticks[-1], self.limits.noise_memory
        rates = [0.0]
        for jumps in [t.jumps for t in self.tracks if t and t.jumps]:
            brief = [b.tick - a.tick < self.limits.verdict for a, b in pairwise(jumps)]
            lasting = zip(jumps, [False, *brief], [*brief, False], strict=True)
            squares = sum(
                jump.size**2 for jump, after, before in lasting if jump.real and not (after or before)
            )
            rates.append(squares / max(float(now - jumps[0].tick), least))
        return max(rates)

    def _check_units(self) -> tuple[units.Mismatch, ...]:
        """A wrong unit is wrong from the start. Sensors that have once agreed can only have a fault."""
        setup, histories = self.setup, self.histories
        if setup.turn or setup.is_total or all(histories[s].has_agreed for s in self.ready):
            return ()
        recent = {
            s: own[own == own].tolist()
            for s in self.ready
            if len(own := histories[s].samples[-self.limits.recent :, 1]) >= self.limits.spike
            if not setup.sensors[s].free_gain and not ((t := self.tracks[s]) and t.health.fault)
        }
        found = units.mismatches(recent)
        if len(recent) > 1 and not any(history.habits.repeats for history in histories):  # 0 is 0 in any unit
            for s in recent.keys() - {mismatch.sensor for mismatch in found}:
                self._update(s, has_agreed=True)
        return tuple(mismatch for mismatch in found if not histories[mismatch.sensor].has_agreed)
