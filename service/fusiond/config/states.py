"""What a model's states are called, in tables, plots, messages and on the page alike."""

from fusiond.config.group import Group


def state_names(resolved: Group) -> list[str]:
    """The stated names, else x0, x1, …, which are their places in an estimate's `x`."""
    model = resolved.model
    return list(model.states or [f"x{index}" for index in range(len(model.transition or ()))])
