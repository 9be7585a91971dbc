"""Learns noise covariances block by block: recursive Fisher scoring that forgets."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from secrets import randbits

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask, diagonal, invert, outer, reciprocal
from fusiond.estimation.plant import Plant
from fusiond.estimation.stored import carry_over, pack, unpack
from fusiond.estimation.system import lower
from fusiond.tuning.blocks import Block, Projection, Structure, project
from fusiond.tuning.parameters import Covariances, Entry, confounded, read, write

MEMORY = 1500  # readings
_ALARM = 4.0  # standard deviations of the recent score that show a parameter has changed
_MOST_JUNK = 4  # readings in a block
_JUNK = 5.0  # standard deviations, by the first guesses
_WORTH_APPLYING = 0.1  # a relative error this size in a variance costs about 0.2% in the estimate

# Regular streams repeat one pattern. A projection is large, so all groups share a few places.
_recent: OrderedDict[tuple[int, bytes, bytes], Projection | None] = OrderedDict()


def _new_version() -> int:
    """Unlike any other, even that of a learner which was pickled in another process."""
    return randbits(63)


class NoiseLearner:
    """`values` holds the parameters in use, in the order of `entries`; they trail the running estimate."""

    def __init__(self, plant: Plant, entries: Sequence[Entry]) -> None:
        self._plant, self.entries = plant, entries
        self._system = lower(plant)
        self._covariances = Covariances(entries)
        processes, spans = sum(entry.kind == "process_noise" for entry in entries), plant.spans
        cells = np.full((spans[-1].stop,) * 2, -1)
        self._informs = np.ones((len(entries), len(cells)))  # which values each parameter is learned from
        for index, (_, sensor, row, column) in enumerate(entries[processes:]):
            a, b = spans[sensor].start + row, spans[sensor].start + column
            cells[a, b] = cells[b, a] = index
            self._informs[processes + index] = np.arange(len(cells)) == a
        own = cells.diagonal()
        self.variance_of = np.where(own >= 0, own + processes, -1)  # by value; −1 if it is stated

        self._stationary = bool(len(self._system.loadings)) and (
            self._system.stationary_moment() is not None and not plant.control.size
        )
        self._known = self._noise(np.zeros(len(entries)))
        basis = [self._noise(unit) - self._known for unit in np.eye(len(entries))[:processes]]
        self._structure = Structure(self._known, np.reshape(basis, (-1, *self._known.shape)), cells)

        self.values = read(plant, entries)
        self.estimate = self.values.copy()
        self.information = np.zeros((len(self.values),) * 2)
        self.drift = np.zeros(len(self.values))  # the recent score, in deviations
        self._version = _new_version()

    def _noise(self, values: Array) -> Array:
        system = lower(write(self._plant, self.entries, values))
        moment = system.stationary_moment() if self._stationary else None
        return system.noise if moment is None else system.noise_at(moment)

    @property
    def follows_the_state(self) -> bool:
        """Whether `learn` needs the state's second moment."""
        return bool(len(self._system.loadings)) and not self._stationary

    def guess(self, values: Array) -> None:
        """Start afresh from rough values, where they are not NaN."""
        which = values == values
        self.estimate[which] = self.values[which] = values[which]
        self.values = self._covariances.make_definite(self.values)
        self.information[which, :] = self.information[:, which] = self.drift[which] = 0.0
        self._version = _new_version()

    def save(self) -> list[bytes]:
        return [pack(self.values), pack(self.estimate), pack(self.information)]

    def load(self, saved: Sequence[bytes], entries: Indices) -> None:
        """`entries` says where each was among the saved ones, or is −1."""
        assumed, estimate = unpack(saved[0]), unpack(saved[1])
        self.values = carry_over(assumed, entries, self.values)
        self.estimate = carry_over(estimate, entries, self.values)
        self.information = carry_over(unpack(saved[2], assumed.shape * 2), entries, 0.0, axes=2)
        self._version = _new_version()

    def confounded(self) -> list[Entry]:
        """The entries that even a full, regular stream would not tell apart."""
        ny = len(self._structure.cells)
        ticks, components = np.divmod(np.arange(ny * (2 * self._system.size + 6)), ny)
        projection = self._project(Block(ticks, components, np.zeros(len(ticks))))
        assert projection is not None
        return [self.entries[i] for i in confounded(projection.information)]

    def without_junk(self, block: Block, calibrated: Array) -> Block:
        """Less a few readings that are far off even by the rough first guesses, which the guard cannot
        judge."""
        for _ in range(_MOST_JUNK):
            projection = self._project(block)
            if projection is None:
                break
            scores = np.abs(projection.whiten(calibrated)) * np.sqrt(reciprocal(diagonal(projection.P)))
            if scores.max() < _JUNK:
                break
            kept = np.arange(len(scores)) != scores.argmax()
            variances = None if block.variances is None else block.variances[kept]
            block = Block(block.ticks[kept], block.components[kept], block.values[kept], variances)
            calibrated = calibrated[kept]
        return block

    def learn(
        self, block: Block, whiten: Callable[[Projection], Array], floors: Array, moment: Array | None
    ) -> bool:
        """Take in a block, and say whether `values` changed. `floors` bounds each value's noise variance.

        `whiten` gives P y for the calibrated readings.
        """
        if block.variances is not None:
            self._version = _new_version()
        if moment is not None:
            known = self._known + self._system.noise_at(moment) - self._system.noise
            self._structure, self._version = self._structure._replace(known=known), _new_version()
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
            score = projection.score(whitened) - gained @ (start - self.values)
            if not attempt:
                prior = prior * outer(self._forget_what_changed(score, projection))
            units = self._covariances.units(self.values)
            covariance = invert(prior + gained + np.diag(0.25 / units**2))
            estimate = start + covariance @ score
            if not np.isfinite(estimate).all():
                break
            self.estimate, self.information = estimate, prior + gained
            wanted = self._usable(np.sqrt(diagonal(covariance)), floors, diagonal(gained) > 0)
            change = (np.abs(wanted - self.values) / np.minimum(units, self._covariances.units(wanted))).max()
            if change < _WORTH_APPLYING:
                break
            # What was learned under far too small a variance claimed too much information.
            discount = outer(np.minimum(1.0, 1.5 * units / self._covariances.units(wanted)))
            prior, self.information = prior * discount, self.information * discount
            self.values, self._version, changed = wanted, _new_version(), True
            if change < 1.0:
                break
        return changed

    def _project(self, block: Block) -> Projection | None:
        key = self._version, block.ticks.tobytes(), block.components.tobytes()
        if key not in _recent:
            _recent[key] = project(self._system, self._structure, block, self.values)
            if len(_recent) > 4:
                _recent.popitem(last=False)
        return _recent[key]

    def _forget_what_changed(self, score: Array, projection: Projection) -> Array:
        # A score is a sum of squares, often of very few. The cube root (Wilson and Hilferty) takes its skew.
        information, expected = diagonal(projection.information), projection.expected
        spread = 4 / 9 * information * reciprocal(expected**2)
        normal = np.cbrt(np.maximum(1 + 2 * score * reciprocal(expected), 0.0)) - 1 + spread
        self.drift = 0.7 * self.drift + 0.71 * normal * np.sqrt(reciprocal(spread))
        alarm = np.abs(self.drift) > _ALARM
        self.drift[alarm] = 0.0
        return np.where(alarm, 0.1, 1.0)

    def _usable(self, errors: Array, floors: Array, informed: Mask) -> Array:
        """No variance goes below its own standard error, or its sensor's rounding: luck earns no weight."""
        wanted = self.estimate.copy()
        at = self._covariances.variances
        wanted[at] = np.maximum(wanted[at], np.where(informed, 0.7 * errors, self.values)[at])
        wanted[at] = np.clip(wanted[at], self.values[at] / 30, self.values[at] * 100).clip(1e-100, 1e100)
        learned = self.variance_of >= 0
        wanted[self.variance_of[learned]] = np.maximum(wanted[self.variance_of[learned]], floors[learned])
        return self._covariances.make_definite(wanted)
