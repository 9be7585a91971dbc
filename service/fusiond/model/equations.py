"""A resolved group as the cubature filter sees it.

    dx/dt = f(x, u) + w,    y = h(x, u) + v,    0 = g(x, u)

x holds the states and the parameters that are learned, and u the inputs, each held for a tick.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from math import pi
from typing import NamedTuple

import numpy as np

from fusiond.config.equations import State
from fusiond.config.expression import Node
from fusiond.config.group import Group
from fusiond.errors import ConfigError, Key
from fusiond.estimation import mismatch
from fusiond.estimation.linalg import Array, Mask
from fusiond.model.continuous import sampled
from fusiond.model.lowering import symbols_of
from fusiond.model.observability import undetermined
from fusiond.model.plant import build_plant
from fusiond.model.program import Program, linear_form, linear_forms
from fusiond.model.symbols import Symbols

TURNS = {None: 0.0, "rad": 2 * pi, "deg": 360.0}


class Numbers(NamedTuple):
    """All that may differ between groups that are filtered together. A batch adds a leading axis."""

    step: Array  # (n, n + m + 1): x⁺ = step [x, u, 1], where the motion is linear
    slope: Array  # (n, n): ∂f/∂x, where f is linear; zero for matrices in discrete time
    step_noise: Array  # (n, n): what such matrices add in a tick
    density: Array  # (n): the variance that each state gains in a second
    start: Array  # (n)
    start_covariance: Array  # (n, n): zero for a state that has no `start`
    bounds: Array  # (2, n)
    input_variance: Array  # (m)
    noise: Array  # (values, values): 1 on the diagonal where it is learned
    tolerance: Array  # (2, values): as `Sensor.tolerance_parts`
    rate_constants: Array
    reading_constants: Array
    balance_constants: Array


@dataclass(frozen=True)
class Equations:
    names: list[str]
    period: float
    rates: Program | None  # None: the motion is linear, and `numbers.step` is exact
    readings: Program
    balances: Program
    linear_balances: bool
    numbers: Numbers
    # By state
    turns: Array  # a whole turn, or 0 for a state that is no angle
    started: Mask  # it has a `start`
    learns_drift: Mask
    suspects: Mask  # as `mismatch.suspects`
    constant: Mask  # a parameter
    # By value
    value_turns: Array
    linear_values: Mask
    learns_noise: Mask
    tracked: Mask  # it comes with a covariance
    learned: tuple[Key, ...]

    @property
    def is_linear(self) -> bool:
        return self.rates is None and bool(self.linear_values.all())

    @property
    def shape(self) -> Hashable:
        flags = self.turns, self.started, self.learns_drift, self.suspects, self.constant
        values = self.value_turns, self.linear_values, self.learns_noise, self.tracked
        programs = self.rates and self.rates.shape, self.readings.shape, self.balances.shape
        return programs, tuple(part.tobytes() for part in (*flags, *values))

    def transition(self, at: Array, ticks: int = 1) -> Array:
        """∂x⁺/∂x over some ticks, about these states and inputs."""
        from scipy.linalg import expm

        n = len(self.names)
        if self.rates is None:
            return np.linalg.matrix_power(self.numbers.step[:, :n], ticks)
        slope = self.rates.slopes(at, 1e-6 * np.abs(at) + 1e-7)[:, :n]
        result: Array = expm(np.where(np.abs(slope) < 1e100, slope, 0.0) * self.period * ticks)
        return np.where(np.abs(result) < 1e50, result, 0.0)

    def linear_reach(self, at: Array, deviations: Array) -> Array:
        """By state, the largest deviation over which the readings stay about linear, given their own `deviations`.
        The cubature points of a wider belief could fall on another branch, or another turn."""
        n = len(self.names)
        if self.linear_values.all():
            return np.full(n, np.inf)
        sizes = 2.0 ** np.arange(-30, 60)
        moves = (np.eye(len(at), n)[..., None] * sizes * len(at) ** 0.5).reshape(len(at), -1)
        centre = self.readings(at[:, None])
        ahead, behind = (self.readings(at[:, None] + sign * moves) - centre for sign in (1, -1))
        bent = np.abs(ahead + behind) > np.maximum(np.abs(ahead - behind), 10 * deviations[:, None])
        bent = (bent & (self.value_turns == 0)[:, None]).any(axis=0).reshape(n, -1)
        return np.where(bent.any(axis=1), sizes[bent.argmax(axis=1)], np.inf)

    def undetermined(self) -> list[str]:
        """The states of which the readings say nothing in the long run, and which do not die away."""
        low, high = self.numbers.bounds
        spread = np.sqrt(self.numbers.start_covariance.diagonal())
        blind = undetermined(
            self.rates,
            self.numbers.step,
            self.readings,
            self.balances,
            self.period,
            (self.numbers.start, spread, low, high),
        )
        return [name for name, unseen in zip(self.names, blind, strict=True) if unseen]


def equations(resolved: Group) -> Equations:
    """Raises ConfigError."""
    model, symbols, plant = resolved.model, symbols_of(resolved), build_plant(resolved)
    names, sensors = symbols.states, resolved.sensors
    n, m = len(names), len(symbols.inputs)
    states = list(model.states.values()) if isinstance(model.states, dict) else [State(drift=0.0)] * n
    rates, slope, step_noise = None, np.zeros((n, n)), np.zeros((n, n))
    step = np.hstack([plant.transition, np.zeros((n, m + 1))])
    learns_drift = np.array([state.learns_drift for state in states])
    noisy = learns_drift | np.array([state.stated_drift > 0 for state in states])
    if not noisy.any():  # a rate that is just another state is a definition, and any other may be wrong
        noisy = np.array([(state.rate or names[0]).strip() not in names for state in states])
    start = np.array([state.start.mean if state.start else 0.0 for state in states])
    covariance = np.diag([state.start.std**2 if state.start else 0.0 for state in states])
    started = np.array([state.start is not None for state in states])
    if not isinstance(model.states, dict):
        step[:, n:-1] = plant.control
        step_noise = plant.noise_input @ plant.process_noise @ plant.noise_input.T
        noisy = sources_of_noise(plant.transition, step_noise)
        if model.process_noise == "learn":
            learns_drift, step_noise = noisy, np.zeros((n, n))
        if model.initial is not None:
            start, covariance = np.array(model.initial.mean), np.array(model.initial.covariance)
            started = np.ones(n, bool)
    elif (forms := linear_forms(symbols.rates(resolved), symbols.variables)) is None:
        rates = symbols.program(symbols.rates(resolved))
    else:
        with np.errstate(all="ignore"):
            phi, psi, _ = sampled(slope := forms[:, :n], step_noise, resolved.period)
            step = np.hstack([phi, psi @ forms[:, n:]])
        if not np.isfinite(step).all():
            raise ConfigError(("model", "states"), "grow too fast to be sampled at this `period`")

    trees = [tree for name in sensors for tree in _readings(resolved, symbols, name)]
    by_value = [sensor for sensor in sensors.values() for _ in sensor.observation or ()]
    readings, balances = symbols.program(trees), symbols.program(symbols.balances(resolved))
    _check_balances(resolved, symbols)
    noise = np.zeros((len(trees), len(trees)))
    for own, span in zip(plant.sensors, plant.spans, strict=True):
        noise[span, span] = own.noise
    bounds = np.array([state.range or (-np.inf, np.inf) for state in states]).T
    if resolved.range and not states[0].range:
        bounds[:, 0] = resolved.range
    bounds[np.abs(bounds) >= 1e100] *= np.inf  # an open end
    learned: list[Key] = [
        ("model", "states", name, "drift") for name, s in zip(names, states, strict=True) if s.learns_drift
    ]
    learned += [("model", "parameters", name) for name in names if name in model.parameters]
    learned += [("sensors", name, "noise") for name, sensor in sensors.items() if sensor.learns_noise]
    result = Equations(
        names=names,
        period=resolved.period,
        rates=rates,
        readings=readings,
        balances=balances,
        linear_balances=linear_forms(symbols.balances(resolved), symbols.variables) is not None,
        numbers=Numbers(
            step=step,
            slope=slope,
            step_noise=step_noise,
            density=np.array([state.stated_drift**2 for state in states]),
            start=start,
            start_covariance=covariance,
            bounds=bounds,
            input_variance=np.array([source.std**2 for source in model.inputs.values()] or np.zeros(m)),
            noise=noise,
            tolerance=np.array([sensor.tolerance_parts for sensor in by_value]).T,
            rate_constants=np.zeros(0) if rates is None else rates.constants,
            reading_constants=readings.constants,
            balance_constants=balances.constants,
        ),
        turns=state_turns(resolved),
        started=started,
        learns_drift=learns_drift,
        suspects=mismatch.suspects(noisy, np.isin(names, [name for tree in trees for name in tree.names])),
        constant=np.array([name in model.parameters for name in names]),
        value_turns=np.array(
            [_turn(sensor.angle, tree, names, states) for sensor, tree in zip(by_value, trees, strict=True)]
        ),
        linear_values=np.array([linear_form(tree, symbols.variables) is not None for tree in trees]),
        learns_noise=np.array([sensor.learns_noise for sensor in by_value]),
        tracked=np.array([sensor.covariance is not None for sensor in by_value]),
        learned=tuple(learned),
    )
    if not started.all() and (lost := [x for x in result.undetermined() if not started[names.index(x)]]):
        reason = f"cannot determine {', '.join(lost)}, even together. Add a sensor that sees it, or give it a `start`"
        raise ConfigError(("sensors",), reason)
    return result


def state_turns(resolved: Group) -> Array:
    """By state: a whole turn, or 0 for one that is no angle."""
    states, count = resolved.model.states, len(resolved.model.transition or ())
    return np.array(
        [TURNS[state.angle] for state in states.values()] if isinstance(states, dict) else [0.0] * count
    )


def sources_of_noise(transition: Array, noise: Array) -> Mask:
    """The states where noise enters: of a position and a velocity that both have some, the velocity."""
    noisy = (noise.diagonal() > 0) | (not noise.any())
    drives = (transition != 0) & ~np.eye(len(noise), dtype=bool) & noisy
    sources: Mask = noisy & ~(drives & ~drives.T).any(axis=1)
    return sources if sources.any() else noisy


def _readings(resolved: Group, symbols: Symbols, name: str) -> list[Node]:
    def tree(row: list[float]) -> Node:
        terms = [Node("*", (Node(float(c)), Node(x))) for c, x in zip(row, symbols.states, strict=True) if c]
        return reduce(lambda total, term: Node("+", (total, term)), terms, Node(0.0))

    return symbols.readings(resolved, name) or [tree(row) for row in resolved.sensors[name].observation or ()]


def _turn(angle: str | None, tree: Node, names: list[str], states: list[State]) -> float:
    """A reading of a state that wraps does so too."""
    if isinstance(tree.what, str) and not tree.parts and tree.what in names:
        angle = angle or states[names.index(tree.what)].angle
    return TURNS[angle]


def _check_balances(resolved: Group, symbols: Symbols) -> None:
    trees, n = symbols.balances(resolved), len(symbols.states)
    forms = []
    for index, tree in enumerate(trees):
        form = linear_form(tree, symbols.variables)
        if not set(tree.names) & set(symbols.states) or (form is not None and not form[:n].any()):
            raise ConfigError(("model", "balances", index), "says nothing of any state")
        if form is not None:
            forms.append(form / np.abs(form[:n]).max())
            if np.linalg.matrix_rank(forms, 1e-9) > np.linalg.matrix_rank(np.array(forms)[:, :-1], 1e-9):
                raise ConfigError(("model", "balances", index), "contradicts the balances before it")
