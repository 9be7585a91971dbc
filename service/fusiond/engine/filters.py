"""The banks of estimators that serve groups of one shape, and what is done to all of them alike."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fusiond.engine.blueprint import Blueprint, Forms
from fusiond.estimation.bank import Bank
from fusiond.estimation.form import Batcher
from fusiond.estimation.linalg import Array, Indices, Mask, Rows, diagonal, outer, reciprocal
from fusiond.estimation.sight import Scales
from fusiond.estimation.system import System

_VAGUE = 1e6  # a prior this many times the natural variance leaves no mark on the estimate
_EXACT = 1e-13
_AS_GOOD_AS_LEARNED = 1e-3


def _jumps(system: System, variances: Array) -> Array:
    H = system.sense[:, : system.core]
    result: Array = (H * variances) @ H.T
    return result


def _signal_and_noise(forms: Forms) -> Array:
    """Each value's variance under a jump of the state by its natural size, and that of its own noise."""
    system = forms.system
    return np.array(
        [diagonal(_jumps(system, forms.scales.core)), diagonal(system.noise)[-len(system.sense) :]]
    )


class Plans:
    """The blueprints and forms of groups of one shape, gathered one group at a time."""

    def __init__(self) -> None:
        self.blueprints: list[Blueprint] = []
        self.systems: dict[int, System] = {}  # by row, where they are not the blueprint's: a worker's
        self.scales: list[Scales] = []
        self.signal_and_noise: list[Array] = []
        self.calibrations: list[tuple[Array, Array]] = []
        self.forms: dict[str, Batcher] = {}

    def add(self, blueprint: Blueprint, forms: Forms | None, calibration: tuple[Array, Array]) -> None:
        self.blueprints.append(blueprint)
        self.calibrations.append(calibration)
        if forms is not None:
            if forms.system is not blueprint.system:
                self.systems[len(self.blueprints) - 1] = forms.system
            self.scales.append(forms.scales)
            self.signal_and_noise.append(_signal_and_noise(forms))
            for name in ("watch", "main", "local"):
                if (form := getattr(forms, name)) is not None:
                    self.forms.setdefault(name, Batcher(form)).add(form)


class Filters:
    """`main` gives the estimates. `watch` is one filter over all the sensors, by which the guard and the
    learner judge readings; under measurement fusion it is `main` itself."""

    def __init__(self, plans: Plans, depth: int) -> None:
        self.blueprints = blueprints = plans.blueprints
        first = blueprints[0]
        tolerance = _AS_GOOD_AS_LEARNED if first.unknowns.entries else _EXACT
        self.banks = {
            name: Bank(forms.result(), depth, tolerance, fuses=name != "watch")
            for name, forms in plans.forms.items()
        }
        # Those that use each reading at its own tick: all but offline_gain's. The watch comes first.
        self.stamped = {name: bank for name, bank in self.banks.items() if not bank.form.shape.offline}
        self.main = self.banks["main"]
        self.watch = self.banks.get("watch", self.main)
        self._systems = plans.systems
        self._sizes = self.system(0).size, self.system(0).core
        self.calibration = np.array(plans.calibrations)  # (groups, 2, values): the stated offsets and scales
        self.signal_and_noise = np.array(plans.signal_and_noise)
        self._core = np.array([scales.core for scales in plans.scales])
        self._vague = np.array([scales.vague for scales in plans.scales]) * _VAGUE
        self._reader = None
        if first.moment_from_estimate:
            nd, size = first.system.core, self.watch.form.shape.stacked
            self._reader = np.zeros((len(blueprints), nd, size))
            for reader, blueprint in zip(self._reader, blueprints, strict=True):
                reader[:, : blueprint.whole.restore.shape[1]] = blueprint.whole.restore[:nd]

    def system(self, row: int) -> System:
        return self._systems.get(row) or self.blueprints[row].system

    def retune(self, row: int, forms: Forms) -> None:
        for name, bank in self.banks.items():
            form = getattr(forms, name)
            if form.basis.shape != bank.form.basis.shape[1:]:  # a rank that rounding has changed
                form = replace(form, basis=bank.form.basis[row])
            bank.retune(row, form)
        self._systems[row], self.signal_and_noise[row] = forms.system, _signal_and_noise(forms)
        self._core[row], self._vague[row] = forms.scales.core, forms.scales.vague * _VAGUE

    def _over_z(self, variances: Array, bank: Bank, copies: bool = False) -> Array:
        """Variances of d, repeated for each ξ. A smoother's copies of x get none, or their own."""
        size, core = self._sizes
        base = np.tile(variances, size // core)
        extra = bank.form.spread.shape[-1] - size
        rest = np.tile(variances.max(axis=-1, keepdims=True) * copies, extra)
        return np.concatenate([base, rest], axis=-1)

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        """From a prior for d."""
        mean, covariance = self.system(row).prior(mean, covariance)
        for bank in self.banks.values():
            extra = (0, bank.form.spread.shape[-1] - len(mean))
            bank.start(row, tick, np.pad(mean, extra), np.pad(covariance, extra))

    def prior_from(self, row: int, readings: Array) -> tuple[Array, Array]:
        """A prior for d where none is stated: vague, about the least-squares fit to the first readings."""
        system, vague = self.system(row), self._vague[row]
        moment = system.stationary_moment() if self.blueprints[row].starts_stationary else None
        if moment is not None:
            return np.zeros(system.core), moment
        there = readings == readings
        H = system.sense[there, : system.core] * np.sqrt(vague)
        norms = reciprocal(np.linalg.norm(H, axis=1))
        fit = np.linalg.lstsq(H * norms[:, None], readings[there] * norms, rcond=1e-6)[0]
        return fit * np.sqrt(vague), np.diag(vague)

    def forgets_within(self, row: int, ticks: int) -> bool:
        """Whether a vague prior would shrink to a confident one in so many ticks."""
        system = self.system(row)
        decay = np.abs(np.linalg.eigvals(system.step[: system.core, : system.core])).min()
        return not self.blueprints[row].starts_stationary and bool(min(decay, 1.0) ** ticks < 0.1)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        for bank in self.stamped.values():
            bank.coast(row, tick, target, control)

    def restart_offline(self, row: int, tick: int) -> None:
        """Its expected covariance knows nothing of a total silence, so it starts again from its own
        estimate."""
        bank, system = self.main, self.system(row)
        mean = np.linalg.lstsq(bank.form.spread[row], bank.mean[tick % bank.depth, row])[0][: system.core]
        prior = self.prior_from(row, system.sense[:, : system.core] @ mean)
        for slot in range(bank.depth):
            bank.start(row, slot, *system.prior(*prior))

    def jumps(self, row: int) -> Array:
        """The covariance of the readings under a jump of the state by its natural size."""
        return _jumps(self.system(row), self._core[row])

    def jolt(self, row: int, tick: int, size: float, banks: Iterable[Bank]) -> None:
        for bank in banks:
            bank.jolt(row, tick, size * self._over_z(self._core[row], bank))

    def moment(self, rows: Rows, tick: int) -> Array:
        """x̂ x̂ᵀ + P for d, where the noise follows the estimate."""
        assert self._reader is not None
        reader, slot, size = self._reader[rows], tick % self.watch.depth, self.watch.form.shape.carried
        mean = np.matvec(reader, self.watch.mean[slot, rows])
        return outer(mean) + reader @ self.watch.carried[slot, rows, :size, :size] @ reader.mT

    def follow_estimate(self, rows: Rows, tick: int) -> None:
        moment = self.moment(rows, tick)
        for bank in self.banks.values():
            size = bank.form.shape.carried
            bank.carried[tick % bank.depth, rows, size:, size:] = moment
            bank.unsettle(rows)

    def rein_in(self, rows: Indices, tick: int) -> None:
        for bank in self.stamped.values():
            if len(bank.form.shape.sizes) > 1:
                bank.rein_in(rows, tick, self._over_z(self._vague[rows], bank, copies=True))

    def trust(self, row: int, trusted: Mask) -> None:
        """Leave the others out of the weights, unless a state would then go unseen."""
        bank = self.main
        if len(bank.form.shape.sizes) > 1:
            if not bank.form.visible[row, trusted].any(axis=0).all():
                trusted = np.ones_like(trusted)
            if (bank.trusted[row] != trusted).any():
                bank.trusted[row] = trusted
                bank.unsettle(row)
