"""Everything that follows from a group's configuration alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fusiond.config import positions, units
from fusiond.config.group import Group, Sensor
from fusiond.config.states import state_names
from fusiond.config.units import SAME, Conversion
from fusiond.errors import ConfigError, Key
from fusiond.estimation.form import Form, Fusion, stack
from fusiond.estimation.linalg import Array
from fusiond.estimation.offline import offline_form
from fusiond.estimation.plant import Plant
from fusiond.estimation.sight import Scales, Sight, natural_scales, sight
from fusiond.estimation.system import System, lower, with_lag
from fusiond.model import calibration, lowering, tracking
from fusiond.model import varying as in_time
from fusiond.model.choice import Choice, choose
from fusiond.model.derived import Quantities, quantities
from fusiond.model.equations import Equations, equations
from fusiond.model.formula import Formula
from fusiond.model.identity import Identity, identify
from fusiond.model.plant import build_plant
from fusiond.model.resolve import resolve
from fusiond.model.spelling import without_defaults
from fusiond.model.unknowns import find_unknowns
from fusiond.tuning.parameters import Unknowns


class Forms(NamedTuple):
    system: System  # at lag 0
    scales: Scales
    main: Form
    watch: Form | None  # one filter over all the sensors, where the guard needs it and `main` is not one
    local: Form | None  # an estimator for each sensor, where they are asked for and `main` has none


def _uncompressed(form: Form) -> Form:
    """It takes the readings as they are, to the same effect, and so shares its work with their tests."""
    return replace(form, basis=np.zeros((0, 0)))


def _tails(plant: Plant) -> Array:
    """By value, how much further than Gaussian noise its errors reach: products of random variables have
    long tails. With these factors the papers' examples pass the guard."""
    widths = []
    for sensor in plant.sensors:
        mean, variance = sensor.fading
        width = 1 + 3 * variance**0.5 / max(abs(mean), variance**0.5, 1e-300)
        width *= (4 if sensor.multiplicative else 1) * (1 if plant.perturbation is None else 2)
        widths += [width] * len(sensor.observation)
    return np.array(widths)


@lru_cache(maxsize=16)
def _equations(model: "GroupModel") -> System:
    """A group that learns nothing seldom needs them once it runs. They are large, and quick to make again."""
    return lower(build_plant(model.group))


@lru_cache(maxsize=64)
def _plant_at(model: "GroupModel", tick: int) -> Plant:
    """Late readings and predictions ask for each tick several times."""
    if not model.written.varying:
        return model.plant
    return build_plant(resolve(in_time.at(model.written, tick * model.group.period)))


class GroupModel:
    """Raises ConfigError, with a key inside the group, for a model that cannot be estimated."""

    def __init__(self, group: Group, varying: bool = False) -> None:
        lowering.check_keys(group)
        plain = lowering.lower(in_time.at(calibration.as_estimated(group)))
        if not group.varying and (plain.model.continuous or not lowering.may_need_cubature(plain)):
            plain = without_defaults(plain)
        products = [sensor.multiplicative for sensor in group.sensors.values() if sensor.multiplicative]
        # Its configuration says how it varies: `forms_at` has it.
        self.in_time = bool(group.varying) or any(own.initial_variance is not None for own in products)
        varying = varying or self.in_time
        self.written, self.group = group, resolve(plain)
        resolved, self._conversions = self.group, units.conversions(group)
        assert resolved.fusion is not None
        calibration.check_widths(group, resolved)
        self.is_corrected = calibration.needs_correction(group)
        self.fusion: Fusion = resolved.fusion
        self.offline = resolved.estimator == "offline_gain"
        self.varying = varying  # the matrices change with time, so no part of the state stays unseen
        # Of a group that is linearised about its estimate. It learns and guards in its own way.
        self.scheme = tracking.scheme(resolved) if positions.is_linearised(resolved) else None
        self.states = len(resolved.model.transition or ())
        self.choice = Choice("nonlinear")
        self.starts_stationary = self.moment_from_estimate = False
        self._kept: System | None = None
        self._identity: Identity | None = None
        self.equations: Equations | None = None  # of a group that needs the cubature filter
        self.formula = None if group.formula is None else Formula(group)
        self.quantities: Quantities | None = quantities(resolved)
        if self.formula is not None:
            self.choice = Choice("formula")
        elif lowering.cubature_reason(resolved):
            self.choice, self.equations = Choice("cubature"), equations(resolved)
        if self.choice.kind == "nonlinear" and self.scheme is None:
            self._lower(plain)
            if self.in_time and (unknown := self.learned):
                raise ConfigError(unknown[0], "cannot be learned while the model varies with time: state it")
        else:
            none = (False,) * len(resolved.sensors)
            self.unknowns = Unknowns((), none, none, none)
            if varying:
                raise ConfigError(
                    ("model",), "cannot vary with time beside anchors, a location, a `function` or equations"
                )

    def _lower(self, group: Group) -> None:
        resolved = self.group
        with np.errstate(all="ignore"):
            try:
                self.unknowns, plant = find_unknowns(group, resolved, build_plant(resolved))
                self._kept = lower(plant) if self.unknowns else None
                system = self.system
                self._scales = natural_scales(system)
                self._sights: dict[tuple[tuple[int, ...], int], Sight] = {}
                self.whole = self._look(range(len(plant.sensors)), 0)
                stationary = system.stationary_moment() is not None
                if not all(np.isfinite(part).all() for part in (*self._scales, system.noise)):
                    raise np.linalg.LinAlgError
            except (np.linalg.LinAlgError, OverflowError):
                raise ConfigError(("model",), "has numbers too large or too small to compute with") from None
        self.tails = _tails(plant)
        self._check_sight()
        self.choice = Choice("linear") if self.varying else choose(resolved, plant, self.unknowns)

        needs_moment, driven = len(system.loadings) > 0, bool(plant.control.size)
        # With no `initial`, the plant's own steady state serves as the prior.
        self.starts_stationary = (self.offline or needs_moment) and stationary and not driven
        # X is x̂ x̂ᵀ + P, for want of a start to carry it from, or because an input moves it.
        uncarried = driven or (resolved.model.initial is None and not stationary)
        self.moment_from_estimate = needs_moment and uncarried and not self.offline

    @property
    def system(self) -> System:
        return self._kept or _equations(self)

    @property
    def plant(self) -> Plant:
        return self.system.plant

    def _check_sight(self) -> None:
        unseen = np.flatnonzero(~self.whole.states)
        if unseen.size:
            which = ", ".join(state_names(self.group)[state] for state in unseen)
            raise ConfigError(
                ("sensors",),
                f"cannot see {which}, even together, "
                "and the plant is not stable there, so the error would grow without bound. "
                "Add a sensor that sees it",
            )

    @property
    def learned(self) -> list[Key]:
        if self.scheme is not None:
            return tracking.learned_keys(self.group, self.scheme)
        if self.equations is not None:
            return list(self.equations.learned)
        keys = [entry.key(self.plant) for entry in self.unknowns.entries]
        if isinstance(states := self.group.model.states, dict) and keys[:1] == [("model", "process_noise")]:
            drifts: list[Key] = [
                ("model", "states", name, "drift") for name, s in states.items() if s.learns_drift
            ]
            keys = drifts + [key for key in keys if key != ("model", "process_noise")]
        for kind, flags in (("offset", self.unknowns.offsets), ("scale", self.unknowns.scales)):
            keys += [
                ("sensors", name, kind) for name, flag in zip(self.group.sensors, flags, strict=True) if flag
            ]
        return list(dict.fromkeys(keys))

    def as_written(self, learned: dict[Key, Any]) -> dict[Key, Any]:
        """Linear equations learn a noise that is held for a tick, and their owner writes a `drift`."""
        states, noise = self.group.model.states, learned.get(("model", "process_noise"))
        if not isinstance(states, dict) or noise is None:
            return learned
        names = [name for name, state in states.items() if state.learns_drift]
        drifts = np.sqrt(np.diag(np.atleast_2d(noise)) * self.group.period).tolist()
        return learned | {
            ("model", "states", name, "drift"): own for name, own in zip(names, drifts, strict=True)
        }

    @property
    def left_to_learn(self) -> Unknowns:
        """By the filters' own learner."""
        none = (False,) * len(self.group.sensors)
        return replace(self.unknowns, offsets=none, scales=none) if self.choice.screen_only else self.unknowns

    @property
    def identity(self) -> Identity:
        """No `cached_property`: that would give each model a dictionary of its own, 0.8 kB."""
        if self._identity is None:
            self._identity = identify(self.written, self.group, self.plant, self._conversions)
        return self._identity

    def calibration(self, sensors: Mapping[str, Sensor] | None = None) -> tuple[Array, Array]:
        """The stated offset and scale of each value, of these resolved sensors or of all."""
        offsets, scales = [], []
        for sensor in (sensors or self.group.sensors).values():
            width = len(sensor.observation or ())
            offsets.append(np.broadcast_to(sensor.offset if isinstance(sensor.offset, list) else 0.0, width))
            scales.append(np.broadcast_to(sensor.scale if isinstance(sensor.scale, list) else 1.0, width))
        return np.concatenate(offsets), np.concatenate(scales)

    def unit_of(self, sensor: str) -> tuple[str | None, Conversion]:
        """The unit that a sensor sends, and how that is converted."""
        return self.written.sensors[sensor].unit or self.group.output.unit, self._conversions.get(
            sensor, SAME
        )

    def _look(self, sensors: Sequence[int], copies: int) -> Sight:
        """Always at the first plant, so that a stored state means the same after every retuning."""
        return sight(with_lag(self.system, copies), sensors, None if self.varying else self._scales)

    def _sight(self, system: System, sensors: Sequence[int]) -> Sight:
        if not system.copies and len(sensors) == len(self.group.sensors):
            return self.whole
        key = tuple(sensors), system.copies
        if (found := self._sights.get(key)) is None:
            found = self._look(sensors, system.copies)
            if self.unknowns or self.varying:  # no other group's forms are made again
                self._sights[key] = found
        return found

    def form(self, system: System, fusion: Fusion, scales: Scales) -> Form:
        """`system` already has its lag."""
        everyone = range(len(self.plant.sensors))
        parties = [everyone] if fusion == "measurement" else [[sensor] for sensor in everyone]
        sights = [self._sight(system, party) for party in parties]
        form = stack(system, fusion, sights, scales)
        if self.varying:  # the rank of H may change
            form = _uncompressed(form)
        return offline_form(form, system, sights) if self.offline and fusion != "measurement" else form

    def forms(self, plant: Plant | None = None, local: bool = False, ahead: Sequence[Plant] = ()) -> Forms:
        system = self.system if plant is None else lower(plant)
        scales = self._scales if plant is None else natural_scales(system)
        aimed = with_lag(system, self.group.lag, [lower(later) for later in ahead])
        whole = self.fusion == "measurement"
        watched = not whole and (self.group.guard or bool(self.unknowns) or self.moment_from_estimate)
        return Forms(
            system,
            scales,
            self.form(aimed, self.fusion, scales),
            _uncompressed(self.form(system, "measurement", scales)) if watched else None,
            self.form(aimed, "matrix", scales) if whole and local else None,
        )

    def forms_at(self, tick: int, age: int, local: bool) -> Forms:
        """Of a group that is `in_time`, `age` ticks after its first. Raises ConfigError."""
        plants = [_plant_at(self, tick + step) for step in range(1 + max(-self.group.lag, 0))]
        forms = self.forms(plants[0].aged(age), local, plants[1:])
        if forms.system.loadings.shape != self.system.loadings.shape:
            raise ConfigError(
                ("model",), "has a variance of fading or perturbation that becomes or ceases to be 0"
            )
        return forms

    @property
    def estimates_locally(self) -> bool:
        """Whether a worker can compute what the centre fuses. Measurement fusion needs all the sensors, and
        so do a noise that follows the fused estimate, and a correction. A worker's matrices do not vary with
        time."""
        return not (
            self.fusion == "measurement" or self.moment_from_estimate or self.is_corrected or self.varying
        )

    def worker_forms(self, sensors: Sequence[int], plant: Plant | None = None) -> Forms:
        """The local estimators of some of the sensors, in the coordinates that the centre uses."""
        oldest = max(len(sensor.ages) for sensor in self.plant.sensors)

        def own(whole: Plant) -> System:
            kept = [whole.sensors[place] for place in sensors]
            padded = [replace(s, ages=s.ages + (0.0,) * (oldest - len(s.ages))) for s in kept]
            return lower(replace(whole, sensors=tuple(padded)))

        system = own(self.plant)
        aimed = with_lag(system, self.group.lag)
        sights = [sight(aimed, [place], self._scales) for place in range(len(sensors))]
        if plant is not None:
            aimed = with_lag(system := own(plant), self.group.lag)
        scales = self._scales if plant is None else natural_scales(lower(plant))
        form = stack(aimed, "matrix", sights, scales)
        return Forms(system, scales, offline_form(form, aimed, sights) if self.offline else form, None, None)
