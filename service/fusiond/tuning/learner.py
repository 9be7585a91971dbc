"""Everything that one group with a model learns: noises, fading and transition, offsets and gains."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, outer
from fusiond.estimation.plant import Plant
from fusiond.estimation.stored import Saved, carry_over, pack, unpack
from fusiond.estimation.system import System
from fusiond.tuning import first_readings
from fusiond.tuning.blocks import Block, BlockCutter, Projection, Stretch
from fusiond.tuning.calibration import CalibrationFit, by_value
from fusiond.tuning.first_readings import FirstReadings
from fusiond.tuning.moments import MomentLearner
from fusiond.tuning.noise import NoiseLearner
from fusiond.tuning.parameters import Unknowns, write

_FIRST_BLOCK = 10  # readings of a new sensor that are worth a fit
_LEARNED_AFTER = 60  # readings that leave a variance within about a fifth
_CAUTION = 20  # readings at which the covariance is doubled for the error in the parameters
_SLOWER = 10  # times as many readings as those, for fading and transition entries
_WORTH_APPLYING = 0.25  # the relative change in a reading's variance for which the filter is retuned
_ABSURD = 300  # times the range of a stretch of readings: no deviation learned from them is that large
_ABSURD_OFFSETS = 30  # likewise, for offsets between sensors that agree
_REFUTED_AFTER = 6  # stretches in a row: more than the deviations, which are measured now and then, can lag


class Learner:
    """Arrays are by value. Readings come with their stated calibration already undone."""

    def __init__(self, system: System, unknowns: Unknowns) -> None:
        self._system, self._entries = system, unknowns.entries
        plant, ny = system.plant, len(system.sense)
        self.calibration = CalibrationFit(system, unknowns)
        self._first = FirstReadings(ny)
        self._value_of = np.full(len(self._entries), -1)  # for each sensor variance, its value
        for index, entry in enumerate(self._entries):
            if entry.kind == "noise" and entry.is_variance:
                self._value_of[index] = plant.spans[entry.sensor].start + entry.row
        self._learns_noise = np.isin(np.arange(ny), self._value_of)
        self._fit: NoiseLearner | MomentLearner
        if unknowns.needs_moments:
            self._fit = MomentLearner(plant, self._entries, self.calibration.learns_offset)
        else:
            self._fit = NoiseLearner(plant, self._entries)
        self._pace = _SLOWER if unknowns.needs_moments else 1

        shared = any(entry.kind in ("process_noise", "transition") for entry in self._entries)
        own = tuple(any(e.sensor == i for e in self._entries) for i in range(len(plant.sensors)))
        self._learns = shared | by_value(system, own) | by_value(system, unknowns.offsets)
        self._learns |= by_value(system, unknowns.scales)
        self._counts = np.zeros(ny)  # of each value's readings so far
        self._fitted = np.zeros(ny, bool)
        self._repeats = np.ones(ny)  # how many readings count as one, as the filter has it
        self._doubt = np.zeros(ny)  # the variance that an uncertain gain adds, likewise
        self._healthy = np.ones(ny, bool)
        self._blocks = BlockCutter(system, len(self._entries))
        self._next_tick: int | None = None
        self._refutations = 0

    @property
    def needs_moment(self) -> bool:
        return isinstance(self._fit, NoiseLearner) and self._fit.follows_the_state

    @property
    def cold(self) -> Mask:
        """The values whose readings should go to `greet`."""
        return ~self._fitted & (self._first.counts < first_readings.READINGS)

    @property
    def counts(self) -> Array:
        return np.maximum(self._counts, self._first.counts)

    @property
    def learning(self) -> Mask:
        return self._learns & ((self._counts < _LEARNED_AFTER * self._pace) | (self._doubt > self.noise()))

    @property
    def inflation(self) -> float:
        """The factor on the covariance that allows for the error in the parameters."""
        return float(min(1 + _CAUTION * self._pace / max(self.counts.max(), 1), 4.0))

    def noise(self) -> Array:
        """Each value's own variance."""
        noise = first_readings.stated_variances(self._system).copy()
        noise[self._learns_noise] = self._fit.values[self._value_of >= 0]
        return noise

    def plant(self) -> Plant:
        """For the filter: a value repeated n times weighs as one reading, and an unsure gain as noise."""
        plant, noise = write(self._system.plant, self._entries, self._fit.values), self.noise()
        factor = np.where(self._learns_noise, self._repeats, 1.0) + self._doubt / np.maximum(noise, 1e-300)
        sensors = [
            replace(sensor, noise=sensor.noise * outer(np.sqrt(factor[span])))
            for sensor, span in zip(plant.sensors, plant.spans, strict=True)
        ]
        return replace(plant, sensors=tuple(sensors))

    def greet(self, readings: Array, new: Mask, predicted: Array | None) -> bool:
        """Take in a tick that has some of a sensor's first readings. Says whether the plant changed."""
        revise = self._first.add(readings, new, predicted, self.calibration) and bool(self._entries)
        if revise:
            rough = self._first.variances(self.calibration, np.where(self._fitted, self.noise(), np.nan))
            rough = np.where(self._learns_noise | (rough != rough), rough, np.maximum(rough, self.noise()))
            guesses = self._by_entry(np.where(self._fitted, np.nan, rough))
            if not self._fitted.any():
                self._with_process(guesses, first_readings.process_variances(self._system, rough))
            self._fit.guess(guesses)
        self.calibration.settle(self._healthy, self.noise())
        return revise

    def _by_entry(self, variances: Array) -> Array:
        return np.where(self._value_of >= 0, variances[self._value_of], np.nan)

    def _with_process(self, guesses: Array, variances: Array) -> None:
        for index, entry in enumerate(self._entries):
            if entry.kind == "process_noise" and entry.is_variance:
                guesses[index] = variances[entry.row]

    def is_refuted(self, readings: Array, deviations: Array) -> bool:
        """Whether junk has got into what was learned: sensors that are plainly alive agree, and keep still,
        far better than it allows. `readings` are a stretch as it was sent, `deviations` those of the
        innovations."""
        high, low = np.fmax.reduce(readings), np.fmin.reduce(readings)
        alive = high > low
        if not alive.any():
            return False
        refuted = bool(self._entries) and deviations[alive].min() > _ABSURD * (high - low)[alive].max()
        intercept = self.calibration.intercept
        for members, _ in self.calibration.families:
            at = members[alive[members] & ~self.calibration.learns_scale[members]]
            if at.size > 1:
                refuted |= np.ptp(intercept[at]) > _ABSURD_OFFSETS * (high[at].max() - low[at].min())
        self._refutations = self._refutations + 1 if refuted else 0
        return self._refutations >= _REFUTED_AFTER

    def relearn_noise(self, values: slice, variances: Array) -> bool:
        """Start a sensor's noise afresh, if it is learned at all."""
        wanted = np.full(len(self._counts), np.nan)
        wanted[values] = np.maximum(variances, self.noise()[values]).clip(max=1e100)
        self._fit.guess(self._by_entry(wanted))
        return bool(self._learns_noise[values].any())

    def absorb(self, stretch: Stretch, healthy: Mask) -> bool:
        """Learn from settled ticks. Says whether the plant changed; the calibration may change regardless.
        Only `healthy` values have a voice in choosing the level."""
        there, self._healthy = stretch.readings == stretch.readings, healthy
        self._counts += there.sum(axis=0)
        if np.count_nonzero(stretch.idle):
            stretch = stretch._replace(readings=np.where(stretch.idle, np.nan, stretch.readings))
        follows, self._next_tick = stretch.first == self._next_tick, stretch.first + len(there)
        changed = False
        # A block that defeats the arithmetic teaches nothing, and must not stop the filter.
        with contextlib.suppress(np.linalg.LinAlgError):
            if isinstance(self._fit, NoiseLearner):
                for block in self._blocks.add(stretch, follows, self.calibration.scale):
                    changed |= self._absorb_block(self._fit, block, stretch)
                if self._blocks.has_enough and (~self._fitted & (self._counts >= _FIRST_BLOCK)).any():
                    changed |= self._absorb_block(self._fit, self._blocks.close(), stretch)
            else:
                if not follows:
                    self._fit.interrupt()
                if self._fit.learn(stretch.readings):
                    self._fitted, changed = self._counts > _FIRST_BLOCK, True
                    self.calibration.take_means(self._fit.means, self._counts)
        repeats, doubt = np.maximum(stretch.repeats, 1.0), self.calibration.doubt
        old, new = (self.noise() * n + d for n, d in ((self._repeats, self._doubt), (repeats, doubt)))
        if (np.abs(new - old) > _WORTH_APPLYING * old).any():
            self._repeats, self._doubt, changed = repeats, doubt, True
        return changed

    def _absorb_block(self, fit: NoiseLearner, block: Block, stretch: Stretch) -> bool:
        calibration, noise, calibrated = self.calibration, self.noise(), False
        if not self._fitted[block.components].all():
            block = fit.without_junk(block, calibration.correct(block.values, block.components))

        def whiten(projection: Projection) -> Array:
            nonlocal calibrated
            if calibration.learns and not calibrated:
                calibration.update(block, projection, np.maximum(noise, 1e-100))
            calibrated = True
            return projection.whiten(calibration.correct(block.values, block.components))

        changed = fit.learn(block, whiten, (stretch.steps / calibration.scale) ** 2 / 12, stretch.moment)
        self._fitted |= self._counts >= _FIRST_BLOCK
        calibration.settle(self._healthy, self.noise())
        return changed

    def inherit(
        self, counts: Array, offsets: Array, gains: Array, noises: Array, process: float | None
    ) -> None:
        """Start from what another learner knew of the values whose count is not 0."""
        known = counts > 0
        guesses = self._by_entry(np.where(known & ~self._fitted, noises.clip(1e-100, 1e100), np.nan))
        if process is not None and not self._fitted.any():
            self._with_process(guesses, np.full(len(self._system.plant.process_noise), max(process, 1e-100)))
        self._fit.guess(guesses)
        self._counts, self._fitted = np.maximum(self._counts, counts), self._fitted | known
        self.calibration.inherit(counts, offsets, gains, self.noise())

    def save(self) -> dict[str, Any]:
        return {
            "entries": [list(entry) for entry in self._entries],
            "counts": pack(self._counts),
            "fitted": pack(self._fitted),
            "repeats": pack(self._repeats),
            "calibration": self.calibration.save(),
            "moments" if isinstance(self._fit, MomentLearner) else "noise": self._fit.save(),
            "progress": {
                "doubt": pack(self._doubt),
                "healthy": pack(self._healthy),
                "next": self._next_tick,
                "first": self._first.save(),
                "block": self._blocks.save(),
                "calibration": self.calibration.progress(),
                "drift": pack(self._fit.drift) if isinstance(self._fit, NoiseLearner) else None,
            },
        }

    def resume(self, saved: Saved) -> None:
        """After `load`, with the same sensors: go on with the work in progress, as if never stopped."""
        shape = self._counts.shape
        self._doubt, self._healthy = (
            np.abs(unpack(saved["doubt"], shape)),
            unpack(saved["healthy"], shape) > 0,
        )
        self._next_tick = None if saved["next"] is None else int(saved["next"])
        self._first.load(saved["first"])
        self._blocks.load(saved["block"])
        self.calibration.resume(saved["calibration"])
        if isinstance(self._fit, NoiseLearner) and len(drift := unpack(saved["drift"])) == len(
            self._fit.drift
        ):
            self._fit.drift = drift

    def load(self, saved: Saved, sensors: Sequence[int], values: Indices) -> None:
        """`sensors` and `values` say where each was among the saved ones, or are −1."""
        before = {tuple(entry): place for place, entry in enumerate(saved["entries"])}
        entries = np.array(
            [
                before.get(e._replace(sensor=e.sensor if e.sensor < 0 else sensors[e.sensor]), -1)
                for e in self._entries
            ],
            np.intp,
        )
        if isinstance(self._fit, MomentLearner) and "moments" in saved:
            self._fit.load(saved["moments"], entries, values, len(unpack(saved["counts"])))
        elif isinstance(self._fit, NoiseLearner) and "noise" in saved:
            self._fit.load(saved["noise"], entries)
        else:
            return  # a sensor that came or went has changed the method
        self._counts = carry_over(unpack(saved["counts"]), values, 0.0)
        self._fitted = carry_over(unpack(saved["fitted"]), values, 0.0) > 0
        self._repeats = carry_over(unpack(saved["repeats"]), values, 1.0)
        self.calibration.load(saved["calibration"], values)
        variances = self._fit.values[[entry.is_variance for entry in self._entries]]
        positive = np.concatenate([variances, self.calibration.scale, self._repeats])
        if not ((positive > 0).all() and (self._counts >= 0).all()):
            raise ValueError("a parameter is out of range")
