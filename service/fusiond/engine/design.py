"""The steady state of a group, before any reading."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fusiond.config.group import Group, Link
from fusiond.config.positions import has_anchors
from fusiond.config.states import state_names
from fusiond.config.units import group_unit
from fusiond.engine import trial_runs
from fusiond.engine.siting.doubts import doubts
from fusiond.engine.siting.floor import Corners, FloorMap, floor_map
from fusiond.errors import ConfigError
from fusiond.estimation.arrivals import Route, mean_errors, outgrows
from fusiond.estimation.form import Form, Fusion
from fusiond.estimation.linalg import Array, spectral_radius, symmetrise
from fusiond.estimation.recursion import Step, future_noise
from fusiond.estimation.sight import natural_scales
from fusiond.estimation.steady import steady_state
from fusiond.estimation.system import with_lag
from fusiond.estimation.weights import fusion_weights
from fusiond.model.group import GroupModel
from fusiond.model.lowering import may_need_cubature
from fusiond.model.resolve import resolve

_WEIGHTED: tuple[Fusion, ...] = ("matrix", "diagonal", "scalar")


@dataclass(slots=True)
class Design:
    """Steady-state accuracy, gains and weights. None: there is no steady state.

    `covariance` and `trace` have the keys `local` (by sensor), `matrix`, `diagonal`, `scalar` and
    `measurement`. They are means over the ticks, given each sensor's `link`. `without` is the trace under the
    group's fusion with one sensor removed, and `on_time` that with every sensor in every tick. For that case,
    `gains` gives each local estimator's K (`predict`) and L (`estimate`), and `weights` the weights.
    `reasons` explains each None, under `local.NAME`, `without.NAME` or the kind of fusion.
    The error of a group with anchors depends on the place, so it has none of those, and a `floor`.
    """

    covariance: dict[str, Any]
    gains: dict[str, dict[str, Array]] = field(default_factory=dict)
    weights: dict[str, dict[str, Array]] = field(default_factory=dict)
    without: dict[str, float | None] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    on_time: float | None = None
    floor: FloorMap | None = None
    simulated: bool = (
        False  # the figures are mean square errors over simulated runs, with no gains or weights
    )

    @property
    def trace(self) -> dict[str, Any]:
        traces: dict[str, Any] = {"local": {name: _trace(P) for name, P in self.covariance["local"].items()}}
        return traces | {kind: _trace(P) for kind, P in self.covariance.items() if kind != "local"}


def _trace(covariance: Array | None) -> float | None:
    return None if covariance is None else float(covariance.trace())


class _NoSteadyStateError(Exception):
    pass


class _Errors(NamedTuple):
    fused: Array
    local: dict[int, Array]  # by estimator: of those whose error has a steady state


def in_use(group: Group) -> Group:
    """Without the sensors that are disabled."""
    sensors = {name: sensor for name, sensor in group.sensors.items() if sensor.enabled}
    if not sensors:
        raise ConfigError(("sensors",), "are all disabled, which leaves nothing to design")
    output = group.output.model_copy(update={"unit": group_unit(group)})  # it may be a disabled sensor's
    return group.model_copy(update={"sensors": sensors, "output": output})


def _routes(group: Group) -> list[Route]:
    found = []
    for sensor in group.sensors.values():
        link = sensor.link or Link()
        found.append(
            Route(link.every, tuple(link.age or link.delay or [1.0]), link.age is not None, link.burst)
        )
    return found


def design(
    group: Group, lag: int | None = None, corners: Corners | None = None, height: float | None = None
) -> Design:
    """`corners` and `height` say where to map a group with anchors."""
    if lag is not None:
        group = group.model_copy(update={"lag": lag})
    group = in_use(group)
    _refuse_unknowable(group)
    if has_anchors(group):
        return _of_anchors(resolve(group), corners, height)
    model = GroupModel(group)
    if model.in_time:
        raise ConfigError(("model",), "varies with time, so it has no steady state to design")
    for key in model.learned:
        if key[-1] not in ("offset", "scale") and key[:2] != ("model", "parameters"):
            raise ConfigError(
                key, "is to be learned, but a design needs its value: state it, or use `replay --learned`"
            )
    for name, sensor in group.sensors.items():
        if sensor.accuracy is not None and sensor.noise is None:
            raise ConfigError(("sensors", name, "noise"), "is needed for a design: state the usual variance")

    names = list(group.sensors)
    if model.equations is not None:
        return _by_simulation(group, names)
    result = Design({"local": dict.fromkeys(names)})
    for kind in (*_WEIGHTED, "measurement"):
        try:
            form, step, future = _settle(model, kind)
            weights, covariance = _fuse(form, step, future)
            if kind == model.fusion:
                result.on_time = _trace(covariance)
            errors = _over_links(model, form, step, future)
            result.covariance[kind] = errors.fused
        except _NoSteadyStateError as reason:
            result.covariance[kind], result.reasons[kind] = None, str(reason)
            if kind == "matrix":
                result.reasons |= {f"local.{name}": str(reason) for name in names}
            continue
        if kind == "measurement":  # its weights are on the innovations
            parts = [step.gain[form.shape.stacked :, span] for span in model.plant.spans]
        else:
            parts = np.split(weights, len(names), axis=1)
        result.weights[kind] = dict(zip(names, parts, strict=True))
        if kind == "matrix":
            _describe_locals(result, model, form, step, errors)

    for name in names:
        result.without[name] = None
        rest = {other: sensor for other, sensor in group.sensors.items() if other != name}
        try:
            if not rest:
                raise _NoSteadyStateError("it is the only sensor")
            smaller = GroupModel(group.model_copy(update={"sensors": rest}))
            result.without[name] = _trace(_over_links(smaller, *_settle(smaller, model.fusion)).fused)
        except (_NoSteadyStateError, ConfigError) as reason:
            result.reasons[f"without.{name}"] = str(reason)
    return result


def _by_simulation(group: Group, names: list[str]) -> Design:
    others = [[other for other in names if other != name] for name in names] if names[1:] else []
    together, *rest = trial_runs.errors(group, [names, *others, *([name] for name in names if names[1:])])
    without, alone = (rest[: len(names)], rest[len(names) :]) if rest else ([None], [together])
    result = Design(
        {"local": dict(zip(names, alone, strict=True)), **dict.fromkeys(_WEIGHTED), "measurement": together},
        without=dict(zip(names, map(_trace, without), strict=True)),
        reasons=dict.fromkeys(_WEIGHTED, "the cubature filter has no local estimators to weight"),
        simulated=True,
    )
    traces = {
        "measurement": _trace(together),
        **{f"without.{name}": own for name, own in result.without.items()},
    }
    traces |= {f"local.{name}": own for name, own in result.trace["local"].items()}
    result.reasons |= {key: "no estimate came of the readings" for key, own in traces.items() if own is None}
    return result


def _refuse_unknowable(group: Group) -> None:
    if group.formula is not None:
        raise ConfigError(("formula",), "has no design of its own: choose one of its groups with --group")
    if group.model.preset == "location":
        raise ConfigError(
            ("model",),
            "is location, which has no design: a receiver's error depends on its view of the sky, and lasts "
            "from fix to fix. Replay a recording to see the radius",
        )
    for name, sensor in group.sensors.items():
        if sensor.function is not None:
            raise ConfigError(
                ("sensors", name, "function"),
                "leaves no steady state to design: the error depends on the state",
            )


def _of_anchors(resolved: Group, corners: Corners | None, height: float | None) -> Design:
    kinds = *_WEIGHTED, "measurement"
    keys = *kinds, *(f"{row}.{name}" for row in ("local", "without") for name in resolved.sensors)
    return Design(
        {"local": dict.fromkeys(resolved.sensors), **dict.fromkeys(kinds)},
        without=dict.fromkeys(resolved.sensors),
        reasons=dict.fromkeys(keys, "the error depends on where the target is: see `floor`"),
        floor=floor_map(resolved, corners, height),
    )


def cautions(group: Group) -> list[str]:
    """Doubts about a group that is valid, but is probably not what was meant."""
    return [*_of_transition(group), *_of_places(group), *_of_equations(group)]


def _of_equations(group: Group) -> list[str]:
    found = [
        f"{title} listens to the wildcard {source.topic}, so every topic that matches sets the same value; name an input for each, or use `match`"
        for title, source in [
            ("the input", group.model.input),
            *((f"input {n}", s) for n, s in group.model.inputs.items()),
        ]
        if source is not None and {"+", "#"} & set(source.topic or "") and not source.match
    ]
    try:
        equations = GroupModel(group).equations if may_need_cubature(group) else None
    except ConfigError:
        return found  # whatever builds the group reports it, under the group's name
    if equations is not None and (lost := equations.undetermined()):
        found.append(
            f"the sensors cannot determine {', '.join(lost)}, even together, so the estimate rests on `start` "
            "and the rates there. Add a sensor that sees it"
        )
    return found


def _of_places(group: Group) -> list[str]:
    if not has_anchors(group):
        return []
    try:
        resolved = resolve(group)
    except ConfigError:
        return []  # whatever builds the group reports it, under the group's name
    sensors = {name: sensor for name, sensor in resolved.sensors.items() if sensor.enabled}
    used = resolved.model_copy(update={"sensors": sensors})
    return doubts(used) if has_anchors(used) and not any(s.function for s in sensors.values()) else []


def _of_transition(group: Group) -> list[str]:
    model, rows = group.model, group.model.transition or []
    if (
        model.continuous
        or model.descriptor
        or not rows
        or any(len(r) != len(rows) or "learn" in r for r in rows)
    ):
        return []
    A = np.array(rows, float)
    modes = np.linalg.eigvals(A / (np.abs(A).max() or 1.0)) * np.abs(A).max()
    # Sampled finely enough to follow, a plant has modes near +1. Those of dx/dt lie at or left of 0,
    # but for an unstable one, whose mirror image then lies far to the left.
    keeps_nothing = modes.real.max() <= 1e-6 * np.abs(A).max()
    if keeps_nothing or (A.trace() <= 0 and modes.real.min() < -1):
        return [
            "`transition` looks like the matrix of dx/dt = A x: as a step from tick to tick, it would wipe "
            "out or reverse the state each time. If it is in continuous time, add `continuous: true` to "
            "the model"
        ]
    return []


def _settle(model: GroupModel, kind: Fusion) -> tuple[Form, Step, Array]:
    system, plant = model.system, model.plant
    if model.offline and kind == "measurement":
        raise _NoSteadyStateError("offline_gain is a local estimator, and has no measurement fusion")
    moment = system.stationary_moment()
    if len(system.loadings) or (model.offline and any(len(s.ages) > 1 for s in plant.sensors)):
        cause = (
            "the fading, multiplicative noise or perturbation"
            if len(system.loadings)
            else "a reading's unknown age"
        )
        if moment is None:
            raise _NoSteadyStateError(
                f"the plant is not mean-square stable, and the error from {cause} grows with it"
            )
        if plant.control.size:
            raise _NoSteadyStateError(f"the error from {cause} depends on the control input")
    scales = natural_scales(system)
    aimed = with_lag(system, model.group.lag)
    form = model.form(aimed, kind, scales)
    start = np.diag(scales.vague) if moment is None else moment
    step = steady_state(form, form.carry(*aimed.prior(np.zeros(system.core), start)))
    if step is None:
        raise _NoSteadyStateError("the error covariance does not converge")
    return form, step, future_noise(form, step.carried)


def _fuse(form: Form, step: Step, future: Array) -> tuple[Array, Array]:
    assert step.joint is not None
    weights = fusion_weights(form, step.joint, np.ones(len(form.visible), bool))
    return weights, symmetrise(weights @ step.joint @ weights.mT + future)


def _over_links(model: GroupModel, form: Form, on_time: Step, future: Array) -> _Errors:
    group, plant, n = model.group, model.plant, form.shape.states
    links = _routes(group)
    growth = spectral_radius(model.system.dynamics.step[:, : model.system.core]) ** 2
    whole = [i for i, visible in enumerate(form.visible) if visible.all() and form.shape.fusion == "matrix"]

    def errors(step: Step) -> Array:
        assert step.joint is not None
        own = [step.joint[..., i * n : (i + 1) * n, i * n : (i + 1) * n] + future for i in whole]
        return np.stack([_fuse(form, step, future)[1], *own], axis=-3)

    if model.offline or all(link.every == 1 and link.delays[0] >= 1 for link in links):
        mean = errors(on_time)  # the offline gain has the links in it already
    else:
        if outgrows(links, growth):
            raise _NoSteadyStateError(
                "the plant is unstable, and its error grows faster than readings arrive"
            )
        whole = [i for i in whole if not outgrows([links[i]], growth)]
        widths = [span.stop - span.start for span in plant.spans]
        found = mean_errors(
            form, on_time.carried, links, widths, (group.max_delay, group.late == "newest"), errors
        )
        if found is None:
            raise _NoSteadyStateError("over these links the error covariance does not converge")
        mean = found
    return _Errors(symmetrise(mean[0]), dict(zip(whole, symmetrise(mean[1:]), strict=True)))


def _describe_locals(result: Design, model: GroupModel, form: Form, step: Step, errors: _Errors) -> None:
    n, stacked = form.shape.states, form.shape.stacked
    ends = np.cumsum([0, *form.shape.sizes])
    for index, (name, span) in enumerate(zip(model.group.sensors, model.plant.spans, strict=True)):
        own, state = slice(index * n, (index + 1) * n), slice(ends[index], ends[index + 1])
        on_dynamic_state = np.linalg.pinv(form.spread[state])[: model.system.core]
        result.gains[name] = {
            "predict": on_dynamic_state @ step.gain[state, span],
            "estimate": step.gain[stacked:][own, span],
        }
        if index in errors.local:
            result.covariance["local"][name] = errors.local[index]
        elif unseen := ", ".join(compress(state_names(model.group), ~form.visible[index])):
            result.reasons[f"local.{name}"] = f"alone it cannot see {unseen}, which is not stable"
        else:
            result.reasons[f"local.{name}"] = "alone it loses too many readings to follow the plant"
