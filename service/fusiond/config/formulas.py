"""Finds the groups that each `formula` names. That takes the whole configuration, so it comes before any
process takes its share of the groups."""

from collections.abc import Mapping
from itertools import combinations
from math import ceil
from typing import Any

from fusiond.config import expression
from fusiond.config.group import Group
from fusiond.config.shorthand import AS_ITS_OPERANDS
from fusiond.config.states import value_names
from fusiond.config.topics import estimate_topic, sensor_topic
from fusiond.errors import ConfigError

_PATIENCE = 2.5  # periods for which an operand's estimate holds: one message may be lost
_DEEPEST = 100  # formulas of formulas


class LinkedFormula(Group):
    """Each sensor reads an operand's value, deviation and uncertainty from that group's estimates."""

    operands: dict[str, tuple[str, str | None]]  # by sensor: the group, and the name among its `values`
    depth: int  # 1 more than that of any formula that it names
    shared: bool  # two operands rest on one sensor, so their errors are not independent


def link(groups: Mapping[str, Group]) -> dict[str, Group]:
    """Raises ConfigError, with a key under `groups`, for an unknown name or a circle."""
    linked, roots = dict(groups), dict[str, frozenset[str]]()

    def visit(name: str, path: tuple[str, ...]) -> None:
        group = linked[name]
        if name in roots:
            return
        if group.formula is None or isinstance(group, LinkedFormula):
            roots[name] = _sources(name, group)
            return
        key = "groups", name, "formula"
        if name in path:
            circle = " → ".join([*path[path.index(name) :], name])
            raise ConfigError(key, f"depends on itself, in the circle {circle}")
        if len(path) > _DEEPEST:
            raise ConfigError(key, f"is reached through more than {_DEEPEST} other formulas")
        try:
            operands = _operands(group, groups)
        except ValueError as error:
            raise ConfigError(key, str(error)) from None
        for other, _ in operands.values():
            visit(other, (*path, name))
        below = [roots[other] for other, _ in operands.values()]
        roots[name] = frozenset().union(*below)
        linked[name] = _linked(group, operands, linked, any(a & b for a, b in combinations(below, 2)))

    for name, group in groups.items():
        if group.formula is not None:
            visit(name, ())
    return linked


def with_operands(name: str, groups: Mapping[str, Group]) -> dict[str, Group]:
    """One group, and all that its formula rests on."""
    found: dict[str, Group] = {}
    for other, _ in _operands(groups[name], groups).values() if groups[name].formula else ():
        found |= with_operands(other, groups)
    return found | {name: groups[name]}


def _sources(name: str, group: Group) -> frozenset[str]:
    sensors = group.sensors.items()
    return frozenset(repr((sensor_topic(name, key, s), s.value, s.match)) for key, s in sensors)


def _operands(group: Group, groups: Mapping[str, Group]) -> dict[str, tuple[str, str | None]]:
    assert group.formula is not None
    tree, known = expression.parse(group.formula), dict[str, tuple[str, str | None]]()
    names = [name for name in tree.names if name not in group.model.parameters]
    if not names:
        raise ValueError("names no group")
    for name in names:
        other = name.rpartition(".")[0]
        for value in value_names(groups[other]) if other in groups else ():
            known[f"{other}.{value}"] = other, value
    known |= {name: (name, None) for name in groups}
    expression.check_names(group.formula, tree, [*known, *group.model.parameters], group.model.tables)
    return {name: known[name] for name in names}


def _linked(
    group: Group, operands: dict[str, tuple[str, str | None]], groups: Mapping[str, Group], shared: bool
) -> LinkedFormula:
    others, sensors = [groups[other] for other, _ in operands.values()], {}
    for name, (other, value) in operands.items():
        paths = ["value", "std", "uncertainty"]
        if value is not None:  # it has no deviation of its own
            paths = [f"values.{value}.{key}" for key in ("value", "std", "uncertainty")]
        keys = {"topic": estimate_topic(other, groups[other]), "value": paths}
        sensors[name] = group.sensors[name].model_copy(update=keys)
    period = min(other.period for other in others) if group.period == AS_ITS_OPERANDS else group.period
    oldest = max(other.period * (max(other.lag, 0) + 2) for other in others)
    update: dict[str, Any] = {
        "sensors": sensors,
        "period": period,
        "timeout": group.timeout or max(_PATIENCE * max(other.period for other in others), period),
        "max_delay": max(group.max_delay, min(ceil(oldest / period), 1000)),
        "operands": operands,
        "depth": 1 + max(other.depth if isinstance(other, LinkedFormula) else 0 for other in others),
        "shared": shared,
    }
    return LinkedFormula.model_construct(group.model_fields_set, **(dict(group) | update))
