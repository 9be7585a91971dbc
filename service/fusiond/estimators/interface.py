"""What the engine asks of an estimator. `tests/conformance` states what every one must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fusiond.errors import Key
from fusiond.estimation.linalg import Array, Indices, Mask
from fusiond.estimation.stored import Saved
from fusiond.intake.grid import checked_tick
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Intake, Readings, Window
from fusiond.model.group import GroupModel
from fusiond.records import Figures, Settled

# What arithmetic raises when a group's numbers have left its range. Any other exception is a bug, and must
# not cost a group what it has learned.
NUMERICAL = np.linalg.LinAlgError, ArithmeticError
OVERFLOW = "the estimate has overflowed"


class Options(NamedTuple):
    """As `Centre` describes them."""

    remote: bool = False
    local: bool = False
    on_settled: Callable[[Settled], None] | None = None


class Match(NamedTuple):
    """Where each present sensor and value was among those of a checkpoint; −1 for one that is new."""

    sensors: list[int]
    values: Indices
    names: dict[str, str]  # the saved name of each sensor that is not new
    unchanged: bool  # the same mathematics, and the same sensors in the same order

    @staticmethod
    def tick(saved: Saved) -> int:
        """The one that the saved estimator predicts."""
        return checked_tick(saved["intake"]["parked"])


class Posterior(NamedTuple):
    """One tick's estimates. Everything is by group."""

    groups: list[GroupIntake]
    x: Array
    P: Array
    uncertainty: list[float]
    spread: list[float] | None = None
    local: Array | None = None
    places: list[list[float]] | None = None
    lasting: list[float] | None = None
    widths: Array | None = None  # each state's `uncertainty`; by default from P and that of the first

    def only(self, kept: Mask) -> "Posterior":
        return Posterior._make(
            part
            if part is None
            else part[kept]
            if isinstance(part, np.ndarray)
            else list(compress(part, kept))
            for part in self
        )

    @staticmethod
    def join(some: Sequence["Posterior"]) -> "Posterior":
        def joined(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], np.ndarray):
                return np.concatenate(parts)
            return None if parts[0] is None else [item for part in parts for item in part]

        return Posterior._make(map(joined, zip(*some, strict=True)))


class Estimator(ABC):
    """Serves several groups of one shape, each known by its row in `window.groups` and `models`.

    For each tick the engine calls `begin`, then `update` for every tick that has changed, oldest first, and
    last `conclude`. A late reading changes an earlier tick, so `update` must be able to take a recent tick
    again. Verdicts go to `GroupIntake.judge`, and refused readings to `Intake.refuse`.
    """

    def __init__(self, window: Window, models: list[GroupModel]) -> None:
        self.window, self.groups, self.models = window, window.groups, models
        self.failed: dict[int, str] = {}  # by row: why the engine must start the group again
        self.withheld: dict[int, str] = {}  # by row: why a group that runs on has no estimate in this tick

    @contextmanager
    def isolating(self, row: int) -> Iterator[None]:
        """For work on a single group, whose numerical failure must not reach the others."""
        try:
            yield
        except NUMERICAL:
            self.failed[row] = OVERFLOW

    @abstractmethod
    def reset(self, row: int) -> None:
        """Know nothing of this row. Its group and its model may be new."""

    # A tick

    def begin(self, intake: Intake) -> None:  # noqa: B027
        """The tick's readings are in the window."""

    @abstractmethod
    def update(self, intake: Intake, readings: Readings) -> None:
        """Go from the prediction for `readings.tick` to that for the next. The readings are calibrated."""

    @abstractmethod
    def conclude(self, intake: Intake) -> Posterior | None:
        """The estimates of the groups that have one."""

    def flush(self) -> None:  # noqa: B027
        """No more readings will come, so every tick is settled."""

    # A start, and a gap in the readings

    def start(self, row: int, tick: int, mean: Array, covariance: Array) -> None:  # noqa: B027
        """From the model's `initial`."""

    def wake(self, row: int) -> None:  # noqa: B027
        """The group has readings again, and is about to be brought up to date."""

    def coast(self, row: int, tick: int, target: int, control: Array | None) -> None:  # noqa: B027
        """Predict from `tick` to `target` with no readings. If the clock has stepped back, only relabel."""

    def forgets_within(self, row: int, ticks: int) -> bool:
        """Whether a vague prior would shrink to a confident one in so many ticks with no reading."""
        return False

    # What a screen in front of it has found

    def note_step(self, row: int, tick: int, variance: float, current: int) -> None:  # noqa: B027
        """The first value has stepped at `tick`, with this variance. `current` is the newest tick."""

    def note_verdicts(self, row: int) -> None:  # noqa: B027
        """A sensor's verdict has changed."""

    # Reports and checkpoints

    @abstractmethod
    def figures(self, row: int) -> Figures: ...

    def reach(self, row: int) -> Array:
        """By value: how far the first state is off for each unit by which that value is."""
        return np.ones(self.window.raw.shape[2])

    def learned(self, row: int) -> dict[Key, Any]:
        """By the keys of the configuration; it may hold stated values too."""
        return {}

    @abstractmethod
    def save(self, row: int) -> dict[str, Any]:
        """Its sections of the group's checkpoint, as plain data."""

    @abstractmethod
    def load(self, row: int, saved: Saved, match: Match) -> bool:
        """Returns whether it has an estimate to go on from. Damage raises one of `checkpoint.DAMAGE`."""

    def load_learned(self, row: int, saved: Saved, match: Match) -> None:  # noqa: B027
        """The part of `load` that holds at any time: calibration and noise, with no estimate or verdict."""
