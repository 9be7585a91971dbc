"""Where a process keeps its checkpoints: on disk, or as retained messages on the broker."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, Protocol

States = Iterable[tuple[str, Any]]  # each group's name and its state, which only the engine understands


class Store(Protocol):
    file: Path | None
    place: str  # for the log
    saved: float | None  # when the last checkpoint was written
    failures: int

    async def fetch(self, groups: Collection[str]) -> dict[str, Any]:
        """The newest state of each of these groups that has one."""

    async def keep(self, states: States, own: Collection[str]) -> None:
        """`own` are the groups of which no peer has a fresher state. A failure is logged and counted."""
