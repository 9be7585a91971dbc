"""What a model's states are called, in tables, plots, messages and on the page alike."""

from fusiond.config.group import Group
from fusiond.config.positions import has_anchors, is_position, prepare


def state_names(resolved: Group) -> list[str]:
    """The stated names, else a position's, else x0, x1, …, which are their places in an estimate's `x`."""
    model = resolved.model
    names = [f"x{index}" for index in range(len(model.transition or ()))]
    if is_position(resolved):
        own = ["east", "north"] if model.preset == "location" else list("xyz"[: model.dimensions])
        if model.preset in ("trend", "constant_velocity", "location"):
            own += [f"v_{name}" for name in own]
        names = [*own, *names[len(own) :]][: len(names)]
    return list(model.states or names)


def tabled_names(group: Group) -> list[str]:
    """The `values` that are columns of every table. States that only a list names are so under `--full`."""
    return value_names(group) if isinstance(group.model.states, dict) else list(group.derived)


def value_names(group: Group) -> list[str]:
    """The keys of an estimate's `values`, for a group that is resolved or not."""
    model = group.model
    learned = [name for name, own in model.parameters.items() if not isinstance(own, float)]
    return list(dict.fromkeys([*(model.states or ()), *learned, *group.derived]))


def coordinate_names(group: Group) -> list[str]:
    """What people are told of a position, resolved or not. There are none for any other group."""
    if group.model.preset == "location":
        return ["latitude", "longitude"]
    if not has_anchors(group):
        return []
    return list(group.model.states or "xyz")[: prepare(group).model.dimensions]
