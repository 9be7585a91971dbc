"""Everything that one group learns, and what the filter and the guard should make of it."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, outer
from fusiond.estimation.plant import Plant
from fusiond.estimation.system import System
from fusiond.tuning import first_readings
from fusiond.tuning.blocks import Block, Projection
from fusiond.tuning.calibration import Calibration, by_value
from fusiond.tuning.first_readings import FirstReadings
from fusiond.tuning.gatherer import Gatherer, Stretch
from fusiond.tuning.moments import MomentLearner
from fusiond.tuning.noise import NoiseLearner
from fusiond.tuning.parameters import Unknowns, write
from fusiond.tuning.referee import GATE
from fusiond.tuning.wander import Wander

_FIRST_BLOCK = 10  # readings of a new sensor
_LEARNED_AFTER = 60  # readings; ten times as many for fading and transition entries
_SLOW_FACTOR = 10.0  # wander is as bad for an offset as white noise of this many times its variance
_WANDER_WEIGHT = 2.0  # the filter averages white noise over time, but not wander


class Tuning(NamedTuple):
    plant: Plant  # for the filter
    slack: Array  # for the guard: each value's variance beyond the plant's
    wandering: Array  # the share of that variance that is room for wander


class Tuner:
    def __init__(self, system: System, unknowns: Unknowns) -> None:
        self._system, self._entries = system, unknowns.entries
        plant, ny = system.plant, len(system.sense)
        self.calibration = Calibration(system, unknowns)
        self._first = FirstReadings(ny)
        self._learns_noise = np.zeros(ny, bool)
        self._value_of = np.full(len(self._entries), -1)  # for each sensor variance, its value
        for index, entry in enumerate(self._entries):
            if entry.kind == "noise" and entry.is_variance:
                self._value_of[index] = plant.spans[entry.sensor].start + entry.row
                self._learns_noise[self._value_of[index]] = True

        self.learner: NoiseLearner | MomentLearner
        self._wanderers = []
        if unknowns.needs_moments:
            self.learner = MomentLearner(plant, self._entries, self.calibration.learns_offset)
        else:
            calibrated = self._learns_noise & (self.calibration.tie >= 0)
            self._wanderers = [
                f for f in self.calibration.families if len(f.members) > 1 and calibrated[f.members].all()
            ]
            wander = np.array([np.isin(np.arange(ny), family.members) for family in self._wanderers], bool)
            self.learner = NoiseLearner(plant, self._entries, wander.reshape(-1, ny))

        shared = any(entry.kind in ("process_noise", "transition") for entry in self._entries)
        own = tuple(any(e.sensor == i for e in self._entries) for i in range(len(plant.sensors)))
        self._learns = (
            shared | by_value(system, own) | self.calibration.learns_offset | self.calibration.learns_scale
        )
        references = by_value(system, unknowns.references)
        self.counts = np.zeros(ny)  # of each value's readings so far
        self.fitted = np.zeros(ny, bool)
        self.repeats = np.ones(ny)
        self._wander, self._room, self._doubt = np.zeros((3, ny))
        self.wanders = [Wander(members, bool(references[members].any())) for members, _ in self._wanderers]
        self._healthy = np.ones(ny, bool)
        self._shares = np.ones(ny)

        self._gatherer = Gatherer(system, len(self._entries))
        self._next_tick: int | None = None
        self.fits = self._refutations = 0

    @property
    def needs_moment(self) -> bool:
        return isinstance(self.learner, NoiseLearner) and self.learner.follows_the_state

    @property
    def cold(self) -> Mask:
        """The values whose readings should go to `greet`."""
        return ~self.fitted & (self._first.counts < first_readings.READINGS)

    @property
    def heard(self) -> Mask:
        return self.counts + self._first.counts > 0

    def is_sound(self) -> bool:
        """Whether the filter can run on these parameters."""
        variances = self.learner.values[[entry.is_variance for entry in self._entries]]
        positive = np.concatenate([variances, self.calibration.scale, self.repeats])
        return bool((positive > 0).all() and (self.counts >= 0).all())

    @property
    def learning(self) -> Mask:
        slow = isinstance(self.learner, MomentLearner)
        unsure = self._doubt > self._noise()
        return self._learns & ((self.counts < _LEARNED_AFTER * (10 if slow else 1)) | unsure)

    @property
    def inflation(self) -> float:
        """The factor on the covariance that allows for the error in the parameters."""
        count = max(self.counts.max(), self._first.counts.max(), 1)
        slow = isinstance(self.learner, MomentLearner)
        return float(min(1 + (150 if slow else 20) / count, 4.0)) if count < 10_000 else 1.0

    def greet(self, readings: Array, new: Mask, predicted: Array | None) -> bool:
        """Take in a tick that has some of a sensor's first readings. Says whether the plant changed."""
        revise = self._first.add(readings, new, predicted, self.calibration) and bool(self._entries)
        if revise:
            rough = self._first.variances(self.calibration, np.where(self.fitted, self._noise(), np.nan))
            rough = np.where(self._learns_noise | (rough != rough), rough, np.maximum(rough, self._noise()))
            process = first_readings.process_variances(self._system, rough)
            guesses = np.full(len(self._entries), np.nan)
            for index, (entry, value) in enumerate(zip(self._entries, self._value_of, strict=True)):
                if value >= 0 and not self.fitted[value]:
                    guesses[index] = rough[value]
                elif entry.kind == "process_noise" and entry.is_variance and not self.fitted.any():
                    guesses[index] = process[entry.row]
            self._guess(guesses)
        self.calibration.settle(self._healthy, self._noise())
        return revise

    def _guess(self, guesses: Array) -> None:
        which = guesses == guesses
        if isinstance(self.learner, NoiseLearner):
            self.learner.guess(which, guesses)
        else:
            self.learner.values = np.where(which, guesses, self.learner.values)

    def is_refuted(self, readings: Array, deviations: Array) -> bool:
        """Whether junk has got into what was learned: sensors that are plainly alive agree, and keep still,
        far better than it allows. `readings` are a stretch as it was sent, `deviations` those of the
        innovations."""
        calibration = self.calibration
        high, low = np.fmax.reduce(readings), np.fmin.reduce(readings)
        alive = high > low
        if not alive.any():
            return False
        refuted = bool(self._entries) and deviations[alive].min() > 300 * (high - low)[alive].max()
        intercept = calibration.published_intercept
        for members, _ in calibration.families:
            at = members[alive[members] & ~calibration.learns_scale[members]]
            if at.size > 1:
                refuted |= np.ptp(intercept[at]) > 30 * (high[at].max() - low[at].min())
        self._refutations = self._refutations + 1 if refuted else 0
        return self._refutations > 2

    def relearn_noise(self, values: slice, variances: Array) -> bool:
        """Start a sensor's noise afresh, if it is learned at all."""
        which = (self._value_of >= values.start) & (self._value_of < values.stop)
        guesses = np.full(len(self._entries), np.nan)
        guesses[which] = np.maximum(variances, self._noise()[values])[: which.sum()].clip(max=1e100)
        self._guess(guesses)
        return bool(which.any())

    def trust(self, healthy: Mask) -> None:
        """Say which values may have a voice in the consensus."""
        self._healthy = healthy
        self.calibration.settle(healthy, self._noise())

    def absorb(self, stretch: Stretch) -> bool:
        """Learn from settled ticks. Says whether the plant changed; the calibration may change regardless."""
        there = stretch.readings == stretch.readings
        self.counts += there.sum(axis=0)
        if np.count_nonzero(stretch.idle):
            there &= ~stretch.idle
            stretch = stretch._replace(readings=np.where(there, stretch.readings, np.nan))
        follows, self._next_tick = stretch.first == self._next_tick, stretch.first + len(there)
        repeats = np.maximum(stretch.repeats, 1.0)
        changed = bool((np.abs(np.log(repeats / self.repeats)) > 0.3).any())
        if changed:
            self.repeats = repeats
        # A block that defeats the arithmetic teaches nothing, and must not stop the filter.
        with contextlib.suppress(np.linalg.LinAlgError):
            if isinstance(self.learner, NoiseLearner):
                changed |= self._absorb_blocks(self.learner, stretch, follows)
            else:
                if not follows:
                    self.learner.interrupt()
                if self.learner.learn(stretch.readings):
                    self.fitted, changed = self.counts > _FIRST_BLOCK, True
                    self.calibration.offset, self.calibration.counts = self.learner.means, self.counts.copy()
        return changed

    def _absorb_blocks(self, learner: NoiseLearner, stretch: Stretch, follows: bool) -> bool:
        changed = False
        for block in self._gatherer.add(stretch, follows, self.calibration.scale):
            changed |= self._fit(learner, block, stretch)
        if self._gatherer.has_enough and (~self.fitted & (self.counts >= _FIRST_BLOCK)).any():
            changed |= self._fit(learner, self._gatherer.close(), stretch)
        return changed

    def _fit(self, learner: NoiseLearner, block: Block, stretch: Stretch) -> bool:
        self.fits += 1
        calibration, noise, components = self.calibration, self._noise(), block.components
        if not self.fitted[components].all():
            block = learner.without_junk(block, calibration.correct(block.values, components))
            components = block.components
        last: tuple[Projection, Array] | None = None

        def whiten(projection: Projection) -> Array:
            nonlocal last
            if last is None and calibration.learns:
                variances = np.maximum(noise + _SLOW_FACTOR * (learner.wander @ learner.wanderers), 1e-100)
                calibration.update(block, projection, variances, evenly=bool((self._room > noise).any()))
            last = projection, projection.whiten(calibration.correct(block.values, components))
            return last[1]

        learner.wanders = np.array([tracker.pooled > 0 for tracker in self.wanders], bool)
        changed = learner.learn(block, whiten, (stretch.steps / calibration.scale) ** 2 / 12, stretch.moment)
        self.fitted |= self.counts >= _FIRST_BLOCK
        noise = self._noise()
        if last is not None and self.wanders:
            errors = last[0].sensor_errors(last[1], len(self.wanders))
            for wander in self.wanders:
                wander.update(block, errors)
        calibration.settle(self._healthy, noise)
        return self.reassess() or changed

    def reassess(self) -> bool:
        """Bring wander, room and doubt up to date, if they have moved enough to be worth a retuning."""
        noise, wander, room = self._noise(), np.zeros(len(self.counts)), np.zeros(len(self.counts))
        for tracker in self.wanders:
            wander[tracker.members], room[tracker.members] = tracker.pooled, tracker.room
        new, old = (
            np.array([wander, room, self.calibration.doubt]),
            np.array([self._wander, self._room, self._doubt]),
        )
        if not (np.abs(new - old) > 0.2 * (noise + old)).any():
            return False
        self._wander, self._room, self._doubt = new
        return True

    def _noise(self) -> Array:
        """Each value's white variance."""
        noise = first_readings.stated_variances(self._system).copy()
        noise[self._learns_noise] = self.learner.values[self._value_of >= 0]
        return noise

    def tuning(self) -> Tuning:
        """Sensors that disagree slowly give little evidence of which is wrong, so wander counts against all
        alike and pulls their weights toward equal. A repeated value counts as one reading. The weights then
        decide each sensor's noise for the filter, keeping the white variance of their weighted mean."""
        plant = write(self._system.plant, self._entries, self.learner.values)
        noise, wander = self._noise(), self._wander
        assumed = noise + self._doubt
        for tracker in self.wanders:
            members = tracker.members
            if wander[members[0]]:  # a block cannot tell one sensor's own wander from its white noise
                assumed[members] = (
                    np.minimum(noise[members], tracker.white_ceiling.clip(1e-100)) + self._doubt[members]
                )
            at = members[self.calibration.counts[members] > 0]
            if at.size:
                weights = 1 / (assumed * self.repeats + _WANDER_WEIGHT * wander)[at]
                self._shares[at] = weights = weights / weights.sum()
                assumed[at] = weights**2 @ assumed[at] / weights
        sensors = []
        for sensor, span in zip(plant.sensors, plant.spans, strict=True):
            stretched = np.sqrt(
                np.divide(assumed[span], noise[span], out=np.ones(len(sensor.noise)), where=noise[span] > 0)
            )
            sensors.append(replace(sensor, noise=sensor.noise * outer(stretched)))
        plant = replace(plant, sensors=tuple(sensors))
        assumed = np.concatenate([diagonal(sensor.noise) for sensor in sensors])
        room = self._room / GATE**2
        total = noise + room + self._doubt
        return Tuning(plant, total - assumed, room / np.maximum(total, 1e-300))

    def excess(self, usable: list[bool]) -> Array:
        """The covariance that the calibration, and the wander of the usable values, add to the estimate's."""
        total, wander = self.calibration.shift_covariance, self._wander
        for members, shift in self._wanderers:
            if shift is not None and wander[members[0]]:
                own = np.array(usable)[members]
                shares = self._shares[members] * (own if own.any() else 1.0)
                total += outer(shift) * wander[members[0]] * (shares @ shares) / shares.sum() ** 2
        return total
