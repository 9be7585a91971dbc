"""The streams that a group listens to beside its sensors. Each holds its value until its next message."""

from typing import Literal, NamedTuple

from fusiond.config.group import Group
from fusiond.config.source import Source


class Stream(NamedTuple):
    """The `control` streams drive the model, and come first. A `constant` is a control that is always 1. A
    `hidden` stream is part of a sensor's message, so it has no status of its own."""

    name: str
    source: Source
    width: int = 1
    timeout: float | None = None  # seconds; None: from its own cadence
    kind: Literal["control", "constant", "other", "hidden"] = "other"


def streams(group: Group) -> list[Stream]:
    """In the order of their columns in `Window.inputs`. The group may be resolved or not."""
    found = []
    if (control := group.model.input) is not None:
        found.append(Stream("input", control, len(control.matrix[0]), control.timeout, "control"))
    return found
