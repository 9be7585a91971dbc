"""What every kind of batch has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.linalg import LinAlgError

from fusiond.engine.checkpoint import Match
from fusiond.engine.publish.publisher import Publisher, Result
from fusiond.errors import Key
from fusiond.estimation.stored import Saved
from fusiond.intake.group import GroupIntake
from fusiond.intake.schedule import Schedule
from fusiond.model.group import GroupModel
from fusiond.records import Estimates, Figures, Settled


class Options(NamedTuple):
    """As `Centre` describes them."""

    remote: bool = False
    live: bool = False
    sparse: bool = False
    local: bool = False
    on_settled: Callable[[Settled], None] | None = None


class Batch(ABC):
    """A group is known by its row."""

    def __init__(self, schedule: Schedule, models: list[GroupModel]) -> None:
        self.schedule, self.groups, self.models = schedule, schedule.groups, models
        self.publisher = Publisher(self.groups)

    def start_again(self, group: GroupIntake, why: str) -> None:
        group.tell("reset", None, f"{why}: it starts again from the next readings")
        self.publisher.withdraw(group, "it starts again")
        self.forget(group.row)

    def forget(self, row: int) -> None:
        """Drop a group's state, and all that was learned of it."""
        self.groups[row].start_again()

    @abstractmethod
    def figures(self, row: int) -> Figures: ...

    def learned(self, row: int) -> dict[Key, Any]:
        """By the keys of the configuration; it may hold stated values too."""
        return {}

    @abstractmethod
    def save(self, row: int) -> dict[str, Any]:
        """A section for each stage that has something to keep."""

    @abstractmethod
    def load(self, row: int, saved: Saved, match: Match) -> None:
        """Raises one of `checkpoint.DAMAGE`, and must then be told to `forget`."""


class CentreBatch(Batch):
    def step(self, tick: int, groups: list[GroupIntake], wanted: bool) -> Estimates | None:
        """One tick of some groups. Estimates that are not `wanted` are computed but not published."""
        try:
            result = self._tick(tick, groups)
        except (LinAlgError, ArithmeticError):
            for group in groups:
                self.start_again(group, "the estimate has overflowed")
            return None
        return self.publisher.publish(tick, result) if result is not None and wanted else None

    @abstractmethod
    def _tick(self, tick: int, groups: list[GroupIntake]) -> Result | None:
        """The stages in order. None if no group has an estimate."""

    @abstractmethod
    def flush(self) -> None:
        """No more readings will come, so every tick is settled."""

    @abstractmethod
    def load_learned(self, row: int, saved: Saved, match: Match) -> None:
        """The part of `load` that holds at any time: calibration and noise, with no state or verdict."""

    def withdraw_sleepers(self, groups: list[GroupIntake]) -> None:
        for group in groups:
            if group.next is None:
                self.publisher.withdraw(group, "every sensor is silent")
