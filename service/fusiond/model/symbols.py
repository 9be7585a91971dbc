"""What each name in a group's expressions stands for."""

from collections.abc import Mapping, Sequence

import numpy as np

from fusiond.config import expression
from fusiond.config.equations import Guess, State
from fusiond.config.expression import Node
from fusiond.config.group import Group, Model
from fusiond.errors import ConfigError, Key
from fusiond.model.program import Curve, Program


def states_of(model: Model) -> dict[str, State]:
    """Of a model that is written as equations. A parameter to learn is a state that never changes."""
    assert isinstance(model.states, dict)
    learned = {name: own for name, own in model.parameters.items() if isinstance(own, Guess)}
    return model.states | {name: State(drift=0.0, start=guess) for name, guess in learned.items()}


class Symbols:
    """Raises ConfigError for a name that is given twice."""

    def __init__(self, group: Group, states: Sequence[str]) -> None:
        model = group.model
        self.states, self.inputs = list(states), list(model.inputs)
        if model.input is not None and not isinstance(model.states, dict):
            self.inputs = [f"input {place}" for place in range(len(model.input.matrix[0]))]
        self.variables = self.states + self.inputs
        self.curves = {name: Curve(tuple(map(tuple, points))) for name, points in model.tables.items()}
        self._known = {name: Node(own) for name, own in model.parameters.items() if isinstance(own, float)}
        taken: dict[str, Key] = {name: ("model", "states") for name in states if name not in model.parameters}
        sections: dict[Key, Mapping[str, object]] = {
            **{("model", key): getattr(model, key) for key in ("parameters", "inputs", "tables")},
            ("derived",): group.derived,
        }
        for key, names in sections.items():
            for name in names:
                if name in taken:
                    where = taken[name][-1]
                    raise ConfigError((*key, name), f"is also the name of one of the `{where}`; rename one")
                taken[name] = key

    def define(self, name: str, tree: Node) -> None:
        """Later expressions may use this name."""
        self._known.setdefault(name, tree)

    def tree(self, key: Key, text: str, equation: bool = False) -> Node:
        """With the numbers of its parameters put in. Raises ConfigError."""

        def substituted(node: Node) -> Node:
            if not node.parts:
                return self._known.get(node.what, node) if isinstance(node.what, str) else node
            what, parts = str(node.what), tuple(map(substituted, node.parts))
            if what in self.curves and isinstance(parts[0].what, float):
                return Node(float(self.curves[what](np.array(parts[0].what))))
            return expression.applied(text, what, parts, node.place)

        try:
            parsed = expression.parse(text, equation)
            expression.check_names(text, parsed, [*self.variables, *self._known], self.curves)
            return substituted(parsed)
        except ValueError as error:
            raise ConfigError(key, str(error)) from None

    def program(self, trees: Sequence[Node]) -> Program:
        return Program(trees, self.variables, self.curves)

    def rates(self, group: Group) -> list[Node]:
        states = states_of(group.model).items()
        return [self.tree(("model", "states", name, "rate"), state.rate or "0") for name, state in states]

    def readings(self, group: Group, sensor: str) -> list[Node]:
        texts = group.sensors[sensor].reads or ()
        key: Key = "sensors", sensor, "reads"
        return [self.tree((*key, i) if len(texts) > 1 else key, text) for i, text in enumerate(texts)]

    def balances(self, group: Group) -> list[Node]:
        texts = group.model.balances
        return [self.tree(("model", "balances", i), text, equation=True) for i, text in enumerate(texts)]
