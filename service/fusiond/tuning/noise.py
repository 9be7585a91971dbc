"""Learns noise covariances block by block: recursive Fisher scoring that forgets."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, invert, outer, reciprocal
from fusiond.estimation.plant import Plant
from fusiond.estimation.system import lower
from fusiond.tuning.blocks import Block, Projection, Structure, project
from fusiond.tuning.parameters import Covariances, Entry, confounded, read, write
from fusiond.tuning.referee import GATE

MEMORY = 1500  # readings
_ALARM = 4.0  # standard deviations of the recent score that show a parameter has changed
_MOST_JUNK = 4  # readings in a block
_SIGNIFICANT = 2.0  # standard errors that wander must pass to count
_WORTH_APPLYING = 0.1  # a relative error this size in a variance costs about 0.2% in the estimate

# Regular streams repeat one pattern. A projection is large, so all groups share a few places.
_recent: OrderedDict[tuple[int, bytes, bytes], Projection | None] = OrderedDict()
_versions = count()


class NoiseLearner:
    """`assumed` holds the parameters in use, in the order of `Structure`; they trail the running estimate."""

    def __init__(self, plant: Plant, entries: Sequence[Entry], wander: Mask) -> None:
        self._plant, self.entries = plant, entries
        self._system = lower(plant)
        self._covariances = Covariances(entries)
        processes = sum(entry.kind == "process_noise" for entry in entries)
        self._wander = slice(processes, processes + len(wander))
        self._places = np.delete(np.arange(len(entries) + len(wander)), self._wander)

        spans = plant.spans
        cells = np.full((spans[-1].stop,) * 2, -1)
        # Which values each parameter is learned from.
        self._informs = np.ones((len(self._places) + len(wander), spans[-1].stop))
        self._informs[self._wander] = wander
        for index, (_, sensor, row, column) in enumerate(entries[processes:]):
            a, b = spans[sensor].start + row, spans[sensor].start + column
            cells[a, b] = cells[b, a] = index
            self._informs[self._wander.stop + index] = np.arange(len(cells)) == a
        own = cells.diagonal()
        self.variance_of = np.where(own >= 0, own + self._wander.stop, -1)  # by value; −1 if it is stated

        self._stationary = bool(len(self._system.loadings)) and (
            self._system.stationary_moment() is not None and not plant.control.size
        )
        self._known = self._noise(np.zeros(len(entries)))
        basis = [self._noise(unit) - self._known for unit in np.eye(len(entries))[:processes]]
        self.wanderers = wander
        self.wanders = np.zeros(len(wander), bool)  # known to, so that no significance is asked for
        self._structure = Structure(self._known, np.reshape(basis, (-1, *self._known.shape)), wander, cells)

        self.assumed = np.zeros(len(self._informs))
        self.assumed[self._places] = read(plant, entries)
        self.estimate = self.assumed.copy()
        self.information = np.zeros((len(self.assumed),) * 2)
        self._drift = np.zeros(len(self.assumed))
        self._version = next(_versions)

    def _noise(self, values: Array) -> Array:
        system = lower(write(self._plant, self.entries, values))
        moment = system.stationary_moment() if self._stationary else None
        return system.noise if moment is None else system.noise_at(moment)

    @property
    def values(self) -> Array:
        """The entries in use."""
        return self.assumed[self._places]

    @property
    def wander(self) -> Array:
        return self.assumed[self._wander]

    @property
    def follows_the_state(self) -> bool:
        """Whether `learn` needs the state's second moment."""
        return bool(len(self._system.loadings)) and not self._stationary

    def guess(self, which: Mask, values: Array) -> None:
        """Start some entries afresh from rough values."""
        places = self._places[which]
        self.estimate[places] = self.assumed[places] = values[which]
        self.assumed[self._places] = self._covariances.make_definite(self.values)
        self.information[places, :] = self.information[:, places] = self._drift[places] = 0.0
        self._version = next(_versions)

    def restore(self, assumed: Array, estimate: Array, information: Array) -> None:
        self.assumed, self.estimate, self.information = assumed, estimate, information
        self._version = next(_versions)

    def confounded(self) -> list[Entry]:
        """The entries that even a full, regular stream would not tell apart."""
        ny = len(self._structure.cells)
        ticks, components = np.divmod(np.arange(ny * (2 * self._system.size + 6)), ny)
        projection = self._project(Block(ticks, components, np.zeros(len(ticks))))
        assert projection is not None
        places = self._places
        return [self.entries[i] for i in confounded(projection.information[np.ix_(places, places)])]

    def without_junk(self, block: Block, calibrated: Array) -> Block:
        """Less a few readings that are far off even by the rough first guesses, which the guard cannot
        judge."""
        for _ in range(_MOST_JUNK):
            projection = self._project(block)
            if projection is None:
                break
            scores = np.abs(projection.whiten(calibrated)) * np.sqrt(reciprocal(diagonal(projection.P)))
            if scores.max() < GATE:
                break
            kept = np.arange(len(scores)) != scores.argmax()
            variances = None if block.variances is None else block.variances[kept]
            block = Block(block.ticks[kept], block.components[kept], block.values[kept], variances)
            calibrated = calibrated[kept]
        return block

    def learn(
        self, block: Block, whiten: Callable[[Projection], Array], floors: Array, moment: Array | None
    ) -> bool:
        """Take in a block, and say whether `assumed` changed. `floors` bounds each value's noise variance.

        `whiten` gives P y for the calibrated readings.
        """
        if block.variances is not None:
            self._version = next(_versions)
        if moment is not None:
            known = self._known + self._system.noise_at(moment) - self._system.noise
            self._structure, self._version = self._structure._replace(known=known), next(_versions)
        counts = np.bincount(block.components, minlength=len(floors))
        keep = np.exp((self._informs * counts).max(axis=1, initial=0) / (-2 * MEMORY))
        prior, start, changed = self.information * outer(keep), self.estimate, False

        # The score is linear in the parameters, but weighs the readings well only near the assumed ones.
        for attempt in range(8):
            projection = self._project(block)
            if projection is None:
                break
            whitened = whiten(projection)
            if not len(start):
                break
            gained = projection.information
            score = projection.score(whitened) - gained @ (start - self.assumed)
            if not attempt:
                prior = prior * outer(self._forget_what_changed(score, projection))
            units = self._units(self.assumed)
            covariance = invert(prior + gained + np.diag(0.25 / units**2))
            estimate = start + covariance @ score
            if not np.isfinite(estimate).all():
                break
            self.estimate, self.information = estimate, prior + gained
            wanted = self._usable(np.sqrt(diagonal(covariance)), floors, diagonal(gained) > 0)
            change = (np.abs(wanted - self.assumed) / np.minimum(units, self._units(wanted))).max()
            if change < _WORTH_APPLYING:
                break
            # What was learned under far too small a variance claimed too much information.
            discount = outer(np.minimum(1.0, 1.5 * units / self._units(wanted)))
            prior, self.information = prior * discount, self.information * discount
            self.assumed, self._version, changed = wanted, next(_versions), True
            if change < 1.0:
                break
        return changed

    def _project(self, block: Block) -> Projection | None:
        key = self._version, block.ticks.tobytes(), block.components.tobytes()
        if key not in _recent:
            _recent[key] = project(self._system, self._structure, block, self.assumed)
            if len(_recent) > 4:
                _recent.popitem(last=False)
        return _recent[key]

    def _units(self, parameters: Array) -> Array:
        units = parameters.copy()
        units[self._places] = self._covariances.units(parameters[self._places])
        for place, members in enumerate(self._structure.wander, self._wander.start):
            units[place] += parameters[self.variance_of[members]].mean()
        return units

    def _forget_what_changed(self, score: Array, projection: Projection) -> Array:
        # A score is a sum of squares, often of very few. The cube root (Wilson and Hilferty) takes its skew.
        information, expected = diagonal(projection.information), projection.expected
        spread = 4 / 9 * information * reciprocal(expected**2)
        normal = np.cbrt(np.maximum(1 + 2 * score * reciprocal(expected), 0.0)) - 1 + spread
        self._drift = 0.7 * self._drift + 0.71 * normal * np.sqrt(reciprocal(spread))
        alarm = np.abs(self._drift) > _ALARM
        self._drift[alarm] = 0.0
        return np.where(alarm, 0.1, 1.0)

    def _usable(self, errors: Array, floors: Array, informed: Mask) -> Array:
        """No variance goes below its own standard error, or its sensor's rounding: luck earns no weight."""
        wanted = self.estimate.copy()
        at = self._places[self._covariances.variances]
        wanted[at] = np.maximum(wanted[at], np.where(informed, 0.7 * errors, self.assumed)[at])
        wanted[at] = np.clip(wanted[at], self.assumed[at] / 30, self.assumed[at] * 100).clip(1e-100, 1e100)
        learned = self.variance_of >= 0
        wanted[self.variance_of[learned]] = np.maximum(wanted[self.variance_of[learned]], floors[learned])
        wander, error = wanted[self._wander], _SIGNIFICANT * errors[self._wander] * ~self.wanders
        wanted[self._wander] = np.where(wander > error, wander, 0.0)
        wanted[self._places] = self._covariances.make_definite(wanted[self._places])
        return wanted
