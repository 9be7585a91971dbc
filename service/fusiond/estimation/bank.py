"""The running estimators of many groups of one shape, with their last few ticks kept for refiltering."""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.form import Form
from fusiond.estimation.gaps import coast
from fusiond.estimation.linalg import (
    Array,
    Indices,
    Mask,
    Rows,
    diagonal,
    outer,
    pieces,
    symmetrise,
)
from fusiond.estimation.recursion import (
    Innovation,
    Step,
    future_noise,
    innovation,
    innovation_tests,
    sources,
    standard_scores,
    step,
)
from fusiond.estimation.weights import best_weights, fusion_weights

_UNSETTLED = 2  # matches no pattern of readings
_CHUNK_BYTES = 800_000  # of theta and the sources' covariance


class Fused(NamedTuple):
    mean: Array
    covariance: Array
    weights: Array
    local: Array  # (groups, estimators · states)
    cached: bool  # the covariance is one that was given before


def _applied(found: list[Array], innovations: Array) -> list[Array]:
    gain, *fusion = found
    return [np.matvec(gain, innovations), *fusion]


def _part(rows: Rows, piece: slice) -> Rows:
    """A slice stands for all the rows, and its part is a slice again, which copies nothing."""
    return piece if isinstance(rows, slice) else rows[piece]


class Bank:
    """Slot `tick % depth` holds each group's prediction for that tick, and the joint covariance of its
    errors.

    Once a group's covariance stops changing under one pattern of readings, its gains and weights are cached,
    and ticks with that pattern do no covariance work.
    """

    def __init__(self, form: Form, depth: int, tolerance: float, fuses: bool = True) -> None:
        """`form` has a leading axis over the groups. A bank that never `fuses` only predicts."""
        self.form = form
        self.depth, self._fuses = depth, fuses
        self._tolerance = tolerance  # the relative change in a tick that counts as none
        shape, groups = form.shape, len(form.theta)
        n, ny, count = shape.states, sum(shape.widths), len(shape.sizes)
        size = shape.carried + form.moment_noise.shape[-1]
        self._ny = ny
        self._all = np.arange(groups)
        self._chunk = max(1, _CHUNK_BYTES // (form.theta[0].nbytes + 8 * (size + form.noise.shape[-1]) ** 2))
        self.mean = np.zeros((depth, groups, shape.stacked))
        self.carried = np.zeros((depth, groups, size, size))
        self.trusted = np.ones((groups, count), bool)
        self._pattern = np.full((depth, groups, ny), _UNSETTLED, np.int8)
        self._steady = [np.zeros((groups, shape.stacked + count * n * fuses, ny))]  # as `_recur` returns them
        self._steady += [np.zeros((groups, n, count * n)), np.zeros((groups, n, n))] if fuses else []
        self._tests = np.zeros((groups, 2 * ny, ny)) if count == 1 else None
        # What `scores` has worked out, for `update` to use again.
        self._tested: tuple[Mask | None, list[Innovation]] = None, []

    def forecast(self, rows: Rows, tick: int, control: Array | None) -> Array:
        """[F ẑ; T ẑ; H ẑ], with the control input's part."""
        forecast: Array = np.matvec(
            self.form.theta[rows, :, : self.form.shape.stacked], self.mean[tick % self.depth, rows]
        )
        return forecast if control is None else forecast + np.matvec(self.form.drive[rows], control)

    def innovation_covariance(self, rows: Rows, tick: int, stated: Array | None) -> Array:
        form = self.form.take(rows)
        sense = form.theta[:, -self._ny :]
        return sense @ sources(form, self.carried[tick % self.depth, rows], stated) @ sense.mT

    def scores(self, rows: Rows, tick: int, innovations: Array, present: Mask, stated: Array | None) -> Array:
        """`standard_scores`, (groups, 2 · values), for a bank with a single estimator."""
        assert self._tests is not None
        changed = self._changed(rows, tick, present)
        self._tested = present, []
        if changed is not None and isinstance(changed[1], slice) and len(present) <= self._chunk:
            return self._score(rows, tick, innovations, present, stated)
        scores: Array = np.matvec(self._tests[rows], innovations)
        for some, among in self._chunks(*changed) if changed else ():
            own = None if stated is None else stated[among]
            scores[among] = self._score(some, tick, innovations[among], present[among], own)
        return scores

    def _score(self, rows: Rows, tick: int, innovations: Array, present: Mask, stated: Array | None) -> Array:
        form = self.form.take(rows)
        known = innovation(form, sources(form, self.carried[tick % self.depth, rows], stated), present)
        self._tested[1].append(known)
        return standard_scores(known.S, present, innovations[..., None], known.inverse)[..., 0]

    def update(
        self,
        rows: Rows,
        tick: int,
        forecast: Array,
        innovations: Array,
        present: Mask,
        stated: Array | None,
        final: bool,
    ) -> Fused | None:
        """Take in one tick's readings. Only the `final` tick of a refiltering is fused."""
        if self._tested[0] is not present:
            self._tested = None, []
        changed = self._changed(rows, tick, present)
        correction, *fusion = self._correct(rows, tick, changed, innovations, present, stated, final)
        stacked = self.form.shape.stacked
        corrected = forecast[:, : correction.shape[1]] + correction
        self.mean[(tick + 1) % self.depth, rows] = corrected[:, :stacked]
        if not (final and fusion):
            return None
        (weights, covariance), local = fusion, corrected[:, stacked:]
        return Fused(np.matvec(weights, local), covariance.copy(), weights, local, changed is None)

    def _changed(self, rows: Rows, tick: int, present: Mask) -> tuple[Rows, Rows] | None:
        """The groups that need covariance work: as rows of the bank, and as places among `rows`."""
        pattern, offline = self._pattern[tick % self.depth, rows], self.form.shape.offline
        if pattern.tobytes() == present.tobytes():
            return None
        if len(present) == 1 and not offline:
            return rows, slice(None)
        (among,) = (pattern == _UNSETTLED if offline else pattern != present).any(axis=1).nonzero()
        if len(among) == len(present):
            return rows, slice(None)
        return (self._all[rows][among], among) if len(among) else None

    def _correct(
        self,
        rows: Rows,
        tick: int,
        changed: tuple[Rows, Rows] | None,
        innovations: Array,
        present: Mask,
        stated: Array | None,
        final: bool,
    ) -> list[Array]:
        """What `_recur` returns, from the cache where that holds, with the gain applied to the innovation."""
        if changed is None:
            self._stay(rows, tick)
            return _applied([part[rows] for part in self._steady], innovations)
        everyone = isinstance(changed[1], slice)
        if everyone and len(present) <= self._chunk:
            return _applied(self._recur(rows, tick, present, stated, final), innovations)
        gains, *fusion = self._steady if final else [self._steady[0][:, : self.form.shape.stacked]]
        if everyone:
            parts = [
                np.empty((len(present), *shape))
                for shape in (gains.shape[1:2], *(p.shape[1:] for p in fusion))
            ]
        else:
            self._stay(rows, tick)
            parts = _applied([gains[rows], *(part[self._all[rows]] for part in fusion)], innovations)
        for some, among in self._chunks(*changed):
            found = self._recur(some, tick, present[among], None if stated is None else stated[among], final)
            for part, own in zip(parts, _applied(found, innovations[among]), strict=True):
                part[among] = own
        return parts

    def _stay(self, rows: Rows, tick: int) -> None:
        """Carry a steady covariance on. All the slots that have a group's pattern hold the same one."""
        slot, following = tick % self.depth, (tick + 1) % self.depth
        pattern = self._pattern[slot, rows]
        if pattern.tobytes() != self._pattern[following, rows].tobytes():
            self.carried[following, rows], self._pattern[following, rows] = self.carried[slot, rows], pattern

    def _chunks(self, rows: Rows, among: Rows) -> list[tuple[Rows, Rows]]:
        """Pieces whose temporary arrays fit the processor's cache."""
        return [
            (_part(rows, piece), _part(among, piece)) for piece in pieces(len(self._all[rows]), self._chunk)
        ]

    def _recur(self, rows: Rows, tick: int, present: Mask, stated: Array | None, final: bool) -> list[Array]:
        """The gain and, for a tick that is fused, the weights and the covariance."""
        form, following = self.form.take(rows), (tick + 1) % self.depth
        before = self.carried[tick % self.depth, rows]
        known = self._tested[1].pop(0) if self._tested[1] else None
        gain, after, joint, _ = step(form, before, present, stated, final and self._fuses, known)
        self.carried[following, rows] = after
        self._pattern[following, rows] = _UNSETTLED
        found = [gain]
        if joint is not None:
            weights = fusion_weights(form, joint, self.trusted[rows])
            covariance = symmetrise(weights @ joint @ weights.mT + future_noise(form, before))
            variances = covariance.reshape(len(covariance), -1)[:, :: covariance.shape[-1] + 1]
            np.abs(variances, out=variances)  # a variance of zero may round to either side
            found += [weights, covariance]
        if final and stated is None:
            self._settle(rows, tick, present, before, after, found)
        return found

    def _settle(
        self, rows: Rows, tick: int, present: Mask, before: Array, after: Array, found: list[Array]
    ) -> None:
        """Cache what was `found` for the groups whose covariance has stopped changing."""
        corner = after[:, :1, :1]
        moved = np.abs(corner - before[:, :1, :1]) > 2 * self._tolerance * np.abs(corner)
        if np.count_nonzero(moved) == len(after):
            return  # one entry is enough to tell
        allowed = self._tolerance * outer(np.sqrt(np.abs(diagonal(after))))
        still, offline = (np.abs(after - before) <= allowed).all(axis=(1, 2)), self.form.shape.offline
        if not offline:
            still &= present.any(axis=1)  # a variance that only grows must not be frozen
        if not np.count_nonzero(still):
            return
        settled = self._all[rows][still]
        self._pattern[:, settled] = _UNSETTLED
        self._pattern[(tick + 1) % self.depth, settled] = present[still]
        for cache, part in zip(self._steady, found, strict=True):
            cache[settled] = part[still]
        if self._tests is not None and not offline:
            S = self.innovation_covariance(settled, tick, None)
            self._tests[settled] = innovation_tests(S, present[still])

    def unsettle(self, rows: Rows | int) -> None:
        """Drop the cached steady state."""
        self._pattern[:, rows] = _UNSETTLED
        self._tested = None, []

    def retune(self, row: int, form: Form) -> None:
        self.form = self.form.put(row, form)
        self.unsettle(row)

    def set(self, row: int, tick: int, mean: Array, carried: Array) -> None:
        self.mean[tick % self.depth, row], self.carried[tick % self.depth, row] = mean, carried
        self.unsettle(row)

    def get(self, row: int, tick: int) -> tuple[Array, Array]:
        return self.mean[tick % self.depth, row].copy(), self.carried[tick % self.depth, row].copy()

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        """Give every estimator the same prior for z."""
        form = self.form.one(row)
        self.set(row, tick, form.spread @ mean, form.carry(mean, covariance))

    def jolt(self, row: int, tick: int, variances: Array) -> None:
        """Allow for a jump of z that the model knows nothing of. It is an error of every estimator alike."""
        lift, size = self.form.lift[row, :, : len(variances)], self.form.shape.carried
        self.carried[tick % self.depth, row, :size, :size] += (lift * variances) @ lift.T
        self.unsettle(row)

    def widen(self, row: int, tick: int, covariance: Array) -> None:
        """As `jolt`, for a jump of the first parts of z with this covariance."""
        lift, size = self.form.lift[row, :, : len(covariance)], self.form.shape.carried
        self.carried[tick % self.depth, row, :size, :size] += lift @ covariance @ lift.T
        self.unsettle(row)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        """Predict from `tick` to `target` with no readings; if the clock has stepped back, only relabel."""
        mean, carried = coast(self.form.one(row), *self.get(row, tick), control, max(target - tick, 0))
        self.set(row, target, mean, carried)

    def block(self, estimator: int) -> slice:
        """Where one estimator lies in the stack."""
        sizes = self.form.shape.sizes
        return slice(sum(sizes[:estimator]), sum(sizes[: estimator + 1]))

    def retrace(self, row: int, tick: int, present: Mask, stated: Array | None) -> Step:
        """The step of the recursion that a group took at a recent tick."""
        return step(self.form.one(row), self.carried[tick % self.depth, row], present, stated)

    def rein_in(self, rows: Indices, tick: int, vague: Array) -> None:
        """Restart, from the others, each estimator whose variance has grown far past `vague` (of z).

        On an unstable plant, a sensor that stays silent would otherwise overflow the joint covariance.
        """
        shape = self.form.shape
        bound = np.matvec(self.form.spread[rows] ** 2, vague)
        variances = diagonal(self.carried[tick % self.depth, rows])[:, : shape.stacked]
        lost = variances > 1e4 * bound
        for place in np.flatnonzero(lost.any(axis=1)):
            row = int(rows[place])
            blocks = [self.block(estimator) for estimator in range(len(shape.sizes))]
            gone = np.repeat([lost[place, block].any() for block in blocks], shape.sizes)
            if gone.all():
                continue
            mean, carried = self.get(row, tick)
            spread, joint = self.form.spread[row], carried[: shape.stacked, : shape.stacked]
            weights = best_weights(joint, spread, 1e-10 * bound[place])
            if (diagonal(spread @ weights @ joint @ weights.T @ spread.T) > bound[place])[gone].any():
                continue  # the others know no better
            at = np.flatnonzero(gone)
            mean[at] = (spread @ weights @ mean)[at]
            carried[at, :], carried[:, at] = 0.0, 0.0
            carried[at, at] = bound[place, at]
            self.set(row, tick, mean, carried)
