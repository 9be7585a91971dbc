"""A group that is an expression in other groups' values."""

from fusiond.config.formulas import LinkedFormula
from fusiond.config.group import Group
from fusiond.errors import ConfigError, Key
from fusiond.model.symbols import Symbols

_UNFIT = "lag", "fusion", "estimator", "late", "within_tick", "guard"


class Formula:
    """Raises ConfigError."""

    def __init__(self, group: Group) -> None:
        if not isinstance(group, LinkedFormula):
            raise ConfigError(("formula",), "needs the groups that it names, so it cannot run by itself")
        unfit: list[Key] = [
            (key,) for key in _UNFIT if getattr(group, key) != Group.model_fields[key].default
        ]
        stated = group.model.model_dump(exclude_defaults=True, exclude={"parameters", "tables"})
        unfit += [("model", key) for key, value in stated.items() if (key, value) != ("preset", "level")]
        if unfit:
            raise ConfigError(unfit[0], "cannot go with a `formula`, which filters nothing; leave it out")
        symbols = Symbols(group.model_copy(update={"derived": {}}), list(group.sensors))
        self.program = symbols.program([symbols.tree(("formula",), str(group.formula))])
        self.operands, self.depth, self.shared = group.operands, group.depth, group.shared
