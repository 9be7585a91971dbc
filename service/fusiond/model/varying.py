"""A model whose matrices have entries that are expressions in the time `t`."""

from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from pydantic import ValidationError

from fusiond.config.group import Group
from fusiond.config.mistakes import explain
from fusiond.model.symbols import Symbols


def at(group: Group, t: float | None = None) -> Group:
    """The group at an instant, by default that of `initial` or 0. Raises ConfigError."""
    if not group.varying:
        return group
    if t is None:
        t = 0.0 if group.model.initial is None else group.model.initial.time or 0.0
    symbols, keys = Symbols(group, ["t"]), group.model_dump(exclude_unset=True, warnings=False)
    with np.errstate(all="ignore"):
        values = symbols.program([symbols.tree(*entry) for entry in group.varying])(np.array([t]))
    for (place, _), value in zip(group.varying, values.tolist(), strict=True):
        _put(keys, place, value)
    del keys["varying"]
    try:
        return Group.model_validate(keys)
    except ValidationError as error:
        raise explain(error, Group) from None


def _put(keys: dict[str, Any], place: tuple[str | int, ...], value: float) -> None:
    """A matrix may have been written as one row, or as one number."""
    names = [step for step in place if isinstance(step, str)]
    section: Any = reduce(getitem, names[:-1], keys)
    indices, entries = tuple(map(int, place[len(names) :])), np.array(section[names[-1]], object)
    entries[(0,) * (entries.ndim - len(indices)) + indices] = value
    section[names[-1]] = entries.tolist()
