"""What a group publishes under `values`: its named states, and expressions of them."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from fusiond.config.expression import Node
from fusiond.config.group import Group
from fusiond.config.positions import is_position
from fusiond.config.states import value_names
from fusiond.estimation.linalg import Array
from fusiond.model.lowering import symbols_of
from fusiond.model.program import Program


class Quantities(NamedTuple):
    names: list[str]  # the named states, then the derived quantities
    states: int  # how many of those are states: all of them, or none
    derived: Program  # of the states and the inputs
    bounds: Array  # (2, states)
    input_variance: Array
    radial: bool  # the group's `uncertainty` is a radius, and so not that of its first state

    @property
    def shape(self) -> Hashable:
        return self.states, self.derived.shape, self.radial


def quantities(resolved: Group) -> Quantities | None:
    """None for a group that has none. Raises ConfigError."""
    model = resolved.model
    if model.states is None and not resolved.derived:
        return None
    symbols, trees = symbols_of(resolved), []
    if "value" not in (*symbols.variables, *model.parameters):
        symbols.define("value", Node(symbols.states[0]))
    for name, text in resolved.derived.items():
        trees.append(symbols.tree(("derived", name), text))
        symbols.define(name, trees[-1])
    bounds = np.tile([[-np.inf], [np.inf]], len(symbols.states))
    bounds[:, 0] = resolved.range or bounds[:, 0]
    for place, state in enumerate(model.states.values() if isinstance(model.states, dict) else ()):
        bounds[:, place] = state.range or bounds[:, place]
    variances = [source.std**2 for source in model.inputs.values()] or [0.0] * len(symbols.inputs)
    return Quantities(
        value_names(resolved),
        len(model.states or ()),
        symbols.program(trees),
        bounds,
        np.array(variances),
        is_position(resolved),
    )
