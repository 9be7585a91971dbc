"""Where a process keeps its checkpoints: on disk, or as retained messages on the broker."""

from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, Protocol

States = Iterable[tuple[str, Any]]  # each group's name and its state, which only the engine understands
Owns = Callable[[str], bool]  # whether a group of this name, made by a template, is this process's


def is_made(state: Any) -> bool:
    """Whether it is the state of a group that a template has made."""
    return isinstance(state, dict) and "made" in state


class Store(Protocol):
    file: Path | None
    place: str  # for the log
    saved: float | None  # when the last checkpoint was written
    failures: int

    async def fetch(self, groups: Collection[str], owns: Owns | None = None) -> dict[str, Any]:
        """The newest state of each of these groups that has one, and of each made group that it `owns`."""

    def totals(self) -> list[tuple[str, bytes]]:
        """The messages with counters' totals that `note_totals` has kept, each with its topic."""

    def note_totals(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Keep them at once, before they are published."""

    def forget(self, group: str) -> None:
        """A made group has retired."""

    async def keep(self, states: States, own: Collection[str]) -> None:
        """`own` are the groups of which no peer has a fresher state. A failure is logged and counted."""
