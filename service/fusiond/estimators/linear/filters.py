"""The banks of estimators that serve groups of one shape, and what is done to all of them alike."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.bank import Bank, Fused
from fusiond.estimation.form import Batcher
from fusiond.estimation.linalg import Array, Indices, Mask, Rows, diagonal, outer, reciprocal, symmetrise
from fusiond.estimation.recursion import future_noise
from fusiond.estimation.sight import Scales
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.estimation.system import System
from fusiond.estimation.weights import best_weights
from fusiond.intake.grid import checked_tick
from fusiond.intake.window import Readings
from fusiond.model.group import Forms, GroupModel

_VAGUE = 1e6  # a prior this many times the natural variance leaves no mark on the estimate
_STEPPED = 1000  # ticks, which take about a second
_EXACT = 1e-13  # the relative change of a covariance in a tick that counts as none
_AS_GOOD_AS_LEARNED = 1e-3  # the same, where the parameters are no more exact than that


class Prediction(NamedTuple):
    """What the watch expected of one tick's readings. Arrays are (groups, values)."""

    readings: Readings
    forecast: Array  # as `Bank.forecast` gives it
    innovations: Array  # 0 where there is no reading
    present: Mask


def _jumps(forms: Forms) -> Array:
    H = forms.system.sense[:, : forms.system.core]
    result: Array = (H * forms.scales.core) @ H.T
    return result


def _figures(forms: Forms, jumps: Array) -> Array:
    """By value: its variance under a jump of the state by its natural size; that of its own noise; and how
    far the first state moves in such a jump, for each unit that the value does."""
    system, core = forms.system, forms.scales.core
    signal = diagonal(jumps)
    along = system.sense[:, : system.core] @ (core * system.target[0, : system.core])
    return np.array([signal, diagonal(system.noise)[-len(signal) :], np.abs(along) * reciprocal(signal)])


class Plans:
    """The forms of groups of one shape, gathered one group at a time."""

    def __init__(self) -> None:
        self.systems: dict[int, System] = {}  # by row, where they are not the model's: a worker's
        self.scales: list[Scales] = []
        self.figures: list[Array] = []
        self.jumps: list[Array] = []
        self.forms: dict[str, Batcher] = {}

    def add(self, model: GroupModel, forms: Forms | None) -> None:
        if forms is None:
            return
        if forms.system is not model.system:
            self.systems[len(self.scales)] = forms.system
        self.scales.append(forms.scales)
        self.jumps.append(jumps := _jumps(forms))
        self.figures.append(_figures(forms, jumps))
        for name in ("watch", "main", "local"):
            if (form := getattr(forms, name)) is not None:
                self.forms.setdefault(name, Batcher(form)).add(form)


class Filters:
    """`main` gives the estimates. `watch` is one filter over all the sensors, by which the guard and the
    learner judge readings; under measurement fusion it is `main` itself."""

    def __init__(self, models: list[GroupModel], plans: Plans, depth: int, fuses: bool = True) -> None:
        """`depth` is how many ticks each bank keeps."""
        self.models, first = models, models[0]
        tolerance = _AS_GOOD_AS_LEARNED if first.unknowns.entries else _EXACT
        self.banks = {
            name: Bank(forms.result(), depth, tolerance, fuses=fuses and name != "watch")
            for name, forms in plans.forms.items()
        }
        self.offline = first.offline
        self.varying: Callable[[int, int], Forms | None] | None = None  # the forms of a row at a tick
        self._leaps: dict[int, dict[int, float]] = {}  # by row, then tick: the size of each recent one
        self._all = np.arange(len(models))
        # Those that use each reading at its own tick: all but offline_gain's. The watch comes first.
        self.stamped = {name: bank for name, bank in self.banks.items() if not bank.form.shape.offline}
        self.main = self.banks["main"]
        self.watch = self.banks.get("watch", self.main)
        self._systems = plans.systems
        self._sizes = self.system(0).size, self.system(0).core
        # (groups, values), as `_figures` describes them
        self.signal, self.noise, self.reach = np.array(plans.figures).transpose(1, 0, 2)
        # (groups, values, values): the readings' covariance under a jump of the state by its natural size
        self.jumps = np.array(plans.jumps)
        self._core = np.array([scales.core for scales in plans.scales])
        self._vague = np.array([scales.vague for scales in plans.scales]) * _VAGUE
        self._reader = None
        if first.moment_from_estimate:
            nd, size = first.system.core, self.watch.form.shape.stacked
            self._reader = np.zeros((len(models), nd, size))
            for row in range(len(models)):
                self._set_reader(row)

    def _set_reader(self, row: int) -> None:
        if self._reader is not None:
            restore = self.models[row].whole.restore
            self._reader[row] = 0.0
            self._reader[row, :, : restore.shape[1]] = restore[: self._sizes[1]]

    def reset(self, row: int, forms: Forms) -> None:
        """The row has a new group, or its group starts again."""
        self.retune(row, forms)
        self._set_reader(row)
        self._leaps.pop(row, None)
        self.main.trusted[row] = True
        if forms.system is self.models[row].system:
            del self._systems[row]

    def system(self, row: int) -> System:
        return self._systems.get(row) or self.models[row].system

    def _vary(self, rows: Rows, tick: int) -> None:
        for row in self._all[rows].tolist() if self.varying is not None else ():
            if self.varying is not None and (forms := self.varying(row, tick)) is not None:
                self.retune(row, forms)

    def predict(self, readings: Readings) -> Prediction:
        rows, tick, values, _, control = readings
        self._vary(rows, tick)
        if self._reader is not None:
            self._follow_estimate(rows, tick)
        forecast, present = self.watch.forecast(rows, tick, control), values == values
        innovations = np.where(present, values - forecast[:, -values.shape[1] :], 0.0)
        return Prediction(readings, forecast, innovations, present)

    def update(self, prediction: Prediction, believed: Mask, final: bool) -> dict[str, Fused | None]:
        """Take the believed readings into every bank that goes by stamps. Only the `final` tick is fused."""
        (rows, tick, values, stated, control), forecast, innovations, _ = prediction
        fused = {}
        for name, bank in self.stamped.items():
            if bank is not self.watch:
                forecast = bank.forecast(rows, tick, control)
                innovations = np.where(believed, values - forecast[:, -values.shape[1] :], 0.0)
            fused[name] = bank.update(rows, tick, forecast, innovations, believed, stated, final)
        return fused

    def leap_again(self, rows: Rows, tick: int) -> None:
        """After an `update` that is not final: the prediction for the next tick has just lost its leap."""
        if self._leaps:
            for row in self._leaps.keys() & self._all[rows].tolist():
                if size := self._leaps[row].get(tick + 1):
                    self._jolt(row, tick + 1, size, list(self.stamped.values()))

    def update_offline(self, readings: Readings) -> Fused | None:
        """Each estimator takes the reading that it is given, whatever its stamp."""
        rows, tick, values, _, _ = readings
        self._vary(rows, tick)
        forecast, present = self.main.forecast(rows, tick, None), values == values
        innovations = np.where(present, values - forecast[:, -values.shape[1] :], 0.0)
        return self.main.update(rows, tick, forecast, innovations, present, None, True)

    def local_estimates(self, row: int, readings: Readings) -> tuple[list[float], list[float]]:
        """Each estimator's first state and its deviation, at a tick that has just been filtered. NaN for one
        that cannot see it."""
        (rows, tick, values, stated, control), bank = readings, self.main
        form, present = bank.form.one(row), values[0] == values[0]
        step = bank.retrace(row, tick, present, None if stated is None else stated[0])
        forecast, n = bank.forecast(rows, tick, control)[0], form.shape.states
        innovations = np.where(present, values[0] - forecast[-len(present) :], 0.0)
        means = (forecast[: -len(present)] + step.gain @ innovations)[form.shape.stacked :: n]
        assert step.joint is not None
        variances = diagonal(step.joint)[::n] + future_noise(form, bank.carried[tick % bank.depth, row])[0, 0]
        own = np.where(form.visible[:, 0], [means, np.sqrt(np.abs(variances))], np.nan)
        return own[0].tolist(), own[1].tolist()

    def retune(self, row: int, forms: Forms) -> None:
        for name, bank in self.banks.items():
            form = getattr(forms, name)
            if form.basis.shape != bank.form.basis.shape[1:]:  # a rank that rounding has changed
                form = replace(form, basis=bank.form.basis[row])
            bank.retune(row, form)
        self._systems[row] = forms.system
        self.jumps[row] = jumps = _jumps(forms)
        self.signal[row], self.noise[row], self.reach[row] = _figures(forms, jumps)
        self._core[row], self._vague[row] = forms.scales.core, forms.scales.vague * _VAGUE

    def _over_z(self, variances: Array, bank: Bank, copies: bool = False) -> Array:
        """Variances of d, repeated for each ξ. A smoother's copies of x get none, or their own."""
        size, core = self._sizes
        parts = [variances] * (size // core)
        if extra := bank.form.spread.shape[-1] - size:
            parts += [variances.max(axis=-1, keepdims=True) * copies] * extra
        return np.concatenate(parts, axis=-1)

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:
        """From a prior for d."""
        self._leaps.pop(row, None)
        mean, covariance = self.system(row).prior(mean, covariance)
        for bank in self.banks.values():
            extra = (0, bank.form.spread.shape[-1] - len(mean))
            bank.start(row, tick, np.pad(mean, extra), np.pad(covariance, extra))

    def prior_from(self, row: int, readings: Array) -> tuple[Array, Array]:
        """A prior for d where none is stated: vague, about the least-squares fit to the first readings."""
        system, vague = self.system(row), self._vague[row]
        moment = system.stationary_moment() if self.models[row].starts_stationary else None
        if moment is not None:
            return np.zeros(system.core), moment
        there, mean, variances = readings == readings, np.zeros(system.core), vague.copy()
        states = self.models[row].group.model.states
        for place, state in enumerate(states.values() if isinstance(states, dict) else ()):
            if state.start is not None:  # equations may state the start of some states only
                mean[place], variances[place] = state.start.mean, state.start.std**2
        vague, readings = (
            np.where(variances == vague, vague, 0.0),
            readings - system.sense[:, : system.core] @ mean,
        )
        H = system.sense[there, : system.core] * np.sqrt(vague)
        norms = reciprocal(np.linalg.norm(H, axis=1))
        fit = np.linalg.lstsq(H * norms[:, None], readings[there] * norms, rcond=1e-6)[0]
        return mean + fit * np.sqrt(vague), np.diag(variances)

    def forgets_within(self, row: int, ticks: int) -> bool:
        """Whether a vague prior would shrink to a confident one in so many ticks."""
        system = self.system(row)
        decay = np.abs(np.linalg.eigvals(system.step[: system.core, : system.core])).min()
        return not self.models[row].starts_stationary and bool(min(decay, 1.0) ** ticks < 0.1)

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:
        if self.offline:
            self._restart_offline(row, tick)
        # Where the matrices vary, the end of a gap is taken tick by tick.
        stepped = range(max(tick, target - _STEPPED), target) if self.varying is not None else range(0)
        for bank in self.stamped.values():
            bank.coast(row, tick, stepped[0] if stepped else target, control)
        for each in stepped:
            self._vary(self._all[row, None], each)
            for bank in self.stamped.values():
                bank.coast(row, each, each + 1, control)

    def _restart_offline(self, row: int, tick: int) -> None:
        """Its expected covariance knows nothing of a total silence, so it starts again from its own
        estimate."""
        bank, system = self.main, self.system(row)
        mean = np.linalg.lstsq(bank.form.spread[row], bank.mean[tick % bank.depth, row])[0][: system.core]
        prior = self.prior_from(row, system.sense[:, : system.core] @ mean)
        for slot in range(bank.depth):
            bank.start(row, slot, *system.prior(*prior))

    def leap(self, row: int, tick: int, size: float, current: int) -> None:
        """The state has jumped at `tick`, with `size` times the variance of `jumps`."""
        leaps = self._leaps.setdefault(row, {})
        leaps[tick] = leaps.get(tick, 0.0) + size
        self._jolt(row, tick, size, list(self.stamped.values()))
        if self.offline:
            self._jolt(row, current, size, [self.main])

    def leap_by(self, row: int, tick: int, variance: float, current: int) -> None:
        """The same, given the whole variance of the leap in the first value, and perhaps not for the first
        time."""
        more = variance / self.signal[row, 0] - self._leaps.get(row, {}).get(tick, 0.0)
        if more > 0:
            self.leap(row, tick, more, current)

    def settle_leaps(self, rows: Indices, stop: int) -> dict[int, dict[int, float]]:
        """Hands over, by row and tick, the leaps before `stop`, which will not be filtered again."""
        settled = {}
        for row in self._leaps.keys() & rows.tolist():
            leaps = self._leaps.pop(row)
            settled[row] = {tick: size for tick, size in sorted(leaps.items()) if tick < stop}
            if later := {tick: size for tick, size in leaps.items() if tick >= stop}:
                self._leaps[row] = later
        return settled

    def _jolt(self, row: int, tick: int, size: float, banks: list[Bank]) -> None:
        for bank in banks:
            bank.jolt(row, tick, size * self._over_z(self._core[row], bank))

    def widen(self, row: int, tick: int, covariance: Array) -> None:
        """Add process noise to the predictions of d for this tick."""
        for bank in self.stamped.values():
            bank.widen(row, tick, covariance)

    def leaps_at(self, tick: int) -> dict[int, Array]:
        """By row, the variances that leaps have added to d in this tick."""
        return {row: own[tick] * self._core[row] for row, own in self._leaps.items() if tick in own}

    def moment(self, rows: Rows, tick: int) -> Array:
        """X: as the recursion carries it or, where the noise follows the estimate, x̂ x̂ᵀ + P for d."""
        slot, size = tick % self.watch.depth, self.watch.form.shape.carried
        if self._reader is None:
            return self.watch.carried[slot, rows, size:, size:]
        reader = self._reader[rows]
        mean = np.matvec(reader, self.watch.mean[slot, rows])
        return outer(mean) + reader @ self.watch.carried[slot, rows, :size, :size] @ reader.mT

    def _follow_estimate(self, rows: Rows, tick: int) -> None:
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

    def save(self, row: int, tick: int, belief: bool = True) -> dict[str, Any]:
        """The banks' predictions for `tick`; and what they say of d together, from which a group with other
        sensors can start."""
        banks = {name: [pack(part) for part in bank.get(row, tick)] for name, bank in self.banks.items()}
        bank, together = self.watch, None
        if belief and not bank.form.shape.offline:
            (mean, carried), stacked, core = bank.get(row, tick), bank.form.shape.stacked, self._sizes[1]
            joint = carried[:stacked, :stacked]
            with np.errstate(all="ignore"):
                weights = best_weights(joint, bank.form.spread[row], 1e-10 * diagonal(joint))[:core]
                together = [pack(weights @ mean), pack(symmetrise(weights @ joint @ weights.T))]
        return {"banks": banks, "belief": together, "leaps": list(self._leaps.get(row, {}).items())}

    def load(self, row: int, tick: int, saved: Saved, unchanged: bool) -> bool:
        """Returns whether the filters now run. `unchanged`: the estimators are the ones that were saved."""
        if unchanged and set(self.banks) <= set(saved["banks"]):
            for name, bank in self.banks.items():
                mean, carried = saved["banks"][name]
                bank.set(
                    row, tick, unpack(mean, bank.mean.shape[2:]), _covariance(carried, bank.carried.shape[2])
                )
            if leaps := {checked_tick(at): abs(float(size)) for at, size in saved.get("leaps", ())}:
                self._leaps[row] = leaps
            return True
        if saved["belief"] is None:
            return False
        (mean, covariance), core = saved["belief"], self._sizes[1]
        self.start(row, tick, unpack(mean, (core,)), _covariance(covariance, core))
        return True


def _covariance(data: bytes, size: int) -> Array:
    covariance = unpack(data, (size, size))
    if diagonal(covariance).min() < -1e-9 * diagonal(covariance).max():
        raise ValueError("a variance is negative")
    return covariance
